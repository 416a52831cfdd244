"""The level c: from every state with V(x) <= c the constrained problem is feasible, at any horizon.

A linear feedback that meets the decrease constraint is a feasible plan wherever it respects the
limits. The level is that of the best such feedback found; docs/proofs.md has the proof.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.validation import Array
from .decrease_ratio import Feedback, Windows
from .plant import Limits, Plant

# Leaves the online solver, which tightens the constraints slightly, an interior to work in.
INTERIOR_MARGIN = 1e-4
_REWEIGHTINGS = 6
_BISECTIONS = 9


@dataclass(frozen=True)
class Peaks:
    """Per limit, the most that a feedback takes of it from V(x_0) <= 1, with a margin added.

    About a set-point whose distance to limit i is d_i, the level is min (d_i / total_i)^2. Of a rate
    limit `own` is the share of the feedback's inputs; the rest is for the input before.
    """

    total: Array
    own: Array

    def levels(self, distances: Array) -> Array:
        """The level that each limit allows."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            levels = np.where(self.total == 0, np.inf, (distances / self.total) ** 2)
        return np.where(distances < 0, 0.0, np.nan_to_num(levels, nan=0.0, posinf=np.inf))


class LevelProof:
    """The levels that different feedbacks prove for one constrained problem."""

    def __init__(self, windows: Windows, weights: Array, epsilon: float, limits: Limits) -> None:
        self.windows, self.weights, self.epsilon, self.limits = windows, weights, epsilon, limits
        n, p = windows.plant.n, windows.plant.p
        on_x, on_u, on_du = np.split(limits.rows, [n, n + p], axis=1)
        self._is_rate, self._is_bounded = on_du.any(axis=1), windows.is_blind(on_x)
        self._previous_peaks = self._previous_input_peaks(on_du)
        # Rows on the state alone hold from j = 1, so they are read off the successor of (u_j, z_j).
        now = np.hstack([on_u + on_du, on_x @ windows.to_x])
        ahead = on_x @ windows.to_x @ np.concatenate([windows.B, windows.A], axis=2)
        self._signals = np.where((on_u + on_du).any(axis=1, keepdims=True), now, ahead)

    def feedback(self, penalties: Array | None) -> Feedback:
        """The gains that minimise sum_j w_j V(x_j) plus the limited signals squared, times `penalties`."""
        if penalties is None:
            return self.windows.best_feedback(self.weights)[0]
        return self.windows.sweep(self.weights, np.sqrt(penalties)[:, None] * self._signals)[0]

    def peaks(self, penalties: Array | None) -> Peaks | None:
        """Of this feedback; None if it misses the decrease."""
        ratio, peaks = self._roll_out(penalties)
        return peaks if ratio <= 1 - self.epsilon else None

    def search(self) -> Array | None:
        """The penalties with the largest level found."""
        plant = self.windows.plant
        if plant.gains is not None or not plant.p:
            return None
        return best_penalties(self._roll_out, self.limits, self.epsilon)

    def _roll_out(self, penalties: Array | None) -> tuple[float, Peaks]:
        rollout = self.windows.roll_out(self.feedback(penalties), self.weights, self._signals)
        with np.errstate(invalid="ignore", over="ignore"):
            # Past step m the feedback starts afresh from x_m, where V may have grown.
            own = np.where(self._is_bounded, rollout.peaks * np.sqrt(max(1.0, rollout.growth)), np.inf)
            total = np.where(self._is_rate, own + np.maximum(own, self._previous_peaks), own)
        return rollout.ratio, Peaks(total / np.sqrt(1 - INTERIOR_MARGIN), own)

    def _previous_input_peaks(self, rows: Array) -> Array:
        """Bound rows @ u for the last applied input, which the optimiser chose, per unit of sqrt(c).

        u = B^+ (z_l - A z_l-1), with |z_l|^2 <= c and |z_l-1|^2 <= overshoot c.
        """
        before = overshoot(self.weights, self.epsilon)
        if before == np.inf or not _inputs_show_in_states(self.windows.plant):
            return np.full(len(rows), np.inf)
        recover = rows @ np.linalg.pinv(self.windows.B, rcond=0.0)
        spread = np.linalg.norm(recover @ self.windows.A, axis=2)
        return (np.linalg.norm(recover, axis=2) + np.sqrt(before) * spread).max(axis=0)


def best_penalties(
    judge: Callable[[Array | None], tuple[float, Peaks]], limits: Limits, epsilon: float
) -> Array | None:
    """The penalties with the largest level found, where `judge` gives their feedback's ratio and peaks.

    Each round bisects for the strongest penalty that still allows the decrease, and then moves
    the penalty towards the limits that bind (Lawson's iteration for a minimax problem).
    """
    distances, (ratio, peaks) = _typical_distances(limits), judge(None)
    first = float(peaks.levels(distances).min()) if ratio <= 1 - epsilon else 0.0
    best: tuple[float, Array | None] = (first, None)
    if first == np.inf:
        return None
    shares = 1 / distances**2
    centre, width = np.log(best[0] or 1 / shares.max()), 24.0
    for _ in range(_REWEIGHTINGS):
        low, high, binding = centre - width, centre + width, None
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            penalties = np.exp(middle) * shares
            ratio, peaks = judge(penalties)
            levels = peaks.levels(distances)
            if not ratio <= (1 - epsilon) * (1 - INTERIOR_MARGIN):
                high = middle
                continue
            low, binding = middle, levels
            if levels.min() > best[0]:
                best = (float(levels.min()), penalties)
        if binding is None or not 0 < binding.min() < np.inf:
            break
        shares = shares * np.maximum(binding.min() / binding, 1e-2) ** 0.5
        centre, width = low, 4.0
    return best[1]


def overshoot(weights: Array, epsilon: float) -> float:
    """The bound on V between two solves, relative to V at the first: w_j V(x_j) <= (1 - epsilon) V(x_0)."""
    smallest = float(weights[:-1].min(initial=1.0))
    return max(1.0, (1 - epsilon) / smallest) if smallest else np.inf


def why_never_a_level(plant: Plant, weights: Array, limits: Limits) -> str | None:
    """Why no level can be proven about any set-point, where that is plain without a search."""
    if plant.local:
        return "a linearisation says nothing about states at a distance"
    if limits.functions:
        return "constraints given as functions are not analysed, nor hard bounds that vary"
    has_rates = limits.has_rates(plant.p)
    if has_rates and plant.preview is not None:
        return "rate bounds are not analysed with a limited preview"
    if has_rates and not (weights[:-1].all() and _inputs_show_in_states(plant)):
        return "rate bounds need positive weights and a B of full column rank in every mode"
    return None


def _typical_distances(limits: Limits) -> Array:
    """From the origin to each limit; where that says nothing, from the middle between two limits."""
    rows, bounds = limits.rows, limits.bounds
    if (bounds > 0).all():
        return bounds
    is_opposite = (rows[:, None] == -rows[None]).all(axis=2)
    half_widths = np.where(is_opposite, (bounds[:, None] + bounds) / 2, np.inf).min(axis=1)
    distances = np.where(np.isfinite(half_widths), half_widths, np.abs(bounds))
    return np.where(distances > 0, distances, distances.max() or 1.0)


def _inputs_show_in_states(plant: Plant) -> bool:
    if not 0 < plant.p <= plant.n or not plant.B.any(axis=1).all():
        return False
    return bool((np.linalg.cond(plant.B / np.linalg.norm(plant.B, axis=1, keepdims=True)) < 1e8).all())
