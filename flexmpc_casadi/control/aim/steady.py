"""The steady states of a linear system as matrices, which Python works out once.

A steady state is one x with an input u_i for each mode, such that x = A_i x + B_i u_i + effect_i g,
where the forces g are the measured disturbances and the estimated loads. All of them are

    (x, u_1, ..., u_M) = best (y_ref, g) + basis phi.

At phi = 0 the outputs are nearest to y_ref, and among such states the inputs are least. The basis is
scaled so that |phi| measures by how much another phi is worse.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...model.rows import LinearRows
from ...model.switched import disturbance_matrices, output_matrices
from ...model.systems import LinearSystem
from ...model.validation import Array, weight_matrix
from ...program.state import Field, Size, State, per_mode, single
from ...solvers.instance import OUTPUTS, PULLED_STATES, STATES, TARGETED_STATES
from ...solvers.problem import Problem

FORCES = Size("measured disturbances and loads")
FREEDOM = Size("entries of phi")
LIMITS = Size("one-sided rows that a steady state must meet, one mode after the other")
TARGETED_INPUTS = Size("p if the program works out steady states, else 0")
_ASKED = Size("outputs and forces")
_WEIGHED = Size("the outputs if the cost weighs them, else 0")
_SLOPES = Size("states and rows")
_ROUNDED = Size("states and forces, if set-points can be corrected; else 0")

_RANK_TOLERANCE = 1e-11
# Under constraints, the inputs and then the states count this much beside the outputs.
_TIE_BREAKS = (1e-4, 1e-6)
# Where rows contradict each other, the one with the lowest rank gives way. 0 is for one that phi cannot move.
_SOFT, _HARD_ON_STATES, _HARD_ON_INPUTS = 1, 2, 3


class Steady(State):
    """Set from Python by `steady_values` and `target_values`."""

    effect = per_mode("of the forces on the next state", STATES, FORCES)
    correction = single(
        "from a state and the forces to that state minus the nearest steady one", STATES, _ROUNDED
    )

    C = per_mode("y = C x", OUTPUTS, STATES)
    tracked = single("the projection on the outputs that have a weight", OUTPUTS, OUTPUTS)
    best_state = single("the rows of `best` for x", TARGETED_STATES, _ASKED)
    best_input = per_mode("those for the mode's input", TARGETED_INPUTS, _ASKED)
    state_basis = single("the rows of `basis` for x", TARGETED_STATES, FREEDOM)
    input_basis = per_mode("those for the mode's input", TARGETED_INPUTS, FREEDOM)

    output_weight = per_mode("that of the cost", _WEIGHED, _WEIGHED)
    costate = single(
        "from the cost's slope and the rows' duals to the price of the state", PULLED_STATES, _SLOPES
    )

    best_rows = single("the rows' values at phi = 0", LIMITS, _ASKED)
    normals = single("their change with phi, scaled to length 1", LIMITS, FREEDOM)
    row_scale = single("the factor for that", LIMITS)
    row_unit = single("a typical size of each row", LIMITS)
    bounds = single("the rows' bounds, unless they change with the step", LIMITS)
    ranks = single("which give way first", LIMITS)


def steady_sizes(problem: Problem) -> dict[Size, int]:
    system, count = problem.system, len(problem.modes)
    forces, n, p = system.n_disturbances + problem.loads, problem.n, problem.p
    one_sided = sum(rows.upper.size for rows, _ in steady_rows(problem))
    return {
        FORCES: forces,
        _ASKED: system.n_outputs + forces,
        _ROUNDED: (n + forces) * corrects_set_points(problem),
        TARGETED_INPUTS: p * problem.has_targets,
        FREEDOM: min(count * p, n + p) * problem.has_targets,
        LIMITS: count * one_sided,
        _WEIGHED: system.n_outputs * problem.has_term("output"),
        _SLOPES: n + count * one_sided,
    }


def corrects_set_points(problem: Problem) -> bool:
    """Whether the program does. For nonlinear systems Python does."""
    return problem.has_linear_dynamics and not problem.varying


def steady_rows(problem: Problem) -> list[tuple[LinearRows, int]]:
    """The rows that bound a target, each with its side."""
    groups = [rows for rows in problem.rows if rows.signal != "du" and problem.has_targets]
    return [(rows, side) for rows in groups for side in ((1,) if rows.lower is None else (1, -1))]


def steady_values(problem: Problem, units: tuple[Array, Array], loads: Array) -> dict[Field, ArrayLike]:
    """`effect` and `correction`, for the units of states and inputs and the loads' effect on the state."""
    if not corrects_set_points(problem):
        return {}
    A, B = _stacks(problem)
    effect = np.concatenate(
        [disturbance_matrices(problem.switched), np.repeat(loads[None], len(A), 0)], axis=2
    )
    return {Steady.effect: effect, Steady.correction: _correction(A, B, effect, units)}


