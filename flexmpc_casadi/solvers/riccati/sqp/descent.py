"""The iterations from one start: make the form local, solve it, search along the step, adapt the Weights."""

from __future__ import annotations

import casadi as ca

from ....program.logic import all_of, any_of, cases, either, equal, not_
from ....program.state import State, Writes, flag, single
from ....program.statements import Body, Forward, If, Once, While
from ...interface import LOOK_AT_CLOCK, Budget
from ..form import Shape
from ..recursion import Factors
from ..solver import stagewise
from .line_search import Forecast, Search, is_negligible, line_search
from .model import COMBINE, FIND_CURVATURE, LINEARISE
from .state import Point, Task, Trial, Weights
from .trials import ACCEPT, TRY, Move

_MOST_ITERATIONS, _MOST_CONVEXINGS = 100, 6
# The price of a violation, as a multiple of the objective. Where it falls short, it grows by as much.
_PRICE = 1e3


class Descent(State, owner="solvers.riccati.sqp"):
    go_on = flag("another iteration follows")
    iterations = single("so far")
    is_indefinite = flag("the local form has no minimum, and is solved again with less curvature")
    stalls = single("iterations in a row in which the local form could hardly lower the violation")
    failures = single("iterations in a row without a step")
    last_gain = single("the predicted gain of the step before, if that was whole; else 0")
    has_moved = flag("the last iteration has made a step")
    converged = flag("the point is a local optimum")
    refuted = flag("it is infeasible, and no step mends that")


def descent(shape: Shape, after_step: Body) -> Body:
    """Statements that descend from the guess in Point. `after_step` sees each new point."""
    solve_form = stagewise(shape)
    solve_convex = [*COMBINE, *solve_form, Once(_review_convexity)]
    iteration = [
        *LINEARISE,
        If(Weights.has_curvature, FIND_CURVATURE),
        While(Descent.is_indefinite, _MOST_CONVEXINGS, solve_convex),
        *line_search(solve_form),
        If(Search.has_found, ACCEPT),
        LOOK_AT_CLOCK,
        Once(_judge_iteration),
        Once(_adapt_weights),
        If(Search.has_found, after_step),
    ]
    return [
        *TRY,
        *ACCEPT,
        Forward(_guess_active_rows),
        Once(_begin_descent),
        While(Descent.go_on, _MOST_ITERATIONS, iteration),
    ]


def _guess_active_rows(task: Task, trial: Trial, point: Writes[Point]) -> None:
    if task.form.shape.rows:
        point.dual = 1e-300 * (ca.fabs(trial.excess) < 1e-7 * task.form.data.row_unit)


def _begin_descent(task: Task, point: Point, weights: Writes[Weights], descent: Writes[Descent]) -> None:
    weights.price = _PRICE * ca.fmax(ca.fmax(point.size, point.multiplier), 1)
    weights.on_rows, weights.on_adc, weights.doubt, weights.has_curvature = 0, 0, 1, False
    weights.damping = either(task.goal.wants_cost, 0, 1e-6 * point.size)
    descent.go_on, descent.is_indefinite = point.size + point.gaps + point.violation < ca.inf, True
    descent.iterations, descent.stalls, descent.failures, descent.last_gain = 0, 0, 0, 0
    descent.converged, descent.refuted = False, False


def _review_convexity(factors: Factors, weights: Writes[Weights], descent: Writes[Descent]) -> None:
    descent.is_indefinite = all_of(factors.is_indefinite, weights.has_curvature)
    weights.doubt = either(descent.is_indefinite, ca.fmin(ca.fmax(4 * weights.doubt, 0.02), 1), weights.doubt)
    weights.has_curvature = weights.doubt < 1


def _judge_iteration(
    task: Task,
    point: Point,
    weights: Weights,
    forecast: Forecast,
    search: Search,
    move: Move,
    descent: Writes[Descent],
    budget: Writes[Budget],
) -> None:
    goal, gain = task.goal, forecast.gain
    budget.iterations += 1
    descent.iterations += 1
    is_damped_much = weights.damping * forecast.square > gain
    is_stationary = all_of(
        forecast.is_exact,
        is_negligible(task, point, gain),
        any_of(not_(is_damped_much), is_negligible(task, point, 1e3 * gain)),
    )
    is_low_enough = all_of(not_(goal.wants_cost), point.average <= 0.99 * goal.target)
    descent.converged = all_of(
        search.has_found, task.is_feasible(point), any_of(is_stationary, is_low_enough)
    )

    unmended = task.fine(weights, forecast.violation, forecast.average)
    is_stalled = all_of(forecast.is_exact, gain < 0.01 * unmended)
    descent.stalls = either(is_stalled, descent.stalls + 1, 0)
    descent.failures = either(search.has_found, 0, descent.failures + 1)
    descent.refuted = all_of(descent.stalls >= 3, not_(task.is_feasible(point)))
    descent.is_indefinite = True
    descent.go_on = not_(
        any_of(
            descent.converged,
            descent.stalls >= 3,
            descent.failures >= 3,
            descent.iterations >= _MOST_ITERATIONS,
            budget.limit_reached(),
        )
    )


def _adapt_weights(
    task: Task,
    point: Point,
    forecast: Forecast,
    search: Search,
    move: Move,
    descent: Descent,
    weights: Writes[Weights],
) -> None:
    is_whole = all_of(search.has_found, equal(move.length, 1))
    is_good = all_of(is_whole, search.gain + forecast.noise >= 0.5 * forecast.gain)
    along_step = 2 * ca.fabs(forecast.gain) / forecast.square
    shortening = either(is_whole, 0.3, ca.fmin(1 / move.length - 1, 100))
    raised = weights.damping + shortening * either(along_step < ca.inf, along_step, 1)
    weights.damping = either(is_good, weights.damping / 10, raised)
    weights.doubt = cases((is_whole, weights.doubt / 8), (search.has_found, weights.doubt), otherwise=1)
    weights.doubt = either(all_of(is_whole, equal(descent.iterations, 1)), 0, weights.doubt)
    weights.has_curvature, weights.omits_functions = weights.doubt < 1, False
    weights.price = ca.fmax(weights.price * either(equal(descent.stalls, 1), _PRICE, 1), _PRICE * point.size)
