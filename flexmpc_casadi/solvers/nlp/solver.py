"""The NLP as a solver: a warm start, a cold one, and for nonconvex problems seeded other guesses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ...program.language import Layout, Pick, Statement, When, While
from .. import stage
from ..interface import READ_CLOCK_IF_TIMED, Solver, limit_reached
from ..problem import Problem
from .backends import Backend, NlpSettings
from .shooting import Block
from .transcription import Transcription, indices

_FROM_SOLUTION, _COLD = 0, 1
# The solvers' tolerances are absolute, so the objective gets a gain: the one to start with, the size
# that it aims at, and the sizes beyond which a solve is repeated with a better gain.
_FIRST_GAIN, _OBJECTIVE, _SMALLEST_OBJECTIVE, _LARGEST_OBJECTIVE = 100.0, 10.0, 0.2, 1e4
# The error in the optimality conditions up to which a point counts as a solution.
_OPTIMALITY = 1e-6
# Once most of a plan has been applied, or the state has changed this much in size, what is left of
# it is a worse start than none.
_LARGEST_JUMP = 10.0
_FARTHEST_LEVEL, _FINEST_FOR_FATROP = 1.0, 1e-6


class NlpSolver:
    """The kernels around the calls of IPOPT or Fatrop."""

    def __init__(self, name: str, problem: Problem, layout: Layout, settings: NlpSettings) -> None:
        self.problem, self.layout = problem, layout
        self.last_attempt = _COLD + (0 if problem.is_convex else settings.restarts)
        layout.declare(
            "once", "attempt", "attempting", "starts_warm", "starts_cold", "rescaled", "from_solution"
        )
        layout.declare(
            "once",
            "last_scale",
            "last_cost_scale",
            "dual_gain",
            "continues",
            "adc_gain",
            "last_gain",
            "nlp_objective",
            "shift",
            guessed_x=problem.n,
        )
        layout.declare("stage", guess_x=problem.n, guess_u=problem.p)
        self.nlp = Transcription(problem, layout, stagewise=name == "fatrop")
        self.backend = Backend(name, self.nlp, settings)
        self._bound_duals, self._row_duals = _ByStage(self.nlp.variables), _ByStage(self.nlp.constraints)
        layout.declare("stage", bound_duals=self._bound_duals.height, row_duals=self._row_duals.height)
        self._optimality_error = _optimality_error(self.nlp)

    def solver(self) -> Solver:
        layout, backend = self.layout, self.backend
        remembered = ("solution_x", "solution_u", "bound_duals", "row_duals")
        shift = [Pick(name, name, "shift") for name in remembered]
        attempt: list[Statement] = [
            layout.forward(self.make_guess),
            When("starts_cold", [layout.once(self.fit_gain)]),
            When("starts_warm", [layout.once(self._call(backend.warm), backend.report)]),
            When("starts_cold", [layout.once(self._call(backend.cold), backend.report)]),
            READ_CLOCK_IF_TIMED,
            layout.once(self.judge_attempt),
        ]
        optimise = [
            layout.once(self.begin_attempts),
            *shift,
            While("attempting", 2 * self.last_attempt + 2, attempt),
        ]
        return Solver(
            optimise, (*remembered, "multiplier", "last_scale", "last_cost_scale", "dual_gain", "last_gain")
        )

    def begin_attempts(self, s: Any) -> None:
        has_last = s.warm * (1 - s.guess_given)
        jump = ca.fmax(s.scale / s.last_scale, s.last_scale / s.scale)
        s.continues = has_last * (2 * s.applied <= self.problem.length) * (jump < _LARGEST_JUMP)
        # Where local solutions differ, the shape of the last one is worth having even unshifted.
        s.starts_warm = s.continues if self.problem.is_convex else has_last
        s.starts_cold, s.shift = 1 - s.starts_warm, s.continues * s.applied
        s.from_solution = ca.logic_or(s.starts_warm, s.resumes)
        s.attempt = ca.if_else(s.from_solution, _FROM_SOLUTION, _COLD)
        s.objective_gain = ca.if_else(s.starts_warm, s.last_gain, _first_gain(s))
        # Fatrop takes no duals and starts each at 1, so the ADC is scaled to make that the last value.
        last_dual = ca.fmin(ca.fmax(s.multiplier * s.objective_gain, 1), 1e3)
        s.adc_gain = ca.if_else(s.starts_warm, last_dual, 1) if self.nlp.stagewise else 1
        s.rescaled, s.guessed_x, s.refuted, s.limit, s.converged = 0, s.start, 0, 0, 0
        # Fatrop may never return from an ADC that is this much finer than the motion; IPOPT takes over.
        s.attempting = s.level_share > _FINEST_FOR_FATROP if self.nlp.stagewise else 1

    def make_guess(self, s: Any) -> None:
        """The last solution; or the user's or seeded inputs with their rollout; or zeros."""
        restart, size = s.attempt - _COLD, _guess_size(s)
        counter = ca.DM(range(1, self.problem.p + 1)) + self.problem.p * (s.index + 1009 * restart)
        scattered = 2 * ca.fmod(ca.fabs(1e4 * ca.sin(counter)), 1) - 1
        given = s.guess_given * (s.guess - s.u_ref) * s.inverse_scale
        u = ca.if_else(restart > 0, size * s.input_unit * scattered, given)
        rolls_out = ca.logic_or(ca.logic_or(restart > 0, s.guess_given), ca.eq(s.index, 0))
        x = ca.if_else(rolls_out, s.guessed_x, 0)
        # Far outside the ADC its gradient swamps all else, and Fatrop's regularisation never ends.
        near = ca.if_else(s.weight > 0, ca.fmin(ca.sqrt(_FARTHEST_LEVEL / self._level(s, x)), 1), 1)
        ratio = ca.if_else(s.starts_warm * s.continues, s.last_scale * s.inverse_scale, 1)
        s.guess_u = ca.if_else(s.from_solution, ratio * s.solution_u, u) / s.input_unit
        s.guess_x = ca.if_else(s.from_solution * (s.index > 0), ratio * s.solution_x, near * x) / s.state_unit
        reach = 10 * ca.fmax(size, 1) * s.state_unit
        s.guessed_x = ca.fmin(reach, ca.fmax(-reach, stage.successor(self.problem, s, x, u)))

    def fit_gain(self, s: Any) -> None:
        """IPOPT drops its first multipliers if they are large, and without them it drops a good guess too."""
        p = self.nlp.parameters(s)
        objective = self.nlp.nlp(self.nlp.point(s.guess_x, s.guess_u, p), p)[0]
        s.objective_gain *= ca.if_else(objective > _FIRST_GAIN, ca.fmax(_FIRST_GAIN / objective, 1e-30), 1)

    def _level(self, s: Any, x: Any) -> Any:
        return s.adc_scale * stage.lyapunov(self.problem, s, x, ca.DM.zeros(self.problem.p, self.problem.q))

    def _call(self, solver: ca.Function) -> Callable[[Any], None]:
        def call_solver(s: Any) -> None:
            p = self.nlp.parameters(s)
            bounds = self.nlp.bounds(p)
            (lbx, ubx), (lbg, ubg) = self.backend.as_given(*bounds[:2]), self.backend.as_given(*bounds[2:])
            carry_over = (
                s.objective_gain / s.dual_gain * ca.if_else(s.continues, s.last_cost_scale / s.cost_scale, 1)
            )
            row_duals = self._row_duals.stacked(s.row_duals)
            adc = indices(self.nlp.constraints, "decrease").tolist()
            row_duals = ca.if_else(s.starts_warm, carry_over * row_duals, 0)
            if adc:
                row_duals[adc] = ca.if_else(s.starts_warm, s.multiplier * s.objective_gain, 0)
            bound_duals = ca.if_else(s.starts_warm, carry_over * self._bound_duals.stacked(s.bound_duals), 0)
            guess = self.nlp.point(s.guess_x, s.guess_u, p)
            found = solver(
                x0=guess, p=p, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg, lam_x0=bound_duals, lam_g0=row_duals
            )

            x, u = self.nlp.trajectory(found["x"])
            s.solution_x, s.solution_u = x * s.state_unit, u * s.input_unit
            s.bound_duals, s.row_duals = (
                self._bound_duals.staged(found["lam_x"]),
                self._row_duals.staged(found["lam_g"]),
            )
            s.multiplier = found["lam_g"][adc] * s.adc_gain / s.objective_gain if adc else 0
            error, s.nlp_objective = self._optimality_error(
                found["x"], p, found["lam_x"], found["lam_g"], *bounds
            )
            s.converged = error <= _OPTIMALITY

        return call_solver

    def row_duals(self, s: Any) -> Any:
        """The multipliers of the last solution's constraints, for an objective without gain."""
        return self._row_duals.stacked(s.row_duals) / s.objective_gain

    def judge_attempt(self, s: Any) -> None:
        """Stop, repeat the attempt with a better gain, or go on to the next one."""
        s.last_scale, s.last_cost_scale, s.dual_gain = s.scale, s.cost_scale, s.objective_gain
        size = ca.fabs(s.nlp_objective)
        s.last_gain = ca.fmin(s.objective_gain * _OBJECTIVE / ca.fmax(size, 1e-8), 1e12)
        s.limit = ca.if_else(s.converged, 0, ca.if_else(s.limit, s.limit, limit_reached(s)))
        too_large = (size > _LARGEST_OBJECTIVE) * (size < ca.inf) * (s.attempt <= _COLD)
        # An average below the target has told what it had to, however inexact.
        too_small = (size < _SMALLEST_OBJECTIVE) * ca.logic_or(
            s.wants_cost, size > s.objective_gain * s.target
        )
        s.rescaled = (1 - s.rescaled) * ca.if_else(s.converged, too_small, too_large)
        s.attempt = ca.if_else(s.rescaled, ca.fmax(s.attempt, (1 - s.converged) * _COLD), s.attempt + 1)
        untried = (1 - s.converged) * (s.attempt <= self.last_attempt)
        s.attempting = ca.logic_not(s.limit) * ca.logic_or(s.rescaled, untried)
        gain = ca.if_else(s.rescaled, s.last_gain, _first_gain(s))
        s.objective_gain = ca.if_else(s.attempting, gain, s.objective_gain)
        s.from_solution, s.starts_warm, s.starts_cold, s.guessed_x = s.rescaled * s.converged, 0, 1, s.start


