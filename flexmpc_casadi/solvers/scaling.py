"""Restate the problem in units of the present state: tolerances are absolute, and the state goes to zero."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ..program.language import Layout, Opaque, Statement
from .problem import Problem
from .stage import largest, lyapunov, own_cost, own_function, quadratic, row_room, within

# The solver aims this far inside the ADC, so that the true inequality holds on the returned inputs.
TIGHTENING = 1e-8
# Where bounds or the previous input force a motion far above the state, V is resolved only down to
# this share of V at that motion.
RESOLUTION = 1e-14
# Smaller states count as zero. The user's functions get unscaled arguments and underflow sooner.
_REST, _REST_OF_OWN_FUNCTIONS = 1e-250, 1e-60
# Multiples of the dynamics' rounding noise: a smaller state counts as zero; the least scale.
_REST_IN_NOISE, _SCALE_IN_NOISE = 1e7, 1e11


def scaling(problem: Problem, layout: Layout) -> list[Statement]:
    """Statements that set the scales and gains, `start`, `start_input` and `bound`."""
    layout.declare("once", "size", "tightening", "cost_probe", first_x_ref=problem.n)
    layout.declare("once", first_u_ref=problem.p, window_ref=(problem.p, problem.q))

    def find_first_references(s: Any) -> None:
        s.first_x_ref, s.first_u_ref = s.x_ref, s.u_ref
        s.window_ref = ca.horzcat(s.u_ref, s.window_ref)[:, : problem.q]

    def measure_state(s: Any) -> None:
        size = largest(ca.fabs(s.state - s.first_x_ref) / s.state_unit)
        if problem.has_rate:
            size = ca.fmax(size, largest(ca.fabs(s.u_prev - s.first_u_ref) / s.input_unit))
        if problem.q:
            size = ca.fmax(size, largest(ca.fabs(s.carried - s.window_ref) / s.input_unit))
        s.size, s.cost_probe = ca.fmax(size, s.least_scale), 0

    def measure_forced_motion(s: Any) -> None:
        forced = largest(ca.fabs(s.u_ref_drop) / s.input_unit) if problem.has_rate else 0
        for rows in problem.rows:
            for room in row_room(rows, s).values():
                shortfall = largest(-room / s[f"{rows.name}_unit"])
                forced = ca.fmax(forced, within(s, *problem.stages_of(rows)) * shortfall)
        s.size = ca.fmax(s.size, forced)

    def choose_scale(s: Any) -> None:
        noise = s.noise
        if not problem.has_linear_dynamics:
            reference = ca.vertcat(s.first_x_ref / s.state_unit, s.first_u_ref / s.input_unit)
            noise += 1e-16 * largest(ca.fabs(reference))
        s.moving = s.size > (_REST if problem.is_convex else _REST_OF_OWN_FUNCTIONS) + _REST_IN_NOISE * noise
        s.scale = ca.if_else(s.moving, ca.fmax(s.size, _SCALE_IN_NOISE * noise), 1)
        s.inverse_scale = 1 / s.scale
        start = _start(s)
        share = ca.fmax(largest(ca.fabs(start) / s.state_unit), RESOLUTION**0.5)
        s.tightening = ca.fmin(TIGHTENING + 100 * (1e-16 + noise * s.inverse_scale) / share, 1e-4)
        if problem.V is None:
            now, probe = quadratic(s.P, start), largest(ca.diag(s.P) * s.state_unit**2)
        else:
            now = own_function(problem, problem.V, s.scale * start, s.moving * (s.carried - s.window_ref))
            probe = own_function(
                problem, problem.V, s.scale * s.state_unit, ca.DM.zeros(problem.p, problem.q)
            )
        s.level_gain = 1 / ca.fmax(ca.fmax(now, RESOLUTION * probe), 1e-300)
        s.level_share = share**2

    def probe_own_cost(s: Any) -> None:
        x, u = s.scale * s.state_unit, s.scale * s.input_unit
        at_reference = own_cost(problem, s, 0 * x, 0 * u)
        for point in ((s.state - s.first_x_ref, 0 * u), (x, 0 * u), (0 * x, u)):
            change = ca.fabs(own_cost(problem, s, *point) - at_reference) * s.inverse_scale
            s.cost_probe = ca.fmax(s.cost_probe, ca.if_else(change < ca.inf, change, 0))

    def choose_cost_scale(s: Any) -> None:
        estimate = s.scale * s.quadratic_unit + s.linear_unit + s.cost_probe
        s.cost_scale = ca.if_else(estimate > 0, estimate, s.scale)
        s.linear_gain = 1 / s.cost_scale
        s.quadratic_gain = s.scale * s.linear_gain

    def normalise(s: Any) -> None:
        s.start = _start(s)
        s.start_input = (s.u_prev - s.first_u_ref) * (s.moving * s.inverse_scale)
        if problem.decrease:
            window = (s.carried - s.window_ref) * (s.moving * s.inverse_scale)
            now = lyapunov(problem, s, s.start, window)
            # `now` is 1 unless V lies below the resolution.
            level = ca.if_else(now > 1 - 1e-9, now, 1)
            if problem.alpha is None:
                s.bound = (1 - s.epsilon) * level
            else:
                alpha = own_function(problem, problem.alpha, s.scale * s.start, s.scale * window)
                # The built-in V is taken of the scaled state, the user's of the state itself.
                s.bound = level - s.level_gain * alpha * (s.inverse_scale**2 if problem.V is None else 1)
        s.target, s.adc_scale, s.wants_cost = s.bound * (1 - s.tightening), 1, 1

    scales = [
        layout.once(measure_state),
        *([layout.forward(measure_forced_motion)] if problem.rows or problem.has_rate else []),
        layout.once(choose_scale),
        *([layout.forward(probe_own_cost)] if problem.has_own_cost else []),
        layout.once(choose_cost_scale),
    ]
    # The solution does not depend on the scales, so derivatives may treat them as constants.
    return [layout.backward(find_first_references), Opaque(scales), layout.once(normalise)]


def _start(s: Any) -> Any:
    return (s.state - s.first_x_ref) * (s.moving * s.inverse_scale)
