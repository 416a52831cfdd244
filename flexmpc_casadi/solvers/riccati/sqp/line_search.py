"""From the solution of the local model to a trial of lower merit.

The merit is the objective, plus a weight times the violation of the rows and another times that of the ADC.
Where a whole step fails, the model is shifted by its error at the trial and solved again: a second-order
correction. These also make the last step feasible. If they fail too, the step is halved along the parabola
from the first solution to the corrected one, which follows a curved valley.
"""

from __future__ import annotations

import casadi as ca

from ....problem.scaling import TIGHTENING
from ....program.flow import backward, break_if, forward, procedure, repeat, return_if, when
from ....program.logic import all_of, any_of, either, equal, largest, not_, total
from ....program.state import State, Writes, flag, single
from ...interface import Budget, Solution
from ..lq_problem import LocalData, LqData, Z
from ..recursion import Iterate
from ..solver import solve_stagewise
from .rollout import Move, roll_out_trial
from .state import NonlinearProblem, Point, Trial, Weights

_MOST_CORRECTIONS, _MOST_LAST_CORRECTIONS, _MOST_HALVINGS = 3, 8, 9
# The share of the predicted gain that a trial must make.
_SUFFICIENT = 1e-3
# The merit's weights are this multiple of the duals.
_MARGIN = 1.5
# A gain below this share of the objective is not worth a further step.
_NEGLIGIBLE = 1e-9


class Forecast(State, owner="solvers.riccati.sqp"):
    """What the local model says of the whole step."""

    is_exact = flag("it has been solved to the end")
    cost = single("the change of the cost")
    violation = single("of the rows, after the step")
    average = single("of the ADC, after the step")
    square = single("of the step, in units")
    largest_dual = single("of the elastic rows, per unit")
    merit = single("of the present point")
    gain = single("by how much the merit falls")
    noise = single("the rounding error of the merit")
    is_negligible = flag("the gain is not worth a further step")
    is_last = flag("the user's budget allows no further step")


class LineSearch(State, owner="solvers.riccati.sqp"):
    corrections = single("how many there have been")
    last_error = single("by how much the trial before has missed the forecast, or its constraints")
    row_margin = single("how far inside the rows a correction aims, so that a last step gets there")
    adc_margin = single("and how far inside the ADC")
    later_step = single("from the point to the trial, at the stage after this one", Z)
    has_found = flag("the last trial is good enough")
    gain = single("by how much it lowers the merit")


@procedure
def line_search(
    nlp: NonlinearProblem,
    point: Point,
    trial: Trial,
    weights: Weights,
    forecast: Forecast,
    search: Writes[LineSearch],
    move: Writes[Move],
) -> None:
    """Leaves a Trial, and says in `LineSearch.has_found` if it is to be taken."""
    _make_forecast()
    search.has_found, search.corrections, search.last_error = False, 0, ca.inf
    search.row_margin, search.adc_margin = 0, 0
    move.length, move.remaining_gap, move.fixes_states, move.state_bound = 1, 0, False, ca.inf
    return_if(not_(forecast.square < ca.inf))

    with repeat(1 + _MOST_LAST_CORRECTIONS + _MOST_HALVINGS):
        roll_out_trial()
        for_gaps = (forecast.merit - _merit(nlp, weights, point)) * move.remaining_gap
        search.gain = forecast.merit - _merit(nlp, weights, trial) - for_gaps
        # Of a model that is solved only to its tolerance, the gain can be negative.
        needed = ca.fmin(_SUFFICIENT * move.length * forecast.gain, 2 * forecast.gain)
        is_first_plan = all_of(forecast.is_last, nlp.is_feasible(trial), not_(nlp.is_feasible(point)))
        is_good = any_of(search.gain >= needed - forecast.noise, is_first_plan)

        corrects = all_of(equal(move.length, 1), _wants_correction(nlp, trial, forecast, search, is_good))
        search.has_found = all_of(is_good, not_(corrects))
        move.length *= either(any_of(is_good, corrects), 1, 0.5)
        move.remaining_gap = 1 - move.length
        with when(corrects):
            _correct_step()
        break_if(any_of(search.has_found, move.length < 0.5**_MOST_HALVINGS))


@procedure
def _correct_step(
    nlp: NonlinearProblem, trial: Trial, forecast: Forecast, search: Writes[LineSearch]
) -> None:
    search.corrections, search.later_step = search.corrections + 1, 0
    tightens = all_of(forecast.is_last, not_(forecast.is_negligible), search.corrections > 1)
    search.row_margin += either(tightens, trial.violation, 0)
    search.adc_margin += either(tightens, nlp.overrun(trial.average), 0)
    backward(_take_errors)
    solve_stagewise()


