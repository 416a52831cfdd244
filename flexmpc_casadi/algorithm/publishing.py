"""From the verdict on a checked plan to Outcome."""

from __future__ import annotations

import casadi as ca

from ..problem.instance import Instance
from ..problem.problem import Problem
from ..problem.sizes import INPUTS, STATES
from ..problem.stage import Stage
from ..program.flow import procedure
from ..program.logic import all_of, any_of, either, equal, not_
from ..program.state import State, Writes, per_stage, single
from ..solvers.interface import Budget, Status
from .arguments import Arguments, Source
from .check import Check
from .options import Options
from .outcome import Optimum, Outcome
from .search import Verdict
from .stability.average_decrease import Cycle
from .stability.information_state import InformationState
from .stability.status import DecreaseStatus
from .stability.terminal_set import TerminalSet
from .target.projection import Target
from .target.reference import Reference
from .target.validation import Validation

# A plan that ends exactly on a bound may pass it by this share of its scale when the plant rolls it out.
_ROLLOUT_ROUNDING = 1e-14


class Variation(State, owner="embedding"):
    """Zeros that carry the derivatives of the plan. Only a casadi.Function has them."""

    inputs = per_stage("of Outcome.inputs", INPUTS)
    states = per_stage("of Outcome.states", STATES)
    cost = single("of Outcome.cost")


def begin_outcome(optimum: Writes[Optimum], outcome: Writes[Outcome]) -> None:
    """Cleared first, so that an interrupted solve leaves nothing half-made behind."""
    optimum.was_warm, optimum.starts_next, optimum.is_differentiable = optimum.starts_next, False, False
    outcome.ok, outcome.settled, outcome.is_undecided = False, False, False
    outcome.keeps_old_plan, outcome.has_terminal_set = False, False


def publish(stage: Stage, check: Check, verdict: Verdict, outcome: Writes[Outcome]) -> None:
    given, scale = stage.given, stage.scaled.scale
    u = given.u_ref + scale * check.u
    if (box := stage.problem.input_box) is not None:
        bounds = stage.row_bounds(box)
        u = ca.fmin(bounds[1], ca.fmax(bounds[-1], u))
    outcome.inputs, outcome.states = u, either(stage.index > 0, given.x_ref + scale * check.x, given.state)
    outcome.mode, outcome.x_ref, outcome.u_ref = given.mode, given.x_ref, given.u_ref
    outcome.V, outcome.descends, outcome.scale = check.V, check.descends, scale
    outcome.ok, outcome.steps, outcome.has_descent = True, verdict.steps, check.chosen > 0
    outcome.is_proven = verdict.meets_constraint
    if stage.problem.bounds_states:
        outcome.residue = ca.fmax(stage.scaled.residue, scale * (check.excess + _ROLLOUT_ROUNDING))
    outcome.cost = check.cost * stage.scaled.cost_scale * scale + check.cost_at_reference
    if stage.problem.has_term("output"):
        outcome.cost += given.cost_of_target


def publish_aim(
    problem: Problem, validation: Validation, reference: Reference, target: Target, outcome: Writes[Outcome]
) -> None:
    outcome.correction, outcome.is_provisional = reference.correction, validation.is_provisional
    if problem.has_targets:
        outcome.has_target = equal(reference.source, Source.TARGET)
        outcome.is_limited, outcome.target = all_of(outcome.has_target, target.is_limited), target.outputs


def publish_request(call: Arguments, outcome: Writes[Outcome]) -> None:
    """Those of the last stage. A plan for which they vary is provisional."""
    outcome.y_ref, outcome.d = call.outputs_asked, call.disturbances


def finish_standard(
    stage: Stage, budget: Budget, verdict: Verdict, optimum: Writes[Optimum], outcome: Writes[Outcome]
) -> None:
    outcome.status, outcome.iterations = verdict.status, budget.iterations
    optimum.is_differentiable = equal(outcome.status, Status.OPTIMAL)
    optimum.starts_next = all_of(optimum.is_differentiable, stage.scaled.moving)
    outcome.is_undecided = any_of(
        equal(outcome.status, Status.FAILED), equal(outcome.status, Status.FEASIBLE)
    )
    outcome.settled = all_of(outcome.ok, not_(outcome.is_undecided))


def finish_cycle(
    stage: Stage,
    options: Options,
    budget: Budget,
    verdict: Verdict,
    cycle: Cycle,
    standing: DecreaseStatus,
    optimum: Writes[Optimum],
    outcome: Writes[Outcome],
) -> None:
    outcome.keeps_old_plan = all_of(not_(outcome.ok), cycle.old_end < ca.inf)
    outcome.status = either(outcome.keeps_old_plan, Status.FEASIBLE, verdict.status)
    outcome.iterations, outcome.missed = budget.iterations, standing.missed
    # At the reference the ADC leaves no room to move in.
    optimum.starts_next = all_of(equal(outcome.status, Status.OPTIMAL), stage.scaled.moving)
    optimum.is_differentiable = all_of(optimum.starts_next, verdict.meets_constraint)
    # Within a cycle a dearer plan soon gives way to the next, and is not worth IPOPT's time.
    may_be_dear = all_of(equal(outcome.status, Status.FEASIBLE), not_(cycle.is_resumed))
    outcome.is_undecided = any_of(equal(outcome.status, Status.FAILED), may_be_dear)
    is_final = all_of(outcome.ok, not_(outcome.is_undecided), not_(options.own_rule))
    outcome.settled = any_of(is_final, outcome.keeps_old_plan)
    outcome.ok = any_of(outcome.ok, outcome.keeps_old_plan)
    outcome.is_proven = all_of(outcome.ok, outcome.is_proven, cycle.is_proven)


def report_switching(information: InformationState, outcome: Writes[Outcome]) -> None:
    outcome.is_unexpected = information.is_unexpected


def finish_approach(
    options: Options,
    budget: Budget,
    verdict: Verdict,
    approach: TerminalSet,
    standing: DecreaseStatus,
    outcome: Writes[Outcome],
) -> None:
    outcome.status = either(approach.is_detour, Status.RELAXED, verdict.status)
    outcome.iterations, outcome.has_terminal_set, outcome.is_proven = (
        budget.iterations,
        True,
        not_(approach.is_detour),
    )
    outcome.missed, outcome.settled = any_of(standing.missed, approach.is_late), not_(options.own_rule)


def start_next_from_plan(scaled: Instance, outcome: Outcome, optimum: Writes[Optimum]) -> None:
    optimum.starts_next = all_of(outcome.ok, scaled.moving)


def refuse_arguments(validation: Validation, outcome: Writes[Outcome]) -> None:
    outcome.status, outcome.ok, outcome.settled = validation.refusal, False, False
    outcome.is_undecided = False


def refuse_set_point(outcome: Writes[Outcome]) -> None:
    outcome.status = Status.SET_POINT_OUT_OF_BOUNDS


@procedure
def add_variation(variation: Variation, outcome: Writes[Outcome]) -> None:
    outcome.inputs += variation.inputs
    outcome.states += variation.states
    outcome.cost += variation.cost
