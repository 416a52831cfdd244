"""The search for a plan that meets the constraint of a cycle.

Minimise the cost. Failing that, minimise the average of V, which tells what is at fault; and if that
plan may be used, look for the cheapest one that is nearly as good.

On a nonconvex problem it takes many starts to fail at the cost. So where a relaxed plan will do, a first
pass skips the restarts. It can only end in a relaxed plan or in the one that the first starts find.
Otherwise the search starts over, since the least average may lie near a far costlier local optimum.
"""

from __future__ import annotations

import casadi as ca

from ...problem.instance import StartPolicy
from ...problem.stage import Stage
from ...program.flow import local, procedure, return_if, when
from ...program.logic import all_of, any_of, cases, either, equal, not_
from ...program.state import State, Writes, flag
from ...solvers.interface import Budget, Goal, Solution, Status
from ..candidate import Verdict, accept_if_best, allow_warm_start, set_adc_goal, solve_and_check, status_of
from ..check import Check
from ..options import Options
from .cycle import Cycle

# A relaxed plan is the cheapest whose average is within this share of the least possible one.
_RELAXATION = 1e-6
# Where a cycle's bound cannot be met, the plan may miss it by this much more than it must. The last
# bit of the average takes the largest inputs.
_LENIENCE = 0.5
# So few iterations would all go to the least average, whose plan is the costliest.
_SMALL_BUDGET = 10


class _Findings(State, private=True):
    is_settled = flag("no further solve can give a better plan")
    is_infeasible = flag("the least average misses the bound")
    has_plan = flag("the first pass has accepted a plan that meets the bound")


@procedure
def search(
    stage: Stage,
    cycle: Cycle,
    options: Options,
    budget: Budget,
    solution: Solution,
    verdict: Verdict,
    goal: Writes[Goal],
    found: Writes[_Findings],
    policy: Writes[StartPolicy],
) -> None:
    """Accept each plan that is better than those before."""
    allow_warm_start()
    # To fail at a bound that cannot be met takes a solver far longer than to find the least average.
    skips_cost = all_of(cycle.is_resumed, not_(cycle.old_average <= stage.stability.bound))
    was_relaxed, found.has_plan = ca.MX(False), False
    if not stage.problem.is_convex:
        policy.skips_restarts = policy.may_relax = _may_relax(stage, cycle)
        goes_on = all_of(policy.may_relax, options.warm_start, not_(stage.given.has_guess))
        policy.relaxed_before, policy.relaxed = either(goes_on, policy.relaxed, 0), 0
        was_relaxed = local(policy.relaxed_before > 0)
        skips_cost = any_of(all_of(skips_cost, budget.max_iterations > _SMALL_BUDGET), was_relaxed)

    with when(not_(skips_cost)):
        _minimise_cost()
        return_if(found.is_settled)
    goal.warm = was_relaxed
    _minimise_average()
    if not stage.problem.is_convex:
        is_final = any_of(equal(verdict.status, Status.RELAXED), solution.limit)
        starts_over, policy.skips_restarts = all_of(policy.skips_restarts, not_(is_final)), False
        goal.warm, found.has_plan = False, verdict.is_best
        with when(starts_over):
            _minimise_cost()
            return_if(found.is_settled)
            _minimise_average()
    with when(not_(found.is_settled)):
        _minimise_cost_near_least_average()


@procedure
def _minimise_cost(
    stage: Stage,
    cycle: Cycle,
    check: Check,
    solution: Solution,
    goal: Writes[Goal],
    found: Writes[_Findings],
    verdict: Writes[Verdict],
) -> None:
    goal.wants_cost = True
    set_adc_goal(stage, goal, stage.stability.adc_scale)
    solve_and_check()

    meets_average = _review(stage, cycle, check, verdict)
    verdict.is_best = all_of(meets_average, _ends_low(cycle, check))
    verdict.status = status_of(solution, verdict.is_best)
    found.is_settled = any_of(verdict.is_best, solution.limit, all_of(meets_average, cycle.is_resumed))
    accept_if_best()


