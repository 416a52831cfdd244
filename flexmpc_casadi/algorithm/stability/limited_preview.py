"""The ADC where later modes are unknown: one constraint on each state that can come next.

The certificate's S_j+1 bounds the rest of the average from the next state on. So only the first input is
constrained, by  x_1' S_j+1(i') x_1 <= what is left  for each successor, and u = K_j x is known to meet that.
"""

from __future__ import annotations

import casadi as ca

from ...problem.instance import Stability
from ...problem.problem import Problem
from ...problem.stage import Stage
from ...program.flow import at, local, otherwise, procedure, when
from ...program.logic import all_of, any_of, either, every, largest, not_
from ...program.state import Field, Size, State, Writes, single
from ..certification import Objections
from ..options import Options
from ..outcome import Outcome
from ..target.reference import COMPUTED, REFERENCE_TOLERANCE
from .average_decrease import AverageDecreaseConstraint
from .cycle import Cycle, resume_cycle, start_cycle
from .information_state import InformationState, LastSample, Transitions, remember_sample, update_information
from .pending_decrease import DecreaseStatus, History, Pending, accumulate_V, review_in_loop
from .sublevel_set import SublevelSet

# Each step of a cycle leaves this share of the threshold to the next, whose inputs so have an interior.
_SLACK = 1e-7

_ENTRIES = Size(Problem, lambda problem: problem.most_entries)
_OF_GAIN = Size(Problem, lambda problem: problem.p * problem.n)
_OF_LOOP = Size(Problem, lambda problem: problem.n_successors * problem.n**2)
_OF_SLOPES = Size(Problem, lambda problem: problem.n_successors * problem.n * problem.p)


class PreviewTables(State):
    """Set from Python by `preview_values`, with a column for each age and node. R' R is a successor's S."""

    nodes = single("how many there are")
    gains = single("K", _OF_GAIN, _ENTRIES)
    loops = single("R (A + B K), one successor below the other", _OF_LOOP, _ENTRIES)
    slopes = single("R B, likewise", _OF_SLOPES, _ENTRIES)


class SuccessorConstraints(AverageDecreaseConstraint):
    """Each plan has one step, which leaves no sample unseen. So a cycle goes on in a loop of `solve` too."""

    def observe(self, in_loop: bool) -> None:
        update_information(in_loop)

    @procedure
    def review(
        self,
        in_loop: bool,
        stage: Stage,
        past: History,
        region: SublevelSet,
        information: InformationState,
        status: Writes[DecreaseStatus],
    ) -> None:
        x_ref = at(Outcome.x_ref, past.playback.position)
        was_to_fall = all_of(past.plan.is_on_track, past.age >= stage.data.last_weighted)
        review_in_loop(stage, past, region, (information.predicted, x_ref), was_to_fall, status)
        # The cycle was planned for the successors of the last node.
        is_cut_short = all_of(status.resumes_cycle, information.is_unexpected)
        status.missed = all_of(information.has_past, any_of(status.missed, is_cut_short))
        status.resumes_cycle = all_of(status.resumes_cycle, information.has_past, not_(is_cut_short))

    @procedure
    def impose(self, in_loop: bool, status: DecreaseStatus) -> None:
        with when(status.resumes_cycle):
            resume_cycle()
        with otherwise():
            start_cycle()
        _bound_successors()
        _judge_switching()

    def solve(self, in_loop: bool) -> None:
        super().solve(True)

    def record(self, in_loop: bool) -> None:
        accumulate_V()
        remember_sample(in_loop)

    def of_this_sample(self) -> tuple[Field, ...]:
        return InformationState.fields

    def _locate_state(self) -> None:
        super()._locate_state()
        _judge_switching()

    def carried_over(self) -> dict[str, Field]:
        return super().carried_over() | {
            "cycle_is_astray": Pending.violates_assumption,
            "switching_node": LastSample.node,
            "input_was_applied": LastSample.is_sure,
            "previous_state": LastSample.state,
            "possible_states": LastSample.successors,
        }


@procedure
def _bound_successors(
    stage: Stage,
    tables: PreviewTables,
    information: InformationState,
    status: DecreaseStatus,
    plan: Outcome,
    cycle: Writes[Cycle],
    stability: Writes[Stability],
    objections: Writes[Objections],
) -> None:
    """Restate the cycle's constraint for the first input."""
    scaled, n, p = stage.scaled, stage.problem.n, stage.problem.p
    column = local(cycle.age * tables.nodes + information.node - 1)
    K = ca.reshape(at(PreviewTables.gains, column), p, n)
    closed_loop = ca.reshape(at(PreviewTables.loops, column), -1, n)
    slopes = ca.reshape(at(PreviewTables.slopes, column), -1, p)

    gain = either(information.is_unknown, 0, ca.sqrt(scaled.V_gain))
    stability.safe_input, stability.successor_slopes = K @ scaled.start, gain * slopes
    stability.safe_residuals = gain * (closed_loop @ scaled.start)
    cycle.old_average = ca.mmax(stage.squares_by_successor(stability.safe_residuals))

    # After a disturbance the bound is what K achieves, on which the disturbance gain rests.
    left, threshold = stability.bound, stability.descent_V
    achieved = cycle.old_average * (1 + 2 * scaled.tightening) + _SLACK / 2 * threshold
    bound = ca.fmax(left - _SLACK * threshold * (stage.data.last_weighted - 1 - cycle.age), achieved)
    stability.bound, stability.descent_V, stability.adc_scale, stability.last_step = (
        bound,
        bound,
        1 / bound,
        1,
    )
    is_off_by_rounding = either(cycle.is_resumed, all_of(status.is_as_predicted, plan.is_on_track), True)
    objections.is_disturbed = not_(any_of(bound <= left, is_off_by_rounding))


@procedure
def _judge_switching(
    stage: Stage,
    options: Options,
    table: Transitions,
    information: InformationState,
    region: SublevelSet,
    cycle: Cycle,
    pending: Writes[Pending],
    stability: Writes[Stability],
    objections: Writes[Objections],
    outcome: Writes[Outcome],
) -> None:
    has_recovered = any_of(not_(information.has_past), all_of(not_(cycle.is_resumed), region.is_inside))
    is_violated = any_of(information.is_unexpected, all_of(pending.violates_assumption, not_(has_recovered)))
    pending.violates_assumption = objections.has_unexpected_mode = is_violated
    stability.may_relax = any_of(options.relax, stage.given.may_relax, is_violated)
    objections.has_no_common_equilibrium = not_(_rests_in_every_mode(stage, table, information))
    outcome.is_unexpected = information.is_unexpected


def _rests_in_every_mode(stage: Stage, table: Transitions, information: InformationState) -> ca.MX:
    """The reference has only been checked against the modes of the guess."""
    scaled, unit = stage.scaled, stage.data.state_unit
    point = ca.vertcat(scaled.first_x_ref, scaled.first_u_ref, information.all_disturbances)
    size = largest(ca.fabs(scaled.first_x_ref) / unit) + largest(
        ca.fabs(scaled.first_u_ref) / stage.data.input_unit
    )
    allowed = REFERENCE_TOLERANCE * (ca.fabs(table.moves) @ ca.fabs(point))
    allowed += COMPUTED * size * ca.vertcat(*[unit] * len(stage.problem.modes))
    return all_of(stage.given.is_set_point, every(ca.fabs(table.moves @ point) <= allowed))
