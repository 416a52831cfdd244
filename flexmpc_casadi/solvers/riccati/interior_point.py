"""Mehrotra's primal-dual interior-point method, with one Riccati factorisation per iteration.

Each row has a pair (slack, dual), and each soft row a second one for its violation t:

    C v - t + slack = limit,    dual + dual_t = penalty,    slack * dual = centre.

Eliminating the pairs leaves  d_dual = barrier * (C dv) + push  and an LQ problem in dv. The ADC is
one more pair, (adc_slack, multiplier), and one dense row, which costs one more backward solve. In a local
model it is soft too, with the second pair (overrun, adc_penalty - multiplier).
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from ...problem.instance import Instance
from ...problem.sizes import INPUTS
from ...problem.stage import part, row_tolerance
from ...program.flow import Procedure, backward, break_if, forward, procedure, repeat
from ...program.logic import all_of, any_of, either, every, not_, total
from ...program.state import State, Writes, flag, per_stage, single
from ..interface import Budget, Solution, look_at_clock
from . import mehrotra
from .lq_problem import PAIRS, ROWS, LqProblem, V, Z
from .recursion import FactoredLq, Iterate, factor, roll_forward_affine

# More rows bind on a longer horizon, which gets two iterations for each stage within these limits.
_USUAL_ITERATIONS, _MOST_ITERATIONS = 64, 255
# The duality gap at which to stop, relative to the objective.
_GAP = 1e-9
# In the first iterations it is this share of that: where a row is barely active, inputs are off by its root.
_EARLY_SHARE, _EARLY_ITERATIONS = 0.02, 12
# The rest only affects the number of iterations, and is tuned on random problems and the paper's.
# The start: weights of the rows' stand-ins, the ADC's part in the first gap, and the first slacks.
_HARD_WEIGHT, _SOFT_WEIGHT, _ADC_IN_GAP = 0.3, 4, 10
_FIRST_ADC_SLACK, _LEAST_SLACK, _SLACK_OF_VIOLATION = 0.3, 0.05, 0.2
# Each step: a factor on Mehrotra's centring, and by what share at most it stays off the boundary.
_CENTRING, _WIDEST_MARGIN = 0.3, 5e-3


class FurtherPairs(NamedTuple):
    """Steps for constraints that are no rows of the LQ problem. Each runs after the rows' own part."""

    start: Procedure = lambda: None
    measure: Procedure = lambda: None
    direction: Procedure = lambda: None
    centre: Procedure = lambda: None


class Interior(State, owner="solvers.riccati", private=True):
    """What the method keeps beside Iterate, and how good the point is."""

    slack = per_stage("of the rows, then the violations of the soft ones", PAIRS)
    dual = per_stage("their duals", PAIRS)
    slack_inverse = per_stage("1 / slack", PAIRS)
    dual_inverse = per_stage("1 / dual", PAIRS)
    adc_slack = single("the ADC's slack")
    overrun = single("its violation, in a local model")
    excess = per_stage("C v - limit", ROWS)
    gradient = per_stage("of objective + multiplier * average", V)
    objective = single("the cost")
    average = single("the ADC's average")
    gap = single("the sum of slack * dual")
    first_gap = single("the gap at the start")
    dual_error = single("a bound on the error in stationarity, in terms of cost")
    is_inside = flag("the hard rows hold")
    iterations = single("so far")
    is_stuck = flag("a limit is reached, or no further iteration can help")


