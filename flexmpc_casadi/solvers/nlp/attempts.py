"""The attempts at one goal: the gains of each, whether it has converged, and what to try if not."""

from __future__ import annotations

import casadi as ca

from ...problem.instance import StartPolicy
from ...problem.stage import Stage
from ...program.logic import all_of, any_of, cases, either, equal, not_
from ...program.state import Writes
from ..interface import Budget, Goal, Solution
from .optimality import OPTIMALITY
from .report import Report
from .shooting import Gains
from .starts import next_start
from .state import Attempt, LastPlan, Next, Result, Start
from .weights import inverse_price_cap

# The solvers' tolerances are absolute, so the objective gets a gain: the one to start with, the size
# that it aims at, and the sizes beyond which a solve is repeated with a better gain.
_FIRST_GAIN, _OBJECTIVE, _SMALLEST_OBJECTIVE, _LARGEST_OBJECTIVE = 100.0, 10.0, 0.2, 1e4
# The gain stops where the objective counts as zero: at least here, and at most there. In between, it
# stops once the least of the weights has this size.
_LEAST_GAIN_LIMIT, _MOST_GAIN_LIMIT, _GAINED_WEIGHT = 1e12, 1e30, 1e6
_MOST_REPEATS = 3
_FINEST_FOR_FATROP = 1e-6
# Near another zero of V than the reference, the ADC's rounding is 1e-16 / level_share. With this multiple
# of that share as its gain, it stays below the solvers' tolerance.
_COARSE_ADC = 1e6


class Attempts:
    """The kernels that depend on the solver, or on the number of the last start."""

    def __init__(self, for_fatrop: bool, last_start: int) -> None:
        self._for_fatrop, self._last_start = for_fatrop, last_start
        self.most = (last_start - Start.LAST_PLAN + 1) * (_MOST_REPEATS + 1)

    def begin(
        self,
        stage: Stage,
        goal: Goal,
        last: LastPlan,
        attempt: Writes[Attempt],
        gains: Writes[Gains],
        report: Writes[Report],
        solution: Writes[Solution],
    ) -> None:
        scaled = stage.scaled
        attempt.repeats, attempt.has_point = 0, False
        attempt.gain_limit = ca.fmax(
            ca.fmin(_GAINED_WEIGHT / stage.least_weight, _MOST_GAIN_LIMIT), _LEAST_GAIN_LIMIT
        )
        gains.inverse_price_cap = inverse_price_cap(stage)
        gains.objective = either(attempt.is_warm, last.better_gain, _first_gain(goal))
        # Fatrop takes no duals and starts each at 1, so the ADC is scaled to make that the last value.
        last_dual = ca.fmin(ca.fmax(last.multiplier * gains.objective, 1), 1e3)
        gains.adc = (
            either(attempt.is_warm, last_dual, 1)
            if self._for_fatrop and not stage.problem.n_successors
            else 1
        )
        if stage.problem.V is not None:
            gains.adc *= either(scaled.is_near_other_zero, ca.fmin(_COARSE_ADC * scaled.V_share, 1), 1)
        solution.converged, solution.refuted, solution.limit = False, False, 0
        report.ending = 0
        # Fatrop may never return from an ADC that is this much finer than the motion; IPOPT takes over.
        attempt.go_on = scaled.V_share > _FINEST_FOR_FATROP if self._for_fatrop else True

    def judge(
        self,
        stage: Stage,
        goal: Goal,
        gains: Gains,
        report: Report,
        policy: StartPolicy,
        result: Result,
        attempt: Writes[Attempt],
        budget: Writes[Budget],
        solution: Writes[Solution],
    ) -> None:
        _take_point(goal, result, attempt, solution)
        least_size = gains.objective / attempt.gain_limit
        is_near = result.gap <= OPTIMALITY * (result.size + least_size)
        is_near = any_of(is_near, not stage.problem.is_convex, not_(goal.wants_cost))
        converged = solution.converged = all_of(result.is_solved, is_near, not_(result.is_underpriced))
        budget.iterations += report.iterations
        solution.refuted = report.refuted
        solution.limit = cases((converged, 0), (report.limit, report.limit), otherwise=budget.limit_reached())

        better_gain = gains.objective * _OBJECTIVE / ca.fmax(result.size, 1e-8)
        attempt.better_gain = ca.fmin(better_gain, attempt.gain_limit)
        last_start = either(all_of(policy.skips_restarts, goal.wants_cost), Start.COLD, self._last_start)
        attempt.next = cases(
            (solution.limit, Next.STOP),
            (_needs_better_gain(goal, gains, attempt, result, converged), Next.BETTER_GAIN),
            (all_of(not_(converged), attempt.start < last_start), Next.OTHER_START),
            otherwise=Next.STOP,
        )
        attempt.go_on = not_(equal(attempt.next, Next.STOP))


