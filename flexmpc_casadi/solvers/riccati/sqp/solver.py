"""The SQP as a solver: descents from one start after another, until one converges."""

from __future__ import annotations

from enum import IntEnum

import casadi as ca
import numpy as np

from ....program.layout import Layout
from ....program.logic import all_of, any_of, cases, either, equal, not_
from ....program.state import Field, State, Writes, flag, per_stage, single
from ....program.statements import Body, Forward, If, Once, Pick, While
from ...instance import INPUTS, STATES
from ...interface import Budget, Solution, Solver
from ...problem import Problem
from ...starts import MOST_RESTARTS, seeded_input
from ..solver import add_form
from .descent import Descent, descent
from .model import PREPARE
from .state import Point, Task
from .trials import Move


class _Start(IntEnum):
    """Higher numbers are seeded guesses."""

    SOLUTION = 0
    SHIFTED = 1
    COLD = 2
    SHAPE = 3


class _Starts(State, private=True):
    go_on = flag("another follows")
    number = single("the present _Start")
    shift = single("by how many stages it shifts the last plan")
    x = per_stage("the states of that plan", STATES)
    u = per_stage("its inputs", INPUTS)
    last_input = single("of the guess, for the next stage's z", INPUTS)
    multiplier = single("the ADC's at the last solution")
    lowest = single("the least objective of a feasible point so far")
    is_kept = flag("the present point is to be the solution")


def sqp_solver(problem: Problem, layout: Layout, states: Field, inputs: Field) -> Solver:
    """Add the solver's sizes to the layout, and return its statements. The two fields hold the last plan."""
    shape = add_form(problem, layout)
    keep_best = [Once(_compare_point), If(_Starts.is_kept, [Forward(_keep_point)])]
    one_start: Body = [
        Once(_begin_start),
        Pick(_Starts.x, states, _Starts.shift, by=__name__),
        Pick(_Starts.u, inputs, _Starts.shift, by=__name__),
        Forward(_make_guess),
        *descent(shape, keep_best),
        Once(_judge_start),
    ]
    optimise = [*PREPARE, Once(_begin_starts), While(_Starts.go_on, len(_Start) + MOST_RESTARTS, one_start)]
    remembered = {"plan_states": states, "plan_inputs": inputs, "decrease_dual": _Starts.multiplier}
    return Solver(optimise, remembered, starts_from_plan=True)


def _has_last(task: Task) -> ca.MX:
    return all_of(task.goal.warm, not_(task.stage.given.has_guess))


def _begin_starts(task: Task, starts: Writes[_Starts]) -> None:
    goal = task.goal
    continues = all_of(_has_last(task), 2 * goal.applied <= task.stage.problem.length)
    starts.number = cases((goal.resumes, _Start.SOLUTION), (continues, _Start.SHIFTED), otherwise=_Start.COLD)
    starts.go_on, starts.lowest = True, ca.inf


def _begin_start(task: Task, starts: Writes[_Starts], point: Writes[Point], move: Writes[Move]) -> None:
    goal, number = task.goal, starts.number
    starts.shift, starts.last_input = either(equal(number, _Start.SHIFTED), goal.applied, 0), 0
    is_warm = all_of(goal.warm, number <= _Start.SHAPE, starts.multiplier < ca.inf)
    point.multiplier = cases((not_(goal.wants_cost), 1), (is_warm, starts.multiplier), otherwise=0)
    has_inputs_only = any_of(
        number > _Start.SHAPE, all_of(equal(number, _Start.COLD), task.stage.given.has_guess)
    )
    size = either(number > _Start.SHAPE, seeded_input(task.stage, number - _Start.SHAPE, 0)[1], 1)
    move.length, move.holds_states = 0, not_(has_inputs_only)
    move.reach = either(has_inputs_only, 10 * ca.fmax(size, 1), ca.inf)


def _make_guess(
    task: Task, starts: Writes[_Starts], point: Writes[Point], solution: Writes[Solution]
) -> None:
    stage, number = task.stage, starts.number
    given, inverse_scale = stage.given, stage.scaled.inverse_scale
    resumes, is_cold = equal(number, _Start.SOLUTION), equal(number, _Start.COLD)
    x = cases((resumes, solution.x), (is_cold, 0), otherwise=(starts.x - given.x_ref) * inverse_scale)
    u = cases(
        (resumes, solution.u),
        (number > _Start.SHAPE, seeded_input(stage, number - _Start.SHAPE, stage.index)[0]),
        (all_of(is_cold, not_(given.has_guess)), 0),
        otherwise=(either(is_cold, given.guess, starts.u) - given.u_ref) * inverse_scale,
    )
    point.v = ca.vertcat(x, *[starts.last_input] * stage.problem.has_rate, u)
    starts.last_input = stage.next_previous_input(u)
    # Without a feasible point there is no answer, not even one that the check might pass.
    solution.u = either(starts.lowest < ca.inf, solution.u, np.nan)


def _compare_point(task: Task, point: Point, descent: Descent, starts: Writes[_Starts]) -> None:
    objective = task.objective(point.cost, point.average)
    starts.is_kept = all_of(task.is_feasible(point), any_of(descent.converged, objective < starts.lowest))
    starts.lowest = either(starts.is_kept, objective, starts.lowest)


def _keep_point(task: Task, point: Point, solution: Writes[Solution]) -> None:
    (solution.x, solution.u), solution.multiplier = task.split(point.v), point.multiplier


def _judge_start(
    task: Task,
    point: Point,
    descent: Descent,
    budget: Budget,
    starts: Writes[_Starts],
    solution: Writes[Solution],
) -> None:
    solution.converged = descent.converged
    solution.refuted = all_of(descent.refuted, not_(starts.lowest < ca.inf))
    solution.limit = either(descent.converged, 0, budget.limit_reached())
    keeps_multiplier = all_of(task.goal.wants_cost, starts.lowest < ca.inf)
    starts.multiplier = either(keeps_multiplier, solution.multiplier, starts.multiplier)

    following = ca.fmax(starts.number + 1, _Start.COLD)
    starts.number = following + all_of(equal(following, _Start.SHAPE), not_(_has_last(task)))
    is_over = any_of(solution.converged, solution.limit, starts.number > _Start.SHAPE + budget.restarts)
    starts.go_on = not_(is_over)
