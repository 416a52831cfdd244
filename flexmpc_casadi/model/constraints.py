"""Constraints on states, inputs, input changes and outputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .labels import PER_INPUT, PER_STATE, TIMES_INPUT, TIMES_STATE, LabelledPart, Layout, labels_of
from .tracing import trace, value_at_origin
from .types import Bounds, Numbers, StateFunction, StateInputFunction, Symbolic
from .validation import Array, as_array, as_positive, as_vector, require_shallow, spread

Polytope = tuple[Array, Array]
# (F, f), as a tuple or a list.
PolytopeLike: TypeAlias = tuple[Numbers, Bounds] | Sequence[Bounds]
SignalName = Literal["x", "u", "du", "xu"]


class Constraints(LabelledPart):
    """What a plan must respect. Bounds are scalars or vectors; None and inf entries are unbounded.

    Constraints on states alone hold for j = 1..N, never for the measured state. Those that involve
    an input hold for j = 0..N-1. All are in absolute terms, whatever the reference.

    Parameters
    ----------
    u_min, u_max, x_min, x_max
        Bounds on inputs and states.
    du_min, du_max
        Bounds on the change u_j - u_{j-1}.
    state_polytope, input_polytope, output_polytope
        Pairs (F, f) for F x <= f, F u <= f and F y <= f.
    C, D, y_min, y_max
        The outputs y = C x + D u and their bounds.
    terminal_set
        A pair (F, f) for F x_N <= f, or a function with terminal_set(x_N) <= 0.
    path
        A function with path(x, u) <= 0, written with CasADi operations.
    soft
        Makes the state bounds, the state polytope and the output constraints soft: each unit of
        violation at each step adds `soft` to the cost. The penalty is exact: once it is large
        enough, constraints that can be met are met.
    """

    u_min: Array | None
    u_max: Array | None
    x_min: Array | None
    x_max: Array | None
    du_min: Array | None
    du_max: Array | None
    y_min: Array | None
    y_max: Array | None
    C: Array | None
    D: Array | None
    state_polytope: Polytope | None
    input_polytope: Polytope | None
    output_polytope: Polytope | None
    terminal_set: Polytope | Callable[..., Symbolic] | None
    path: Callable[..., Symbolic] | None
    soft: float | None

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = {
        **dict.fromkeys(("x_min", "x_max"), PER_STATE),
        **dict.fromkeys(("u_min", "u_max", "du_min", "du_max"), PER_INPUT),
        **dict.fromkeys(("state_polytope", "terminal_set", "C"), TIMES_STATE),
        **dict.fromkeys(("input_polytope", "D"), TIMES_INPUT),
    }

    def __init__(
        self,
        u_min: Bounds | None = None,
        u_max: Bounds | None = None,
        x_min: Bounds | None = None,
        x_max: Bounds | None = None,
        *,
        du_min: Bounds | None = None,
        du_max: Bounds | None = None,
        state_polytope: PolytopeLike | None = None,
        input_polytope: PolytopeLike | None = None,
        C: Numbers | None = None,
        D: Numbers | None = None,
        y_min: Bounds | None = None,
        y_max: Bounds | None = None,
        output_polytope: PolytopeLike | None = None,
        terminal_set: PolytopeLike | StateFunction | None = None,
        path: StateInputFunction | None = None,
        soft: float | None = None,
    ) -> None:
        boxes = {"u": (u_min, u_max), "x": (x_min, x_max), "du": (du_min, du_max), "y": (y_min, y_max)}
        for letter, (lower, upper) in boxes.items():
            self._set(**_as_box(letter, lower, upper))
        limits_outputs = any(value is not None for value in (y_min, y_max, output_polytope))
        if limits_outputs != (C is not None) or (D is not None and C is None):
            raise ValueError("C (and D) go together with y_min, y_max or output_polytope; give both or none")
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
            soft=None if soft is None else as_positive(soft, "soft"),
        )
        self._keep_labels(
            u_min=u_min,
            u_max=u_max,
            x_min=x_min,
            x_max=x_max,
            du_min=du_min,
            du_max=du_max,
            C=C,
            D=D,
            state_polytope=_matrix_of(state_polytope),
            input_polytope=_matrix_of(input_polytope),
            terminal_set=_matrix_of(terminal_set),
        )

    def __repr__(self) -> str:
        given = (name for name, part in self._arguments().items() if part is not None)
        return f"Constraints({', '.join(given)})"


@dataclass(frozen=True)
class LinearRows:
    """lower <= matrix @ signal <= upper, the one form of all linear constraints.

    `signal` is x, u, the change du, or x stacked on u. A `matrix` of None is the identity.
    Rows on x hold for j = 1..N, or only for j = N if `terminal`; the others for j = 0..N-1.
    """

    name: str
    signal: SignalName
    matrix: Array | None
    lower: Array | None
    upper: Array
    soft: bool = False
    terminal: bool = False


def linear_rows(constraints: Constraints, n: int, p: int) -> list[LinearRows]:
    """The linear constraints at full size. `lower` is None for one-sided groups."""
    soft = constraints.soft is not None
    groups = []
    boxes: tuple[tuple[SignalName, int], ...] = (("u", p), ("x", n), ("du", p))
    for signal, size in boxes:
        if box := _full_box(constraints, signal, size):
            groups.append(LinearRows(f"{signal}_box", signal, None, *box, soft=soft and signal == "x"))
    polytopes: tuple[tuple[str, SignalName, int], ...] = (
        ("input_polytope", "u", p),
        ("state_polytope", "x", n),
        ("terminal_set", "x", n),
    )
    for name, signal, size in polytopes:
        if isinstance(polytope := getattr(constraints, name), tuple):
            F, f = _require_columns(polytope[0], name, size), polytope[1]
            is_soft, is_terminal = soft and name == "state_polytope", name == "terminal_set"
            groups.append(LinearRows(name, signal, F, None, f, is_soft, is_terminal))
    if constraints.C is not None:
        outputs = _output_matrix(constraints.C, constraints.D, n, p)
        if box := _full_box(constraints, "y", len(outputs)):
            groups += _split_by_feedthrough("y_box", outputs, *box, n, soft)
        if constraints.output_polytope is not None:
            F, f = constraints.output_polytope
            F = _require_columns(F, "output_polytope", len(outputs))
            groups += _split_by_feedthrough("output_polytope", F @ outputs, None, f, n, soft)
    return groups


def traced_constraints(constraints: Constraints, n: int, p: int) -> Constraints:
    """The constraints with their functions probed and turned into casadi.Function objects."""
    traced = {}
    for name, shapes in (("path", {"x": (n, 1), "u": (p, 1)}), ("terminal_set", {"x": (n, 1)})):
        if callable(function := getattr(constraints, name)):
            label = f"the constraint function {name}"
            traced[name] = trace(function, label, shapes, None)
            value_at_origin(traced[name], label)
    return constraints._replaced(**traced) if traced else constraints


def _as_box(letter: str, lower: Bounds | None, upper: Bounds | None) -> dict[str, Array | None]:
    low, high = _as_bound(lower, f"{letter}_min", -np.inf), _as_bound(upper, f"{letter}_max", np.inf)
    if low is not None and high is not None:
        size = max(low.size, high.size)
        box = spread(low, f"{letter}_min", size), spread(high, f"{letter}_max", size)
        # With different labels, only a system can tell which entries belong together.
        if labels_of(lower) == labels_of(upper) or 1 in (low.size, high.size):
            _require_uncrossed(letter, *box)
    return {f"{letter}_min": low, f"{letter}_max": high}


def _require_uncrossed(letter: str, lower: Array, upper: Array) -> None:
    if (crossed := lower > upper).any():
        raise ValueError(f"{letter}_min exceeds {letter}_max in entry {crossed.argmax()}; swap the two")


def _as_bound(value: object, name: str, unbounded: float) -> Array | None:
    if value is None:
        return None
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        require_shallow(value, name)
        entries = np.array(value, dtype=object)
        value = np.where(np.equal(entries, np.array(None)), unbounded, entries).tolist()
    bound = as_vector(value, name, allow_infinite=True)
    if (bound == -unbounded).any():
        raise ValueError(f"{name} holds {-unbounded}, which nothing meets; use {unbounded} for no bound")
    return bound


def _as_polytope(value: object, name: str) -> Polytope | None:
    if value is None:
        return None
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (F, f) that stands for F v <= f")
    F, f = np.atleast_2d(as_array(value[0], name)), _as_bound(value[1], name, np.inf)
    if F.ndim != 2 or not F.size or f is None or f.size not in (1, len(F)):
        raise ValueError(f"{name} must be (F, f) with one entry of f per row of F, got F of shape {F.shape}")
    f = spread(f, name, len(F))
    F.flags.writeable = f.flags.writeable = False
    return F, f


def _matrix_of(polytope: object) -> object:
    return polytope[0] if isinstance(polytope, list | tuple) else None


def _full_box(constraints: Constraints, letter: str, size: int) -> tuple[Array, Array] | None:
    lower, upper = getattr(constraints, f"{letter}_min"), getattr(constraints, f"{letter}_max")
    if lower is None and upper is None:
        return None
    box = (
        np.full(size, -np.inf) if lower is None else spread(lower, f"{letter}_min", size),
        np.full(size, np.inf) if upper is None else spread(upper, f"{letter}_max", size),
    )
    _require_uncrossed(letter, *box)
    return box


def _require_columns(matrix: Array, name: str, size: int) -> Array:
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise ValueError(f"{name} must have a matrix of shape (rows, {size}), got {matrix.shape}")
    return matrix


def _output_matrix(C: Array, D: Array | None, n: int, p: int) -> Array:
    shape = (len(_require_columns(C, "C", n)), p)
    if D is None or not D.any():
        return np.hstack([C, np.zeros(shape)])
    if D.shape != shape and not (D.ndim <= 1 and 1 in shape and D.size == max(shape)):
        raise ValueError(f"D must have shape {shape}, got {D.shape}")
    return np.hstack([C, D.reshape(shape)])


def _split_by_feedthrough(
    name: str, matrix: Array, lower: Array | None, upper: Array, n: int, soft: bool
) -> list[LinearRows]:
    """Rows that an input enters hold from j = 0, the others from j = 1."""
    direct = np.asarray(matrix[:, n:].any(axis=1))
    parts: tuple[tuple[SignalName, NDArray[np.bool_], Array], ...] = (
        ("x", ~direct, matrix[:, :n]),
        ("xu", direct, matrix),
    )
    return [
        LinearRows(
            f"{name}_{signal}", signal, full[rows], None if lower is None else lower[rows], upper[rows], soft
        )
        for signal, rows, full in parts
        if rows.any()
    ]
