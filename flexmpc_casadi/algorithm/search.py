"""The search for a plan that meets the demand of a cycle.

Minimise the cost. Failing that, minimise the average of V, which tells what is at fault; and if that
plan may be used, look for the cheapest one that is nearly as good.

On a nonconvex problem it takes many starts to fail at the cost. So where a relaxed plan will do, a hasty
pass comes first, which spares them. It can only end in a relaxed plan or in the one that the first starts
find. Otherwise the search starts over, since the least average may lie near a far dearer local optimum.
"""

from __future__ import annotations

from enum import IntEnum

import casadi as ca

from ..problem.instance import Instance, StartPolicy
from ..problem.stage import Stage
from ..program.logic import all_of, any_of, cases, either, not_
from ..program.state import Expression, State, Writes, flag, single
from ..program.statements import Body, Forward, If, Once, Switch, While
from ..solvers.interface import Budget, Goal, Solution, Status, stay_at_rest
from .check import Check, check
from .options import Options
from .outcome import Optimum
from .playback import Playback
from .stability.average_decrease import Cycle

# A relaxed plan is the cheapest whose average is within this share of the least possible one.
_RELAXATION = 1e-6
# Where a cycle's demand is out of reach, the plan may miss it by this much more than it must. The last
# bit of the average takes the largest inputs.
_LENIENCE = 0.5
# Two of a hasty pass, and then all three.
_MOST_PHASES = 5
# So few iterations would all go to the least average, whose plan is the dearest.
_SMALL_BUDGET = 10


class _Phase(IntEnum):
    CHEAPEST = 0
    LEAST_AVERAGE = 1
    CHEAPEST_OF_THE_LEAST = 2


class _Phases(State, private=True):
    phase = single("the present _Phase")
    go_on = flag("another follows")
    has_plan = flag("the hasty pass has published a plan that meets the demand")


class Verdict(State):
    """Of the plan in Check."""

    is_best = flag("it is the best so far, and is to be published")
    meets_constraint = flag("it keeps the promise")
    steps = single("how many of its inputs to apply")
    status = single("the Status of the search if it ends here")


def search(solver: Body, publish: Body) -> Body:
    """Statements that run `publish` for each plan that is better than those before."""
    judge = Switch(
        _Phases.phase,
        {_Phase.CHEAPEST: [Once(_judge_cheapest)], _Phase.LEAST_AVERAGE: [Once(_judge_least_average)]},
        otherwise=[Once(_judge_cheapest_of_the_least)],
    )
    one_phase = [*_attempt(solver), judge, If(Verdict.is_best, publish)]
    return [Once(_begin_search), While(_Phases.go_on, _MOST_PHASES, one_phase)]


def standard_search(solver: Body, publish: Body) -> Body:
    """The same without an ADC."""
    return [
        Once(_begin_standard),
        *_attempt(solver),
        Once(judge_unconditionally),
        If(Verdict.is_best, publish),
    ]


def aim_from_cold(stage: Stage, goal: Writes[Goal]) -> None:
    goal.wants_cost, goal.warm, goal.resumes = not_(stage.stability.is_objective), False, False
    _aim_at_bound(stage, goal, stage.stability.adc_scale)


def judge_unconditionally(check: Check, solution: Solution, verdict: Writes[Verdict]) -> None:
    """For a plan of which nothing is demanded but the constraints."""
    verdict.is_best = verdict.meets_constraint = check.feasible
    verdict.steps, verdict.status = ca.fmax(check.chosen, 1), _status(solution, check.feasible)


def _attempt(solver: Body) -> Body:
    return [If(Instance.moving, solver, otherwise=[Forward(stay_at_rest)]), *check()]


def _begin_standard(options: Options, playback: Playback, optimum: Optimum, goal: Writes[Goal]) -> None:
    goal.wants_cost, goal.adc_scale, goal.target, goal.resumes = True, 1, 0, False
    goal.warm = goal.has_plan = all_of(options.warm_start, optimum.was_warm)
    goal.applied = playback.position


