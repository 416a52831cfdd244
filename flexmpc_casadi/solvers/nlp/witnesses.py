"""A relaxed plan gives up the guarantee, so a local minimum of the average must be confirmed first."""

from __future__ import annotations

import casadi as ca

from ...problem.instance import StartPolicy
from ...problem.sizes import INPUTS, STATES
from ...problem.stage import Stage
from ...program.logic import all_of, any_of, either, equal, not_
from ...program.state import State, Writes, per_stage
from ..interface import Budget, Goal, Solution
from ..multi_start import Least, begin_hearing, hear, needs_no_witness
from .shooting import Gains
from .starts import rescaling
from .state import Attempt, LastPlan, Next, Result, Shifted, Start


class _LeastPoint(State, private=True):
    x = per_stage("as in Solution", STATES)
    u = per_stage("likewise", INPUTS)


class Witnesses:
    """Kernels for before the attempts, after each, and after all."""

    def __init__(self, last_start: int) -> None:
        self._last_start = last_start

    def begin(
        self,
        stage: Stage,
        policy: StartPolicy,
        attempt: Attempt,
        last: LastPlan,
        shifted: Shifted,
        least: Writes[Least],
    ) -> None:
        planned = rescaling(stage, last, attempt) * shifted.x[:, 0]
        begin_hearing(stage, policy, least, attempt.continues, planned)

    def hear(
        self,
        stage: Stage,
        goal: Goal,
        gains: Gains,
        policy: StartPolicy,
        budget: Budget,
        result: Result,
        least: Writes[Least],
        point: Writes[_LeastPoint],
        attempt: Writes[Attempt],
        solution: Writes[Solution],
    ) -> None:
        """Note the average of a start that is done, and ask for another if that leaves a doubt."""
        counts = all_of(policy.may_relax, not_(goal.wants_cost), solution.converged, not_(attempt.go_on))
        average = result.objective / gains.objective
        is_less = all_of(counts, average < least.objective)
        point.x, point.u = either(is_less, solution.x, point.x), either(is_less, solution.u, point.u)
        is_sure = needs_no_witness(stage, goal, policy, least, average, equal(attempt.start, Start.LAST_PLAN))
        is_settled = any_of(hear(least, counts, average), is_sure)
        asks = all_of(counts, not_(is_settled), attempt.start < self._last_start)
        solution.limit = either(asks, budget.limit_reached(), solution.limit)
        goes_on = all_of(asks, not_(solution.limit))
        attempt.next = either(goes_on, Next.OTHER_START, attempt.next)
        attempt.go_on = any_of(attempt.go_on, goes_on)

    def conclude(self, least: Least, point: _LeastPoint, solution: Writes[Solution]) -> None:
        found = least.objective < ca.inf
        solution.x, solution.u = either(found, point.x, solution.x), either(found, point.u, solution.u)
        solution.converged = any_of(solution.converged, found)
        solution.refuted = all_of(solution.refuted, not_(found))
