"""The SQP as a solver: descents from one start after another, until one converges."""

from __future__ import annotations

from enum import IntEnum

import casadi as ca
import numpy as np

from ....problem.instance import StartPolicy
from ....problem.problem import Problem
from ....problem.sizes import INPUTS, STATES
from ....program.flow import emit
from ....program.layout import Layout
from ....program.logic import all_of, any_of, cases, either, equal, not_, total
from ....program.state import Expression, Field, State, Writes, flag, per_stage, single
from ....program.statements import Body, Forward, If, Once, Pick, While
from ...interface import Budget, Solution, Solver
from ...multi_start import (
    MOST_RESTARTS,
    Least,
    begin_hearing,
    cold_state,
    hear,
    needs_no_witness,
    seeded_input,
)
from ..doubt import doubt
from ..solver import add_form
from .descent import Descent, descent
from .model import PREPARE
from .state import Best, Point, Task, Weights
from .trials import Move


class _Start(IntEnum):
    """In the order in which they are tried. Higher numbers are seeded guesses."""

    SHIFTED_PLAN = 0
    LAST_PHASE = 1
    COLD = 2
    # Where local solutions differ, the shape of the last one is worth having even once it is played out.
    WHOLE_PLAN = 3


class _LastPlan(State, private=True):
    """As the solve has found it, before a phase has published another."""

    is_due = flag("this is the solve's first phase")
    exists = flag("it may be used")
    continues = flag("at least half of it is left")
    shift = single("by how many stages it is shifted")
    x = per_stage("its states, in the user's units", STATES)
    u = per_stage("its inputs", INPUTS)
    next_state = single("the first of those states", STATES)
    multiplier = single("its ADC's")


class _Starts(State, private=True):
    go_on = flag("another follows")
    number = single("the present _Start")
    last_input = single("of the guess, for the next stage's z", INPUTS)
    lowest = single("the least objective of a feasible point so far")
    is_kept = flag("the present point is to be the solution")
    meets_function = flag("it lies on one of the user's constraint functions")
    has_optimum = flag("that is a local optimum")


def sqp_solver(problem: Problem, layout: Layout, states: Field, inputs: Field) -> Solver:
    """Add the solver's sizes to the layout, and return its statements. The two fields hold the last plan."""
    shape = add_form(problem, layout)
    pairs = ((_LastPlan.x, states), (_LastPlan.u, inputs), (_LastPlan.next_state, states))
    keep_best = [Once(_compare_point), If(_Starts.is_kept, [Forward(_keep_point)])]
    one_start: Body = [
        Once(_begin_start),
        Forward(_make_guess),
        *descent(shape, keep_best),
        Once(_judge_start),
    ]
    optimise = [
        *PREPARE,
        Once(_look_at_last_plan),
        If(_LastPlan.is_due, [Pick(to, source, _LastPlan.shift, __name__) for to, source in pairs]),
        Once(_begin_starts),
        While(_Starts.go_on, len(_Start) + MOST_RESTARTS, one_start),
        *doubt(),
    ]
    remembered = {"plan_states": states, "plan_inputs": inputs, "decrease_dual": _LastPlan.multiplier}
    if problem.decrease:
        remembered["relaxed_solves"] = StartPolicy.relaxed
    return Solver(lambda: emit(*optimise), remembered, starts_from_plan=True)


def _look_at_last_plan(task: Task, budget: Budget, last: Writes[_LastPlan]) -> None:
    goal = task.goal
    last.is_due = equal(budget.iterations, 0)
    last.exists = all_of(goal.has_plan, not_(task.stage.given.has_guess))
    last.continues = all_of(last.exists, 2 * goal.applied <= task.stage.problem.length)
    last.shift = either(last.continues, goal.applied, 0)


def _first_from(number: Expression, task: Task, policy: StartPolicy, last: _LastPlan) -> ca.MX:
    """The first start from this one on that there is."""
    resumes = task.goal.resumes
    # The cheapest of the least averages is nearer to the last relaxed plan than to the least average.
    suits_shifted = all_of(last.continues, any_of(not_(resumes), policy.relaxed_before > 0))
    return cases(
        (all_of(number <= _Start.SHIFTED_PLAN, suits_shifted), _Start.SHIFTED_PLAN),
        (all_of(number <= _Start.LAST_PHASE, resumes), _Start.LAST_PHASE),
        (ca.MX(number) <= _Start.COLD, _Start.COLD),
        (all_of(number <= _Start.WHOLE_PLAN, last.exists, not_(last.continues)), _Start.WHOLE_PLAN),
        otherwise=ca.fmax(number, _Start.WHOLE_PLAN + 1),
    )


def _begin_starts(
    task: Task, policy: StartPolicy, last: _LastPlan, starts: Writes[_Starts], least: Writes[Least]
) -> None:
    scaled = task.stage.scaled
    starts.number = _first_from(0, task, policy, last)
    starts.go_on, starts.lowest, starts.has_optimum = True, ca.inf, False
    planned = (last.next_state - scaled.first_x_ref) * scaled.inverse_scale
    begin_hearing(task.stage, policy, least, last.continues, planned)


