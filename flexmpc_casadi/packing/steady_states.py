"""The steady states of a linear system as matrices, which Python works out once.

A steady state is one x with an input u_i for each mode, such that x = A_i x + B_i u_i + effect_i g,
where g are the measured disturbances and the estimated integrating ones.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.target.steady_state import Steady, corrects_set_points
from ..model.switched import disturbance_matrices
from ..model.systems import LinearSystem
from ..model.validation import Array
from ..problem.problem import Problem
from ..program.state import Field
from .problem_data import pseudo_inverse

RANK_TOLERANCE = 1e-11


def steady_values(problem: Problem, units: tuple[Array, Array], integrating: Array) -> dict[Field, ArrayLike]:
    """`effect` and `correction`, for the units of states and inputs and the integrating directions."""
    if not corrects_set_points(problem):
        return {}
    A, B = stacks_of(problem)
    effect = np.concatenate(
        [disturbance_matrices(problem.switched), np.repeat(integrating[None], len(A), 0)], axis=2
    )
    return {Steady.effect: effect, Steady.correction: _correction(A, B, effect, units)}


def rejects_any_disturbance(problem: Problem, effect: Array, units: tuple[Array, Array]) -> bool:
    """Whether there is a steady state whatever the disturbances are."""
    balance, _ = balance_of(*stacks_of(problem), units)
    all_disturbances = stacked(effect / units[0][:, None])
    miss = all_disturbances - balance @ np.linalg.lstsq(balance, all_disturbances, RANK_TOLERANCE)[0]
    return bool((np.abs(miss) <= 1e-9 * np.abs(all_disturbances).max(axis=0)).all())


def stacks_of(problem: Problem) -> tuple[Array, Array]:
    modes = [mode for mode in problem.modes if isinstance(mode, LinearSystem)]
    return np.array([mode.A for mode in modes]), np.array([mode.B for mode in modes])


def stacked(matrices: Array) -> Array:
    """One below the other."""
    return matrices.reshape(matrices.shape[0] * matrices.shape[1], matrices.shape[2])


def balance_of(A: Array, B: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
    """The matrix from a steady state to its disturbances, both in their units; and the state's units."""
    from scipy.linalg import block_diag

    (count, n, _), unit = B.shape, np.concatenate([units[0], np.tile(units[1], len(B))])
    balance = np.hstack([stacked(np.eye(n) - A), -block_diag(*B)])
    return balance * unit / np.tile(units[0], count)[:, None], unit


def _correction(A: Array, B: Array, effect: Array, units: tuple[Array, Array]) -> Array:
    """Nearest in the user's own units, since that is where decimals are typed."""
    n, unit = A.shape[1], units[0][:, None]
    reach = B * units[1] / unit
    unreached = np.eye(n) - reach @ pseudo_inverse(reach, 1e-13)
    balance = (np.eye(n) - A) / unit
    misses = stacked(unreached @ np.concatenate([balance * unit.T, -effect / unit], axis=2))
    left, sizes, right = np.linalg.svd(misses[:, :n], full_matrices=False)
    counts = sizes > RANK_TOLERANCE * np.abs(balance * unit.T).max()
    conditions = np.hstack([right[counts] / unit.T, left[:, counts].T @ misses[:, n:] / sizes[counts, None]])
    return pseudo_inverse(conditions[None, :, :n], 1e-15)[0] @ conditions