class Direction(State, owner="solvers.riccati", private=True):
    """A Newton step, the predictor's or the corrector's. Its primal part is `Iterate.dv`."""

    mean_centre = single("the slack * dual that the corrector aims at")
    trust = single("how far the predictor's second-order terms are believed, from 0 to 1")
    centre = per_stage("the same for each pair, with those terms", PAIRS)
    adc_centre = single("the same for the ADC")
    overrun_centre = single("and for its violation")
    push = per_stage("the part of d_dual that does not depend on dv", ROWS)
    to_go = single("p of the backward solve", Z)
    feedforward = per_stage("its result", INPUTS)
    adc_to_go = single("p of the backward solve for the ADC's row", Z)
    adc_feedforward = per_stage("its result: the feedforward per unit of d_multiplier", INPUTS)
    adc_slope = single("the change of the average along the step, at a fixed multiplier")
    adc_self = single("its change per unit of d_multiplier")
    d_slack = per_stage("the step in the slacks", PAIRS)
    d_dual = per_stage("the step in the duals", PAIRS)
    d_adc_slack = single("the step in the ADC's slack")
    d_overrun = single("the step in its violation")
    d_multiplier = single("the step in its multiplier")
    curvature = single("the average at dv")
    cross = single("the sum of d_slack * d_dual")
    blocking = single("the step meets the boundary at length 1 / blocking")
    length = single("the step length taken")


@procedure
def interior_point(
    further: FurtherPairs, point: Interior, budget: Budget, solution: Writes[Solution]
) -> None:
    """Leaves a point in Iterate, and says in `Solution.converged` if it is the optimum."""
    _start(further)
    with repeat(_MOST_ITERATIONS + 1):
        look_at_clock()
        _judge_point()
        break_if(any_of(solution.converged, point.is_stuck))
        factor()
        _predict(further)
        _correct(further)
        _take_step(further)
    solution.limit = either(solution.converged, 0, budget.limit_reached())


@procedure
def _start(
    further: FurtherPairs,
    lq: LqProblem,
    iterate: Writes[Iterate],
    point: Writes[Interior],
    step: Writes[Direction],
) -> None:
    """An LQ solution with quadratic stand-ins for the rows, so that it stays bounded; then centred pairs."""
    iterate.multiplier = either(lq.data.constrained, ca.fmax(iterate.multiplier, 1), iterate.multiplier)
    iterate.z, point.objective, point.average, point.iterations = lq.data.first_z, 0, 0, 0
    forward(_weigh_start)
    factor()
    forward(_roll_out_start)
    further.start()

    gap = ca.fmax(ca.fabs(point.objective) + _ADC_IN_GAP * iterate.multiplier * point.average, 1e-6)
    # The duals that balance a linear cost term are as large as it, however small the objective is.
    gap += lq.data.linear_cost_size
    # Far out some rows bind for long, with large duals. From small ones it takes many steps to get there.
    gap *= either(lq.data.is_long, lq.data.pair_count, 1)
    step.mean_centre, step.length = gap / lq.data.pair_count, 0
    point.adc_slack = ca.fmax(ca.fabs(lq.goal.target - point.average), _FIRST_ADC_SLACK * lq.goal.target)
    centred = ca.fmax(iterate.multiplier, step.mean_centre / point.adc_slack)
    iterate.multiplier = either(lq.data.constrained, centred, iterate.multiplier)
    if _has_soft_adc(lq):
        penalty = lq.local.adc_penalty
        iterate.multiplier = either(lq.data.constrained, ca.fmin(iterate.multiplier, penalty / 2), 1)
        point.overrun = step.mean_centre / (penalty - iterate.multiplier)
    point.first_gap = point.dual_error = gap
    _reset_measures(point)
    forward(_centre_rows)
    forward(_move_and_measure)
    further.measure()


def _weigh_start(lq: LqProblem, iterate: Writes[Iterate]) -> None:
    data = lq.data
    width = ca.fmax(ca.fabs(data.limit), data.row_unit)
    soft = _SOFT_WEIGHT * ca.fmin(data.penalty * lq.of_soft(data.row_unit), 1)
    iterate.barrier = ca.vertcat(_HARD_WEIGHT * ca.DM.ones(lq.shape.hard), soft) / width**2


def _roll_out_start(lq: FactoredLq, iterate: Writes[Iterate], point: Writes[Interior]) -> None:
    roll_forward_affine(lq, iterate)
    _add_objective(lq, iterate, point, lq.of_soft(ca.fmax(lq.excess(iterate.v), 0)))