def holds_any_forces(problem: Problem, effect: Array, units: tuple[Array, Array]) -> bool:
    """Whether there is a steady state whatever the forces are."""
    balance, _ = _balance(*_stacks(problem), units)
    forces = _stacked(effect / units[0][:, None])
    miss = forces - balance @ np.linalg.lstsq(balance, forces, _RANK_TOLERANCE)[0]
    return bool((np.abs(miss) <= 1e-9 * np.abs(forces).max(axis=0)).all())


def _stacks(problem: Problem) -> tuple[Array, Array]:
    modes = [mode for mode in problem.modes if isinstance(mode, LinearSystem)]
    return np.array([mode.A for mode in modes]), np.array([mode.B for mode in modes])


def _stacked(matrices: Array) -> Array:
    """One below the other."""
    return matrices.reshape(matrices.shape[0] * matrices.shape[1], matrices.shape[2])


def _balance(A: Array, B: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
    """The matrix that takes a steady state to its forces, both in their units; and the state's units."""
    from scipy.linalg import block_diag

    (count, n, _), unit = B.shape, np.concatenate([units[0], np.tile(units[1], len(B))])
    balance = np.hstack([_stacked(np.eye(n) - A), -block_diag(*B)])
    return balance * unit / np.tile(units[0], count)[:, None], unit


def _correction(A: Array, B: Array, effect: Array, units: tuple[Array, Array]) -> Array:
    """Nearest in the user's own units, since that is where decimals are typed."""
    n, unit = A.shape[1], units[0][:, None]
    reach = B * units[1] / unit
    unreached = np.eye(n) - reach @ np.linalg.pinv(reach, 1e-13)
    drift = (np.eye(n) - A) / unit
    misses = _stacked(unreached @ np.concatenate([drift * unit.T, -effect / unit], axis=2))
    left, sizes, right = np.linalg.svd(misses[:, :n], full_matrices=False)
    kept = sizes > _RANK_TOLERANCE * np.abs(drift * unit.T).max()
    conditions = np.hstack([right[kept] / unit.T, left[:, kept].T @ misses[:, n:] / sizes[kept, None]])
    return np.linalg.pinv(conditions[:, :n], 1e-15) @ conditions


def target_values(problem: Problem, effect: Array, units: tuple[Array, Array]) -> dict[Field, ArrayLike]:
    """The rest of Steady."""
    n, p, count, outputs = problem.n, problem.p, len(problem.modes), problem.system.n_outputs
    C = output_matrices(problem.system, "") if outputs else np.zeros((count, 0, n))
    root = _root_of_output_weight(problem)
    balance, unit = _balance(*_stacks(problem), units)
    states, inputs = np.eye(len(unit))[:n], np.diag(unit)[n:]

    def asked(by_outputs: Array | None, by_forces: Array | None, rows: int) -> Array:
        parts = zip((by_outputs, by_forces), (outputs, effect.shape[2]), strict=True)
        return np.hstack([np.zeros((rows, width)) if part is None else part for part, width in parts])

    nearness = _stacked(root @ C * units[0]) @ states if outputs else states
    goals = [
        (balance, asked(None, _stacked(effect / units[0][:, None]), count * n)),
        (nearness, asked(np.tile(root, (count, 1)) if outputs else None, None, len(nearness))),
        (inputs, asked(None, None, count * p)),
        (states, asked(None, None, n)),
    ]
    best, free = _in_turn(goals)
    basis, size = _scaled_basis(free, [matrix for matrix, _ in goals[1:]], steady_sizes(problem)[FREEDOM])
    best, basis = unit[:, None] * best, unit[:, None] * basis
    rows, normals = _row_values(problem, best, basis, unit)
    if problem.has_term("output"):
        weights = [weight_matrix(cost.output, "output", outputs) for cost in problem.costs]
        rows[Steady.output_weight] = np.array(weights * (count // len(weights)))
        # Stationarity of the target:  slope + normals' duals = balance' costate.  Modes have none.
        slopes = np.hstack([states.T, 2 * size**2 * normals.T]) * unit[:, None]
        costate = np.linalg.pinv(balance.T, _RANK_TOLERANCE)[:n] @ slopes / units[0][:, None]
        rows[Steady.costate] = costate * (count == 1)
    return {
        Steady.C: C,
        Steady.tracked: np.linalg.pinv(root) @ root,
        Steady.best_state: best[:n],
        Steady.best_input: best[n:].reshape(count, p, -1),
        Steady.state_basis: basis[:n],
        Steady.input_basis: basis[n:].reshape(count, p, -1),
        **rows,
    }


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
        rank = int((sizes > _RANK_TOLERANCE * np.abs(matrix).max()).sum())
        inverse = free[-1] @ (right[:rank].T / sizes[:rank]) @ left[:, :rank].T
        # The second pass removes the rounding of the first.
        for _ in range(2):
            best = best + inverse @ (wanted - matrix @ best)
        free.append(free[-1] @ right[rank:].T)
    return best, free[1]


def _scaled_basis(free: Array, goals: list[Array], width: int) -> tuple[Array, float]:
    """Of `free`, with zero columns up to `width`; and by how much |phi| = 1 misses the first goal."""
    blocks: list[Array] = []
    size = 0.0
    for matrix, share in zip(goals, (1.0, *_TIE_BREAKS), strict=True):
        sizes = np.linalg.svd(matrix @ free, compute_uv=False)
        if (sizes := sizes[sizes > _RANK_TOLERANCE * np.abs(matrix).max()]).size:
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
    n, p, by_mode = problem.n, problem.p, problem.limits.bounds
    matrices, bounds, ranks = [np.zeros((0, len(unit)))], [np.zeros(0)], [np.zeros(0)]
    for mode in range(len(problem.modes)):
        x, u = np.eye(len(unit))[:n], np.eye(len(unit))[n + mode * p :][:p]
        for rows, side in steady_rows(problem):
            signal = {"x": x, "u": u, "xu": np.vstack([x, u])}[rows.signal]
            matrices.append(side * (signal if rows.matrix is None else rows.matrix @ signal))
            bounds.append(side * by_mode[mode % len(by_mode), int(side > 0), problem.row_span(rows)])
            rank = _SOFT if rows.soft else _HARD_ON_INPUTS if rows.signal == "u" else _HARD_ON_STATES
            ranks.append(np.full(rows.upper.size, rank))
    matrix = np.vstack(matrices)
    row_unit, normals = np.abs(matrix * unit).max(axis=1), matrix @ basis
    # Against the basis without its scaling, which would blow rounding up.
    directions = basis / np.linalg.norm(basis / unit[:, None], axis=0).clip(min=np.finfo(float).tiny)
    normals[np.abs(matrix @ directions) <= 1e-12 * row_unit[:, None]] = 0
    lengths = np.linalg.norm(normals, axis=1)
    scale = 1 / np.where(lengths > 0, lengths, 1)
    return {
        Steady.best_rows: matrix @ best,
        Steady.normals: scale[:, None] * normals,
        Steady.row_scale: scale,
        Steady.row_unit: row_unit,
        Steady.bounds: np.concatenate(bounds),
        Steady.ranks: np.concatenate(ranks) * (lengths > 0),
    }, scale[:, None] * matrix
