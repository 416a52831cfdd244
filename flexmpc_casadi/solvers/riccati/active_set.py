"""The short way: guess which constraints are active, and solve LQ problems until the guess is right.

The ADC. For a multiplier mu the average at the LQ solution is g(mu) = g_inf + sum_i c_i / (mu + d_i)^2.
Each round fits one such pole to g, g' and g'', and moves to where the fit meets the target, which
converges cubically.

The rows. They are ignored at first. Then each round holds those that were violated at their limits,
with an augmented Lagrangian, and lets go of those whose dual is negative. That takes a few rounds
or does not end; after a few the interior-point method takes over.

A local form starts with the rows held that have a dual, and its multiplier stops at the ADC's price.
"""

from __future__ import annotations

import casadi as ca

from ...problem.sizes import INPUTS
from ...problem.stage import row_tolerance
from ...program.logic import all_of, any_of, either, equal, every, largest, not_, total
from ...program.state import State, Writes, flag, per_stage, single
from ...program.statements import Backward, Body, Forward, If, Once, While
from ..interface import LOOK_AT_CLOCK, Budget, Goal, Solution
from .form import ROWS, Form, Lowered, Shape, Z
from .recursion import FACTOR, Factors, Iterate, back_solve, lacks_minimum, roll_forward, roll_forward_affine

_MOST_ROUNDS, _MOST_GUESSES = 16, 6
# A change of mu this small, relative to the distance from the pole, is made along the tangent: the
# error in the solution is its square.
_TANGENT_STEP = 3e-5
# With mu this close, a violated row will stay violated.
_ROUGH_STEP = 0.2
# How stiffly active rows are held, and the step that shows that the rounding error this causes is gone.
_STIFFNESS, _REFINED_STEP = 1e8, 1e-6
_HOPELESS_MULTIPLIER = 1e30


class _Rounds(State, private=True):
    """The course of the method, and the guess of the active rows."""

    go_on = flag("another round follows")
    count = single("rounds so far")
    refactor = flag("the multiplier or the guess has changed since the last factorisation")
    has_start = flag("a round takes a step from v: there is a guess, or the problem is affine")
    to_go = single("p of a backward solve", Z)
    feedforward = per_stage("its result", INPUTS)

    holds_rows = flag("there is a guess; before, all rows are ignored")
    guesses = single("guesses so far")
    guess_anew = flag("the next round holds the `wanted` rows")
    wanted = per_stage("1 for the rows that should be held", ROWS)
    changes = single("how many rows are wanted but not held, or held but not wanted")
    last_changes = single("the same, when the present guess was made")
    moved = single("the largest change of an input in this round, in its unit")
    rows_met = flag("all rows hold, and the held ones are at their limits")
    first_multiplier = single("the ADC's multiplier before any guess")


class _MultiplierSearch(State, private=True):
    """The scalar search for the ADC's multiplier."""

    average = single("g, the ADC's average")
    needed = flag("the ADC is violated or has a multiplier")
    slope = single("g'")
    bend = single("g'' / 6")
    low = single("the largest multiplier known to be too small, at first -1")
    high = single("the smallest known to be too large")
    tangent = single("the change of the multiplier that meets the target along dv")
    is_met = flag("the ADC needs no further round")
    is_rough = flag("the multiplier is roughly right")


def active_set(shape: Shape) -> Body:
    """Statements that leave a solution in Iterate, and say in `Solution.converged` if it is the optimum."""
    move_multiplier = [
        Backward(_solve_for_slope),
        Forward(_roll_out_slope),
        Once(_move_multiplier),
        If(_MultiplierSearch.is_met, [Forward(_follow_tangent)]),
    ]
    new_guess = [Once(_begin_guess), Forward(_hold_wanted_rows)]
    solve: Body = [Forward(_roll_out)]
    if shape.rows or shape.has_affine_term:
        solve = [If(_Rounds.has_start, [Backward(_solve_for_step), Forward(_take_step)], otherwise=solve)]
    start = [*FACTOR, Once(_begin_start), Forward(_roll_out_affine)]
    one_round = [
        Once(_begin_round),
        If(_Rounds.refactor, FACTOR),
        *solve,
        Once(_review_average),
        *([If(_MultiplierSearch.needed, move_multiplier)] if shape.has_adc else []),
        LOOK_AT_CLOCK,
        Once(_judge_round),
        *([If(_Rounds.guess_anew, new_guess)] if shape.rows else []),
    ]
    return [
        Once(_begin_rounds),
        Forward(_hold_last_rows if shape.is_local else _release_rows),
        *([If(Lowered.is_affine, start)] if shape.has_affine_term else []),
        While(_Rounds.go_on, _MOST_ROUNDS, one_round),
        If(Solution.converged, [], otherwise=[Once(_give_up)]),
    ]


def _begin_rounds(rounds: Writes[_Rounds], search: Writes[_MultiplierSearch]) -> None:
    rounds.go_on, rounds.count, rounds.refactor, rounds.has_start = True, 0, True, False
    rounds.holds_rows, rounds.guesses, rounds.last_changes = False, 0, ca.inf
    search.low, search.high = -1, ca.inf


