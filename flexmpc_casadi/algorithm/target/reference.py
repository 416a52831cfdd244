"""The reference of a solve: given, or a target; completed by its inputs, and held against the model."""

from __future__ import annotations

import casadi as ca

from ...model.reference import MOST_TYPED_SHARE, SINGLE_PRECISION, TYPED
from ...problem.instance import Parameters
from ...problem.problem import Problem
from ...problem.sizes import ALL_DISTURBANCES, INPUTS, STATES
from ...problem.stage import Stage, quadratic
from ...program.layout import Layout
from ...program.logic import all_of, any_of, either, equal, every, is_finite, largest, not_
from ...program.state import State, Writes, flag, single
from ...program.statements import Backward, Body, Forward, If, Once, Switch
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
    is_disturbed = flag("there are measured disturbances or loads")
    has_inputs = flag("u_ref is known, and need not be computed")
    is_finite = flag("it holds numbers only")
    fits = flag("the model can follow it")
    passes_bound = flag("it is a Trajectory that violates a hard constraint")
    is_steady = flag("it and the forces are the same at all stages")
    correction = single("the given set-point minus the one in use", STATES)
    rests_undisturbed = flag("if it does not fit, whether it would without the forces")
    is_corrected = flag("the given one was near enough for that")


class _Ahead(State, private=True):
    """Of the stage after this one. After a sweep, of the first."""

    x_ref = single("its reference", STATES)
    u_ref = single("its reference input", INPUTS)
    all_disturbances = single("its forces", ALL_DISTURBANCES)


def find_reference(problem: Problem, layout: Layout) -> Body:
    """Statements that fill Aim, and the reference in Parameters."""
    complete = [Once(_begin_completion), Backward(_complete)]
    given = [Forward(_take_given), *complete]
    if corrects_set_points(problem):
        correct = [Once(_find_correction), If(Reference.is_corrected, [Forward(_correct), *complete])]
        given.append(If(Reference.fits, [], otherwise=correct))
    if problem.hard_rows and problem.has_affine_term:
        given.append(If(Arguments.is_trajectory, [Forward(_hold_against_bounds)]))
    sources: dict[int, Body] = {Source.ORIGIN: [Forward(_aim_at_origin)]}
    if problem.has_targets:
        pull = [If(Target.is_limited, [Forward(_keep_cost_on_outputs)])] if problem.has_term("output") else []
        sources[Source.TARGET] = [*find_target(layout), Forward(_take_target), *complete, *pull]
    return [
        Once(_choose_source),
        Switch(Reference.source, sources, otherwise=given),
        Forward(_advance_reference),
    ]


def _choose_source(
    problem: Problem, call: Arguments, reference: Writes[Reference], given: Writes[Parameters]
) -> None:
    reference.source, reference.is_disturbed, reference.correction = (
        call.source(problem),
        call.is_disturbed(problem),
        0,
    )
    reference.has_inputs, reference.passes_bound = any_of(call.has_u_ref, not_(call.has_x_ref)), False
    _begin_completion(reference, given)
    if problem.has_term("output"):
        given.has_linear_cost, given.shortfall, given.cost_of_target = False, 0, 0


def _begin_completion(reference: Writes[Reference], given: Writes[Parameters]) -> None:
    reference.is_finite, reference.fits, reference.is_steady = True, True, True
    given.state_rounding, given.input_rounding = 0, 0


def _aim_at_origin(given: Writes[Parameters]) -> None:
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
        # Loads hold the rounding of the estimate.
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
    if problem.has_rate:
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

    A steady target adds its costate as a price on the last state, which makes it the optimum to rest there.
    Where no row limits it, the two cancel. One that keeps a margin has no pull, which would use that up.
    """
    keeps_margin, weight = all_of(target.is_projected, largest(steady.keeps_margin) > 0), steady.output_weight
    given.has_linear_cost = all_of(any_of(target.is_projected, not_(reference.is_steady)), not_(keeps_margin))
    miss, given.shortfall = steady.C @ given.x_ref - call.outputs_asked, given.has_linear_cost * target.shift
    slope, cost = 2 * (steady.C.T @ (weight @ miss)), quadratic(weight, miss)
    price = either(reference.is_steady, steady.costate @ ca.vertcat(slope, target.duals), 0)
    runs, ends = (
        all_of(given.has_linear_cost, stage.within(0, stage.problem.horizon - 1)),
        equal(stage.index, stage.problem.horizon),
    )
    given.linear_cost = either(runs, slope, either(all_of(given.has_linear_cost, ends), price, 0))
    given.cost_of_target += either(stage.within(0, stage.problem.horizon - 1), cost, 0)


def _hold_against_bounds(stage: Stage, reference: Writes[Reference]) -> None:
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


def _find_correction(steady: Steady, call: Arguments, ahead: _Ahead, reference: Writes[Reference]) -> None:
    x_ref = ahead.x_ref
    of_state = steady.correction[:, : x_ref.numel()]
    correction = steady.correction @ ca.vertcat(x_ref, ahead.all_disturbances)
    allowed = ca.fabs(of_state) @ _typing_error(x_ref) + COMPUTED * largest(ca.fabs(x_ref))
    is_near, reference.rests_undisturbed = (
        every(ca.fabs(correction) <= allowed),
        every(ca.fabs(of_state @ x_ref) <= allowed),
    )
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
    if not stage.problem.has_linear_dynamics:
        given.x_ref_successor = stage.dynamics(given.x_ref, given.u_ref)
