"""The successor constraints in the sensitivities: their curvature, and a stiff spring for each active one."""

from __future__ import annotations

import casadi as ca

from ....problem.sizes import INPUTS, SUCCESSORS
from ....problem.stage import Stage
from ....program.flow import at, forward, procedure
from ....program.logic import all_of, either, equal, total
from ....program.state import Place, State, Writes, single
from ...interface import Goal, Solution
from ..lq_problem import LqData, LqProblem
from ..recursion import Iterate
from . import primal_dual

# Beside the other curvature. Its inverse is the error, and rounding grows with it.
_STIFFNESS = 1e9


class ActiveSuccessors(State):
    """At the solution."""

    u = single("u_0", INPUTS)
    dual = single("of each constraint; 0 unless it is active", SUCCESSORS)
    springs = single("the force on u_0 per unit by which each is passed", INPUTS, SUCCESSORS)
    hessian = single("what they add to H", INPUTS, INPUTS)


def successor_force(stage: Stage, goal: Goal, active: ActiveSuccessors) -> ca.MX:
    """Its derivative by the instance is that of the constraints' force on u_0."""
    excess = primal_dual.values(stage, goal, active.u) - goal.adc_scale * stage.stability.bound
    return (
        primal_dual.gradients(stage, goal, stage.successor_residuals(active.u)) @ active.dual
        + active.springs @ excess
    )


@procedure
def add_successor_curvature(
    stage: Stage, lq: LqProblem, goal: Goal, solution: Solution, active: Writes[ActiveSuccessors]
) -> None:
    """To H, before it is factored."""
    active.u = lq.inputs_of(at(Iterate.v, 0))
    squared_unit = lq.data.input_unit**2
    normals = primal_dual.gradients(stage, goal, stage.successor_residuals(active.u))
    sizes, slack = (normals**2).T @ squared_unit, goal.target - primal_dual.values(stage, goal, active.u)
    # An interior-point method leaves both the dual and the slack above 0.
    is_active = all_of(solution.multiplier > ca.sqrt(lq.data.fineness) * ca.fabs(slack), sizes > 0)
    active.dual = either(is_active, solution.multiplier, 0)
    curvature = primal_dual.curvature(stage, goal, active.dual)
    scale = stage.scaled.quadratic_gain * stage.data.quadratic_unit + total(ca.diag(curvature) * squared_unit)
    stiffness = either(is_active, _STIFFNESS * scale / sizes, 0)
    active.springs = (ca.repmat(stiffness, 1, lq.shape.p) * normals.T).T
    active.hessian = curvature + active.springs @ normals.T
    forward(_stiffen_first_stage)


def _stiffen_first_stage(place: Place, lq: LqProblem, active: ActiveSuccessors, data: Writes[LqData]) -> None:
    data.H += either(equal(place.index, 0), primal_dual.over_v(lq.shape, active.hessian), 0)
