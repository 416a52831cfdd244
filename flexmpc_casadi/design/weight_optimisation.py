"""Weights for one order and one P."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..model.validation import Array
from .decrease_ratio import Windows
from .lmi import LmiSolver

_TOLERANCE = 1e-8
_CUT_ROUNDS = 40
_WINDOWS_PER_CUT = 4
# Above this many states an LMI is imposed on the worst directions only, which is much cheaper.
_DIRECTIONS_PER_CUT = 8
_ALTERNATIONS = 4


def ratio_of(windows: Windows, weights: Array) -> float:
    return windows.best_feedback(weights)[1].ratio


def last_step(order: int) -> Array:
    """All weight on step m."""
    return np.eye(1, order, order - 1)[0]


def largest_margin(
    windows: Windows, solver: LmiSolver, enough: float = 0.0, hopeless: float = np.inf
) -> tuple[Array, float]:
    """The weights with the smallest ratio found, and that ratio.

    It stops early once the ratio is down to `enough`, or shown to stay above `hopeless`.

    With given gains this is the paper's LMI, solved to optimality. With free inputs the problem is
    not convex: the best gains for the weights and the best weights for the gains alternate.
    """
    order, plant = windows.order, windows.plant
    best, best_ratio = last_step(order), ratio_of(windows, last_step(order))
    weights, previous = np.full(order, 1 / order), np.inf
    for _ in range(_ALTERNATIONS if plant.gains is None and plant.p else 1):
        if order == 1 or best_ratio <= max(enough, _TOLERANCE):
            break
        weights = _best_for_feedback(windows, weights, solver, hopeless)
        ratio = ratio_of(windows, weights)
        if ratio < best_ratio:
            best, best_ratio = weights, ratio
        # The first round gains the most, so one that ends far off is not followed up.
        if ratio > min(0.99 * previous, 1.5 * hopeless):
            break
        previous = ratio
    return best, best_ratio


def spread_out(ratio: Callable[[Array], float], weights: Array, target: float) -> Array:
    """The mix of `weights` and equal weights that is closest to equal and has a ratio up to `target`."""
    equal = np.full(len(weights), 1 / len(weights))
    if ratio(equal) <= target:
        return equal
    # Bisect on the logarithm of the share: after large transients only a tiny one is affordable.
    low, high, best = -32.0, 0.0, weights
    for _ in range(10):
        middle = (low + high) / 2
        mixed = weights + 10**middle * (equal - weights)
        if ratio(mixed) <= target:
            low, best = middle, mixed
        else:
            high = middle
    return best


def _best_for_feedback(windows: Windows, weights: Array, solver: LmiSolver, hopeless: float) -> Array:
    """Fix the feedback that suits `weights` and minimise its ratio, adding LMIs for the worst windows."""
    feedback = windows.best_feedback(weights)[0]
    cuts: list[Array] = []
    best, best_ratio, lower_bound = weights, np.inf, 0.0
    for _ in range(_CUT_ROUNDS):
        ratios = windows.roll_out(feedback, weights).ratios
        if ratios.max() < best_ratio:
            best, best_ratio = weights, ratios.max()
        if lower_bound > hopeless or best_ratio <= lower_bound * (1 + _TOLERANCE) + _TOLERANCE:
            break
        for window in np.argsort(ratios)[-_WINDOWS_PER_CUT:]:
            grams = windows.grams(feedback, window)
            worst = np.linalg.eigh(np.tensordot(weights, grams, axes=1))[1][:, -_DIRECTIONS_PER_CUT:]
            cuts.append(worst.T @ grams @ worst)
        # No weights beat the smallest V along one trajectory, which often spares the solver.
        if max(cut[:, -1, -1].min() for cut in cuts) > hopeless:
            break
        answer = solver.best_weights(cuts)
        if answer is None or np.allclose(answer[0], weights, rtol=1e-6, atol=0):
            break
        weights, lower_bound = answer
    return best
