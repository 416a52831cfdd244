"""The iterations from one start: make the form local, solve it, search along the step, adapt the Weights."""

from __future__ import annotations

import casadi as ca

from ....problem.problem import Problem
from ....program.logic import all_of, any_of, cases, either, equal, not_
from ....program.state import State, Writes, flag, single
from ....program.statements import Body, Forward, If, Once, While
from ...interface import LOOK_AT_CLOCK, Budget
from ..form import Shape
from ..recursion import Factors
from ..solver import stagewise
from .coverage import has_cheap_hessian
from .line_search import Forecast, Search, is_negligible, line_search
from .model import COMBINE, FIND_CURVATURE, LINEARISE
from .state import Point, Task, Trial, Weights
from .trials import ACCEPT, TRY, Move

_MOST_ITERATIONS, _MOST_FAILURES = 100, 3
# The price of a violation, as a multiple of the objective. At the first stall it grows by as much.
_PRICE = 1e3
# A stall is a step whose gain is below this share of the violation that it leaves.
_STALL, _MOST_STALLS = 0.01, 3
# Inputs are off by the root of the gain that is left. So after a negligible gain, up to this many further
# steps are made, until the next is expected below this share of the objective.
_MOST_POLISHES, _POLISHED = 4, 1e-12
# Where the form has no minimum, the doubt grows by this factor from this least value, and ends at 1.
_MORE_DOUBT, _LEAST_DOUBT, _MOST_CONVEXINGS = 4, 0.02, 5
# After a whole step both the doubt and the damping shrink by this factor.
_RELIEF = 10
# The average alone does not fix the inputs of the later stages.
_DAMPING_OF_AVERAGE = 1e-6


class Descent(State, owner="solvers.riccati.sqp"):
    go_on = flag("another iteration follows")
    iterations = single("so far")
    needs_solving = flag("the local form is new, or had no minimum and has less curvature now")
    stalls = single("iterations in a row in which the local form could hardly lower the violation")
    failures = single("iterations in a row without a step")
    polishes = single("iterations with a negligible gain")
    last_gain = single("the forecast of the iteration before")
    has_news = flag("the point is new, or known to be an optimum now")
    converged = flag("the point is a local optimum")
    refuted = flag("it is infeasible, and no step mends that")


def descent(shape: Shape, after_step: Body) -> Body:
    """Statements that descend from the guess in Point. `after_step` sees each new point."""
    solve_form = stagewise(shape)
    solve_convex = [*COMBINE, *solve_form, Once(_review_convexity)]
    iteration = [
        *LINEARISE,
        If(Weights.has_curvature, FIND_CURVATURE),
        While(Descent.needs_solving, _MOST_CONVEXINGS, solve_convex),
        *line_search(solve_form),
        If(Search.has_found, ACCEPT),
        LOOK_AT_CLOCK,
        Once(_judge_iteration),
        Once(_adapt_weights),
        If(Descent.has_news, after_step),
    ]
    return [
        *TRY,
        *ACCEPT,
        Forward(_guess_active_rows),
        Once(_begin_descent),
        While(Descent.go_on, _MOST_ITERATIONS, iteration),
    ]


def _guess_active_rows(task: Task, trial: Trial, point: Writes[Point]) -> None:
    """A trace of a dual marks the rows that the start lies on."""
    if task.form.shape.rows:
        point.dual = 1e-100 * (ca.fabs(trial.excess) < 1e-7 * task.form.data.row_unit)


def _begin_descent(task: Task, point: Point, weights: Writes[Weights], descent: Writes[Descent]) -> None:
    weights.price = _PRICE * ca.fmax(ca.fmax(point.size, point.multiplier), 1)
    weights.on_rows, weights.on_adc, weights.doubt, weights.has_curvature = 0, 0, 1, False
    weights.damping = either(task.goal.wants_cost, 0, _DAMPING_OF_AVERAGE * point.size)
    descent.go_on, descent.needs_solving = point.size + point.gaps + point.violation < ca.inf, True
    descent.iterations, descent.stalls, descent.failures, descent.polishes = 0, 0, 0, 0
    descent.last_gain, descent.converged, descent.refuted = 0, False, False