def _centre_rows(
    lq: LqProblem, iterate: Writes[Iterate], point: Writes[Interior], step: Writes[Direction]
) -> None:
    """Put every pair on slack * dual = mean_centre."""
    iterate.dv, step.d_slack, step.d_dual = 0, 0, 0
    margin = -lq.excess(iterate.v)
    hard = ca.fmax(lq.of_hard(margin), -_SLACK_OF_VIOLATION * lq.of_hard(margin))
    hard = ca.fmax(hard, _LEAST_SLACK * lq.of_hard(lq.data.row_unit))
    # slack - t = margin and centre / slack + centre / t = penalty, solved without cancellation.
    margin, width = lq.of_soft(margin), step.mean_centre / lq.data.penalty
    smaller = width + width**2 / (ca.sqrt(width**2 + margin**2 / 4) + ca.fabs(margin) / 2)
    point.slack = ca.vertcat(hard, smaller + ca.fmax(margin, 0), smaller + ca.fmax(-margin, 0))
    point.dual = step.mean_centre / point.slack


def _move_and_measure(
    lq: LqProblem, step: Direction, iterate: Writes[Iterate], point: Writes[Interior]
) -> None:
    shape, data = lq.shape, lq.data
    violations = slice(shape.rows, shape.rows + shape.soft)
    iterate.v += step.length * iterate.dv
    if shape.rows:
        point.slack += step.length * step.d_slack
        point.dual += step.length * step.d_dual
        point.gap += ca.dot(point.slack, point.dual)
        point.slack_inverse, point.dual_inverse = 1 / point.slack, 1 / point.dual
        point.excess = lq.excess(iterate.v)
        ratio = point.slack * point.dual_inverse
        hard = lq.of_hard(point.dual) * lq.of_hard(point.slack_inverse)
        iterate.barrier = ca.vertcat(hard, 1 / (lq.of_soft(ratio) + part(ratio, violations)))
    if shape.rows and shape.is_local:
        dual, slack = point.dual[: shape.rows], point.slack[: shape.rows]
        iterate.dual = either(dual * data.row_unit**2 > slack, dual, 0)
    if shape.hard:
        tolerance = 0.1 * row_tolerance(lq.of_hard(data.limit), lq.of_hard(data.row_unit))
        point.is_inside = all_of(point.is_inside, every(lq.of_hard(point.excess) <= tolerance))
    point.gradient = _add_objective(lq, iterate, point, part(point.slack, violations))


@procedure
def _judge_point(
    lq: FactoredLq,
    scaled: Instance,
    budget: Budget,
    iterate: Iterate,
    point: Writes[Interior],
    solution: Writes[Solution],
) -> None:
    constrained = lq.data.constrained
    cost = ca.fmax(ca.fabs(point.objective), lq.data.zero_objective)
    allowed_gap = _GAP * either(lq.goal.wants_cost, cost, ca.fmax(point.average, lq.goal.target))
    most = ca.fmin(ca.fmax(2 * lq.data.length, _USUAL_ITERATIONS), _MOST_ITERATIONS)
    has_time = all_of(point.iterations < most, not_(budget.limit_reached()))
    share = either(all_of(has_time, point.iterations < _EARLY_ITERATIONS), _EARLY_SHARE, 1)
    point.gap += either(constrained, point.adc_slack * iterate.multiplier, 0)
    average, has_minimum = point.average, not_(lq.lacks_minimum)
    if _has_soft_adc(lq):
        point.gap += either(constrained, point.overrun * (lq.local.adc_penalty - iterate.multiplier), 0)
        allowed_gap += either(constrained, _GAP * lq.local.adc_penalty * point.overrun, 0)
        average -= point.overrun
    adc_gap = either(constrained, iterate.multiplier * ca.fabs(average + point.adc_slack - lq.goal.target), 0)
    solution.converged = all_of(
        point.gap + adc_gap <= share * allowed_gap,
        point.dual_error <= 100 * allowed_gap,
        any_of(not_(constrained), average <= lq.goal.target * (1 + 0.3 * scaled.tightening)),
        point.is_inside,
        has_minimum,
    )
    is_hopeful = all_of(point.gap < 1e16 * point.first_gap, point.gap > 1e-12 * allowed_gap)
    point.is_stuck = not_(all_of(is_hopeful, has_time, has_minimum))


