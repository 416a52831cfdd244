"""Constraints on states, inputs, input changes and outputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeAlias

import numpy as np

from .labels import PER_INPUT, PER_OUTPUT, PER_STATE, TIMES_INPUT, TIMES_STATE, Layout, labels_of
from .timetables import Scheduled, ScheduledPart, changes_with_step
from .types import (
    Bounds,
    Numbers,
    ParametricFunction,
    ScheduledBounds,
    Signal,
    StateFunction,
    StateInputFunction,
    Symbolic,
)
from .validation import PLAIN_NUMBERS, Array, as_array, as_positive, flattened, require_shallow, spread

Polytope = tuple[Array, Array]
# (F, f), as a tuple or a list.
PolytopeLike: TypeAlias = tuple[Numbers, Bounds] | Sequence[Bounds]

BOXES = {letter: (f"{letter}_min", f"{letter}_max") for letter in ("u", "x", "du", "y")}
_OBJECT = np.dtype(object)
_POLYTOPES = ("state_polytope", "input_polytope", "output_polytope", "terminal_set")


class Constraints(ScheduledPart):
    """What a plan must respect. Bounds are scalars or vectors; None and inf entries are unbounded.

    Constraints on states alone hold for j = 1..N, never for the measured state. Those that involve
    an input hold for j = 0..N-1. All are in absolute terms, whatever the reference.

    A bound can change with the step: give a function of k, or a table with one row per step, whose last
    row holds from there on.

    Parameters
    ----------
    u_min, u_max, x_min, x_max
        Bounds on inputs and states.
    du_min, du_max
        Bounds on the change u_j - u_{j-1}.
    state_polytope, input_polytope, output_polytope
        Pairs (F, f) for F x <= f, F u <= f and F y <= f.
    C, D, y_min, y_max
        The outputs y = C x + D u and their bounds. Without `C` they are the system's outputs.
    terminal_set
        A pair (F, f) for F x_N <= f, or a function with terminal_set(x_N) <= 0.
    path, path_parameters
        A function with path(x, u) <= 0, written with CasADi operations. With `path_parameters` it is
        path(x, u, p), and p is a vector, a table or a function of k.
    soft
        Makes the state bounds, the state polytope and the output constraints soft: each unit of
        violation at each step adds `soft` to the cost. The penalty is exact: once it is large
        enough, constraints that can be met are met.
    """

    u_min: Scheduled | None
    u_max: Scheduled | None
    x_min: Scheduled | None
    x_max: Scheduled | None
    du_min: Scheduled | None
    du_max: Scheduled | None
    y_min: Scheduled | None
    y_max: Scheduled | None
    C: Array | None
    D: Array | None
    state_polytope: Polytope | None
    input_polytope: Polytope | None
    output_polytope: Polytope | None
    terminal_set: Polytope | Callable[..., Symbolic] | None
    path: Callable[..., Symbolic] | None
    path_parameters: Scheduled | None = None
    soft: float | None

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = {
        **dict.fromkeys(("x_min", "x_max"), PER_STATE),
        **dict.fromkeys(("u_min", "u_max", "du_min", "du_max"), PER_INPUT),
        **dict.fromkeys(("y_min", "y_max"), PER_OUTPUT),
        **dict.fromkeys(("state_polytope", "terminal_set", "C"), TIMES_STATE),
        **dict.fromkeys(("input_polytope", "D"), TIMES_INPUT),
    }

    def __init__(
        self,
        u_min: ScheduledBounds | None = None,
        u_max: ScheduledBounds | None = None,
        x_min: ScheduledBounds | None = None,
        x_max: ScheduledBounds | None = None,
        *,
        du_min: ScheduledBounds | None = None,
        du_max: ScheduledBounds | None = None,
        state_polytope: PolytopeLike | None = None,
        input_polytope: PolytopeLike | None = None,
        C: Numbers | None = None,
        D: Numbers | None = None,
        y_min: ScheduledBounds | None = None,
        y_max: ScheduledBounds | None = None,
        output_polytope: PolytopeLike | None = None,
        terminal_set: PolytopeLike | StateFunction | None = None,
        path: StateInputFunction | ParametricFunction | None = None,
        path_parameters: Signal | None = None,
        soft: float | None = None,
    ) -> None:
        given = locals()
        self._take({name: given[name] for name in Constraints.__annotations__ if name in given})

    def _take(self, given: Mapping[str, object]) -> None:
        now = {**vars(self), **given}
        for letter, (lower, upper) in BOXES.items():
            if lower in given or upper in given or (letter == "y" and "C" in given):
                self._take_box(letter, now[lower], now[upper], given)
        if now["C"] is not None and now["y_min"] is now["y_max"] is now["output_polytope"] is None:
            raise ValueError(
                "C (and D) go together with y_min, y_max or output_polytope; give those too. "
                "A system's own C changes with update(system=...)"
            )
        if now["D"] is not None and now["C"] is None:
            raise ValueError("C (and D) go together: D needs C")
        if now["path"] is None and now.get("path_parameters") is not None:
            raise ValueError("path_parameters goes with a function path(x, u, p); give that too")
        if now["path"] is not None and not callable(now["path"]):
            raise TypeError("path must be a function of (x, u) whose values must not exceed 0")
        for name, value in given.items():
            if not name.endswith(("_min", "_max")):
                self._set(**{name: None if value is None else _read(value, name)})
            # The outputs of a C of one's own have no names.
            if name in self._LAYOUTS and (now["C"] is None or name not in BOXES["y"]):
                self._keep_labels({name: _matrix_of(value) if name in _POLYTOPES else value})

    def _take_box(self, letter: str, lower: object, upper: object, given: Mapping[str, object]) -> None:
        names = BOXES[letter]
        for name, value in zip(names, (lower, upper), strict=True):
            if name in given or name in self._columns:
                self._schedule(name, value, read_bound)
        low, high = getattr(self, names[0]), getattr(self, names[1])
        if low is None or high is None or changes_with_step(low) or changes_with_step(high):
            return
        # Only a system can tell which entries belong together if labels differ, or if a column is a table.
        is_table = self._columns.intersection(names) and (
            low.size != high.size or len(self._columns & {*names}) == 1
        )
        if 1 in (low.size, high.size) or not (is_table or labels_of(lower) != labels_of(upper)):
            size = max(low.size, high.size)
            require_uncrossed(letter, spread(low, names[0], size), spread(high, names[1], size))


def require_uncrossed(letter: str, lower: Array, upper: Array) -> None:
    if np.count_nonzero(crossed := lower > upper):
        raise ValueError(f"{letter}_min exceeds {letter}_max in entry {crossed.argmax()}; swap the two")


def read_bound(value: object, name: str) -> Array:
    """With inf in place of None; or -inf, in the bound that `name` calls a minimum."""
    unbounded = -np.inf if "_min" in name else np.inf
    if isinstance(value, (list, tuple)):
        may_hold_none = not PLAIN_NUMBERS.issuperset(map(type, value))
    else:
        may_hold_none = value is None or getattr(value, "dtype", None) == _OBJECT
    if may_hold_none:
        require_shallow(value, name)
        entries = np.array(value, dtype=object)
        value = np.where(np.equal(entries, np.array(None)), unbounded, entries).tolist()
    bound = as_array(value, name, allow_infinite=True)
    if -unbounded in bound.ravel().tolist():
        raise ValueError(f"{name} holds {-unbounded}, which nothing meets; use {unbounded} for no bound")
    return bound


def _read(value: object, name: str) -> object:
    """An argument that is given, and is no bound."""
    if callable(value) and name in ("terminal_set", "path", "path_parameters"):
        return value
    if name in _POLYTOPES:
        return _as_polytope(value, name)
    if name == "path_parameters":
        return _as_parameters(value)
    if name == "soft":
        return as_positive(value, name)
    return np.atleast_2d(as_array(value, name)) if name == "C" else as_array(value, name)


def _as_parameters(value: object) -> Array:
    array = np.atleast_1d(as_array(value, "path_parameters"))
    if array.ndim > 2 or not array.size:
        raise ValueError(
            f"path_parameters must be a vector or have one row per step, got shape {array.shape}"
        )
    return array


def _as_polytope(value: object, name: str) -> Polytope:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (F, f) that stands for F v <= f")
    F = np.atleast_2d(as_array(value[0], name))
    f = None if value[1] is None else flattened(read_bound(value[1], name), name)
    if F.ndim != 2 or not F.size or f is None or f.size not in (1, len(F)):
        raise ValueError(f"{name} must be (F, f) with one entry of f per row of F, got F of shape {F.shape}")
    f = spread(f, name, len(F))
    F.flags.writeable = f.flags.writeable = False
    return F, f


def _matrix_of(polytope: object) -> object:
    return polytope[0] if isinstance(polytope, list | tuple) else None
