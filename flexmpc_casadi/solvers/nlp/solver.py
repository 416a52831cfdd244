"""The NLP as a solver: calls of IPOPT or Fatrop from one start after another, until one converges."""

from __future__ import annotations

import casadi as ca

from ...problem.instance import StartPolicy
from ...problem.problem import Problem
from ...problem.sizes import INPUTS, STATES
from ...problem.stage import Stage
from ...program.flow import break_if, procedure, repeat, return_if, when
from ...program.layout import Layout
from ...program.logic import all_of, any_of, cases, either, not_
from ...program.state import State, Writes, per_stage
from ..interface import Budget, Goal, Solution, Solver, look_at_clock
from ..multi_start import MultiStart, Start
from .backends import Backend, NlpSettings
from .call import call_backend
from .initial_guess import make_guess, offer_starts, remember_plan
from .kkt_error import KKT_TOLERANCE
from .objective_scaling import MOST_REPEATS, better_gain, choose_gains, first_gain, needs_better_gain
from .return_status import Report
from .shooting import Gains
from .state import Attempt, LastPlan, Result
from .transcription import Transcription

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
# Fatrop may never return from an ADC that is this much finer than the motion; IPOPT takes over.
_FINEST_FOR_FATROP = 1e-6


class _LeastAverage(State, private=True):
    """The point of `MultiStart.least`."""

    x = per_stage("as in Solution", STATES)
    u = per_stage("likewise", INPUTS)


class NlpSolver:
    """The NLP of one structure of problem, with its backend. Both become constants of the layout."""

    def __init__(self, name: str, problem: Problem, layout: Layout, settings: NlpSettings) -> None:
        self.nlp = Transcription(problem, layout, stagewise=name == "fatrop")
        self.backend = Backend(name, self.nlp, settings)
        layout.constants |= {Transcription: self.nlp, Backend: self.backend}

    def solver(self) -> Solver:
        relaxed = {"relaxed_solves": StartPolicy.relaxed} if _has_local_averages(self.nlp.problem) else {}
        return Solver(_solve_nlp, _REMEMBERED | relaxed)


def _has_local_averages(problem: Problem) -> bool:
    return problem.decrease is not None and not problem.is_convex


@procedure
def _solve_nlp(
    backend: Backend,
    stage: Stage,
    goal: Goal,
    policy: StartPolicy,
    result: Result,
    gains: Gains,
    starts: Writes[MultiStart],
    least: Writes[_LeastAverage],
    attempt: Writes[Attempt],
    report: Writes[Report],
    budget: Writes[Budget],
    solution: Writes[Solution],
) -> None:
    solution.converged, solution.refuted, solution.limit, report.ending = False, False, 0, 0
    if backend.name == "fatrop":
        return_if(not_(stage.scaled.V_share > _FINEST_FOR_FATROP))
    offer_starts()
    choose_gains()
    with repeat((len(Start) + backend.restarts) * (MOST_REPEATS + 1)):
        make_guess()
        call_backend()
        look_at_clock()
        _take_result(stage, goal, gains, report, result, attempt, budget, solution)
        repeats = needs_better_gain(goal, gains, starts, attempt, result, solution.converged)
        restarts = either(all_of(policy.skips_restarts, goal.wants_cost), 0, backend.restarts)
        has_next, is_done = starts.following <= restarts, solution.converged
        if _has_local_averages(stage.problem):
            # A least average is not final until other starts agree on it.
            counts = all_of(policy.may_relax, not_(goal.wants_cost), solution.converged, not_(repeats))
            average = result.objective / gains.objective
            is_less = all_of(counts, average < starts.least)
            least.x, least.u = either(is_less, solution.x, least.x), either(is_less, solution.u, least.u)
            is_agreed = starts.note_minimum(counts, average)
            is_unsure = all_of(counts, starts.needs_agreement(stage, goal, policy, average), not_(is_agreed))
            solution.limit = either(all_of(is_unsure, has_next), budget.limit_reached(), solution.limit)
            is_done = all_of(is_done, not_(is_unsure))
        attempt.repeats = either(repeats, attempt.repeats + 1, 0)
        needs_another = any_of(repeats, all_of(has_next, not_(is_done)))
        break_if(any_of(solution.limit, not_(needs_another)))
        _prepare_next_attempt()

    if _has_local_averages(stage.problem):
        with when(starts.least < ca.inf):
            solution.x, solution.u, solution.converged, solution.refuted = least.x, least.u, True, False
    with when(all_of(goal.wants_cost, solution.converged)):
        remember_plan()


def _take_result(
    stage: Stage,
    goal: Goal,
    gains: Gains,
    report: Report,
    result: Result,
    attempt: Writes[Attempt],
    budget: Writes[Budget],
    solution: Writes[Solution],
) -> None:
    """The point in Solution gives way to a solution, and unless it was or will be a start, to any work."""
    refines = all_of(attempt.repeats > 0, attempt.is_known)
    stays = all_of(attempt.has_point, not_(either(refines, result.is_solved, result.has_worked)))
    stays = any_of(stays, all_of(attempt.from_last, goal.resumes, not_(result.is_solved)))
    solution.x, solution.u = either(stays, solution.x, result.x), either(stays, solution.u, result.u)
    attempt.has_point = any_of(attempt.has_point, result.has_worked)

    is_near = result.gap <= KKT_TOLERANCE * (result.size + gains.objective / attempt.gain_limit)
    is_near = any_of(is_near, not stage.problem.is_convex, not_(goal.wants_cost))
    converged = solution.converged = all_of(result.is_solved, is_near, not_(result.is_underpenalised))
    budget.iterations += report.iterations
    solution.refuted = report.refuted
    solution.limit = cases((converged, 0), (report.limit, report.limit), otherwise=budget.limit_reached())
    attempt.better_gain = better_gain(gains, attempt, result)


@procedure
def _prepare_next_attempt(
    goal: Goal, result: Result, starts: Writes[MultiStart], attempt: Writes[Attempt], gains: Writes[Gains]
) -> None:
    repeats = attempt.repeats > 0
    refines = all_of(repeats, result.is_solved)
    stays = any_of(refines, all_of(repeats, starts.start >= Start.COLD))
    starts.start = either(stays, starts.start, starts.following)
    attempt.is_known = any_of(refines, starts.is_at(Start.RESUMED))
    attempt.from_last, attempt.is_warm = False, False
    gains.objective = either(repeats, attempt.better_gain, first_gain(goal))
    lifts_cap = all_of(repeats, result.is_underpenalised)
    gains.inverse_penalty_cap = either(lifts_cap, 0, gains.inverse_penalty_cap)
