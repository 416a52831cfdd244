"""The reference of a solve: given, or a target; completed by its inputs, and checked against the model."""

from __future__ import annotations

import casadi as ca

from ...model.reference import MOST_TYPED_SHARE, SINGLE_PRECISION, TYPED
from ...problem.instance import Parameters
from ...problem.problem import Problem
from ...problem.sizes import ALL_DISTURBANCES, INPUTS, STATES
from ...problem.stage import Stage, quadratic
from ...program.flow import backward, forward, otherwise, procedure, when
from ...program.logic import all_of, any_of, either, equal, every, is_finite, largest, not_
from ...program.state import State, Writes, flag, single
from ..arguments import Arguments, Source
from .projection import Target, find_target
from .steady_state import Steady, corrects_set_points

# A reference may miss the dynamics by this share of the terms that must balance, or of its own size up to 1;
REFERENCE_TOLERANCE = 1e-8
# and by this share of its largest coordinate, as one that has been computed does.
COMPUTED = 1e-13
ROUNDING = 1e-15


class Reference(State):
    """How the reference in Parameters has come about."""

    source = single("a Source")
    is_disturbed = flag("there are measured or integrating disturbances")
    has_inputs = flag("u_ref is known, and need not be computed")
    is_finite = flag("it holds numbers only")
    fits = flag("the model can follow it")
    passes_bound = flag("it is a Trajectory that violates a hard constraint")
    is_steady = flag("it and the disturbances are the same at all stages")
    correction = single("the given set-point minus the one in use", STATES)
    rests_undisturbed = flag("if it does not fit, whether it would without the disturbances")
    is_corrected = flag("the given one was near enough for that")


class _Ahead(State, private=True):
    """Of the stage after this one. After a sweep, of the first."""

    x_ref = single("its reference", STATES)
    u_ref = single("its reference input", INPUTS)
    all_disturbances = single("its disturbances", ALL_DISTURBANCES)


@procedure
def find_reference(
    problem: Problem, call: Arguments, reference: Writes[Reference], given: Writes[Parameters]
) -> None:
    """Fill Reference, and the reference in Parameters."""
    reference.source, reference.is_disturbed = call.source(problem), call.is_disturbed(problem)
    reference.has_inputs = any_of(call.has_u_ref, not_(call.has_x_ref))
    reference.correction, reference.passes_bound = 0, False
    _clear_findings(reference, given)
    if problem.has_term("output"):
        given.has_linear_cost, given.shortfall, given.cost_of_target = False, 0, 0
    with when(equal(reference.source, Source.ORIGIN)):
        forward(_take_origin)
    with otherwise():
        with when(equal(reference.source, Source.GIVEN)):
            _use_given_reference()
        with otherwise():
            _use_target()
    if not problem.has_linear_dynamics:
        forward(_advance_reference)


@procedure
def _use_given_reference(
    problem: Problem, call: Arguments, reference: Writes[Reference], given: Writes[Parameters]
) -> None:
    forward(_take_given)
    backward(_complete)
    if corrects_set_points(problem):
        with when(not_(reference.fits)):
            _find_correction()
            with when(reference.is_corrected):
                forward(_correct)
                _clear_findings(reference, given)
                backward(_complete)
    if problem.hard_rows and problem.has_affine_term:
        with when(call.is_trajectory):
            forward(_compare_with_bounds)


@procedure
def _use_target(problem: Problem, target: Target) -> None:
    if problem.has_targets:
        find_target()
        forward(_take_target)
        backward(_complete)
    if problem.has_term("output"):
        with when(target.is_limited):
            forward(_keep_cost_on_outputs)


def _clear_findings(reference: Writes[Reference], given: Writes[Parameters]) -> None:
    reference.is_finite, reference.fits, reference.is_steady = True, True, True
    given.state_rounding, given.input_rounding = 0, 0


def _take_origin(given: Writes[Parameters]) -> None:
    given.x_ref, given.u_ref, given.u_ref_drop, given.affine_term, given.linear_cost = 0, 0, 0, 0, 0


