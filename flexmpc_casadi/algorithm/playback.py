"""Playing a plan out: decide whether it still holds, and hand out its next input."""

from __future__ import annotations

import casadi as ca

from ..problem.data import ProblemData
from ..problem.problem import Problem
from ..problem.sizes import CARRIED, INPUTS, STATES, TARGETED_STATES
from ..program.flow import at, backward, forward, procedure, shift, when
from ..program.logic import all_of, any_of, either, equal, every, largest, not_
from ..program.state import Place, State, Writes, flag, per_stage, single
from .arguments import Arguments, Source
from .options import Options
from .outcome import Optimum, Outcome

# Deviations from the plan below these shares of the state, and of the plan's scale, are its own
# rounding, whatever the tolerance.
_ROUNDING, _SOLVER_ERROR = 1e-14, 1e-7
# `solve` takes the last plan for applied if the state misses its end by less than this share of its motion.
# It may well be asked about a state that has nothing to do with that plan.
APPLIED = 0.1


class Playback(State):
    """How far the plan in Outcome has been applied."""

    has_plan = flag("that plan is in use")
    position = single("how many of its inputs have been applied")
    due = flag("this sample needs a new plan; once it has its input, it has got one")
    is_stopgap = flag("the plan goes on only because no new one was better; the next sample tries again")
    last_step = single("the step of the plan whose input was applied last")
    last_input = single("the last input applied: at the end of a sample, the one for this sample", INPUTS)
    last_x_ref = single("the reference of that step, for the record", TARGETED_STATES)
    carried = single("the q inputs of the plan that follow it", INPUTS, CARRIED)


class _Expected(State, private=True):
    """What the plan expects from its present position on."""

    mode = per_stage("from this sample on")
    x_ref = per_stage("from this sample on", STATES)
    u_ref = per_stage("from this sample on", INPUTS)


@procedure
def decide_whether_to_solve(
    data: ProblemData, options: Options, call: Arguments, plan: Outcome, playback: Writes[Playback]
) -> None:
    """Set `Playback.due` if the plan has run out, or if the state or the task is not what it expects."""
    is_valid = all_of(playback.has_plan, not_(playback.is_stopgap), not_(plan.is_provisional))
    playback.due = not_(all_of(is_valid, playback.position < plan.steps))
    with when(not_(playback.due)):
        predicted, x_ref = at(Outcome.states, playback.position), at(Outcome.x_ref, playback.position)
        miss = ca.fabs(call.state - predicted) / data.state_unit
        # The floor keeps an infinite tolerance infinite where the plan has reached the reference.
        distance = ca.fmax(largest(ca.fabs(predicted - x_ref) / data.state_unit), 1e-300)
        allowed = options.replan_tolerance * distance + plan_rounding(data, plan, predicted)
        playback.due = not_(every(all_of(miss <= allowed, miss < ca.inf)))
        shift(_Expected.mode, Outcome.mode, playback.position)
        shift(_Expected.x_ref, Outcome.x_ref, playback.position)
        shift(_Expected.u_ref, Outcome.u_ref, playback.position)
        forward(_compare_announcements)


@procedure
def drop_plan(playback: Writes[Playback], optimum: Writes[Optimum], outcome: Writes[Outcome]) -> None:
    """Before a solve, so that an interrupted one leaves nothing half-made behind."""
    optimum.was_warm, optimum.starts_next, optimum.is_differentiable = optimum.starts_next, False, False
    playback.has_plan, outcome.ok, outcome.is_undecided = False, False, False
    outcome.keeps_old_plan, outcome.has_deadline = False, False


@procedure
def apply_next_input(plan: Outcome, playback: Writes[Playback]) -> None:
    """That of the new plan, if one was due and has been found."""
    playback.is_stopgap = all_of(playback.due, plan.keeps_old_plan)
    playback.due = all_of(playback.due, not_(playback.is_stopgap))
    playback.last_step = either(playback.due, 0, playback.position)
    _note_last_input(playback)


@procedure
def apply_whole_plan(plan: Outcome, playback: Writes[Playback]) -> None:
    playback.last_step, playback.is_stopgap = plan.steps - 1, False
    _note_last_input(playback)


def plan_rounding(data: ProblemData, plan: Outcome, state: ca.MX) -> ca.MX:
    """By how many units the plan itself may be off at this state."""
    return _ROUNDING * largest(ca.fabs(state) / data.state_unit) + _SOLVER_ERROR * plan.scale


def _note_last_input(playback: Writes[Playback]) -> None:
    playback.has_plan, playback.position = True, playback.last_step + 1
    shift(Playback.last_input, Outcome.inputs, playback.last_step)
    shift(Playback.last_x_ref, Outcome.x_ref, playback.last_step)
    backward(_carry_inputs)


def _compare_announcements(
    problem: Problem,
    place: Place,
    call: Arguments,
    plan: Outcome,
    expected: _Expected,
    playback: Writes[Playback],
) -> None:
    # Matrices that are functions of k have one mode per stage, which moves along with the horizon.
    can_switch = len(problem.modes) > 1 and not problem.varying
    has_same_reference = every(equal(either(call.has_x_ref, call.x_ref, 0) - plan.correction, expected.x_ref))
    if problem.has_targets:
        # Integrating disturbances are not compared: one that matters shows in the state.
        wants_target = equal(call.source(problem), Source.TARGET)
        has_same_reference = any_of(wants_target, has_same_reference)
        asked, planned = ca.vertcat(call.outputs_asked, call.disturbances), ca.vertcat(plan.y_ref, plan.d)
        is_same_task = all_of(equal(wants_target, plan.has_target), every(equal(asked, planned)))
        playback.due = any_of(playback.due, not_(is_same_task))
    is_as_planned = all_of(
        equal(call.mode, expected.mode) if can_switch else True,
        has_same_reference,
        any_of(not_(call.has_u_ref), every(equal(call.u_ref, expected.u_ref))),
    )
    is_yet_to_come = place.index < plan.steps - playback.position
    playback.due = any_of(playback.due, all_of(is_yet_to_come, not_(is_as_planned)))


def _carry_inputs(problem: Problem, place: Place, plan: Outcome, playback: Writes[Playback]) -> None:
    if problem.q:
        ahead = ca.horzcat(plan.inputs, playback.carried)[:, : problem.q]
        playback.carried = either(place.index >= playback.position, ahead, playback.carried)
