"""The local form about the solution with the Lagrangian's own Hessian, for the sensitivities."""

from __future__ import annotations

import casadi as ca

from ....problem.instance import Instance
from ....program.logic import all_of, any_of, either, not_
from ....program.state import Writes
from ....program.statements import Backward, Body, Forward, If, Once
from ...interface import Solution
from ..form import Form
from ..recursion import Factors, Iterate
from .model import COMBINE, LINEARISE, PREPARE, Model, find_curvature
from .state import Best, Point, Task, Weights

# A row with a dual is held if it is this many units from its limit at most. Else it is soft, and paid for.
_ON_LIMIT = 1e-6


def exact_form(factor: Body) -> Body:
    """`factor` takes the solution from Iterate. It runs twice, since the costates need a feedback."""
    combine = [*COMBINE, Forward(_offer_solution), *factor]
    return [
        If(Instance.moving, [Forward(_return_to_solution)], otherwise=[*PREPARE, Forward(_stay_at_rest)]),
        Once(_drop_weights),
        *LINEARISE,
        *combine,
        Backward(_find_all_curvature),
        Once(_admit_curvature),
        *combine,
    ]


def _return_to_solution(best: Best, solution: Solution, point: Writes[Point]) -> None:
    point.v, point.gap, point.dual, point.multiplier = best.v, 0, best.dual, solution.multiplier


def _stay_at_rest(point: Writes[Point]) -> None:
    point.v, point.gap, point.dual, point.multiplier = 0, 0, 0, 0


def _drop_weights(weights: Writes[Weights]) -> None:
    weights.damping, weights.doubt, weights.has_curvature, weights.omits_functions = 0, 0, False, False


def _offer_solution(form: Form, scaled: Instance, point: Point, iterate: Writes[Iterate]) -> None:
    iterate.v = point.v
    if form.shape.rows:
        is_on_limit = all_of(form.data.mask, ca.fabs(form.data.limit) <= _ON_LIMIT * form.data.row_unit)
        iterate.barrier = either(all_of(is_on_limit, any_of(point.dual > 0, not_(scaled.moving))), ca.inf, 0)


def _find_all_curvature(task: Task, point: Point, factors: Factors, model: Writes[Model]) -> None:
    find_curvature(task, point, factors, model, of_dynamics=True)


def _admit_curvature(weights: Writes[Weights]) -> None:
    weights.has_curvature = True
