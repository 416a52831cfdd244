"""The ADC of weights with a certificate. It has a backup plan, and designed ones give way to the user's MPC.

With an envelope the user's own plan is tried first, and taken if it meets the ADC. Where the ADC has no
meaning or cannot be met, the user's problem is solved alone.
"""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.instance import Stability
from ...problem.stage import Stage
from ...program.flow import forward, otherwise, procedure, return_if, when, without_derivatives
from ...program.logic import all_of, any_of, either, equal, largest, not_
from ...program.state import Field, State, Writes, flag, single
from ...solvers.interface import Budget, Goal, Solution, Status, open_budget
from ..arguments import Source
from ..candidate import (
    Verdict,
    accept_if_feasible,
    allow_warm_start,
    set_adc_goal,
    solve_and_check,
    status_of,
)
from ..certification import Objections
from ..check import Check
from ..outcome import Optimum, Outcome
from ..target.reference import Reference
from .average_decrease import AverageDecreaseConstraint, finish_cycle, take_weight
from .backup import norm_after_one_step, use_backup, use_mix
from .cycle import Cycle
from .envelope import Envelope, EnvelopeData, norm, update_envelope
from .none import NoConstraint
from .pending_decrease import DecreaseStatus, Kind, Pending
from .search import search
from .sublevel_set import ON_BOUND, SublevelSet, violates


class Safeguard(State):
    """How far the ADC gives way. Set from Python by `safeguard_values`."""

    is_designed = flag("its rate is the design's and not the user's, so a relaxed plan is the user's own")
    is_optional = flag("it is imposed only where it is certified or needed, and never raises")
    is_needed = flag("the user's own MPC does not converge near the reference")
    fits = flag("the certificate fits the problem")
    always_has_envelope = flag("else it has one only where nothing proves that the ADC can be met")


class Imposed(State, owner="algorithm.stability"):
    """For this solve."""

    is_on = flag("the ADC is imposed")
    has_envelope = flag("and with it the envelope")
    average = single("that of the user's own plan")
    most_inside = single("with an average up to this, the cycle ends within the sublevel set")


class CertifiedDecrease(AverageDecreaseConstraint):
    @procedure
    def observe(self, in_loop: bool, envelope: Writes[Envelope]) -> None:
        envelope.is_current = False

    @procedure
    def impose(
        self,
        in_loop: bool,
        stage: Stage,
        guard: Safeguard,
        data: EnvelopeData,
        cycle: Cycle,
        imposed: Writes[Imposed],
    ) -> None:
        super().impose(in_loop)
        with without_derivatives():
            _decide_whether_to_impose()
            update_envelope()
        is_wanted = any_of(guard.always_has_envelope, all_of(guard.is_designed, stage.given.may_relax))
        imposed.has_envelope = all_of(
            is_wanted, not_(cycle.is_resumed), any_of(data.gain > 0, data.input_decay < 1)
        )
        with when(imposed.has_envelope):
            _raise_threshold()

    @procedure
    def solve(self, in_loop: bool, guard: Safeguard, imposed: Imposed, outcome: Outcome) -> None:
        with when(imposed.is_on):
            super().solve(in_loop)
            is_greedy = all_of(outcome.ok, equal(outcome.status, Status.RELAXED), not_(outcome.has_deadline))
            gives_way = either(outcome.ok, all_of(is_greedy, guard.is_designed), guard.is_optional)
            return_if(not_(gives_way))
        _solve_users_problem(in_loop)

    @procedure
    def optimise(
        self,
        in_loop: bool,
        stage: Stage,
        data: EnvelopeData,
        imposed: Imposed,
        check: Check,
        cycle: Cycle,
        envelope: Writes[Envelope],
        outcome: Writes[Outcome],
    ) -> None:
        with without_derivatives():
            with when(imposed.has_envelope):
                _try_users_plan()
            with when(not_(outcome.ok)):
                # Once the ADC has to act, the envelope falls at its rate.
                envelope.root *= either(imposed.has_envelope, ca.sqrt(1 - stage.data.epsilon), 1)
                with when(data.input_decay < 1 if stage.problem.has_rate else False):
                    use_mix()
                with otherwise():
                    with when(imposed.has_envelope):
                        forward(take_weight)
                    with when(any_of(not_(imposed.has_envelope), check.feasible)):
                        search()
                    with when(not_(any_of(outcome.ok, cycle.is_resumed))):
                        use_backup()
        finish_cycle()
        outcome.is_undecided = all_of(
            outcome.is_undecided, any_of(equal(data.input_decay, 1), not_(outcome.ok))
        )

    def carried_over(self) -> dict[str, Field]:
        return super().carried_over() | {"envelope": Envelope.root}

    def of_this_sample(self) -> tuple[Field, ...]:
        return Envelope.fields


@procedure
def _decide_whether_to_impose(
    stage: Stage,
    guard: Safeguard,
    region: SublevelSet,
    budget: Budget,
    pending: Pending,
    optimum: Optimum,
    imposed: Writes[Imposed],
    objections: Writes[Objections],
    stability: Writes[Stability],
) -> None:
    objections.is_inadmissible = False
    if stage.problem.rows or stage.problem.function_rows:
        with when(guard.is_designed):
            forward(_look_for_violation)
    is_proven, is_admissible = all_of(guard.fits, region.root > 0), not_(objections.is_inadmissible)
    # Under a limit, to repeat a search that has failed would cost the user's MPC its warm start.
    was_alone = all_of(equal(pending.kind, Kind.NONE), optimum.was_warm)
    objections.is_cut_short = all_of(
        _may_give_way(guard), budget.is_limited, not_(region.is_inside), was_alone
    )
    is_proven = all_of(is_proven, not_(objections.is_cut_short))
    # Weights that the user has passed in still raise for a set-point beyond a hard bound.
    imposed.is_on = either(
        guard.is_optional,
        all_of(is_admissible, any_of(is_proven, guard.is_needed)),
        any_of(is_admissible, region.is_ruled_out),
    )
    stability.may_relax = all_of(stability.may_relax, not_(guard.is_optional))


