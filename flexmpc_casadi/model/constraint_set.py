"""A system's constraints, checked: rows with bounds for each mode and step, and functions."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import casadi as ca
import numpy as np

from .constraints import BOXES, Constraints, read_bound
from .labels import PER_OUTPUT, aligned_with
from .rows import LinearRows, full_box, linear_rows
from .switched import SwitchedSystem, output_matrices
from .systems import System
from .timetables import Timetable, changes_with_step
from .tracing import probe, trace
from .validation import Array, shallow_copy

# The same for all modes, or a list with those of each.
ConstraintsLike: TypeAlias = Constraints | Sequence[Constraints] | None

_LETTERS = {name: letter for letter, names in BOXES.items() for name in names}


@dataclass(frozen=True)
class _ScheduledBound:
    """`side` is 0 for a lower bound and 1 for an upper one. `places` lie in the stack of all rows."""

    timetable: Timetable
    mode: int
    side: int
    rows: LinearRows
    places: slice


class ConstraintSet:
    """The argument `constraints`, checked against a system.

    Attributes
    ----------
    listed
        One Constraints for all modes, or one for each, in the order of the system's names.
    rows
        The rows of all modes, with bounds that hold in every mode and at every step.
    bounds
        Shape (modes, 2, rows): the lower and upper bounds of each, inf where they change with the step.
        It has one mode if all are alike.
    has_uneven_limits
        Whether a hard linear constraint differs between modes or steps.
    """

    def __init__(self, constraints: ConstraintsLike, system: System) -> None:
        self._system, self.is_list = system, isinstance(constraints, Sequence)
        self.listed = [_sized(aligned_with(each, system), system) for each in _listed(constraints, system)]
        per_mode = _with_outputs(self.listed, system)
        groups = [linear_rows(each, system.n_states, system.n_inputs) for each in per_mode]
        self.soft = _common_penalty(per_mode, groups)
        self.rows, self.bounds, places = _merged(groups)
        self._scheduled = [
            _ScheduledBound(timetable, mode, side, rows, places[mode][rows.name])
            for mode, each in enumerate(per_mode)
            for rows in groups[mode]
            for side, timetable in _timetables(each, rows, system).items()
        ]
        self.has_timetable = bool(self._scheduled)
        self.has_uneven_limits = any(not bound.rows.soft for bound in self._scheduled)
        if len(groups) > 1:
            is_hard = np.repeat([not rows.soft for rows in self.rows], [r.upper.size for r in self.rows])
            self.has_uneven_limits |= bool(((self.bounds != self.bounds[0]) & is_hard.astype(bool)).any())
        self.has_functions = any(each.path is not None or callable(each.terminal_set) for each in self.listed)
        self._lineage = object()

    def with_moved_bounds(self, before: Constraints, after: Constraints) -> ConstraintSet | None:
        """The set for `after`, if that has the rows of `before` and differs only in constant bounds."""
        old = vars(before)
        moved = [name for name, value in vars(after).items() if value is not old.get(name)]
        if len(self.bounds) > 1 or self.has_timetable or after._labels or after._columns:
            return None
        for name in moved:
            if name not in _LETTERS or old[name] is None or getattr(getattr(after, name), "ndim", 0) != 1:
                return None
        result, letters = shallow_copy(self), {_LETTERS[name] for name in moved}
        result.listed = [after._with_sizes({name: _size(after, name, self._system) for name in moved})]
        result.rows, result.bounds, start = list(self.rows), self.bounds.copy(), 0
        for place, rows in enumerate(self.rows):
            letter, _, kind = rows.name.partition("_")
            span = slice(start, start := start + rows.upper.size)
            if letter in letters and kind.startswith("box"):
                box = full_box(after, letter, _size(after, BOXES[letter][0], self._system))
                assert box is not None
                lower, upper = box[0][rows.entries], box[1][rows.entries]
                result.rows[place] = rows._replace(lower=lower, upper=upper)
                result.bounds[0, 0, span], result.bounds[0, 1, span] = lower, upper
        return result

    def has_rows_of(self, other: ConstraintSet) -> bool:
        """Whether both stem from one set by `with_moved_bounds`."""
        return self._lineage is other._lineage

    def bounds_at(self, k: int, steps: int) -> Array:
        """Shape (steps + 1, modes, 2, rows), from step k on. Inputs are asked for at `steps` steps only."""
        table = np.repeat(self.bounds[None], steps + 1, axis=0)
        for bound in self._scheduled:
            count = steps + (bound.rows.signal == "x")
            values = bound.timetable.rows(k, count)[:, bound.rows.entries]
            table[:count, bound.mode, bound.side, bound.places] = values
            table[count:, bound.mode, bound.side, bound.places] = values[-1]
        for bound in self._scheduled:
            lower, upper = table[:, bound.mode, :, bound.places].swapaxes(0, 1)
            if (crossed := (lower > upper).any(axis=1)).any():
                letter = bound.timetable.name.partition("_")[0]
                raise ValueError(
                    f"{letter}_min exceeds {letter}_max at k = {k + crossed.argmax()}; swap the two"
                )
        return table

    def traced(self) -> list[Constraints]:
        """`listed`, with their functions probed and turned into casadi.Function objects."""
        return [_traced(each, self._system) for each in self.listed]


def path_parameters(constraints: Constraints) -> Timetable | None:
    """Those of its `path`, constant or not."""
    if (source := constraints.path_parameters) is None:
        return None
    if callable(source):
        return Timetable("path_parameters", source, np.size(np.asarray(source(0), dtype=object)))
    return Timetable("path_parameters", np.atleast_2d(source), source.shape[-1])


def _listed(constraints: object, system: System) -> list[Constraints]:
    if constraints is None or isinstance(constraints, Constraints):
        return [constraints or Constraints()]
    if not isinstance(constraints, list | tuple) or not all(
        isinstance(c, Constraints | None) for c in constraints
    ):
        raise TypeError(
            f"constraints must be a Constraints object, or a list with one per mode, "
            f"got {type(constraints).__name__}"
        )
    count = len(system.modes) if isinstance(system, SwitchedSystem) else 1
    if len(constraints) != count:
        raise ValueError(
            f"constraints must list one Constraints for each of the {count} modes, got {len(constraints)}"
        )
    return [each or Constraints() for each in constraints]


def _size(constraints: Constraints, bound: str, system: System) -> int:
    if _LETTERS[bound] == "y":
        return system.n_outputs if constraints.C is None else len(constraints.C)
    return system.n_states if _LETTERS[bound] == "x" else system.n_inputs


def _sized(constraints: Constraints, system: System) -> Constraints:
    given = [name for name in _LETTERS if getattr(constraints, name) is not None]
    return constraints._with_sizes({name: _size(constraints, name, system) for name in given})


def _with_outputs(listed: list[Constraints], system: System) -> list[Constraints]:
    """Bounds on outputs without a C of their own are on the system's, which can differ by mode."""

    def needs(each: Constraints) -> bool:
        return each.C is None and not (each.y_min is each.y_max is each.output_polytope is None)

    if not any(map(needs, listed)):
        return listed
    matrices = output_matrices(system, "y_min, y_max or output_polytope without C")
    if len(listed) == 1 and (matrices == matrices[0]).all():
        matrices = matrices[:1]
    per_mode = listed * (len(matrices) // len(listed))
    return [each._replaced(C=C) if needs(each) else each for each, C in zip(per_mode, matrices, strict=True)]


def _common_penalty(per_mode: list[Constraints], groups: list[list[LinearRows]]) -> float | None:
    softenable = [
        each
        for each, own in zip(per_mode, groups, strict=True)
        if any("x" in rows.signal and not rows.terminal for rows in own)
    ]
    if len(penalties := {each.soft for each in softenable}) > 1:
        raise ValueError(f"constraints must have the same soft price in all modes, got {penalties}")
    return penalties.pop() if penalties else None


def _merged(groups: list[list[LinearRows]]) -> tuple[list[LinearRows], Array, list[dict[str, slice]]]:
    """`rows`, `bounds`, and for each mode where its own rows lie. Modes with the same matrix share rows."""
    by_name: dict[str, dict[bytes, LinearRows]] = {}
    for rows in (rows for own in groups for rows in own):
        by_name.setdefault(rows.name, {}).setdefault(_key(rows), rows)
    spans, used = {}, 0
    for name, distinct in by_name.items():
        for key, rows in distinct.items():
            spans[name, key], used = slice(used, used + rows.upper.size), used + rows.upper.size
    places = [{rows.name: spans[rows.name, _key(rows)] for rows in own} for own in groups]
    bounds = np.full((len(groups), 2, used), np.inf)
    bounds[:, 0] = -np.inf
    for own, where, (lower, upper) in zip(groups, places, bounds, strict=True):
        for rows in own:
            lower[where[rows.name]] = -np.inf if rows.lower is None else rows.lower
            upper[where[rows.name]] = rows.upper
    if len(groups) == 1:
        return groups[0], bounds, places
    merged = []
    for name, distinct in by_name.items():
        parts, keys = list(distinct.values()), list(distinct)
        span = slice(spans[name, keys[0]].start, spans[name, keys[-1]].stop)
        matrices = [rows.matrix for rows in parts if rows.matrix is not None]
        merged.append(
            parts[0]._replace(
                matrix=np.vstack(matrices) if matrices else None,
                lower=None if parts[0].lower is None else bounds[:, 0, span].min(axis=0),
                upper=bounds[:, 1, span].max(axis=0),
            )
        )
    return merged, bounds, places


def _key(rows: LinearRows) -> bytes:
    return b"" if rows.matrix is None else rows.matrix.tobytes()


def _timetables(constraints: Constraints, rows: LinearRows, system: System) -> dict[int, Timetable]:
    """Those of the rows' bounds, by side."""
    letter, _, kind = rows.name.partition("_")
    timetables = {}
    for side, name in enumerate(BOXES[letter] if kind.startswith("box") else ()):
        if changes_with_step(source := getattr(constraints, name)):
            size, layout = _size(constraints, name, system), constraints._LAYOUTS.get(name, PER_OUTPUT)
            timetables[side] = Timetable(name, source, size, read_bound, (layout, system))
    return timetables


def _traced(constraints: Constraints, system: System) -> Constraints:
    n, p, traced = system.n_states, system.n_inputs, {}
    x, u = system._default_point()
    if constraints.path is not None:
        label, shapes, point = "the constraint function path", {"x": (n, 1), "u": (p, 1)}, [x, u]
        if parameters := path_parameters(constraints):
            shapes, point = shapes | {"p": (parameters.size, 1)}, [*point, parameters.rows(0, 1)[0]]
        elif _needs_three_arguments(constraints.path):
            raise ValueError(
                "path takes (x, u, p), so give the values of p as path_parameters=: a vector, "
                "a row per step or a function of k"
            )
        traced["path"] = trace(constraints.path, label, shapes, None)
        probe(traced["path"], label, point, free=2)
    if callable(constraints.terminal_set):
        label = "the constraint function terminal_set"
        traced["terminal_set"] = trace(constraints.terminal_set, label, {"x": (n, 1)}, None)
        probe(traced["terminal_set"], label, [x])
    return constraints._replaced(**traced) if traced else constraints


def _needs_three_arguments(function: object) -> bool:
    if isinstance(function, ca.Function):
        return function.n_in() == 3
    try:
        parameters = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return len(required) == 3
