"""The iterations from one start: build the local model, solve it, search along the step."""

from __future__ import annotations

import casadi as ca

from ....problem.problem import Problem
from ....program.flow import Procedure, backward, break_if, forward, procedure, repeat, return_if, when
from ....program.logic import all_of, any_of, cases, either, equal, not_
from ....program.state import State, Writes, flag, single
from ...interface import Budget, look_at_clock
from ..recursion import Factors
from ..solver import solve_stagewise
from .applicability import has_cheap_hessian
from .line_search import Forecast, LineSearch, is_negligible, line_search
from .local_model import assemble_model, find_curvature, linearise
from .rollout import Move, accept_trial, roll_out_trial
from .state import NonlinearProblem, Point, Trial, Weights

_MOST_ITERATIONS, _MOST_FAILURES = 100, 3
# The penalty weight of a violation, as a multiple of the objective. At the first stall it grows by as much.
_PENALTY = 1e3
# A stall is a step whose gain is below this share of the violation that it leaves.
_STALL, _MOST_STALLS = 0.01, 3
# Inputs are off by the root of the gain that is left. So after a negligible gain, up to this many further
# steps are made, until the next is expected below this share of the objective.
_MOST_POLISHES, _POLISHED = 4, 1e-12
# Where the model has no minimum, its convexification grows by this factor from this least value, up to 1.
_GROWTH, _LEAST_CONVEXIFICATION, _MOST_CONVEXIFICATIONS = 4, 0.02, 5
# After a whole step both the convexification and the damping shrink by this factor.
_RELIEF = 10
# The average alone does not fix the inputs of the later stages.
_DAMPING_OF_AVERAGE = 1e-6


class Descent(State, owner="solvers.riccati.sqp"):
    iterations = single("so far")
    stalls = single("iterations in a row in which the local model could hardly lower the violation")
    failures = single("iterations in a row without a step")
    polishes = single("iterations with a negligible gain")
    last_gain = single("the forecast of the iteration before")
    converged = flag("the point is a local optimum")
    refuted = flag("it is infeasible, and no step mends that")


@procedure
def descend(
    after_step: Procedure,
    nlp: NonlinearProblem,
    point: Point,
    search: LineSearch,
    budget: Budget,
    weights: Writes[Weights],
    descent: Writes[Descent],
) -> None:
    """From the guess in Point. `after_step` sees each point that is new, or now known to be an optimum."""
    roll_out_trial()
    accept_trial()
    forward(_guess_active_rows)
    weights.penalty = _PENALTY * ca.fmax(ca.fmax(point.size, point.multiplier), 1)
    weights.on_rows, weights.on_adc, weights.convexification = 0, 0, 1
    weights.damping = either(nlp.goal.wants_cost, 0, _DAMPING_OF_AVERAGE * point.size)
    descent.iterations, descent.stalls, descent.failures, descent.polishes = 0, 0, 0, 0
    descent.last_gain, descent.converged, descent.refuted = 0, False, False
    return_if(not_(point.size + point.gaps + point.violation < ca.inf))

    with repeat(_MOST_ITERATIONS):
        linearise()
        with when(weights.has_curvature):
            backward(find_curvature)
        _solve_local_model()
        line_search()
        with when(search.has_found):
            accept_trial()
        look_at_clock()
        _judge_iteration()
        _adapt_weights()
        with when(any_of(search.has_found, descent.converged)):
            after_step()
        is_stuck = any_of(descent.refuted, descent.failures >= _MOST_FAILURES, budget.limit_reached())
        break_if(any_of(descent.converged, is_stuck))


@procedure
def _solve_local_model(factors: Factors, weights: Writes[Weights]) -> None:
    """With less and less of the curvature, until it has a minimum."""
    with repeat(_MOST_CONVEXIFICATIONS):
        assemble_model()
        solve_stagewise()
        is_unbounded = all_of(factors.is_indefinite, weights.has_curvature)
        more = ca.fmin(ca.fmax(_GROWTH * weights.convexification, _LEAST_CONVEXIFICATION), 1)
        weights.convexification = either(is_unbounded, more, weights.convexification)
        break_if(not_(is_unbounded))


def _guess_active_rows(nlp: NonlinearProblem, trial: Trial, point: Writes[Point]) -> None:
    """A trace of a dual marks the rows that the start lies on."""
    point.dual = 1e-100 * (ca.fabs(trial.excess) < 1e-7 * nlp.lq.data.row_unit)


@procedure
def _judge_iteration(
    nlp: NonlinearProblem,
    point: Point,
    weights: Weights,
    forecast: Forecast,
    search: LineSearch,
    descent: Writes[Descent],
    budget: Writes[Budget],
) -> None:
    goal, gain, is_feasible = nlp.goal, forecast.gain, nlp.is_feasible(point)
    budget.iterations, descent.iterations = budget.iterations + 1, descent.iterations + 1
    unmended = nlp.infeasibility(weights, forecast.violation, forecast.average)
    is_stalled = all_of(forecast.is_exact, unmended > 0, gain < _STALL * unmended, not_(is_feasible))
    descent.stalls = either(is_stalled, descent.stalls + 1, 0)
    descent.failures = either(search.has_found, 0, descent.failures + 1)

    # The gain of a step that the damping has shortened says little of what is left.
    left = either(weights.damping * forecast.square > gain, 1e3 * gain, gain)
    is_stationary = all_of(forecast.is_exact, is_negligible(nlp, point, left))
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
    descent.refuted, descent.last_gain = descent.stalls >= _MOST_STALLS, gain


@procedure
def _adapt_weights(
    problem: Problem,
    point: Point,
    forecast: Forecast,
    search: LineSearch,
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
    weights.convexification = cases(
        (all_of(is_whole, equal(descent.iterations, 1)), 0),
        (is_whole, weights.convexification / _RELIEF),
        (search.has_found, weights.convexification),
        otherwise=1,
    )
    weights.omits_functions = False
    weights.penalty = ca.fmax(
        weights.penalty * either(equal(descent.stalls, 1), _PENALTY, 1), _PENALTY * point.size
    )
