"""The NLP as a solver: a warm start, a cold one, and for nonconvex problems seeded other guesses."""

from __future__ import annotations

from enum import IntEnum

import casadi as ca
import numpy as np

from ...program.layout import Layout
from ...program.logic import all_of, any_of, cases, either, equal, not_
from ...program.state import Size, State, Writes, flag, per_stage, single
from ...program.statements import Body, Forward, If, KernelFunction, Once, Pick, Switch, While
from ..instance import INPUTS, STATES, Effort
from ..interface import LOOK_AT_CLOCK, Budget, Goal, Solution, Solver
from ..problem import Problem
from ..stage import Stage, called
from .backends import Backend, NlpSettings
from .optimality import has_moved, optimality_error
from .report import Report
from .shooting import Block, Gains
from .transcription import Transcription, fields_of, indices
from .weights import inverse_price_cap, is_underpriced

# The numbers of the first two starts. Higher ones are seeded guesses.
_FROM_SOLUTION, _COLD = 0, 1
# The solvers' tolerances are absolute, so the objective gets a gain: the one to start with, the size
# that it aims at, and the sizes beyond which a solve is repeated with a better gain.
_FIRST_GAIN, _OBJECTIVE, _SMALLEST_OBJECTIVE, _LARGEST_OBJECTIVE = 100.0, 10.0, 0.2, 1e4
# The gain stops where the objective counts as zero: at least here, and at most there. In between, it
# stops once the least of the weights has this size.
_LEAST_GAIN_LIMIT, _MOST_GAIN_LIMIT, _GAINED_WEIGHT = 1e12, 1e30, 1e6
_MOST_REPEATS = 3
# The error in the optimality conditions, and the relative gap, up to which a point counts as a solution.
_OPTIMALITY = 1e-6
# Once most of a plan has been applied, or the state has changed this much in size, what is left of
# it is a worse start than none.
_LARGEST_JUMP = 10.0
_FARTHEST_LEVEL, _FINEST_FOR_FATROP = 1.0, 1e-6
# Near another zero of V than the reference, the ADC's rounding is 1e-16 / level_share. With this multiple
# of that share as its gain, it stays below the solvers' tolerance.
_COARSE_ADC = 1e6
# An average above the target counts as the least once this many starts have ended at it. A row of relaxed
# plans goes on without that, but if it fails to lower V, only for this many solves.
_WITNESSES, _TRUSTED_SOLVES = 3, 10

_VARIABLES, _CONSTRAINTS = Size("variables of a stage"), Size("constraints of a stage")


class _Next(IntEnum):
    STOP = 0
    BETTER_GAIN = 1
    OTHER_START = 2
    FEASIBLE_START = 3


class _Attempt(State, private=True):
    """One call of IPOPT or Fatrop."""

    go_on = flag("another attempt follows")
    next = single("which, as a _Next")
    start = single("the number of the start")
    from_last = flag("it starts from the last instance's solution")
    is_warm = flag("and from its duals")
    continues = flag("that solution is shifted and rescaled")
    shift = single("by how many stages")
    from_solution = flag("the guess is the last solution, of this instance or the one before")
    repeats = single("how often this start has been repeated with better Gains")
    gain_limit = single("the largest gain on the objective")
    rollout = single("the state under the guessed inputs", STATES)
    guess_x = per_stage("the states to start from, in their units", STATES)
    guess_u = per_stage("the inputs to start from, in their units", INPUTS)
    objective = single("the value reached")
    size = single("its size, as far as the plan's rounding lets it be told from zero")
    has_point = flag("an attempt at this goal has left a point in Solution")
    is_solved = flag("the point meets the optimality conditions, if only roughly for the objective's size")
    is_underpriced = flag("it may depend on the cap on the soft rows' price")
    is_relaxing = flag("the goal is the least average, and the last solution a relaxed plan")
    takes_turn = flag("that plan is the start, in place of the least average's")
    least = single("the least average that a start has converged to while others follow, or inf")
    witnesses = single("how many have converged to it")
    is_worse = flag("this one has not improved on it")


class _LastCall(State, private=True):
    """What a warm start needs beside Solution."""

    bound_duals = per_stage("of the variables' bounds", _VARIABLES)
    row_duals = per_stage("of the constraints", _CONSTRAINTS)
    scale = single("the instance's scale")
    cost_scale = single("its cost scale")
    gain = single("the objective's gain, which the duals hold")
    better_gain = single("the gain that would have given the objective its intended size")


