"""Restate the problem in units of the present state: tolerances are absolute, and the state goes to zero."""

from __future__ import annotations

from functools import reduce

import casadi as ca

from ..program.algebra import stack
from ..program.flow import backward, forward, procedure, when, without_derivatives
from ..program.logic import all_of, either, equal, largest
from ..program.state import State, Writes, single
from .instance import Instance
from .sizes import LINEAR_ROWS
from .stage import UNIT_TOLERANCE, Stage, quadratic

# The solver aims this far inside the ADC, so that the true inequality holds on the returned inputs.
TIGHTENING = 1e-8
# Where bounds or the previous input force a motion far above the state, V is resolved only down to
# this share of V at that motion.
RESOLUTION = 1e-14
# Smaller states count as zero. The user's functions get unscaled arguments and underflow sooner.
_REST, _REST_OF_OWN_FUNCTIONS = 1e-250, 1e-60
# Multiples of the dynamics' rounding noise: a smaller state counts as zero; the least scale.
_REST_IN_NOISE, _SCALE_IN_NOISE = 1e7, 1e11
_NOISE_IN_ROUNDINGS = 100
# A reference that the model cannot follow keeps the state at a distance. V need not fall below its value
# at this multiple of the affine term, summed over the horizon. So does a y_ref that is out of reach.
_AFFINE_ALLOWANCE = 10
# The scale keeps a linear cost within this multiple of the quadratic terms, which would else be lost.
_MOST_LINEAR_COST = 1e3
# The relative step that finds the curvature of the user's V, and how far V must lie below that to be
# near another zero than the reference.
_CURVATURE_STEP, _OTHER_ZERO = 1e-4, 100


class _Probe(State, private=True):
    size = single("the largest deviation that the instance starts with or is forced into, in units")
    slack = single("the least that the reference leaves in each row, and at most 0", LINEAR_ROWS)
    affine_term = single("the sum over the horizon of the root of V at the affine term, unscaled")
    own_cost = single(
        "the largest change of the user's cost or l1 weights over one unit, divided by the scale"
    )


@procedure
def scale(stage: Stage, probe: Writes[_Probe]) -> None:
    """Fill Instance."""
    backward(_find_first_references)
    # The solution does not depend on the scales, so derivatives may treat them as constants.
    with without_derivatives():
        _measure_state(stage, probe)
        forward(_measure_forced_motion)
        probe.size = ca.fmax(probe.size, largest(-probe.slack / stage.data.row_unit))
        if stage.problem.has_affine_term:
            with when(stage.given.is_affine):
                forward(_measure_affine_term)
        _choose_scale()
        forward(_probe_own_cost)
        _choose_cost_scale()
        _scale_rounding()
    _normalise()


def _find_first_references(stage: Stage, scaled: Writes[Instance]) -> None:
    given = stage.given
    scaled.first_x_ref, scaled.first_u_ref = given.x_ref, given.u_ref
    scaled.first_window_ref = ca.horzcat(given.u_ref, scaled.first_window_ref)[:, : stage.problem.q]


def _measure_state(stage: Stage, probe: Writes[_Probe]) -> None:
    data, given, scaled = stage.data, stage.given, stage.scaled
    size = largest(ca.fabs(given.state - scaled.first_x_ref) / data.state_unit)
    if stage.problem.has_rate:
        size = ca.fmax(size, largest(ca.fabs(given.u_prev - scaled.first_u_ref) / data.input_unit))
    if stage.problem.q:
        size = ca.fmax(size, largest(ca.fabs(given.carried - scaled.first_window_ref) / data.input_unit))
    probe.size, probe.own_cost, probe.affine_term, probe.slack = ca.fmax(size, data.least_scale), 0, 0, 0


