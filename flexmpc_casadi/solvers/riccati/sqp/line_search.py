"""From the solution of the local form to a trial of lower merit.

The merit is the objective, plus a weight times the violation of the rows and another times that of the ADC.
Where a whole step fails, the form is shifted by its error at the trial and solved again: a second-order
correction. These also make the last step feasible. If they fail too, the step is halved along the parabola
from the first solution to the corrected one, which follows a curved valley.
"""

from __future__ import annotations

import casadi as ca

from ....problem.scaling import TIGHTENING
from ....program.logic import all_of, any_of, either, equal, largest, not_, total
from ....program.state import State, Writes, flag, single
from ....program.statements import Backward, Body, Forward, If, Once, While
from ...interface import Budget, Solution
from ..form import Local, Lowered, Z
from ..recursion import Iterate
from .state import Point, Task, Trial, Weights
from .trials import TRY, Move

_MOST_CORRECTIONS, _MOST_LAST_CORRECTIONS, _MOST_HALVINGS = 3, 8, 9
# The share of the predicted gain that a trial must make.
_SUFFICIENT = 1e-3
# The merit's weights are this multiple of the duals.
_MARGIN = 1.5
# A gain below this share of the objective is not worth a further step.
_NEGLIGIBLE = 1e-9


class Forecast(State, owner="solvers.riccati.sqp"):
    """What the local form says of the whole step."""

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


class Search(State, owner="solvers.riccati.sqp"):
    go_on = flag("another trial follows")
    corrects = flag("it is a corrected step")
    corrections = single("how many there have been")
    last_error = single("by how much the trial before has missed the forecast, or its constraints")
    row_margin = single(
        "how far inside the rows a correction aims, so that the budget's last step gets there"
    )
    adc_margin = single("and how far inside the ADC")
    later_step = single("from the point to the trial, at the stage after this one", Z)
    has_found = flag("the last trial is good enough")
    gain = single("by how much it lowers the merit")


def line_search(solve_form: Body) -> Body:
    """Statements that leave a Trial, and say in `Search.has_found` if it is to be taken."""
    correct = [Backward(_take_errors), *solve_form]
    trial = [*TRY, Once(_judge_trial), If(Search.corrects, correct)]
    return [
        Once(_begin_forecast),
        Forward(_predict),
        Once(_begin_line_search),
        While(Search.go_on, 1 + _MOST_LAST_CORRECTIONS + _MOST_HALVINGS, trial),
    ]


def _begin_forecast(solution: Solution, forecast: Writes[Forecast]) -> None:
    forecast.is_exact = solution.converged
    forecast.cost, forecast.violation, forecast.average = 0, 0, 0
    forecast.square, forecast.largest_dual = 0, 0


def _predict(
    task: Task, iterate: Iterate, move: Writes[Move], point: Writes[Point], forecast: Writes[Forecast]
) -> None:
    form, step = task.form, iterate.v
    move.step = step
    forecast.cost += ca.dot(step, form.data.c + form.data.H @ step / 2)
    forecast.square += total((step / task.unit) ** 2)
    if form.shape.rows:
        excess = form.excess(step)
        point.dual = either(iterate.dual > 0, iterate.dual, 0)
        forecast.cost += task.penalties(excess) - task.penalties(-form.data.limit)
        forecast.violation += task.violation(excess)
        duals = task.form.is_elastic * point.dual * form.data.row_unit
        forecast.largest_dual = ca.fmax(forecast.largest_dual, largest(duals))
    if form.shape.has_adc:
        forecast.average += form.average_term(step)[0]


