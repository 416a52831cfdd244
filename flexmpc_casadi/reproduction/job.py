"""The whole job: run the experiments, judge the claims, write the figures and the table."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from .. import paper
from ..files import replacing
from . import claims
from .experiments import FlexibleStudy, StandardStudy, study_flexible, study_standard
from .figures import figures

LINEAR_STEPS = 100
SWITCHED_STEPS = 200
_VALUES_WIDTH = 22
_VERDICTS = {True: "holds", False: "FAILS", None: ""}


def reproduce(folder: Path, coupling: float, progress: Callable[[str], None]) -> str:
    """Write the figures and claims.txt into `folder`, and return the text of the latter."""
    _prepare(folder)
    progress("Problem 1: designing weights and running the closed loops")
    linear = study_flexible(paper.problem1(), LINEAR_STEPS)
    progress("Problem 2: designing weights and running the closed loops")
    switched = study_flexible(paper.problem2(coupling), SWITCHED_STEPS)
    standard = study_standard(switched.problem, SWITCHED_STEPS)
    progress("Checking the claims and drawing the figures")
    sections = {
        "Problem 1": claims.problem1_claims(linear),
        f"Problem 2, coupling {coupling:g}": claims.problem2_claims(switched, standard),
        "Beyond the paper": claims.further_findings(linear, switched, standard),
        "Solvers": claims.solver_comparison(linear, switched),
    }
    fast_label = "compiled" if linear.backend == switched.backend == "compiled" else "Riccati"
    report = "\n".join([*_table(sections, fast_label), "", *_notes((linear, switched), standard)])
    for name, figure in figures(linear, switched, standard, fast_label):
        with replacing(folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=150)
    with replacing(folder / "claims.txt") as file:
        file.write(f"{report}\n".encode())
    return report


def _prepare(folder: Path) -> None:
    """Learn that the folder cannot be written before the work, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"--output: cannot write into {folder} ({error.strerror}); choose another folder"
        ) from error


def _table(sections: Mapping[str, Iterable[claims.Claim]], fast_label: str) -> list[str]:
    rows = [("Claim", "Measure", _cell(("IPOPT", fast_label)), "Verdict")]
    for title, section in sections.items():
        rows.append((title, "", "", ""))
        rows += [
            (f"  {row.statement}", row.measure, _cell(row.values), _VERDICTS[row.holds]) for row in section
        ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _cell(values: tuple[str, ...]) -> str:
    """One value per solver, or a single one between their two columns."""
    return "".join(value.center(_VALUES_WIDTH // len(values)) for value in values)


def _notes(studies: Iterable[FlexibleStudy], standard: dict[str, StandardStudy]) -> Iterator[str]:
    yield "A single value depends on neither solver. A ratio must not exceed 1 - epsilon."
    yield f"To stabilise is to reach {claims.SETTLED:.0%} of |x0|. A spectral radius above 1 is divergence."
    sizes = (f"{math.hypot(*loop.run.states[-1]):.3g} with {name}" for name, loop in standard.items())
    yield f"Standard MPC, |x| at k = {SWITCHED_STEPS}: {', '.join(sizes)}"
    for number, study in enumerate(studies, start=1):
        weights = " ".join(f"{weight:.3f}" for weight in study.design.weights)
        yield f"Problem {number}, designed: epsilon {study.design.epsilon:.3g}, weights {weights}"
        if study.backend != "compiled":
            yield f"Problem {number}: the Riccati solver is not compiled: {study.backend}"
        solvers = study.printed["riccati"].solvers
        if left := int((solvers != "riccati").sum()):
            yield f"Problem {number}: the Riccati solver left {left} of {len(solvers)} instances to IPOPT"