def _release_rows(point: Writes[Iterate]) -> None:
    point.barrier = 0


def _hold_last_rows(form: Form, point: Writes[Iterate], rounds: Writes[_Rounds]) -> None:
    rounds.first_multiplier = point.multiplier
    if form.shape.rows:
        point.barrier = _stiff(form, rounds, point.dual > 0)
        rounds.holds_rows = any_of(rounds.holds_rows, total(point.barrier) > 0)


def _begin_start(form: Form, point: Writes[Iterate], rounds: Writes[_Rounds], budget: Writes[Budget]) -> None:
    point.z, rounds.has_start, rounds.refactor = form.data.first_z, True, False
    budget.iterations += form.shape.iteration_count


def _roll_out_affine(form: Form, factors: Factors, point: Writes[Iterate]) -> None:
    roll_forward_affine(form, factors, point)
    if not form.shape.is_local:
        point.dual = 0


def _begin_round(
    form: Form,
    point: Writes[Iterate],
    rounds: Writes[_Rounds],
    search: Writes[_MultiplierSearch],
    budget: Writes[Budget],
) -> None:
    point.z = either(rounds.has_start, 0, 1) * form.data.first_z
    rounds.count, rounds.to_go, rounds.rows_met, rounds.changes, rounds.moved = (
        rounds.count + 1,
        0,
        True,
        0,
        0,
    )
    search.average = 0
    budget.iterations += either(rounds.refactor, form.shape.iteration_count, 0)


def _solve_for_step(form: Form, factors: Factors, point: Iterate, rounds: Writes[_Rounds]) -> None:
    """Newton's step from v. Stiff rows make it inexact, which the next step mends."""
    gradient = form.data.H @ point.v + (form.data.c if form.shape.has_linear_term else 0)
    if form.shape.rows:
        gradient += form.apply_transposed(point.dual + point.barrier * form.excess(point.v))
    if form.shape.has_adc:
        gradient += form.pad(point.multiplier * form.average_term(point.v)[1])
    rounds.feedforward, _, rounds.to_go = back_solve(form, factors, gradient, rounds.to_go)


def _roll_out(
    form: Form,
    factors: Factors,
    point: Writes[Iterate],
    rounds: Writes[_Rounds],
    search: Writes[_MultiplierSearch],
) -> None:
    point.v = roll_forward(form, factors, point)
    _review_stage(form, point, rounds, search)


def _take_step(
    form: Form,
    factors: Factors,
    point: Writes[Iterate],
    rounds: Writes[_Rounds],
    search: Writes[_MultiplierSearch],
) -> None:
    step = roll_forward(form, factors, point, rounds.feedforward)
    point.v += step
    rounds.moved = ca.fmax(rounds.moved, largest(ca.fabs(form.inputs_of(step)) / form.data.input_unit))
    _review_stage(form, point, rounds, search)


def _review_stage(
    form: Form, point: Writes[Iterate], rounds: Writes[_Rounds], search: Writes[_MultiplierSearch]
) -> None:
    if form.shape.rows:
        _review_rows(form, point, rounds)
    if form.shape.has_adc:
        share, point.normal = form.average_term(point.v)
        search.average += share


def _review_rows(form: Form, point: Writes[Iterate], rounds: Writes[_Rounds]) -> None:
    excess, tolerance, held = form.excess(point.v), _tolerance(form), point.barrier > 0
    point.dual = either(held, point.dual + point.barrier * excess, 0)
    rounds.wanted = either(held, point.dual > 0, excess > tolerance)
    rounds.changes += total(ca.ne(rounds.wanted, held))
    rounds.rows_met = all_of(rounds.rows_met, every(either(held, ca.fabs(excess), excess) <= tolerance))
    if form.shape.soft:
        rounds.rows_met = all_of(rounds.rows_met, every(form.of_soft(point.dual) <= form.data.penalty))


def _review_average(
    form: Form, goal: Goal, point: Writes[Iterate], rounds: Writes[_Rounds], search: Writes[_MultiplierSearch]
) -> None:
    is_inactive = all_of(equal(point.multiplier, 0), search.average <= goal.target)
    if form.shape.is_local:
        is_paid_for = all_of(point.multiplier >= form.local.price, search.average >= goal.target)
        is_inactive = any_of(is_inactive, is_paid_for)
    search.needed = all_of(form.data.constrained, not_(is_inactive))
    search.is_met = search.is_rough = not_(search.needed)
    rounds.to_go, point.z, search.slope, search.bend = 0, 0, 0, 0


def _solve_for_slope(form: Form, factors: Factors, point: Iterate, rounds: Writes[_Rounds]) -> None:
    rounds.feedforward, _, rounds.to_go = back_solve(form, factors, form.pad(point.normal), rounds.to_go)