def _predict(
    nlp: NonlinearProblem,
    iterate: Iterate,
    move: Writes[Move],
    point: Writes[Point],
    forecast: Writes[Forecast],
) -> None:
    lq, step = nlp.lq, iterate.v
    move.step = step
    forecast.cost += ca.dot(step, lq.data.c + lq.data.H @ step / 2)
    forecast.square += total((step / nlp.unit) ** 2)
    if lq.shape.rows:
        excess = lq.excess(step)
        point.dual = either(iterate.dual > 0, iterate.dual, 0)
        forecast.cost += nlp.penalties(excess) - nlp.penalties(-lq.data.limit)
        forecast.violation += nlp.violation(excess)
        duals = nlp.lq.is_elastic * point.dual * lq.data.row_unit
        forecast.largest_dual = ca.fmax(forecast.largest_dual, largest(duals))
    if lq.shape.has_adc:
        forecast.average += lq.average_term(step)[0]


@procedure
def _make_forecast(
    nlp: NonlinearProblem,
    budget: Budget,
    iterate: Iterate,
    solution: Solution,
    point: Writes[Point],
    weights: Writes[Weights],
    forecast: Writes[Forecast],
) -> None:
    def followed(weight: ca.MX, dual: ca.MX) -> ca.MX:
        return ca.fmin(ca.fmax(_MARGIN * dual, (weight + _MARGIN * dual) / 3), weights.penalty)

    forecast.cost, forecast.violation, forecast.average = 0, 0, 0
    forecast.is_exact, forecast.square, forecast.largest_dual = solution.converged, 0, 0
    forward(_predict)
    point.multiplier = either(iterate.multiplier < ca.inf, iterate.multiplier, point.multiplier)
    weights.on_rows = followed(weights.on_rows, forecast.largest_dual)
    weights.on_adc = followed(weights.on_adc, point.multiplier)
    objective = nlp.objective(point.cost + forecast.cost, forecast.average + forecast.cost)
    predicted = objective + nlp.infeasibility(weights, forecast.violation, forecast.average)
    merit = _merit(nlp, weights, point)
    # Closing the gaps may raise the rest of the merit. They get the weight that makes the step a descent.
    for_gaps = either(point.gaps > 0, 2 * ca.fabs(predicted - merit) + 0.1 * point.size, 0)
    forecast.merit = merit + for_gaps
    forecast.gain = forecast.merit - predicted
    forecast.noise = _noise(nlp, point, weights)
    forecast.is_last = budget.iterations + 1 >= budget.max_iterations
    forecast.is_negligible = is_negligible(nlp, point, forecast.gain)


def _wants_correction(
    nlp: NonlinearProblem, trial: Trial, forecast: Forecast, search: Writes[LineSearch], is_good: ca.MX
) -> ca.MX:
    """Of a whole step that is no good, or that must be feasible and is not; for as long as they help."""
    violation = trial.violation + nlp.overrun(trial.average)
    can_be_feasible = equal(forecast.violation + nlp.overrun(forecast.average), 0)
    must_be_feasible = all_of(any_of(forecast.is_last, forecast.is_negligible), can_be_feasible)
    error = either(is_good, violation, forecast.gain - search.gain)
    helps = any_of(error < 0.5 * search.last_error, all_of(forecast.is_last, error < ca.inf))
    search.last_error = error
    return all_of(
        any_of(not_(is_good), all_of(must_be_feasible, violation > 0)),
        helps,
        search.corrections < either(must_be_feasible, _MOST_LAST_CORRECTIONS, _MOST_CORRECTIONS),
    )


def _take_errors(
    nlp: NonlinearProblem,
    point: Point,
    trial: Trial,
    search: Writes[LineSearch],
    lq: Writes[LqData],
    local: Writes[LocalData],
) -> None:
    """Shift the local model so that it is true at the trial."""
    shape, step = nlp.lq.shape, trial.v - point.v
    lq.affine_term, search.later_step = search.later_step - lq.G @ step, step[: shape.nz]
    margin = search.row_margin * nlp.lq.is_elastic * lq.mask * lq.row_unit
    lq.limit = nlp.lq.apply(step) - trial.excess - margin
    if shape.has_adc:
        margin = either(nlp.stage.index > 0, 0, search.adc_margin)
        local.share += trial.share - nlp.lq.average_term(step)[0] + margin


def is_negligible(nlp: NonlinearProblem, point: Point, gain: ca.MX) -> ca.MX:
    return gain <= (_NEGLIGIBLE + nlp.stage.scaled.tightening - TIGHTENING) * point.size


def _merit(nlp: NonlinearProblem, weights: Weights, point: Point | Trial) -> ca.MX:
    return nlp.objective(point.cost, point.average) + nlp.infeasibility(
        weights, point.violation, point.average
    )


def _noise(nlp: NonlinearProblem, point: Point, weights: Weights) -> ca.MX:
    stage = nlp.stage
    noise = (1e-13 + stage.scaled.tightening - TIGHTENING) * (point.size + weights.on_adc * point.average)
    if stage.problem.has_own_cost:
        # Such as 1 - cos, which keeps its absolute rounding as it vanishes.
        noise += 1e-15 * stage.problem.length * stage.scaled.inverse_scale**2
    return noise