class _Aside(State, private=True):
    """The last relaxed plan, while the least average is sought: the best start for the next such plan."""

    x = per_stage("as in Solution", STATES)
    u = per_stage("likewise", INPUTS)
    multiplier = single("likewise")
    bound_duals = per_stage("as in _LastCall", _VARIABLES)
    row_duals = per_stage("likewise", _CONSTRAINTS)
    scale = single("likewise")
    cost_scale = single("likewise")
    gain = single("likewise")
    better_gain = single("likewise")


class Duals(State):
    """For derivatives."""

    rows = per_stage("the multipliers of the constraints, as without Gains", _CONSTRAINTS)


class NlpSolver:
    """The kernels around the calls of IPOPT or Fatrop."""

    def __init__(self, name: str, problem: Problem, layout: Layout, settings: NlpSettings) -> None:
        self._last_start = _COLD + (0 if problem.is_convex else settings.restarts)
        self.nlp = Transcription(problem, layout, stagewise=name == "fatrop")
        self.backend = Backend(name, self.nlp, settings)
        self._variables, self._constraints = _ByStage(self.nlp.variables), _ByStage(self.nlp.constraints)
        layout.sizes |= {_VARIABLES: self._variables.height, _CONSTRAINTS: self._constraints.height}
        self._optimality_error = optimality_error(self.nlp)

    def solver(self) -> Solver:
        backend = self.backend
        staged = {
            "primal_states": Solution.x,
            "primal_inputs": Solution.u,
            "variable_duals": _LastCall.bound_duals,
            "constraint_duals": _LastCall.row_duals,
        }
        numbers = {
            "decrease_dual": Solution.multiplier,
            "state_size": _LastCall.scale,
            "cost_size": _LastCall.cost_scale,
            "objective_factor": _LastCall.gain,
            "next_objective_factor": _LastCall.better_gain,
        }
        repeats: dict[int, Body] = {
            _Next.BETTER_GAIN: [Once(_repeat_with_better_gain)],
            _Next.OTHER_START: [Once(_try_next_start)],
        }
        relaxing: Body = []
        if _has_local_averages(self.nlp.problem):
            numbers["relaxed_solves"] = Effort.relaxed
            repeats[_Next.FEASIBLE_START] = [Once(_exchange), Once(_start_from_least_average)]
            relaxing = [
                Once(_review_relaxation),
                If(_Attempt.is_relaxing, [Once(_set_aside)]),
                If(_Attempt.takes_turn, [Once(_exchange)]),
            ]
        attempt = [
            Forward(_make_guess),
            If(
                _Attempt.is_warm,
                [Once(self._call(backend.warm), backend.report)],
                otherwise=[Once(self._fit_gain), Once(self._call(backend.cold), backend.report)],
            ),
            LOOK_AT_CLOCK,
            Once(self._judge_attempt),
            Switch(_Attempt.next, repeats),
        ]
        optimise = [
            *relaxing,
            Once(self._begin_attempts),
            *(Pick(field, field, _Attempt.shift, __name__) for field in staged.values()),
            While(_Attempt.go_on, (self._last_start + 1) * (_MOST_REPEATS + 1) + 1, attempt),
        ]
        return Solver(optimise, staged | numbers)

    def stacked_duals(self, duals: Duals) -> ca.MX:
        """In the order of the NLP's constraints."""
        return self._constraints.stacked(duals.rows)

    def _begin_attempts(
        self,
        stage: Stage,
        goal: Goal,
        last: _LastCall,
        attempt: Writes[_Attempt],
        gains: Writes[Gains],
        report: Writes[Report],
        solution: Writes[Solution],
    ) -> None:
        problem, scaled = stage.problem, stage.scaled
        has_last = all_of(any_of(goal.warm, attempt.takes_turn), not_(stage.given.has_guess))
        jump = ca.fmax(scaled.scale / last.scale, last.scale / scaled.scale)
        attempt.continues = all_of(has_last, 2 * goal.applied <= problem.length, jump < _LARGEST_JUMP)
        attempt.shift = either(attempt.continues, goal.applied, 0)
        # Where local solutions differ, the shape of the last one is worth having even unshifted.
        attempt.from_last = attempt.continues if problem.is_convex else has_last
        # The duals of a plan's cost say nothing of the average.
        attempt.is_warm = all_of(attempt.from_last, goal.wants_cost)
        attempt.from_solution = any_of(attempt.from_last, goal.resumes)
        attempt.least, attempt.witnesses = ca.inf, 0
        attempt.start = either(attempt.from_solution, _FROM_SOLUTION, _COLD)
        attempt.repeats, attempt.rollout = 0, scaled.start
        attempt.gain_limit = ca.fmax(
            ca.fmin(_GAINED_WEIGHT / stage.least_weight, _MOST_GAIN_LIMIT), _LEAST_GAIN_LIMIT
        )
        attempt.has_point, gains.inverse_price_cap = False, inverse_price_cap(stage)
        gains.objective = either(attempt.is_warm, last.better_gain, _first_gain(goal))
        # Fatrop takes no duals and starts each at 1, so the ADC is scaled to make that the last value.
        last_dual = ca.fmin(ca.fmax(solution.multiplier * gains.objective, 1), 1e3)
        gains.adc = either(attempt.is_warm, last_dual, 1) if self.nlp.stagewise else 1
        if problem.V is not None:
            gains.adc *= either(scaled.is_near_other_zero, ca.fmin(_COARSE_ADC * scaled.level_share, 1), 1)
        solution.converged, solution.refuted, solution.limit = False, False, 0
        report.ending = 0
        # Fatrop may never return from an ADC that is this much finer than the motion; IPOPT takes over.
        attempt.go_on = scaled.level_share > _FINEST_FOR_FATROP if self.nlp.stagewise else True

    def _fit_gain(self, stage: Stage, goal: Goal, attempt: _Attempt, gains: Writes[Gains]) -> None:
        """IPOPT drops its first multipliers if they are large, and without them it drops a good guess too."""
        p = self.nlp.parameters(fields_of(stage, goal, gains))
        objective = called(self.nlp.nlp, self.nlp.point(attempt.guess_x, attempt.guess_u, p), p)
        gains.objective *= either(objective > _FIRST_GAIN, ca.fmax(_FIRST_GAIN / objective, 1e-30), 1)

    def _call(self, solver: ca.Function) -> KernelFunction:
        nlp, adc = self.nlp, indices(self.nlp.constraints, "decrease")

        def call_solver(
            stage: Stage,
            goal: Goal,
            gains: Gains,
            attempt: Writes[_Attempt],
            last: Writes[_LastCall],
            duals: Writes[Duals],
            solution: Writes[Solution],
        ) -> None:
            p = nlp.parameters(fields_of(stage, goal, gains))
            bounds = nlp.bounds.call([p])
            given = {"p": p, "x0": nlp.point(attempt.guess_x, attempt.guess_u, p)}
            given["lbx"], given["ubx"] = self.backend.as_given(bounds[0], bounds[1])
            given["lbg"], given["ubg"] = self.backend.as_given(bounds[2], bounds[3])
            rescaling = either(attempt.continues, last.cost_scale / stage.scaled.cost_scale, 1)
            carry_over = gains.objective / last.gain * rescaling
            row_duals = carry_over * self._constraints.stacked(last.row_duals)
            if adc:
                row_duals[adc] = solution.multiplier * gains.objective / gains.adc
            given["lam_g0"] = either(attempt.is_warm, row_duals, 0)
            given["lam_x0"] = either(
                attempt.is_warm, carry_over * self._variables.stacked(last.bound_duals), 0
            )
            found = solver.call(given)

            point = [found["x"], p, found["lam_x"], found["lam_g"]]
            error, gap, attempt.objective, attempt.size = self._optimality_error.call([*point, *bounds])
            attempt.is_solved = error <= _OPTIMALITY
            attempt.is_underpriced = all_of(
                goal.wants_cost,
                is_underpriced(attempt.objective / gains.objective, *nlp.charges.call([found["x"], p])),
            )
            size = attempt.size + gains.objective / attempt.gain_limit
            is_near = any_of(not stage.problem.is_convex, not_(goal.wants_cost), gap <= _OPTIMALITY * size)
            solution.converged = all_of(attempt.is_solved, is_near, not_(attempt.is_underpriced))

            # A guess may well pass the check, but is no solution unless the solver has worked on it.
            has_worked = any_of(attempt.is_solved, has_moved(given["x0"], found["x"], bounds[0], bounds[1]))
            refines = all_of(attempt.repeats > 0, attempt.from_solution)
            keeps_last = all_of(attempt.has_point, not_(either(refines, attempt.is_solved, has_worked)))
            is_less = all_of(solution.converged, attempt.objective / gains.objective < attempt.least)
            attempt.is_worse = all_of(attempt.least < ca.inf, not_(is_less))
            keeps_last = any_of(keeps_last, attempt.is_worse)
            attempt.has_point = any_of(attempt.has_point, has_worked)
            x, u = nlp.trajectory(either(has_worked, found["x"], np.nan))
            solution.x = either(keeps_last, solution.x, x * stage.data.state_unit)
            solution.u = either(keeps_last, solution.u, u * stage.data.input_unit)
            solution.multiplier = found["lam_g"][adc] * gains.adc / gains.objective if adc else 0
            last.bound_duals = self._variables.staged(found["lam_x"])
            last.row_duals = self._constraints.staged(found["lam_g"])
            plain = found["lam_g"] / gains.objective
            if adc:
                plain[adc] = solution.multiplier
            duals.rows = self._constraints.staged(plain)

        return call_solver

    def _judge_attempt(
        self,
        stage: Stage,
        goal: Goal,
        gains: Gains,
        report: Report,
        effort: Effort,
        attempt: Writes[_Attempt],
        last: Writes[_LastCall],
        budget: Writes[Budget],
        solution: Writes[Solution],
    ) -> None:
        size, converged = attempt.size, solution.converged
        last.scale, last.cost_scale, last.gain = stage.scaled.scale, stage.scaled.cost_scale, gains.objective
        last.better_gain = ca.fmin(gains.objective * _OBJECTIVE / ca.fmax(size, 1e-8), attempt.gain_limit)
        budget.iterations += report.iterations

        too_large = all_of(size > _LARGEST_OBJECTIVE, size < ca.inf, attempt.start <= _COLD)
        # An average below the target has told what it had to, however inexact.
        precision_matters = any_of(goal.wants_cost, size > gains.objective * goal.target)
        too_small = all_of(size < _SMALLEST_OBJECTIVE, precision_matters, last.better_gain > gains.objective)
        is_first = equal(attempt.repeats, 0)
        may_improve = either(
            attempt.is_solved,
            any_of(too_small, attempt.is_underpriced, all_of(is_first, not_(converged))),
            all_of(is_first, too_large),
        )
        repeats = all_of(may_improve, attempt.repeats < _MOST_REPEATS, not_(attempt.is_worse))
        is_done, last_start = converged, ca.MX(self._last_start)
        solution.refuted = report.refuted
        if _has_local_averages(stage.problem):
            last_start = either(all_of(effort.spares_cost, goal.wants_cost), _COLD, last_start)
            counts = all_of(effort.spares_cost, not_(goal.wants_cost), converged, not_(repeats))
            is_least = _compare_average(
                stage, goal, effort, attempt, counts, attempt.objective / gains.objective
            )
            is_done = either(counts, is_least, converged)
            solution.converged = any_of(converged, attempt.least < ca.inf)
            solution.refuted = all_of(report.refuted, not_(attempt.least < ca.inf))
        solution.limit = cases((is_done, 0), (report.limit, report.limit), otherwise=budget.limit_reached())
        attempt.next = cases(
            (solution.limit, _Next.STOP),
            (all_of(attempt.takes_turn, not_(attempt.is_solved)), _Next.FEASIBLE_START),
            (repeats, _Next.BETTER_GAIN),
            (all_of(not_(is_done), attempt.start < last_start), _Next.OTHER_START),
            otherwise=_Next.STOP,
        )
        attempt.go_on = not_(equal(attempt.next, _Next.STOP))
        attempt.from_last, attempt.is_warm, attempt.takes_turn = False, False, False
        attempt.rollout = stage.scaled.start


