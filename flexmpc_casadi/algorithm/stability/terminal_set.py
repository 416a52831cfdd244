"""The way into the level, over as many steps as that takes.

The cheapest plan over a longer and longer horizon is tried until it enters the level by itself; at the
longest it is forced to. The step at which it is inside is the deadline, which later solves keep.

A certified loop that is sent to a set-point beyond that reach gets as near as it can, until it is not.
Nor is the entry forced where the outputs that were asked for arrive, and only a slow mode that they do not
show stays behind: to hurry that would take them off their target.
"""

from __future__ import annotations

from enum import IntEnum

import casadi as ca

from ...problem.data import StageData
from ...problem.instance import Instance, Parameters, Stability
from ...problem.problem import Problem
from ...problem.sizes import STATES
from ...problem.stage import Stage, quadratic
from ...program.layout import Layout
from ...program.logic import all_of, any_of, cases, either, equal, every, largest, not_
from ...program.state import Size, State, Writes, flag, single
from ...program.statements import Body, Forward, If, Longer, Once, Pick, While
from ...program.tracer import statements_of
from ...solvers.interface import Solution, Solver
from ..arguments import Arguments, Source
from ..check import Check, check
from ..options import Options
from ..outcome import Outcome
from ..playback import Playback
from ..target.reference import Reference
from ..target.steady_state import Steady
from .pending import Kind, Pending
from .status import DecreaseStatus
from .sublevel_set import CertificateData, SublevelSet

_SHORTEST_LONGER_HORIZON = 32
# A plan that enters by itself must come this far in, so that later solves have room.
_DEPTH = 0.5
# A forced one aims inside by this share for each step left, which gives each later solve an interior.
_ROOM_PER_STEP = 1e-6
# Outputs have arrived if they show no more than this share of the state's distance from the target.
_ARRIVED = 1e-4

_SCHEDULED = Size(Problem, lambda problem: 1 + problem.schedule_period + horizons_of(problem)[-1])


class _Attempt(IntEnum):
    OLD_DEADLINE = 0
    FREE = 1
    FORCED = 2
    NEAREST = 3


class Schedule(State):
    """Set from Python by `schedule_values`."""

    modes = single("the mode of step k in column k + 1", 1, _SCHEDULED)


class TerminalSet(State):
    found = flag("Solution is a checked way into the level")
    deadline = single("the step at which it is inside")
    is_detour = flag("it does not get there, but nearer than any before")
    is_late = flag("the last deadline was out of reach")
    most_steps = single("how far the modes are known and the certificate allows to look")


class _Ladder(State, private=True):
    go_on = flag("another attempt follows")
    attempt = single("an _Attempt")
    steps = single("the step by which the attempt is to be inside")
    rung = single("the number of the shortest horizon that holds these steps")
    level = single("the level, on the scale of the instance")
    last_x_ref = single("the set-point of the last plan", STATES)
    detour_level = single("a detour must end below this V; 0 if none is allowed")
    has_arrived = flag("at that step V is lower than now, and the outputs asked for are on target")
    last_value = single("V at the stage before")
    lowest = single("the lowest value that counts for being inside, so far")


class Approacher:
    """The statements of an approach, around those of a solver.

    `aim` tells the solver to minimise the cost under Stability.
    """

    def __init__(
        self, problem: Problem, layout: Layout, solver: Solver, reference: Body, follow_schedule: Body
    ) -> None:
        horizons = horizons_of(problem)
        held = (
            Parameters.mode,
            Parameters.x_ref,
            Parameters.u_ref,
            Parameters.u_ref_drop,
            Parameters.affine_term,
            Parameters.linear_cost,
        )
        longer = [
            *([If(Arguments.phase, follow_schedule)] if problem.schedule_period else []),
            Forward(_weigh_deadline),
            *reference,
            *statements_of(layout, solver.optimise),
            *check(),
            Forward(_find_entry),
            Forward(_look_at_outputs),
        ]
        counts = tuple(horizon + 1 for horizon in horizons)
        self.attempt: Body = [
            Once(_begin_attempt),
            Longer(_Ladder.rung, counts, (*held, *StageData.fields), longer),
            Once(_judge_attempt),
        ]
        self._most_attempts = len(horizons) + 3

    def statements(self, in_loop: bool) -> Body:
        """Statements that fill Approach, and if it is `found`, Check for the first N steps."""
        ladder = While(_Ladder.go_on, self._most_attempts, self.attempt)
        first_steps = [Once(_demand_first_steps), Forward(_weigh_nothing), *check()]
        detour = [Pick(_Ladder.last_x_ref, Outcome.x_ref, Playback.position, __name__), Once(_allow_detour)]
        return [
            Once(_begin_approach),
            *(detour if in_loop else []),
            ladder,
            Once(_shorten),
            If(TerminalSet.found, first_steps),
        ]

    def trial(self) -> Body:
        """Statements that only try the deadline in Terms."""
        return [Once(_begin_trial), *self.attempt, Once(_shorten)]