def _measure_forced_motion(stage: Stage, probe: Writes[_Probe]) -> None:
    if stage.problem.has_rate:
        probe.size = ca.fmax(probe.size, largest(ca.fabs(stage.given.u_ref_drop) / stage.data.input_unit))
    if stage.problem.has_term("output"):
        linear_cost = largest(ca.fabs(stage.given.linear_cost) * stage.data.state_unit)
        probe.size = ca.fmax(
            probe.size, linear_cost / (_MOST_LINEAR_COST * stage.data.quadratic_unit + 1e-300)
        )
    slacks = [
        either(stage.has_rows(rows), reduce(ca.fmin, stage.row_slack(rows).values()), 0)
        for rows in stage.problem.rows
    ]
    probe.slack = ca.fmin(stack(slacks), probe.slack)
    for function in stage.problem.function_rows if stage.problem.has_moving_path else ():
        # Such as an obstacle that comes by. How far it drives the state away is unknown.
        is_violated = largest(stage.function_at(function, stage.given.x_ref, stage.given.u_ref)) > 0
        probe.size = ca.fmax(probe.size, is_violated)


def _measure_affine_term(stage: Stage, probe: Writes[_Probe]) -> None:
    problem, affine_term = stage.problem, stage.given.affine_term
    probe.size = ca.fmax(probe.size, largest(ca.fabs(affine_term) / stage.data.state_unit))
    probe.affine_term += _root_of_V(stage, affine_term)
    if problem.has_term("output"):
        probe.affine_term += either(
            all_of(equal(stage.index, 0), stage.data.counts_shortfall),
            _root_of_V(stage, stage.given.shortfall),
            0,
        )


def _root_of_V(stage: Stage, x: ca.MX) -> ca.MX:
    problem = stage.problem
    if problem.V is None:
        return ca.sqrt(ca.fmax(quadratic(stage.data.P, x), 0))
    return ca.sqrt(stage.own_function(problem.V, x, ca.MX.zeros(problem.p, problem.q)))


@procedure
def _choose_scale(stage: Stage, probe: _Probe, scaled: Writes[Instance]) -> None:
    problem, data, noise = stage.problem, stage.data, stage.data.noise
    if not problem.has_linear_dynamics:
        reference = ca.vertcat(scaled.first_x_ref / data.state_unit, scaled.first_u_ref / data.input_unit)
        noise += 1e-16 * largest(ca.fabs(reference))
    rest = _REST if problem.is_convex else _REST_OF_OWN_FUNCTIONS
    scaled.moving = probe.size > rest + _REST_IN_NOISE * noise
    scaled.scale = either(scaled.moving, ca.fmax(probe.size, _SCALE_IN_NOISE * noise), 1)
    scaled.inverse_scale = 1 / scaled.scale

    start = _on_scale(stage.given.state - scaled.first_x_ref, scaled)
    share = ca.fmax(largest(ca.fabs(start) / data.state_unit), RESOLUTION**0.5)
    error = 1e-16 + noise * scaled.inverse_scale
    if problem.V is None:
        now, at_scale = quadratic(data.P, start), largest(ca.diag(data.P) * data.state_unit**2)
    else:
        window = (
            either(scaled.moving, stage.given.carried - scaled.first_window_ref, 0) if problem.q else start
        )
        now = stage.own_function(problem.V, scaled.scale * start, window)
        at_scale = stage.own_function(
            problem.V, scaled.scale * data.state_unit, ca.MX.zeros(problem.p, problem.q)
        )
        # As for a wrapped angle at 2 pi. What is left of V is then resolved only as well as the state is.
        curved = _curvature(stage, problem.V, scaled.scale * start, window)
        scaled.is_near_other_zero = all_of(curved > _OTHER_ZERO * now, curved < ca.inf)
        at_scale = either(scaled.is_near_other_zero, curved, at_scale)
        left = ca.sqrt(ca.fmax(now / curved, RESOLUTION))
        share = either(scaled.is_near_other_zero, ca.fmin(share, left), share)
        # A V such as 1 - cos keeps its absolute rounding as it vanishes.
        error = ca.fmax(error, either(scaled.is_near_other_zero, 1e-16 / share, 0))
    scaled.tightening = ca.fmin(TIGHTENING + 100 * error / share, 1e-4)
    if problem.has_affine_term:
        allowance = _AFFINE_ALLOWANCE * probe.affine_term * (scaled.inverse_scale if problem.V is None else 1)
        now, share = ca.fmax(now, allowance**2), either(stage.given.is_affine, 1, share)
    scaled.V_gain = 1 / ca.fmax(ca.fmax(now, RESOLUTION * at_scale), 1e-300)
    scaled.V_share = share**2


