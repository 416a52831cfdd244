"""Constraints on states, inputs, input changes and outputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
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
from .validation import Array, as_array, as_positive, flattened, require_shallow, spread

Polytope = tuple[Array, Array]
# (F, f), as a tuple or a list.
PolytopeLike: TypeAlias = tuple[Numbers, Bounds] | Sequence[Bounds]

BOUNDS = ("u_min", "u_max", "x_min", "x_max", "du_min", "du_max", "y_min", "y_max")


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
        boxes = {"u": (u_min, u_max), "x": (x_min, x_max), "du": (du_min, du_max), "y": (y_min, y_max)}
        for letter, (lower, upper) in boxes.items():
            self._take_box(letter, lower, upper)
        if C is not None and y_min is y_max is output_polytope is None:
            raise ValueError(
                "C (and D) go together with y_min, y_max or output_polytope; give those too. "
                "A system's own C changes with update(system=...)"
            )
        if D is not None and C is None:
            raise ValueError("C (and D) go together: D needs C")
        if path is None and path_parameters is not None:
            raise ValueError("path_parameters goes with a function path(x, u, p); give that too")
        if path is not None and not callable(path):
            raise TypeError("path must be a function of (x, u) whose values must not exceed 0")
        self._set(
            C=None if C is None else np.atleast_2d(as_array(C, "C")),
            D=None if D is None else as_array(D, "D"),
            state_polytope=_as_polytope(state_polytope, "state_polytope"),
            input_polytope=_as_polytope(input_polytope, "input_polytope"),
            output_polytope=_as_polytope(output_polytope, "output_polytope"),
            terminal_set=terminal_set
            if callable(terminal_set)
            else _as_polytope(terminal_set, "terminal_set"),
            path=path,
            path_parameters=_as_parameters(path_parameters),
            soft=None if soft is None else as_positive(soft, "soft"),
        )
        self._keep_labels(
            u_min=u_min,
            u_max=u_max,
            x_min=x_min,
            x_max=x_max,
            du_min=du_min,
            du_max=du_max,
            y_min=None if C is not None else y_min,
            y_max=None if C is not None else y_max,
            C=C,
            D=D,
            state_polytope=_matrix_of(state_polytope),
            input_polytope=_matrix_of(input_polytope),
            terminal_set=_matrix_of(terminal_set),
        )

    def __repr__(self) -> str:
        given = (name for name, part in self._arguments().items() if part is not None)
        return f"Constraints({', '.join(given)})"

    def _take_box(self, letter: str, lower: object, upper: object) -> None:
        names = f"{letter}_min", f"{letter}_max"
        for name, value, unbounded in zip(names, (lower, upper), (-np.inf, np.inf), strict=True):
            self._schedule(partial(read_bound, unbounded=unbounded), **{name: value})
        low, high = (getattr(self, name) for name in names)
        if any(bound is None or changes_with_step(bound) for bound in (low, high)):
            return
        # Only a system can tell which entries belong together if labels differ, or if a column is a table.
        is_table = self._columns.intersection(names) and (
            low.size != high.size or len(self._columns & {*names}) == 1
        )
        if 1 in (low.size, high.size) or not (is_table or labels_of(lower) != labels_of(upper)):
            size = max(low.size, high.size)
            require_uncrossed(letter, spread(low, names[0], size), spread(high, names[1], size))


def require_uncrossed(letter: str, lower: Array, upper: Array) -> None:
    if (crossed := lower > upper).any():
        raise ValueError(f"{letter}_min exceeds {letter}_max in entry {crossed.argmax()}; swap the two")


def read_bound(value: object, name: str, unbounded: float) -> Array:
    """With `unbounded` in place of None."""
    if value is None or isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        require_shallow(value, name)
        entries = np.array(value, dtype=object)
        value = np.where(np.equal(entries, np.array(None)), unbounded, entries).tolist()
    bound = as_array(value, name, allow_infinite=True)
    if (bound == -unbounded).any():
        raise ValueError(f"{name} holds {-unbounded}, which nothing meets; use {unbounded} for no bound")
    return bound


def _as_parameters(value: Signal | None) -> Scheduled | None:
    if value is None or callable(value):
        return value
    array = np.atleast_1d(as_array(value, "path_parameters"))
    if array.ndim > 2 or not array.size:
        raise ValueError(
            f"path_parameters must be a vector or have one row per step, got shape {array.shape}"
        )
    return array


def _as_polytope(value: object, name: str) -> Polytope | None:
    if value is None:
        return None
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (F, f) that stands for F v <= f")
    F = np.atleast_2d(as_array(value[0], name))
    f = None if value[1] is None else flattened(read_bound(value[1], name, np.inf), name)
    if F.ndim != 2 or not F.size or f is None or f.size not in (1, len(F)):
        raise ValueError(f"{name} must be (F, f) with one entry of f per row of F, got F of shape {F.shape}")
    f = spread(f, name, len(F))
    F.flags.writeable = f.flags.writeable = False
    return F, f


def _matrix_of(polytope: object) -> object:
    return polytope[0] if isinstance(polytope, list | tuple) else None