def fitted_gain(gain: ca.MX, objective: ca.MX) -> ca.MX:
    """IPOPT drops its first multipliers if they are large, and without them it drops a good guess too."""
    return gain * either(objective > _FIRST_GAIN, ca.fmax(_FIRST_GAIN / objective, 1e-30), 1)


def prepare_next(
    stage: Stage, goal: Goal, result: Result, attempt: Writes[Attempt], gains: Writes[Gains]
) -> None:
    repeats = equal(attempt.next, Next.BETTER_GAIN)
    refines = all_of(repeats, result.is_solved)
    stays = any_of(refines, all_of(repeats, attempt.start >= Start.COLD))
    attempt.start = either(stays, attempt.start, next_start(goal, attempt))
    attempt.is_quick = all_of(equal(attempt.start, Start.QUICK), not_(repeats))
    attempt.is_known = any_of(refines, equal(attempt.start, Start.RESUMED))
    attempt.from_last, attempt.is_warm, attempt.rollout = False, False, stage.scaled.start
    attempt.repeats = either(repeats, attempt.repeats + 1, 0)
    gains.objective = either(repeats, attempt.better_gain, _first_gain(goal))
    gains.inverse_price_cap = either(all_of(repeats, result.is_underpriced), 0, gains.inverse_price_cap)


def _take_point(goal: Goal, result: Result, attempt: Writes[Attempt], solution: Writes[Solution]) -> None:
    """The point in Solution gives way to a solution, and unless it was or will be a start, to any work."""
    refines = all_of(attempt.repeats > 0, attempt.is_known)
    keeps = all_of(attempt.has_point, not_(either(refines, result.is_solved, result.has_worked)))
    keeps = any_of(keeps, all_of(attempt.from_last, goal.resumes, not_(result.is_solved)))
    solution.x, solution.u = either(keeps, solution.x, result.x), either(keeps, solution.u, result.u)
    attempt.has_point = any_of(attempt.has_point, result.has_worked)


def _needs_better_gain(goal: Goal, gains: Gains, attempt: Attempt, result: Result, converged: ca.MX) -> ca.MX:
    size, is_first = result.size, equal(attempt.repeats, 0)
    too_large = all_of(
        size > _LARGEST_OBJECTIVE, size < ca.inf, attempt.start <= Start.COLD, not_(attempt.is_quick)
    )
    # An average below the target has told what it had to, however inexact.
    precision_matters = any_of(goal.wants_cost, size > gains.objective * goal.target)
    too_small = all_of(size < _SMALLEST_OBJECTIVE, precision_matters, attempt.better_gain > gains.objective)
    may_improve = either(
        result.is_solved,
        any_of(too_small, result.is_underpriced, all_of(is_first, not_(converged))),
        all_of(is_first, too_large),
    )
    return all_of(may_improve, attempt.repeats < _MOST_REPEATS)


def _first_gain(goal: Goal) -> ca.MX:
    return either(goal.wants_cost, _FIRST_GAIN, _OBJECTIVE)