def _begin_start(
    task: Task,
    budget: Budget,
    last: _LastPlan,
    starts: Writes[_Starts],
    point: Writes[Point],
    move: Writes[Move],
    weights: Writes[Weights],
) -> None:
    number, is_guess = starts.number, task.stage.given.has_guess
    is_cold, is_seeded = equal(number, _Start.COLD), number > _Start.WHOLE_PLAN
    is_warm = all_of(last.exists, not_(is_seeded), last.multiplier < ca.inf)
    point.multiplier = cases((not_(task.goal.wants_cost), 1), (is_warm, last.multiplier), otherwise=0)
    has_inputs_only = any_of(is_seeded, all_of(is_cold, is_guess))
    size = either(is_seeded, seeded_input(task.stage, number - _Start.WHOLE_PLAN, 0)[1], 1)
    move.length, move.holds_states, starts.last_input = 0, not_(has_inputs_only), 0
    move.reach = either(has_inputs_only, 10 * ca.fmax(size, 1), ca.inf)
    weights.omits_functions = all_of(is_cold, not_(is_guess), budget.iterations + 2 < budget.max_iterations)


def _make_guess(
    task: Task, last: _LastPlan, starts: Writes[_Starts], point: Writes[Point], solution: Writes[Solution]
) -> None:
    stage, number = task.stage, starts.number
    given, inverse_scale = stage.given, stage.scaled.inverse_scale
    resumes, is_cold = equal(number, _Start.LAST_PHASE), equal(number, _Start.COLD)
    x = cases(
        (resumes, solution.x), (is_cold, cold_state(stage)), otherwise=(last.x - given.x_ref) * inverse_scale
    )
    u = cases(
        (resumes, solution.u),
        (number > _Start.WHOLE_PLAN, seeded_input(stage, number - _Start.WHOLE_PLAN, stage.index)[0]),
        (all_of(is_cold, not_(given.has_guess)), 0),
        otherwise=(either(is_cold, given.guess, last.u) - given.u_ref) * inverse_scale,
    )
    point.v = ca.vertcat(x, *[starts.last_input] * stage.problem.has_rate, u)
    starts.last_input = stage.next_previous_input(u)
    # A start from which no step is made is no answer, even if the check would pass it.
    solution.u = either(any_of(starts.lowest < ca.inf, task.goal.resumes), solution.u, np.nan)


def _compare_point(task: Task, point: Point, descent: Descent, starts: Writes[_Starts]) -> None:
    objective = task.objective(point.cost, point.average)
    is_better = either(
        starts.has_optimum,
        all_of(descent.converged, objective < starts.lowest),
        any_of(descent.converged, objective < starts.lowest),
    )
    starts.is_kept = all_of(task.is_feasible(point), is_better)
    starts.lowest = either(starts.is_kept, objective, starts.lowest)
    starts.has_optimum = any_of(starts.has_optimum, descent.converged)


def _keep_point(
    task: Task, point: Point, starts: Writes[_Starts], best: Writes[Best], solution: Writes[Solution]
) -> None:
    best.v, best.dual = point.v, point.dual
    is_held = total(task.form.of_functions(point.dual)) > 0
    starts.meets_function = any_of(all_of(starts.meets_function, task.stage.index > 0), is_held)
    (solution.x, solution.u), solution.multiplier = task.split(point.v), point.multiplier


def _judge_start(
    task: Task,
    policy: StartPolicy,
    point: Point,
    descent: Descent,
    budget: Budget,
    last: Writes[_LastPlan],
    least: Writes[Least],
    starts: Writes[_Starts],
    solution: Writes[Solution],
) -> None:
    goal, has_point = task.goal, starts.lowest < ca.inf
    is_from_last_plan = equal(starts.number, _Start.SHIFTED_PLAN)
    is_sure = needs_no_witness(task.stage, goal, policy, least, point.average, is_from_last_plan)
    # Which way round an obstacle a cold start leads is chance.
    is_chance = all_of(starts.meets_function, starts.number >= _Start.COLD, not_(task.stage.given.has_guess))
    is_in_doubt = either(
        goal.wants_cost, any_of(is_chance, least.witnesses > 0), all_of(policy.may_relax, not_(is_sure))
    )
    is_confirmed = hear(
        least, all_of(is_in_doubt, descent.converged), task.objective(point.cost, point.average)
    )
    is_done = all_of(descent.converged, any_of(is_confirmed, not_(is_in_doubt)))
    solution.converged, solution.refuted = starts.has_optimum, all_of(descent.refuted, not_(has_point))
    solution.limit = either(
        any_of(is_done, all_of(goal.wants_cost, starts.has_optimum)), 0, budget.limit_reached()
    )
    last.multiplier = either(all_of(goal.wants_cost, has_point), solution.multiplier, last.multiplier)

    starts.number = _first_from(starts.number + 1, task, policy, last)
    skips_restarts = all_of(policy.skips_restarts, not_(starts.has_optimum))
    restarts = either(all_of(goal.wants_cost, any_of(skips_restarts, goal.resumes)), 0, budget.restarts)
    starts.go_on = not_(any_of(is_done, budget.limit_reached(), starts.number > _Start.WHOLE_PLAN + restarts))
