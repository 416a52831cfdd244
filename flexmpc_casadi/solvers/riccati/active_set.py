"""The short way: guess which constraints are active, and solve LQ problems until the guess is right.

The ADC. For a multiplier mu the average at the LQ solution is g(mu) = g_inf + sum_i c_i / (mu + d_i)^2.
Each round fits one such pole to g, g' and g'', and moves to where the fit meets the target, which
converges cubically.

The rows. They are ignored at first. Then each round holds those that were violated at their limits,
with an augmented Lagrangian, and lets go of those whose dual is negative. That takes a few rounds
or does not end; after a few the interior-point method takes over.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from ...program.language import Statement, When, While
from ..interface import READ_CLOCK_IF_TIMED, limit_reached
from ..stage import every, largest, row_tolerance, total
from .recursion import Recursion

_MOST_ROUNDS, _MOST_GUESSES = 16, 6
# A change of mu this small, relative to the distance from the pole, is made along the tangent: the
# error in the solution is its square.
_TANGENT_STEP = 3e-5
# With mu this close, a violated row will stay violated.
_ROUGH_STEP = 0.2
# How stiffly active rows are held, and the step that shows that the rounding error this causes is gone.
_STIFFNESS, _REFINED_STEP = 1e8, 1e-6


class ActiveSet:
    """The kernels of the method, in the order in which `statements` runs them."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion, self.form = recursion, recursion.form
        form, layout = self.form, self.form.layout
        layout.declare("once", "rounding", "rounds", "refactor", "guesses", "holds_rows", "first_multiplier")
        layout.declare(
            "once", "changes", "last_changes", "moved", "rows_met", "adc_met", "adc_rough", "regroup"
        )
        layout.declare("once", "needs_slope", "lq_average", "slope", "bend", "low", "high", "tangent")
        layout.declare("once", "follows_tangent", lq_to_go=form.nz)
        layout.declare("stage", lq_feedforward=form.p, wanted=form.rows, held_dual=form.rows)

    def statements(self) -> list[Statement]:
        """Statements that leave a solution in `v`, and say in `converged` whether it is the optimum."""
        layout, has_rows = self.form.layout, self.form.rows > 0
        search = [
            layout.backward(self.solve_for_slope),
            layout.forward(self.roll_out_slope),
            layout.once(self.move_multiplier),
            When("follows_tangent", [layout.forward(self.follow_tangent)]),
        ]
        one_round = [
            layout.once(self.begin_round),
            When("refactor", [self.recursion.factorisation]),
            *([When("holds_rows", [layout.backward(self.solve_for_step)])] if has_rows else []),
            layout.forward(self.roll_out),
            layout.once(self.review_average),
            *([When("needs_slope", search)] if self.form.problem.decrease else []),
            READ_CLOCK_IF_TIMED,
            layout.once(self.judge_round),
            *([When("regroup", [layout.forward(self.hold_wanted_rows)])] if has_rows else []),
        ]
        return [layout.once(self.begin_search), While("rounding", _MOST_ROUNDS, one_round)]

    def begin_search(self, s: Any) -> None:
        s.rounding, s.rounds, s.refactor, s.guesses, s.holds_rows, s.last_changes = 1, 0, 1, 0, 0, ca.inf
        s.low, s.high = -1, ca.inf

    def begin_round(self, s: Any) -> None:
        self.recursion.reset(s)
        s.z, s.lq_to_go = (1 - s.holds_rows) * s.first_z, 0
        s.lq_average, s.rows_met, s.changes, s.moved = 0, 1, 0, 0
        s.spent, s.rounds = s.spent + s.refactor, s.rounds + 1

    def solve_for_step(self, s: Any) -> None:
        """Newton's step from v. Stiff rows make it inexact, which the next step mends."""
        form = self.form
        duals = s.held_dual + s.barrier * (form.apply(s, s.v) - s.row_limit)
        gradient = s.H @ s.v + form.apply_transposed(s, duals)
        if form.problem.decrease:
            gradient += form.pad(s.multiplier * self.recursion.average_term(s, s.v)[1])
        s.lq_feedforward, _ = self.recursion.solve_backward(s, gradient, "lq_to_go")

    def roll_out(self, s: Any) -> None:
        form = self.form
        if form.rows:
            step = self.recursion.roll_forward(s, ca.if_else(s.holds_rows, s.lq_feedforward, 0))
            s.v = ca.if_else(s.holds_rows, s.v, 0) + step
            s.moved = ca.fmax(s.moved, largest(ca.fabs(step[form.nz :]) / s.input_unit))
            excess, tolerance = self._excess(s)
            held = s.barrier > 0
            s.held_dual = ca.if_else(held, s.held_dual + s.barrier * excess, 0)
            s.wanted = ca.if_else(held, s.held_dual > 0, excess > tolerance)
            s.changes += total(ca.ne(s.wanted, held))
            s.rows_met *= every(ca.if_else(held, ca.fabs(excess), excess) <= tolerance)
            if form.soft:
                s.rows_met *= every(form.of_soft(s.held_dual) <= s.penalty)
        else:
            s.v = self.recursion.roll_forward(s)
        if form.problem.decrease:
            share, s.normal = self.recursion.average_term(s, s.v)
            s.lq_average += share

    def review_average(self, s: Any) -> None:
        inactive = ca.logic_and(ca.eq(s.multiplier, 0), s.lq_average <= s.target)
        s.needs_slope = s.constrained * ca.logic_not(inactive)
        s.adc_met = s.adc_rough = 1 - s.needs_slope
        s.lq_to_go, s.z, s.slope, s.bend = 0, 0, 0, 0

    def solve_for_slope(self, s: Any) -> None:
        s.lq_feedforward, _ = self.recursion.solve_backward(s, self.form.pad(s.normal), "lq_to_go")

    def roll_out_slope(self, s: Any) -> None:
        """dv is dv/dmu. Along it, g(t) = g + slope t + bend t^2; and g'' = 6 bend."""
        s.dv = self.recursion.roll_forward(s, s.lq_feedforward)
        s.slope += ca.dot(s.normal, s.dv[: self.form.nz])
        s.bend += self.recursion.average_term(s, s.dv)[0]

    def move_multiplier(self, s: Any) -> None:
        mu, excess = s.multiplier, s.lq_average - s.target
        pole_distance = -s.slope / (2 * s.bend)
        removable = -s.slope * pole_distance / 2
        growth = ca.if_else(excess < 0.99 * removable, ca.sqrt(removable / (removable - excess)), 10)
        fitted = mu + pole_distance * (growth - 1)
        s.low, s.high = ca.if_else(excess > 0, mu, s.low), ca.if_else(excess > 0, s.high, mu)
        inside = ca.logic_and(ca.fmax(fitted, 0) > s.low, fitted < s.high)
        proposal = ca.if_else(inside, ca.fmax(fitted, 0), ca.sqrt(ca.fmax(s.low, 1e-6 * s.high) * s.high))
        if self.form.rows:
            # With a wrong guess the target may be out of reach, which says nothing about mu.
            proposal = ca.if_else(s.holds_rows * (s.changes > 0) * (growth > 3), mu, proposal)

        s.tangent = 2 * excess / (ca.sqrt(s.slope**2 - 4 * s.bend * excess) - s.slope)
        is_short = ca.fabs(s.tangent) <= _TANGENT_STEP * pole_distance
        s.adc_met = s.follows_tangent = ca.logic_and(is_short, mu + s.tangent >= 0)
        s.adc_rough = ca.fabs(growth - 1) < _ROUGH_STEP
        s.multiplier = ca.if_else(s.follows_tangent, mu + s.tangent, proposal)

    def follow_tangent(self, s: Any) -> None:
        s.v += s.tangent * s.dv
        if self.form.rows:
            excess, tolerance = self._excess(s)
            s.rows_met *= every(excess <= tolerance)

    def judge_round(self, s: Any) -> None:
        settled, refined = ca.logic_not(s.changes), ca.logic_or(1 - s.holds_rows, s.moved <= _REFINED_STEP)
        s.converged = settled * refined * s.adc_met * s.rows_met
        s.regroup = (1 - settled) * ca.logic_or(s.holds_rows, s.adc_rough)
        s.first_multiplier = ca.if_else(s.holds_rows, s.first_multiplier, s.multiplier)
        is_stuck = s.holds_rows * settled * refined * s.adc_met
        gains = ca.logic_or(
            1 - s.regroup, (s.guesses < _MOST_GUESSES) * (s.changes <= 1.5 * s.last_changes + 1)
        )
        hopeful = gains * (1 - is_stuck) * (s.multiplier < 1e30) * (s.rounds < _MOST_ROUNDS)
        s.rounding = (1 - s.converged) * hopeful * ca.logic_not(limit_reached(s))

        s.refactor = 1 - s.holds_rows * settled * s.adc_met
        s.holds_rows, s.guesses = ca.logic_or(s.holds_rows, s.regroup), s.guesses + s.regroup
        s.last_changes = ca.if_else(s.regroup, s.changes, s.last_changes)
        s.low, s.high = ca.if_else(s.regroup, -1, s.low), ca.if_else(s.regroup, ca.inf, s.high)
        # The interior-point method starts from the multiplier that no wrong guess has disturbed.
        fallback = ca.if_else(s.first_multiplier < 1e30, s.first_multiplier, 0)
        s.multiplier = ca.if_else(s.rounding + s.converged, s.multiplier, fallback)

    def hold_wanted_rows(self, s: Any) -> None:
        s.barrier, s.held_dual = s.wanted * (_STIFFNESS * (1 + s.first_multiplier)) / s.row_unit**2, 0

    def _excess(self, s: Any) -> tuple[Any, Any]:
        return self.form.apply(s, s.v) - s.row_limit, 0.01 * row_tolerance(s.row_limit, s.row_unit)
