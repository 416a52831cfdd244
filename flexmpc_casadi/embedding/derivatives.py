"""Derivatives of a plan, from the optimality conditions.

With the active constraints c fixed, the solution z = (w, duals) solves F(z, p) = 0, where F stacks the
gradient of the Lagrangian on c. We append steps  z <- z - K^-1 (F(z, p) - F*)  to the solve, with
K = dF/dz and F* = F(z, p) held constant. They change no value; but CasADi's ordinary differentiation
of one step gives the implicit function's first derivative, and of two steps also its second.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca
import numpy as np

from ..control.assembly import Assembly
from ..control.check import Check
from ..control.outcome import Optimum
from ..control.publishing import Variation, add_variation
from ..program.graph import frozen
from ..program.logic import either
from ..program.state import Field, Writes
from ..program.statements import Body, If, KernelFunction, Once
from ..solvers.instance import Instance
from ..solvers.interface import Goal, Solution
from ..solvers.nlp.shooting import Gains
from ..solvers.nlp.solver import Duals, NlpSolver
from ..solvers.nlp.transcription import Transcription, fields_of, indices
from ..solvers.nlp.weights import inverse_price_cap
from ..solvers.problem import Problem
from ..solvers.stage import Stage, called

# A constraint this close to its bound, on the scale of the problem, is active.
_ACTIVE = 1e-6
# Keeps K regular where active constraints repeat each other; the second step removes its error.
_REGULARISATION = 1e-10


@lru_cache(maxsize=16)
def derivatives(assembly: Assembly) -> Body:
    """Statements that give the plan's inputs, states and cost their derivatives, after an optimal solve."""
    layout = assembly.program.layout
    nlp = assembly.nlp.nlp if assembly.nlp else Transcription(layout.constant(Problem), layout)
    newton = _NewtonSteps(nlp)
    kernel = newton.after_nlp(assembly.nlp) if assembly.nlp else newton.after_riccati
    return [If(Optimum.is_differentiable, [Once(kernel), Once(add_variation)])]


class _NewtonSteps:
    def __init__(self, nlp: Transcription) -> None:
        self._nlp = nlp
        self._conditions, self._matrix, self._activity = _optimality_conditions(nlp)
        # Sorted by stage, K is banded but for the ADC.
        blocks = [*nlp.variables, *nlp.variables, *nlp.constraints]
        stages = [np.inf if b.kind == "decrease" else b.stage for b in blocks]
        self._order = np.argsort(np.repeat(stages, [b.size for b in blocks]), kind="stable").tolist()

    def after_riccati(
        self, stage: Stage, check: Check, solution: Solution, variation: Writes[Variation]
    ) -> None:
        # Of a linear problem's multipliers only the ADC's enters the Hessian.
        duals = ca.MX.zeros(self._nlp.nlp.size1_out(1))
        duals[indices(self._nlp.constraints, "decrease")] = solution.multiplier
        self._differentiate(stage, check, duals, variation)

    def after_nlp(self, solver: NlpSolver) -> KernelFunction:
        def differentiate(stage: Stage, check: Check, duals: Duals, variation: Writes[Variation]) -> None:
            self._differentiate(
                stage, check, either(stage.scaled.moving, solver.stacked_duals(duals), 0), variation
            )

        return differentiate

    def _differentiate(self, stage: Stage, check: Check, duals: ca.MX, variation: Writes[Variation]) -> None:
        nlp, data, given, scaled, order = self._nlp, stage.data, stage.given, stage.scaled, self._order
        gain = 1 / ca.fmax(ca.fabs(check.cost), 1e-3)
        p = self._parameters(stage, gain)
        w = frozen(nlp.point(check.x / data.state_unit, check.u / data.input_unit, frozen(p)))
        solution = frozen(ca.vertcat(w, ca.DM.zeros(w.numel()), gain * duals))
        sides = frozen(called(self._activity, w, frozen(p)))
        K = frozen(called(self._matrix, solution, frozen(p), sides))[order, order]
        at_solution = frozen(called(self._conditions, solution, frozen(p), sides))

        z = solution
        for _ in range(2):
            residual = called(self._conditions, z, p, sides) - at_solution
            z -= ca.solve(K, residual[order], "csparse")[np.argsort(order).tolist()]
        x, u = nlp.trajectory(z[: w.numel()])
        variation.inputs = _variation(given.u_ref + scaled.scale * u * data.input_unit)
        variation.states = _variation(given.x_ref + scaled.scale * x * data.state_unit)
        variation.cost = _variation(called(nlp.cost, z[: w.numel()], p)) * scaled.cost_scale * scaled.scale

    def _parameters(self, stage: Stage, gain: ca.MX) -> ca.MX:
        """Those of the NLP for the least cost. The solver's own goal has no derivatives."""
        given, scaled = stage.given, stage.scaled
        own: dict[Field, ca.MX] = {
            Goal.wants_cost: ca.MX(1),
            Goal.adc_scale: stage.demand.adc_scale,
            Goal.target: stage.demand.adc_scale * stage.demand.bound * (1 - scaled.tightening),
            Gains.objective: gain,
            Gains.adc: ca.MX(1),
            Gains.inverse_price_cap: inverse_price_cap(stage),
            # At rest the solve has set these to zero.
            Instance.start: either(scaled.moving, scaled.start, _variation(given.state - scaled.first_x_ref)),
            Instance.start_input: either(
                scaled.moving, scaled.start_input, _variation(given.u_prev - scaled.first_u_ref)
            ),
        }
        others = fields_of(stage)
        return self._nlp.parameters(lambda field: own[field] if field in own else others(field))


def _variation(value: ca.MX) -> ca.MX:
    """Zero, with the derivatives of `value`."""
    return value - frozen(value)


def _optimality_conditions(nlp: Transcription) -> tuple[ca.Function, ca.Function, ca.Function]:
    """F(z, p, sides), K(z, p, sides) and sides(w, p): +1 or -1 at an active upper or lower bound, else 0."""
    w, p = nlp.nlp.mx_in()
    objective, g = nlp.nlp.call([w, p])
    lbx, ubx, lbg, ubg = nlp.bounds.call([p])
    values = ca.vertcat(w, g)
    above, below = values - ca.vertcat(lbx, lbg), ca.vertcat(ubx, ubg) - values
    is_equality = ca.eq(ca.vertcat(lbx, lbg), ca.vertcat(ubx, ubg))
    found_sides = ca.if_else(ca.logic_or(below < _ACTIVE, is_equality), 1, -(above < _ACTIVE))

    duals, sides = ca.MX.sym("duals", values.numel()), ca.MX.sym("sides", values.numel())
    active = ca.fabs(sides)
    gradient = ca.gradient(objective + ca.dot(active * duals, values), w)
    F = ca.vertcat(gradient, ca.if_else(sides > 0, -below, 0) + ca.if_else(sides < 0, above, 0))
    z = ca.vertcat(w, duals)

    hessian, slopes = ca.jacobian(gradient, w, {"symmetric": True}), ca.diag(active) @ ca.jacobian(values, w)
    K = ca.blockcat(
        hessian + _REGULARISATION * ca.DM.eye(w.numel()),
        slopes.T,
        slopes,
        -ca.diag(_REGULARISATION + 1 - active),
    )
    return (
        nlp.fast(ca.Function("conditions", [z, p, sides], [F])),
        nlp.fast(ca.Function("matrix", [z, p, sides], [K])),
        nlp.fast(ca.Function("activity", [w, p], [found_sides])),
    )
