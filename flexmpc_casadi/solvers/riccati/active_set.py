"""A primal-dual active-set method: solve LQ problems until the guess of the active constraints is right.

The ADC. For a multiplier mu the average at the LQ solution is g(mu) = g_inf + sum_i c_i / (mu + d_i)^2.
Each round fits one such pole to g, g' and g'', and moves to where the fit meets the target, which
converges cubically.

The rows. They are ignored at first. Then each round adds those that were violated to the working set, where
an augmented Lagrangian keeps them at their limits, and drops those whose dual is negative. That takes a few
rounds or does not end; after a few the interior-point method takes over.

A local model starts from the rows that have a dual, and its multiplier stops at the ADC's penalty.
"""

from __future__ import annotations

import casadi as ca

from ...problem.sizes import INPUTS
from ...program.flow import backward, break_if, forward, local, otherwise, procedure, repeat, when
from ...program.logic import all_of, any_of, either, equal, every, largest, not_, total
from ...program.state import State, Writes, flag, per_stage, single
from ..interface import Budget, Solution, look_at_clock
from .lq_problem import ROWS, LqProblem, Z
from .recursion import FactoredLq, Iterate, factor, ignore_rows, roll_forward_affine

_MOST_ROUNDS, _MOST_GUESSES = 16, 6
# A change of mu this small, relative to the distance from the pole, is made along the tangent: the
# error in the solution is its square.
_TANGENT_STEP = 3e-5
# With mu this close, a violated row will stay violated.
_ROUGH_STEP = 0.2
# The augmented Lagrangian's weight, and the step that shows that the rounding error this causes is gone.
_STIFFNESS, _REFINED_STEP = 1e8, 1e-6
_HOPELESS_MULTIPLIER = 1e30


class _Rounds(State, private=True):
    """The course of the method, and the guess of the active rows."""

    refactor = flag("the multiplier or the guess has changed since the last factorisation")
    has_start = flag("a round takes a step from v: there is a guess, or the problem is affine")
    to_go = single("p of a backward solve", Z)
    feedforward = per_stage("its result", INPUTS)

    has_guess = flag("there is a guess; before, all rows are ignored")
    guesses = single("guesses so far")
    wanted = per_stage("1 for the rows of the next working set", ROWS)
    changes = single("in how many rows that differs from the present one")
    last_changes = single("the same, when the present guess was made")
    moved = single("the largest change of an input in this round, in its unit")
    rows_met = flag("all rows hold, and those of the working set are at their limits")
    first_multiplier = single("the ADC's multiplier before any guess")


class _MultiplierSearch(State, private=True):
    """The scalar search for the ADC's multiplier."""

    average = single("g, the ADC's average")
    slope = single("g'")
    bend = single("g'' / 6")
    low = single("the largest multiplier known to be too small, at first -1")
    high = single("the smallest known to be too large")
    tangent = single("the change of the multiplier that meets the target along dv")
    is_met = flag("the ADC needs no further round")
    is_rough = flag("the multiplier is roughly right")


@procedure
def active_set(
    lq: FactoredLq,
    point: Writes[Iterate],
    rounds: Writes[_Rounds],
    search: Writes[_MultiplierSearch],
    budget: Writes[Budget],
    solution: Writes[Solution],
) -> None:
    """Leaves a point in Iterate, and says in `Solution.converged` if it is the optimum."""
    _start()
    with repeat(_MOST_ROUNDS):
        _solve_for_guess()
        search.is_met = search.is_rough = not_(_is_adc_active(lq, point, search))
        if lq.shape.has_adc:
            with when(not_(search.is_met)):
                _update_multiplier()
        look_at_clock()
        is_over = local(_judge_round(lq, point, search, budget, rounds, solution))
        if lq.shape.rows:
            with when(_needs_new_guess(rounds, search)):
                rounds.guesses, rounds.last_changes = rounds.guesses + 1, rounds.changes
                rounds.has_guess, rounds.has_start = True, True
                search.low, search.high = -1, ca.inf
                forward(_take_wanted_rows)
        break_if(is_over)
    # The interior-point method starts from the multiplier that no wrong guess has disturbed.
    undisturbed = either(rounds.first_multiplier < _HOPELESS_MULTIPLIER, rounds.first_multiplier, 0)
    point.multiplier = either(solution.converged, point.multiplier, undisturbed)
    solution.limit = either(solution.converged, 0, budget.limit_reached())


@procedure
def _start(
    lq: LqProblem,
    point: Writes[Iterate],
    rounds: Writes[_Rounds],
    search: Writes[_MultiplierSearch],
    budget: Writes[Budget],
) -> None:
    rounds.refactor, rounds.has_start = True, False
    rounds.has_guess, rounds.guesses, rounds.last_changes = False, 0, ca.inf
    search.low, search.high = -1, ca.inf
    forward(_take_rows_with_duals if lq.shape.is_local else ignore_rows)
    if lq.shape.has_affine_term:
        with when(lq.data.is_affine):
            factor()
            point.z, rounds.has_start, rounds.refactor = lq.data.first_z, True, False
            budget.iterations += lq.shape.iteration_count
            forward(_roll_out_affine)