def _begin_line_search(
    task: Task,
    budget: Budget,
    iterate: Iterate,
    point: Writes[Point],
    weights: Writes[Weights],
    forecast: Writes[Forecast],
    search: Writes[Search],
    move: Writes[Move],
) -> None:
    def followed(weight: ca.MX, dual: ca.MX) -> ca.MX:
        return ca.fmin(ca.fmax(_MARGIN * dual, (weight + _MARGIN * dual) / 3), weights.price)

    point.multiplier = either(iterate.multiplier < ca.inf, iterate.multiplier, point.multiplier)
    weights.on_rows = followed(weights.on_rows, forecast.largest_dual)
    weights.on_adc = followed(weights.on_adc, point.multiplier)
    objective = task.objective(point.cost + forecast.cost, forecast.average + forecast.cost)
    promised = objective + task.fine(weights, forecast.violation, forecast.average)
    merit = _merit(task, weights, point)
    # Closing the gaps may raise the rest of the merit. They get the weight that makes the step a descent.
    for_gaps = either(point.gaps > 0, 2 * ca.fabs(promised - merit) + 0.1 * point.size, 0)
    forecast.merit = merit + for_gaps
    forecast.gain = forecast.merit - promised
    forecast.noise = _noise(task, point, weights)
    forecast.is_last = budget.iterations + 1 >= budget.max_iterations
    forecast.is_negligible = is_negligible(task, point, forecast.gain)

    search.go_on, search.has_found = forecast.square < ca.inf, False
    search.corrections, search.last_error, search.row_margin, search.adc_margin = 0, ca.inf, 0, 0
    move.length, move.kept_gap, move.holds_states, move.reach = 1, 0, False, ca.inf


def _judge_trial(
    task: Task,
    point: Point,
    trial: Trial,
    weights: Weights,
    forecast: Forecast,
    search: Writes[Search],
    move: Writes[Move],
) -> None:
    for_gaps = (forecast.merit - _merit(task, weights, point)) * move.kept_gap
    search.gain = forecast.merit - _merit(task, weights, trial) - for_gaps
    # Of a form that is solved only to its tolerance, the gain can be negative.
    needed = ca.fmin(_SUFFICIENT * move.length * forecast.gain, 2 * forecast.gain)
    is_first_plan = all_of(forecast.is_last, task.is_feasible(trial), not_(task.is_feasible(point)))
    is_good = any_of(search.gain >= needed - forecast.noise, is_first_plan)

    search.corrects = all_of(equal(move.length, 1), _wants_correction(task, trial, forecast, search, is_good))
    search.has_found = all_of(is_good, not_(search.corrects))
    search.corrections, search.later_step = search.corrections + search.corrects, 0
    aims_inside = all_of(forecast.is_last, not_(forecast.is_negligible), search.corrections > 1)
    search.row_margin += either(aims_inside, trial.violation, 0)
    search.adc_margin += either(aims_inside, task.overrun(trial.average), 0)

    move.length *= either(any_of(search.has_found, search.corrects), 1, 0.5)
    move.kept_gap = 1 - move.length
    search.go_on = all_of(not_(search.has_found), move.length >= 0.5**_MOST_HALVINGS)


def _wants_correction(
    task: Task, trial: Trial, forecast: Forecast, search: Writes[Search], is_good: ca.MX
) -> ca.MX:
    """Of a whole step that is no good, or that must be feasible and is not; for as long as they help."""
    violation = trial.violation + task.overrun(trial.average)
    can_be_feasible = equal(forecast.violation + task.overrun(forecast.average), 0)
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
    task: Task,
    point: Point,
    trial: Trial,
    search: Writes[Search],
    form: Writes[Lowered],
    local: Writes[Local],
) -> None:
    """Shift the local form so that it is true at the trial."""
    shape, step = task.form.shape, trial.v - point.v
    form.affine_term, search.later_step = search.later_step - form.G @ step, step[: shape.nz]
    if shape.rows:
        margin = search.row_margin * task.form.is_elastic * form.mask * form.row_unit
        form.limit = task.form.apply(step) - trial.excess - margin
    if shape.has_adc:
        margin = either(task.stage.index > 0, 0, search.adc_margin)
        local.share += trial.share - task.form.average_term(step)[0] + margin


def is_negligible(task: Task, point: Point, gain: ca.MX) -> ca.MX:
    return gain <= (_NEGLIGIBLE + task.stage.scaled.tightening - TIGHTENING) * point.size


def _merit(task: Task, weights: Weights, point: Point | Trial) -> ca.MX:
    return task.objective(point.cost, point.average) + task.fine(weights, point.violation, point.average)


def _noise(task: Task, point: Point, weights: Weights) -> ca.MX:
    stage = task.stage
    noise = (1e-13 + stage.scaled.tightening - TIGHTENING) * (point.size + weights.on_adc * point.average)
    if stage.problem.has_own_cost:
        # Such as 1 - cos, which keeps its absolute rounding as it vanishes.
        noise += 1e-15 * stage.problem.length * stage.scaled.inverse_scale**2
    return noise
