"""The target of each stage: the admissible steady state whose outputs are nearest to y_ref.

That is the least |phi| with  normals phi <= slack,  found by the dual active-set method of Goldfarb and
Idnani. It starts at phi = 0 and takes in one violated row after the other. Where rows contradict each
other, the one of the lowest rank is widened just enough, and the search starts again.
"""

from __future__ import annotations

import casadi as ca

from ...problem.sizes import OUTPUTS, TARGETED_STATES
from ...problem.stage import Stage
from ...program.algebra import diagonal_matrix, inverse_of_definite
from ...program.flow import backward, break_if, forward, procedure, repeat, when, without_derivatives
from ...program.logic import all_of, any_of, either, equal, every, largest, not_, total
from ...program.state import State, Writes, flag, per_stage, single
from ..arguments import Arguments
from .steady_state import FREEDOM, LIMITS, TARGETED_INPUTS, Steady, steady_rows

# Shares of a row's size: what counts as its rounding, and as lying on its bound.
_ROUNDING, _ON_BOUND = 1e-13, 1e-7
# Outputs that miss by less than this share of their terms are on target.
_ON_TARGET = 1e-6
# A normal this near to the span of the working set, squared, lies in it.
_DEPENDENT = 1e-15
_MOST_ROUNDS = 256
# An unstable plant is lost at a target that leaves no input to spare. So a limited one stays inside the
# inputs' bounds, by this share of half their range.
_MARGIN = 0.1


class Target(State):
    x = per_stage("the steady state", TARGETED_STATES)
    u = per_stage("the input that holds it in the stage's mode", TARGETED_INPUTS)
    outputs = single("those of the first stage", OUTPUTS)
    duals = single("the multipliers of the rows at the first stage", LIMITS)
    shift = single("by how much they have moved its state", TARGETED_STATES)
    is_projected = flag("at some stage the best steady state violates a row")
    is_limited = flag("at some stage they are not y_ref, or no steady state is admissible")
    touches_bound = flag("at some stage it lies on a bound, or beyond")


class _Projection(State, private=True):
    is_unfinished = flag("at some stage a row is still violated")
    slack = per_stage("the rows' bounds on normals phi", LIMITS)
    rounding = per_stage("their tolerance", LIMITS)
    widening = per_stage("by how much each row has given way", LIMITS)
    phi = per_stage("the present point", FREEDOM)
    working_set = per_stage("in each column the normal of an active row, or zeros", FREEDOM, FREEDOM)
    numbers = per_stage("those rows, counted from 1; 0 for a free column", FREEDOM)
    ranks = per_stage("their ranks", FREEDOM)
    duals = per_stage("their multipliers", FREEDOM)
    entering = per_stage("the number of the row that is being taken in, or 0")
    entering_dual = per_stage("its multiplier")


@procedure
def find_target(steady: Steady, target: Writes[Target], search: Writes[_Projection]) -> None:
    """Fill Target."""
    target.is_limited, target.touches_bound, target.is_projected = False, False, False
    target.duals, target.shift = 0, 0
    backward(_take_best)
    if steady.ranks.numel():
        with when(target.is_projected):
            with without_derivatives():
                forward(_begin_projection)
                with repeat(_MOST_ROUNDS):
                    search.is_unfinished = False
                    forward(_take_step)
                    break_if(not_(search.is_unfinished))
            backward(_move_target)
    forward(_judge_outputs)


