"""The search for a plan that passes the check, and what becomes of it.

Minimise the cost. Failing that, minimise the average of V, which tells what is at fault; and if that
plan may be used, look for the cheapest one that is as good.
"""

from __future__ import annotations

from enum import IntEnum

import casadi as ca

from ..program.logic import all_of, any_of, cases, either, equal, not_
from ..program.state import State, Writes, flag, per_stage, single
from ..program.statements import Body, Forward, If, Once, Opaque, Switch, While
from ..solvers.instance import INPUTS, STATES, Instance
from ..solvers.interface import OPEN_BUDGET, STAY_AT_REST, Budget, Goal, Solution, Solver, Status
from ..solvers.problem import Problem
from ..solvers.stage import Stage, quadratic
from .admission import Admission
from .arguments import Arguments
from .check import Check, check
from .outcome import Outcome
from .playback import Playback
from .settings import Options

# A relaxed plan is the cheapest whose average is within this share of the least possible one.
_RELAXATION = 1e-6


class _Phase(IntEnum):
    CHEAPEST = 0
    LEAST_AVERAGE = 1
    CHEAPEST_OF_THE_LEAST = 2


class _Phases(State, private=True):
    phase = single("the present _Phase")
    go_on = flag("another follows")
    keep = flag("the plan that has just been checked is the best so far")


class Optimum(State):
    """What the solver's own state is good for after a solve."""

    starts_next = flag("it is a warm start")
    is_differentiable = flag("its optimality conditions give derivatives")


class Variation(State, owner="embedding.derivatives"):
    """Zeros that carry the derivatives of the plan. Only a graph has them."""

    inputs = per_stage("of Outcome.inputs", INPUTS)
    states = per_stage("of Outcome.states", STATES)
    cost = single("of Outcome.cost")


def search(problem: Problem, solver: Solver) -> Body:
    """Statements that fill Outcome for the scaled instance."""
    attempt = [If(Instance.moving, solver.optimise, otherwise=STAY_AT_REST), *check()]
    publish = If(_Phases.keep, [Forward(_publish)])
    judge = Switch(
        _Phases.phase,
        {_Phase.CHEAPEST: [Once(_judge_cheapest)], _Phase.LEAST_AVERAGE: [Once(_judge_least_average)]},
        otherwise=[Once(_judge_cheapest_of_the_least)],
    )
    phases = (
        [While(_Phases.go_on, len(_Phase), [*attempt, judge, publish])]
        if problem.decrease
        else [*attempt, Once(_judge_standard), publish]
    )
    return [Opaque([*OPEN_BUDGET, Once(_begin_search), *phases]), Once(_finish)]


def _begin_search(
    scaled: Instance,
    options: Options,
    playback: Playback,
    goal: Writes[Goal],
    phases: Writes[_Phases],
    optimum: Writes[Optimum],
    outcome: Writes[Outcome],
) -> None:
    phases.phase, phases.go_on = _Phase.CHEAPEST, True
    _aim_at_bound(scaled, goal, adc_scale=1)
    goal.wants_cost, goal.resumes = True, False
    goal.warm, goal.applied = all_of(options.warm_start, optimum.starts_next), playback.position
    # Cleared first, so that an interrupted solve leaves nothing half-made behind.
    optimum.starts_next, outcome.ok, outcome.settled, outcome.status = False, False, False, Status.FAILED


def _judge_standard(
    check: Check, solution: Solution, phases: Writes[_Phases], outcome: Writes[Outcome]
) -> None:
    phases.keep, outcome.status = check.feasible, _status(solution, check.feasible)


def _judge_cheapest(
    scaled: Instance,
    check: Check,
    solution: Solution,
    goal: Writes[Goal],
    phases: Writes[_Phases],
    outcome: Writes[Outcome],
) -> None:
    is_good = _meets_adc(scaled, check)
    phases.keep, outcome.status = is_good, _status(solution, is_good)
    phases.phase, phases.go_on = _Phase.LEAST_AVERAGE, not_(any_of(is_good, solution.limit))
    goal.wants_cost, goal.warm = not_(phases.go_on), False
    # The least average can be as large as V at the problem's scale, however small V(x_0) is.
    _aim_at_bound(scaled, goal, adc_scale=either(phases.go_on, scaled.level_share, 1))


