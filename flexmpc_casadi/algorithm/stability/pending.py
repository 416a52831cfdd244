"""The promise that goes with the plan in use, and how much of it the measured states have used up."""

from __future__ import annotations

from enum import IntEnum

import casadi as ca

from ...problem.data import ProblemData
from ...problem.problem import Problem
from ...problem.sizes import CARRIED, INPUTS, STATES
from ...problem.stage import Stage, quadratic
from ...program.logic import all_of, any_of, either, equal
from ...program.state import State, Writes, flag, per_stage, single
from ...program.statements import Backward, Body, Once, Pick
from ..arguments import Arguments
from ..outcome import Outcome
from ..playback import Playback


class Kind(IntEnum):
    NONE = 0
    CYCLE = 1
    APPROACH = 2
    # Towards a new set-point that is out of reach, as near as can be. It promises nothing.
    DETOUR = 3


class Pending(State, owner="algorithm.stability"):
    """The promise of the plan in Outcome. It changes only when that plan does."""

    kind = single("a Kind; NONE at rest and for a relaxed plan")
    age = single("the steps of the cycle before this plan")
    root_budget = single("the root of b, the unscaled V that a cycle or a detour is to fall to")
    deadline = single("the step of this plan's approach at which V is within the level")
    violates_assumption = flag(
        "a mode outside the switching class has come, and no cycle has begun afresh since"
    )


class Accumulated(State):
    """What has become of the promise."""

    is_open = flag("every sample since it was made has had its input")
    spent = single("the sum of w_j V(x_j) / b over the measured states of the cycle")
    has_descended = flag("one of these has had V <= b")


class _Sample(State, private=True):
    age = single("the step of the cycle that this sample is")
    weight = single("its weight")
    x_ref = single("its reference", STATES)
    u_ref = per_stage("the reference inputs from it on", INPUTS)
    window_ref = single("the first q of these", INPUTS, CARRIED)


def tally(problem: Problem) -> Body:
    """Statements that book the measured state of a sample."""
    window = [Pick(_Sample.u_ref, Outcome.u_ref, Playback.last_step, __name__), Backward(_collect_window)]
    return [
        Once(_find_age),
        Pick(_Sample.weight, ProblemData.weight, _Sample.age, __name__),
        Pick(_Sample.x_ref, Outcome.x_ref, Playback.last_step, __name__),
        *(window if problem.q else []),
        Once(_book_sample),
    ]


def book_whole_plan(terms: Pending, tally: Writes[Accumulated]) -> None:
    """Whoever applies all steps unseen has completed a cycle, but not an approach."""
    tally.is_open = equal(terms.kind, Kind.APPROACH)


def close(tally: Writes[Accumulated]) -> None:
    """For the time of a solve: if that fails, the promise is void."""
    tally.is_open = False


def _find_age(terms: Pending, playback: Playback, sample: Writes[_Sample]) -> None:
    sample.age = terms.age + playback.last_step


def _collect_window(problem: Problem, sample: Writes[_Sample]) -> None:
    sample.window_ref = ca.horzcat(sample.u_ref, sample.window_ref)[:, : problem.q]


def _book_sample(
    stage: Stage,
    call: Arguments,
    playback: Playback,
    terms: Pending,
    sample: _Sample,
    tally: Writes[Accumulated],
) -> None:
    deviation, V = call.state - sample.x_ref, stage.problem.V
    if V is None:
        # Divided first, since V itself can underflow.
        share = quadratic(stage.data.P, deviation * (1 / terms.root_budget))
    else:
        share = stage.own_function(V, deviation, playback.carried - sample.window_ref) / terms.root_budget**2
    counts = all_of(equal(terms.kind, Kind.CYCLE), sample.age > 0)
    tally.is_open = any_of(equal(terms.kind, Kind.CYCLE), equal(terms.kind, Kind.APPROACH))
    tally.spent = either(counts, tally.spent + sample.weight * share, 0)
    tally.has_descended = all_of(counts, any_of(tally.has_descended, share <= 1))
