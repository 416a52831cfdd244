"""Outside the certified sublevel set: that set as a terminal constraint, with a shrinking horizon.

The horizon is doubled until the cheapest plan enters the set by itself; at the longest it is forced to. The
step at which it is inside is the deadline, which later solves keep. Where the solver fails at that, the
backup is the rest of the last long plan under the certificate's feedback.

A certified loop that is sent to a set-point beyond that reach gets as near as it can, until it is not.
Nor is the entry forced where the outputs that were asked for arrive, and only a slow mode that they do not
show stays behind: to hurry that would take them off their target.
"""

from __future__ import annotations

from enum import IntEnum

import casadi as ca

from ...problem.data import ProblemData, StageData
from ...problem.instance import Instance, Parameters, Stability
from ...problem.problem import Problem
from ...problem.sizes import INPUTS, STATES
from ...problem.stage import Stage, quadratic
from ...program.flow import (
    Procedure,
    at,
    break_if,
    forward,
    on_more_stages,
    otherwise,
    procedure,
    repeat,
    return_if,
    shift,
    store,
    when,
    without_derivatives,
)
from ...program.logic import all_of, any_of, cases, either, equal, every, largest, not_
from ...program.state import Field, Size, State, Writes, flag, single
from ...solvers.feedback_rollout import Nominal, roll_out_feedback
from ...solvers.interface import Budget, Goal, Solution, Solver, Status
from ..arguments import Source
from ..candidate import Verdict, accept_if_feasible, set_adc_goal
from ..certification import Objections
from ..check import Check, check_solution
from ..options import Options
from ..outcome import Outcome
from ..playback import Playback
from ..target.reference import Reference
from ..target.steady_state import Steady
from ..target.validation import follow_schedule
from .backup import take_first_gain
from .certified_decrease import CertifiedDecrease, Safeguard, weigh_nothing
from .nominal_loop import NominalLoop, follow_nominal_loop
from .pending_decrease import DecreaseStatus, History, Kind, Pending
from .sublevel_set import CertificateData, SublevelSet

_SHORTEST_LONGER_HORIZON = 32
# A plan that enters by itself must come this far in, so that later solves have slack.
_DEPTH = 0.5
# A forced one aims inside by this share for each step left, which gives each later solve an interior.
_SLACK_PER_STEP = 1e-6
# Outputs have arrived if they show no more than this share of the state's distance from the target.
_ARRIVED = 1e-4

_SCHEDULED = Size(Problem, lambda problem: 1 + problem.schedule_period + horizons_of(problem)[-1])
_LONGEST = Size(Problem, lambda problem: horizons_of(problem)[-1] + 1)
# Beyond the horizon, these hold their last values.
_EXTENDED = (
    *(Parameters.mode, Parameters.x_ref, Parameters.u_ref, Parameters.u_ref_drop),
    *(Parameters.affine_term, Parameters.linear_cost, *StageData.fields),
)


class _Entry(IntEnum):
    FREE = 0
    FORCED = 1
    NEAREST = 2
    BACKUP = 3


class Schedule(State):
    """Set from Python by `schedule_values`."""

    modes = single("the mode of step k in column k + 1", 1, _SCHEDULED)


class LongPlan(State):
    """A plan over more steps than the horizon. Its states and inputs are in Check."""

    is_needed = flag("the state is outside the set, and no cycle is under way")
    most_steps = single("how far the modes are known and the certificate allows to look")
    steps = single("by which it is to be inside")
    entry = single("how, as an _Entry")
    found = flag("it is feasible, and enters the set or falls short as allowed")
    deadline = single("the step at which it is deepest inside")
    lowest = single("the value of V that counts there")
    falls_short = flag("it does not get inside, but nearer than any before")
    nearest_before = single("such a plan must end below this V; 0 if none is allowed")
    is_late = flag("the last deadline could not be kept")
    has_arrived = flag("after its steps V is lower than now, and the outputs asked for are on target")
    last_value = single("V at the stage before")