def _first_gain(s: Any) -> Any:
    return ca.if_else(s.wants_cost, _FIRST_GAIN, _OBJECTIVE)


def _guess_size(s: Any) -> Any:
    """Some systems need inputs of the order of |x|, others of its root. Restarts try both."""
    restart = s.attempt - _COLD
    size = ca.if_else(ca.fmod(restart, 2), ca.sqrt(s.inverse_scale), 1) * 3 ** -ca.fmod(restart, 3)
    return ca.if_else(restart > 0, size, 1)


class _ByStage:
    """Rearranges one number per entry of some blocks into a column per stage, in which they can shift."""

    def __init__(self, blocks: list[Block]) -> None:
        sizes = {block.kind: block.size for block in blocks}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self.height, self._stages = sum(sizes.values()), max(block.stage for block in blocks) + 1
        self._places = np.concatenate(
            [b.stage * self.height + starts[b.kind] + np.arange(b.size) for b in blocks]
        )

    def stacked(self, staged: Any) -> Any:
        return ca.vec(staged)[self._places.tolist()]

    def staged(self, stacked: Any) -> Any:
        sources = np.full(self.height * self._stages, len(self._places))
        sources[self._places] = np.arange(len(self._places))
        return ca.reshape(ca.vertcat(stacked, 0)[sources.tolist()], self.height, self._stages)


