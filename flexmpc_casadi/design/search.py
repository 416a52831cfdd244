"""The search for an order and a P."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from ..model.validation import Array
from .feedback import Windows, progress_bar
from .lmi import LmiSolver
from .lyapunov import Candidate
from .plant import Plant
from .weights import largest_margin, last_step, ratio_of, spread_out

MAX_SEARCH_ORDER = 200
MAX_SEARCH_SEQUENCES = 2**16
# With free inputs, other weights than all on the last step rarely save an order beyond this one.
_MAX_ALTERNATION_ORDER = 16
_SMALLEST_MARGIN = 1e-9
_THIN_MARGIN = 0.02


@dataclass(frozen=True)
class Trial:
    """The best weights found for one P and one order."""

    candidate: Candidate
    order: int
    weights: Array
    ratio: float

    @property
    def decay(self) -> float:
        return self.ratio ** (1 / self.order)


class Search:
    """Tries orders for one plant and one request, and remembers its best miss for the error message."""

    def __init__(
        self, plant: Plant, epsilon: float | None, decay: float | None, solver: LmiSolver, progress: bool
    ) -> None:
        self.plant, self.epsilon, self.decay = plant, epsilon, decay
        self.solver, self.progress = solver, progress
        self.trials: list[Trial] = []

    def required_ratio(self, order: int) -> float:
        if self.decay is not None:
            return self.decay**order
        return 1 - (self.epsilon or _SMALLEST_MARGIN)

    def passes(self, trial: Trial) -> bool:
        required = self.required_ratio(trial.order)
        # 1 - epsilon must survive rounding.
        return trial.ratio <= required - 1e-15

    def attempt(self, candidate: Candidate, order: int, thorough: bool = True) -> Trial:
        """Weights of one order. It stops optimising once at least half of the possible margin is won."""
        windows = Windows(self.plant, candidate.P, order)
        if thorough:
            weights, ratio = largest_margin(windows, self.solver, self.required_ratio(order) / 2)
        else:
            weights, ratio = last_step(order), ratio_of(windows, last_step(order))
        self.trials.append(Trial(candidate, order, weights, ratio))
        return self.trials[-1]

    def smallest_order(self, candidate: Candidate, low: int, high: int) -> Trial | None:
        """The smallest order from `low` to `high` that passes, by growing steps and then bisection."""

        @cache
        def trial(order: int) -> Trial:
            is_lmi = self.plant.gains is not None or not self.plant.p
            return self.attempt(candidate, order, is_lmi or order <= _MAX_ALTERNATION_ORDER)

        failed = low - 1
        for order in progress_bar(_growing(low, high), "orders", self.progress):
            if self.passes(trial(order)):
                break
            failed = order
        else:
            return None
        while order - failed > 1:
            middle = (failed + order) // 2
            failed, order = (failed, middle) if self.passes(trial(middle)) else (middle, order)
        return self._past_thin_margins(trial, order, high)

    def finish(self, trial: Trial, objective: str) -> tuple[Array, float]:
        """The final weights and epsilon."""
        windows = Windows(self.plant, trial.candidate.P, trial.order)
        weights, ratio = trial.weights, trial.ratio
        if objective == "margin":
            weights, ratio = min(largest_margin(windows, self.solver), (weights, ratio), key=lambda w: w[1])
        if self.epsilon is not None:
            epsilon = self.epsilon
        elif self.decay is not None:
            epsilon = 1 - self.required_ratio(trial.order)
        else:
            # Half of the margin, and no more than moderate gains afford; the rest is the optimiser's room.
            epsilon = min((1 - ratio) / 2, 1 - ((1 + trial.candidate.pace) / 2) ** trial.order, 0.5)
        if objective == "spread":
            weights = spread_out(windows, weights, (ratio + 1 - epsilon) / 2)
        return weights, epsilon

    def _past_thin_margins(self, trial: Callable[[int], Trial], order: int, high: int) -> Trial:
        """An order that barely passes leaves a useless epsilon; go on while the next is much better."""
        while self.epsilon is None and self.decay is None and order < high:
            if (
                trial(order).ratio < 1 - _THIN_MARGIN
                or 1 - trial(order + 1).decay < 2 - 2 * trial(order).decay
            ):
                break
            order += 1
        return trial(order)


def _growing(low: int, high: int) -> list[int]:
    """Orders from `low` to `high`, in steps of about a sixth."""
    orders = [low] if low <= high else []
    while orders and orders[-1] < high:
        orders.append(min(high, orders[-1] + 1 + orders[-1] // 6))
    return orders
