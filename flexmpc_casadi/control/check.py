"""The check of a plan. It trusts no solver: it rolls the inputs through the model."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ..program.language import Layout, Statement
from ..solvers import stage
from ..solvers.problem import Problem
from ..solvers.stage import every, within

RULES = ("max_descent", "first_descent", "last_descent")

# On an unstable plant the rollout's rounding errors grow. Once it has drifted this far from the
# solver's states, those take its place, and each of their steps must fit the model this well.
_DRIFT = 1e-9
# Inputs are applied open loop only for as long as the rollout stays this close.
_APPLICABLE_DRIFT = 1e-6
# Below this share of V(x_0), values differ by solver noise; max_descent takes the first of them.
_TIE = 1e-12
_FUNCTION_TOLERANCE = 1e-8


def check(problem: Problem, layout: Layout) -> list[Statement]:
    """Statements that turn a solution into `checked_x` and `checked_u`, and judge those.

    They set `feasible` (finite, true to the model, within the constraints), `average`, `scaled_cost`
    and `chosen`: the number of steps that the rule picks, or 0 if V falls at none.
    """
    n, p = problem.n, problem.p
    layout.declare("once", "rule", "feasible", "average", "scaled_cost", "cost_offset", "chosen", "lowest")
    layout.declare("once", rollout=n, expected=n, last_input=p, next_inputs=(p, problem.q))
    layout.declare("stage", "level", "descends", checked_x=n, checked_u=p, window=(p, problem.q))

    def clipped_input(s: Any) -> Any:
        u = s.solution_u
        for rows in problem.rows:
            if rows.name == "u_box":
                limits = stage.row_limits(rows, s)
                u = ca.fmin(limits[1], ca.fmax(-limits[-1], u))
        return u

    def begin_check(s: Any) -> None:
        s.rollout, s.expected, s.last_input, s.next_inputs = s.start, s.start, s.start_input, 0
        s.feasible, s.average, s.scaled_cost, s.cost_offset, s.chosen, s.lowest = 1, 0, 0, 0, 0, ca.inf

    def collect_windows(s: Any) -> None:
        s.window = s.next_inputs = ca.horzcat(clipped_input(s), s.next_inputs)[:, : problem.q]

    def check_stage(s: Any) -> None:
        u, size = clipped_input(s), s.state_unit + ca.fabs(s.solution_x)
        drift = ca.fabs(s.rollout - s.solution_x)
        follows, fits = (
            every(drift <= _DRIFT * size),
            every(ca.fabs(s.expected - s.solution_x) <= _DRIFT * size),
        )
        x = ca.if_else(follows, s.rollout, s.solution_x)
        s.feasible *= ca.logic_or(follows, fits) * stage.is_finite(s.scale * ca.vertcat(x, s.solution_u))
        s.checked_x, s.checked_u = x, u
        _check_constraints_and_cost(problem, s, x, u, u - s.last_input)
        if problem.decrease:
            weighted = ca.if_else(s.weight > 0, s.weight * stage.lyapunov(problem, s, x, s.window), 0)
            s.average += weighted
            s.level = stage.lyapunov(problem, s, s.rollout, s.window)
            applicable = (s.index >= 1) * (s.index <= s.order) * every(drift <= _APPLICABLE_DRIFT * size)
            s.descends = applicable * (s.level <= s.bound)
            _apply_rule(s)
        s.rollout = stage.successor(problem, s, s.rollout, u)
        s.expected = stage.successor(problem, s, s.solution_x, u)
        if problem.has_rate:
            s.last_input = u + s.u_ref_drop * s.inverse_scale

    windows = [layout.backward(collect_windows)] if problem.q else []
    return [layout.once(begin_check), *windows, layout.forward(check_stage)]


def _check_constraints_and_cost(problem: Problem, s: Any, x: Any, u: Any, change: Any) -> None:
    cost = stage.smooth_cost(problem, s, x, u, change)
    for signal, weight in stage.l1_weights(problem, s).items():
        cost += ca.dot(weight, ca.fabs(x if signal == "x" else u))
    for rows in problem.rows:
        present, values = within(s, *problem.stages_of(rows)), stage.row_values(rows, s, x, u, change)
        for side, limit in stage.row_limits(rows, s).items():
            excess = side * values - limit
            met = excess <= stage.row_tolerance(limit, s[f"{rows.name}_unit"])
            if rows.soft:
                cost += present * s.soft * stage.total(ca.if_else(met, 0, excess)) * s.linear_gain
            else:
                s.feasible *= ca.logic_or(1 - present, every(met))
    for function_rows in problem.function_rows:
        met = every(stage.function_values(function_rows, s, x, u) <= _FUNCTION_TOLERANCE)
        s.feasible *= ca.logic_or(1 - within(s, function_rows.first, function_rows.last), met)
    s.scaled_cost += cost
    s.feasible *= stage.is_finite(cost)
    if problem.has_own_cost:
        s.cost_offset += stage.own_cost(problem, s, ca.DM.zeros(problem.n), ca.DM.zeros(problem.p))


def _apply_rule(s: Any) -> None:
    value = ca.fmax(s.level, _TIE)
    lower = ca.eq(s.rule, RULES.index("max_descent")) * (value < s.lowest)
    better = ca.logic_or(ca.logic_not(s.chosen), ca.eq(s.rule, RULES.index("last_descent")) + lower)
    s.chosen = ca.if_else(s.descends * better, s.index, s.chosen)
    s.lowest = ca.if_else(s.descends * better, value, s.lowest)