def _take_best(
    stage: Stage, steady: Steady, call: Arguments, target: Writes[Target], search: Writes[_Projection]
) -> None:
    asked = ca.vertcat(call.outputs_asked, call.all_disturbances)
    target.x, target.u = steady.best_state @ asked, steady.best_input @ asked
    _note_outputs(steady, target)
    if not steady.ranks.numel():
        return
    bounds, values = steady.bounds, steady.best_rows @ asked
    if stage.problem.limits.has_timetable:
        own = [side * stage.row_bounds(rows)[side] for rows, side in steady_rows(stage.problem)]
        bounds = ca.vertcat(*own * len(stage.problem.modes))
    in_units = ca.vertcat(target.x / stage.data.state_unit, target.u / stage.data.input_unit)
    size = ca.fmin(ca.fabs(bounds), 1e300) + steady.row_unit * largest(ca.fabs(in_units))
    slack, rounding = bounds - values, _ROUNDING * size
    is_near = not_(slack > _ON_BOUND * ca.fmin(ca.fabs(bounds), 1e300) + rounding)
    is_violated = either(steady.keeps_margin, is_near, slack + rounding < 0)
    is_moved = total(all_of(is_violated, steady.ranks > 0)) > 0
    half_range = either(steady.half_range > 0, steady.half_range, ca.fmin(ca.fabs(bounds), 1e300))
    slack -= either(all_of(is_moved, steady.keeps_margin), _MARGIN * half_range, 0)
    search.slack, search.rounding = slack * steady.row_scale, rounding * steady.row_scale
    target.is_projected = any_of(target.is_projected, is_moved)
    target.is_limited = any_of(target.is_limited, total(all_of(is_violated, equal(steady.ranks, 0))) > 0)
    # Where it moves, its working set tells.
    counts = any_of(not_(is_moved), equal(steady.ranks, 0))
    target.touches_bound = any_of(target.touches_bound, total(all_of(is_near, counts)) > 0)


def _begin_projection(search: Writes[_Projection]) -> None:
    search.widening, search.phi, search.working_set, search.numbers, search.ranks = 0, 0, 0, 0, 0
    search.duals, search.entering, search.entering_dual = 0, 0, 0


def _take_step(steady: Steady, search: Writes[_Projection]) -> None:
    """Move towards the entering row until it is met, or until an active one has to go."""
    rows, values = _numbered(steady.ranks), steady.normals @ search.phi - search.widening
    violations = _violations(steady, search, values)
    is_urgent = equal(steady.ranks, largest(either(violations > 0, steady.ranks, 0)))
    entering = either(search.entering > 0, search.entering, _largest_place(either(is_urgent, violations, 0)))
    chosen = equal(rows, entering)
    normal, rank = steady.normals.T @ chosen, ca.dot(steady.ranks, chosen)
    excess = total(either(chosen, values - search.slack, 0))

    is_free, columns = equal(search.numbers, 0), _numbered(search.numbers)
    shares, direction = _split(normal, search.working_set, is_free)
    steepness = ca.dot(direction, direction)
    full = either(all_of(steepness > _DEPENDENT, total(is_free) > 0), excess / steepness, ca.inf)
    is_blocking = all_of(not_(is_free), shares > 1e-12)
    urgency = either(is_blocking, shares / ca.fmax(search.duals, 1e-300), 0)
    partial = 1 / largest(urgency)
    length = ca.fmin(full, partial)
    is_stuck = all_of(entering > 0, not_(length < ca.inf))
    moves = all_of(entering > 0, length < ca.inf)
    is_met, length = all_of(moves, full <= partial), either(moves, length, 0)

    weakness = either(all_of(not_(is_free), shares < -1e-9, search.ranks < rank), rank - search.ranks, 0)
    weakest = equal(columns, _largest_place(weakness))
    gives_way = either(total(weakest) > 0, ca.dot(weakest, search.numbers), entering)
    widening = excess / either(total(weakest) > 0, -ca.dot(weakest, shares), 1)
    search.widening += either(all_of(is_stuck, equal(rows, gives_way)), widening * (1 + 1e-12), 0)

    taken = all_of(is_met, equal(columns, _largest_place(is_free)))
    dropped = all_of(moves, not_(is_met), equal(columns, _largest_place(urgency)))
    stays, dual = not_(any_of(is_stuck, dropped, taken)), search.entering_dual + length
    search.phi = either(is_stuck, 0, search.phi - either(full < ca.inf, length, 0) * direction)
    search.working_set = search.working_set @ diagonal_matrix(stays) + normal @ taken.T
    search.numbers = stays * search.numbers + taken * entering
    search.ranks = stays * search.ranks + taken * rank
    search.duals = stays * ca.fmax(search.duals - length * shares, 0) + taken * dual
    goes_on = all_of(moves, not_(is_met))
    search.entering, search.entering_dual = either(goes_on, entering, 0), either(goes_on, dual, 0)
    search.is_unfinished = any_of(search.is_unfinished, entering > 0)


