"""Derivatives of a plan, from the optimality conditions.

With the active constraints c fixed, the solution z = (w, duals) solves F(z, p) = 0, where F stacks the
gradient of the Lagrangian on c. We append steps  z <- z - K^-1 (F(z, p) - F*)  to the solve, with
K = dF/dz and F* = F(z, p) held constant. They change no value; but CasADi's ordinary differentiation
of one step gives the implicit function's first derivative, and of two steps also its second.
"""

from __future__ import annotations

from functools import lru_cache

import casadi as ca

from ..algorithm.assembly import Assembly
from ..algorithm.check import Check
from ..algorithm.outcome import Optimum, Variation, add_variation
from ..problem.instance import Instance
from ..problem.problem import Problem
from ..problem.stage import Stage, called
from ..program.graph import frozen
from ..program.logic import all_of, either, equal, every, not_
from ..program.state import Field, Size, State, Writes, flag, single
from ..program.statements import Body, If, KernelFunction, Once, Opaque, While
from ..program.tracer import statements_of
from ..solvers.interface import Goal, Solution
from ..solvers.nlp.shooting import Gains
from ..solvers.nlp.solver import Duals, NlpSolver
from ..solvers.nlp.transcription import Transcription, fields_of, indices
from ..solvers.nlp.weights import inverse_price_cap
from .conditions import Conditions

_MOST_ROUNDS = 32
_ROWS, _CONSTRAINTS = Size("rows of the NLP"), Size("its variables and rows")


class _ActiveSet(State, private=True):
    duals = single("the solver's, as far as the Hessian needs them", _ROWS)
    sides = single("the bounds that are held", _CONSTRAINTS)
    rounds = single("spent on finding them")
    go_on = flag("the last round has changed them")


@lru_cache(maxsize=16)
def derivatives(assembly: Assembly) -> Body:
    """Statements that give the plan's inputs, states and cost their derivatives, after an optimal solve."""
    layout = assembly.program.layout
    nlp = assembly.nlp.nlp if assembly.nlp else Transcription(layout.constant(Problem), layout)
    rows = nlp.nlp.size1_out(1)
    layout.sizes |= {_ROWS: rows, _CONSTRAINTS: nlp.nlp.size1_in(0) + rows}
    newton = _NewtonSteps(nlp)
    find_active_set = Opaque(
        [
            Once(newton.after_nlp(assembly.nlp) if assembly.nlp else newton.after_riccati),
            Once(newton.begin),
            While(_ActiveSet.go_on, _MOST_ROUNDS, [Once(newton.revise)]),
        ]
    )
    return [
        If(
            Optimum.is_differentiable,
            [find_active_set, Once(newton.differentiate), *statements_of(layout, add_variation)],
        )
    ]


class _NewtonSteps:
    def __init__(self, nlp: Transcription) -> None:
        self._nlp, self._conditions = nlp, Conditions(nlp)

    def after_riccati(self, solution: Solution, active: Writes[_ActiveSet]) -> None:
        # Of a linear problem's multipliers only the ADC's enters the Hessian.
        duals = ca.MX.zeros(self._nlp.nlp.size1_out(1))
        duals[indices(self._nlp.constraints, "decrease")] = solution.multiplier
        active.duals = duals

    def after_nlp(self, solver: NlpSolver) -> KernelFunction:
        def take_duals(stage: Stage, duals: Duals, active: Writes[_ActiveSet]) -> None:
            active.duals = either(stage.scaled.moving, solver.stacked_duals(duals), 0)

        return take_duals

    def begin(self, stage: Stage, check: Check, active: Writes[_ActiveSet]) -> None:
        active.sides = called(self._conditions.at_bounds, *self._solution(stage, check, active))
        active.rounds, active.go_on = 0, True

    def revise(self, stage: Stage, check: Check, active: Writes[_ActiveSet]) -> None:
        """An interior-point method stays off an active bound, the farther the less its multiplier is."""
        sides = self._conditions.better_sides(*self._solution(stage, check, active), active.sides)
        active.rounds += 1
        active.go_on = all_of(not_(every(equal(sides, active.sides))), active.rounds < _MOST_ROUNDS)
        active.sides = sides

    def differentiate(
        self, stage: Stage, check: Check, active: _ActiveSet, variation: Writes[Variation]
    ) -> None:
        nlp, conditions, data, given, scaled = (
            self._nlp,
            self._conditions,
            stage.data,
            stage.given,
            stage.scaled,
        )
        (z, p), sides = self._solution(stage, check, active), frozen(active.sides)
        K = frozen(called(conditions.matrix, z, frozen(p), sides))
        at_solution = frozen(called(conditions.residual, z, frozen(p), sides))
        for _ in range(2):
            z -= conditions.solve(K, called(conditions.residual, z, p, sides) - at_solution)
        w = z[: nlp.nlp.size1_in(0)]
        x, u = nlp.trajectory(w)
        variation.inputs = _variation(given.u_ref + scaled.scale * u * data.input_unit)
        variation.states = _variation(given.x_ref + scaled.scale * x * data.state_unit)
        variation.cost = _variation(called(nlp.cost, w, p)) * scaled.cost_scale * scaled.scale
        if stage.problem.has_term("output"):
            variation.cost += _variation(given.cost_of_target)

    def _solution(self, stage: Stage, check: Check, active: _ActiveSet) -> tuple[ca.MX, ca.MX]:
        """z, which has no derivatives, and p."""
        gain = 1 / ca.fmax(ca.fabs(check.cost), 1e-3)
        p = self._parameters(stage, gain)
        w = self._nlp.point(check.x / stage.data.state_unit, check.u / stage.data.input_unit, frozen(p))
        return frozen(ca.vertcat(w, ca.DM.zeros(w.numel()), gain * active.duals)), p

    def _parameters(self, stage: Stage, gain: ca.MX) -> ca.MX:
        """Those of the NLP for the least cost. The solver's own goal has no derivatives."""
        given, scaled = stage.given, stage.scaled
        own: dict[Field, ca.MX] = {
            Goal.wants_cost: ca.MX(1),
            Goal.adc_scale: stage.stability.adc_scale,
            Goal.target: stage.stability.adc_scale * stage.stability.bound * (1 - scaled.tightening),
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
