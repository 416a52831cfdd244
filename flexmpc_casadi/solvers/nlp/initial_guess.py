"""The point that a call starts from: the last plan, the last solution, or the rollout of some inputs."""

from __future__ import annotations

import casadi as ca

from ...problem.instance import Instance, StartPolicy
from ...problem.stage import Stage
from ...program.flow import forward, local, otherwise, procedure, shift, when
from ...program.logic import all_of, any_of, either, equal, not_
from ...program.state import Writes
from ..interface import Goal, Solution
from ..multi_start import MultiStart, Start, cold_state
from .backends import Backend
from .shooting import Gains
from .state import Attempt, LastPlan, Result, Shifted

# Once most of a plan has been applied, or the state has changed this much in size, what is left of
# it is a worse start than none.
_LARGEST_JUMP = 10.0
_LARGEST_V = 1.0


@procedure
def offer_starts(
    backend: Backend,
    stage: Stage,
    goal: Goal,
    policy: StartPolicy,
    last: LastPlan,
    shifted: Shifted,
    starts: Writes[MultiStart],
    attempt: Writes[Attempt],
) -> None:
    """Go to the first of them, and fill Shifted."""
    problem, scaled = stage.problem, stage.scaled
    has_last = all_of(any_of(goal.warm, policy.relaxed_before > 0), not_(stage.given.has_guess))
    jump = ca.fmax(scaled.scale / last.scale, last.scale / scaled.scale)
    attempt.continues = all_of(has_last, 2 * goal.applied <= problem.length, jump < _LARGEST_JUMP)
    # Where local solutions differ, the shape of the last one is worth having even unshifted.
    attempt.from_last = attempt.continues if problem.is_convex else has_last
    # The duals of a plan's cost say nothing of the average.
    attempt.is_warm = all_of(attempt.from_last, goal.wants_cost)
    offered = {Start.LAST_PLAN: attempt.from_last, Start.RESUMED: goal.resumes}
    starts.begin({**offered, Start.QUICK: backend.quick is not None, Start.COLD: True})
    attempt.is_known, attempt.repeats, attempt.has_point = starts.start <= Start.RESUMED, 0, False
    applied = local(either(attempt.continues, goal.applied, 0))
    for field in Shifted.fields:
        shift(field, getattr(LastPlan, field.name), applied)
    if not problem.is_convex:
        planned = _rescaling(stage, last, attempt) * shifted.x[:, 0]
        starts.note_last_plan(stage, policy, attempt.continues, planned)


@procedure
def make_guess(scaled: Instance, attempt: Writes[Attempt]) -> None:
    with when(attempt.is_known):
        forward(_guess_from_solution)
    with otherwise():
        attempt.rollout = scaled.start
        forward(_guess_from_inputs)


def _rescaling(stage: Stage, last: LastPlan, attempt: Attempt) -> ca.MX:
    """The factor on the states and inputs of Shifted."""
    return either(attempt.continues, last.scale * stage.scaled.inverse_scale, 1)


def _guess_from_solution(
    stage: Stage, last: LastPlan, shifted: Shifted, solution: Solution, attempt: Writes[Attempt]
) -> None:
    ratio = _rescaling(stage, last, attempt)
    x = either(attempt.from_last, ratio * shifted.x, solution.x)
    u = either(attempt.from_last, ratio * shifted.u, solution.u)
    attempt.guess_x = either(stage.index > 0, x, stage.scaled.start) / stage.data.state_unit
    attempt.guess_u = u / stage.data.input_unit


def _guess_from_inputs(stage: Stage, goal: Goal, starts: MultiStart, attempt: Writes[Attempt]) -> None:
    """The user's or seeded inputs with their rollout, or zeros."""
    data, rest, u = stage.data, cold_state(stage), starts.cold_input(stage)
    x = either(any_of(starts.is_seeded, stage.given.has_guess, equal(stage.index, 0)), attempt.rollout, rest)
    # Far outside the ADC its gradient swamps all else, and Fatrop's regularisation never ends.
    V = goal.adc_scale * stage.lyapunov(x, ca.MX.zeros(stage.problem.p, stage.problem.q))
    near = either(stage.weight > 0, ca.fmin(ca.sqrt(_LARGEST_V / V), 1), 1)
    attempt.guess_x, attempt.guess_u = (rest + near * (x - rest)) / data.state_unit, u / data.input_unit
    bound = starts.rollout_bound(stage) * data.state_unit
    attempt.rollout = ca.fmin(bound, ca.fmax(-bound, stage.successor(x, u)))


@procedure
def remember_plan(
    scaled: Instance,
    gains: Gains,
    attempt: Attempt,
    result: Result,
    solution: Solution,
    last: Writes[LastPlan],
) -> None:
    last.x, last.u, last.multiplier = solution.x, solution.u, solution.multiplier
    last.bound_duals, last.row_duals = result.bound_duals, result.row_duals
    last.scale, last.cost_scale = scaled.scale, scaled.cost_scale
    last.gain, last.better_gain = gains.objective, attempt.better_gain
