"""When the dual method is tried, and what becomes of its result."""

from __future__ import annotations

import casadi as ca

from ....problem.problem import Problem
from ....problem.stage import Stage
from ....program.layout import Layout
from ....program.logic import all_of, any_of, either, equal, not_
from ....program.state import Writes
from ....program.statements import Body, If, Once, Routine
from ...interface import Budget, Goal, Solution
from ..doubt import is_extreme
from ..form import Form, Shape
from ..recursion import Iterate
from .state import MOST_HELD, ActiveRows, Kept, Room, Sweeps, Task, Work
from .sweeps import SWEEPS

_MOST_ROUNDS = 100
# It gives up after about twice the work of the interior-point method.
_EFFORT_PER_ITERATION = 40
# Beside l1 terms, quadratic ones count as at least this share of the least, which keeps y resolved.
_LEAST_CURVATURE = 1e-10


def condensed(problem: Problem, layout: Layout) -> Body:
    """Statements that may leave the optimum in Iterate, and then set `Solution.converged`."""
    shape, room = layout.constant(Shape), Room(problem, layout)
    layout.sizes |= room.sizes
    effort = _EFFORT_PER_ITERATION * (problem.length + 1) * (400 + shape.nv**3 + 20 * shape.rows)
    numbers = {**room.numbers, "MOST_ROUNDS": _MOST_ROUNDS, "MOST_EFFORT": min(effort, 10**9)}
    templates = ("dense.c", "condensing.c", "held_rows.c", "dual_method.c")
    method = Routine("dual_method", templates, numbers, SWEEPS, (ActiveRows, Work, Kept))
    return [Once(_set_task), If(Task.is_tried, [method, Once(_take_result)], otherwise=[Once(_forget_rows)])]


def _set_task(
    stage: Stage, form: Form, goal: Goal, budget: Budget, point: Iterate, task: Writes[Task]
) -> None:
    problem, data, scaled, shape = stage.problem, stage.data, stage.scaled, form.shape
    least = _LEAST_CURVATURE * ca.fmin(scaled.linear_gain * data.least_linear, 1) if shape.has_l1 else 0
    task.curvature = ca.fmax(scaled.quadratic_gain * data.quadratic_unit, least)
    task.is_lifted = task.curvature > scaled.quadratic_gain * data.quadratic_unit
    task.is_affine = form.data.is_affine
    task.applied = either(all_of(goal.warm, goal.applied <= problem.length), goal.applied, -1)
    task.deadline, task.inverse_unit = either(budget.timed, budget.deadline, ca.inf), 1
    if shape.rows:
        task.inverse_unit = 1 / form.data.row_unit
    task.target, task.multiplier_unit, task.form_multiplier = ca.inf, 0, point.multiplier
    if shape.has_adc:
        factor, age = 2 * goal.adc_scale * scaled.V_gain, data.order - stage.stability.last_step
        task.target, task.tolerance = goal.target / factor, 0.3 * scaled.tightening
        task.multiplier_unit, task.weighted_inputs = task.curvature / factor, data.last_weighted * shape.p
        task.multiplier = ca.fmax(point.multiplier / task.multiplier_unit, 0)
        task.age = either(all_of(age >= 0, age < data.order, equal(age, ca.floor(age))), age, -1)
    task.is_tried = all_of(
        goal.wants_cost,
        not_(any_of(form.data.is_long, is_extreme(form))),
        # l1 terms tend to hold a row for each input.
        not (shape.has_l1 and problem.length * shape.p > MOST_HELD),
        task.curvature > 0,
        data.quadratic_unit > 0,
        task.target > 1e-100,
        budget.max_iterations - budget.iterations >= _MOST_ROUNDS,
    )


def _forget_rows(active: Writes[ActiveRows]) -> None:
    active.is_guide, active.are_known = False, False


def _take_result(
    task: Task,
    sweeps: Sweeps,
    active: Writes[ActiveRows],
    point: Writes[Iterate],
    solution: Writes[Solution],
    budget: Writes[Budget],
) -> None:
    active.are_known = sweeps.is_solved
    solution.converged, budget.iterations = sweeps.is_solved, budget.iterations + sweeps.rounds
    point.multiplier = either(
        sweeps.is_solved, sweeps.multiplier * task.multiplier_unit, task.form_multiplier
    )
