"""The check of a plan. It trusts no solver: it rolls the inputs through the model."""

from __future__ import annotations

import casadi as ca

from ..program.logic import all_of, any_of, cases, either, equal, every, is_finite, largest, not_, total
from ..program.state import State, Writes, flag, per_stage, single
from ..program.statements import Backward, Body, Forward, Once
from ..solvers.instance import CARRIED, INPUTS, STATES
from ..solvers.interface import Solution
from ..solvers.stage import Stage, row_tolerance
from .settings import NamedRule, Options

# On an unstable plant the rollout's rounding errors grow. Once it has drifted this far from the
# solver's states, those take its place, and each of their steps must fit the model this well.
_DRIFT = 1e-9
# Inputs are applied open loop only for as long as the rollout stays this close.
_APPLICABLE_DRIFT = 1e-6
# Below this share of V(x_0), values differ by solver noise; max_descent takes the first of them.
_TIE = 1e-12
_FUNCTION_TOLERANCE = 1e-8


class Check(State):
    """The solution as the model plays it, on the scale of the instance."""

    x = per_stage("the states", STATES)
    u = per_stage("the inputs, clipped to their bounds", INPUTS)
    feasible = flag("they are finite, true to the model and within the hard constraints")
    excess = single("the most by which they pass a hard bound on the states, in units")
    cost = single("their cost, scaled")
    cost_at_reference = single("what the user's cost functions add at the reference, unscaled")
    average = single("the left side of the ADC")
    level = per_stage("V")
    descends = per_stage("1 at the steps up to which inputs may be applied")
    chosen = single("the one of these that the rule picks, or 0 if there is none")
    lowest_step = single("the step with the lowest V, whether it descends or not")
    lowest_level = single("that V")


class _Rollout(State, private=True):
    state = single("where the inputs so far lead from x_0", STATES)
    expected = single("where the last input leads from the solver's last state", STATES)
    last_input = single("for the input's change", INPUTS)
    next_inputs = single("the q inputs from the stage after this one on", INPUTS, CARRIED)
    window = per_stage("the q inputs from this stage on", INPUTS, CARRIED)
    lowest = single("V at the step chosen so far")


def check() -> Body:
    """Statements that fill Check from Solution."""
    return [Once(_begin_check), Backward(_collect_windows), Forward(_check_stage)]


def _begin_check(stage: Stage, check: Writes[Check], rollout: Writes[_Rollout]) -> None:
    rollout.state = rollout.expected = stage.scaled.start
    rollout.last_input, rollout.next_inputs, rollout.lowest = stage.scaled.start_input, 0, ca.inf
    check.feasible, check.average, check.cost, check.cost_at_reference, check.chosen = True, 0, 0, 0, 0
    check.lowest_step, check.lowest_level, check.excess = 1, ca.inf, 0


def _collect_windows(stage: Stage, solution: Solution, rollout: Writes[_Rollout]) -> None:
    ahead = ca.horzcat(_clipped(stage, solution.u), rollout.next_inputs)
    rollout.window = rollout.next_inputs = ahead[:, : stage.problem.q]


def _check_stage(
    stage: Stage, options: Options, solution: Solution, check: Writes[Check], rollout: Writes[_Rollout]
) -> None:
    u, size = _clipped(stage, solution.u), stage.data.state_unit + ca.fabs(solution.x)
    drift = ca.fabs(rollout.state - solution.x)
    follows = every(drift <= _DRIFT * size)
    fits = every(ca.fabs(rollout.expected - solution.x) <= _DRIFT * size)
    x = either(follows, rollout.state, solution.x)
    cost, is_allowed, excess = cost_and_constraints(stage, x, u, u - rollout.last_input)
    is_a_number = all_of(is_finite(stage.scaled.scale * ca.vertcat(x, solution.u)), is_finite(cost))
    check.feasible = all_of(check.feasible, any_of(follows, fits), is_a_number, is_allowed)
    check.x, check.u, check.cost = x, u, check.cost + cost
    if stage.problem.bounds_states:
        check.excess = ca.fmax(check.excess, excess)
    if stage.problem.has_own_cost:
        check.cost_at_reference += stage.own_cost_at_reference()
    if stage.problem.decrease:
        weight = stage.weight
        check.average += either(weight > 0, weight * stage.lyapunov(x, rollout.window), 0)
        check.level = stage.lyapunov(rollout.state, rollout.window)
        is_applicable = all_of(
            stage.within(1, stage.demand.last_step), every(drift <= _APPLICABLE_DRIFT * size)
        )
        check.descends = all_of(is_applicable, check.level <= stage.demand.descent_level)
        is_lowest = all_of(is_applicable, check.level < check.lowest_level)
        check.lowest_step = either(is_lowest, stage.index, check.lowest_step)
        check.lowest_level = either(is_lowest, check.level, check.lowest_level)
        _apply_rule(stage, options, check, rollout)
    rollout.state, rollout.expected = stage.successor(rollout.state, u), stage.successor(solution.x, u)
    if stage.problem.has_rate:
        rollout.last_input = stage.next_previous_input(u)


def _clipped(stage: Stage, u: ca.MX) -> ca.MX:
    if (box := stage.problem.input_box) is None:
        return u
    limits = stage.row_limits(box)
    return ca.fmin(limits[1], ca.fmax(-limits[-1], u))


def cost_and_constraints(stage: Stage, x: ca.MX, u: ca.MX, change: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
    """The stage's cost with its penalties, whether its hard constraints hold, and its `Check.excess`."""
    cost, conditions, worst = stage.smooth_cost(x, u, change), [ca.MX(1)], ca.MX(0)
    for signal, weight in stage.l1_weights().items():
        cost += ca.dot(weight, ca.fabs(x if signal == "x" else u))
    for rows in stage.problem.rows:
        present, values = stage.has_rows(rows), stage.row_values(rows, x, u, change)
        for side, limit in stage.row_limits(rows).items():
            excess = side * values - limit
            met = excess <= row_tolerance(limit, stage.row_unit(rows))
            if rows.soft:
                cost += present * stage.data.soft * total(either(met, 0, excess)) * stage.scaled.linear_gain
            else:
                conditions.append(any_of(not_(present), every(met)))
            if not rows.soft and "x" in rows.signal:
                worst = ca.fmax(worst, either(present, largest(excess * (1 / stage.row_unit(rows))), 0))
    for function in stage.problem.function_rows:
        met = every(stage.function_values(function, x, u) <= _FUNCTION_TOLERANCE)
        conditions.append(any_of(not_(stage.within(function.first, function.last)), met))
    return cost, all_of(*conditions), worst


def _apply_rule(stage: Stage, options: Options, check: Writes[Check], rollout: Writes[_Rollout]) -> None:
    value = ca.fmax(check.level, _TIE)
    is_better = cases(
        (equal(check.chosen, 0), True),
        (equal(options.rule, NamedRule.MAX_DESCENT), value < rollout.lowest),
        (equal(options.rule, NamedRule.LAST_DESCENT), True),
        otherwise=False,
    )
    is_chosen = all_of(check.descends, is_better)
    check.chosen = either(is_chosen, stage.index, check.chosen)
    rollout.lowest = either(is_chosen, value, rollout.lowest)
