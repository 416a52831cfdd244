"""The demand of a cycle: the ADC at its start, and what is left of the ADC at a solve within it."""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.instance import Stability
from ...problem.problem import Problem
from ...problem.scaling import is_resolved
from ...problem.sizes import CARRIED, INPUTS, STATES
from ...problem.stage import Stage
from ...program.logic import all_of, any_of, cases, either, equal, not_
from ...program.state import State, Writes, flag, per_stage, single
from ...program.statements import Backward, Body, Forward, If, Once, Pick
from ...solvers.interface import Status
from ..check import judge_stage
from ..outcome import Outcome
from ..playback import Playback
from .pending import Accumulated, Kind, Pending
from .status import DecreaseStatus
from .sublevel_set import SublevelSet


class Cycle(State, owner="algorithm.stability"):
    """The cycle that this solve is part of."""

    is_resumed = flag("it began at an earlier solve")
    age = single("its steps so far")
    is_proven = flag("a plan that meets the demand has the certificate's guarantee")
    old_average = single("the weighted sum if the last plan's inputs were kept; inf if they cannot be")
    old_end = single("V at the end of that plan, likewise; inf also if it has run out")
    highest_end = single("a new plan must end with V at most this")
    violates_assumption = flag(
        "it follows a mode outside the switching class, so nothing says that V can fall"
    )


class _OldPlan(State, private=True):
    """The last plan's remaining inputs, rolled out from the measured state."""

    weight = single("that of the present step")
    inputs = per_stage("from now on", INPUTS)
    steps = single("how many of them it would apply")
    state = single("the state that they lead to, scaled", STATES)
    last_input = single("for the input's change", INPUTS)
    next_inputs = single("the q inputs from the stage after this one on", INPUTS, CARRIED)
    window = per_stage("the q inputs from this stage on", INPUTS, CARRIED)
    is_allowed = flag("its steps meet the hard constraints")


def cycle(problem: Problem, in_loop: bool) -> Body:
    """Statements that fill Stability and Cycle. With a limited preview, `demand_of_edges` must follow."""
    find_age = [Once(_find_age), Pick(_OldPlan.weight, ProblemData.weight, Cycle.age, __name__)]
    if problem.n_successors:
        return [
            If(DecreaseStatus.resumes_cycle, [*find_age, Once(_resume_cycle)], otherwise=[Once(_start_cycle)])
        ]
    start = [Once(_start_cycle), Forward(_take_weights)]
    resume = [
        *find_age,
        Pick(Stability.weight, ProblemData.weight, Cycle.age, __name__),
        Pick(_OldPlan.inputs, Outcome.inputs, Playback.position, __name__),
        Once(_resume_cycle),
        Backward(_collect_old_windows),
        Forward(_roll_out_old_plan),
        Once(_review_old_plan),
    ]
    return [If(DecreaseStatus.resumes_cycle, resume, otherwise=start)] if in_loop else start


def _start_cycle(
    stage: Stage, level: SublevelSet, stability: Writes[Stability], cycle: Writes[Cycle]
) -> None:
    scaled = stage.scaled
    stability.bound = stability.descent_V = cycle.highest_end = scaled.bound
    stability.adc_scale, stability.last_step, stability.further_steps = 1, stage.data.order, 0
    cycle.is_resumed, cycle.age, cycle.old_average, cycle.old_end = False, 0, ca.inf, ca.inf
    # Below the resolution V may rise.
    is_true_bound = any_of(is_resolved(scaled), not_(scaled.moving), scaled.is_in_noise)
    cycle.is_proven = all_of(level.is_inside, is_true_bound)


def _take_weights(data: ProblemData, stability: Writes[Stability]) -> None:
    stability.weight = data.weight


def _find_age(terms: Pending, playback: Playback, cycle: Writes[Cycle]) -> None:
    cycle.is_resumed, cycle.age = True, terms.age + playback.position


def _resume_cycle(
    stage: Stage,
    standing: DecreaseStatus,
    terms: Pending,
    tally: Accumulated,
    level: SublevelSet,
    plan: Outcome,
    playback: Playback,
    stability: Writes[Stability],
    cycle: Writes[Cycle],
    old: Writes[_OldPlan],
) -> None:
    budget, scaled = standing.budget, stage.scaled
    left = budget * (1 - tally.spent) - old.weight * scaled.initial_V
    stability.bound = either(cycle.age < stage.data.last_weighted, left, budget)
    stability.adc_scale = 1 / ca.fmax(stability.bound, 1e-6 * budget)
    stability.descent_V, stability.last_step, stability.further_steps = (
        budget,
        stage.data.order - cycle.age,
        0,
    )
    cycle.is_proven, cycle.old_average, cycle.old_end = terms.root_budget <= level.root, 0, ca.inf
    old.steps, old.state, old.last_input = plan.steps - playback.position, scaled.start, scaled.start_input
    old.next_inputs, old.is_allowed = 0, True


def _old_input(stage: Stage, old: _OldPlan) -> ca.MX:
    return (old.inputs - stage.given.u_ref) * stage.scaled.inverse_scale


def _collect_old_windows(stage: Stage, old: Writes[_OldPlan]) -> None:
    old.window = old.next_inputs = ca.horzcat(_old_input(stage, old), old.next_inputs)[:, : stage.problem.q]


def _roll_out_old_plan(
    stage: Stage, stability: Writes[Stability], cycle: Writes[Cycle], old: Writes[_OldPlan]
) -> None:
    stability.weight = either(stage.within(1, stability.last_step), stability.weight, 0)
    x, u = old.state, _old_input(stage, old)
    value, is_allowed = (
        stage.lyapunov(x, old.window),
        judge_stage(stage, x, u, u - old.last_input).is_allowed,
    )
    cycle.old_average += either(stability.weight > 0, stability.weight * value, 0)
    cycle.old_end = either(equal(stage.index, old.steps), value, cycle.old_end)
    old.is_allowed = all_of(old.is_allowed, any_of(stage.index > old.steps, is_allowed))
    old.state, old.last_input = stage.successor(x, u), stage.next_previous_input(u)


def _review_old_plan(stability: Stability, old: _OldPlan, cycle: Writes[Cycle]) -> None:
    is_sound = all_of(old.is_allowed, cycle.old_average < ca.inf)
    cycle.old_average = either(is_sound, cycle.old_average, ca.inf)
    cycle.old_end = either(all_of(is_sound, old.steps > 0, cycle.old_end < ca.inf), cycle.old_end, ca.inf)
    cycle.highest_end = ca.fmax(cycle.old_end, stability.descent_V)


def record_cycle(stage: Stage, cycle: Cycle, plan: Outcome, terms: Writes[Pending]) -> None:
    """After the search, whose plan in Outcome may be the old one."""
    scaled, is_new = stage.scaled, all_of(plan.ok, not_(plan.keeps_old_plan))
    is_promise = all_of(scaled.moving, not_(equal(plan.status, Status.RELAXED)))
    terms.kind = cases((not_(is_new), terms.kind), (is_promise, Kind.CYCLE), otherwise=Kind.NONE)
    terms.age = either(is_new, cycle.age, terms.age)
    root_budget = scaled.root_unit * ca.sqrt(ca.fmax(scaled.bound, 1e-300))
    terms.root_budget = either(all_of(is_new, not_(cycle.is_resumed)), root_budget, terms.root_budget)