class LastLongPlan(State):
    """As Check had it, with a column for each stage."""

    x = single("its states", STATES, _LONGEST)
    u = single("its inputs", INPUTS, _LONGEST)


class TerminalConstraint(CertifiedDecrease):
    """Within the set it is the ADC. `solver` must be able to change its horizon as it runs.

    If it `simulates`, the user's own closed loop is tried first.
    """

    def __init__(self, solver: Solver, simulates: bool) -> None:
        self._solver, self._simulates = solver, simulates

    @procedure
    def optimise(
        self,
        in_loop: bool,
        scaled: Instance,
        certificate: CertificateData,
        region: SublevelSet,
        status: DecreaseStatus,
        guard: Safeguard,
        solution: Solution,
        outcome: Outcome,
        objections: Writes[Objections],
        plan: Writes[LongPlan],
    ) -> None:
        is_outside = all_of(region.root > 0, not_(region.is_inside), scaled.moving)
        plan.is_needed = all_of(certificate.reach > 0, is_outside, not_(status.resumes_cycle))
        with when(plan.is_needed):
            if self._simulates:
                follow_nominal_loop(in_loop, self._solver)
                return_if(outcome.ok)
            with without_derivatives():
                _limit_steps()
                plan.nearest_before = 0
                with when(not_(guard.is_optional) if in_loop else False):
                    _allow_falling_short()
                self._find_long_plan()
                objections.is_cut_short = solution.limit > 0
                with when(plan.found):
                    _accept_first_steps()
            return_if(any_of(outcome.ok, all_of(guard.is_optional, not_(guard.is_needed))))
            self.impose(in_loop)
        super().optimise(in_loop)

    def carried_over(self) -> dict[str, Field]:
        fields = {"long_plan_states": LastLongPlan.x, "long_plan_inputs": LastLongPlan.u}
        if self._simulates:
            fields |= {"follows_own_loop": NominalLoop.is_followed, "own_loop_holds": NominalLoop.is_current}
        return super().carried_over() | fields

    def entry_points(self) -> dict[str, Procedure]:
        return super().entry_points() | {"try_deadline": self._try_deadline}

    @procedure
    def _find_long_plan(
        self,
        problem: Problem,
        data: ProblemData,
        guard: Safeguard,
        past: History,
        status: DecreaseStatus,
        check: Check,
        solution: Solution,
        plan: Writes[LongPlan],
    ) -> None:
        horizons, remaining = horizons_of(problem), past.pending.deadline - past.playback.position
        plan.is_late = False
        # To make up for a disturbance by the old deadline, a plan would pass soft bounds at any penalty.
        gives_way = all_of(
            guard.is_designed, not_(status.is_as_predicted), any(rows.soft for rows in problem.rows)
        )
        with when(all_of(status.keeps_deadline, remaining <= plan.most_steps, not_(gives_way))):
            plan.steps, plan.entry = past.pending.deadline - past.playback.position, _Entry.FORCED
            self._attempt()
            with when(not_(plan.found)):
                plan.entry = _Entry.BACKUP
                self._attempt()
            plan.is_late = not_(plan.found)
            return_if(any_of(plan.found, solution.limit))

        plan.steps, plan.entry = ca.fmin(horizons[0], plan.most_steps), _Entry.FREE
        with when(any_of(not_(plan.is_late), horizons[0] < plan.most_steps)), repeat(len(horizons)):
            self._attempt()
            return_if(any_of(plan.found, solution.limit))
            plan.steps = _next_horizon(problem, plan.steps)
            break_if(any_of(plan.steps >= plan.most_steps, not_(check.feasible)))

        plan.steps, plan.entry = plan.most_steps, _Entry.FORCED
        # V may have to rise within a cycle, so any of the last m steps may be the one to be inside at.
        with repeat(problem.length):
            self._attempt()
            return_if(any_of(plan.found, solution.limit))
            plan.steps -= 1
            break_if(plan.steps <= ca.fmax(plan.most_steps - data.order, 0))
        with when(plan.nearest_before > 0):
            plan.steps, plan.entry = plan.most_steps, _Entry.NEAREST
            self._attempt()

    @procedure
    def _try_deadline(self, pending: Pending, plan: Writes[LongPlan]) -> None:
        _limit_steps()
        plan.steps, plan.entry = ca.fmin(pending.deadline, plan.most_steps), _Entry.FORCED
        self._attempt()

    @procedure
    def _attempt(
        self,
        stage: Stage,
        region: SublevelSet,
        goal: Writes[Goal],
        stability: Writes[Stability],
        plan: Writes[LongPlan],
    ) -> None:
        """Solve for `LongPlan.steps` and `LongPlan.entry`, on the shortest horizon that holds them."""
        horizons, level = horizons_of(stage.problem), (region.root / stage.scaled.root_unit) ** 2
        fitting = [plan.steps <= horizon for horizon in horizons[:-1]]
        stability.further_steps = (
            cases(*zip(fitting, horizons, strict=False), otherwise=horizons[-1]) - horizons[0]
        )
        stability.bound, stability.last_step, stability.descent_V = (
            level * (1 - _SLACK_PER_STEP * plan.steps),
            0,
            0,
        )
        goal.wants_cost, goal.warm, goal.resumes = not_(equal(plan.entry, _Entry.NEAREST)), False, False
        stability.adc_scale = either(goal.wants_cost, 1 / level, 1)
        set_adc_goal(stage, goal, stability.adc_scale)
        plan.lowest, plan.last_value, plan.deadline = ca.inf, 0, 0

        choice = sum(map(not_, fitting), ca.MX(0))
        with on_more_stages([horizon + 1 for horizon in horizons], choice, _EXTENDED):
            if stage.problem.schedule_period:
                follow_schedule(Schedule.modes)
            forward(_weigh_deadline)
            with when(equal(plan.entry, _Entry.BACKUP)):
                _follow_last_long_plan()
            with otherwise():
                self._solver.optimise()
            check_solution()
            forward(_find_entry)
            forward(_look_at_outputs)
            _judge_attempt()
            with when(plan.found):
                store(LastLongPlan.x, Check.x)
                store(LastLongPlan.u, Check.u)
        stability.further_steps = 0


