"""The ADC at the start of a cycle, and what is left of it at a solve within the cycle."""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.instance import Stability
from ...problem.scaling import is_resolved
from ...problem.sizes import CARRIED, INPUTS, STATES
from ...problem.stage import Stage
from ...program.flow import at, backward, forward, procedure, shift
from ...program.logic import all_of, any_of, either, equal, not_
from ...program.state import State, Writes, flag, per_stage, single
from ..certification import Objections
from ..check import judge_stage
from ..outcome import Outcome
from .pending_decrease import DecreaseStatus, History
from .sublevel_set import CertificateData, SublevelSet


class Cycle(State, owner="algorithm.stability"):
    """The cycle that this solve is part of."""

    is_resumed = flag("it began at an earlier solve")
    age = single("its steps so far")
    threshold = single("b, if it begins with this solve")
    old_average = single("the weighted sum if the last plan's inputs were kept; inf if they cannot be")
    old_end = single("V at the end of that plan, likewise; inf also if it has run out")
    highest_end = single("a new plan must end with V at most this")


class _OldPlan(State, private=True):
    """The last plan's remaining inputs, rolled out from the measured state."""

    inputs = per_stage("from now on", INPUTS)
    mode = per_stage("that it was made for")
    steps = single("how many of them it would apply")
    state = single("the state that they lead to, scaled", STATES)
    last_input = single("for the input's change", INPUTS)
    next_inputs = single("the q inputs from the stage after this one on", INPUTS, CARRIED)
    window = per_stage("the q inputs from this stage on", INPUTS, CARRIED)
    is_allowed = flag("its steps meet the hard constraints")


@procedure
def start_cycle(
    stage: Stage,
    region: SublevelSet,
    stability: Writes[Stability],
    cycle: Writes[Cycle],
    objections: Writes[Objections],
) -> None:
    """sum_j w_j V(x_j) <= b = V(x_0) - alpha(x_0), but for its weights."""
    scaled = stage.scaled
    stability.bound = stability.descent_V = cycle.highest_end = cycle.threshold = scaled.bound
    stability.adc_scale, stability.last_step, stability.further_steps = 1, stage.data.order, 0
    cycle.is_resumed, cycle.age, cycle.old_average, cycle.old_end = False, 0, ca.inf, ca.inf
    objections.is_outside_region, objections.has_no_region = not_(region.is_inside), equal(region.root, 0)
    objections.allows_disturbance, objections.has_changed_modes = False, False
    objections.is_below_resolution = all_of(
        not_(is_resolved(scaled)), scaled.moving, not_(scaled.is_in_noise)
    )


@procedure
def resume_cycle(
    stage: Stage,
    status: DecreaseStatus,
    past: History,
    certificate: CertificateData,
    region: SublevelSet,
    stability: Writes[Stability],
    cycle: Writes[Cycle],
    objections: Writes[Objections],
) -> None:
    """The rest of that sum <= b minus the part of the measured states."""
    cycle.is_resumed, cycle.age, cycle.old_average, cycle.old_end = True, past.age, 0, ca.inf
    weight, threshold = at(ProblemData.weight, cycle.age), status.threshold
    left = threshold * (1 - past.accumulated.total) - weight * stage.scaled.initial_V
    stability.bound = either(cycle.age < stage.data.last_weighted, left, threshold)
    stability.adc_scale, stability.descent_V = 1 / ca.fmax(stability.bound, 1e-6 * threshold), threshold
    stability.last_step, stability.further_steps = stage.data.order - cycle.age, 0
    objections.is_outside_region = not_(past.pending.root_threshold <= region.root)
    objections.is_below_resolution, objections.has_no_region = False, equal(region.root, 0)
    objections.allows_disturbance, objections.has_changed_modes = certificate.allows_disturbances, False


@procedure
def roll_out_old_plan(stage: Stage, past: History, cycle: Writes[Cycle], old: Writes[_OldPlan]) -> None:
    """In a resumed cycle, a new plan must do as well."""
    old.steps, old.next_inputs, old.is_allowed = past.plan.steps - past.playback.position, 0, True
    old.state, old.last_input = stage.scaled.start, stage.scaled.start_input
    shift(_OldPlan.inputs, Outcome.inputs, past.playback.position)
    backward(_collect_old_windows)
    forward(_take_old_step)
    if len(stage.problem.modes) > 1:
        shift(_OldPlan.mode, Outcome.mode, past.playback.position)
        forward(_compare_modes)
    is_sound = all_of(old.is_allowed, cycle.old_average < ca.inf)
    cycle.old_average = either(is_sound, cycle.old_average, ca.inf)
    cycle.old_end = either(all_of(is_sound, old.steps > 0, cycle.old_end < ca.inf), cycle.old_end, ca.inf)
    cycle.highest_end = ca.fmax(cycle.old_end, stage.stability.descent_V)


def _compare_modes(stage: Stage, old: _OldPlan, objections: Writes[Objections]) -> None:
    differs = all_of(stage.index < stage.stability.last_step, not_(equal(old.mode, stage.given.mode)))
    objections.has_changed_modes = any_of(objections.has_changed_modes, differs)


def _old_input(stage: Stage, old: _OldPlan) -> ca.MX:
    return (old.inputs - stage.given.u_ref) * stage.scaled.inverse_scale


def _collect_old_windows(stage: Stage, old: Writes[_OldPlan]) -> None:
    old.window = old.next_inputs = ca.horzcat(_old_input(stage, old), old.next_inputs)[:, : stage.problem.q]


def _take_old_step(
    stage: Stage, stability: Writes[Stability], cycle: Writes[Cycle], old: Writes[_OldPlan]
) -> None:
    stability.weight = either(stage.within(1, stability.last_step), stability.weight, 0)
    x, u = old.state, _old_input(stage, old)
    value, judged = stage.lyapunov(x, old.window), judge_stage(stage, x, u, u - old.last_input)
    cycle.old_average += either(stability.weight > 0, stability.weight * value, 0)
    cycle.old_end = either(equal(stage.index, old.steps), value, cycle.old_end)
    old.is_allowed = all_of(old.is_allowed, any_of(stage.index > old.steps, judged.is_allowed))
    old.state, old.last_input = stage.successor(x, u), stage.next_previous_input(u)
