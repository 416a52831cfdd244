"""The short way: ignore the rows, and search for the ADC's multiplier alone.

For a multiplier mu the problem is an LQ problem, and the average at its solution is
g(mu) = g_inf + sum_i c_i / (mu + d_i)^2. Each round fits one such pole to g, g' and g'', and moves
to where the fit meets the target, which converges cubically. If the result meets the rows, it is optimal.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from ...program.language import Statement, When, While
from ..interface import READ_CLOCK_IF_TIMED, limit_reached
from ..stage import every
from .recursion import Recursion

_MOST_ROUNDS = 16
# A step this small, relative to the distance from the pole, is taken along the tangent: the error
# in the solution is its square.
_TANGENT_STEP = 3e-5
# Closer than this, a violated row will stay violated.
_ROUGH_STEP = 0.2


def root_search(recursion: Recursion) -> list[Statement]:
    """Statements that leave a solution in `v`, and say in `converged` whether it is the optimum."""
    form, layout = recursion.form, recursion.form.layout
    layout.declare("once", "rooting", "root_rounds", "low", "high", "tangent", "follows_tangent")
    layout.declare("once", "rows_met", "needs_slope", "root_average", "slope", "bend", root_to_go=form.nz)
    layout.declare("stage", root_feedforward=form.p)

    def meets_rows(s: Any) -> None:
        if form.rows:
            s.rows_met = s.rows_met * every(form.apply(s, s.v) <= s.row_limit)

    def begin_round(s: Any) -> None:
        recursion.reset(s)
        s.z, s.root_average, s.rows_met = s.first_z, 0, 1
        s.spent, s.root_rounds = s.spent + 1, s.root_rounds + 1

    def begin_search(s: Any) -> None:
        s.rooting, s.root_rounds, s.low, s.high = 1, 0, -1, ca.inf

    def roll_out(s: Any) -> None:
        s.v = recursion.roll_forward(s)
        if form.problem.decrease:
            share, s.normal = recursion.average_term(s, s.v)
            s.root_average += share
        meets_rows(s)

    def judge_round(s: Any) -> None:
        slack = ca.logic_and(ca.eq(s.multiplier, 0), s.root_average <= s.target)
        s.needs_slope = s.constrained * ca.logic_not(slack)
        s.converged = (1 - s.needs_slope) * s.rows_met
        s.rooting, s.root_to_go, s.z, s.slope, s.bend = 0, 0, 0, 0, 0

    def solve_for_slope(s: Any) -> None:
        s.root_feedforward, _ = recursion.solve_backward(s, form.pad(s.normal), "root_to_go")

    def roll_out_slope(s: Any) -> None:
        s.dv = recursion.roll_forward(s, s.root_feedforward)
        s.slope += ca.dot(s.normal, s.dv[: form.nz])
        s.bend += recursion.average_term(s, s.dv)[0]

    def move_multiplier(s: Any) -> None:
        # Along the tangent dv, g(t) = g + slope t + bend t^2; and g'' = 6 bend.
        mu, excess = s.multiplier, s.root_average - s.target
        pole_distance = -s.slope / (2 * s.bend)
        removable = -s.slope * pole_distance / 2
        growth = ca.if_else(excess < 0.99 * removable, ca.sqrt(removable / (removable - excess)), 10)
        fitted = mu + pole_distance * (growth - 1)
        s.low, s.high = ca.if_else(excess > 0, mu, s.low), ca.if_else(excess > 0, s.high, mu)
        inside = ca.logic_and(ca.fmax(fitted, 0) > s.low, fitted < s.high)
        proposal = ca.if_else(inside, ca.fmax(fitted, 0), ca.sqrt(ca.fmax(s.low, 1e-6 * s.high) * s.high))

        s.tangent = 2 * excess / (ca.sqrt(s.slope**2 - 4 * s.bend * excess) - s.slope)
        s.follows_tangent = ca.logic_and(
            ca.fabs(s.tangent) <= _TANGENT_STEP * pole_distance, mu + s.tangent >= 0
        )
        blocked = ca.logic_and(ca.logic_not(s.rows_met), ca.fabs(growth - 1) < _ROUGH_STEP)
        usable = ca.logic_and(proposal < 1e30, s.root_rounds < _MOST_ROUNDS)
        s.multiplier = ca.if_else(s.follows_tangent, mu + s.tangent, ca.if_else(usable, proposal, 0))
        s.rooting = usable * (1 - s.follows_tangent) * (1 - blocked) * ca.logic_not(limit_reached(s))
        s.rows_met = 1

    def follow_tangent(s: Any) -> None:
        s.v += s.tangent * s.dv
        meets_rows(s)
        s.converged = s.rows_met

    search = [
        layout.backward(solve_for_slope),
        layout.forward(roll_out_slope),
        READ_CLOCK_IF_TIMED,
        layout.once(move_multiplier),
        When("follows_tangent", [layout.forward(follow_tangent)]),
    ]
    one_round = [
        layout.once(begin_round),
        layout.backward(recursion.factor),
        layout.forward(roll_out),
        layout.once(judge_round),
        *([When("needs_slope", search)] if form.problem.decrease else []),
    ]
    return [layout.once(begin_search), While("rooting", _MOST_ROUNDS, one_round)]
