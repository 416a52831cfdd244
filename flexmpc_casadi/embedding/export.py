"""The controller as stand-alone C: check that it can be, fill the templates, write the files."""

from __future__ import annotations

import hashlib
import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from string import Template

import casadi as ca
import numpy as np

from ..algorithm.playback import Playback
from ..control.blueprint import Blueprint
from ..design.mode_sequences import covers_any_modes
from ..files import PathLike, as_path, replacing
from ..model.equilibrium import mode_function
from ..model.switched import output_matrices
from ..model.systems import LinearSystem
from ..native.plant_code import moving_statements
from ..native.scalar_code import literal
from ..native.source import program_source, template
from ..problem.problem import Problem
from ..program.machine import BUILD_LOCK
from ..solvers.interface import Status

_C_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|inline|int|long|"
    "register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|union|unsigned|void|volatile|while"
)
_COMMENTS = {".c": "/* {} */", ".h": "/* {} */", ".md": "<!-- {} -->", "": "# {}"}
_STAMP = "Written by flexmpc_casadi, export format 1, checksum {}"


def export_c(blueprint: Blueprint, directory: PathLike, prefix: str) -> Path:
    """See ``export_c`` of the controllers."""
    if (
        not isinstance(prefix, str)
        or not re.fullmatch(r"[A-Za-z_]\w{0,63}", prefix, re.ASCII)
        or _C_KEYWORDS.fullmatch(prefix)
    ):
        raise ValueError(f"prefix must be a C identifier of up to 64 letters, digits and _, got {prefix!r}")
    folder = as_path(directory, "directory")
    _require_exportable(blueprint)
    fields = _fields(blueprint, prefix)
    names = {"export.h": f"{prefix}.h", "export.c": f"{prefix}.c", "example.c": f"{prefix}_example.c"}
    files = {
        folder / name: Template(_selected(template(source), blueprint)).substitute(fields)
        for source, name in names.items()
    }
    files |= {folder / "Makefile": template("export.mk"), folder / "README.md": template("export.md")}

    foreign = [path.name for path in files if path.is_symlink() or (path.exists() and not _is_ours(path))]
    if foreign:
        raise FileExistsError(
            f"directory {folder} holds {', '.join(foreign)}, which no export wrote or which has been "
            "edited since; nothing was written. Move these away, or choose another directory."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        with replacing(path) as file:
            file.write(_stamp(path, text.encode()) + b"\n" + text.encode())
    return folder


def _require_exportable(blueprint: Blueprint) -> None:
    problem, settings = blueprint.problem, blueprint.settings
    obstacles = {
        blueprint.why_not_native: blueprint.why_not_native is not None,
        "its rule is a Python function; use a named rule": callable(settings.rule),
        "its matrices are Python functions of k; give them as stacks": problem.varying is not None,
        "its bounds or prices change with the step; export one with constant ones": problem.has_timetable,
        "a time_limit needs a clock; use max_iterations": settings.time_limit is not None,
    }
    for obstacle, present in obstacles.items():
        if present:
            raise ValueError(f"this controller cannot be exported as C: {obstacle}")


def _selected(text: str, blueprint: Blueprint) -> str:
    """A template with only those blocks from ``@condition`` to ``@end`` that apply."""
    problem = blueprint.problem
    certificate = problem.decrease.certificate if problem.decrease and problem.preview is None else None
    applies = {
        "some_switching": certificate is not None and not covers_any_modes(certificate),
        "state": not problem.observer,
        "observer": bool(problem.observer),
        "preview": bool(problem.has_limited_preview),
        "hindsight": problem.preview == 0,
        "alone_hindsight": problem.preview == 0 and not problem.observer,
        "outputs": bool(problem.system.n_outputs),
        "tracking": bool(problem.system.n_outputs) and not problem.observer,
        "disturbances": bool(problem.system.n_disturbances),
        "linear": problem.has_linear_dynamics,
        "nonlinear": not problem.has_linear_dynamics,
    }
    return re.sub(r"(?ms)^@(\w+)\n(.*?)^@end\n", lambda block: block[2] if applies[block[1]] else "", text)


def _fields(blueprint: Blueprint, prefix: str) -> dict[str, object]:
    problem, program, memory = blueprint.problem, blueprint.assembly.program, blueprint.memory
    with BUILD_LOCK:
        source = program_source(program, ["sample"] if problem.observer else ["solve", "sample"])
    rest_state, rest_input = problem.system._default_point()
    memory[Playback.last_input] = rest_input
    given = [span for span in memory.spans.values() if memory.flat[span].any()]
    schedule = problem.switched.schedule
    schedule = schedule if isinstance(schedule, tuple) else (0,) if len(problem.modes) == 1 else ()
    modes = problem.modes
    return {
        "prefix": prefix,
        "n": problem.n,
        "p": problem.p,
        "outputs": problem.system.n_outputs,
        "disturbances": problem.system.n_disturbances,
        "sensors": _listed(map(literal, output_matrices(problem.system, "").ravel()))
        if problem.observer
        else "",
        "horizon": problem.horizon,
        "preview": problem.preview,
        "mode_count": len(modes),
        "size": program.size + source.scratch,
        "program": source.code,
        "statuses": "\n".join(f"  {prefix}_{status.name} = {status.value}," for status in Status),
        "data": _listed(literal(value) for span in given for value in memory.flat[span]),
        "places": _listed(f"{{{span.start}, {span.stop - span.start}}}" for span in given),
        "period": len(schedule),
        "schedule": _listed(map(str, schedule or (0,))),
        "example_period": len(schedule) or len(modes),
        "example_schedule": _listed(map(str, schedule or range(len(modes)))),
        "model": _model(problem),
        "has_rest": int(problem.system._rest is not None),
        "rest_state": _listed(map(literal, rest_state)),
        "rest_input": _listed(map(literal, rest_input)),
    }


def _model(problem: Problem) -> str:
    """For the example: the numbers of linear dynamics, or else the cases of a switch over the modes."""
    matrices = [np.hstack([mode.A, mode.B]) for mode in problem.modes if isinstance(mode, LinearSystem)]
    if problem.has_linear_dynamics:
        return _listed(map(literal, np.ravel(matrices)))
    x, u, lines = ca.SX.sym("x", problem.n), ca.SX.sym("u", problem.p), []
    for index, mode in enumerate(problem.modes):
        f, parameters = mode_function(mode)
        moved = f.expand().call([x, u, ca.SX(parameters)])[0]
        statements, numbers = moving_statements(ca.Function("move", [x, u, ca.SX(0, 1)], [ca.densify(moved)]))
        table = f"static const double numbers[] = {{{', '.join(map(literal, numbers))}}};"
        lines += [
            f"case {index}: {{",
            *(f"  {line}" for line in [table] * bool(numbers) + statements),
            "} break;",
        ]
    return textwrap.indent("\n".join(lines), "  ")


def _listed(items: Iterable[str]) -> str:
    return textwrap.fill(
        ", ".join(items), 110, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )


def _stamp(path: Path, body: bytes) -> bytes:
    return _COMMENTS[path.suffix].format(_STAMP.format(hashlib.sha256(body).hexdigest()[:16])).encode()


def _is_ours(path: Path) -> bool:
    """Whether the file is exactly as an export left it, but for its line endings."""
    if not path.is_file():
        return False
    first_line, _, body = path.read_bytes().replace(b"\r\n", b"\n").partition(b"\n")
    return first_line == _stamp(path, body)