def record_approach(scaled: Instance, approach: TerminalSet, ladder: _Ladder, terms: Writes[Pending]) -> None:
    terms.kind, terms.age = either(approach.is_detour, Kind.DETOUR, Kind.APPROACH), 0
    terms.deadline, terms.root_budget = approach.deadline, scaled.root_unit * ca.sqrt(ladder.lowest)


def horizons_of(problem: Problem) -> list[int]:
    horizons = [problem.length]
    while horizons[-1] < problem.reach:
        doubled = max(2 * horizons[-1], _SHORTEST_LONGER_HORIZON)
        horizons.append(doubled if 1.3 * doubled < problem.reach else problem.reach)
    return horizons


def _begin_approach(
    stage: Stage,
    call: Arguments,
    proof: CertificateData,
    standing: DecreaseStatus,
    terms: Pending,
    playback: Playback,
    approach: Writes[TerminalSet],
    ladder: Writes[_Ladder],
) -> None:
    _find_most_steps(stage, call, proof, approach)
    remaining = terms.deadline - playback.position
    keeps_deadline = all_of(standing.keeps_deadline, remaining <= approach.most_steps)
    ladder.go_on, ladder.detour_level, approach.is_late = True, 0, False
    ladder.attempt = either(keeps_deadline, _Attempt.OLD_DEADLINE, _Attempt.FREE)
    ladder.steps = either(keeps_deadline, remaining, ca.fmin(stage.problem.length, approach.most_steps))


def _allow_detour(scaled: Instance, plan: Outcome, terms: Pending, ladder: Writes[_Ladder]) -> None:
    """A state that a disturbance has thrown out of reach gets none, nor does one that gains nothing."""
    is_on_detour = equal(terms.kind, Kind.DETOUR)
    is_new_set_point = not_(every(equal(scaled.first_x_ref, ladder.last_x_ref)))
    ladder.detour_level = cases(
        (all_of(is_new_set_point, any_of(plan.is_proven, is_on_detour)), ca.inf),
        (is_on_detour, (terms.root_budget / scaled.root_unit) ** 2),
        otherwise=0,
    )


def _begin_trial(
    stage: Stage,
    call: Arguments,
    proof: CertificateData,
    terms: Pending,
    approach: Writes[TerminalSet],
    ladder: Writes[_Ladder],
) -> None:
    _find_most_steps(stage, call, proof, approach)
    ladder.attempt, ladder.steps = _Attempt.FORCED, ca.fmin(terms.deadline, approach.most_steps)


def _find_most_steps(
    stage: Stage, call: Arguments, proof: CertificateData, approach: Writes[TerminalSet]
) -> None:
    problem = stage.problem
    knows_modes = call.phase > 0 if problem.schedule_period else len(problem.modes) == 1
    approach.most_steps = either(knows_modes, proof.reach, ca.fmin(proof.reach, problem.length))


def _begin_attempt(
    stage: Stage,
    level: SublevelSet,
    stability: Writes[Stability],
    approach: Writes[TerminalSet],
    ladder: Writes[_Ladder],
) -> None:
    horizons = horizons_of(stage.problem)
    fitting = [(ladder.steps <= horizon, rung) for rung, horizon in enumerate(horizons)]
    ladder.rung = cases(*fitting[:-1], otherwise=len(horizons) - 1)
    horizon = cases(
        *((equal(ladder.rung, rung), h) for rung, h in enumerate(horizons[:-1])), otherwise=horizons[-1]
    )
    ladder.level = (level.root / stage.scaled.root_unit) ** 2
    stability.further_steps, stability.last_step, stability.descent_V = horizon - horizons[0], 0, 0
    stability.bound = ladder.level * (1 - _ROOM_PER_STEP * ladder.steps)
    stability.is_objective = equal(ladder.attempt, _Attempt.NEAREST)
    stability.adc_scale = either(stability.is_objective, 1, 1 / ladder.level)
    ladder.lowest, ladder.last_value, approach.deadline = ca.inf, 0, 0


