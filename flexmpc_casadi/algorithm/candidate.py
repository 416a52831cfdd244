"""A candidate plan: from the solver, through the check, into Outcome."""

from __future__ import annotations

import casadi as ca

from ..problem.instance import Instance
from ..problem.stage import Stage
from ..program.flow import forward, otherwise, procedure, when
from ..program.logic import all_of, cases, either, equal
from ..program.state import Expression, State, Writes, flag, single
from ..solvers.interface import Budget, Goal, Solution, Solver, Status, stay_at_rest
from .arguments import Arguments, Source
from .check import Check, check_solution
from .options import Options
from .outcome import Optimum, Outcome
from .playback import Playback
from .target.projection import Target
from .target.reference import Reference
from .target.validation import Validation

# A plan that ends exactly on a bound may pass it by this share of its scale when the plant rolls it out.
_ROLLOUT_ROUNDING = 1e-14


class Verdict(State, owner="algorithm"):
    """On the plan in Check."""

    is_best = flag("it is the best so far, and is to be accepted")
    meets_constraint = flag("it meets the stability constraint")
    steps = single("how many of its inputs to apply")
    status = single("the Status of the solve if it ends here")


@procedure
def allow_warm_start(options: Options, playback: Playback, optimum: Optimum, goal: Writes[Goal]) -> None:
    goal.warm = goal.has_plan = all_of(options.warm_start, optimum.was_warm)
    goal.applied, goal.resumes = playback.position, False


def set_adc_goal(stage: Stage, goal: Writes[Goal], adc_scale: Expression) -> None:
    """Set the goal just inside the bound of the stability constraint."""
    bound = ca.fmax(stage.stability.bound, 1e-6 * stage.stability.descent_V)
    goal.adc_scale, goal.target = adc_scale, adc_scale * bound * (1 - stage.scaled.tightening)


@procedure
def solve_and_check(solver: Solver, scaled: Instance) -> None:
    """Fill Solution for the Goal, and Check."""
    with when(scaled.moving):
        solver.optimise()
    with otherwise():
        forward(stay_at_rest)
    check_solution()


def status_of(solution: Solution, is_good: ca.MX) -> ca.MX:
    return cases(
        (solution.limit, solution.limit),
        (is_good, either(solution.converged, Status.OPTIMAL, Status.FEASIBLE)),
        (solution.refuted, Status.CONSTRAINTS_INFEASIBLE),
        otherwise=Status.FAILED,
    )


@procedure
def accept_if_feasible(check: Check, solution: Solution, verdict: Writes[Verdict]) -> None:
    verdict.is_best = verdict.meets_constraint = check.feasible
    verdict.steps, verdict.status = ca.fmax(check.chosen, 1), status_of(solution, check.feasible)
    accept_if_best()


@procedure
def accept_if_best(
    stage: Stage,
    validation: Validation,
    reference: Reference,
    target: Target,
    check: Check,
    verdict: Verdict,
    outcome: Writes[Outcome],
) -> None:
    """Make it the Outcome, in the user's units."""
    problem, scaled = stage.problem, stage.scaled
    with when(verdict.is_best):
        outcome.ok, outcome.steps, outcome.has_descent = True, verdict.steps, check.chosen > 0
        outcome.meets_constraint, outcome.scale = verdict.meets_constraint, scaled.scale
        outcome.correction, outcome.is_provisional = reference.correction, validation.is_provisional
        outcome.cost = check.cost * scaled.cost_scale * scaled.scale + check.cost_at_reference
        if problem.has_term("output"):
            outcome.cost += stage.given.cost_of_target
        if problem.bounds_states:
            outcome.residue = ca.fmax(scaled.residue, scaled.scale * (check.excess + _ROLLOUT_ROUNDING))
        if problem.has_targets:
            outcome.has_target = equal(reference.source, Source.TARGET)
            outcome.is_limited, outcome.target = all_of(outcome.has_target, target.is_limited), target.outputs
        forward(_accept_stage)


def _accept_stage(stage: Stage, call: Arguments, check: Check, outcome: Writes[Outcome]) -> None:
    given, scale = stage.given, stage.scaled.scale
    u = given.u_ref + scale * check.u
    if (box := stage.problem.input_box) is not None:
        bounds = stage.row_bounds(box)
        u = ca.fmin(bounds[1], ca.fmax(bounds[-1], u))
    outcome.inputs, outcome.states = u, either(stage.index > 0, given.x_ref + scale * check.x, given.state)
    outcome.mode, outcome.x_ref, outcome.u_ref = given.mode, given.x_ref, given.u_ref
    outcome.V, outcome.descends = check.V, check.descends
    # Those of the last stage remain. A plan for which they vary is provisional.
    outcome.y_ref, outcome.d = call.outputs_asked, call.disturbances


@procedure
def conclude(
    stage: Stage, solver: Solver, budget: Budget, optimum: Writes[Optimum], outcome: Writes[Outcome]
) -> None:
    """Once the status is known."""
    is_warm = outcome.ok if solver.starts_from_plan else equal(outcome.status, Status.OPTIMAL)
    outcome.iterations, optimum.starts_next = budget.iterations, all_of(is_warm, stage.scaled.moving)
