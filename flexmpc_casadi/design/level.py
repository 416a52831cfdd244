"""The level c: from every state with V(x) <= c the constrained problem is feasible, at any horizon.

A linear feedback that meets the decrease constraint is a feasible plan wherever it respects the
limits. The level is that of the best such feedback found; docs/certificates.md has the proof.
"""

from __future__ import annotations

import numpy as np

from ..model.validation import Array
from .feedback import Feedback, Windows
from .plant import Limits, Plant

# Leaves the online solver, which tightens the constraints slightly, an interior to work in.
_ROOM = 1e-4
_REWEIGHTINGS = 6
_BISECTIONS = 9


class LevelProof:
    """The levels that different feedbacks prove for one constrained problem."""

    def __init__(self, windows: Windows, weights: Array, epsilon: float, limits: Limits) -> None:
        self.windows, self.weights, self.epsilon, self.bounds = windows, weights, epsilon, limits.bounds
        n, p = windows.plant.n, windows.plant.p
        on_x, on_u, on_du = np.split(limits.rows, [n, n + p], axis=1)
        self._is_rate = on_du.any(axis=1)
        self._previous_reach = self._previous_input_reach(on_du)
        # Rows on the state alone hold from j = 1, so they are read off the successor of (u_j, z_j).
        now = np.hstack([on_u + on_du, on_x @ windows.to_x])
        ahead = on_x @ windows.to_x @ np.concatenate([windows.B, windows.A], axis=2)
        self._signals = np.where((on_u + on_du).any(axis=1, keepdims=True), now, ahead)

    def feedback(self, penalties: Array | None) -> Feedback:
        """The gains that minimise sum_j w_j V(x_j) plus the limited signals squared, times `penalties`."""
        if penalties is None:
            return self.windows.best_feedback(self.weights)[0]
        return self.windows.sweep(self.weights, np.sqrt(penalties)[:, None] * self._signals)[0]

    def level(self, penalties: Array | None) -> float:
        """The level that this feedback proves; 0 if it misses the decrease."""
        ratio, levels = self._levels(penalties)
        return float(levels.min()) if ratio <= 1 - self.epsilon else 0.0

    def search(self) -> tuple[float, Array | None]:
        """The largest level found, and its penalties.

        Each round bisects for the strongest penalty that still allows the decrease, and then moves
        the penalty towards the limits that bind (Lawson's iteration for a minimax problem).
        """
        best: tuple[float, Array | None] = (self.level(None), None)
        plant = self.windows.plant
        if plant.gains is not None or not plant.p or best[0] == np.inf:
            return best
        shares = 1 / np.where(self.bounds > 0, self.bounds, np.inf) ** 2
        if not shares.any():
            return best
        centre, width = np.log(best[0] or 1 / shares.max()), 24.0
        for _ in range(_REWEIGHTINGS):
            low, high, binding = centre - width, centre + width, None
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                penalties = np.exp(middle) * shares
                ratio, levels = self._levels(penalties)
                if not ratio <= (1 - self.epsilon) * (1 - _ROOM):
                    high = middle
                    continue
                low, binding = middle, levels
                if levels.min() > best[0]:
                    best = (float(levels.min()), penalties)
            if binding is None or not 0 < binding.min() < np.inf:
                break
            shares = shares * np.maximum(binding.min() / binding, 1e-2) ** 0.5
            centre, width = low, 4.0
        return best

    def _levels(self, penalties: Array | None) -> tuple[float, Array]:
        """The feedback's ratio, and the level that each limit allows: (bound / reach)^2."""
        rollout = self.windows.roll_out(self.feedback(penalties), self.weights, self._signals)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # Past step m the feedback starts afresh from x_m, where V may have grown.
            reach = rollout.reach * np.sqrt(max(1.0, rollout.growth))
            reach = np.where(self._is_rate, reach + np.maximum(reach, self._previous_reach), reach)
            levels = np.where(reach == 0, np.inf, (1 - _ROOM) * (self.bounds / reach) ** 2)
        return rollout.ratio, np.nan_to_num(levels, nan=0.0, posinf=np.inf)

    def _previous_input_reach(self, rows: Array) -> Array:
        """Bound rows @ u for the last applied input, which the optimiser chose, per unit of sqrt(c).

        u = B^+ (z_l - A z_l-1), with |z_l|^2 <= c and |z_l-1|^2 <= overshoot c.
        """
        before = overshoot(self.weights, self.epsilon)
        if before == np.inf or not _inputs_show_in_states(self.windows.plant):
            return np.full(len(rows), np.inf)
        recover = rows @ np.linalg.pinv(self.windows.B, rcond=0.0)
        spread = np.linalg.norm(recover @ self.windows.A, axis=2)
        return (np.linalg.norm(recover, axis=2) + np.sqrt(before) * spread).max(axis=0)


def overshoot(weights: Array, epsilon: float) -> float:
    """The bound on V between two solves, relative to V at the first: w_j V(x_j) <= (1 - epsilon) V(x_0)."""
    smallest = float(weights[:-1].min(initial=1.0))
    return max(1.0, (1 - epsilon) / smallest) if smallest else np.inf


def obstacle(plant: Plant, weights: Array, limits: Limits) -> str | None:
    """Why no level can be proven, where that is plain without a search."""
    if plant.local:
        return "a linearisation says nothing about states at a distance"
    if limits.functions:
        return "constraints given as functions are not analysed"
    if (limits.bounds < 0).any():
        return "the origin violates the constraints"
    has_rates = limits.rows[:, plant.n + plant.p :].any()
    if has_rates and not (weights[:-1].all() and _inputs_show_in_states(plant)):
        return "rate bounds need positive weights and a B of full column rank in every mode"
    return None


def _inputs_show_in_states(plant: Plant) -> bool:
    if not 0 < plant.p <= plant.n or not plant.B.any(axis=1).all():
        return False
    return bool((np.linalg.cond(plant.B / np.linalg.norm(plant.B, axis=1, keepdims=True)) < 1e8).all())
