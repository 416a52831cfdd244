"""The local model about the solution with the Lagrangian's own Hessian, for the sensitivities."""

from __future__ import annotations

import casadi as ca

from ....problem.instance import Instance
from ....program.flow import Procedure, backward, forward, otherwise, procedure, when
from ....program.logic import all_of, any_of, either, not_
from ....program.state import Writes
from ...interface import Solution
from ..lq_problem import LqProblem
from ..recursion import Iterate
from .local_model import assemble_model, find_exact_curvature, linearise, set_up_problem
from .state import Point, StoredPoint, Weights

# A row with a dual is active if it is this many units from its limit at most. Else it is soft, and paid for.
_ON_LIMIT = 1e-6


@procedure
def factor_with_exact_hessian(factor: Procedure, scaled: Instance, weights: Writes[Weights]) -> None:
    """`factor` takes the solution from Iterate. It runs twice, since the costates need a feedback."""
    with when(scaled.moving):
        forward(_return_to_solution)
    with otherwise():
        set_up_problem()
        forward(_stay_at_rest)
    weights.damping, weights.convexification, weights.omits_functions = 0, 1, False
    linearise()
    _factor_model(factor)
    backward(find_exact_curvature)
    weights.convexification = 0
    _factor_model(factor)


def _factor_model(factor: Procedure) -> None:
    assemble_model()
    forward(_offer_solution)
    factor()


def _return_to_solution(best: StoredPoint, solution: Solution, point: Writes[Point]) -> None:
    point.v, point.gap, point.dual, point.multiplier = best.v, 0, best.dual, solution.multiplier


def _stay_at_rest(point: Writes[Point]) -> None:
    point.v, point.gap, point.dual, point.multiplier = 0, 0, 0, 0


def _offer_solution(lq: LqProblem, scaled: Instance, point: Point, iterate: Writes[Iterate]) -> None:
    iterate.v = point.v
    is_on_limit = all_of(lq.data.mask, ca.fabs(lq.data.limit) <= _ON_LIMIT * lq.data.row_unit)
    iterate.barrier = either(all_of(is_on_limit, any_of(point.dual > 0, not_(scaled.moving))), ca.inf, 0)
