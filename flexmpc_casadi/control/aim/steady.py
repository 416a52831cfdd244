"""The steady states of a linear system as matrices, which Python works out once.

A steady state is one x with an input u_i for each mode, such that x = A_i x + B_i u_i + effect_i g,
where the forces g are the measured disturbances and the estimated loads.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...model.rows import LinearRows
from ...model.switched import disturbance_matrices
from ...model.systems import LinearSystem
from ...model.validation import Array
from ...program.state import Field, Size, State, flag, per_mode, single
from ...solvers.instance import OUTPUTS, PULLED_STATES, STATES, TARGETED_STATES
from ...solvers.problem import Problem
from ...solvers.values import pseudo_inverse

FORCES = Size("measured disturbances and loads")
FREEDOM = Size("entries of phi")
LIMITS = Size("one-sided rows that a steady state must meet, one mode after the other")
TARGETED_INPUTS = Size("p if the program works out steady states, else 0")
_ASKED = Size("outputs and forces")
_WEIGHED = Size("the outputs if the cost weighs them, else 0")
_SLOPES = Size("states and rows")
_ROUNDED = Size("states and forces, if set-points can be corrected; else 0")

RANK_TOLERANCE = 1e-11


class Steady(State):
    """Set from Python by `steady_values`, `target_values` and `bound_values`."""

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
    keeps_margin = single("1 for the hard rows on the inputs of an unstable system", LIMITS)
    half_range = single("half the distance to the opposite bound; 0 if there is none", LIMITS)
    is_average = flag("the modes can hold no such state in common, so it is steady only on average")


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
    A, B = stacks_of(problem)
    effect = np.concatenate(
        [disturbance_matrices(problem.switched), np.repeat(loads[None], len(A), 0)], axis=2
    )
    return {Steady.effect: effect, Steady.correction: _correction(A, B, effect, units)}


def holds_any_forces(problem: Problem, effect: Array, units: tuple[Array, Array]) -> bool:
    """Whether there is a steady state whatever the forces are."""
    balance, _ = balance_of(*stacks_of(problem), units)
    forces = stacked(effect / units[0][:, None])
    miss = forces - balance @ np.linalg.lstsq(balance, forces, RANK_TOLERANCE)[0]
    return bool((np.abs(miss) <= 1e-9 * np.abs(forces).max(axis=0)).all())


def stacks_of(problem: Problem) -> tuple[Array, Array]:
    modes = [mode for mode in problem.modes if isinstance(mode, LinearSystem)]
    return np.array([mode.A for mode in modes]), np.array([mode.B for mode in modes])


def stacked(matrices: Array) -> Array:
    """One below the other."""
    return matrices.reshape(matrices.shape[0] * matrices.shape[1], matrices.shape[2])


def balance_of(A: Array, B: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
    """The matrix that takes a steady state to its forces, both in their units; and the state's units."""
    from scipy.linalg import block_diag

    (count, n, _), unit = B.shape, np.concatenate([units[0], np.tile(units[1], len(B))])
    balance = np.hstack([stacked(np.eye(n) - A), -block_diag(*B)])
    return balance * unit / np.tile(units[0], count)[:, None], unit


def _correction(A: Array, B: Array, effect: Array, units: tuple[Array, Array]) -> Array:
    """Nearest in the user's own units, since that is where decimals are typed."""
    n, unit = A.shape[1], units[0][:, None]
    reach = B * units[1] / unit
    unreached = np.eye(n) - reach @ pseudo_inverse(reach, 1e-13)
    drift = (np.eye(n) - A) / unit
    misses = stacked(unreached @ np.concatenate([drift * unit.T, -effect / unit], axis=2))
    left, sizes, right = np.linalg.svd(misses[:, :n], full_matrices=False)
    kept = sizes > RANK_TOLERANCE * np.abs(drift * unit.T).max()
    conditions = np.hstack([right[kept] / unit.T, left[:, kept].T @ misses[:, n:] / sizes[kept, None]])
    return pseudo_inverse(conditions[None, :, :n], 1e-15)[0] @ conditions
