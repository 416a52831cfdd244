"""The edges as further pairs of the interior-point method. They add to H and to the gradient of stage 0."""

from __future__ import annotations

import casadi as ca

from ....problem.sizes import INPUTS
from ....problem.stage import Stage
from ....program.logic import all_of, any_of, either, equal, not_, total
from ....program.state import Place, State, Writes, single
from ....program.statements import Body, Forward, Once, Pick
from ...interface import Budget, Goal, Solution
from ..form import Form, Lowered, V
from ..interior_point import Direction, FurtherPairs, Interior, interior_point
from ..recursion import Iterate
from . import pairs as edges
from .first_input import FIND_FIRST_STAGE, First, move_first_input
from .pairs import Pairs


class _FirstStage(State, private=True):
    H = single("without the edges", V, V)
    gradient = single("likewise", V)
    dv = single("the step", V)
    hessian = single("what the edges add to H", INPUTS, INPUTS)
    force = single("and to the gradient", INPUTS)


def with_rows() -> Body:
    """Statements that leave a point in Iterate, and say in `Solution.converged` if it is the optimum."""
    further = FurtherPairs(
        start=[FIND_FIRST_STAGE, Once(_begin_edges), Forward(move_first_input), Forward(_add_cost)],
        measure=[
            FIND_FIRST_STAGE,
            Pick(_FirstStage.gradient, Interior.gradient, First.zero, __name__),
            Once(_measure_edges),
            Forward(_add_to_first_stage),
        ],
        direction=[Pick(_FirstStage.dv, Iterate.dv, First.zero, __name__), Once(_follow_step)],
        centre=[Once(_centre_edges), Forward(_add_to_first_stage)],
    )
    return [
        Pick(_FirstStage.H, Lowered.H, First.zero, __name__),
        *interior_point(further),
        Once(_finish_edges),
        Forward(_add_to_first_stage),
    ]


def _begin_edges(
    stage: Stage,
    goal: Goal,
    form: Writes[Lowered],
    iterate: Writes[Iterate],
    point: Writes[Interior],
    first: Writes[First],
    pairs: Writes[Pairs],
) -> None:
    first.u, iterate.z = stage.stability.safe_input, 0
    edges.begin(stage, goal, pairs)
    form.pair_count += stage.problem.n_successors
    point.average = ca.mmax(pairs.excess) + goal.target


def _add_cost(form: Form, iterate: Iterate, point: Writes[Interior]) -> None:
    """The first gap must suit what the safe input costs."""
    point.objective += ca.dot(iterate.v, form.data.H @ iterate.v) / 2


def _measure_edges(
    stage: Stage,
    form: Form,
    goal: Goal,
    first: First,
    step: Direction,
    point: Writes[Interior],
    pairs: Writes[Pairs],
    added: Writes[_FirstStage],
) -> None:
    edges.move(pairs, step.length)
    is_first, count = equal(point.iterations, 0), stage.problem.n_successors
    below_worst = ca.mmax(pairs.excess) - pairs.excess + count * step.mean_centre
    pairs.slack = either(all_of(is_first, not_(goal.wants_cost)), below_worst, pairs.slack)
    centred = either(goal.wants_cost, step.mean_centre / pairs.slack, 1 / count)
    pairs.dual = either(is_first, centred, pairs.dual)

    edges.measure(stage, goal, pairs, form.inputs_of(first.v))
    point.average = ca.mmax(pairs.excess) + goal.target
    point.gap += ca.dot(pairs.slack, pairs.dual)
    # As for the ADC: stationarity is linear but for dual * normal.
    bilinear = ca.fabs(pairs.d_dual) * ca.sqrt(edges.bend(stage, goal, pairs) * goal.target)
    point.dual_error += 2 * step.length**2 * total(bilinear)
    point.dual_error = ca.fmax(point.dual_error, 10 * edges.mismatch(goal, pairs))
    are_met = any_of(not_(goal.wants_cost), edges.are_met(stage, goal, pairs.excess))
    point.is_inside = all_of(point.is_inside, are_met)
    added.hessian, added.force = edges.hessian(stage, goal, pairs), edges.predictor(goal, pairs)


def _add_to_first_stage(
    place: Place, form: Form, added: _FirstStage, data: Writes[Lowered], point: Writes[Interior]
) -> None:
    is_first, force = equal(place.index, 0), ca.vertcat(ca.DM.zeros(form.shape.nz), added.force)
    data.H = either(is_first, added.H + edges.over_v(form.shape, added.hessian), data.H)
    point.gradient = either(is_first, added.gradient + force, point.gradient)


def _follow_step(
    stage: Stage, form: Form, goal: Goal, first: _FirstStage, step: Writes[Direction], pairs: Writes[Pairs]
) -> None:
    step.reach = ca.fmax(step.reach, edges.follow(stage, goal, pairs, form.inputs_of(first.dv)))
    step.cross += ca.dot(pairs.d_slack, pairs.d_dual)


def _centre_edges(
    stage: Stage, goal: Goal, step: Direction, pairs: Writes[Pairs], added: Writes[_FirstStage]
) -> None:
    """H has been factored by now, and is needed next as the cost's."""
    length = 1 / ca.fmax(step.reach, 1)
    added.hessian, added.force = 0, edges.corrector(stage, goal, pairs, step.mean_centre, step.trust, length)


def _finish_edges(
    budget: Budget, pairs: Pairs, added: Writes[_FirstStage], solution: Writes[Solution]
) -> None:
    added.hessian, solution.multiplier = 0, pairs.dual
    solution.limit = either(solution.converged, 0, budget.limit_reached())
