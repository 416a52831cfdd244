"""Mehrotra's primal-dual interior-point method, with one Riccati factorisation per iteration.

Each row has a pair (slack, dual), and each soft row a second one for its violation t:

    C v - t + slack = limit,    dual + dual_t = penalty,    slack * dual = centre.

Eliminating the pairs leaves  d_dual = barrier * (C dv) + push  and an LQ problem in dv. The ADC is
one more pair, (room, multiplier), and one dense row, which costs one more backward solve. In a local form
it is soft too, with the second pair (overrun, price - multiplier).
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca

from ...problem.instance import Instance
from ...problem.sizes import INPUTS
from ...problem.stage import part, row_tolerance
from ...program.logic import all_of, any_of, either, every, not_, total
from ...program.state import State, Writes, flag, per_stage, single
from ...program.statements import Backward, Body, Forward, Once, While
from ..interface import LOOK_AT_CLOCK, Budget, Goal, Solution
from .form import PAIRS, ROWS, Form, V, Z
from .recursion import FACTOR, Factors, Iterate, back_solve, lacks_minimum, roll_forward, roll_forward_affine

_MOST_ITERATIONS = 64
# The duality gap at which to stop, relative to the objective.
_GAP = 1e-9
# In the first iterations it is this share of that: where a row is barely active, inputs are off by its root.
_EARLY_SHARE, _EARLY_ITERATIONS = 0.02, 12
# The rest only affects the number of iterations, and is tuned on random problems and the paper's.
# The start: weights of the rows' stand-ins, the ADC's part in the first gap, and the first slacks.
_HARD_PULL, _SOFT_PULL, _ADC_IN_GAP = 0.3, 4, 10
_FIRST_ROOM, _LEAST_SLACK, _SLACK_OF_VIOLATION = 0.3, 0.05, 0.2
# Each step: a factor on Mehrotra's centring, and by what share it stays off the boundary.
_CENTRING, _CLOSEST, _FARTHEST = 0.3, 1e-6, 5e-3


class FurtherPairs(NamedTuple):
    """Statements for constraints that are no rows of the form. Each runs after the rows' own part."""

    start: Body = ()
    measure: Body = ()
    direction: Body = ()
    centre: Body = ()


def interior_point(further: FurtherPairs | None = None) -> Body:
    """Statements that leave a point in Iterate, and say in `Solution.converged` if it is the optimum."""
    further = further or FurtherPairs()
    start = [
        Once(_begin),
        Forward(_weigh_start),
        *FACTOR,
        Forward(_roll_out_start),
        *further.start,
        Once(_centre_adc),
        Forward(_centre_rows),
    ]
    direction = [Once(_solve_adc_row), Forward(_find_direction), *further.direction]
    predictor = [Backward(_solve_predictor), *direction]
    corrector = [Once(_choose_centre), *further.centre, Backward(_solve_corrector), *direction]
    move = [Forward(_move_and_measure), *further.measure, LOOK_AT_CLOCK, Once(_judge_point)]
    iteration = [*FACTOR, *predictor, *corrector, Once(_choose_step_length), *move]
    return [*start, *move, While(Interior.go_on, _MOST_ITERATIONS, iteration)]


class Interior(State, owner="solvers.riccati", private=True):
    """What the method keeps beside Iterate, and how good the point is."""

    slack = per_stage("of the rows, then the violations of the soft ones", PAIRS)
    dual = per_stage("their duals", PAIRS)
    slack_inverse = per_stage("1 / slack", PAIRS)
    dual_inverse = per_stage("1 / dual", PAIRS)
    room = single("the ADC's slack")
    overrun = single("its violation, in a local form")
    excess = per_stage("C v - limit", ROWS)
    gradient = per_stage("of objective + multiplier * average", V)
    objective = single("the cost")
    average = single("the ADC's average")
    gap = single("the sum of slack * dual")
    first_gap = single("the gap at the start")
    dual_error = single("a bound on the error in stationarity, in terms of cost")
    is_inside = flag("the hard rows hold")
    iterations = single("so far")
    go_on = flag("another iteration follows")


