"""The decrease of V that earlier plans still owe, and what has become of it.

Near the reference it is that of a *cycle*: V falls below a threshold within m steps. Far from it, V is within
the certified sublevel set by a deadline.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import casadi as ca

from ...model.decrease import SURPRISE
from ...problem.data import ProblemData
from ...problem.problem import Problem
from ...problem.scaling import is_resolved
from ...problem.sizes import CARRIED, INPUTS
from ...problem.stage import Stage, quadratic
from ...program.flow import at, backward, procedure, shift
from ...program.logic import all_of, any_of, either, equal, every, not_
from ...program.state import Bundle, State, Writes, flag, per_stage, single
from ..arguments import Arguments
from ..outcome import Outcome
from ..playback import APPLIED, Playback, plan_rounding
from .sublevel_set import SublevelSet

# A reference that moves by this share of the state's distance from it is a new task.
_NEW_REFERENCE = 0.1


class Kind(IntEnum):
    NONE = 0
    CYCLE = 1
    DEADLINE = 2
    # As near as can be to a new set-point whose sublevel set is too far away. It requires nothing.
    NEAREST = 3


class Pending(State, owner="algorithm.stability"):
    """The decrease condition of the plan in Outcome. It changes only when that plan does."""

    kind = single("a Kind; NONE at rest and for a relaxed plan")
    age = single("the steps of the cycle before this plan")
    root_threshold = single("the root of b, the unscaled V that a cycle, or the nearest plan, is to fall to")
    deadline = single("the step of this plan at which V is within the sublevel set")
    violates_assumption = flag("a mode outside the switching class has come, and no cycle has begun afresh")


class Accumulated(State, owner="algorithm.stability"):
    """Over the measured states of the cycle."""

    is_open = flag("every sample since the condition was set has had its input")
    total = single("the sum of w_j V(x_j) / b")
    has_descended = flag("one of them has had V <= b")


class DecreaseStatus(State, owner="algorithm.stability"):
    """Of the condition that was pending when this solve began."""

    resumes_cycle = flag("its cycle goes on")
    keeps_deadline = flag("its deadline stands")
    missed = flag("it ends without having been met")
    threshold = single("b of its cycle, on the scale of this instance")
    is_as_predicted = flag("the state is where the last input leads, but for rounding")


class _Window(State, private=True):
    u_ref = per_stage("the reference inputs from this sample on", INPUTS)
    first = single("the first q of these", INPUTS, CARRIED)


@dataclass(frozen=True)
class History(Bundle):
    """What earlier samples have left."""

    plan: Outcome
    playback: Playback
    pending: Pending
    accumulated: Accumulated

    @property
    def age(self) -> ca.MX:
        """The steps of the cycle so far."""
        return self.pending.age + self.playback.position


@procedure
def accumulate_V(
    stage: Stage, call: Arguments, past: History, window: _Window, accumulated: Writes[Accumulated]
) -> None:
    """Add the measured state of a sample."""
    pending, playback, V = past.pending, past.playback, stage.problem.V
    weight = at(ProblemData.weight, pending.age + playback.last_step)
    x_ref = at(Outcome.x_ref, playback.last_step)
    if stage.problem.q:
        shift(_Window.u_ref, Outcome.u_ref, playback.last_step)
        backward(_collect_window)
    if V is None:
        # Divided first, since V itself can underflow.
        share = quadratic(stage.data.P, (call.state - x_ref) * (1 / pending.root_threshold))
    else:
        value = stage.own_function(V, call.state - x_ref, playback.carried - window.first)
        share = value / pending.root_threshold**2
    counts = all_of(equal(pending.kind, Kind.CYCLE), pending.age + playback.last_step > 0)
    accumulated.is_open = any_of(equal(pending.kind, Kind.CYCLE), equal(pending.kind, Kind.DEADLINE))
    accumulated.total = either(counts, accumulated.total + weight * share, 0)
    accumulated.has_descended = all_of(counts, any_of(accumulated.has_descended, share <= 1))


def review_in_loop(
    stage: Stage,
    past: History,
    region: SublevelSet,
    predicted: tuple[ca.MX, ca.MX],
    was_to_fall: ca.MX,
    status: Writes[DecreaseStatus],
) -> None:
    """Is the condition met, still binding, or void? `predicted` are the state and the reference."""
    scaled, pending, position, (state, x_ref) = stage.scaled, past.pending, past.playback.position, predicted
    miss, distance = stage.given.state - state, quadratic(stage.data.P, scaled.start)
    is_new_task = _squared(stage, scaled.first_x_ref - x_ref) > _NEW_REFERENCE**2 * distance
    is_surprise = _squared(stage, miss) >= SURPRISE**2 * distance
    is_exact = every(ca.fabs(miss) / stage.data.state_unit <= plan_rounding(stage.data, past.plan, state))
    has_run_out = position >= past.plan.steps

    is_cycle, has_deadline = equal(pending.kind, Kind.CYCLE), equal(pending.kind, Kind.DEADLINE)
    status.threshold, status.is_as_predicted = (pending.root_threshold / scaled.root_unit) ** 2, is_exact
    has_fallen = any_of(scaled.initial_V <= status.threshold, all_of(has_run_out, is_exact, was_to_fall))
    is_met = any_of(
        all_of(is_cycle, has_fallen),
        all_of(has_deadline, region.is_inside),
        not_(scaled.moving),
        scaled.is_in_noise,
        all_of(stage.given.is_affine, not_(is_resolved(scaled))),
    )
    is_due = not_(any_of(is_met, is_new_task))
    binds = all_of(is_due, any_of(not_(is_surprise), is_exact))
    # Once V has been down, what is left of the average no longer forces it down again.
    can_still_fall = all_of(not_(past.accumulated.has_descended), past.age < stage.data.last_weighted)
    status.resumes_cycle = all_of(
        binds, is_cycle, is_resolved(scaled), any_of(not_(has_run_out), can_still_fall)
    )
    status.keeps_deadline = all_of(binds, has_deadline, pending.deadline > position)
    status.missed = all_of(is_due, not_(status.resumes_cycle), not_(status.keeps_deadline))


def review_unseen(
    stage: Stage, past: History, predicted: tuple[ca.MX, ca.MX], status: Writes[DecreaseStatus]
) -> None:
    """The same for a caller who has applied the plan alone. That completes a cycle, but keeps a deadline."""
    (state, x_ref), start = predicted, at(Outcome.states, 0)
    status.resumes_cycle, status.missed, status.is_as_predicted = False, False, True
    status.keeps_deadline = all_of(
        equal(past.pending.kind, Kind.DEADLINE),
        past.pending.deadline > past.playback.position,
        every(equal(stage.scaled.first_x_ref, x_ref)),
        _squared(stage, stage.given.state - state) <= APPLIED**2 * _squared(stage, state - start),
    )


def _collect_window(problem: Problem, window: Writes[_Window]) -> None:
    window.first = ca.horzcat(window.u_ref, window.first)[:, : problem.q]


def _squared(stage: Stage, difference: ca.MX) -> ca.MX:
    """Its squared length in the norm of P, on the scale of the instance."""
    return quadratic(stage.data.P, difference * stage.scaled.inverse_scale)
