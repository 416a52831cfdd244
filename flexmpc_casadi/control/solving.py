"""One optimization instance, as statements: admit, scale, solve, check, choose the steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

from ..program.language import Layout, Opaque, Statement, When, While
from ..solvers import stage
from ..solvers.interface import READ_CLOCK_IF_TIMED, Solver, Status
from ..solvers.problem import Problem
from ..solvers.stage import every, is_finite, largest, within
from .check import check

# The registers that a Plan copies, in the order in which they lie in memory.
PLAN_SCALARS = ("ok", "status", "steps", "cost", "iterations", "solve_time", "start_level", "regulating")
PLAN_ARRAYS = ("inputs", "states", "planned_mode")
# What playing a plan out needs of it, and all that a solve leaves behind.
PLAYBACK = ("has_plan", "position", "steps", "scale", *PLAN_ARRAYS, "planned_x_ref", "planned_u_ref")
OUTCOME = (*PLAN_SCALARS, *PLAYBACK, "planned_level", "planned_descent")

# A reference may miss the dynamics by this share of its size.
REFERENCE_TOLERANCE = 1e-8
# A relaxed plan is the cheapest whose average is within this share of the least possible one.
_RELAXATION = 1e-6
_MINIMISE_COST, _MINIMISE_AVERAGE, _IMPROVE = 0, 1, 2


@dataclass(frozen=True)
class Solving:
    """The parts of a solve, to which a graph adds its derivatives."""

    admit: Sequence[Statement]
    if_admitted: Sequence[Statement]

    def statements(self, derivatives: Sequence[Statement] = ()) -> list[Statement]:
        return [*self.admit, When("admitted", [*self.if_admitted, *derivatives])]


def solving(problem: Problem, layout: Layout, scale: Sequence[Statement], solver: Solver) -> Solving:
    """Declare the plan's registers and return the statements that fill them."""
    layout.declare("once", *PLAN_SCALARS)
    layout.declare("stage", inputs=problem.p, states=problem.n, planned_mode=1)
    layout.declare("stage", planned_x_ref=problem.n, planned_u_ref=problem.p)
    layout.declare("stage", "planned_level", "planned_descent")
    layout.declare(
        "once", "relax", "own_rule", "settled", "position", "has_plan", "has_solution", "differentiable"
    )

    def finish(s: Any) -> None:
        s.iterations, s.regulating = s.spent, 1 - s.tracking
        s.start_level = stage.quadratic(s.P, s.state)
        s.has_solution, s.has_plan, s.position = ca.eq(s.status, int(Status.OPTIMAL)) * s.moving, s.ok, 0
        # At the reference the ADC leaves no room to move in.
        s.differentiable = s.has_solution if problem.decrease else ca.eq(s.status, int(Status.OPTIMAL))
        # Python takes over where another solver, or the user's rule, has a say.
        s.settled = s.ok * ca.ne(s.status, int(Status.FEASIBLE)) * (1 - s.own_rule)

    admit, search = _admit(problem, layout), _search(problem, layout, solver)
    return Solving(admit, [*scale, Opaque(search), layout.once(finish)])


def _admit(problem: Problem, layout: Layout) -> list[Statement]:
    """Check the arguments, and complete the reference. A refusal leaves the last plan as it is."""
    layout.declare("once", "admitted", "modes_known", "reference_fits", "last_mode")
    layout.declare("once", next_x_ref=problem.n, next_u_ref=problem.p)
    last = problem.length - 1

    def begin_admission(s: Any) -> None:
        s.modes_known, s.reference_fits = 1, 1

    def admit_modes(s: Any) -> None:
        mode = ca.if_else(s.index <= last, s.mode, s.last_mode)
        known = (mode >= 0) * (mode < len(problem.modes)) * ca.eq(mode, ca.floor(mode))
        s.modes_known *= known
        s.mode = s.last_mode = ca.if_else(known, mode, 0)

    def complete_reference(s: Any) -> None:
        moves = within(s, 0, last)
        if problem.has_linear_dynamics:
            steady = ca.if_else(moves, s.steady_gain @ (s.next_x_ref - s.A @ s.x_ref), 0)
            s.u_ref = ca.if_else(s.u_ref_given, s.u_ref, steady)
        miss = ca.fabs(stage.dynamics(problem, s, s.x_ref, s.u_ref) - s.next_x_ref) / s.state_unit
        size = largest(
            ca.vertcat(ca.fabs(s.x_ref), ca.fabs(s.next_x_ref)) / ca.vertcat(s.state_unit, s.state_unit)
        )
        fits = every(miss <= REFERENCE_TOLERANCE * size + 10 * s.noise)
        s.reference_fits *= ca.logic_or(1 - moves, fits) * is_finite(ca.vertcat(s.x_ref, s.u_ref))
        if problem.has_rate:
            s.u_ref_drop = ca.if_else(within(s, 0, last - 1), s.u_ref - s.next_u_ref, 0)
        s.next_x_ref, s.next_u_ref = s.x_ref, s.u_ref

    def advance_reference(s: Any) -> None:
        s.x_ref_successor = stage.dynamics(problem, s, s.x_ref, s.u_ref)

    def admit(s: Any) -> None:
        finite = is_finite(
            ca.vertcat(s.state, s.u_prev if problem.has_rate else ca.MX(0, 1), ca.vec(s.carried))
        )
        s.admitted = finite * s.modes_known * s.reference_fits
        refusal = ca.if_else(s.modes_known, int(Status.BAD_REFERENCE), int(Status.BAD_MODES))
        s.status, s.ok, s.settled = ca.if_else(finite, refusal, int(Status.BAD_STATE)), 0, 0

    return [
        layout.once(begin_admission),
        *([layout.forward(admit_modes)] if len(problem.modes) > 1 else []),
        When("tracking", [layout.backward(complete_reference)]),
        *([] if problem.has_linear_dynamics else [layout.forward(advance_reference)]),
        layout.once(admit),
    ]