@procedure
def _solve_for_guess(
    lq: LqProblem,
    point: Writes[Iterate],
    rounds: Writes[_Rounds],
    search: Writes[_MultiplierSearch],
    budget: Writes[Budget],
) -> None:
    """The LQ problem for the present working set and multiplier, and how well its solution suits both."""
    point.z, rounds.to_go = either(rounds.has_start, 0, 1) * lq.data.first_z, 0
    rounds.rows_met, rounds.changes, rounds.moved, search.average = True, 0, 0, 0
    budget.iterations += either(rounds.refactor, lq.shape.iteration_count, 0)
    with when(rounds.refactor):
        factor()
    with when(rounds.has_start if lq.shape.rows or lq.shape.has_affine_term else False):
        backward(_solve_for_step)
        forward(_take_step)
    with otherwise():
        forward(_roll_out)


def _is_adc_active(lq: LqProblem, point: Iterate, search: _MultiplierSearch) -> ca.MX:
    is_inactive = all_of(equal(point.multiplier, 0), search.average <= lq.goal.target)
    if lq.shape.is_local:
        is_paid_for = all_of(point.multiplier >= lq.local.adc_penalty, search.average >= lq.goal.target)
        is_inactive = any_of(is_inactive, is_paid_for)
    return all_of(lq.data.constrained, not_(is_inactive))


def _needs_new_guess(rounds: _Rounds, search: _MultiplierSearch) -> ca.MX:
    return all_of(not_(equal(rounds.changes, 0)), any_of(rounds.has_guess, search.is_rough))


def _judge_round(
    lq: FactoredLq,
    point: Iterate,
    search: _MultiplierSearch,
    budget: Budget,
    rounds: Writes[_Rounds],
    solution: Writes[Solution],
) -> ca.MX:
    """Returns whether it was the last."""
    is_right = all_of(equal(rounds.changes, 0), search.is_met)
    is_at_rest = all_of(is_right, any_of(not_(rounds.has_guess), rounds.moved <= _REFINED_STEP))
    # The next step of an SQP does the refining.
    is_solved = is_right if lq.shape.is_local else is_at_rest
    solution.converged = all_of(is_solved, rounds.rows_met, not_(lq.lacks_minimum))
    rounds.refactor = not_(all_of(rounds.has_guess, is_right))
    rounds.first_multiplier = either(rounds.has_guess, rounds.first_multiplier, point.multiplier)

    guesses_improve = all_of(rounds.guesses < _MOST_GUESSES, rounds.changes <= 1.5 * rounds.last_changes + 1)
    return any_of(
        solution.converged,
        all_of(rounds.has_guess, is_at_rest),
        all_of(_needs_new_guess(rounds, search), not_(guesses_improve)),
        not_(point.multiplier < _HOPELESS_MULTIPLIER),
        lq.lacks_minimum,
        budget.limit_reached(),
    )


def _take_rows_with_duals(lq: LqProblem, point: Writes[Iterate], rounds: Writes[_Rounds]) -> None:
    rounds.first_multiplier = point.multiplier
    if lq.shape.rows:
        point.barrier = _stiff(lq, rounds, point.dual > 0)
        rounds.has_guess = any_of(rounds.has_guess, total(point.barrier) > 0)


def _roll_out_affine(lq: FactoredLq, point: Writes[Iterate]) -> None:
    roll_forward_affine(lq, point)
    if not lq.shape.is_local:
        point.dual = 0


def _solve_for_step(lq: FactoredLq, point: Iterate, rounds: Writes[_Rounds]) -> None:
    """Newton's step from v. Stiff rows make it inexact, which the next step mends."""
    gradient = lq.cost_gradient(point.v)
    if lq.shape.rows:
        gradient += lq.apply_transposed(point.dual + point.barrier * lq.excess(point.v))
    if lq.shape.has_adc:
        gradient += lq.pad(point.multiplier * lq.average_term(point.v)[1])
    rounds.feedforward, _, rounds.to_go = lq.back_solve(gradient, rounds.to_go)


def _roll_out(
    lq: FactoredLq, point: Writes[Iterate], rounds: Writes[_Rounds], search: Writes[_MultiplierSearch]
) -> None:
    point.v = lq.roll_forward(point)
    _review_stage(lq, point, rounds, search)


