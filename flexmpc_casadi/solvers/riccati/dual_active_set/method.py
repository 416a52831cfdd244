"""When the dual method is tried, and what becomes of its result."""

from __future__ import annotations

import casadi as ca

from ....problem.problem import Problem
from ....problem.stage import Stage
from ....program.flow import body_of, emit, otherwise, procedure, when
from ....program.logic import all_of, any_of, either, equal, not_
from ....program.state import Writes
from ....program.statements import Routine
from ...interface import Budget, Solution
from ..conditioning_guard import is_extreme
from ..lq_problem import LqProblem, Shape
from ..recursion import Iterate
from .state import MOST_WORKING, ActiveRows, Capacity, Condensed, FactorCache, Sweeps, Work
from .sweeps import CALLED_FROM_C

_MOST_ROUNDS = 100
# It gives up after about twice the work of the interior-point method.
_EFFORT_PER_ITERATION = 40
# Beside l1 terms, quadratic ones count as at least this share of the least, which keeps y resolved.
_LEAST_CURVATURE = 1e-10


@procedure
def try_dual_method(
    stage: Stage,
    lq: LqProblem,
    capacity: Capacity,
    sweeps: Sweeps,
    condensed: Writes[Condensed],
    active: Writes[ActiveRows],
    point: Writes[Iterate],
    budget: Writes[Budget],
    solution: Writes[Solution],
) -> None:
    """May leave the optimum in Iterate, and then sets `Solution.converged`."""
    _scale_instance(stage, lq, budget, point, condensed)
    with when(_suits(stage, lq, budget, condensed)):
        emit(_routine(stage.problem, lq.shape, capacity))
        solution.converged = active.are_known = sweeps.is_solved
        budget.iterations += sweeps.rounds
        multiplier = sweeps.multiplier * condensed.multiplier_unit
        point.multiplier = either(sweeps.is_solved, multiplier, condensed.lq_multiplier)
    with otherwise():
        active.is_guide, active.are_known = False, False


def _routine(problem: Problem, shape: Shape, capacity: Capacity) -> Routine:
    effort = _EFFORT_PER_ITERATION * (problem.length + 1) * (400 + shape.nv**3 + 20 * shape.rows)
    numbers = {**capacity.numbers, "MOST_ROUNDS": _MOST_ROUNDS, "MOST_EFFORT": min(effort, 10**9)}
    templates = ("dense.c", "condensing.c", "working_set.c", "dual_method.c")
    calls = {name: body_of(called) for name, called in CALLED_FROM_C.items()}
    return Routine("dual_method", templates, numbers, calls, (ActiveRows, Work, FactorCache))


def _scale_instance(
    stage: Stage, lq: LqProblem, budget: Budget, point: Iterate, condensed: Writes[Condensed]
) -> None:
    problem, data, scaled, shape = stage.problem, stage.data, stage.scaled, lq.shape
    least = _LEAST_CURVATURE * ca.fmin(scaled.linear_gain * data.least_linear, 1) if shape.has_l1 else 0
    condensed.curvature = ca.fmax(scaled.quadratic_gain * data.quadratic_unit, least)
    condensed.is_lifted = condensed.curvature > scaled.quadratic_gain * data.quadratic_unit
    condensed.is_affine = lq.data.is_affine
    condensed.applied = either(all_of(lq.goal.warm, lq.goal.applied <= problem.length), lq.goal.applied, -1)
    condensed.deadline, condensed.inverse_unit = either(budget.timed, budget.deadline, ca.inf), 1
    if shape.rows:
        condensed.inverse_unit = 1 / lq.data.row_unit
    condensed.target, condensed.multiplier_unit, condensed.lq_multiplier = ca.inf, 0, point.multiplier
    if shape.has_adc:
        factor, age = 2 * lq.goal.adc_scale * scaled.V_gain, data.order - stage.stability.last_step
        condensed.target, condensed.tolerance = lq.goal.target / factor, 0.3 * scaled.tightening
        condensed.multiplier_unit = condensed.curvature / factor
        condensed.weighted_inputs = data.last_weighted * shape.p
        condensed.multiplier = ca.fmax(point.multiplier / condensed.multiplier_unit, 0)
        condensed.age = either(all_of(age >= 0, age < data.order, equal(age, ca.floor(age))), age, -1)


def _suits(stage: Stage, lq: LqProblem, budget: Budget, condensed: Condensed) -> ca.MX:
    return all_of(
        lq.goal.wants_cost,
        not_(any_of(lq.data.is_long, is_extreme(lq))),
        # l1 terms tend to have an active row for each input.
        not (lq.shape.has_l1 and stage.problem.length * lq.shape.p > MOST_WORKING),
        condensed.curvature > 0,
        stage.data.quadratic_unit > 0,
        condensed.target > 1e-100,
        budget.max_iterations - budget.iterations >= _MOST_ROUNDS,
    )
