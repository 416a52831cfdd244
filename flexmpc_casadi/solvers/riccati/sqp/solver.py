"""The SQP as a solver: descents from one start after another, until one converges."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from ....problem.instance import StartPolicy
from ....problem.problem import Problem
from ....problem.sizes import INPUTS, STATES
from ....problem.stage import Stage
from ....program.flow import at, break_if, forward, local, procedure, repeat, shift, when
from ....program.layout import Layout
from ....program.logic import all_of, any_of, cases, either, equal, not_, total
from ....program.state import Expression, Field, State, Writes, flag, per_stage, single
from ...interface import Budget, Goal, Solution, Solver
from ...multi_start import MOST_RESTARTS, MultiStart, Start, cold_state
from ..conditioning_guard import guard_conditioning
from ..lq_problem import Shape
from .descent import Descent, descend
from .local_model import set_up_problem
from .rollout import Move
from .state import NonlinearProblem, Point, StoredPoint, Weights


class _PreviousPlan(State, private=True):
    """As the solve has found it, before a phase has published another."""

    exists = flag("it may be used")
    continues = flag("at least half of it is left")
    x = per_stage("its states, in the user's units", STATES)
    u = per_stage("its inputs", INPUTS)
    next_state = single("the first of those states", STATES)
    multiplier = single("its ADC's")
    last_input = single("of the guess, for the next stage's z", INPUTS)


class _Incumbent(State, private=True):
    """The best point of all starts, which is in Solution."""

    objective = single("inf until there is a feasible point")
    is_optimum = flag("it is a local optimum")
    meets_function = flag("it lies on one of the user's constraint functions")


def sqp_solver(problem: Problem, layout: Layout, states: Field, inputs: Field) -> Solver:
    """Add the solver's constants to the layout, and return it. The two fields hold the last plan."""
    layout.constants[Shape] = Shape(problem, layout.scalar_code)
    remembered = {"plan_states": states, "plan_inputs": inputs, "decrease_dual": _PreviousPlan.multiplier}
    if problem.decrease:
        remembered["relaxed_solves"] = StartPolicy.relaxed
    return Solver(partial(_solve_nonlinear, states, inputs), remembered, starts_from_plan=True)


@procedure
def _solve_nonlinear(
    states: Field,
    inputs: Field,
    nlp: NonlinearProblem,
    policy: StartPolicy,
    point: Point,
    descent: Descent,
    budget: Budget,
    last: Writes[_PreviousPlan],
    starts: Writes[MultiStart],
    best: Writes[_Incumbent],
    solution: Writes[Solution],
) -> None:
    goal = nlp.goal
    set_up_problem()
    _offer_starts(states, inputs)
    best.objective, best.is_optimum = ca.inf, False
    with repeat(len(Start) + MOST_RESTARTS):
        _make_guess()
        descend(_update_incumbent)

        # Which way round an obstacle a cold start leads is chance.
        is_chance = all_of(best.meets_function, starts.start >= Start.COLD, not_(nlp.stage.given.has_guess))
        is_unsure = either(
            goal.wants_cost,
            any_of(is_chance, starts.agreeing > 0),
            starts.needs_agreement(nlp.stage, goal, policy, point.average),
        )
        objective = nlp.objective(point.cost, point.average)
        is_agreed = starts.note_minimum(all_of(is_unsure, descent.converged), objective)
        is_done = all_of(descent.converged, any_of(is_agreed, not_(is_unsure)))

        has_point = best.objective < ca.inf
        has_answer = any_of(is_done, all_of(goal.wants_cost, best.is_optimum))
        solution.converged, solution.refuted = best.is_optimum, all_of(descent.refuted, not_(has_point))
        solution.limit = either(has_answer, 0, budget.limit_reached())
        last.multiplier = either(all_of(goal.wants_cost, has_point), solution.multiplier, last.multiplier)

        skips_restarts = any_of(all_of(policy.skips_restarts, not_(best.is_optimum)), goal.resumes)
        restarts = either(all_of(goal.wants_cost, skips_restarts), 0, budget.restarts)
        starts.start = starts.following
        break_if(any_of(is_done, budget.limit_reached(), starts.start > restarts))
    guard_conditioning()


