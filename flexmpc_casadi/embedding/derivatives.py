"""Derivatives of a plan, from the optimality conditions.

With the active constraints c fixed, the solution z = (w, duals) solves F(z, p) = 0, where F stacks the
gradient of the Lagrangian on c. We append steps  z <- z - K^-1 (F(z, p) - F*)  to the solve, with
K = dF/dz and F* = F(z, p) held constant. They change no value; but CasADi's ordinary differentiation
of one step gives the implicit function's first derivative, and of two steps also its second.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..control.assembly import Assembly
from ..program.graph import frozen
from ..program.language import Statement, When
from ..solvers.nlp.transcription import Transcription, indices
from ..solvers.problem import Problem

# A constraint this close to its bound, on the scale of the problem, is active.
_ACTIVE = 1e-6
# Keeps K regular where active constraints repeat each other; the second step removes its error.
_REGULARISATION = 1e-10


class _Overridden:
    """A kernel's registers, with some replaced."""

    def __init__(self, registers: Any, **replaced: Any) -> None:
        self._registers, self._replaced = registers, replaced

    def __getitem__(self, name: str) -> Any:
        return ca.MX(self._replaced[name]) if name in self._replaced else self._registers[name]


def derivatives(problem: Problem, assembly: Assembly) -> list[Statement]:
    """Statements that give `inputs`, `states` and `cost` their derivatives, after an optimal solve."""
    layout = assembly.program.layout
    nlp = assembly.nlp.nlp if assembly.nlp else Transcription(problem, layout)
    conditions, matrix, activity = _optimality_conditions(nlp)

    # Sorted by stage, K is banded but for the ADC.
    blocks = [*nlp.variables, *nlp.variables, *nlp.constraints]
    stages = np.repeat(
        [np.inf if b.kind == "decrease" else b.stage for b in blocks], [b.size for b in blocks]
    )
    order = np.argsort(stages, kind="stable").tolist()
    original_order = np.argsort(order).tolist()

    def differentiate(s: Any) -> None:
        gain = 1 / ca.fmax(ca.fabs(s.scaled_cost), 1e-3)
        target = s.bound * (1 - s.tightening)
        # At rest the solve has set these to zero.
        start = s.start + (1 - s.moving) * _variation(s.state - s.first_x_ref)
        start_input = s.start_input + (1 - s.moving) * _variation(s.u_prev - s.first_u_ref)
        p = nlp.parameters(
            _Overridden(
                s, wants_cost=1, target=target, start=start, start_input=start_input, objective_gain=gain
            )
        )
        w = frozen(nlp.point(s.checked_x / s.state_unit, s.checked_u / s.input_unit, frozen(p)))
        if assembly.nlp:
            duals = ca.if_else(s.moving, assembly.nlp.row_duals(s), 0)
        else:
            # Of a linear problem's multipliers only the ADC's enters the Hessian.
            duals = ca.MX.zeros(nlp.nlp.size1_out(1))
            duals[indices(nlp.constraints, "decrease").tolist()] = s.multiplier
        solution = frozen(ca.vertcat(w, ca.DM.zeros(w.shape), gain * duals))
        sides = frozen(activity(w, frozen(p)))
        K = frozen(matrix(solution, frozen(p), sides))[order, order]
        at_solution = frozen(conditions(solution, frozen(p), sides))

        z = solution
        for _ in range(2):
            z -= ca.solve(K, (conditions(z, p, sides) - at_solution)[order], "csparse")[original_order]
        x, u = nlp.trajectory(z[: w.numel()])
        s.inputs += _variation(s.u_ref + s.scale * u * s.input_unit)
        s.states += _variation(s.x_ref + s.scale * x * s.state_unit)
        s.cost += _variation(nlp.cost(z[: w.numel()], p)) * s.cost_scale * s.scale

    return [When("differentiable", [layout.once(differentiate)])]


def _variation(value: Any) -> Any:
    """Zero, with the derivatives of `value`."""
    return value - frozen(value)


def _optimality_conditions(nlp: Transcription) -> tuple[ca.Function, ca.Function, ca.Function]:
    """F(z, p, sides), K(z, p, sides) and sides(w, p): +1 or -1 at an active upper or lower bound, else 0."""
    w, p = nlp.nlp.mx_in()
    objective, g = nlp.nlp(w, p)
    lbx, ubx, lbg, ubg = nlp.bounds(p)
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