class Direction(State, owner="solvers.riccati", private=True):
    """A Newton step, the predictor's or the corrector's. Its primal part is `Iterate.dv`."""

    mean_centre = single("the slack * dual that the corrector aims at")
    trust = single("how far the predictor's second-order terms are believed, from 0 to 1")
    centre = per_stage("the aim of each pair, with those terms", PAIRS)
    adc_centre = single("the same for the ADC")
    overrun_centre = single("and for its violation")
    push = per_stage("the part of d_dual that does not depend on dv", ROWS)
    to_go = single("p of the backward solve", Z)
    feedforward = per_stage("its result", INPUTS)
    adc_to_go = single("p of the backward solve for the ADC's row", Z)
    adc_feedforward = per_stage("its result: the feedforward per unit of d_multiplier", INPUTS)
    adc_slope = single("the change of the average along the step, with the multiplier held")
    adc_self = single("its change per unit of d_multiplier")
    d_slack = per_stage("the step in the slacks", PAIRS)
    d_dual = per_stage("the step in the duals", PAIRS)
    d_room = single("the step in the ADC's slack")
    d_overrun = single("the step in its violation")
    d_multiplier = single("the step in its multiplier")
    curvature = single("the average at dv")
    cross = single("the sum of d_slack * d_dual")
    reach = single("the step meets the boundary at length 1 / reach")
    length = single("the step length taken")


def _begin(form: Form, iterate: Writes[Iterate], point: Writes[Interior]) -> None:
    iterate.multiplier = either(form.data.constrained, ca.fmax(iterate.multiplier, 1), iterate.multiplier)
    iterate.z, point.objective, point.average, point.iterations = form.data.first_z, 0, 0, 0


def _weigh_start(form: Form, iterate: Writes[Iterate]) -> None:
    """The start is an LQ solution with quadratic stand-ins for the rows, so it stays bounded."""
    if form.shape.rows:
        data = form.data
        reach = ca.fmax(ca.fabs(data.limit), data.row_unit)
        pull = ca.fmin(data.penalty * form.of_soft(data.row_unit), 1)
        iterate.barrier = ca.vertcat(_HARD_PULL * ca.DM.ones(form.shape.hard), _SOFT_PULL * pull) / reach**2


def _roll_out_start(form: Form, factors: Factors, iterate: Writes[Iterate], point: Writes[Interior]) -> None:
    roll_forward_affine(form, factors, iterate)
    _add_objective(form, iterate, point, form.of_soft(ca.fmax(form.excess(iterate.v), 0)))


def _centre_adc(
    form: Form, goal: Goal, iterate: Writes[Iterate], point: Writes[Interior], step: Writes[Direction]
) -> None:
    gap = ca.fmax(ca.fabs(point.objective) + _ADC_IN_GAP * iterate.multiplier * point.average, 1e-6)
    # The duals that hold a pull are as large as it, however small the objective is.
    gap += form.data.linear_cost_size
    # Far out some rows bind for long, with large duals. From small ones it takes many steps to get there.
    gap *= either(form.data.is_long, form.data.pair_count, 1)
    step.mean_centre, step.length = gap / form.data.pair_count, 0
    point.room = ca.fmax(ca.fabs(goal.target - point.average), _FIRST_ROOM * goal.target)
    centred = ca.fmax(iterate.multiplier, step.mean_centre / point.room)
    iterate.multiplier = either(form.data.constrained, centred, iterate.multiplier)
    if _has_soft_adc(form):
        price = form.local.price
        iterate.multiplier = either(form.data.constrained, ca.fmin(iterate.multiplier, price / 2), 1)
        point.overrun = step.mean_centre / (price - iterate.multiplier)
    point.first_gap = point.dual_error = gap
    _reset_measures(point)


