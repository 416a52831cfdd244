"""The edges in the sensitivities: their curvature, and a stiff spring for each active one, go into H."""

from __future__ import annotations

import casadi as ca

from ....problem.sizes import INPUTS, SUCCESSORS
from ....problem.stage import Stage
from ....program.logic import all_of, either, equal, total
from ....program.state import Place, State, Writes, single
from ....program.statements import Body, Forward, Once
from ...interface import Goal, Solution
from ..form import Form, Lowered
from . import pairs as edges
from .first_input import FIND_FIRST_STAGE, First

# Beside the other curvature. Its inverse is the error, and rounding grows with it.
_STIFFNESS = 1e9


class HeldEdges(State):
    """At the solution."""

    u = single("u_0", INPUTS)
    dual = single("of each edge; 0 unless it is active", SUCCESSORS)
    springs = single("the force on u_0 per unit by which each is passed", INPUTS, SUCCESSORS)
    hessian = single("what they add to H", INPUTS, INPUTS)


def hold_edges() -> Body:
    """Statements that precede the factorisation."""
    return [FIND_FIRST_STAGE, Once(_find_held_edges), Forward(_stiffen_first_stage)]


def edge_force(stage: Stage, goal: Goal, held: HeldEdges) -> ca.MX:
    """Its derivative by the instance is that of the edges' force on u_0."""
    excess = edges.values(stage, goal, held.u) - goal.adc_scale * stage.stability.bound
    return edges.gradients(stage, goal, stage.successor_residuals(held.u)) @ held.dual + held.springs @ excess


def _find_held_edges(
    stage: Stage, form: Form, goal: Goal, solution: Solution, first: First, held: Writes[HeldEdges]
) -> None:
    held.u, squared_unit = form.inputs_of(first.v), form.data.input_unit**2
    normals = edges.gradients(stage, goal, stage.successor_residuals(held.u))
    sizes, room = (normals**2).T @ squared_unit, goal.target - edges.values(stage, goal, held.u)
    # An interior-point method leaves both the dual and the room above 0.
    is_active = all_of(solution.multiplier > ca.sqrt(form.data.fineness) * ca.fabs(room), sizes > 0)
    held.dual = either(is_active, solution.multiplier, 0)
    curvature = edges.curvature(stage, goal, held.dual)
    scale = stage.scaled.quadratic_gain * stage.data.quadratic_unit + total(ca.diag(curvature) * squared_unit)
    stiffness = either(is_active, _STIFFNESS * scale / sizes, 0)
    held.springs = (ca.repmat(stiffness, 1, form.shape.p) * normals.T).T
    held.hessian = curvature + held.springs @ normals.T


def _stiffen_first_stage(place: Place, form: Form, held: HeldEdges, data: Writes[Lowered]) -> None:
    data.H += either(equal(place.index, 0), edges.over_v(form.shape, held.hessian), 0)
