"""The check of a plan. It trusts no solver: it rolls the inputs through the model."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import casadi as ca

from ..problem.sizes import CARRIED, INPUTS, LINEAR_ROWS, STATES, SUCCESSOR_INPUTS
from ..problem.stage import Stage, row_tolerance
from ..program.algebra import stack
from ..program.flow import backward, forward, procedure, when
from ..program.logic import all_of, any_of, cases, either, equal, every, is_finite, largest, not_, total
from ..program.state import State, Writes, flag, per_stage, single
from ..solvers.interface import Solution
from .options import NamedRule, Options

# On an unstable plant the rollout's rounding errors grow. Once it is this far from the
# solver's states, those take its place, and each of their steps must fit the model this well.
_DEVIATION = 1e-9
# Inputs are applied open loop only for as long as the rollout stays this close.
_APPLICABLE_DEVIATION = 1e-6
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
    average = single("the left side of the ADC; with a limited preview, its bound for the worst successor")
    V = per_stage("V")
    descends = per_stage("1 at the steps up to which inputs may be applied")
    chosen = single("the one of these that the rule picks, or 0 if there is none")
    lowest_step = single("the step with the lowest V, whether it descends or not")
    lowest_V = single("that V")


class _Rollout(State, private=True):
    state = single("where the inputs so far lead from x_0", STATES)
    expected = single("where the last input leads from the solver's last state", STATES)
    last_input = single("for the input's change", INPUTS)
    next_inputs = single("the q inputs from the stage after this one on", INPUTS, CARRIED)
    window = per_stage("the q inputs from this stage on", INPUTS, CARRIED)
    first_input = single("u_0", SUCCESSOR_INPUTS)
    lowest = single("V at the step chosen so far")
    strays = single("at how many stages each state is off the solver's", STATES)
    is_applicable = per_stage("1 where the rollout is close enough for the inputs to be applied")
    value = per_stage("V at Check.x")
    wild_states = single("at how many stages each is not finite", STATES)
    wild_inputs = single("likewise", INPUTS)
    violations = single("at how many stages each hard row is violated", LINEAR_ROWS)
    excess = single("the most by which each is passed, if it bounds the states", LINEAR_ROWS)


@procedure
def check_solution(stage: Stage, check: Writes[Check], rollout: Writes[_Rollout]) -> None:
    """Fill Check from Solution."""
    rollout.state = rollout.expected = stage.scaled.start
    rollout.last_input, rollout.next_inputs, rollout.lowest = stage.scaled.start_input, 0, ca.inf
    rollout.strays, rollout.wild_states, rollout.wild_inputs, rollout.violations, rollout.excess = (0,) * 5
    check.feasible, check.average, check.cost, check.cost_at_reference, check.chosen = True, 0, 0, 0, 0
    check.lowest_step, check.lowest_V = 1, ca.inf

    backward(_collect_windows)
    forward(_roll_out)
    with when(total(rollout.strays) > 0):
        forward(_take_solver_states)
    forward(_check_stage)

    faults = total(rollout.wild_states) + total(rollout.wild_inputs) + total(rollout.violations)
    check.feasible = all_of(check.feasible, equal(faults, 0), is_finite(check.cost))
    check.excess = largest(rollout.excess / stage.data.row_unit) if stage.problem.bounds_states else 0
    if stage.problem.n_successors:
        # Only the first input holds for every mode, and it is applied whether V falls or not.
        values = stage.successor_values(rollout.first_input)
        check.average, check.chosen = either(is_finite(values), ca.mmax(values), ca.inf), 1


def _collect_windows(stage: Stage, solution: Solution, rollout: Writes[_Rollout]) -> None:
    ahead = ca.horzcat(stage.clipped(solution.u), rollout.next_inputs)
    rollout.window = rollout.next_inputs = ahead[:, : stage.problem.q]
    rollout.first_input = ahead[:, 0]


def _roll_out(stage: Stage, solution: Solution, check: Writes[Check], rollout: Writes[_Rollout]) -> None:
    check.x, check.u = rollout.state, stage.clipped(solution.u)
    rollout.strays += not_(_is_near(stage, check.x, solution.x, _DEVIATION))
    if stage.problem.decrease:
        check.V = rollout.value = stage.lyapunov(check.x, rollout.window)
        rollout.is_applicable = True
    rollout.state = stage.successor(check.x, check.u)


def _take_solver_states(
    stage: Stage, solution: Solution, check: Writes[Check], rollout: Writes[_Rollout]
) -> None:
    follows = every(_is_near(stage, check.x, solution.x, _DEVIATION))
    fits = every(_is_near(stage, rollout.expected, solution.x, _DEVIATION))
    rollout.is_applicable = every(_is_near(stage, check.x, solution.x, _APPLICABLE_DEVIATION))
    check.feasible = all_of(check.feasible, any_of(follows, fits))
    check.x, rollout.expected = either(follows, check.x, solution.x), stage.successor(solution.x, check.u)
    if stage.problem.decrease:
        rollout.value = stage.lyapunov(check.x, rollout.window)


def _is_near(stage: Stage, x: ca.MX, solver_x: ca.MX, share: float) -> ca.MX:
    return ca.fabs(x - solver_x) <= share * (stage.data.state_unit + ca.fabs(solver_x))


def _check_stage(
    stage: Stage, options: Options, solution: Solution, check: Writes[Check], rollout: Writes[_Rollout]
) -> None:
    x, u, scale = check.x, check.u, stage.scaled.scale
    judged = judge_stage(stage, x, u, u - rollout.last_input)
    check.cost, check.feasible = check.cost + judged.cost, all_of(check.feasible, judged.functions_hold)
    rollout.wild_states += not_(ca.fabs(scale * x) < ca.inf)
    rollout.wild_inputs += not_(ca.fabs(scale * solution.u) < ca.inf)
    rollout.violations += judged.violations
    if stage.problem.bounds_states:
        rollout.excess = ca.fmax(rollout.excess, judged.excess)
    if stage.problem.has_own_cost:
        check.cost_at_reference += stage.own_cost_at_reference()
    if stage.problem.decrease:
        check.average += either(stage.weight > 0, stage.weight * rollout.value, 0)
        is_applicable = all_of(stage.within(1, stage.stability.last_step), rollout.is_applicable)
        check.descends = all_of(is_applicable, check.V <= stage.stability.descent_V)
        is_lowest = all_of(is_applicable, check.V < check.lowest_V)
        check.lowest_step = either(is_lowest, stage.index, check.lowest_step)
        check.lowest_V = either(is_lowest, check.V, check.lowest_V)
        _apply_rule(stage, options, check, rollout)
    if stage.problem.has_rate:
        rollout.last_input = stage.next_previous_input(u)


class Judged(NamedTuple):
    """One stage. The vectors have an entry for each linear row, since sums over rows take long."""

    cost: ca.MX
    violations: ca.MX
    excess: ca.MX
    functions_hold: ca.MX

    @property
    def is_allowed(self) -> ca.MX:
        return all_of(equal(total(self.violations), 0), self.functions_hold)


def judge_stage(stage: Stage, x: ca.MX, u: ca.MX, change: ca.MX) -> Judged:
    """The cost with its penalties, 1 for each violated hard row, and the excess of those on the states."""
    cost, violations, excesses, conditions = stage.smooth_cost(x, u, change), [], [], [ca.MX(1)]
    for signal, weight in stage.l1_weights().items():
        cost += ca.dot(weight, ca.fabs(x if signal == "x" else u))
    for rows in stage.problem.rows:
        present, values = stage.has_rows(rows), stage.row_values(rows, x, u, change)
        limits, none = stage.row_limits(rows), ca.MX.zeros(rows.upper.size)
        sides = [side * values - limit for side, limit in limits.items()]
        met = [
            excess <= row_tolerance(limit, stage.row_unit(rows))
            for excess, limit in zip(sides, limits.values(), strict=True)
        ]
        if rows.soft:
            beyond = sum((either(is_met, 0, excess) for is_met, excess in zip(met, sides, strict=True)), none)
            cost += present * stage.data.soft * total(beyond) * stage.scaled.linear_gain
        violations.append(none if rows.soft else either(all_of(*met), 0, present))
        counts = not rows.soft and "x" in rows.signal
        excesses.append(either(present, reduce(ca.fmax, sides), 0) if counts else none)
    for function in stage.problem.function_rows:
        holds = every(stage.function_values(function, x, u) <= _FUNCTION_TOLERANCE)
        conditions.append(any_of(not_(stage.within(function.first, function.last)), holds))
    return Judged(cost, stack(violations), stack(excesses), all_of(*conditions))


def _apply_rule(stage: Stage, options: Options, check: Writes[Check], rollout: Writes[_Rollout]) -> None:
    value = ca.fmax(check.V, _TIE)
    is_better = cases(
        (equal(check.chosen, 0), True),
        (equal(options.rule, NamedRule.MAX_DESCENT), value < rollout.lowest),
        (equal(options.rule, NamedRule.LAST_DESCENT), True),
        otherwise=False,
    )
    is_chosen = all_of(check.descends, is_better)
    check.chosen = either(is_chosen, stage.index, check.chosen)
    rollout.lowest = either(is_chosen, value, rollout.lowest)