def _centre_rows(
    form: Form, iterate: Writes[Iterate], point: Writes[Interior], step: Writes[Direction]
) -> None:
    """Put every pair on slack * dual = mean_centre."""
    iterate.dv, step.d_slack, step.d_dual = 0, 0, 0
    if not form.shape.rows:
        return
    room = -form.excess(iterate.v)
    hard = ca.fmax(form.of_hard(room), -_SLACK_OF_VIOLATION * form.of_hard(room))
    hard = ca.fmax(hard, _LEAST_SLACK * form.of_hard(form.data.row_unit))
    # slack - t = room and centre / slack + centre / t = penalty, solved without cancellation.
    room, width = form.of_soft(room), step.mean_centre / form.data.penalty
    smaller = width + width**2 / (ca.sqrt(width**2 + room**2 / 4) + ca.fabs(room) / 2)
    point.slack = ca.vertcat(hard, smaller + ca.fmax(room, 0), smaller + ca.fmax(-room, 0))
    point.dual = step.mean_centre / point.slack


def _move_and_measure(form: Form, step: Direction, iterate: Writes[Iterate], point: Writes[Interior]) -> None:
    shape, data = form.shape, form.data
    violations = slice(shape.rows, shape.rows + shape.soft)
    iterate.v += step.length * iterate.dv
    if shape.rows:
        point.slack += step.length * step.d_slack
        point.dual += step.length * step.d_dual
        point.gap += ca.dot(point.slack, point.dual)
        point.slack_inverse, point.dual_inverse = 1 / point.slack, 1 / point.dual
        point.excess = form.excess(iterate.v)
        ratio = point.slack * point.dual_inverse
        hard = form.of_hard(point.dual) * form.of_hard(point.slack_inverse)
        iterate.barrier = ca.vertcat(hard, 1 / (form.of_soft(ratio) + part(ratio, violations)))
    if shape.rows and shape.is_local:
        dual, slack = point.dual[: shape.rows], point.slack[: shape.rows]
        iterate.dual = either(dual * data.row_unit**2 > slack, dual, 0)
    if shape.hard:
        tolerance = 0.1 * row_tolerance(form.of_hard(data.limit), form.of_hard(data.row_unit))
        point.is_inside = all_of(point.is_inside, every(form.of_hard(point.excess) <= tolerance))
    point.gradient = _add_objective(form, iterate, point, part(point.slack, violations))


def _judge_point(
    form: Form,
    scaled: Instance,
    goal: Goal,
    budget: Budget,
    factors: Factors,
    iterate: Iterate,
    point: Writes[Interior],
    step: Writes[Direction],
    solution: Writes[Solution],
) -> None:
    constrained = form.data.constrained
    cost = ca.fmax(ca.fabs(point.objective), form.data.zero_objective)
    allowed_gap = _GAP * either(goal.wants_cost, cost, ca.fmax(point.average, goal.target))
    has_time = all_of(point.iterations < _MOST_ITERATIONS, not_(budget.limit_reached()))
    share = either(all_of(has_time, point.iterations < _EARLY_ITERATIONS), _EARLY_SHARE, 1)
    point.gap += either(constrained, point.room * iterate.multiplier, 0)
    average, has_minimum = point.average, not_(lacks_minimum(form.shape, factors))
    if _has_soft_adc(form):
        point.gap += either(constrained, point.overrun * (form.local.price - iterate.multiplier), 0)
        allowed_gap += either(constrained, _GAP * form.local.price * point.overrun, 0)
        average, step.overrun_centre = average - point.overrun, 0
    adc_gap = either(constrained, iterate.multiplier * ca.fabs(average + point.room - goal.target), 0)
    solution.converged = all_of(
        point.gap + adc_gap <= share * allowed_gap,
        point.dual_error <= 100 * allowed_gap,
        any_of(not_(constrained), average <= goal.target * (1 + 0.3 * scaled.tightening)),
        point.is_inside,
        has_minimum,
    )
    is_hopeful = all_of(point.gap < 1e16 * point.first_gap, point.gap > 1e-12 * allowed_gap)
    point.go_on = all_of(not_(solution.converged), is_hopeful, has_time, has_minimum)
    step.to_go, step.adc_to_go, step.adc_slope, step.adc_self, step.adc_centre, step.curvature = (0,) * 6