def _review_convexity(factors: Factors, weights: Writes[Weights], descent: Writes[Descent]) -> None:
    descent.needs_solving = all_of(factors.is_indefinite, weights.has_curvature)
    more = ca.fmin(ca.fmax(_MORE_DOUBT * weights.doubt, _LEAST_DOUBT), 1)
    weights.doubt = either(descent.needs_solving, more, weights.doubt)
    weights.has_curvature = weights.doubt < 1


def _judge_iteration(
    task: Task,
    point: Point,
    weights: Weights,
    forecast: Forecast,
    search: Search,
    descent: Writes[Descent],
    budget: Writes[Budget],
) -> None:
    goal, gain, is_feasible = task.goal, forecast.gain, task.is_feasible(point)
    budget.iterations, descent.iterations = budget.iterations + 1, descent.iterations + 1
    unmended = task.fine(weights, forecast.violation, forecast.average)
    is_stalled = all_of(forecast.is_exact, unmended > 0, gain < _STALL * unmended, not_(is_feasible))
    descent.stalls = either(is_stalled, descent.stalls + 1, 0)
    descent.failures = either(search.has_found, 0, descent.failures + 1)

    # The gain of a step that the damping has held back says little of what is left.
    left = either(weights.damping * forecast.square > gain, 1e3 * gain, gain)
    is_stationary = all_of(forecast.is_exact, is_negligible(task, point, left))
    descent.polishes = descent.polishes + is_stationary
    is_polished = any_of(
        gain * ca.fabs(gain) <= _POLISHED * point.size * ca.fmax(descent.last_gain, gain),
        descent.polishes > _MOST_POLISHES,
        forecast.is_last,
    )
    # An average below the target has told what it had to.
    is_low_enough = all_of(not_(goal.wants_cost), point.average <= 0.99 * goal.target)
    is_there = any_of(all_of(is_stationary, is_polished), is_low_enough)
    descent.converged = all_of(is_feasible, is_there)
    descent.has_news = any_of(search.has_found, descent.converged)
    descent.refuted = descent.stalls >= _MOST_STALLS
    descent.last_gain, descent.needs_solving = gain, True
    descent.go_on = not_(
        any_of(
            descent.converged,
            descent.refuted,
            descent.failures >= _MOST_FAILURES,
            descent.iterations >= _MOST_ITERATIONS,
            budget.limit_reached(),
        )
    )


def _adapt_weights(
    problem: Problem,
    point: Point,
    forecast: Forecast,
    search: Search,
    move: Move,
    descent: Descent,
    weights: Writes[Weights],
) -> None:
    """After a shortened step, the damping grows by what would have made it that short."""
    is_whole = all_of(search.has_found, equal(move.length, 1))
    is_good = all_of(is_whole, search.gain + forecast.noise >= forecast.gain / 2)
    # Without the Hessian of the dynamics, the damping stands in for it to the end.
    is_spare = any_of(has_cheap_hessian(problem), search.gain > 1.5 * forecast.gain)
    relief = either(is_spare, _RELIEF, _RELIEF**0.5)
    along_step = 2 * ca.fabs(forecast.gain) / forecast.square
    shortening = either(is_whole, 0.3, ca.fmin(1 / move.length - 1, 100))
    raised = weights.damping + shortening * either(along_step < ca.inf, along_step, 1)
    weights.damping = either(is_good, weights.damping / relief, raised)
    weights.doubt = cases(
        (all_of(is_whole, equal(descent.iterations, 1)), 0),
        (is_whole, weights.doubt / _RELIEF),
        (search.has_found, weights.doubt),
        otherwise=1,
    )
    weights.has_curvature, weights.omits_functions = weights.doubt < 1, False
    weights.price = ca.fmax(weights.price * either(equal(descent.stalls, 1), _PRICE, 1), _PRICE * point.size)