@procedure
def _predict(further: FurtherPairs, step: Writes[Direction]) -> None:
    """Newton's step to slack * dual = 0."""
    step.to_go, step.adc_to_go, step.adc_slope, step.adc_self = 0, 0, 0, 0
    step.adc_centre, step.overrun_centre, step.curvature = 0, 0, 0
    backward(_solve_predictor)
    _find_direction()
    further.direction()


def _solve_predictor(lq: FactoredLq, iterate: Iterate, point: Interior, step: Writes[Direction]) -> None:
    if lq.shape.has_adc:
        normal = lq.pad(iterate.normal)
        step.adc_feedforward, q, step.adc_to_go = lq.back_solve(normal, step.adc_to_go)
        step.adc_self += ca.dot(step.adc_feedforward, q)
    step.centre = 0
    _back_solve(lq, iterate, point, step, point.excess, point.gradient)


@procedure
def _find_direction(
    lq: LqProblem, point: Interior, iterate: Writes[Iterate], step: Writes[Direction]
) -> None:
    """The ADC's row is  normal' dv - (slack / mu) d_mu = target - average - curvature - centre / mu."""
    constrained, mu = lq.data.constrained, iterate.multiplier
    if lq.shape.has_adc:
        residual = point.average + step.curvature - lq.goal.target + step.adc_centre / mu
        compliance = point.adc_slack / mu - step.adc_self
        if _has_soft_adc(lq):
            spare = lq.local.adc_penalty - mu
            residual, compliance = residual - step.overrun_centre / spare, compliance + point.overrun / spare
        change = (residual + step.adc_slope) / compliance
        step.d_multiplier = either(constrained, change, 0)
        step.d_adc_slack = either(
            constrained, (step.adc_centre - point.adc_slack * change) / mu - point.adc_slack, 0
        )
    step.blocking = either(
        constrained, ca.fmax(-step.d_adc_slack / point.adc_slack, -step.d_multiplier / mu), 0
    )
    iterate.z, step.curvature, step.cross = 0, 0, step.d_adc_slack * step.d_multiplier
    if _has_soft_adc(lq):
        grown = (step.overrun_centre + point.overrun * step.d_multiplier) / spare
        step.d_overrun = either(constrained, grown - point.overrun, 0)
        blocking = ca.fmax(-step.d_overrun / point.overrun, step.d_multiplier / spare)
        step.blocking = ca.fmax(step.blocking, either(constrained, blocking, 0))
        step.cross -= step.d_overrun * step.d_multiplier
    forward(_roll_out_direction)


def _roll_out_direction(
    lq: FactoredLq, point: Interior, iterate: Writes[Iterate], step: Writes[Direction]
) -> None:

    adc_part = step.d_multiplier * step.adc_feedforward if lq.shape.has_adc else 0
    iterate.dv = lq.roll_forward(iterate, step.feedforward + adc_part)
    if lq.shape.has_adc:
        step.curvature += lq.quadratic_term(iterate.dv)[0]
    if lq.shape.rows:
        d_dual = iterate.barrier * lq.apply(iterate.dv) + step.push
        step.d_dual = ca.vertcat(d_dual, -lq.of_soft(d_dual))
        step.d_slack = (step.centre - point.slack * step.d_dual) * point.dual_inverse - point.slack
        shrinking = ca.fmin(step.d_slack * point.slack_inverse, step.d_dual * point.dual_inverse)
        step.blocking = ca.fmax(step.blocking, ca.mmax(-shrinking))
        step.cross += ca.dot(step.d_slack, step.d_dual)