def _counts_step_before(problem: Problem) -> bool:
    """Two states in a row within the level bound the input between them, as rate bounds need."""
    return any(rows.signal == "du" for rows in problem.rows)


def _weigh_deadline(stage: Stage, ladder: _Ladder, stability: Writes[Stability]) -> None:
    is_at_deadline = stage.within(ladder.steps - _counts_step_before(stage.problem), ladder.steps)
    stability.weight = all_of(is_at_deadline, not_(equal(ladder.attempt, _Attempt.FREE)))


def _find_entry(stage: Stage, check: Check, approach: Writes[TerminalSet], ladder: Writes[_Ladder]) -> None:
    value = stage.scaled.V_gain * quadratic(stage.data.P, check.x)
    counted = value + ladder.last_value if _counts_step_before(stage.problem) else value
    first = either(stage.stability.is_objective, ladder.steps, 1)
    is_lowest = all_of(stage.within(first, ladder.steps), counted < ladder.lowest)
    approach.deadline = either(is_lowest, stage.index, approach.deadline)
    ladder.lowest, ladder.last_value = either(is_lowest, counted, ladder.lowest), value


def _look_at_outputs(
    stage: Stage, steady: Steady, reference: Reference, check: Check, ladder: Writes[_Ladder]
) -> None:
    if not steady.C.numel():
        return
    unit, outputs = stage.data.state_unit, steady.tracked @ steady.C
    allowed = _ARRIVED * largest(ca.fabs(check.x) / unit) * (ca.fabs(outputs) @ unit)
    has_arrived = all_of(
        equal(reference.source, Source.TARGET),
        every(ca.fabs(outputs @ check.x) <= allowed),
        stage.lyapunov(check.x, ca.MX(stage.problem.p, 0)) < stage.scaled.initial_V,
    )
    ladder.has_arrived = either(equal(stage.index, ladder.steps), has_arrived, ladder.has_arrived)


def _judge_attempt(
    stage: Stage, check: Check, solution: Solution, approach: Writes[TerminalSet], ladder: Writes[_Ladder]
) -> None:
    was = {attempt: equal(ladder.attempt, attempt) for attempt in _Attempt}
    depth = either(was[_Attempt.FREE], _DEPTH, 1 - _ROOM_PER_STEP / 2)
    enters = ladder.lowest <= depth * ladder.level
    horizons = horizons_of(stage.problem)
    next_horizon = cases(
        *((ladder.steps < horizon, horizon) for horizon in horizons[:-1]), otherwise=horizons[-1]
    )
    steps = either(was[_Attempt.OLD_DEADLINE], horizons[0], next_horizon)
    gets_nearer = any_of(
        all_of(was[_Attempt.NEAREST], ladder.lowest < ladder.detour_level),
        all_of(was[_Attempt.FREE], steps >= approach.most_steps, ladder.has_arrived),
    )
    approach.is_detour = all_of(not_(enters), gets_nearer)
    approach.found = all_of(check.feasible, any_of(enters, approach.is_detour))
    approach.is_late = any_of(approach.is_late, all_of(was[_Attempt.OLD_DEADLINE], not_(approach.found)))
    was_last = either(ladder.detour_level > 0, was[_Attempt.NEAREST], was[_Attempt.FORCED])
    ladder.go_on = not_(any_of(approach.found, was_last, solution.limit))

    is_last = any_of(
        steps >= approach.most_steps, was[_Attempt.FORCED], all_of(was[_Attempt.FREE], not_(check.feasible))
    )
    ladder.attempt = cases(
        (was[_Attempt.FORCED], _Attempt.NEAREST), (is_last, _Attempt.FORCED), otherwise=_Attempt.FREE
    )
    ladder.steps = either(is_last, approach.most_steps, steps)


def _shorten(stability: Writes[Stability]) -> None:
    stability.further_steps = 0


def _demand_first_steps(
    stage: Stage, options: Options, approach: TerminalSet, stability: Writes[Stability]
) -> None:
    """The rule may end the plan at any step. The user's own sees no more than m."""
    most = either(options.own_rule, stage.data.order, stage.problem.horizon)
    stability.last_step, stability.descent_V = ca.fmin(approach.deadline, most), ca.inf


def _weigh_nothing(stability: Writes[Stability]) -> None:
    stability.weight = 0