def _search(problem: Problem, layout: Layout, solver: Solver) -> list[Statement]:
    """Minimise the cost. Failing that, minimise the average, which tells what is at fault; and if
    that plan may be used, look for the cheapest one that is as good."""
    layout.declare("once", "phase", "searching", "resting", "keep", "chosen_steps")

    def begin_phases(s: Any) -> None:
        s.phase, s.searching, s.spent, s.resting = _MINIMISE_COST, 1, 0, 1 - s.moving
        s.status, s.deadline, s.resumes = int(Status.FAILED), s.clock + s.time_limit, 0
        # Cleared first, so that an interrupted solve leaves nothing half-made behind.
        s.warm, s.has_solution, s.has_plan = s.warm_start * s.has_solution, 0, 0

    def rest(s: Any) -> None:
        s.solution_x, s.solution_u, s.converged, s.limit, s.refuted, s.multiplier = 0, 0, 1, 0, 0, 0

    def judge_standard(s: Any) -> None:
        s.ok = s.keep = s.feasible
        s.status, s.chosen_steps, s.searching = _status(s, s.feasible), 1, 0

    def judge(s: Any) -> None:
        first, least, last = (
            ca.eq(s.phase, phase) for phase in (_MINIMISE_COST, _MINIMISE_AVERAGE, _IMPROVE)
        )
        good = s.feasible * (s.average <= s.bound) * (s.chosen > 0)
        too_high = least * s.feasible * s.converged * (s.average > s.bound)
        improved = (
            last
            * s.feasible
            * s.converged
            * ca.logic_or(good, s.relax * (s.adc_scale * s.average <= s.target * (1 + _RELAXATION)))
        )
        s.keep = ca.if_else(last, improved, ca.logic_or(good, too_high * s.relax))
        found = ca.if_else(least * good * ca.logic_not(s.limit), int(Status.FEASIBLE), _status(s, good))
        relaxed = ca.if_else(s.relax, int(Status.RELAXED), int(Status.DECREASE_INFEASIBLE))
        found = ca.if_else(too_high + improved * (1 - good), relaxed, found)
        s.status = ca.if_else(last * (1 - improved), s.status, found)
        s.ok, s.chosen_steps = ca.logic_or(s.ok, s.keep), ca.fmax(s.chosen, 1)
        s.searching = ca.logic_not(s.limit) * (first * (1 - good) + least * s.keep)
        # The least average can be as large as V at the problem's scale, however small V(x_0) is.
        s.adc_scale = ca.if_else(too_high, 1 / s.average, ca.if_else(first * s.searching, s.level_share, 1))
        s.target = ca.if_else(too_high, 1 + _RELAXATION, s.adc_scale * s.bound * (1 - s.tightening))
        s.wants_cost, s.phase = 1 - first * s.searching, s.phase + 1
        s.warm, s.resumes = 0, least

    def publish(s: Any) -> None:
        u = s.u_ref + s.scale * s.checked_u
        if any(rows.name == "u_box" for rows in problem.rows):
            u = ca.fmin(s.u_box_upper, ca.fmax(s.u_box_lower, u))
        s.inputs, s.states = u, ca.if_else(s.index > 0, s.x_ref + s.scale * s.checked_x, s.state)
        s.planned_mode, s.planned_x_ref, s.planned_u_ref = s.mode, s.x_ref, s.u_ref
        s.planned_level, s.planned_descent = s.level, s.descends
        s.steps, s.cost = s.chosen_steps, s.scaled_cost * s.cost_scale * s.scale + s.cost_offset

    one_phase = [
        When("moving", solver.optimise),
        When("resting", [layout.forward(rest)]),
        *check(problem, layout),
        layout.once(judge if problem.decrease else judge_standard),
        When("keep", [layout.forward(publish)]),
    ]
    phases = [While("searching", 3, one_phase)] if problem.decrease else one_phase
    return [READ_CLOCK_IF_TIMED, layout.once(begin_phases), *phases]


def _status(s: Any, good: Any) -> Any:
    with_plan = ca.if_else(s.converged, int(Status.OPTIMAL), int(Status.FEASIBLE))
    without = ca.if_else(s.refuted, int(Status.CONSTRAINTS_INFEASIBLE), int(Status.FAILED))
    return ca.if_else(s.limit, s.limit, ca.if_else(good, with_plan, without))
