"""Check the arguments of a solve, and complete them. A refusal leaves the last plan as it is."""

from __future__ import annotations

import casadi as ca

from ...problem.instance import Parameters
from ...problem.problem import Problem
from ...problem.stage import Stage
from ...program.flow import at, forward, procedure, shift, when
from ...program.logic import all_of, any_of, cases, either, equal, every, is_finite, not_
from ...program.state import Field, State, Writes, flag, single
from ...solvers.interface import Status
from ..arguments import Arguments, Source, is_mode
from ..outcome import Outcome
from ..playback import Playback
from .projection import Target
from .reference import ROUNDING, Reference, find_reference


class Validation(State):
    passed = flag("the arguments are sound")
    refusal = single("if not, the Status that says why")
    is_provisional = flag("each sample brings news, or nothing certifies the plan's end: solve at the next")


class _Modes(State, private=True):
    are_known = flag("all so far exist")
    last = single("that of the stage before")


@procedure
def validate(
    stage: Stage,
    call: Arguments,
    plan: Outcome,
    playback: Playback,
    given: Writes[Parameters],
    modes: Writes[_Modes],
) -> None:
    """Fill Parameters, Reference and Validation."""
    given.state, given.has_guess, given.carried = call.state, call.has_guess, playback.carried
    given.u_prev, given.phase = either(call.has_u_prev, call.u_prev, playback.last_input), call.phase
    modes.are_known = True
    if stage.problem.bounds_states:
        # What was within the tolerance of a large motion must not make a small one infeasible.
        predicted = at(Outcome.states, playback.position)
        allowed = plan.residue * stage.data.state_unit + 10 * ROUNDING * ca.fabs(predicted)
        given.residue = either(every(ca.fabs(given.state - predicted) <= allowed), plan.residue, 0)
    if len(stage.problem.modes) > 1 or stage.problem.has_limited_preview:
        forward(_take_mode)
    find_reference()
    with when(call.has_guess):
        forward(_take_guess)
    _judge_arguments()


@procedure
def refuse_arguments(validation: Validation, outcome: Writes[Outcome]) -> None:
    outcome.status, outcome.ok, outcome.is_undecided = validation.refusal, False, False


@procedure
def follow_schedule(table: Field, given: Parameters) -> None:
    """Take the modes of all stages from a table, for more stages than were announced."""
    with when(given.phase):
        shift(Parameters.mode, table, given.phase)


def _take_mode(stage: Stage, call: Arguments, given: Writes[Parameters], modes: Writes[_Modes]) -> None:
    mode = either(stage.within(0, stage.problem.length - 1), call.planned_mode, modes.last)
    is_known = is_mode(stage.problem, mode)
    modes.are_known = all_of(modes.are_known, is_known)
    given.mode = modes.last = either(is_known, mode, 0)


def _take_guess(call: Arguments, given: Writes[Parameters]) -> None:
    given.guess = call.guess


@procedure
def _judge_arguments(
    problem: Problem,
    call: Arguments,
    reference: Reference,
    target: Target,
    modes: _Modes,
    given: Writes[Parameters],
    validation: Writes[Validation],
) -> None:
    history = [given.u_prev] if problem.has_rate else []
    is_sound = is_finite(ca.vertcat(given.state, *history, ca.vec(given.carried)))
    has_target = equal(reference.source, Source.TARGET) if problem.has_targets else False
    # A set-point that is an equilibrium neither under constant disturbances nor without them is a mistake.
    is_pushed_off = all_of(
        reference.is_disturbed,
        any_of(reference.rests_undisturbed, not_(reference.is_steady), problem.n_integrating > 0),
    )
    may_miss = all_of(problem.has_affine_term, any_of(call.is_trajectory, has_target, is_pushed_off))
    validation.passed = all_of(
        is_sound, modes.are_known, reference.is_finite, any_of(reference.fits, may_miss)
    )
    validation.refusal = cases(
        (not_(is_sound), Status.BAD_STATE),
        (not_(modes.are_known), Status.BAD_MODES),
        otherwise=Status.BAD_REFERENCE,
    )
    given.misses_dynamics = not_(reference.fits)
    given.is_set_point = all_of(reference.fits, reference.is_steady)

    has_preview = all_of(not_(reference.is_steady), any_of(has_target, reference.is_disturbed))
    is_uneven = problem.limits.has_uneven_limits or problem.has_moving_path
    lacks_interior = any_of(given.misses_dynamics, is_uneven, all_of(has_target, target.touches_bound))
    given.has_no_sublevel_set = lacks_interior
    given.is_affine = (
        any_of(given.misses_dynamics, given.has_linear_cost)
        if problem.has_term("output")
        else given.misses_dynamics
    )
    is_unproven = any_of(
        has_preview,
        all_of(reference.passes_bound, not_(reference.is_steady)),
        problem.observer is not None,
        all_of(reference.is_disturbed, len(problem.modes) > 1),
    )
    given.may_relax = any_of(lacks_interior, all_of(bool(problem.hard_rows), is_unproven))
    validation.is_provisional = any_of(lacks_interior, has_preview, problem.has_timetable)