def _optimality_error(nlp: Transcription) -> ca.Function:
    """The relative error in the optimality conditions, and the objective. A graph has no status flag."""
    w, p = nlp.nlp.mx_in()
    objective, g = nlp.nlp(w, p)
    bound_duals, row_duals = ca.MX.sym("bound_duals", w.numel()), ca.MX.sym("row_duals", g.numel())
    lbx, ubx, lbg, ubg = bounds = [ca.MX.sym("bound", size) for size in (w.numel(),) * 2 + (g.numel(),) * 2]
    values, duals = ca.vertcat(w, g), ca.vertcat(bound_duals, row_duals)
    above, below = values - ca.vertcat(lbx, lbg), ca.vertcat(ubx, ubg) - values

    residual = ca.gradient(objective + ca.dot(row_duals, g), w) + bound_duals
    stationarity = ca.norm_1(residual) / w.numel() / (1 + ca.mmax(ca.fabs(duals)))
    distance = ca.fmin(ca.fabs(ca.if_else(duals > 0, below, above)), 1)
    complementarity = ca.dot(ca.fabs(duals), distance) / (
        1 + ca.fabs(objective) + 1e-3 * ca.mmax(ca.fabs(duals))
    )
    violation = ca.mmax(ca.fmax(-ca.fmin(above, below), 0)) / (1 + ca.mmax(ca.fabs(w)))
    error = stationarity + complementarity + 100 * violation
    return nlp.fast(
        ca.Function("optimality_error", [w, p, bound_duals, row_duals, *bounds], [error, objective])
    )