def _roll_out_slope(
    form: Form, factors: Factors, rounds: _Rounds, point: Writes[Iterate], search: Writes[_MultiplierSearch]
) -> None:
    """dv is dv/dmu. Along it, g(t) = g + slope t + bend t^2; and g'' = 6 bend."""
    point.dv = roll_forward(form, factors, point, rounds.feedforward)
    search.slope += ca.dot(point.normal, point.dv[: form.shape.nz])
    search.bend += form.quadratic_term(point.dv)[0]


def _move_multiplier(
    form: Form, goal: Goal, rounds: _Rounds, point: Writes[Iterate], search: Writes[_MultiplierSearch]
) -> None:
    mu, excess = point.multiplier, search.average - goal.target
    pole_distance = -search.slope / (2 * search.bend)
    removable = -search.slope * pole_distance / 2
    growth = either(excess < 0.99 * removable, ca.sqrt(removable / (removable - excess)), 10)
    fitted = mu + pole_distance * (growth - 1)

    search.low, search.high = either(excess > 0, mu, search.low), either(excess > 0, search.high, mu)
    is_in_bracket = all_of(ca.fmax(fitted, 0) > search.low, fitted < search.high)
    bisected = ca.sqrt(ca.fmax(search.low, 1e-6 * search.high) * search.high)
    proposal = either(is_in_bracket, ca.fmax(fitted, 0), bisected)
    if form.shape.rows:
        # With a wrong guess the target may be out of reach, which says nothing about mu.
        proposal = either(all_of(rounds.holds_rows, rounds.changes > 0, growth > 3), mu, proposal)

    search.tangent = 2 * excess / (ca.sqrt(search.slope**2 - 4 * search.bend * excess) - search.slope)
    search.is_met = all_of(ca.fabs(search.tangent) <= _TANGENT_STEP * pole_distance, mu + search.tangent >= 0)
    search.is_rough = ca.fabs(growth - 1) < _ROUGH_STEP
    point.multiplier = either(search.is_met, mu + search.tangent, proposal)
    if form.shape.is_local:
        is_cheaper = point.multiplier < form.local.price
        point.multiplier = either(is_cheaper, point.multiplier, form.local.price)
        search.is_met = all_of(search.is_met, is_cheaper)


def _follow_tangent(
    form: Form, search: _MultiplierSearch, point: Writes[Iterate], rounds: Writes[_Rounds]
) -> None:
    point.v += search.tangent * point.dv
    if form.shape.rows:
        rounds.rows_met = all_of(rounds.rows_met, every(form.excess(point.v) <= _tolerance(form)))


def _judge_round(
    shape: Shape,
    factors: Factors,
    point: Iterate,
    search: _MultiplierSearch,
    budget: Budget,
    rounds: Writes[_Rounds],
    solution: Writes[Solution],
) -> None:
    guess_stands = equal(rounds.changes, 0)
    is_refined = any_of(not_(rounds.holds_rows), rounds.moved <= _REFINED_STEP)
    is_at_rest = all_of(guess_stands, is_refined, search.is_met)
    # The next step of an SQP does the refining.
    is_solved = all_of(guess_stands, search.is_met) if shape.is_local else is_at_rest
    solution.converged = all_of(is_solved, rounds.rows_met, not_(lacks_minimum(shape, factors)))

    rounds.guess_anew = all_of(not_(guess_stands), any_of(rounds.holds_rows, search.is_rough))
    guesses_improve = all_of(rounds.guesses < _MOST_GUESSES, rounds.changes <= 1.5 * rounds.last_changes + 1)
    rounds.go_on = not_(
        any_of(
            solution.converged,
            all_of(rounds.holds_rows, is_at_rest),
            all_of(rounds.guess_anew, not_(guesses_improve)),
            not_(point.multiplier < _HOPELESS_MULTIPLIER),
            rounds.count >= _MOST_ROUNDS,
            lacks_minimum(shape, factors),
            budget.limit_reached(),
        )
    )
    only_refines = all_of(rounds.holds_rows, guess_stands, search.is_met)
    rounds.refactor = not_(only_refines)
    rounds.first_multiplier = either(rounds.holds_rows, rounds.first_multiplier, point.multiplier)


def _begin_guess(rounds: Writes[_Rounds], search: Writes[_MultiplierSearch]) -> None:
    rounds.holds_rows, rounds.guesses, rounds.last_changes = True, rounds.guesses + 1, rounds.changes
    rounds.has_start = True
    search.low, search.high = -1, ca.inf


def _hold_wanted_rows(form: Form, rounds: _Rounds, point: Writes[Iterate]) -> None:
    point.barrier, point.dual = _stiff(form, rounds, rounds.wanted), 0


def _stiff(form: Form, rounds: _Rounds, held: ca.MX) -> ca.MX:
    return held * (_STIFFNESS * (1 + rounds.first_multiplier)) / form.data.row_unit**2


def _give_up(rounds: _Rounds, point: Writes[Iterate]) -> None:
    """The interior-point method starts from the multiplier that no wrong guess has disturbed."""
    point.multiplier = either(rounds.first_multiplier < _HOPELESS_MULTIPLIER, rounds.first_multiplier, 0)


def _tolerance(form: Form) -> ca.MX:
    return 0.01 * row_tolerance(form.data.limit, form.data.row_unit)
