"""The steady states for outputs, as matrices that Python works out once.

All of them are

    (x, u_1, ..., u_M) = best (y_ref, g) + basis phi.

At phi = 0 the outputs are nearest to y_ref, and among such states the inputs are least. The basis is
scaled so that |phi| measures by how much another phi is worse.

Where the modes have too few steady states in common for that, the balance has to hold only on average
over the schedule, and in each mode as nearly as the outputs allow.
"""

from __future__ import annotations

from math import isfinite
from operator import neg, sub

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.target.steady_state import Steady, degrees_of_freedom, steady_rows
from ..model.switched import output_matrices
from ..model.validation import Array, weight_matrix
from ..problem.problem import Problem
from ..program.state import Field
from .steady_states import RANK_TOLERANCE, balance_of, stacked, stacks_of

# Under constraints, the inputs and the states count this much beside the outputs; and so does the
# balance of each mode, where it holds only on average.
_TIE_BREAKS = (1e-4, 1e-6)
_OF_MODES = 1e-3
# Where rows contradict each other, the one with the lowest rank gives way. 0 is for one that phi cannot move.
_SOFT, _HARD_ON_STATES, _HARD_ON_INPUTS = 1, 2, 3


def target_values(problem: Problem, effect: Array, units: tuple[Array, Array]) -> dict[Field, ArrayLike]:
    """The rest of Steady, but for `bound_values`."""
    n, p, count, outputs = problem.n, problem.p, len(problem.modes), problem.system.n_outputs
    C = output_matrices(problem.system, "") if outputs else np.zeros((count, 0, n))
    root = _root_of_output_weight(problem)
    balance, unit = balance_of(*stacks_of(problem), units)
    states, inputs = np.eye(len(unit))[:n], np.diag(unit)[n:]

    def asked(by_outputs: Array | None, by_disturbances: Array | None, rows: int) -> Array:
        parts = zip((by_outputs, by_disturbances), (outputs, effect.shape[2]), strict=True)
        return np.hstack([np.zeros((rows, width)) if part is None else part for part, width in parts])

    nearness = stacked(root @ C * units[0]) @ states if outputs else states
    goals = [
        (balance, asked(None, stacked(effect / units[0][:, None]), count * n)),
        (nearness, asked(np.tile(root, (count, 1)) if outputs else None, None, len(nearness))),
        (inputs, asked(None, None, count * p)),
        (states, asked(None, None, n)),
    ]
    (best, free), shares, is_average = _in_turn(goals), [1.0, *_TIE_BREAKS], False
    if count > 1 and outputs:
        schedule = problem.switched.schedule
        frequencies = np.bincount(schedule if isinstance(schedule, tuple) else range(count), minlength=count)
        average = np.kron(frequencies / frequencies.sum(), np.eye(n))
        looser = [(average @ balance, average @ goals[0][1]), goals[1], goals[0], *goals[2:]]
        on_average = _in_turn(looser)
        if is_average := _rank(nearness, on_average[1]) > _rank(nearness, free):
            goals, (best, free), shares = looser, on_average, [1.0, _OF_MODES, *_TIE_BREAKS]
    ranked = [(matrix, share) for (matrix, _), share in zip(goals[1:], shares, strict=True)]
    basis, size = _scaled_basis(free, ranked, degrees_of_freedom(problem))
    best, basis = unit[:, None] * best, unit[:, None] * basis
    rows, normals = _row_values(problem, best, basis, unit)
    if problem.has_term("output"):
        weights = [weight_matrix(cost.output, "output", outputs) for cost in problem.costs]
        rows[Steady.output_weight] = np.array(weights * (count // len(weights)))
        # Stationarity of the target:  slope + normals' duals = balance' costate.  Modes have none.
        slopes = np.hstack([states.T, 2 * size**2 * normals.T]) * unit[:, None]
        costate = np.linalg.pinv(balance.T, RANK_TOLERANCE)[:n] @ slopes / units[0][:, None]
        rows[Steady.costate] = costate * (count == 1)
    return {
        Steady.C: C,
        Steady.is_average: is_average,
        Steady.tracked: np.linalg.pinv(root) @ root,
        Steady.best_state: best[:n],
        Steady.best_input: best[n:].reshape(count, p, -1),
        Steady.state_basis: basis[:n],
        Steady.input_basis: basis[n:].reshape(count, p, -1),
        **rows,
    }


def bound_values(problem: Problem) -> dict[Field, ArrayLike]:
    """The fields of Steady that follow from the rows' bounds."""
    bounds: list[float] = []
    ranges: list[float] = []
    by_mode = problem.limits.bounds.tolist()
    sides = [(problem.row_span(rows), side) for rows, side in steady_rows(problem)]
    for lower, upper in by_mode * (len(problem.modes) // len(by_mode)):
        for span, side in sides:
            bounds += upper[span] if side > 0 else map(neg, lower[span])
            ranges += map(sub, upper[span], lower[span])
    halves = [width / 2 if isfinite(width) else 0.0 for width in ranges]
    return {Steady.bounds: np.array(bounds), Steady.half_range: np.array(halves)}


def _root_of_output_weight(problem: Problem) -> Array:
    """Outputs count as in the cost, and alike if that has no weight on them."""
    size = problem.system.n_outputs
    weight = sum(
        (weight_matrix(cost.output, "output", size) for cost in problem.costs), np.zeros((size, size))
    )
    if not weight.any():
        return np.eye(size)
    unit = np.sqrt(np.where(np.diag(weight) > 0, np.diag(weight), 1))
    sizes, directions = np.linalg.eigh(weight / np.outer(unit, unit))
    return np.asarray((np.sqrt(np.where(sizes > 1e-12, sizes, 0)) * directions).T * unit)


def _in_turn(goals: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Meet matrix w = wanted as well as the goals before allow. Returns w, and what the first leaves free."""
    size = goals[0][0].shape[1]
    best, free = np.zeros((size, goals[0][1].shape[1])), [np.eye(size)]
    for matrix, wanted in goals:
        left, sizes, right = np.linalg.svd(matrix @ free[-1], full_matrices=len(matrix) < free[-1].shape[1])
        rank = int((sizes > RANK_TOLERANCE * np.abs(matrix).max()).sum())
        inverse = free[-1] @ (right[:rank].T / sizes[:rank]) @ left[:, :rank].T
        # The second pass removes the rounding of the first.
        for _ in range(2):
            best = best + inverse @ (wanted - matrix @ best)
        free.append(free[-1] @ right[rank:].T)
    return best, free[1]


def _rank(matrix: Array, free: Array) -> int:
    return int((np.linalg.svd(matrix @ free, compute_uv=False) > RANK_TOLERANCE * np.abs(matrix).max()).sum())


def _scaled_basis(free: Array, goals: list[tuple[Array, float]], width: int) -> tuple[Array, float]:
    """Of `free`, with zero columns up to `width`; and by how much |phi| = 1 misses the first goal."""
    blocks: list[Array] = []
    size = 0.0
    for matrix, share in goals:
        sizes = np.linalg.svd(matrix @ free, compute_uv=False)
        if (sizes := sizes[sizes > RANK_TOLERANCE * np.abs(matrix).max()]).size:
            size = size if blocks else sizes.min()
            blocks.append(share * matrix @ free / (sizes.max() if blocks else sizes.min()))
    if not blocks:
        return np.zeros((len(free), width)), size
    _, sizes, right = np.linalg.svd(np.vstack(blocks), full_matrices=False)
    basis = (free @ right.T / sizes)[:, :width]
    return np.pad(basis, ((0, 0), (0, width - basis.shape[1]))), size


def _row_values(
    problem: Problem, best: Array, basis: Array, unit: Array
) -> tuple[dict[Field, ArrayLike], Array]:
    """The fields of the rows, and their scaled normals on (x, u_1, ..., u_M)."""
    n, p = problem.n, problem.p
    matrices, ranks = [np.zeros((0, len(unit)))], [np.zeros(0)]
    for mode in range(len(problem.modes)):
        x, u = np.eye(len(unit))[:n], np.eye(len(unit))[n + mode * p :][:p]
        for rows, side in steady_rows(problem):
            signal = {"x": x, "u": u, "xu": np.vstack([x, u])}[rows.signal]
            matrices.append(side * (signal if rows.matrix is None else rows.matrix @ signal))
            rank = _SOFT if rows.soft else _HARD_ON_INPUTS if rows.signal == "u" else _HARD_ON_STATES
            ranks.append(np.full(rows.upper.size, rank))
    matrix = np.vstack(matrices)
    row_unit, normals = np.abs(matrix * unit).max(axis=1), matrix @ basis
    # Against the basis without its scaling, which would blow rounding up.
    directions = basis / np.linalg.norm(basis / unit[:, None], axis=0).clip(min=np.finfo(float).tiny)
    normals[np.abs(matrix @ directions) <= 1e-12 * row_unit[:, None]] = 0
    lengths = np.linalg.norm(normals, axis=1)
    scale, movable = 1 / np.where(lengths > 0, lengths, 1), np.concatenate(ranks) * (lengths > 0)
    is_unstable = np.abs(np.linalg.eigvals(stacks_of(problem)[0])).max() > 1 + 1e-6
    return {
        Steady.best_rows: matrix @ best,
        Steady.normals: scale[:, None] * normals,
        Steady.row_scale: scale,
        Steady.row_unit: row_unit,
        Steady.ranks: movable,
        Steady.keeps_margin: is_unstable & (movable == _HARD_ON_INPUTS),
    }, scale[:, None] * matrix