def _take_given(call: Arguments, given: Writes[Parameters]) -> None:
    given.x_ref, given.u_ref = either(call.has_x_ref, call.x_ref, 0), either(call.has_u_ref, call.u_ref, 0)


def _take_target(target: Target, given: Writes[Parameters]) -> None:
    given.x_ref, given.u_ref = target.x, target.u


def _complete(
    stage: Stage,
    steady: Steady,
    call: Arguments,
    given: Writes[Parameters],
    reference: Writes[Reference],
    ahead: Writes[_Ahead],
) -> None:
    problem, data, all_disturbances = stage.problem, stage.data, call.all_disturbances
    x_ref, u_ref, moves = given.x_ref, given.u_ref, stage.within(0, problem.length - 1)
    next_x_ref, push = either(moves, ahead.x_ref, x_ref), _push(steady, all_disturbances)
    if problem.has_linear_dynamics:
        u_ref = either(reference.has_inputs, u_ref, data.steady_gain @ (next_x_ref - data.A @ x_ref - push))
    miss = either(moves, stage.dynamics(x_ref, u_ref) + push - next_x_ref, 0)
    terms, balanced = (part + ca.fabs(push) for part in _terms(stage, x_ref, u_ref, next_x_ref))
    size = largest(ca.fmax(ca.fmax(ca.fabs(x_ref), ca.fabs(next_x_ref)), ca.fabs(push)) / data.state_unit)
    in_units = REFERENCE_TOLERANCE * ca.fmin(size, 1) + COMPUTED * size + 10 * data.noise
    if problem.n_integrating:
        # Integrating disturbances hold the rounding of the estimate.
        in_units += COMPUTED * largest(ca.fabs(given.state) / data.state_unit)
    fits = every(ca.fabs(miss) <= REFERENCE_TOLERANCE * balanced + in_units * data.state_unit)
    given.affine_term, given.linear_cost = either(fits, 0, miss), 0
    given.state_rounding = ca.fmax(given.state_rounding, ROUNDING * terms + either(fits, ca.fabs(miss), 0))
    given.input_rounding = ca.fmax(given.input_rounding, ROUNDING * ca.fabs(u_ref))
    reference.fits = all_of(reference.fits, fits)
    reference.is_finite = all_of(reference.is_finite, is_finite(ca.vertcat(x_ref, u_ref, miss)))
    reference.is_steady = all_of(reference.is_steady, every(equal(next_x_ref, x_ref)))
    if all_disturbances.numel():
        reference.is_steady = all_of(
            reference.is_steady, any_of(not_(moves), every(equal(ahead.all_disturbances, all_disturbances)))
        )
    given.u_ref_drop = either(stage.within(0, problem.length - 2), u_ref - ahead.u_ref, 0)
    ahead.x_ref, ahead.all_disturbances = x_ref, all_disturbances
    given.u_ref = ahead.u_ref = u_ref


def _keep_cost_on_outputs(
    stage: Stage,
    steady: Steady,
    call: Arguments,
    target: Target,
    reference: Reference,
    given: Writes[Parameters],
) -> None:
    """The cost stays on y - y_ref, or a saturated heater would be turned off to cool down to its target.

    A steady target adds its costate as a linear cost of the last state, so that to rest there is optimal.
    Where no row limits it, the two cancel. One that keeps a margin has no such cost, which would use that up.
    """
    keeps_margin, weight = all_of(target.is_projected, largest(steady.keeps_margin) > 0), steady.output_weight
    given.has_linear_cost = all_of(any_of(target.is_projected, not_(reference.is_steady)), not_(keeps_margin))
    miss, given.shortfall = steady.C @ given.x_ref - call.outputs_asked, given.has_linear_cost * target.shift
    slope, cost = 2 * (steady.C.T @ (weight @ miss)), quadratic(weight, miss)
    costate = either(reference.is_steady, steady.costate @ ca.vertcat(slope, target.duals), 0)
    runs = all_of(given.has_linear_cost, stage.within(0, stage.problem.horizon - 1))
    ends = equal(stage.index, stage.problem.horizon)
    given.linear_cost = either(runs, slope, either(all_of(given.has_linear_cost, ends), costate, 0))
    given.cost_of_target += either(stage.within(0, stage.problem.horizon - 1), cost, 0)