def horizons_of(problem: Problem) -> list[int]:
    horizons = [problem.length]
    while horizons[-1] < problem.reach:
        doubled = max(2 * horizons[-1], _SHORTEST_LONGER_HORIZON)
        horizons.append(doubled if 1.3 * doubled < problem.reach else problem.reach)
    return horizons


def _next_horizon(problem: Problem, steps: ca.MX) -> ca.MX:
    horizons = horizons_of(problem)
    return cases(*((steps < horizon, horizon) for horizon in horizons[:-1]), otherwise=horizons[-1])


@procedure
def _limit_steps(
    problem: Problem, given: Parameters, certificate: CertificateData, plan: Writes[LongPlan]
) -> None:
    knows_modes = given.phase > 0 if problem.schedule_period else len(problem.modes) == 1
    plan.most_steps = either(knows_modes, certificate.reach, ca.fmin(certificate.reach, problem.length))


@procedure
def _allow_falling_short(scaled: Instance, past: History, plan: Writes[LongPlan]) -> None:
    """Not from a state that a disturbance has thrown beyond the reach, nor where that gains nothing."""
    last_x_ref = at(Outcome.x_ref, past.playback.position)
    fell_short = equal(past.pending.kind, Kind.NEAREST)
    is_new_set_point = not_(every(equal(scaled.first_x_ref, last_x_ref)))
    plan.nearest_before = cases(
        (all_of(is_new_set_point, any_of(past.plan.is_on_track, fell_short)), ca.inf),
        (fell_short, (past.pending.root_threshold / scaled.root_unit) ** 2),
        otherwise=0,
    )