def _take_step(
    lq: FactoredLq, point: Writes[Iterate], rounds: Writes[_Rounds], search: Writes[_MultiplierSearch]
) -> None:
    step = lq.roll_forward(point, rounds.feedforward)
    point.v += step
    rounds.moved = ca.fmax(rounds.moved, largest(ca.fabs(lq.inputs_of(step)) / lq.data.input_unit))
    _review_stage(lq, point, rounds, search)


def _review_stage(
    lq: LqProblem, point: Writes[Iterate], rounds: Writes[_Rounds], search: Writes[_MultiplierSearch]
) -> None:
    if lq.shape.rows:
        _review_rows(lq, point, rounds)
    if lq.shape.has_adc:
        share, point.normal = lq.average_term(point.v)
        search.average += share


def _review_rows(lq: LqProblem, point: Writes[Iterate], rounds: Writes[_Rounds]) -> None:
    excess, tolerance, is_working = lq.excess(point.v), lq.tolerance, point.barrier > 0
    point.dual = either(is_working, point.dual + point.barrier * excess, 0)
    rounds.wanted = either(is_working, point.dual > 0, excess > tolerance)
    rounds.changes += total(ca.ne(rounds.wanted, is_working))
    rounds.rows_met = all_of(rounds.rows_met, every(either(is_working, ca.fabs(excess), excess) <= tolerance))
    if lq.shape.soft:
        rounds.rows_met = all_of(rounds.rows_met, every(lq.of_soft(point.dual) <= lq.data.penalty))


def _solve_for_slope(lq: FactoredLq, point: Iterate, rounds: Writes[_Rounds]) -> None:
    rounds.feedforward, _, rounds.to_go = lq.back_solve(lq.pad(point.normal), rounds.to_go)


def _roll_out_slope(
    lq: FactoredLq, rounds: _Rounds, point: Writes[Iterate], search: Writes[_MultiplierSearch]
) -> None:
    """dv is dv/dmu. Along it, g(t) = g + slope t + bend t^2; and g'' = 6 bend."""
    point.dv = lq.roll_forward(point, rounds.feedforward)
    search.slope += ca.dot(point.normal, point.dv[: lq.shape.nz])
    search.bend += lq.quadratic_term(point.dv)[0]


@procedure
def _update_multiplier(
    lq: LqProblem, rounds: Writes[_Rounds], point: Writes[Iterate], search: Writes[_MultiplierSearch]
) -> None:
    rounds.to_go, point.z, search.slope, search.bend = 0, 0, 0, 0
    backward(_solve_for_slope)
    forward(_roll_out_slope)

    mu, excess = point.multiplier, search.average - lq.goal.target
    pole_distance = -search.slope / (2 * search.bend)
    removable = -search.slope * pole_distance / 2
    growth = either(excess < 0.99 * removable, ca.sqrt(removable / (removable - excess)), 10)
    fitted = mu + pole_distance * (growth - 1)

    search.low, search.high = either(excess > 0, mu, search.low), either(excess > 0, search.high, mu)
    is_in_bracket = all_of(ca.fmax(fitted, 0) > search.low, fitted < search.high)
    bisected = ca.sqrt(ca.fmax(search.low, 1e-6 * search.high) * search.high)
    proposal = either(is_in_bracket, ca.fmax(fitted, 0), bisected)
    if lq.shape.rows:
        # With a wrong guess the target may be unattainable, which says nothing about mu.
        proposal = either(all_of(rounds.has_guess, rounds.changes > 0, growth > 3), mu, proposal)

    search.tangent = 2 * excess / (ca.sqrt(search.slope**2 - 4 * search.bend * excess) - search.slope)
    search.is_met = all_of(ca.fabs(search.tangent) <= _TANGENT_STEP * pole_distance, mu + search.tangent >= 0)
    search.is_rough = ca.fabs(growth - 1) < _ROUGH_STEP
    point.multiplier = either(search.is_met, mu + search.tangent, proposal)
    if lq.shape.is_local:
        is_cheaper = point.multiplier < lq.local.adc_penalty
        point.multiplier = either(is_cheaper, point.multiplier, lq.local.adc_penalty)
        search.is_met = all_of(search.is_met, is_cheaper)
    with when(search.is_met):
        forward(_follow_tangent)


def _follow_tangent(
    lq: LqProblem, search: _MultiplierSearch, point: Writes[Iterate], rounds: Writes[_Rounds]
) -> None:
    point.v += search.tangent * point.dv
    if lq.shape.rows:
        rounds.rows_met = all_of(rounds.rows_met, every(lq.excess(point.v) <= lq.tolerance))


def _take_wanted_rows(lq: LqProblem, rounds: _Rounds, point: Writes[Iterate]) -> None:
    point.barrier, point.dual = _stiff(lq, rounds, rounds.wanted), 0


def _stiff(lq: LqProblem, rounds: _Rounds, is_working: ca.MX) -> ca.MX:
    return is_working * (_STIFFNESS * (1 + rounds.first_multiplier)) / lq.data.row_unit**2