def _compare_with_bounds(stage: Stage, reference: Writes[Reference]) -> None:
    given = stage.given
    for rows in stage.problem.hard_rows:
        values = stage.row_values(rows, given.x_ref, given.u_ref, -given.u_ref_drop)
        for side, bound in stage.row_bounds(rows).items():
            is_passed = all_of(
                stage.within(*stage.problem.stages_of(rows)), largest(side * (values - bound)) > 0
            )
            reference.passes_bound = any_of(reference.passes_bound, is_passed)


def _push(steady: Steady, all_disturbances: ca.MX) -> ca.MX:
    return steady.effect @ all_disturbances if all_disturbances.numel() else ca.MX(0)


def _terms(stage: Stage, x: ca.MX, u: ca.MX, successor: ca.MX) -> tuple[ca.MX, ca.MX]:
    """For each state, the size of all terms of its step, and of those that must balance.

    A coordinate that stays where it is does not count for the second, however large: a place on a map
    must not excuse a speed.
    """
    data = stage.data
    if not stage.problem.has_linear_dynamics:
        terms = ca.fabs(successor) + largest(ca.fabs(u) / data.input_unit) * data.state_unit
        return terms, terms
    terms = ca.fabs(data.A) @ ca.fabs(x) + ca.fabs(data.B) @ ca.fabs(u)
    stays = all_of(equal(successor, x), ca.diag(data.A) > 0)
    return terms, terms - either(stays, (ca.diag(data.A) - ca.fabs(ca.diag(data.A) - 1)) * ca.fabs(x), 0)


def _typing_error(vector: ca.MX) -> ca.MX:
    return ca.fmin(TYPED, MOST_TYPED_SHARE * largest(ca.fabs(vector))) + SINGLE_PRECISION * ca.fabs(vector)


@procedure
def _find_correction(steady: Steady, call: Arguments, ahead: _Ahead, reference: Writes[Reference]) -> None:
    x_ref = ahead.x_ref
    of_state = steady.correction[:, : x_ref.numel()]
    correction = steady.correction @ ca.vertcat(x_ref, ahead.all_disturbances)
    allowed = ca.fabs(of_state) @ _typing_error(x_ref) + COMPUTED * largest(ca.fabs(x_ref))
    is_near = every(ca.fabs(correction) <= allowed)
    reference.rests_undisturbed = every(ca.fabs(of_state @ x_ref) <= allowed)
    reference.is_corrected = all_of(call.has_x_ref, not_(call.is_trajectory), reference.is_steady, is_near)
    reference.correction = either(reference.is_corrected, correction, 0)


def _correct(
    stage: Stage, steady: Steady, call: Arguments, reference: Reference, given: Writes[Parameters]
) -> None:
    """A given input is corrected too, if that takes no more than the two roundings explain."""
    data, error, u_ref = stage.data, _typing_error(given.x_ref), given.u_ref
    given.x_ref -= reference.correction
    miss = stage.dynamics(given.x_ref, u_ref) + _push(steady, call.all_disturbances) - given.x_ref
    change = data.steady_gain @ miss
    by_state = ca.fabs(data.steady_gain @ data.A - data.steady_gain) @ (error + ca.fabs(reference.correction))
    by_input = ca.fabs(data.steady_gain @ data.B) @ _typing_error(u_ref)
    given.u_ref = either(every(ca.fabs(change) <= by_state + by_input), u_ref - change, u_ref)


def _advance_reference(stage: Stage, given: Writes[Parameters]) -> None:
    given.x_ref_successor = stage.dynamics(given.x_ref, given.u_ref)