@procedure
def _correct(further: FurtherPairs, lq: LqProblem, point: Interior, step: Writes[Direction]) -> None:
    """Newton's step to the central path, with the predictor's second-order terms."""
    length = mehrotra.longest_step(step.blocking)
    sigma = mehrotra.centring(length, step.cross, point.gap, _CENTRING)
    step.mean_centre, step.trust = sigma * point.gap / lq.data.pair_count, mehrotra.trust(length)
    step.adc_centre = step.mean_centre - step.trust * step.d_adc_slack * step.d_multiplier
    if _has_soft_adc(lq):
        step.overrun_centre = step.mean_centre + step.trust * step.d_overrun * step.d_multiplier
    step.curvature *= step.trust * length
    step.d_multiplier *= step.trust * length
    step.to_go, step.adc_slope = 0, 0
    further.centre()
    backward(_solve_corrector)
    _find_direction()
    further.direction()


def _solve_corrector(lq: FactoredLq, iterate: Iterate, point: Interior, step: Writes[Direction]) -> None:
    shape, excess, gradient = lq.shape, point.excess, point.gradient
    if shape.rows:
        step.centre = step.mean_centre - step.trust * step.d_slack * step.d_dual
        offset = step.centre * point.dual_inverse
        excess += offset[: shape.rows]
        if shape.soft:
            excess -= ca.vertcat(ca.DM.zeros(shape.hard), offset[shape.rows :])
    if shape.has_adc:
        gradient += lq.pad(step.d_multiplier * lq.quadratic_term(iterate.dv)[1])
    _back_solve(lq, iterate, point, step, excess, gradient)


@procedure
def _take_step(
    further: FurtherPairs,
    lq: LqProblem,
    iterate: Writes[Iterate],
    point: Writes[Interior],
    step: Writes[Direction],
    budget: Writes[Budget],
) -> None:
    sigma = step.mean_centre * lq.data.pair_count / point.gap
    step.length = mehrotra.step_length(step.blocking, sigma, _WIDEST_MARGIN)
    # Stationarity is linear but for multiplier * normal, whose error this bounds in terms of cost.
    bilinear = (
        2 * step.length**2 * ca.fabs(step.d_multiplier) * ca.sqrt(ca.fabs(step.curvature) * lq.goal.target)
    )
    point.dual_error = (1 - step.length) * point.dual_error + bilinear
    iterate.multiplier += step.length * step.d_multiplier
    point.adc_slack += step.length * step.d_adc_slack
    if _has_soft_adc(lq):
        point.overrun += step.length * step.d_overrun
    budget.iterations += lq.shape.iteration_count
    point.iterations += 1
    _reset_measures(point)
    forward(_move_and_measure)
    further.measure()


def _has_soft_adc(lq: LqProblem) -> bool:
    return lq.shape.is_local and lq.shape.has_adc


def _reset_measures(point: Writes[Interior]) -> None:
    point.gap, point.objective, point.average, point.is_inside = 0, 0, 0, True


def _add_objective(
    lq: LqProblem, iterate: Writes[Iterate], point: Writes[Interior], violation: ca.MX
) -> ca.MX:
    """Add the stage's objective and average. Returns the gradient of objective + multiplier * average."""
    data = lq.data
    gradient = data.H @ iterate.v
    point.objective += ca.dot(iterate.v, gradient) / 2
    if lq.shape.soft:
        point.objective += total(lq.of_soft(data.mask) * data.penalty * violation)
    if lq.shape.has_linear_term:
        point.objective += ca.dot(data.c, iterate.v)
        gradient += data.c
    if lq.shape.has_adc:
        share, iterate.normal = lq.average_term(iterate.v)
        point.average += share
        gradient += lq.pad(iterate.multiplier * iterate.normal)
    return gradient


def _back_solve(
    lq: FactoredLq, iterate: Iterate, point: Interior, step: Writes[Direction], excess: ca.MX, gradient: ca.MX
) -> None:
    if lq.shape.rows:
        step.push = iterate.barrier * excess
        gradient += lq.apply_transposed(point.dual[: lq.shape.rows] + step.push)
    step.feedforward, q, step.to_go = lq.back_solve(gradient, step.to_go)
    if lq.shape.has_adc:
        step.adc_slope += ca.dot(step.adc_feedforward, q)
