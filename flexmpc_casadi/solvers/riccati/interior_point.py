"""Mehrotra's primal-dual interior-point method, with one Riccati factorisation per iteration.

Each row has a pair (slack, dual), and each soft row a second one for its violation t:

    C v - t + slack = limit,    dual + dual_t = penalty,    slack * dual = centre.

Eliminating the pairs leaves  d_dual = barrier * (C dv) + push  and an LQ problem in dv. The ADC is
one more pair, (room, multiplier), and one dense row, which costs one more backward solve.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from ...program.language import Statement, When, While
from ..interface import READ_CLOCK_IF_TIMED, limit_reached
from ..stage import every, row_tolerance, total
from .recursion import Recursion

_MOST_ITERATIONS = 64
# The duality gap at which to stop, relative to the objective.
_GAP = 1e-9
# An objective below this share of the cost's scale counts as zero.
_ZERO_OBJECTIVE = 1e-9
# The rest only affects the number of iterations, and is tuned on random problems and the paper's.
# The start: weights of the rows' stand-ins, the ADC's part in the first gap, and the first slacks.
_HARD_PULL, _SOFT_PULL, _ADC_IN_GAP = 0.3, 4, 10
_FIRST_ROOM, _LEAST_SLACK, _SLACK_OF_VIOLATION = 0.3, 0.05, 0.2
# Each step: a factor on Mehrotra's centring, and by what share it stays off the boundary.
_CENTRING, _CLOSEST, _FARTHEST = 0.3, 1e-6, 5e-3


class InteriorPoint:
    """The kernels of the method, in the order in which `statements` runs them."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion, self.form = recursion, recursion.form
        form, layout = self.form, self.form.layout
        self.has_adc = form.problem.decrease is not None
        pairs = form.rows + form.soft
        self.pair_count = pairs * layout.counts["stage"]
        layout.declare("stage", slack=pairs, dual=pairs, d_slack=pairs, d_dual=pairs, centre=pairs)
        layout.declare("stage", slack_inverse=pairs, dual_inverse=pairs, excess=form.rows, push=form.rows)
        layout.declare("stage", gradient=form.nv, feedforward=form.p, adc_feedforward=form.p)
        layout.declare(
            "once", "iterating", "ipm_rounds", "gap", "first_gap", "objective", "ipm_average", "inside"
        )
        layout.declare("once", "room", "d_room", "d_multiplier", "adc_centre", "step", "mean_centre", "trust")
        layout.declare("once", "reach", "cross", "curvature", "adc_slope", "adc_self", "dual_error")
        layout.declare("once", to_go=form.nz, adc_to_go=form.nz)

    def statements(self) -> list[Statement]:
        """Statements that leave the last iterate in `v` and set `converged`."""
        layout = self.form.layout
        measure = [
            layout.forward(self.move_and_measure),
            READ_CLOCK_IF_TIMED,
            layout.once(self.judge_iterate),
        ]
        direction = [layout.once(self.solve_adc_row), layout.forward(self.find_direction)]
        iteration = [
            self.recursion.factorisation,
            layout.backward(self.solve_predictor),
            *direction,
            layout.once(self.choose_centre),
            layout.backward(self.solve_corrector),
            *direction,
            layout.once(self.choose_step),
            *measure,
        ]
        start = [
            layout.once(self.begin),
            layout.forward(self.weigh_start),
            self.recursion.factorisation,
            layout.forward(self.roll_out_start),
            layout.once(self.centre_adc),
            layout.forward(self.centre_rows),
        ]
        return [*start, *measure, When("iterating", [While("iterating", _MOST_ITERATIONS, iteration)])]

    def begin(self, s: Any) -> None:
        s.multiplier = ca.if_else(s.constrained, ca.fmax(s.multiplier, 1), s.multiplier)
        self.recursion.reset(s)
        s.z, s.objective, s.ipm_average, s.ipm_rounds = s.first_z, 0, 0, 0

    def weigh_start(self, s: Any) -> None:
        """The start is an LQ solution with quadratic stand-ins for the rows, so it stays bounded."""
        form = self.form
        if form.rows:
            reach = ca.fmax(ca.fabs(s.row_limit), s.row_unit)
            pull = ca.fmin(s.penalty * form.of_soft(s.row_unit), 1)
            s.barrier = ca.vertcat(_HARD_PULL * ca.DM.ones(form.hard), _SOFT_PULL * pull) / reach**2

    def roll_out_start(self, s: Any) -> None:
        s.v = self.recursion.roll_forward(s)
        violation = ca.fmax(self.form.apply(s, s.v) - s.row_limit, 0) if self.form.rows else ca.MX(0, 1)
        self._add_objective(s, self.form.of_soft(violation))

    def centre_adc(self, s: Any) -> None:
        scale = s.objective + _ADC_IN_GAP * s.multiplier * s.ipm_average
        s.mean_centre = ca.fmax(scale, 1e-6) / (self.pair_count + 1)
        s.room = ca.fmax(ca.fabs(s.target - s.ipm_average), _FIRST_ROOM * s.target)
        s.multiplier = ca.if_else(s.constrained, ca.fmax(s.multiplier, s.mean_centre / s.room), s.multiplier)
        s.step, s.first_gap, s.dual_error = 0, ca.fmax(scale, 1e-6), ca.fmax(scale, 1e-6)
        self._reset_measures(s)

    def centre_rows(self, s: Any) -> None:
        """Put every pair on slack * dual = mean_centre."""
        form, centre = self.form, s.mean_centre
        s.dv, s.d_slack, s.d_dual = 0, 0, 0
        if not form.rows:
            return
        room = s.row_limit - form.apply(s, s.v)
        hard = ca.fmax(form.of_hard(room), -_SLACK_OF_VIOLATION * form.of_hard(room))
        hard = ca.fmax(hard, _LEAST_SLACK * form.of_hard(s.row_unit))
        # slack - t = room and centre / slack + centre / t = penalty, solved without cancellation.
        room, width = form.of_soft(room), centre / s.penalty
        smaller = width + width**2 / (ca.sqrt(width**2 + room**2 / 4) + ca.fabs(room) / 2)
        s.slack = ca.vertcat(hard, smaller + ca.fmax(room, 0), smaller + ca.fmax(-room, 0))
        s.dual = centre / s.slack

    def move_and_measure(self, s: Any) -> None:
        form = self.form
        s.v += s.step * s.dv
        if form.rows:
            s.slack += s.step * s.d_slack
            s.dual += s.step * s.d_dual
            s.gap += ca.dot(s.slack, s.dual)
            s.slack_inverse, s.dual_inverse = 1 / s.slack, 1 / s.dual
            s.excess = form.apply(s, s.v) - s.row_limit
            ratio = s.slack * s.dual_inverse
            soft = 1 / (form.of_soft(ratio) + ratio[form.rows :]) if form.soft else ca.MX(0, 1)
            s.barrier = ca.vertcat(form.of_hard(s.dual) * form.of_hard(s.slack_inverse), soft)
            if form.hard:
                s.inside *= every(
                    form.of_hard(s.excess)
                    <= 0.1 * row_tolerance(form.of_hard(s.row_limit), form.of_hard(s.row_unit))
                )
        s.gradient = self._add_objective(s, s.slack[form.rows :] if form.soft else ca.MX(0, 1))

    def judge_iterate(self, s: Any) -> None:
        objective = ca.if_else(
            s.wants_cost, ca.fmax(ca.fabs(s.objective), _ZERO_OBJECTIVE), ca.fmax(s.ipm_average, s.target)
        )
        s.gap += s.constrained * s.room * s.multiplier
        adc_gap = s.constrained * s.multiplier * ca.fabs(s.ipm_average + s.room - s.target)
        meets_adc = ca.logic_or(1 - s.constrained, s.ipm_average <= s.target * (1 + 0.3 * s.tightening))
        close = ca.logic_and(s.gap + adc_gap <= _GAP * objective, s.dual_error <= 100 * _GAP * objective)
        s.converged = close * meets_adc * s.inside
        hopeful = ca.logic_and(s.gap < 1e16 * s.first_gap, s.gap > 1e-12 * _GAP * objective)
        s.iterating = (
            (1 - s.converged) * hopeful * (s.ipm_rounds < _MOST_ITERATIONS) * ca.logic_not(limit_reached(s))
        )
        self.recursion.reset(s)
        s.to_go, s.adc_to_go, s.adc_slope, s.adc_self, s.adc_centre, s.curvature = 0, 0, 0, 0, 0, 0

    def solve_predictor(self, s: Any) -> None:
        if self.has_adc:
            s.adc_feedforward, q = self.recursion.solve_backward(s, self.form.pad(s.normal), "adc_to_go")
            s.adc_self += ca.dot(s.adc_feedforward, q)
        s.centre = 0
        self._solve_backward(s, s.excess, s.gradient)

    def solve_adc_row(self, s: Any) -> None:
        """normal' dv - (room / mu) d_mu = target - average - curvature - centre / mu."""
        if self.has_adc:
            residual = s.ipm_average + s.curvature - s.target + s.adc_centre / s.multiplier
            change = (residual + s.adc_slope) / (s.room / s.multiplier - s.adc_self)
            s.d_multiplier = ca.if_else(s.constrained, change, 0)
            s.d_room = ca.if_else(s.constrained, (s.adc_centre - s.room * change) / s.multiplier - s.room, 0)
        s.reach = ca.if_else(s.constrained, ca.fmax(-s.d_room / s.room, -s.d_multiplier / s.multiplier), 0)
        s.z, s.curvature, s.cross = 0, 0, s.d_room * s.d_multiplier

    def find_direction(self, s: Any) -> None:
        """The step in all variables. It reaches the boundary at length 1 / `reach`."""
        form = self.form
        s.dv = self.recursion.roll_forward(
            s, s.feedforward + (s.d_multiplier * s.adc_feedforward if self.has_adc else 0)
        )
        if self.has_adc:
            s.curvature += self.recursion.average_term(s, s.dv)[0]
        if form.rows:
            d_dual = s.barrier * form.apply(s, s.dv) + s.push
            s.d_dual = ca.vertcat(d_dual, -form.of_soft(d_dual))
            s.d_slack = (s.centre - s.slack * s.d_dual) * s.dual_inverse - s.slack
            s.reach = ca.fmax(
                s.reach, ca.mmax(-ca.fmin(s.d_slack * s.slack_inverse, s.d_dual * s.dual_inverse))
            )
            s.cross += ca.dot(s.d_slack, s.d_dual)

    def choose_centre(self, s: Any) -> None:
        """Mehrotra's rule: centre the more, the less the predictor could gain."""
        step = 1 / ca.fmax(s.reach, 1)
        shrink = ca.fmin(1 - step + step**2 * s.cross / s.gap, 1)
        s.mean_centre = ca.fmax(_CENTRING * shrink * shrink**2, 1e-6) * s.gap / (self.pair_count + 1)
        # After a short predictor its second-order terms are too large to be believed.
        s.trust = ca.fmin(3 * step, 1)
        s.adc_centre = s.mean_centre - s.trust * s.d_room * s.d_multiplier
        s.curvature *= s.trust * step
        s.d_multiplier *= s.trust * step
        s.to_go, s.adc_slope = 0, 0

    def solve_corrector(self, s: Any) -> None:
        form, excess, gradient = self.form, s.excess, s.gradient
        if form.rows:
            s.centre = s.mean_centre - s.trust * s.d_slack * s.d_dual
            shift = s.centre * s.dual_inverse
            excess += shift[: form.rows]
            if form.soft:
                excess -= ca.vertcat(ca.DM.zeros(form.hard), shift[form.rows :])
        if self.has_adc:
            gradient += form.pad(s.d_multiplier * self.recursion.average_term(s, s.dv)[1])
        self._solve_backward(s, excess, gradient)

    def choose_step(self, s: Any) -> None:
        closeness = ca.fmin(ca.fmax(s.mean_centre * (self.pair_count + 1) / s.gap, _CLOSEST), _FARTHEST)
        s.step = 1 / ca.fmax(s.reach / (1 - closeness), 1)
        # Stationarity is linear but for multiplier * normal, whose error this bounds in terms of cost.
        bilinear = 2 * s.step**2 * ca.fabs(s.d_multiplier) * ca.sqrt(ca.fabs(s.curvature) * s.target)
        s.dual_error = (1 - s.step) * s.dual_error + bilinear
        s.multiplier += s.step * s.d_multiplier
        s.room += s.step * s.d_room
        s.spent, s.ipm_rounds = s.spent + 1, s.ipm_rounds + 1
        self._reset_measures(s)

    def _reset_measures(self, s: Any) -> None:
        s.gap, s.objective, s.ipm_average, s.inside = 0, 0, 0, 1

    def _add_objective(self, s: Any, violation: Any) -> Any:
        """Add the stage's objective and average. Returns the gradient of objective + multiplier * average."""
        gradient = s.H @ s.v
        s.objective += ca.dot(s.v, gradient) / 2
        if self.form.soft:
            s.objective += total(self.form.of_soft(s.mask) * s.penalty * violation)
        if self.form.has_l1:
            s.objective += ca.dot(s.c, s.v)
            gradient += s.c
        if self.has_adc:
            share, s.normal = self.recursion.average_term(s, s.v)
            s.ipm_average += share
            gradient += self.form.pad(s.multiplier * s.normal)
        return gradient

    def _solve_backward(self, s: Any, excess: Any, gradient: Any) -> None:
        if self.form.rows:
            s.push = s.barrier * excess
            gradient += self.form.apply_transposed(s, s.dual[: self.form.rows] + s.push)
        s.feedforward, q = self.recursion.solve_backward(s, gradient, "to_go")
        if self.has_adc:
            s.adc_slope += ca.dot(s.adc_feedforward, q)