def _curvature(stage: Stage, V: ca.Function, x: ca.MX, window: ca.MX) -> ca.MX:
    """Half of V's second derivative along the ray through x. For a quadratic form that is V itself."""
    inner, here, outer = (
        stage.own_function(V, factor * x, factor * window)
        for factor in (1 - _CURVATURE_STEP, 1, 1 + _CURVATURE_STEP)
    )
    return (inner + outer - 2 * here) / (2 * _CURVATURE_STEP**2)


def _probe_own_cost(stage: Stage, probe: Writes[_Probe]) -> None:
    for term in stage.problem.timed_l1:
        unit = stage.data.state_unit if term == "state_l1" else stage.data.input_unit
        probe.own_cost = ca.fmax(probe.own_cost, largest(stage.given_l1(term) * unit))
    if not stage.problem.has_own_cost:
        return
    scaled = stage.scaled
    x, u = scaled.scale * stage.data.state_unit, scaled.scale * stage.data.input_unit
    at_reference = stage.own_cost_at_reference()
    for point in ((stage.given.state - scaled.first_x_ref, 0 * u), (x, 0 * u), (0 * x, u)):
        change = ca.fabs(stage.own_cost(*point) - at_reference) * scaled.inverse_scale
        probe.own_cost = ca.fmax(probe.own_cost, either(change < ca.inf, change, 0))


@procedure
def _choose_cost_scale(stage: Stage, probe: _Probe, scaled: Writes[Instance]) -> None:
    estimate = scaled.scale * stage.data.quadratic_unit + stage.data.linear_unit + probe.own_cost
    scaled.cost_scale = either(estimate > 0, estimate, scaled.scale)
    scaled.linear_gain = 1 / scaled.cost_scale
    scaled.quadratic_gain = scaled.scale * scaled.linear_gain


@procedure
def _scale_rounding(stage: Stage, scaled: Writes[Instance]) -> None:
    data, given = stage.data, stage.given
    distance = largest(ca.fabs(given.state - scaled.first_x_ref) / data.state_unit)
    scaled.is_in_noise = distance < _NOISE_IN_ROUNDINGS * largest(given.state_rounding / data.state_unit)
    rounding = given.state_rounding
    if stage.problem.bounds_states:
        scaled.residue = either(given.residue > 0.1 * UNIT_TOLERANCE * scaled.scale, given.residue, 0)
        rounding += scaled.residue * data.state_unit
    x, u = rounding * scaled.inverse_scale, given.input_rounding * scaled.inverse_scale
    signals = {"x": x, "u": u, "du": u, "xu": ca.vertcat(x, u)}
    scaled.row_rounding = stack(
        [
            signals[r.signal] if r.matrix is None else ca.fabs(stage.row_matrix(r)) @ signals[r.signal]
            for r in stage.problem.rows
        ]
    )


@procedure
def _normalise(stage: Stage, scaled: Writes[Instance]) -> None:
    problem, given = stage.problem, stage.given
    scaled.start = _on_scale(given.state - scaled.first_x_ref, scaled)
    scaled.start_input = _on_scale(given.u_prev - scaled.first_u_ref, scaled)
    if not problem.decrease:
        return
    window = _on_scale(given.carried - scaled.first_window_ref, scaled)
    scaled.initial_V = stage.lyapunov(scaled.start, window)
    scaled.root_unit = (scaled.scale if problem.V is None else 1) / ca.sqrt(scaled.V_gain)
    V = either(is_resolved(scaled), scaled.initial_V, 1)
    if problem.alpha is None:
        scaled.bound = (1 - stage.data.epsilon) * V
    else:
        alpha = stage.own_function(problem.alpha, scaled.scale * scaled.start, scaled.scale * window)
        # The built-in V is taken of the scaled state, the user's of the state itself.
        scaled.bound = V - scaled.V_gain * alpha * (scaled.inverse_scale**2 if problem.V is None else 1)


def is_resolved(scaled: Instance) -> ca.MX:
    """Whether V(x_0) lies above the resolution."""
    return scaled.initial_V > 1 - 1e-9


def _on_scale(deviation: ca.MX, scaled: Instance) -> ca.MX:
    return deviation * either(scaled.moving, scaled.inverse_scale, 0)
