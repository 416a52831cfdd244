"""The paper's claims, each with the value computed now and the verdict that follows from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..design.certificate import Certificate
from ..design.certify import certify
from ..design.design_weights import design_weights
from ..design.lyapunov_candidates import common_lyapunov
from ..errors import DesignError
from ..model.switched import as_switched
from ..model.systems import LinearSystem
from ..simulation.run import Run, duration_text
from .experiments import LARGE_TERMINAL, SOLVERS, FlexibleStudy, StandardStudy, spectral_radius

CLAIMED_ORDER = 6
LONGEST_PREVIEW = 4
# A closed loop counts as stabilised once |x| has shrunk to this part of |x0|.
SETTLED = 0.01
COST_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Claim:
    """A row of the table, with one value or one per solver. A mere measurement has no verdict."""

    statement: str
    measure: str
    values: tuple[str, ...]
    holds: bool | None = None


def problem1_claims(study: FlexibleStudy) -> Iterator[Claim]:
    """What the paper says of its linear example."""
    system = cast(LinearSystem, study.problem.system)
    gains, decrease = study.problem.gains, study.problem.decrease
    radius = spectral_radius(system.A + system.B @ gains)
    yield Claim("K is stabilising", "spectral radius", (f"{radius:.4f}",), radius < 1)
    order = design_weights(system, gains=gains, epsilon=decrease.epsilon).order
    yield Claim(
        f"The LMI is feasible for m >= {CLAIMED_ORDER}", "smallest m", (str(order),), order <= CLAIMED_ORDER
    )
    yield _certified("The printed weights solve the LMI", certify(system, decrease, gains=gains))
    yield from _closed_loop_claims(study)


def problem2_claims(study: FlexibleStudy, standard: dict[str, StandardStudy]) -> Iterator[Claim]:
    """What the paper says of its switched example."""
    system = as_switched(study.problem.system)
    gains, decrease = study.problem.gains, study.problem.decrease
    absent = common_lyapunov(system) is None
    found = ("none found" if absent else "found",)
    yield Claim("No common quadratic control Lyapunov function", "search", found, absent)
    coupled = certify(system, decrease, gains=gains, switching="constant")
    yield _certified("The printed weights solve the coupled LMI", coupled)
    sequences = len(system.modes) ** decrease.order
    yield _certified(f"Any switching works: exact test, {sequences} sequences", certify(system, decrease))
    yield from _closed_loop_claims(study)
    for name, loop in standard.items():
        if name != LARGE_TERMINAL:
            yield _standard_mpc(f"Standard MPC fails with terminal {name}", loop, lambda radius: radius >= 1)


def further_findings(
    linear: FlexibleStudy, switched: FlexibleStudy, standard: dict[str, StandardStudy]
) -> Iterator[Claim]:
    """What the paper does not claim."""
    for number, study in enumerate((linear, switched), start=1):
        certificate = certify(study.problem.system, study.design)
        yield _certified(f"Problem {number}: designed weights pass the exact test", certificate)
        yield _stabilised(f"Problem {number}: designed weights stabilise", study.designed)
    problem = switched.problem
    fixed = certify(problem.system, problem.decrease, gains=problem.gains)
    yield Claim("The paper's gains do not cover switching", "ratio", (f"{fixed.ratio:.6f}",), not fixed.holds)
    yield _least_preview(switched)
    statement = f"Standard MPC works with terminal {LARGE_TERMINAL}"
    yield _standard_mpc(statement, standard[LARGE_TERMINAL], lambda radius: radius < 1)


def solver_comparison(linear: FlexibleStudy, switched: FlexibleStudy) -> Iterator[Claim]:
    """Both solvers on the closed loops with the printed weights."""
    for number, study in enumerate((linear, switched), start=1):
        runs = [study.printed[solver] for solver in SOLVERS]
        costs = [run.costs[0] for run in runs]
        agree = bool(np.ptp(costs) <= COST_TOLERANCE * max(costs))
        yield Claim(f"Problem {number}: both agree", "first cost", tuple(f"{c:.8g}" for c in costs), agree)
        times = tuple(duration_text(np.median(run.solve_times)) for run in runs)
        yield Claim(f"Problem {number}: time per instance", "median", times)
        iterations = tuple(f"{np.median(run.iterations):g}" for run in runs)
        yield Claim(f"Problem {number}: iterations per instance", "median", iterations)


def _least_preview(study: FlexibleStudy) -> Claim:
    """The paper's controller knows m modes. How many does a certificate for any switching need?"""
    statement, measure = "Problem 2: modes that must be known", "least preview"
    for preview in range(LONGEST_PREVIEW + 1):
        try:
            design_weights(study.problem.system, preview=preview)
        except DesignError:
            continue
        return Claim(statement, measure, (str(preview),))
    return Claim(statement, measure, (f"above {LONGEST_PREVIEW}",))


def _closed_loop_claims(study: FlexibleStudy) -> Iterator[Claim]:
    yield _stabilised("Flexible-step MPC stabilises", study.printed)
    # The end of the run may cut the last plan short, which is no choice of the controller.
    counts = [study.printed[solver].plan_steps[:-1] for solver in SOLVERS]
    ranges = tuple(f"{steps.min()} to {steps.max()}" for steps in counts)
    varies = all(steps.min() < steps.max() for steps in counts)
    yield Claim("The number of steps is flexible", "steps per plan", ranges, varies)


def _stabilised(statement: str, by_solver: dict[str, Run]) -> Claim:
    runs = [by_solver[solver] for solver in SOLVERS]
    sizes = [np.linalg.norm(run.states, axis=1) for run in runs]
    settled = all(size[-1] <= SETTLED * size[0] for size in sizes)
    return Claim(
        statement, f"|x| at k = {runs[0].steps}", tuple(f"{size[-1]:.3g}" for size in sizes), settled
    )


def _certified(statement: str, certificate: Certificate) -> Claim:
    return Claim(statement, "ratio", (f"{certificate.ratio:.6f}",), bool(certificate.holds))


def _standard_mpc(statement: str, loop: StandardStudy, test: Callable[[float], bool]) -> Claim:
    radii = [loop.radii[solver] for solver in SOLVERS]
    return Claim(statement, "radius per period", tuple(f"{r:.5f}" for r in radii), all(map(test, radii)))