def _split(normal: ca.MX, working_set: ca.MX, is_free: ca.MX) -> tuple[ca.MX, ca.MX]:
    """normal = working_set shares + direction, with the direction at right angles to the active normals."""
    inverse = _inverse_gram(working_set, is_free)
    shares = inverse @ (working_set.T @ normal)
    shares += inverse @ (working_set.T @ (normal - working_set @ shares))
    return shares, normal - working_set @ shares


def _inverse_gram(working_set: ca.MX, is_free: ca.MX) -> ca.MX:
    return inverse_of_definite(working_set.T @ working_set + diagonal_matrix(is_free))


def _violations(steady: Steady, search: _Projection, values: ca.MX) -> ca.MX:
    """Beyond their rounding, of the rows that phi can move; else 0."""
    excess = values - search.slack - search.rounding - _ROUNDING * ca.fabs(values)
    return either(all_of(steady.ranks > 0, excess > 0), excess, 0)


def _move_target(steady: Steady, search: _Projection, target: Writes[Target]) -> None:
    """One more step onto the active rows mends the search's rounding, and carries the derivatives."""
    rows, slack = _numbered(steady.ranks), search.slack + search.widening
    is_row = [equal(rows, number) for number in ca.vertsplit(search.numbers)]
    active_slack = ca.vertcat(*(total(either(each, slack, 0)) for each in is_row))
    inverse = _inverse_gram(search.working_set, equal(search.numbers, 0))
    phi = search.phi + search.working_set @ (inverse @ (active_slack - search.working_set.T @ search.phi))
    target.duals = -ca.horzcat(*is_row) @ (inverse @ (search.working_set.T @ phi))
    target.shift = steady.state_basis @ phi
    target.x += target.shift
    target.u += steady.input_basis @ phi
    is_active, is_widened = sum(is_row, ca.MX(0)), largest(search.widening) > 0
    is_on_bound = all_of(
        is_active, not_(all_of(steady.keeps_margin, steady.half_range + ca.fabs(steady.bounds) > 0))
    )
    target.is_limited = any_of(target.is_limited, is_widened)
    target.touches_bound = any_of(target.touches_bound, is_widened, total(is_on_bound) > 0)
    _note_outputs(steady, target)


def _note_outputs(steady: Steady, target: Writes[Target]) -> None:
    if steady.C.numel():
        target.outputs = steady.C @ target.x


def _judge_outputs(stage: Stage, steady: Steady, call: Arguments, target: Writes[Target]) -> None:
    if steady.C.numel():
        asked, unit = call.outputs_asked, stage.data.state_unit
        terms = ca.fabs(steady.C) @ (ca.fabs(target.x) + 1e-6 * largest(ca.fabs(target.x) / unit) * unit)
        miss = ca.fabs(steady.tracked @ (steady.C @ target.x - asked))
        allowed = _ON_TARGET * (ca.fabs(steady.tracked) @ (terms + ca.fabs(asked)))
        target.is_limited = any_of(target.is_limited, not_(every(miss <= allowed)))


def _numbered(vector: ca.MX) -> ca.MX:
    return ca.MX(ca.DM(range(1, vector.numel() + 1)))


def _largest_place(values: ca.MX) -> ca.MX:
    """That of the largest entry, counted from 1; 0 if none is positive."""
    return largest(either(all_of(values > 0, equal(values, largest(values))), _numbered(values), 0))