def _begin_search(
    stage: Stage,
    cycle: Cycle,
    options: Options,
    playback: Playback,
    optimum: Optimum,
    budget: Budget,
    goal: Writes[Goal],
    phases: Writes[_Phases],
    policy: Writes[StartPolicy],
) -> None:
    _begin_standard(options, playback, optimum, goal)
    # To fail at a demand that is out of reach takes a solver far longer than to find the least average.
    is_in_doubt = all_of(cycle.is_resumed, not_(cycle.old_average <= stage.stability.bound))
    if not stage.problem.is_convex:
        is_in_doubt = all_of(is_in_doubt, budget.max_iterations > _SMALL_BUDGET)
    goal.warm = all_of(goal.warm, not_(is_in_doubt))
    if not stage.problem.is_convex:
        policy.skips_restarts = policy.may_relax = all_of(
            _may_relax(stage, cycle, options), not_(cycle.is_resumed)
        )
        goes_on = all_of(policy.may_relax, options.warm_start, not_(stage.given.has_guess))
        policy.relaxed_before, policy.relaxed = either(goes_on, policy.relaxed, 0), 0
        was_relaxed = policy.relaxed_before > 0
        is_in_doubt, goal.warm = any_of(is_in_doubt, was_relaxed), any_of(goal.warm, was_relaxed)
    phases.phase, phases.go_on = either(is_in_doubt, _Phase.LEAST_AVERAGE, _Phase.CHEAPEST), True
    goal.wants_cost, phases.has_plan = not_(is_in_doubt), False
    _aim_at_bound(stage, goal, either(is_in_doubt, _least_scale(stage, cycle), stage.stability.adc_scale))


def _judge_cheapest(
    stage: Stage,
    cycle: Cycle,
    check: Check,
    solution: Solution,
    goal: Writes[Goal],
    phases: Writes[_Phases],
    verdict: Writes[Verdict],
) -> None:
    meets_average = _review(stage, cycle, check, verdict)
    verdict.is_best = all_of(meets_average, _ends_low(cycle, check))
    verdict.status = _status(solution, verdict.is_best)
    is_settled = any_of(verdict.is_best, solution.limit, all_of(meets_average, cycle.is_resumed))
    phases.phase, phases.go_on = _Phase.LEAST_AVERAGE, not_(is_settled)
    goal.wants_cost, goal.warm = is_settled, False
    _aim_at_bound(stage, goal, either(is_settled, goal.adc_scale, _least_scale(stage, cycle)))


def _judge_least_average(
    stage: Stage,
    cycle: Cycle,
    options: Options,
    check: Check,
    solution: Solution,
    goal: Writes[Goal],
    phases: Writes[_Phases],
    verdict: Writes[Verdict],
    policy: Writes[StartPolicy],
) -> None:
    meets_average, least, bound = _review(stage, cycle, check, verdict), check.average, stage.stability.bound
    is_out_of_reach = all_of(check.feasible, solution.converged, least > bound, not_(phases.has_plan))
    is_relaxed = all_of(is_out_of_reach, _may_relax(stage, cycle, options), not_(cycle.is_resumed))
    is_nearest = any_of(meets_average, all_of(is_out_of_reach, cycle.is_resumed))
    verdict.is_best = any_of(all_of(is_nearest, _ends_low(cycle, check)), is_relaxed)
    verdict.status = cases(
        (is_relaxed, Status.RELAXED),
        (all_of(any_of(verdict.is_best, phases.has_plan), not_(solution.limit)), Status.FEASIBLE),
        (is_out_of_reach, Status.DECREASE_INFEASIBLE),
        otherwise=_status(solution, verdict.is_best),
    )
    is_promising = any_of(verdict.is_best, all_of(is_nearest, cycle.is_resumed))
    phases.phase, phases.go_on = _Phase.CHEAPEST_OF_THE_LEAST, all_of(is_promising, not_(solution.limit))

    # Never above the old plan's average, on which the disturbance gain rests.
    lenience = either(cycle.is_resumed, _LENIENCE * ca.fmin(cycle.old_average - least, least - bound), 0)
    near = least + ca.fmax(lenience, _RELAXATION * least)
    goal.wants_cost, goal.resumes = True, True
    _aim_at_bound(stage, goal, stage.stability.adc_scale)
    aims_near = any_of(is_out_of_reach, all_of(cycle.is_resumed, goal.adc_scale * near > goal.target))
    goal.adc_scale, goal.target = (
        either(aims_near, 1 / near, goal.adc_scale),
        either(aims_near, 1, goal.target),
    )
    if not stage.problem.is_convex:
        starts_over = all_of(policy.skips_restarts, not_(is_relaxed), not_(solution.limit))
        phases.phase = either(starts_over, _Phase.CHEAPEST, phases.phase)
        phases.go_on, phases.has_plan = any_of(phases.go_on, starts_over), verdict.is_best
        goal.warm, goal.resumes, policy.skips_restarts = False, not_(starts_over), False


