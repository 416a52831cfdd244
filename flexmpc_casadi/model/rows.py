"""Linear constraints of every kind as rows."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .constraints import BOXES, Constraints, require_uncrossed
from .timetables import changes_with_step
from .validation import Array, spread

SignalName = Literal["x", "u", "du", "xu"]


class LinearRows(NamedTuple):
    """lower <= matrix @ signal <= upper, the one form of all linear constraints.

    `signal` is x, u, the change du, or x stacked on u. A `matrix` of None is the identity.
    Rows on x hold for j = 1..N, or only for j = N if `terminal`; the others for j = 0..N-1.
    `entries` are those of the user's bounds that the rows stand for.
    """

    name: str
    signal: SignalName
    matrix: Array | None
    lower: Array | None
    upper: Array
    soft: bool = False
    terminal: bool = False
    entries: NDArray[np.bool_] | slice = slice(None)


def linear_rows(constraints: Constraints, n: int, p: int) -> list[LinearRows]:
    """The linear constraints at full size. `lower` is None for one-sided groups."""
    soft = constraints.soft is not None
    groups = []
    boxes: tuple[tuple[SignalName, int], ...] = (("u", p), ("x", n), ("du", p))
    for signal, size in boxes:
        if box := full_box(constraints, signal, size):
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
        if box := full_box(constraints, "y", len(outputs)):
            groups += _split_by_feedthrough("y_box", outputs, *box, n, soft)
        if constraints.output_polytope is not None:
            F, f = constraints.output_polytope
            F = _require_columns(F, "output_polytope", len(outputs))
            groups += _split_by_feedthrough("output_polytope", F @ outputs, None, f, n, soft)
    return groups


def full_box(constraints: Constraints, letter: str, size: int) -> tuple[Array, Array] | None:
    """A bound that changes with the step is infinite here."""
    names = BOXES[letter]
    low, high = getattr(constraints, names[0]), getattr(constraints, names[1])
    if low is None and high is None:
        return None
    lower = np.full(size, -np.inf) if low is None or changes_with_step(low) else spread(low, names[0], size)
    upper = np.full(size, np.inf) if high is None or changes_with_step(high) else spread(high, names[1], size)
    require_uncrossed(letter, lower, upper)
    return lower, upper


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
    groups = []
    for signal, rows, full in parts:
        if rows.any():
            bounds = None if lower is None else lower[rows], upper[rows]
            groups.append(LinearRows(f"{name}_{signal}", signal, full[rows], *bounds, soft, entries=rows))
    return groups
