"""The average decrease constraint (ADC) of the paper:  sum_j w_j V(x_j) <= V(x_0) - alpha(x_0)."""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.instance import Instance, Parameters, Stability
from ...problem.problem import Problem
from ...problem.scaling import scale
from ...problem.stage import Stage
from ...program.flow import Procedure, at, forward, otherwise, procedure, shift, when, without_derivatives
from ...program.logic import all_of, any_of, cases, either, equal, not_
from ...program.state import Field, Writes
from ...solvers.interface import Status, open_budget
from ..candidate import Verdict, conclude
from ..options import Options
from ..outcome import Optimum, Outcome
from ..target.validation import validate
from .cycle import Cycle, resume_cycle, roll_out_old_plan, start_cycle
from .interface import StabilityConstraint
from .pending_decrease import (
    Accumulated,
    DecreaseStatus,
    History,
    Kind,
    Pending,
    accumulate_V,
    review_in_loop,
    review_unseen,
)
from .search import search
from .sublevel_set import SublevelSet, find_sublevel_set


class AverageDecreaseConstraint(StabilityConstraint):
    @procedure
    def constrain(
        self, in_loop: bool, accumulated: Writes[Accumulated], status: Writes[DecreaseStatus]
    ) -> None:
        with without_derivatives():
            find_sublevel_set()
        with when(accumulated.is_open):
            self.review(in_loop)
        with otherwise():
            status.resumes_cycle, status.keeps_deadline, status.missed = False, False, False
            status.is_as_predicted = True
        # If the solve fails, the pending decrease is void.
        accumulated.is_open = False
        self.impose(in_loop)

    @procedure
    def review(
        self, in_loop: bool, stage: Stage, past: History, region: SublevelSet, status: Writes[DecreaseStatus]
    ) -> None:
        """Fill DecreaseStatus."""
        predicted = at(Outcome.states, past.playback.position), at(Outcome.x_ref, past.playback.position)
        if in_loop:
            review_in_loop(stage, past, region, predicted, past.plan.has_descent, status)
        else:
            review_unseen(stage, past, predicted, status)

    @procedure
    def impose(
        self,
        in_loop: bool,
        options: Options,
        given: Parameters,
        status: DecreaseStatus,
        cycle: Cycle,
        stability: Writes[Stability],
    ) -> None:
        """Fill Stability and Cycle."""
        stability.may_relax = any_of(options.relax, given.may_relax)
        with when(status.resumes_cycle if in_loop else False):
            resume_cycle()
            shift(Stability.weight, ProblemData.weight, cycle.age)
            roll_out_old_plan()
        with otherwise():
            start_cycle()
            forward(take_weight)

    @procedure
    def solve(self, in_loop: bool, problem: Problem, region: SublevelSet, outcome: Writes[Outcome]) -> None:
        with when(region.is_ruled_out if in_loop and problem.hard_rows else False):
            outcome.status = Status.SET_POINT_OUT_OF_BOUNDS
        with otherwise():
            self.optimise(in_loop)

    def optimise(self, in_loop: bool) -> None:
        """`solve` for a set-point at which the loop may stay."""
        with without_derivatives():
            search()
        finish_cycle()

    @procedure
    def record(self, in_loop: bool, pending: Pending, accumulated: Writes[Accumulated]) -> None:
        if in_loop:
            accumulate_V()
        else:
            accumulated.is_open = equal(pending.kind, Kind.DEADLINE)

    def carried_over(self) -> dict[str, Field]:
        return {
            "plan_descends": Outcome.has_descent,
            "plan_is_proven": Outcome.is_on_track,
            "promise_kind": Pending.kind,
            "promise_is_open": Accumulated.is_open,
            "cycle_age": Pending.age,
            "cycle_root_budget": Pending.root_threshold,
            "cycle_spent": Accumulated.total,
            "cycle_has_descended": Accumulated.has_descended,
            "approach_deadline": Pending.deadline,
        }

    def entry_points(self) -> dict[str, Procedure]:
        return {"find_sublevel_set": self._locate_state}

    def _locate_state(self) -> None:
        self.observe(False)
        validate()
        open_budget()
        scale()
        find_sublevel_set()


def take_weight(data: ProblemData, stability: Writes[Stability]) -> None:
    stability.weight = data.weight


@procedure
def finish_cycle(
    scaled: Instance,
    verdict: Verdict,
    cycle: Cycle,
    status: DecreaseStatus,
    optimum: Writes[Optimum],
    outcome: Writes[Outcome],
    pending: Writes[Pending],
) -> None:
    is_new, outcome.keeps_old_plan = outcome.ok, all_of(not_(outcome.ok), cycle.old_end < ca.inf)
    outcome.ok, outcome.missed = any_of(is_new, outcome.keeps_old_plan), status.missed
    outcome.status = either(outcome.keeps_old_plan, Status.FEASIBLE, verdict.status)
    # At the reference the ADC leaves no slack to move in.
    is_optimal = all_of(equal(outcome.status, Status.OPTIMAL), scaled.moving)
    optimum.is_differentiable = all_of(is_optimal, verdict.meets_constraint)
    # Within a cycle a costly plan soon gives way to the next, and is not worth IPOPT's time.
    may_be_costly = all_of(equal(outcome.status, Status.FEASIBLE), not_(cycle.is_resumed))
    outcome.is_undecided = any_of(equal(outcome.status, Status.FAILED), may_be_costly)

    requires_decrease = all_of(scaled.moving, not_(equal(outcome.status, Status.RELAXED)))
    pending.kind = cases((not_(is_new), pending.kind), (requires_decrease, Kind.CYCLE), otherwise=Kind.NONE)
    pending.age = either(is_new, cycle.age, pending.age)
    root_threshold = scaled.root_unit * ca.sqrt(ca.fmax(cycle.threshold, 1e-300))
    pending.root_threshold = either(
        all_of(is_new, not_(cycle.is_resumed)), root_threshold, pending.root_threshold
    )
    conclude()