def _solve_predictor(
    form: Form, factors: Factors, iterate: Iterate, point: Interior, step: Writes[Direction]
) -> None:
    if form.shape.has_adc:
        normal = form.pad(iterate.normal)
        step.adc_feedforward, q, step.adc_to_go = back_solve(form, factors, normal, step.adc_to_go)
        step.adc_self += ca.dot(step.adc_feedforward, q)
    step.centre = 0
    _back_solve(form, factors, iterate, point, step, point.excess, point.gradient)


def _solve_adc_row(
    form: Form, goal: Goal, point: Interior, iterate: Writes[Iterate], step: Writes[Direction]
) -> None:
    """normal' dv - (room / mu) d_mu = target - average - curvature - centre / mu."""
    constrained, mu = form.data.constrained, iterate.multiplier
    if form.shape.has_adc:
        residual = point.average + step.curvature - goal.target + step.adc_centre / mu
        compliance = point.room / mu - step.adc_self
        if _has_soft_adc(form):
            spare = form.local.price - mu
            residual, compliance = residual - step.overrun_centre / spare, compliance + point.overrun / spare
        change = (residual + step.adc_slope) / compliance
        step.d_multiplier = either(constrained, change, 0)
        step.d_room = either(constrained, (step.adc_centre - point.room * change) / mu - point.room, 0)
    step.reach = either(constrained, ca.fmax(-step.d_room / point.room, -step.d_multiplier / mu), 0)
    iterate.z, step.curvature, step.cross = 0, 0, step.d_room * step.d_multiplier
    if _has_soft_adc(form):
        grown = (step.overrun_centre + point.overrun * step.d_multiplier) / spare
        step.d_overrun = either(constrained, grown - point.overrun, 0)
        reach = ca.fmax(-step.d_overrun / point.overrun, step.d_multiplier / spare)
        step.reach = ca.fmax(step.reach, either(constrained, reach, 0))
        step.cross -= step.d_overrun * step.d_multiplier


def _find_direction(
    form: Form, factors: Factors, point: Interior, iterate: Writes[Iterate], step: Writes[Direction]
) -> None:
    """The step in all variables."""
    adc_part = step.d_multiplier * step.adc_feedforward if form.shape.has_adc else 0
    iterate.dv = roll_forward(form, factors, iterate, step.feedforward + adc_part)
    if form.shape.has_adc:
        step.curvature += form.quadratic_term(iterate.dv)[0]
    if form.shape.rows:
        d_dual = iterate.barrier * form.apply(iterate.dv) + step.push
        step.d_dual = ca.vertcat(d_dual, -form.of_soft(d_dual))
        step.d_slack = (step.centre - point.slack * step.d_dual) * point.dual_inverse - point.slack
        shrinking = ca.fmin(step.d_slack * point.slack_inverse, step.d_dual * point.dual_inverse)
        step.reach = ca.fmax(step.reach, ca.mmax(-shrinking))
        step.cross += ca.dot(step.d_slack, step.d_dual)


