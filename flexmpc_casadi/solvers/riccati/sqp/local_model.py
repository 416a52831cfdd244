"""The local model about the present point.

Its Hessian has three parts. The convex one is that of the cost, with the user's terms lifted where they are
not convex; the ADC keeps its own. The curvature is the rest of the Lagrangian's Hessian: that of the dynamics
and of the constraint functions, less the lifts. The damping keeps a step where the model holds.
"""

from __future__ import annotations

import casadi as ca

from ....program.algebra import diagonal_matrix
from ....program.flow import backward, forward, procedure
from ....program.logic import either
from ....program.state import State, Writes, per_stage, single
from ..lq_problem import LocalData, LqData, LqProblem, V, Z
from ..lq_setup import set_up_matrices, set_up_vectors
from ..recursion import Iterate
from .applicability import has_cheap_hessian
from .derivatives import convex_model, hessian, with_jacobian
from .state import BuiltIn, NonlinearProblem, Point, Weights


class HessianParts(State, owner="solvers.riccati.sqp"):
    convex = per_stage("the convex part of the Hessian", V, V)
    curvature = per_stage("the rest of it", V, V)
    cost_lift = per_stage("what the convex part adds to the diagonal of the user's cost", V)
    V_lift = per_stage("and what W adds to that of the user's V", V)
    later_gap = single("that of the stage after this one", Z)
    costate = single("what the backward sweep carries", Z)
    later_costate = per_stage("that of the stage after this one", Z)


@procedure
def set_up_problem() -> None:
    """Once for each goal."""
    set_up_vectors()
    set_up_matrices()
    forward(_store_built_in)


def _store_built_in(lq: LqProblem, built_in: Writes[BuiltIn]) -> None:
    built_in.H, built_in.c, built_in.limit = lq.data.H, lq.data.c, lq.data.limit


@procedure
def linearise(point: Point, parts: Writes[HessianParts], lq: Writes[LqData]) -> None:
    parts.later_gap, parts.costate = 0, 0
    lq.first_z, lq.is_affine = 0, True
    # The objective is now a change of the cost, and need be no more exact than that.
    lq.zero_objective = lq.linear_cost_size = point.size
    backward(_linearise_stage)


def _linearise_stage(
    nlp: NonlinearProblem,
    point: Point,
    weights: Weights,
    parts: Writes[HessianParts],
    lq: Writes[LqData],
    local: Writes[LocalData],
) -> None:
    problem, shape, built_in, v = nlp.stage.problem, nlp.lq.shape, nlp.built_in, point.v
    lq.affine_term, parts.later_gap = parts.later_gap, point.gap
    if not problem.has_linear_dynamics:
        lq.G = either(nlp.has_successor, with_jacobian(nlp.successor, v)[1], 0)
        lq.G_transposed = lq.G.T

    lq.c, parts.convex = built_in.c + built_in.H @ v, built_in.H
    if problem.has_own_cost:
        _, gradient, convex, parts.cost_lift = convex_model(nlp.own_cost, v)
        lq.c, parts.convex = lq.c + gradient, parts.convex + convex

    values = ca.MX(0, 1)
    if problem.function_rows:
        values, slopes = with_jacobian(nlp.functions, v)
        values = either(weights.omits_functions, -1, values)
        local.slopes = either(weights.omits_functions, 0, slopes)
    lq.limit = built_in.limit - nlp.lq.apply(v, values)

    if shape.has_own_V:
        value, gradient, convex, parts.V_lift = convex_model(nlp.V, v)
        local.share, local.normal = lq.weight * value, lq.weight * gradient[: shape.nz]
        local.W = convex[: shape.nz, : shape.nz]
    elif shape.has_adc:
        local.share, local.normal = nlp.lq.quadratic_term(v)


def find_curvature(nlp: NonlinearProblem, point: Point, parts: Writes[HessianParts]) -> None:
    _curvature(nlp, point, parts, has_cheap_hessian(nlp.stage.problem))


def find_exact_curvature(nlp: NonlinearProblem, point: Point, parts: Writes[HessianParts]) -> None:
    _curvature(nlp, point, parts, of_dynamics=True)


def _curvature(nlp: NonlinearProblem, point: Point, parts: Writes[HessianParts], of_dynamics: bool) -> None:
    """The costates come from the last feedback, without which their errors grow on an unstable plant."""
    lq, costate = nlp.lq, parts.costate
    parts.later_costate = costate
    parts.curvature = hessian(lambda v: nlp.weighted(v, costate, point.dual, of_dynamics), point.v)
    if nlp.stage.problem.has_own_cost:
        parts.curvature -= diagonal_matrix(parts.cost_lift)
    if lq.shape.has_own_V:
        parts.curvature -= diagonal_matrix(point.multiplier * lq.data.weight * parts.V_lift)

    slope = lq.data.c + lq.G_transposed @ costate
    if lq.shape.rows:
        slope += lq.apply_transposed(point.dual)
    if lq.shape.has_adc:
        slope += lq.pad(point.multiplier * lq.local.normal)
    parts.costate = slope[: lq.shape.nz] + lq.factors.K_transposed @ lq.inputs_of(slope)


@procedure
def assemble_model(
    point: Point, weights: Weights, local: Writes[LocalData], iterate: Writes[Iterate]
) -> None:
    """From its parts, for the present Weights."""
    local.adc_penalty, local.may_be_indefinite = weights.penalty, weights.has_curvature
    iterate.multiplier = point.multiplier
    forward(_assemble_stage)


def _assemble_stage(
    nlp: NonlinearProblem,
    point: Point,
    weights: Weights,
    parts: HessianParts,
    lq: Writes[LqData],
    iterate: Writes[Iterate],
) -> None:
    curved = either(weights.has_curvature, (1 - weights.convexification) * parts.curvature, 0)
    lq.H = parts.convex + curved + diagonal_matrix(weights.damping / nlp.unit**2)
    iterate.dual = point.dual
    elastic_penalty = weights.penalty / nlp.lq.of_soft(lq.row_unit)
    lq.penalty = either(nlp.lq.of_soft(nlp.lq.is_elastic), elastic_penalty, lq.penalty)
