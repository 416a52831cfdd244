"""The local form about the present point.

Its Hessian has three parts. The convex one is that of the cost, with the user's terms lifted where they are
not convex; the ADC keeps its own. The curvature is the rest of the Lagrangian's Hessian: that of the dynamics
and of the constraint functions, less the lifts. The damping keeps a step where the model holds.
"""

from __future__ import annotations

import casadi as ca

from ....program.algebra import diagonal_matrix
from ....program.logic import either
from ....program.state import State, Writes, per_stage, single
from ....program.statements import Backward, Body, Forward, Once
from ..form import Form, Local, Lowered, V, Z
from ..lowering import LOWER_MATRICES, LOWER_VECTORS
from ..recursion import Factors, Iterate
from .coverage import has_cheap_hessian
from .derivatives import convex_model, hessian, with_jacobian
from .state import Point, Task, Weights, Whole


class Model(State, owner="solvers.riccati.sqp"):
    convex = per_stage("the convex part of the Hessian", V, V)
    curvature = per_stage("the rest of it", V, V)
    cost_lift = per_stage("what the convex part adds to the diagonal of the user's cost", V)
    V_lift = per_stage("and what W adds to that of the user's V", V)
    later_gap = single("that of the stage after this one", Z)
    costate = single("what the backward sweep carries", Z)
    later_costate = per_stage("that of the stage after this one", Z)


def _keep_whole(form: Form, whole: Writes[Whole]) -> None:
    whole.H, whole.c, whole.limit = form.data.H, form.data.c, form.data.limit


def _begin_model(point: Point, model: Writes[Model], form: Writes[Lowered]) -> None:
    model.later_gap, model.costate = 0, 0
    form.first_z, form.is_affine = 0, True
    # The objective is now a change of the cost, and need be no more exact than that.
    form.zero_objective = form.linear_cost_size = point.size


def _linearise(
    task: Task,
    point: Point,
    weights: Weights,
    model: Writes[Model],
    form: Writes[Lowered],
    local: Writes[Local],
) -> None:
    problem, shape, whole, v = task.stage.problem, task.form.shape, task.whole, point.v
    form.affine_term, model.later_gap = model.later_gap, point.gap
    if not problem.has_linear_dynamics:
        form.G = either(task.has_successor, with_jacobian(task.successor, v)[1], 0)
        form.G_transposed = form.G.T

    form.c, model.convex = whole.c + whole.H @ v, whole.H
    if problem.has_own_cost:
        _, gradient, convex, model.cost_lift = convex_model(task.own_cost, v)
        form.c, model.convex = form.c + gradient, model.convex + convex

    values = ca.MX(0, 1)
    if problem.function_rows:
        values, slopes = with_jacobian(task.functions, v)
        values, local.slopes = (
            either(weights.omits_functions, -1, values),
            either(weights.omits_functions, 0, slopes),
        )
    if shape.rows:
        form.limit = whole.limit - task.form.apply(v, values)

    if shape.has_own_V:
        level, gradient, convex, model.V_lift = convex_model(task.level, v)
        local.share, local.normal = form.weight * level, form.weight * gradient[: shape.nz]
        local.W = convex[: shape.nz, : shape.nz]
    elif shape.has_adc:
        local.share, local.normal = task.form.quadratic_term(v)


def _find_curvature(task: Task, point: Point, factors: Factors, model: Writes[Model]) -> None:
    find_curvature(task, point, factors, model, has_cheap_hessian(task.stage.problem))


def find_curvature(
    task: Task, point: Point, factors: Factors, model: Writes[Model], of_dynamics: bool
) -> None:
    """The costates come from the last feedback, without which their errors grow on an unstable plant."""
    form, costate = task.form, model.costate
    model.later_costate = costate
    model.curvature = hessian(lambda v: task.weighted(v, costate, point.dual, of_dynamics), point.v)
    if task.stage.problem.has_own_cost:
        model.curvature -= diagonal_matrix(model.cost_lift)
    if form.shape.has_own_V:
        model.curvature -= diagonal_matrix(point.multiplier * form.data.weight * model.V_lift)

    slope = form.data.c + form.G_transposed @ costate
    if form.shape.rows:
        slope += form.apply_transposed(point.dual)
    if form.shape.has_adc:
        slope += form.pad(point.multiplier * form.local.normal)
    model.costate = slope[: form.shape.nz] + factors.K_transposed @ form.inputs_of(slope)


def _take_weights(point: Point, weights: Weights, local: Writes[Local], iterate: Writes[Iterate]) -> None:
    local.price, local.may_be_indefinite = weights.price, weights.has_curvature
    iterate.multiplier = point.multiplier


def _combine(
    task: Task, point: Point, weights: Weights, model: Model, form: Writes[Lowered], iterate: Writes[Iterate]
) -> None:
    curved = either(weights.has_curvature, (1 - weights.doubt) * model.curvature, 0)
    form.H = model.convex + curved + diagonal_matrix(weights.damping / task.unit**2)
    iterate.dual = point.dual
    if task.form.shape.soft:
        of_soft = task.form.of_soft
        form.penalty = either(
            of_soft(task.form.is_elastic), weights.price / of_soft(form.row_unit), form.penalty
        )


# Once for each goal; at each point; at each point but the first; and for each choice of the Weights.
PREPARE: Body = [*LOWER_VECTORS, *LOWER_MATRICES, Forward(_keep_whole)]
LINEARISE: Body = [Once(_begin_model), Backward(_linearise)]
FIND_CURVATURE: Body = [Backward(_find_curvature)]
COMBINE: Body = [Once(_take_weights), Forward(_combine)]