def _has_local_averages(problem: Problem) -> bool:
    return problem.decrease is not None and not problem.is_convex


def _compare_average(
    stage: Stage, goal: Goal, effort: Effort, attempt: Writes[_Attempt], counts: ca.MX, average: ca.MX
) -> ca.MX:
    """Note an average, if it `counts`. Returns whether further starts are needless."""
    agrees = ca.fabs(average - attempt.least) <= _OPTIMALITY * average
    is_less = average < attempt.least
    attempt.witnesses = cases(
        (not_(counts), attempt.witnesses),
        (agrees, attempt.witnesses + 1),
        (is_less, 1),
        otherwise=attempt.witnesses,
    )
    attempt.least = either(all_of(counts, is_less), average, attempt.least)
    lowers_V = average < goal.adc_scale * stage.scaled.level
    is_trusted = all_of(
        attempt.is_relaxing,
        attempt.continues,
        equal(attempt.start, _FROM_SOLUTION),
        any_of(lowers_V, ca.fmod(effort.relaxed_before, _TRUSTED_SOLVES) > 0),
    )
    return any_of(average <= goal.target, attempt.witnesses >= _WITNESSES, is_trusted)


def _review_relaxation(goal: Goal, effort: Effort, attempt: Writes[_Attempt]) -> None:
    attempt.is_relaxing = all_of(effort.relaxed_before > 0, not_(goal.wants_cost))
    attempt.takes_turn = all_of(effort.relaxed_before > 0, goal.resumes)


