"""The NLP as a solver: the calls of IPOPT or Fatrop, and the statements around them."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...problem.instance import StartPolicy
from ...problem.problem import Problem
from ...problem.stage import Stage, called
from ...program.flow import emit
from ...program.layout import Layout
from ...program.logic import all_of, any_of, either
from ...program.state import State, Writes, per_stage
from ...program.statements import Body, If, KernelFunction, Once, While
from ..interface import LOOK_AT_CLOCK, Goal, Solution, Solver
from .attempts import Attempts, fitted_gain, prepare_next
from .backends import Backend, NlpSettings
from .optimality import OPTIMALITY, has_moved, optimality_error
from .shooting import Block, Gains
from .starts import first_start, make_guess, remember
from .state import CONSTRAINTS, VARIABLES, Attempt, LastPlan, Result, Shifted, Start
from .transcription import Transcription, fields_of, indices
from .weights import is_underpriced
from .witnesses import Witnesses

NLP_SOLVERS = ("fatrop", "ipopt")
_REMEMBERED = {
    "primal_states": LastPlan.x,
    "primal_inputs": LastPlan.u,
    "variable_duals": LastPlan.bound_duals,
    "constraint_duals": LastPlan.row_duals,
    "decrease_dual": LastPlan.multiplier,
    "state_size": LastPlan.scale,
    "cost_size": LastPlan.cost_scale,
    "objective_factor": LastPlan.gain,
    "next_objective_factor": LastPlan.better_gain,
}


class Duals(State):
    """For derivatives."""

    rows = per_stage("the multipliers of the constraints, as without Gains", CONSTRAINTS)


class NlpSolver:
    """The NLP of one structure of problem, with its backend."""

    def __init__(self, name: str, problem: Problem, layout: Layout, settings: NlpSettings) -> None:
        self._last_start = Start.COLD + (0 if problem.is_convex else settings.restarts)
        self.nlp = Transcription(problem, layout, stagewise=name == "fatrop")
        self.backend = Backend(name, self.nlp, settings)
        self._variables, self._constraints = _ByStage(self.nlp.variables), _ByStage(self.nlp.constraints)
        layout.sizes |= {VARIABLES: self._variables.height, CONSTRAINTS: self._constraints.height}
        self._optimality_error = optimality_error(self.nlp)

    def solver(self) -> Solver:
        backend, problem = self.backend, self.nlp.problem
        attempts, witnesses = Attempts(self.nlp.stagewise, self._last_start), Witnesses(self._last_start)
        has_local_averages = problem.decrease is not None and not problem.is_convex

        def if_local(kernel: KernelFunction) -> Body:
            return [Once(kernel)] if has_local_averages else []

        def call(solver: ca.Function) -> Body:
            return [Once(self._call(solver), backend.report)]

        cold = call(backend.cold)
        if backend.quick is not None:
            cold = [If(Attempt.is_quick, call(backend.quick), otherwise=cold)]
        attempt = [
            *make_guess(),
            If(Attempt.is_warm, call(backend.warm), otherwise=[Once(self._fit_gain), *cold]),
            LOOK_AT_CLOCK,
            Once(attempts.judge),
            *if_local(witnesses.hear),
            If(Attempt.go_on, [Once(prepare_next)]),
        ]
        optimise = [
            *first_start(Start.COLD if backend.quick is None else Start.QUICK),
            Once(attempts.begin),
            *if_local(witnesses.begin),
            While(Attempt.go_on, attempts.most, attempt),
            *if_local(witnesses.conclude),
            Once(remember),
        ]
        return Solver(
            lambda: emit(*optimise),
            _REMEMBERED | ({"relaxed_solves": StartPolicy.relaxed} if has_local_averages else {}),
        )

    def stacked_duals(self, duals: Duals) -> ca.MX:
        """In the order of the NLP's constraints."""
        return self._constraints.stacked(duals.rows)

    def _fit_gain(self, stage: Stage, goal: Goal, attempt: Attempt, gains: Writes[Gains]) -> None:
        p = self.nlp.parameters(fields_of(stage, goal, gains))
        objective = called(self.nlp.nlp, self.nlp.point(attempt.guess_x, attempt.guess_u, p), p)
        gains.objective = fitted_gain(gains.objective, objective)

    def _call(self, solver: ca.Function) -> KernelFunction:
        nlp, adc = self.nlp, indices(self.nlp.constraints, "decrease")

        def call_solver(
            stage: Stage,
            goal: Goal,
            gains: Gains,
            attempt: Attempt,
            last: LastPlan,
            shifted: Shifted,
            result: Writes[Result],
            duals: Writes[Duals],
            solution: Writes[Solution],
        ) -> None:
            p = nlp.parameters(fields_of(stage, goal, gains))
            bounds = nlp.bounds.call([p])
            given = {"p": self.backend.parameters(p), "x0": nlp.point(attempt.guess_x, attempt.guess_u, p)}
            given["lbx"], given["ubx"] = self.backend.as_given(bounds[0], bounds[1])
            given["lbg"], given["ubg"] = self.backend.as_given(bounds[2], bounds[3])
            if solver is self.backend.warm:
                rescaling = either(attempt.continues, last.cost_scale / stage.scaled.cost_scale, 1)
                carry_over = gains.objective / last.gain * rescaling
                given["lam_x0"] = carry_over * self._variables.stacked(shifted.bound_duals)
                given["lam_g0"] = carry_over * self._constraints.stacked(shifted.row_duals)
                if adc:
                    given["lam_g0"][adc] = last.multiplier * gains.objective / gains.adc
            found = solver.call(given)

            point = [found["x"], p, found["lam_x"], found["lam_g"]]
            error, result.gap, result.objective, result.size = self._optimality_error.call([*point, *bounds])
            result.is_solved = error <= OPTIMALITY
            result.is_underpriced = all_of(
                goal.wants_cost,
                is_underpriced(result.objective / gains.objective, *nlp.charges.call([found["x"], p])),
            )
            # A guess may well pass the check, but is no solution unless the solver has worked on it.
            result.has_worked = any_of(result.is_solved, has_moved(given["x0"], found["x"], *bounds[:2]))
            x, u = nlp.trajectory(either(result.has_worked, found["x"], np.nan))
            result.x, result.u = x * stage.data.state_unit, u * stage.data.input_unit
            result.bound_duals = self._variables.staged(found["lam_x"])
            result.row_duals = self._constraints.staged(found["lam_g"])
            solution.multiplier = found["lam_g"][adc] * gains.adc / gains.objective if adc else 0
            plain = found["lam_g"] / gains.objective
            if adc:
                plain[adc] = solution.multiplier
            duals.rows = self._constraints.staged(plain)

        return call_solver


class _ByStage:
    """Rearranges one number per entry of some blocks into a column per stage, in which they can shift."""

    def __init__(self, blocks: list[Block]) -> None:
        sizes = {block.kind: block.size for block in blocks}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self.height, self._stages = sum(sizes.values()), max(block.stage for block in blocks) + 1
        self._places = np.concatenate(
            [b.stage * self.height + starts[b.kind] + np.arange(b.size) for b in blocks]
        )

    def stacked(self, staged: ca.MX) -> ca.MX:
        return ca.vec(staged)[self._places.tolist()]

    def staged(self, stacked: ca.MX) -> ca.MX:
        sources = np.full(self.height * self._stages, len(self._places))
        sources[self._places] = np.arange(len(self._places))
        return ca.reshape(ca.vertcat(stacked, 0)[sources.tolist()], self.height, self._stages)