def _may_give_way(guard: Safeguard) -> ca.MX:
    return all_of(guard.is_optional, not_(guard.is_needed))


def _look_for_violation(stage: Stage, reference: Reference, objections: Writes[Objections]) -> None:
    """A target is as near to the soft bounds as can be."""
    given, is_target = stage.given, equal(reference.source, Source.TARGET)
    violated = [
        all_of(violates(stage, rows), not_(all_of(rows.soft, is_target))) for rows in stage.problem.rows
    ]
    for rows in stage.problem.function_rows:
        values = stage.function_at(rows, given.x_ref, given.u_ref)
        violated.append(all_of(stage.within(rows.first, rows.last), largest(values) > ON_BOUND))
    objections.is_inadmissible = any_of(objections.is_inadmissible, *violated)


@procedure
def _raise_threshold(
    stage: Stage,
    data: EnvelopeData,
    envelope: Envelope,
    region: SublevelSet,
    guard: Safeguard,
    status: DecreaseStatus,
    imposed: Writes[Imposed],
    stability: Writes[Stability],
    cycle: Writes[Cycle],
    objections: Writes[Objections],
) -> None:
    """To the envelope, but not so far that the state could leave the sublevel set."""
    scaled, rate = stage.scaled, ca.sqrt(1 - stage.data.epsilon)
    cap = either(region.is_inside, rate * region.root, ca.inf)
    imposed.most_inside = (cap / scaled.root_unit) ** 2
    if len(stage.problem.modes) > 1:
        # Under switching that set can be as thin as the noise, and to stay in it would take large inputs.
        cap = either(all_of(_may_give_way(guard), not_(status.is_as_predicted)), ca.inf, cap)
    root = ca.fmin(envelope.root, cap) / scaled.root_unit
    if stage.problem.has_rate:
        # The backup plan needs time to bring the input back.
        with_input = ca.fmax(rate, 1 - data.input_decay / 4) * norm(
            stage, data, scaled.start, scaled.start_input
        )
        root = ca.fmax(root, either(data.input_decay < 1, with_input, 0))
    threshold = ca.fmax(scaled.bound, root**2)
    stability.bound = stability.descent_V = cycle.highest_end = cycle.threshold = threshold
    stability.adc_scale, objections.is_below_resolution = 1 / ca.fmax(threshold, 1), False


@procedure
def _try_users_plan(
    stage: Stage,
    data: EnvelopeData,
    check: Check,
    solution: Solution,
    goal: Writes[Goal],
    imposed: Writes[Imposed],
    verdict: Writes[Verdict],
    objections: Writes[Objections],
) -> None:
    allow_warm_start()
    goal.wants_cost, imposed.average = True, 0
    set_adc_goal(stage, goal, stage.stability.adc_scale)
    forward(weigh_nothing)
    solve_and_check()
    forward(_add_to_average)
    if stage.problem.has_rate:
        with_input = norm_after_one_step(stage, data) ** 2
        imposed.average = either(data.input_decay < 1, with_input, imposed.average)
    may_leave = ca.fmin(imposed.average, stage.stability.bound) > (1 + 1e-9) * imposed.most_inside
    objections.is_outside_region = any_of(objections.is_outside_region, may_leave)
    with when(all_of(check.feasible, imposed.average <= stage.stability.bound, check.chosen > 0)):
        accept_if_feasible()
    with otherwise():
        verdict.status = status_of(solution, ca.MX(False))


def _add_to_average(data: ProblemData, check: Check, imposed: Writes[Imposed]) -> None:
    imposed.average += either(data.weight > 0, data.weight * check.V, 0)


@procedure
def _solve_users_problem(
    in_loop: bool,
    imposed: Imposed,
    envelope: Writes[Envelope],
    pending: Writes[Pending],
    optimum: Writes[Optimum],
    outcome: Writes[Outcome],
) -> None:
    """As standard MPC. If that fails, a relaxed plan that has been accepted before stays."""
    with when(imposed.is_on):
        # What the solver has left is of no use, and standard MPC would have the whole budget.
        optimum.was_warm = False
        open_budget()
    lift_adc()
    NoConstraint().solve(in_loop)
    outcome.status = either(all_of(imposed.is_on, outcome.ok), Status.RELAXED, outcome.status)
    outcome.is_undecided = all_of(outcome.is_undecided, not_(equal(outcome.status, Status.RELAXED)))
    outcome.is_unconstrained, outcome.meets_constraint, outcome.missed = outcome.ok, False, False
    pending.kind, envelope.root = Kind.NONE, 0


@procedure
def lift_adc(stability: Writes[Stability]) -> None:
    """What is left is the user's problem."""
    stability.bound, stability.adc_scale, stability.last_step, stability.further_steps = 1, 1, 0, 0
    forward(weigh_nothing)


def weigh_nothing(stability: Writes[Stability]) -> None:
    stability.weight = 0
