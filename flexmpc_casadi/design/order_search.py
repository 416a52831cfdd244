"""The search for an order and a P."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Literal

import numpy as np

from ..model.validation import Array
from .decrease_ratio import Windows, progress_bar
from .lmi import LmiSolver
from .lyapunov_candidates import Candidate
from .path_dependent_lyapunov import path_lyapunov_functions
from .plant import Plant
from .preview_riccati import PreviewRiccati
from .weight_optimisation import largest_margin, last_step, ratio_of, spread_out

Objective = Literal["spread", "margin"]

MAX_SEARCH_ORDER = 200
MAX_SEARCH_SEQUENCES = 2**16
# With free inputs, other weights than all on the last step rarely save an order, so a search
# looks for them only where that is cheap.
_MAX_ALTERNATION_ORDER = 12
_MAX_ALTERNATION_SEQUENCES = 2**10
_SMALLEST_MARGIN = 1e-9
_THIN_MARGIN = 0.02
# A P that needs a larger order is used only if no other does better.
SHORT_ORDER = 7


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


class OrderSearch:
    """Tries orders for one plant and one request, and remembers its best miss for the error message."""

    def __init__(
        self,
        plant: Plant,
        epsilon: float | None,
        decay: float | None,
        solver: LmiSolver,
        progress: bool,
        most: int = MAX_SEARCH_ORDER,
        share: float = 0.5,
    ) -> None:
        self.plant, self.epsilon, self.decay = plant, epsilon, decay
        self.solver, self.progress, self._most = solver, progress, min(most, MAX_SEARCH_ORDER)
        self._share = share
        self.trials: list[Trial] = []
        self.path_lyapunov = [] if plant.preview is None else path_lyapunov_functions(plant, solver)

    @property
    def largest_order(self) -> int:
        """Where the search stops. Long cycles decay about as fast as the best of `path_lyapunov`."""
        largest = self.plant.reachable_order(self._most, MAX_SEARCH_SEQUENCES)
        fastest = min((function.rate for function in self.path_lyapunov), default=np.inf)
        is_hopeless = self.plant.preview is not None and fastest**1.5 > (self.decay or 1.0)
        return min(largest, SHORT_ORDER) if is_hopeless else largest

    def required_ratio(self, order: int) -> float:
        if self.decay is not None:
            return self.decay**order
        return 1 - (self.epsilon or _SMALLEST_MARGIN)

    def passes(self, trial: Trial) -> bool:
        # The small gap lets the verdict survive the rounding of 1 - epsilon.
        return trial.ratio <= self.required_ratio(trial.order) - 1e-15

    def attempt(self, candidate: Candidate, order: int, searching: bool = False) -> Trial:
        """Weights of one order, optimised until half of the margin is won. A search gives up sooner."""
        required = self.required_ratio(order)
        weights, ratio = self._best_weights(
            candidate.P, order, required / 2, required if searching else np.inf
        )
        self.trials.append(Trial(candidate, order, weights, ratio))
        return self.trials[-1]

    def smallest_order(self, candidate: Candidate, low: int, high: int) -> Trial | None:
        """The smallest order from `low` to `high` that passes, by growing steps and then bisection."""
        trial = cache(lambda order: self.attempt(candidate, order, searching=True))
        # With a preview one long sweep is cheap, and spares all shorter ones if it fails.
        is_long = self.plant.preview is not None and SHORT_ORDER < low < high
        if is_long and trial(high).ratio > max(self.required_ratio(high), _SMALLEST_MARGIN):
            return None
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

    def finish(self, trial: Trial, objective: Objective) -> tuple[Array, float]:
        """The final weights and epsilon."""
        P, weights, ratio = trial.candidate.P, trial.weights, trial.ratio
        if objective == "margin":
            weights, ratio = min(self._best_weights(P, trial.order), (weights, ratio), key=lambda w: w[1])
        if self.epsilon is not None:
            epsilon = self.epsilon
        elif self.decay is not None:
            epsilon = 1 - self.required_ratio(trial.order)
        else:
            # Half of the margin, and no more than moderate gains afford; the rest is the optimiser's slack.
            rate = (1 - self._share) + self._share * trial.candidate.rate
            epsilon = min((1 - ratio) / 2, 1 - rate**trial.order, 0.5)
        if objective == "spread":
            weights = spread_out(self._test(P, trial.order), weights, (ratio + 1 - epsilon) / 2)
        return weights, epsilon

    def _test(self, P: Array, order: int) -> Callable[[Array], float]:
        """From weights to their ratio."""
        if self.plant.preview is not None:
            return PreviewRiccati(self.plant, P, self.path_lyapunov).ratio
        return partial(ratio_of, Windows(self.plant, P, order))

    def _best_weights(
        self, P: Array, order: int, enough: float = 0.0, hopeless: float = np.inf
    ) -> tuple[Array, float]:
        """As `largest_margin`. A search, which says what is `hopeless`, tries less."""
        searching = hopeless < np.inf
        if self.plant.preview is not None:
            test, equal = self._test(P, order), [] if searching else [np.full(order, 1 / order)]
            return min(((w, test(w)) for w in (last_step(order), *equal)), key=lambda pair: pair[1])
        windows = Windows(self.plant, P, order)
        has_free_inputs = self.plant.gains is None and self.plant.p
        is_large = order > _MAX_ALTERNATION_ORDER or len(windows.tree) > _MAX_ALTERNATION_SEQUENCES
        if searching and has_free_inputs and is_large:
            return last_step(order), ratio_of(windows, last_step(order))
        return largest_margin(windows, self.solver, enough, hopeless)

    def _past_thin_margins(self, trial: Callable[[int], Trial], order: int, high: int) -> Trial:
        """An order that barely passes leaves a useless epsilon; go on while the next is much better."""
        while self.epsilon is None and self.decay is None and order < high:
            current = trial(order)
            is_thin = current.ratio > 1 - _THIN_MARGIN and current.decay > (1 + current.candidate.rate) / 2
            if not is_thin or 1 - trial(order + 1).decay < 2 * (1 - current.decay):
                break
            order += 1
        return trial(order)


def _growing(low: int, high: int) -> list[int]:
    """Orders from `low` to `high`, in steps of about a sixth."""
    orders = [low] if low <= high else []
    while orders and orders[-1] < high:
        orders.append(min(high, orders[-1] + 1 + orders[-1] // 6))
    return orders
