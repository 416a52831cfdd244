"""Derivatives of a plan, from the KKT conditions.

With the active constraints c fixed, the solution z = (w, duals) solves F(z, p) = 0, where F stacks the
gradient of the Lagrangian on c. We append steps  z <- z - K^-1 (F(z, p) - F*)  to the solve, with
K = dF/dz and F* = F(z, p) held constant. They change no value; but CasADi's ordinary differentiation
of one step gives the implicit function's first derivative, and of two steps also its second.
"""

from __future__ import annotations

from functools import partial

import casadi as ca

from ..algorithm.check import Check
from ..algorithm.outcome import Optimum, Variation, add_variation
from ..problem.instance import Instance
from ..problem.problem import Problem
from ..problem.stage import Stage, called
from ..program.flow import Procedure, break_if, procedure, repeat, when, without_derivatives
from ..program.graph import frozen
from ..program.layout import Layout
from ..program.logic import either, equal, every
from ..program.state import Field, Size, State, Writes, single
from ..solvers.interface import Goal, Solution
from ..solvers.nlp.objective_scaling import inverse_penalty_cap
from ..solvers.nlp.shooting import Gains
from ..solvers.nlp.state import Duals
from ..solvers.nlp.transcription import Transcription, fields_of, indices
from .kkt_conditions import KktConditions

_MOST_ROUNDS = 32
_ROWS = Size(KktConditions, lambda kkt: kkt.nlp.nlp.size1_out(1))
_CONSTRAINTS = Size(KktConditions, lambda kkt: kkt.nlp.nlp.size1_in(0) + kkt.nlp.nlp.size1_out(1))


class _ActiveSet(State, private=True):
    duals = single("the solver's, as far as the Hessian needs them", _ROWS)
    sides = single("the bounds that are active", _CONSTRAINTS)


def derivatives(layout: Layout) -> Procedure:
    """What gives the plan's inputs, states and cost their derivatives, after an optimal solve."""
    has_nlp = Transcription in layout.constants
    if KktConditions not in layout.constants:
        nlp = layout.constant(Transcription) if has_nlp else Transcription(layout.constant(Problem), layout)
        layout.constants[KktConditions] = KktConditions(nlp)
    return partial(_differentiate_plan, _take_nlp_duals if has_nlp else _take_riccati_duals)


@procedure
def _differentiate_plan(take_duals: Procedure, optimum: Optimum) -> None:
    with when(optimum.is_differentiable):
        with without_derivatives():
            take_duals()
            _find_active_set()
        _take_newton_steps()
        add_variation()


@procedure
def _take_riccati_duals(kkt: KktConditions, solution: Solution, active: Writes[_ActiveSet]) -> None:
    # Of a linear problem's multipliers only the ADC's enters the Hessian.
    duals = ca.MX.zeros(active.duals.numel())
    duals[indices(kkt.nlp.constraints, "decrease")] = solution.multiplier
    active.duals = duals


@procedure
def _take_nlp_duals(nlp: Transcription, scaled: Instance, duals: Duals, active: Writes[_ActiveSet]) -> None:
    active.duals = either(scaled.moving, nlp.constraint_table.stacked(duals.rows), 0)


@procedure
def _find_active_set(kkt: KktConditions, stage: Stage, check: Check, active: Writes[_ActiveSet]) -> None:
    """An interior-point method stays off an active bound, the farther the less its multiplier is."""
    active.sides = called(kkt.at_bounds, *_solution(kkt.nlp, stage, check, active))
    with repeat(_MOST_ROUNDS):
        before = active.sides
        active.sides = kkt.better_sides(*_solution(kkt.nlp, stage, check, active), before)
        break_if(every(equal(active.sides, before)))


@procedure
def _take_newton_steps(
    kkt: KktConditions, stage: Stage, check: Check, active: _ActiveSet, variation: Writes[Variation]
) -> None:
    nlp, data, given, scaled = kkt.nlp, stage.data, stage.given, stage.scaled
    (z, p), sides = _solution(nlp, stage, check, active), frozen(active.sides)
    K = frozen(called(kkt.matrix, z, frozen(p), sides))
    at_solution = frozen(called(kkt.residual, z, frozen(p), sides))
    for _ in range(2):
        z -= kkt.solve(K, called(kkt.residual, z, p, sides) - at_solution)
    w = z[: nlp.nlp.size1_in(0)]
    x, u = nlp.trajectory(w)
    variation.inputs = _variation(given.u_ref + scaled.scale * u * data.input_unit)
    variation.states = _variation(given.x_ref + scaled.scale * x * data.state_unit)
    variation.cost = _variation(called(nlp.cost, w, p)) * scaled.cost_scale * scaled.scale
    if stage.problem.has_term("output"):
        variation.cost += _variation(given.cost_of_target)


def _solution(nlp: Transcription, stage: Stage, check: Check, active: _ActiveSet) -> tuple[ca.MX, ca.MX]:
    """z, which has no derivatives, and p."""
    gain = 1 / ca.fmax(ca.fabs(check.cost), 1e-3)
    p = _parameters(nlp, stage, gain)
    w = nlp.point(check.x / stage.data.state_unit, check.u / stage.data.input_unit, frozen(p))
    return frozen(ca.vertcat(w, ca.DM.zeros(w.numel()), gain * active.duals)), p


def _parameters(nlp: Transcription, stage: Stage, gain: ca.MX) -> ca.MX:
    """Those of the NLP for the least cost. The solver's own goal has no derivatives."""
    given, scaled = stage.given, stage.scaled
    own: dict[Field, ca.MX] = {
        Goal.wants_cost: ca.MX(1),
        Goal.adc_scale: stage.stability.adc_scale,
        Goal.target: stage.stability.adc_scale * stage.stability.bound * (1 - scaled.tightening),
        Gains.objective: gain,
        Gains.adc: ca.MX(1),
        Gains.inverse_penalty_cap: inverse_penalty_cap(stage),
        # At rest the solve has set these to zero.
        Instance.start: either(scaled.moving, scaled.start, _variation(given.state - scaled.first_x_ref)),
        Instance.start_input: either(
            scaled.moving, scaled.start_input, _variation(given.u_prev - scaled.first_u_ref)
        ),
    }
    others = fields_of(stage)
    return nlp.parameters(lambda field: own[field] if field in own else others(field))


def _variation(value: ca.MX) -> ca.MX:
    """Zero, with the derivatives of `value`."""
    return value - frozen(value)
