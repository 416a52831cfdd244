"""Where the recursion has converged and may still be wrong. IPOPT then has the last word."""

from __future__ import annotations

import casadi as ca

from ...problem.stage import Stage
from ...program.logic import all_of, any_of, not_
from ...program.state import State, Writes, flag, single
from ...program.statements import Body, Forward, If, Once
from ..interface import Solution
from .form import Form
from .recursion import Iterate

# With weights this much finer than usual, eliminating the states can lose the small ones by cancellation.
# That shows in a cost below this share of what the largest weight would make of the plan.
_TOO_FINE, _LOST = 1e-3, 1e-7
# A plan as dear as this may have found it cheaper to violate soft rows at their capped price.
_DEAR = 1e3


class _Doubt(State, private=True):
    is_due = flag("the weights or the price are extreme")
    cost = single("of the solution, without penalties")
    size = single("the sum of the squares of its states and inputs, in their units")


def doubt() -> Body:
    """Statements that may withdraw `Solution.converged`."""
    return [Once(_look_at_weights), If(_Doubt.is_due, [Forward(_measure_solution), Once(_judge_cost)])]


def is_extreme(form: Form) -> ca.MX:
    """Whether the weights or the price are."""
    return any_of(form.data.fineness < _TOO_FINE, form.data.is_price_capped)


def _look_at_weights(form: Form, doubt: Writes[_Doubt]) -> None:
    doubt.is_due = is_extreme(form)
    doubt.cost, doubt.size = 0, 0


def _measure_solution(
    stage: Stage, form: Form, point: Iterate, solution: Solution, doubt: Writes[_Doubt]
) -> None:
    x, u = solution.x / stage.data.state_unit, solution.u / stage.data.input_unit
    doubt.size += ca.dot(x, x) + ca.dot(u, u)
    if form.shape.is_local:
        doubt.cost += (form.data.gain > 0) * ca.fabs(stage.smooth_cost(solution.x, solution.u, 0 * u))
    else:
        doubt.cost += ca.dot(point.v, form.data.H @ point.v) / 2
    for signal, weight in stage.l1_weights().items():
        doubt.cost += ca.dot(weight, ca.fabs(solution.x if signal == "x" else solution.u))


def _judge_cost(stage: Stage, form: Form, doubt: _Doubt, solution: Writes[Solution]) -> None:
    largest_weight = stage.scaled.quadratic_gain * stage.data.quadratic_unit
    is_lost = all_of(form.data.fineness < _TOO_FINE, doubt.cost < _LOST * largest_weight * doubt.size)
    is_underpriced = all_of(form.data.is_price_capped, doubt.cost > _DEAR)
    solution.converged = all_of(solution.converged, not_(any_of(is_lost, is_underpriced)))
