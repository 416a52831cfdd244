"""At a solve: has the open promise come true, does it still bind, or is it void?"""

from __future__ import annotations

import casadi as ca

from ...model.decrease import SURPRISE
from ...problem.problem import Problem
from ...problem.scaling import is_resolved
from ...problem.sizes import STATES
from ...problem.stage import Stage, quadratic
from ...program.logic import all_of, any_of, equal, every, not_
from ...program.state import State, Writes, flag, single
from ...program.statements import Body, If, Once, Pick
from ..outcome import APPLIED, Outcome
from ..playback import Playback, plan_rounding
from .information_state import InformationState
from .pending import Accumulated, Kind, Pending, close
from .sublevel_set import CertificateData, SublevelSet

# A reference that moves by this share of the state's distance from it is a new task.
_NEW_REFERENCE = 0.1


class DecreaseStatus(State):
    """Of the promise that was open when this solve began."""

    resumes_cycle = flag("its cycle goes on")
    keeps_deadline = flag("its approach goes on")
    missed = flag("it ends without having come true")
    budget = single("b of its cycle, on the scale of this instance")
    wants_approach = flag("this solve is to lead into the level")
    is_as_predicted = flag(
        "with a limited preview: the state is where the last input leads, but for rounding"
    )


class _Prediction(State, private=True):
    zero = single("stays 0")
    state = single("of the last plan, for now", STATES)
    x_ref = single("its reference for now", STATES)
    start = single("its first state", STATES)


def standing(problem: Problem, in_loop: bool) -> Body:
    """Statements that fill Standing. Only `in_loop` does the controller see each sample."""
    prediction = [
        Pick(_Prediction.state, Outcome.states, Playback.position, __name__),
        Pick(_Prediction.x_ref, Outcome.x_ref, Playback.position, __name__),
    ]
    start = Pick(_Prediction.start, Outcome.states, _Prediction.zero, __name__)
    review = [*prediction, Once(_review_in_loop)] if in_loop else [*prediction, start, Once(_review_unseen)]
    if problem.n_successors:
        review = [
            *prediction[1:],
            Once(_predict_by_true_mode),
            Once(_review_in_loop),
            Once(_review_switching),
        ]
    return [
        If(Accumulated.is_open, review, otherwise=[Once(_begin_anew)]),
        Once(_choose_promise),
        Once(close),
    ]


def _begin_anew(standing: Writes[DecreaseStatus]) -> None:
    standing.resumes_cycle, standing.keeps_deadline, standing.missed = False, False, False


def _review_in_loop(
    stage: Stage,
    plan: Outcome,
    playback: Playback,
    terms: Pending,
    tally: Accumulated,
    level: SublevelSet,
    predicted: _Prediction,
    standing: Writes[DecreaseStatus],
) -> None:
    scaled, miss = stage.scaled, stage.given.state - predicted.state
    distance = quadratic(stage.data.P, scaled.start)
    is_new_task = _squared(stage, scaled.first_x_ref - predicted.x_ref) > _NEW_REFERENCE**2 * distance
    is_surprise = _squared(stage, miss) >= SURPRISE**2 * distance
    is_rounding = every(
        ca.fabs(miss) / stage.data.state_unit <= plan_rounding(stage.data, plan, predicted.state)
    )
    has_run_out = playback.position >= plan.steps

    is_cycle, is_approach = equal(terms.kind, Kind.CYCLE), equal(terms.kind, Kind.APPROACH)
    standing.budget = (terms.root_budget / scaled.root_unit) ** 2
    was_to_fall = plan.has_descent
    if stage.problem.n_successors:
        standing.is_as_predicted = is_rounding
        was_to_fall = all_of(plan.is_proven, terms.age + playback.position >= stage.data.last_weighted)
    has_fallen = any_of(scaled.initial_V <= standing.budget, all_of(has_run_out, is_rounding, was_to_fall))
    has_come_true = any_of(
        all_of(is_cycle, has_fallen),
        all_of(is_approach, level.is_inside),
        not_(scaled.moving),
        scaled.is_in_noise,
        all_of(stage.given.is_affine, not_(is_resolved(scaled))),
    )
    is_due = not_(any_of(has_come_true, is_new_task))
    binds = all_of(is_due, any_of(not_(is_surprise), is_rounding))
    # Once V has been down, what is left of the average no longer forces it down again.
    can_still_fall = all_of(
        not_(tally.has_descended), terms.age + playback.position < stage.data.last_weighted
    )
    standing.resumes_cycle = all_of(
        binds, is_cycle, is_resolved(scaled), any_of(not_(has_run_out), can_still_fall)
    )
    standing.keeps_deadline = all_of(binds, is_approach, terms.deadline > playback.position)
    standing.missed = all_of(is_due, not_(standing.resumes_cycle), not_(standing.keeps_deadline))


def _predict_by_true_mode(information: InformationState, predicted: Writes[_Prediction]) -> None:
    predicted.state = information.predicted


def _review_switching(information: InformationState, standing: Writes[DecreaseStatus]) -> None:
    """The promise was made for the edges of the last node."""
    is_cut_short = all_of(standing.resumes_cycle, information.is_unexpected)
    standing.missed = all_of(information.has_past, any_of(standing.missed, is_cut_short))
    standing.resumes_cycle = all_of(standing.resumes_cycle, information.has_past, not_(is_cut_short))


def _review_unseen(
    stage: Stage, playback: Playback, terms: Pending, predicted: _Prediction, standing: Writes[DecreaseStatus]
) -> None:
    motion = _squared(stage, predicted.state - predicted.start)
    standing.resumes_cycle, standing.missed = False, False
    standing.keeps_deadline = all_of(
        equal(terms.kind, Kind.APPROACH),
        terms.deadline > playback.position,
        every(equal(stage.scaled.first_x_ref, predicted.x_ref)),
        _squared(stage, stage.given.state - predicted.state) <= APPLIED**2 * motion,
    )


def _choose_promise(
    stage: Stage, proof: CertificateData, level: SublevelSet, standing: Writes[DecreaseStatus]
) -> None:
    if stage.problem.reach:
        is_outside = all_of(level.root > 0, not_(level.is_inside), stage.scaled.moving)
        standing.wants_approach = all_of(proof.reach > 0, is_outside, not_(standing.resumes_cycle))


def _squared(stage: Stage, difference: ca.MX) -> ca.MX:
    """Its squared length in the norm of P, on the scale of the instance."""
    return quadratic(stage.data.P, difference * stage.scaled.inverse_scale)