def _set_aside(solution: Solution, last: _LastCall, aside: Writes[_Aside]) -> None:
    aside.x, aside.u, aside.multiplier = solution.x, solution.u, solution.multiplier
    aside.bound_duals, aside.row_duals = last.bound_duals, last.row_duals
    aside.scale, aside.cost_scale = last.scale, last.cost_scale
    aside.gain, aside.better_gain = last.gain, last.better_gain


def _exchange(solution: Writes[Solution], last: Writes[_LastCall], aside: Writes[_Aside]) -> None:
    """Take up what was set aside, and keep the present plan in its place."""
    solution.x, solution.u, aside.x, aside.u = aside.x, aside.u, solution.x, solution.u
    solution.multiplier, last.bound_duals, last.row_duals = (
        aside.multiplier,
        aside.bound_duals,
        aside.row_duals,
    )
    last.scale, last.cost_scale = aside.scale, aside.cost_scale
    last.gain, last.better_gain = aside.gain, aside.better_gain


def _start_from_least_average(goal: Goal, attempt: Writes[_Attempt], gains: Writes[Gains]) -> None:
    attempt.has_point, gains.objective = False, _first_gain(goal)


def _repeat_with_better_gain(last: _LastCall, attempt: Writes[_Attempt], gains: Writes[Gains]) -> None:
    attempt.start = either(attempt.is_solved, attempt.start, ca.fmax(attempt.start, _COLD))
    attempt.repeats, attempt.from_solution = attempt.repeats + 1, attempt.is_solved
    gains.objective = last.better_gain
    gains.inverse_price_cap = either(attempt.is_underpriced, 0, gains.inverse_price_cap)