def _judge_least_average(
    scaled: Instance,
    options: Options,
    check: Check,
    solution: Solution,
    goal: Writes[Goal],
    phases: Writes[_Phases],
    outcome: Writes[Outcome],
) -> None:
    is_good = _meets_adc(scaled, check)
    is_out_of_reach = all_of(check.feasible, solution.converged, check.average > scaled.bound)
    phases.keep = any_of(is_good, all_of(is_out_of_reach, options.relax))
    outcome.status = cases(
        (is_out_of_reach, either(options.relax, Status.RELAXED, Status.DECREASE_INFEASIBLE)),
        (all_of(is_good, not_(solution.limit)), Status.FEASIBLE),
        otherwise=_status(solution, is_good),
    )
    phases.phase, phases.go_on = _Phase.CHEAPEST_OF_THE_LEAST, all_of(phases.keep, not_(solution.limit))
    goal.wants_cost, goal.resumes = True, True
    _aim_at_bound(scaled, goal, adc_scale=either(is_out_of_reach, 1 / check.average, 1))
    goal.target = either(is_out_of_reach, 1 + _RELAXATION, goal.target)


def _judge_cheapest_of_the_least(
    scaled: Instance,
    options: Options,
    check: Check,
    solution: Solution,
    goal: Goal,
    phases: Writes[_Phases],
    outcome: Writes[Outcome],
) -> None:
    is_good = _meets_adc(scaled, check)
    is_as_near = all_of(options.relax, goal.adc_scale * check.average <= goal.target * (1 + _RELAXATION))
    phases.keep = all_of(check.feasible, solution.converged, any_of(is_good, is_as_near))
    outcome.status = cases(
        (not_(phases.keep), outcome.status), (is_good, Status.OPTIMAL), otherwise=Status.RELAXED
    )
    phases.go_on = False


def _aim_at_bound(scaled: Instance, goal: Writes[Goal], adc_scale: ca.MX | float) -> None:
    goal.adc_scale, goal.target = adc_scale, adc_scale * scaled.bound * (1 - scaled.tightening)


def _meets_adc(scaled: Instance, check: Check) -> ca.MX:
    return all_of(check.feasible, check.average <= scaled.bound, check.chosen > 0)


def _status(solution: Solution, is_good: ca.MX) -> ca.MX:
    return cases(
        (solution.limit, solution.limit),
        (is_good, either(solution.converged, Status.OPTIMAL, Status.FEASIBLE)),
        (solution.refuted, Status.CONSTRAINTS_INFEASIBLE),
        otherwise=Status.FAILED,
    )


def _publish(stage: Stage, check: Check, outcome: Writes[Outcome]) -> None:
    given, scale = stage.given, stage.scaled.scale
    u = given.u_ref + scale * check.u
    if (box := stage.problem.input_box) is not None:
        bounds = stage.row_bounds(box)
        u = ca.fmin(bounds[1], ca.fmax(bounds[-1], u))
    outcome.inputs, outcome.states = (
        u,
        either(stage.data.index > 0, given.x_ref + scale * check.x, given.state),
    )
    outcome.mode, outcome.x_ref, outcome.u_ref = given.mode, given.x_ref, given.u_ref
    outcome.level, outcome.descends, outcome.scale = check.level, check.descends, scale
    outcome.ok, outcome.steps = True, ca.fmax(check.chosen, 1)
    outcome.cost = check.cost * stage.scaled.cost_scale * scale + check.cost_at_reference


def _finish(
    stage: Stage,
    call: Arguments,
    options: Options,
    budget: Budget,
    optimum: Writes[Optimum],
    outcome: Writes[Outcome],
) -> None:
    outcome.iterations, outcome.regulating = budget.iterations, not_(call.has_x_ref)
    outcome.start_level = quadratic(stage.data.P, stage.given.state)
    is_optimal = equal(outcome.status, Status.OPTIMAL)
    optimum.starts_next = all_of(is_optimal, stage.scaled.moving)
    # At the reference the ADC leaves no room to move in.
    optimum.is_differentiable = optimum.starts_next if stage.problem.decrease else is_optimal
    outcome.settled = all_of(outcome.ok, not_(equal(outcome.status, Status.FEASIBLE)), not_(options.own_rule))


def refuse(admission: Admission, outcome: Writes[Outcome]) -> None:
    outcome.status, outcome.ok, outcome.settled = admission.refusal, False, False


def add_variation(variation: Variation, outcome: Writes[Outcome]) -> None:
    outcome.inputs += variation.inputs
    outcome.states += variation.states
    outcome.cost += variation.cost
