"""Where a call starts: at the last plan, at the phase before, cold, or at seeded guesses."""

from __future__ import annotations

import casadi as ca

from ...problem.instance import StartPolicy
from ...problem.stage import Stage
from ...program.logic import all_of, any_of, cases, either, equal, not_
from ...program.state import Writes
from ...program.statements import Body, Forward, If, Once, Pick
from ..interface import Goal, Solution
from ..multi_start import cold_state, seeded_input
from .shooting import Gains
from .state import Attempt, LastPlan, Result, Shifted, Start

# Once most of a plan has been applied, or the state has changed this much in size, what is left of
# it is a worse start than none.
_LARGEST_JUMP = 10.0
_LARGEST_V = 1.0


def first_start(first_cold: Start) -> Body:
    """Statements that choose it, and fill Shifted."""

    def offer_starts(attempt: Writes[Attempt]) -> None:
        attempt.first_cold = first_cold

    pairs = [(field, getattr(LastPlan, field.name)) for field in Shifted.fields]
    shifts = [Pick(target, source, Attempt.shift, __name__) for target, source in pairs]
    return [Once(offer_starts), Once(_choose_start), *shifts]


def next_start(goal: Goal, attempt: Attempt) -> ca.MX:
    resumes = all_of(goal.resumes, attempt.start < Start.RESUMED)
    return either(resumes, Start.RESUMED, ca.fmax(attempt.start + 1, attempt.first_cold))


def _choose_start(
    stage: Stage, goal: Goal, policy: StartPolicy, last: LastPlan, attempt: Writes[Attempt]
) -> None:
    problem, scaled = stage.problem, stage.scaled
    has_last = all_of(any_of(goal.warm, policy.relaxed_before > 0), not_(stage.given.has_guess))
    jump = ca.fmax(scaled.scale / last.scale, last.scale / scaled.scale)
    attempt.continues = all_of(has_last, 2 * goal.applied <= problem.length, jump < _LARGEST_JUMP)
    attempt.shift = either(attempt.continues, goal.applied, 0)
    # Where local solutions differ, the shape of the last one is worth having even unshifted.
    attempt.from_last = attempt.continues if problem.is_convex else has_last
    # The duals of a plan's cost say nothing of the average.
    attempt.is_warm = all_of(attempt.from_last, goal.wants_cost)
    attempt.start = cases(
        (attempt.from_last, Start.LAST_PLAN), (goal.resumes, Start.RESUMED), otherwise=attempt.first_cold
    )
    attempt.is_known, attempt.is_quick = attempt.start < Start.QUICK, equal(attempt.start, Start.QUICK)
    attempt.rollout = scaled.start


def rescaling(stage: Stage, last: LastPlan, attempt: Attempt) -> ca.MX:
    """The factor on the states and inputs of Shifted."""
    return either(attempt.continues, last.scale * stage.scaled.inverse_scale, 1)


def make_guess() -> Body:
    """Statements that fill the guess of Attempt."""
    return [If(Attempt.is_known, [Forward(_guess_from_solution)], otherwise=[Forward(_guess_anew)])]


def _guess_from_solution(
    stage: Stage, last: LastPlan, shifted: Shifted, solution: Solution, attempt: Writes[Attempt]
) -> None:
    ratio = rescaling(stage, last, attempt)
    x = either(attempt.from_last, ratio * shifted.x, solution.x)
    u = either(attempt.from_last, ratio * shifted.u, solution.u)
    attempt.guess_x = either(stage.index > 0, x, stage.scaled.start) / stage.data.state_unit
    attempt.guess_u = u / stage.data.input_unit


def _guess_anew(stage: Stage, goal: Goal, attempt: Writes[Attempt]) -> None:
    """The user's or seeded inputs with their rollout, or zeros."""
    data, given, scaled, p = stage.data, stage.given, stage.scaled, stage.problem.p
    restart = attempt.start - Start.COLD
    is_seeded = restart > 0
    seeded, seeded_size = seeded_input(stage, restart, stage.index)
    size = either(is_seeded, seeded_size, 1)
    u = cases(
        (is_seeded, seeded),
        (given.has_guess, (given.guess - given.u_ref) * scaled.inverse_scale),
        otherwise=0,
    )
    rest = cold_state(stage)
    x = either(any_of(is_seeded, given.has_guess, equal(stage.index, 0)), attempt.rollout, rest)
    # Far outside the ADC its gradient swamps all else, and Fatrop's regularisation never ends.
    level = goal.adc_scale * stage.lyapunov(x, ca.MX.zeros(p, stage.problem.q))
    near = either(stage.weight > 0, ca.fmin(ca.sqrt(_LARGEST_V / level), 1), 1)
    attempt.guess_x, attempt.guess_u = (rest + near * (x - rest)) / data.state_unit, u / data.input_unit
    reach = 10 * ca.fmax(size, 1) * data.state_unit
    attempt.rollout = ca.fmin(reach, ca.fmax(-reach, stage.successor(x, u)))


def remember(
    stage: Stage,
    goal: Goal,
    gains: Gains,
    attempt: Attempt,
    result: Result,
    solution: Solution,
    last: Writes[LastPlan],
) -> None:
    news = {
        LastPlan.x: solution.x,
        LastPlan.u: solution.u,
        LastPlan.multiplier: solution.multiplier,
        LastPlan.bound_duals: result.bound_duals,
        LastPlan.row_duals: result.row_duals,
        LastPlan.scale: stage.scaled.scale,
        LastPlan.cost_scale: stage.scaled.cost_scale,
        LastPlan.gain: gains.objective,
        LastPlan.better_gain: attempt.better_gain,
    }
    is_plan = all_of(goal.wants_cost, solution.converged)
    for field, value in news.items():
        setattr(last, field.name, either(is_plan, value, getattr(last, field.name)))