@procedure
def _accept_first_steps(
    stage: Stage,
    options: Options,
    budget: Budget,
    plan: LongPlan,
    verdict: Verdict,
    status: DecreaseStatus,
    stability: Writes[Stability],
    objections: Writes[Objections],
    pending: Writes[Pending],
    outcome: Writes[Outcome],
) -> None:
    """The rule may end the plan at any step. The user's own sees no more than m."""
    most = either(options.own_rule, stage.data.order, stage.problem.horizon)
    stability.last_step, stability.descent_V = ca.fmin(plan.deadline, most), ca.inf
    forward(weigh_nothing)
    check_solution()
    accept_if_feasible()
    with when(outcome.ok):
        outcome.status = either(plan.falls_short, Status.RELAXED, verdict.status)
        outcome.has_deadline, outcome.iterations = True, budget.iterations
        outcome.missed = any_of(status.missed, plan.is_late)
        objections.is_outside_region, objections.is_below_resolution = plan.falls_short, False
        pending.kind, pending.age = either(plan.falls_short, Kind.NEAREST, Kind.DEADLINE), 0
        pending.deadline, pending.root_threshold = (
            plan.deadline,
            stage.scaled.root_unit * ca.sqrt(plan.lowest),
        )


@procedure
def _follow_last_long_plan(playback: Playback) -> None:
    shift(Nominal.x, LastLongPlan.x, playback.position)
    shift(Nominal.u, LastLongPlan.u, playback.position)
    forward(_rescale_nominal)
    forward(take_first_gain)
    roll_out_feedback()


def _rescale_nominal(stage: Stage, last: Outcome, plan: LongPlan, nominal: Writes[Nominal]) -> None:
    """From the deadline on, the feedback is left to itself."""
    ratio, is_early = last.scale * stage.scaled.inverse_scale, stage.index < plan.steps
    nominal.x, nominal.u = either(is_early, ratio * nominal.x, 0), either(is_early, ratio * nominal.u, 0)


@procedure
def _judge_attempt(stage: Stage, region: SublevelSet, check: Check, plan: Writes[LongPlan]) -> None:
    is_free, level = equal(plan.entry, _Entry.FREE), (region.root / stage.scaled.root_unit) ** 2
    enters = plan.lowest <= either(is_free, _DEPTH, 1 - _SLACK_PER_STEP / 2) * level
    gets_nearer = any_of(
        all_of(equal(plan.entry, _Entry.NEAREST), plan.lowest < plan.nearest_before),
        all_of(is_free, _next_horizon(stage.problem, plan.steps) >= plan.most_steps, plan.has_arrived),
    )
    plan.falls_short = all_of(not_(enters), gets_nearer)
    plan.found = all_of(check.feasible, any_of(enters, gets_nearer))


def _counts_step_before(problem: Problem) -> bool:
    """Two states in a row within the set bound the input between them, as rate bounds need."""
    return any(rows.signal == "du" for rows in problem.rows)


def _weigh_deadline(stage: Stage, plan: LongPlan, stability: Writes[Stability]) -> None:
    is_at_deadline = stage.within(plan.steps - _counts_step_before(stage.problem), plan.steps)
    stability.weight = all_of(is_at_deadline, not_(equal(plan.entry, _Entry.FREE)))


def _find_entry(stage: Stage, check: Check, plan: Writes[LongPlan]) -> None:
    value = stage.scaled.V_gain * quadratic(stage.data.P, check.x)
    counted = value + plan.last_value if _counts_step_before(stage.problem) else value
    first = either(equal(plan.entry, _Entry.NEAREST), plan.steps, 1)
    is_lowest = all_of(stage.within(first, plan.steps), counted < plan.lowest)
    plan.deadline = either(is_lowest, stage.index, plan.deadline)
    plan.lowest, plan.last_value = either(is_lowest, counted, plan.lowest), value


def _look_at_outputs(
    stage: Stage, steady: Steady, reference: Reference, check: Check, plan: Writes[LongPlan]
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
    plan.has_arrived = either(equal(stage.index, plan.steps), has_arrived, plan.has_arrived)