def _judge_cheapest_of_the_least(
    stage: Stage,
    cycle: Cycle,
    options: Options,
    check: Check,
    solution: Solution,
    goal: Goal,
    phases: Writes[_Phases],
    verdict: Writes[Verdict],
    policy: Writes[StartPolicy],
) -> None:
    meets_average = _review(stage, cycle, check, verdict)
    is_near = all_of(check.feasible, goal.adc_scale * check.average <= goal.target * (1 + _RELAXATION))
    is_optimal = all_of(any_of(meets_average, all_of(is_near, cycle.is_resumed)), _ends_low(cycle, check))
    is_relaxed = all_of(is_near, _may_relax(stage, cycle, options), not_(cycle.is_resumed))
    verdict.is_best = all_of(solution.converged, any_of(is_optimal, is_relaxed))
    verdict.status = cases(
        (not_(verdict.is_best), verdict.status), (is_optimal, Status.OPTIMAL), otherwise=Status.RELAXED
    )
    phases.go_on = False
    if not stage.problem.is_convex:
        policy.relaxed = either(all_of(verdict.is_best, not_(is_optimal)), policy.relaxed_before + 1, 0)


def _review(stage: Stage, cycle: Cycle, check: Check, verdict: Writes[Verdict]) -> ca.MX:
    """Note the plan's steps and promise. Returns whether it is feasible and its average low enough."""
    meets_average = all_of(check.feasible, check.average <= stage.stability.bound)
    # A resumed cycle's last plans can be pinned to the bound, which the solver then passes by a trace.
    is_on_bound = all_of(
        cycle.is_resumed,
        check.feasible,
        check.average <= stage.stability.bound + 3 * _RELAXATION * stage.stability.descent_V,
    )
    verdict.meets_constraint = all_of(any_of(meets_average, is_on_bound), check.chosen > 0)
    verdict.steps = cases(
        (check.chosen > 0, check.chosen), (cycle.is_resumed, check.lowest_step), otherwise=1
    )
    return meets_average


def _may_relax(stage: Stage, cycle: Cycle, options: Options) -> ca.MX:
    return any_of(
        options.relax,
        stage.given.may_relax,
        cycle.violates_assumption if stage.problem.n_successors else False,
    )


def _ends_low(cycle: Cycle, check: Check) -> ca.MX:
    return any_of(check.chosen > 0, all_of(cycle.is_resumed, check.lowest_V <= cycle.highest_end))


def _least_scale(stage: Stage, cycle: Cycle) -> ca.MX:
    """The least average can be as large as V at the problem's scale, however small V(x_0) is."""
    return stage.scaled.V_share * either(cycle.is_resumed, 1 / ca.fmax(stage.stability.descent_V, 1), 1)


def _aim_at_bound(stage: Stage, goal: Writes[Goal], adc_scale: Expression) -> None:
    bound = ca.fmax(stage.stability.bound, 1e-6 * stage.stability.descent_V)
    goal.adc_scale, goal.target = adc_scale, adc_scale * bound * (1 - stage.scaled.tightening)


def _status(solution: Solution, is_good: ca.MX) -> ca.MX:
    return cases(
        (solution.limit, solution.limit),
        (is_good, either(solution.converged, Status.OPTIMAL, Status.FEASIBLE)),
        (solution.refuted, Status.CONSTRAINTS_INFEASIBLE),
        otherwise=Status.FAILED,
    )