@procedure
def _offer_starts(
    states: Field,
    inputs: Field,
    stage: Stage,
    goal: Goal,
    policy: StartPolicy,
    budget: Budget,
    last: Writes[_PreviousPlan],
    starts: Writes[MultiStart],
) -> None:
    last.exists = all_of(goal.has_plan, not_(stage.given.has_guess))
    last.continues = all_of(last.exists, 2 * goal.applied <= stage.problem.length)
    # Later phases of this solve would find their own plans there.
    with when(equal(budget.iterations, 0)):
        applied = local(either(last.continues, goal.applied, 0))
        shift(_PreviousPlan.x, states, applied)
        shift(_PreviousPlan.u, inputs, applied)
        last.next_state = at(states, applied)
    offered: dict[Start, Expression] = {
        # The cheapest of the least averages is nearer to the last relaxed plan than to the least average.
        Start.LAST_PLAN: all_of(last.continues, any_of(not_(goal.resumes), policy.relaxed_before > 0)),
        Start.RESUMED: goal.resumes,
        Start.COLD: True,
        Start.PLAYED_OUT_PLAN: all_of(last.exists, not_(last.continues)),
    }
    starts.begin(offered)
    planned = (last.next_state - stage.scaled.first_x_ref) * stage.scaled.inverse_scale
    starts.note_last_plan(stage, policy, last.continues, planned)


@procedure
def _make_guess(
    nlp: NonlinearProblem,
    budget: Budget,
    starts: MultiStart,
    last: Writes[_PreviousPlan],
    point: Writes[Point],
    move: Writes[Move],
    weights: Writes[Weights],
) -> None:
    is_cold, has_guess = starts.is_at(Start.COLD), nlp.stage.given.has_guess
    is_warm = all_of(last.exists, not_(starts.is_seeded), last.multiplier < ca.inf)
    point.multiplier = cases((not_(nlp.goal.wants_cost), 1), (is_warm, last.multiplier), otherwise=0)
    has_inputs_only = any_of(starts.is_seeded, all_of(is_cold, has_guess))
    move.length, move.fixes_states, last.last_input = 0, not_(has_inputs_only), 0
    move.state_bound = either(has_inputs_only, starts.rollout_bound(nlp.stage), ca.inf)
    weights.omits_functions = all_of(is_cold, not_(has_guess), budget.iterations + 2 < budget.max_iterations)
    forward(_guess_stage)


def _guess_stage(
    nlp: NonlinearProblem,
    starts: MultiStart,
    best: _Incumbent,
    last: Writes[_PreviousPlan],
    point: Writes[Point],
    solution: Writes[Solution],
) -> None:
    stage, resumes, is_cold = nlp.stage, starts.is_at(Start.RESUMED), starts.is_at(Start.COLD)
    last_x = (last.x - stage.given.x_ref) * stage.scaled.inverse_scale
    last_u = (last.u - stage.given.u_ref) * stage.scaled.inverse_scale
    x = cases((resumes, solution.x), (is_cold, cold_state(stage)), otherwise=last_x)
    is_anew = any_of(is_cold, starts.is_seeded)
    u = cases((resumes, solution.u), (is_anew, starts.cold_input(stage)), otherwise=last_u)
    point.v = ca.vertcat(x, *[last.last_input] * stage.problem.has_rate, u)
    last.last_input = stage.next_previous_input(u)
    # A start from which no step is made is no answer, even if the check would pass it.
    solution.u = either(any_of(best.objective < ca.inf, nlp.goal.resumes), solution.u, np.nan)


@procedure
def _update_incumbent(
    nlp: NonlinearProblem, point: Point, descent: Descent, best: Writes[_Incumbent]
) -> None:
    converged, is_lower = descent.converged, nlp.objective(point.cost, point.average) < best.objective
    is_better = either(best.is_optimum, all_of(converged, is_lower), any_of(converged, is_lower))
    best.is_optimum = any_of(best.is_optimum, converged)
    with when(all_of(nlp.is_feasible(point), is_better)):
        best.objective, best.meets_function = nlp.objective(point.cost, point.average), False
        forward(_store_point)


def _store_point(
    nlp: NonlinearProblem,
    point: Point,
    best: Writes[_Incumbent],
    stored: Writes[StoredPoint],
    solution: Writes[Solution],
) -> None:
    stored.v, stored.dual = point.v, point.dual
    best.meets_function = any_of(best.meets_function, total(nlp.lq.of_functions(point.dual)) > 0)
    (solution.x, solution.u), solution.multiplier = nlp.split(point.v), point.multiplier
