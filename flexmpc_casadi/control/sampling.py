"""One sample, as statements: decide whether the plan still holds, and hand out its next input."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ..program.language import Layout, Pick, Statement, When
from ..solvers.problem import Problem
from ..solvers.stage import every, largest

# Deviations from the plan below these shares of the state, and of the plan's scale, are its own
# rounding, whatever the tolerance.
_ROUNDING, _DRIFT = 1e-14, 1e-7


def sampling(problem: Problem, layout: Layout) -> dict[str, list[Statement]]:
    """The entry points that play a plan out.

    ``review`` sets `due` if a new plan is needed. ``advance`` puts the next input in `input`.
    ``apply_plan`` books the plan's steps as applied, for callers that apply them by themselves.
    ``measure`` and ``plant`` are a linear plant with noise and disturbances.
    """
    n, p = problem.n, problem.p
    # The first three are recorded as one piece.
    layout.declare(
        "once", due=1, input=p, plant_state=n, plant_matrix=(n, n + p), disturbance=n, sensor_noise=n
    )
    layout.declare("once", "tolerance", "pending", "last_applied", expected_state=n, expected_x_ref=n)
    layout.declare("stage", "announced_mode", announced_x_ref=n, announced_u_ref=p)

    def begin_review(s: Any) -> None:
        s.pending = s.has_plan * (s.position < s.steps)
        s.due = 1 - s.pending

    def review_state(s: Any) -> None:
        miss = ca.fabs(s.state - s.expected_state) / s.state_unit
        distance = largest(ca.fabs(s.expected_state - s.expected_x_ref) / s.state_unit)
        rounding = _ROUNDING * largest(ca.fabs(s.expected_state) / s.state_unit) + _DRIFT * s.scale
        # The floor keeps an infinite tolerance infinite where the plan has reached the reference.
        allowed = s.tolerance * ca.fmax(distance, 1e-300) + rounding
        s.due = ca.logic_not(every(ca.logic_and(miss <= allowed, miss < ca.inf)))

    def review_announcements(s: Any) -> None:
        same_input = ca.logic_or(1 - s.u_ref_given, every(ca.eq(s.u_ref, s.announced_u_ref)))
        same = ca.eq(s.mode, s.announced_mode) * every(ca.eq(s.x_ref, s.announced_x_ref)) * same_input
        s.due = ca.logic_or(s.due, (s.index < s.steps - s.position) * (1 - same))

    def count_one_step(s: Any) -> None:
        s.last_applied = s.position
        s.position = s.applied = s.position + 1

    def count_all_steps(s: Any) -> None:
        s.last_applied, s.position, s.applied = s.steps - 1, s.steps, s.steps

    def carry_inputs(s: Any) -> None:
        s.carried = ca.if_else(
            s.index >= s.position, ca.horzcat(s.inputs, s.carried)[:, : problem.q], s.carried
        )

    def measure(s: Any) -> None:
        s.state = s.plant_state + s.sensor_noise

    def plant(s: Any) -> None:
        s.plant_state = s.plant_matrix @ ca.vertcat(s.plant_state, s.input) + s.disturbance

    comparison = [
        Pick("expected_state", "states", "position"),
        Pick("expected_x_ref", "planned_x_ref", "position"),
        Pick("announced_mode", "planned_mode", "position"),
        Pick("announced_x_ref", "planned_x_ref", "position"),
        Pick("announced_u_ref", "planned_u_ref", "position"),
        layout.once(review_state),
        layout.forward(review_announcements),
    ]
    book: list[Statement] = [Pick("u_prev", "inputs", "last_applied")]
    if problem.q:
        book.append(layout.backward(carry_inputs))
    return {
        "review": [layout.once(begin_review), When("pending", comparison)],
        "advance": [Pick("input", "inputs", "position"), layout.once(count_one_step), *book],
        "apply_plan": [layout.once(count_all_steps), *book],
        "measure": [layout.once(measure)],
        "plant": [layout.once(plant)],
    }