def _choose_centre(form: Form, point: Interior, step: Writes[Direction]) -> None:
    """Mehrotra's rule: centre the more, the less the predictor could gain."""
    length = 1 / ca.fmax(step.reach, 1)
    shrink = ca.fmin(1 - length + length**2 * step.cross / point.gap, 1)
    step.mean_centre = ca.fmax(_CENTRING * shrink * shrink**2, 1e-6) * point.gap / form.data.pair_count
    # After a short predictor its second-order terms are too large to be believed.
    step.trust = ca.fmin(3 * length, 1)
    step.adc_centre = step.mean_centre - step.trust * step.d_room * step.d_multiplier
    if _has_soft_adc(form):
        step.overrun_centre = step.mean_centre + step.trust * step.d_overrun * step.d_multiplier
    step.curvature *= step.trust * length
    step.d_multiplier *= step.trust * length
    step.to_go, step.adc_slope = 0, 0


def _solve_corrector(
    form: Form, factors: Factors, iterate: Iterate, point: Interior, step: Writes[Direction]
) -> None:
    shape, excess, gradient = form.shape, point.excess, point.gradient
    if shape.rows:
        step.centre = step.mean_centre - step.trust * step.d_slack * step.d_dual
        shift = step.centre * point.dual_inverse
        excess += shift[: shape.rows]
        if shape.soft:
            excess -= ca.vertcat(ca.DM.zeros(shape.hard), shift[shape.rows :])
    if shape.has_adc:
        gradient += form.pad(step.d_multiplier * form.quadratic_term(iterate.dv)[1])
    _back_solve(form, factors, iterate, point, step, excess, gradient)


def _choose_step_length(
    form: Form,
    goal: Goal,
    iterate: Writes[Iterate],
    point: Writes[Interior],
    step: Writes[Direction],
    budget: Writes[Budget],
) -> None:
    centring = step.mean_centre * form.data.pair_count / point.gap
    step.length = 1 / ca.fmax(step.reach / (1 - ca.fmin(ca.fmax(centring, _CLOSEST), _FARTHEST)), 1)
    # Stationarity is linear but for multiplier * normal, whose error this bounds in terms of cost.
    bilinear = (
        2 * step.length**2 * ca.fabs(step.d_multiplier) * ca.sqrt(ca.fabs(step.curvature) * goal.target)
    )
    point.dual_error = (1 - step.length) * point.dual_error + bilinear
    iterate.multiplier += step.length * step.d_multiplier
    point.room += step.length * step.d_room
    if _has_soft_adc(form):
        point.overrun += step.length * step.d_overrun
    budget.iterations += form.shape.iteration_count
    point.iterations += 1
    _reset_measures(point)


def _has_soft_adc(form: Form) -> bool:
    return form.shape.is_local and form.shape.has_adc


def _reset_measures(point: Writes[Interior]) -> None:
    point.gap, point.objective, point.average, point.is_inside = 0, 0, 0, True


def _add_objective(form: Form, iterate: Writes[Iterate], point: Writes[Interior], violation: ca.MX) -> ca.MX:
    """Add the stage's objective and average. Returns the gradient of objective + multiplier * average."""
    data = form.data
    gradient = data.H @ iterate.v
    point.objective += ca.dot(iterate.v, gradient) / 2
    if form.shape.soft:
        point.objective += total(form.of_soft(data.mask) * data.penalty * violation)
    if form.shape.has_linear_term:
        point.objective += ca.dot(data.c, iterate.v)
        gradient += data.c
    if form.shape.has_adc:
        share, iterate.normal = form.average_term(iterate.v)
        point.average += share
        gradient += form.pad(iterate.multiplier * iterate.normal)
    return gradient


def _back_solve(
    form: Form,
    factors: Factors,
    iterate: Iterate,
    point: Interior,
    step: Writes[Direction],
    excess: ca.MX,
    gradient: ca.MX,
) -> None:
    if form.shape.rows:
        step.push = iterate.barrier * excess
        gradient += form.apply_transposed(point.dual[: form.shape.rows] + step.push)
    step.feedforward, q, step.to_go = back_solve(form, factors, gradient, step.to_go)
    if form.shape.has_adc:
        step.adc_slope += ca.dot(step.adc_feedforward, q)
