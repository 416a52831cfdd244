"""The successor constraints as further pairs of the interior-point method. They add to stage 0's cost."""

from __future__ import annotations

import casadi as ca

from ....problem.sizes import INPUTS
from ....problem.stage import Stage
from ....program.flow import at, forward, procedure
from ....program.logic import all_of, any_of, either, equal, not_, total
from ....program.state import Place, State, Writes, single
from ...interface import Goal, Solution
from .. import mehrotra
from ..interior_point import Direction, FurtherPairs, Interior, interior_point
from ..lq_problem import LqData, LqProblem, V
from ..recursion import Iterate
from . import primal_dual
from .first_input import FirstStage, move_first_input
from .primal_dual import SuccessorPairs


class _FirstStageCost(State, private=True):
    H = single("without them", V, V)
    gradient = single("likewise", V)
    hessian = single("what they add to H", INPUTS, INPUTS)
    force = single("and to the gradient", INPUTS)


@procedure
def solve_with_rows(
    pairs: SuccessorPairs, added: Writes[_FirstStageCost], solution: Writes[Solution]
) -> None:
    """Leaves a point in Iterate, and says in `Solution.converged` if it is the optimum."""
    added.H = at(LqData.H, 0)
    interior_point(FurtherPairs(_start_pairs, _measure_pairs, _follow_step, _centre_pairs))
    added.hessian, solution.multiplier = 0, pairs.dual
    forward(_add_to_first_stage)


@procedure
def _start_pairs(
    stage: Stage,
    goal: Goal,
    lq: Writes[LqData],
    iterate: Writes[Iterate],
    point: Writes[Interior],
    first: Writes[FirstStage],
    pairs: Writes[SuccessorPairs],
) -> None:
    first.v = at(Iterate.v, 0)
    first.u, iterate.z = stage.stability.safe_input, 0
    primal_dual.begin(stage, goal, pairs)
    lq.pair_count += pairs.dual.numel()
    point.average = ca.mmax(pairs.excess) + goal.target
    forward(move_first_input)
    forward(_add_cost)


def _add_cost(lq: LqProblem, iterate: Iterate, point: Writes[Interior]) -> None:
    """The first gap must suit what the safe input costs."""
    point.objective += ca.dot(iterate.v, lq.data.H @ iterate.v) / 2


@procedure
def _measure_pairs(
    stage: Stage,
    lq: LqProblem,
    goal: Goal,
    step: Direction,
    point: Writes[Interior],
    pairs: Writes[SuccessorPairs],
    added: Writes[_FirstStageCost],
) -> None:
    v, added.gradient = at(Iterate.v, 0), at(Interior.gradient, 0)
    primal_dual.move(pairs, step.length)
    is_first, count = equal(point.iterations, 0), pairs.dual.numel()
    below_worst = ca.mmax(pairs.excess) - pairs.excess + count * step.mean_centre
    pairs.slack = either(all_of(is_first, not_(goal.wants_cost)), below_worst, pairs.slack)
    centred = either(goal.wants_cost, step.mean_centre / pairs.slack, 1 / count)
    pairs.dual = either(is_first, centred, pairs.dual)

    primal_dual.measure(stage, goal, pairs, lq.inputs_of(v))
    point.average = ca.mmax(pairs.excess) + goal.target
    point.gap += ca.dot(pairs.slack, pairs.dual)
    # As for the ADC: stationarity is linear but for dual * normal.
    bilinear = ca.fabs(pairs.d_dual) * ca.sqrt(primal_dual.bend(stage, goal, pairs) * goal.target)
    point.dual_error += 2 * step.length**2 * total(bilinear)
    point.dual_error = ca.fmax(point.dual_error, 10 * primal_dual.mismatch(goal, pairs))
    are_met = any_of(not_(goal.wants_cost), primal_dual.are_met(stage, goal, pairs.excess))
    point.is_inside = all_of(point.is_inside, are_met)
    added.hessian, added.force = primal_dual.hessian(stage, goal, pairs), primal_dual.predictor(goal, pairs)
    forward(_add_to_first_stage)


def _add_to_first_stage(
    place: Place, lq: LqProblem, added: _FirstStageCost, data: Writes[LqData], point: Writes[Interior]
) -> None:
    is_first, force = equal(place.index, 0), ca.vertcat(ca.DM.zeros(lq.shape.nz), added.force)
    data.H = either(is_first, added.H + primal_dual.over_v(lq.shape, added.hessian), data.H)
    point.gradient = either(is_first, added.gradient + force, point.gradient)


@procedure
def _follow_step(
    stage: Stage, lq: LqProblem, goal: Goal, step: Writes[Direction], pairs: Writes[SuccessorPairs]
) -> None:
    du = lq.inputs_of(at(Iterate.dv, 0))
    step.blocking = ca.fmax(step.blocking, primal_dual.follow(stage, goal, pairs, du))
    step.cross += ca.dot(pairs.d_slack, pairs.d_dual)


@procedure
def _centre_pairs(
    stage: Stage, goal: Goal, step: Direction, pairs: Writes[SuccessorPairs], added: Writes[_FirstStageCost]
) -> None:
    """H has been factored by now, and is needed next as the cost's."""
    length = mehrotra.longest_step(step.blocking)
    added.hessian, added.force = 0, primal_dual.corrector(stage, goal, pairs, step.mean_centre, length)
    forward(_add_to_first_stage)