def _try_next_start(goal: Goal, attempt: Writes[_Attempt], gains: Writes[Gains]) -> None:
    attempt.start += 1
    attempt.repeats, attempt.from_solution, gains.objective = 0, False, _first_gain(goal)


def _make_guess(
    stage: Stage, goal: Goal, last: _LastCall, solution: Solution, attempt: Writes[_Attempt]
) -> None:
    """The last solution; or the user's or seeded inputs with their rollout; or zeros."""
    data, given, scaled, p = stage.data, stage.given, stage.scaled, stage.problem.p
    restart = attempt.start - _COLD
    is_seeded = restart > 0
    # Some systems need inputs of the order of |x|, others of its root. Restarts try both.
    seeded_size = either(ca.fmod(restart, 2), ca.sqrt(scaled.inverse_scale), 1) * 3 ** -ca.fmod(restart, 3)
    size = either(is_seeded, seeded_size, 1)
    counter = ca.DM(range(1, p + 1)) + p * (stage.index + 1009 * restart)
    scattered = 2 * ca.fmod(ca.fabs(1e4 * ca.sin(counter)), 1) - 1
    u = cases(
        (is_seeded, size * data.input_unit * scattered),
        (given.has_guess, (given.guess - given.u_ref) * scaled.inverse_scale),
        otherwise=0,
    )
    rest = ca.MX(0) if stage.problem.V is None else either(scaled.is_near_other_zero, scaled.start, 0)
    x = either(any_of(is_seeded, given.has_guess, equal(stage.index, 0)), attempt.rollout, rest)
    # Far outside the ADC its gradient swamps all else, and Fatrop's regularisation never ends.
    level = goal.adc_scale * stage.lyapunov(x, ca.MX.zeros(p, stage.problem.q))
    near = either(stage.weight > 0, ca.fmin(ca.sqrt(_FARTHEST_LEVEL / level), 1), 1)
    ratio = either(all_of(attempt.from_last, attempt.continues), last.scale * scaled.inverse_scale, 1)
    attempt.guess_u = either(attempt.from_solution, ratio * solution.u, u) / data.input_unit
    takes_state = all_of(attempt.from_solution, stage.index > 0)
    attempt.guess_x = either(takes_state, ratio * solution.x, rest + near * (x - rest)) / data.state_unit
    reach = 10 * ca.fmax(size, 1) * data.state_unit
    attempt.rollout = ca.fmin(reach, ca.fmax(-reach, stage.successor(x, u)))


def _first_gain(goal: Goal) -> ca.MX:
    return either(goal.wants_cost, _FIRST_GAIN, _OBJECTIVE)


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
