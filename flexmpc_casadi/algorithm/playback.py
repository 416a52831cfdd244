"""Playing a plan out: decide whether it still holds, and hand out its next input."""

from __future__ import annotations

import casadi as ca

from ..problem.data import ProblemData
from ..problem.problem import Problem
from ..problem.sizes import CARRIED, INPUTS, STATES, TARGETED_STATES
from ..program.logic import all_of, any_of, either, equal, every, largest, not_
from ..program.state import Place, State, Writes, flag, per_stage, single
from ..program.statements import Backward, Body, Forward, If, Once, Pick
from .arguments import Arguments, Source
from .options import Options
from .outcome import Outcome

# Deviations from the plan below these shares of the state, and of the plan's scale, are its own
# rounding, whatever the tolerance.
_ROUNDING, _DRIFT = 1e-14, 1e-7


class Playback(State):
    """How far the plan in Outcome has been applied."""

    has_plan = flag("that plan is in use")
    position = single("how many of its inputs have been applied")
    due = flag("this sample needs a new plan; after `advance`, it has got one")
    is_stopgap = flag("the plan goes on only because no new one was better; the next sample tries again")
    last_step = single("the step of the plan whose input was applied last")
    last_input = single("the last input applied: after `advance`, the one for this sample", INPUTS)
    last_x_ref = single("the reference of that step, for the record", TARGETED_STATES)
    carried = single("the q inputs of the plan that follow it", INPUTS, CARRIED)


class _Expected(State, private=True):
    """What the plan expects from its present position on."""

    is_pending = flag("it has inputs left")
    state = single("at this sample", STATES)
    first_x_ref = single("at this sample", STATES)
    mode = per_stage("from this sample on")
    x_ref = per_stage("from this sample on", STATES)
    u_ref = per_stage("from this sample on", INPUTS)


def review() -> Body:
    """Statements that set `Playback.due`."""
    expectations = {
        _Expected.state: Outcome.states,
        _Expected.first_x_ref: Outcome.x_ref,
        _Expected.mode: Outcome.mode,
        _Expected.x_ref: Outcome.x_ref,
        _Expected.u_ref: Outcome.u_ref,
    }
    picks = [Pick(target, source, Playback.position, __name__) for target, source in expectations.items()]
    comparison = [*picks, Once(_review_state), Forward(_review_announcements)]
    return [Once(_begin_review), If(_Expected.is_pending, comparison)]


def advance(tally: Body) -> Body:
    """Statements that apply the next input, of the new plan if one was due. `tally` books the sample."""
    return [Once(_count_one_step), *tally, *_book()]


def apply_plan() -> Body:
    """Statements that book all steps of a new plan as applied, for callers that apply them by themselves."""
    return [Once(_count_all_steps), *_book()]


def drop_plan(playback: Writes[Playback]) -> None:
    playback.has_plan = False


def plan_rounding(data: ProblemData, plan: Outcome, state: ca.MX) -> ca.MX:
    """By how many units the plan itself may be off at this state."""
    return _ROUNDING * largest(ca.fabs(state) / data.state_unit) + _DRIFT * plan.scale


def _book() -> Body:
    return [
        Pick(Playback.last_input, Outcome.inputs, Playback.last_step, __name__),
        Pick(Playback.last_x_ref, Outcome.x_ref, Playback.last_step, __name__),
        Backward(_carry_inputs),
    ]


def _begin_review(plan: Outcome, playback: Writes[Playback], expected: Writes[_Expected]) -> None:
    is_kept = not_(any_of(playback.is_stopgap, plan.is_provisional))
    expected.is_pending = all_of(playback.has_plan, is_kept, playback.position < plan.steps)
    playback.due = not_(expected.is_pending)


def _review_state(
    data: ProblemData,
    options: Options,
    call: Arguments,
    plan: Outcome,
    expected: _Expected,
    playback: Writes[Playback],
) -> None:
    miss = ca.fabs(call.state - expected.state) / data.state_unit
    distance = largest(ca.fabs(expected.state - expected.first_x_ref) / data.state_unit)
    # The floor keeps an infinite tolerance infinite where the plan has reached the reference.
    allowed = options.replan_tolerance * ca.fmax(distance, 1e-300) + plan_rounding(data, plan, expected.state)
    playback.due = not_(every(all_of(miss <= allowed, miss < ca.inf)))


def _review_announcements(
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
        # Loads are not compared: one that matters shows in the state.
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


def _count_one_step(plan: Outcome, playback: Writes[Playback]) -> None:
    playback.is_stopgap = all_of(playback.due, plan.keeps_old_plan)
    playback.due = all_of(playback.due, not_(playback.is_stopgap))
    playback.last_step = either(playback.due, 0, playback.position)
    playback.has_plan, playback.position = True, playback.last_step + 1


def _count_all_steps(plan: Outcome, playback: Writes[Playback]) -> None:
    playback.last_step = plan.steps - 1
    playback.has_plan, playback.position, playback.is_stopgap = True, plan.steps, False


def _carry_inputs(problem: Problem, place: Place, plan: Outcome, playback: Writes[Playback]) -> None:
    if problem.q:
        ahead = ca.horzcat(plan.inputs, playback.carried)[:, : problem.q]
        playback.carried = either(place.index >= playback.position, ahead, playback.carried)
