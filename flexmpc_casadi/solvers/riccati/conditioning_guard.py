"""Where the recursion has converged and may still be wrong. IPOPT then has the last word."""

from __future__ import annotations

import casadi as ca

from ...problem.stage import Stage
from ...program.flow import forward, procedure, when
from ...program.logic import all_of, any_of, not_
from ...program.state import State, Writes, single
from ..interface import Solution
from .lq_problem import LqProblem
from .recursion import Iterate

# With weights this much finer than usual, eliminating the states can lose the small ones by cancellation.
# That shows in a cost below this share of what the largest weight would make of the plan.
_TOO_FINE, _LOST = 1e-3, 1e-7
# A plan as costly as this may have found it cheaper to violate soft rows at their capped penalty.
_COSTLY = 1e3


class _Conditioning(State, private=True):
    cost = single("of the solution, without penalties")
    size = single("the sum of the squares of its states and inputs, in their units")


@procedure
def guard_conditioning(
    stage: Stage, lq: LqProblem, sums: Writes[_Conditioning], solution: Writes[Solution]
) -> None:
    """May withdraw `Solution.converged`."""
    with when(is_extreme(lq)):
        sums.cost, sums.size = 0, 0
        forward(_measure_solution)
        largest_weight = stage.scaled.quadratic_gain * stage.data.quadratic_unit
        is_lost = all_of(lq.data.fineness < _TOO_FINE, sums.cost < _LOST * largest_weight * sums.size)
        is_underpenalised = all_of(lq.data.is_penalty_capped, sums.cost > _COSTLY)
        solution.converged = all_of(solution.converged, not_(any_of(is_lost, is_underpenalised)))


def is_extreme(lq: LqProblem) -> ca.MX:
    """Whether the cost's weights or the penalty are."""
    return any_of(lq.data.fineness < _TOO_FINE, lq.data.is_penalty_capped)


def _measure_solution(
    stage: Stage, lq: LqProblem, point: Iterate, solution: Solution, sums: Writes[_Conditioning]
) -> None:
    x, u = solution.x / stage.data.state_unit, solution.u / stage.data.input_unit
    sums.size += ca.dot(x, x) + ca.dot(u, u)
    if lq.shape.is_local:
        sums.cost += (lq.data.gain > 0) * ca.fabs(stage.smooth_cost(solution.x, solution.u, 0 * u))
    else:
        sums.cost += ca.dot(point.v, lq.data.H @ point.v) / 2
    for signal, weight in stage.l1_weights().items():
        sums.cost += ca.dot(weight, ca.fabs(solution.x if signal == "x" else solution.u))
