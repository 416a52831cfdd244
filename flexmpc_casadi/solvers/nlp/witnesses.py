"""A relaxed plan gives up the guarantee, so a local minimum of the average must be confirmed first."""

from __future__ import annotations

import casadi as ca

from ...program.logic import all_of, any_of, cases, either, equal, largest, not_
from ...program.state import State, Writes, flag, per_stage, single
from ..instance import INPUTS, STATES, Effort
from ..interface import Budget, Goal, Solution
from ..stage import Stage
from .optimality import OPTIMALITY
from .shooting import Gains
from .starts import rescaling
from .state import Attempt, LastPlan, Next, Result, Shifted, Start

# An average above the target counts as the least once this many starts have ended at it.
_WITNESSES = 3
# A row of relaxed plans goes on without them while the state stays within this share of its size of the
# last plan; but where V does not fall, only for this many solves.
_ON_PLAN, _TRUSTED_SOLVES = 0.1, 10


class _Least(State, private=True):
    average = single("the least that a start has converged to, or inf")
    witnesses = single("how many have converged to it")
    is_on_plan = flag("the last plan was relaxed, and has led to this state")
    x = per_stage("as in Solution", STATES)
    u = per_stage("likewise", INPUTS)


class Witnesses:
    """Kernels for before the attempts, after each, and after all."""

    def __init__(self, last_start: int) -> None:
        self._last_start = last_start

    def begin(
        self,
        stage: Stage,
        effort: Effort,
        attempt: Attempt,
        last: LastPlan,
        shifted: Shifted,
        least: Writes[_Least],
    ) -> None:
        least.average, least.witnesses = ca.inf, 0
        miss = rescaling(stage, last, attempt) * shifted.x[:, 0] - stage.scaled.start
        is_near = largest(ca.fabs(miss) / stage.data.state_unit) < _ON_PLAN
        least.is_on_plan = all_of(effort.relaxed_before > 0, attempt.continues, is_near)

    def hear(
        self,
        stage: Stage,
        goal: Goal,
        gains: Gains,
        effort: Effort,
        budget: Budget,
        result: Result,
        least: Writes[_Least],
        attempt: Writes[Attempt],
        solution: Writes[Solution],
    ) -> None:
        """Note the average of a start that is done, and ask for another if that leaves a doubt."""
        counts = all_of(effort.may_relax, not_(goal.wants_cost), solution.converged, not_(attempt.go_on))
        average = result.objective / gains.objective
        agrees = all_of(counts, ca.fabs(average - least.average) <= OPTIMALITY * average)
        is_less = all_of(counts, average < least.average)
        least.witnesses = cases((agrees, least.witnesses + 1), (is_less, 1), otherwise=least.witnesses)
        least.average = either(is_less, average, least.average)
        least.x, least.u = either(is_less, solution.x, least.x), either(is_less, solution.u, least.u)

        lowers_V = average < goal.adc_scale * stage.scaled.level
        is_trusted = all_of(
            least.is_on_plan,
            equal(attempt.start, Start.LAST_PLAN),
            any_of(lowers_V, ca.fmod(effort.relaxed_before, _TRUSTED_SOLVES) > 0),
        )
        is_settled = any_of(average <= goal.target, least.witnesses >= _WITNESSES, is_trusted)
        asks = all_of(counts, not_(is_settled), attempt.start < self._last_start)
        solution.limit = either(asks, budget.limit_reached(), solution.limit)
        goes_on = all_of(asks, not_(solution.limit))
        attempt.next = either(goes_on, Next.OTHER_START, attempt.next)
        attempt.go_on = any_of(attempt.go_on, goes_on)

    def conclude(self, least: _Least, solution: Writes[Solution]) -> None:
        found = least.average < ca.inf
        solution.x, solution.u = either(found, least.x, solution.x), either(found, least.u, solution.u)
        solution.converged = any_of(solution.converged, found)
        solution.refuted = all_of(solution.refuted, not_(found))