@procedure
def _minimise_average(
    stage: Stage,
    cycle: Cycle,
    check: Check,
    solution: Solution,
    goal: Writes[Goal],
    found: Writes[_Findings],
    verdict: Writes[Verdict],
) -> None:
    # The least average can be as large as V at the problem's scale, however small V(x_0) is.
    of_cycle = either(cycle.is_resumed, 1 / ca.fmax(stage.stability.descent_V, 1), 1)
    goal.wants_cost = False
    set_adc_goal(stage, goal, stage.scaled.V_share * of_cycle)
    solve_and_check()

    meets_average, is_least = (
        _review(stage, cycle, check, verdict),
        all_of(check.feasible, solution.converged),
    )
    found.is_infeasible = all_of(is_least, check.average > stage.stability.bound, not_(found.has_plan))
    is_relaxed = all_of(found.is_infeasible, _may_relax(stage, cycle))
    is_nearest = any_of(meets_average, all_of(found.is_infeasible, cycle.is_resumed))
    verdict.is_best = any_of(all_of(is_nearest, _ends_low(cycle, check)), is_relaxed)
    verdict.status = cases(
        (is_relaxed, Status.RELAXED),
        (all_of(any_of(verdict.is_best, found.has_plan), not_(solution.limit)), Status.FEASIBLE),
        (found.is_infeasible, Status.DECREASE_INFEASIBLE),
        otherwise=status_of(solution, verdict.is_best),
    )
    is_usable = any_of(verdict.is_best, all_of(is_nearest, cycle.is_resumed))
    found.is_settled = any_of(not_(is_usable), solution.limit)
    accept_if_best()


@procedure
def _minimise_cost_near_least_average(
    stage: Stage,
    cycle: Cycle,
    check: Check,
    solution: Solution,
    found: _Findings,
    goal: Writes[Goal],
    verdict: Writes[Verdict],
    policy: Writes[StartPolicy],
) -> None:
    least, bound = check.average, stage.stability.bound
    # Never above the old plan's average, on which the disturbance gain rests.
    lenience = either(cycle.is_resumed, _LENIENCE * ca.fmin(cycle.old_average - least, least - bound), 0)
    near = least + ca.fmax(lenience, _RELAXATION * least)
    goal.wants_cost, goal.resumes = True, True
    set_adc_goal(stage, goal, stage.stability.adc_scale)
    aims_near = any_of(found.is_infeasible, all_of(cycle.is_resumed, goal.adc_scale * near > goal.target))
    goal.adc_scale = either(aims_near, 1 / near, goal.adc_scale)
    goal.target = either(aims_near, 1, goal.target)
    solve_and_check()

    meets_average = _review(stage, cycle, check, verdict)
    is_near = all_of(check.feasible, goal.adc_scale * check.average <= goal.target * (1 + _RELAXATION))
    is_optimal = all_of(any_of(meets_average, all_of(is_near, cycle.is_resumed)), _ends_low(cycle, check))
    verdict.is_best = all_of(
        solution.converged, any_of(is_optimal, all_of(is_near, _may_relax(stage, cycle)))
    )
    verdict.status = cases(
        (not_(verdict.is_best), verdict.status), (is_optimal, Status.OPTIMAL), otherwise=Status.RELAXED
    )
    if not stage.problem.is_convex:
        policy.relaxed = either(all_of(verdict.is_best, not_(is_optimal)), policy.relaxed_before + 1, 0)
    accept_if_best()


def _review(stage: Stage, cycle: Cycle, check: Check, verdict: Writes[Verdict]) -> ca.MX:
    """Note the plan's steps. Returns whether it is feasible and its average low enough."""
    stability = stage.stability
    meets_average = all_of(check.feasible, check.average <= stability.bound)
    # A resumed cycle's last plans can be pinned to the bound, which the solver then passes by a trace.
    is_on_bound = all_of(
        cycle.is_resumed,
        check.feasible,
        check.average <= stability.bound + 3 * _RELAXATION * stability.descent_V,
    )
    verdict.meets_constraint = all_of(any_of(meets_average, is_on_bound), check.chosen > 0)
    verdict.steps = cases(
        (check.chosen > 0, check.chosen), (cycle.is_resumed, check.lowest_step), otherwise=1
    )
    return meets_average


def _may_relax(stage: Stage, cycle: Cycle) -> ca.MX:
    return all_of(stage.stability.may_relax, not_(cycle.is_resumed))


def _ends_low(cycle: Cycle, check: Check) -> ca.MX:
    return any_of(check.chosen > 0, all_of(cycle.is_resumed, check.lowest_V <= cycle.highest_end))
