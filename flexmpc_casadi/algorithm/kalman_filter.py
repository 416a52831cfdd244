"""A Kalman filter for z = (x, loads):  z+ = F z + G (u, d),  y = H z.

With one mode and all outputs measured it has its steady gain. The covariance is propagated only while it
differs from the steady one: under switching, and from a missing sample until that is forgotten.
"""

from __future__ import annotations

import casadi as ca

from ..problem.problem import Problem
from ..problem.sizes import DISTURBANCES, OUTPUTS
from ..program.algebra import diagonal_matrix, inverse_of_definite
from ..program.logic import all_of, any_of, either, every, is_finite, not_, total
from ..program.state import Size, State, Writes, flag, per_mode, single
from ..program.statements import Body, If, Once, Pick
from .arguments import Arguments, is_mode
from .playback import Playback

_ESTIMATED = Size(Problem, lambda problem: problem.n + problem.n_integrating)
_DRIVING = Size(Problem, lambda problem: problem.p + problem.system.n_disturbances)
_KNOWN = Size(Problem, lambda problem: problem.system.n_outputs + problem.p + problem.system.n_disturbances)

# A covariance within this share of the steady one is taken for it.
_SETTLED = 1e-8


class Filter(State):
    """Set from Python by `filter_values`."""

    F = per_mode("z+ = F z + G (u, d)", _ESTIMATED, _ESTIMATED)
    G = per_mode("z+ = F z + G (u, d)", _ESTIMATED, _DRIVING)
    H = per_mode("y = H z", OUTPUTS, _ESTIMATED)
    Q = single("the covariance of what is added to z", _ESTIMATED, _ESTIMATED)
    R = single("that of what is added to y", OUTPUTS, OUTPUTS)
    covariance = single("the steady one of the error, after a measurement", _ESTIMATED, _ESTIMATED)
    gain = single("the steady gain", _ESTIMATED, OUTPUTS)
    at_rest = single("from (y, u, d) to the z that would stay as it is", _ESTIMATED, _KNOWN)
    expected = single("from (u, d) to the outputs at rest without loads", OUTPUTS, _DRIVING)


class Estimate(State):
    """What the filter remembers. Zeros are a fresh start."""

    z = single("after the last measurement", _ESTIMATED)
    has_begun = flag("there has been one")
    is_guess = flag("z is the user's guess for this sample")
    surplus = single("the covariance of its error, minus the steady one", _ESTIMATED, _ESTIMATED)
    is_unsettled = flag("that is not zero")
    mode = single("that of the last sample")
    d = single("its measured disturbances", DISTURBANCES)


class _Reading(State, private=True):
    zero = single("stays 0")
    mode = single("the mode that is announced for this sample")
    d = single("the disturbances that are given for it", DISTURBANCES)
    F = single("of the last sample's mode", _ESTIMATED, _ESTIMATED)
    G = single("of the last sample's mode", _ESTIMATED, _DRIVING)
    H = single("of this sample's mode", OUTPUTS, _ESTIMATED)
    u = single("the last input and disturbances", _DRIVING)
    is_complete = flag("every output is measured")
    is_regular = flag("it is a sample like most: after the first, complete, and with the steady gain")


def observe(problem: Problem) -> Body:
    """Statements that take in `Arguments.measurement`, and give Arguments the state and the loads."""
    return [
        *([Once(_take_last_mode)] if problem.preview == 0 else []),
        Pick(_Reading.F, Filter.F, Estimate.mode, __name__),
        Pick(_Reading.G, Filter.G, Estimate.mode, __name__),
        Pick(_Reading.mode, Arguments.mode, _Reading.zero, __name__),
        Pick(_Reading.d, Arguments.d, _Reading.zero, __name__),
        Once(_begin_sample),
        Pick(_Reading.H, Filter.H, Estimate.mode, __name__),
        If(_Reading.is_regular, [Once(_filter_steadily)], otherwise=[Once(_filter_in_full)]),
        Once(_hand_over),
    ]


def _take_last_mode(problem: Problem, call: Arguments, estimate: Writes[Estimate]) -> None:
    """The last sample had only a guess of it."""
    estimate.mode = either(is_mode(problem, call.played), call.played, estimate.mode)


def _begin_sample(
    problem: Problem,
    call: Arguments,
    playback: Playback,
    reading: Writes[_Reading],
    estimate: Writes[Estimate],
) -> None:
    """Bad modes or disturbances are refused later, and must leave the filter sound."""
    if reading.d.numel():
        d = either(call.has_d, either(is_finite(reading.d), reading.d, estimate.d), 0)
        before, estimate.d = either(estimate.has_begun, estimate.d, d), d
    else:
        before = reading.d
    reading.u = ca.vertcat(either(call.has_u_prev, call.u_prev, playback.last_input), before)
    if (count := len(problem.modes)) > 1:
        estimate.mode = either(is_mode(problem, reading.mode), reading.mode, estimate.mode)
    reading.is_complete = is_finite(call.measurement)
    reading.is_regular = all_of(
        count == 1, estimate.has_begun, reading.is_complete, not_(estimate.is_unsettled)
    )


def _filter_steadily(model: Filter, call: Arguments, reading: _Reading, estimate: Writes[Estimate]) -> None:
    prior = reading.F @ estimate.z + reading.G @ reading.u
    estimate.z = prior + model.gain @ (call.measurement - reading.H @ prior)


def _filter_in_full(model: Filter, call: Arguments, reading: _Reading, estimate: Writes[Estimate]) -> None:
    is_measured = ca.fabs(call.measurement) < ca.inf
    y = either(is_measured, call.measurement, 0)
    first = model.at_rest @ ca.vertcat(either(is_measured, y, model.expected @ reading.u), reading.u)
    prior = either(
        estimate.has_begun,
        reading.F @ estimate.z + reading.G @ reading.u,
        either(estimate.is_guess, estimate.z, first),
    )
    spread = reading.F @ (model.covariance + estimate.surplus) @ reading.F.T + model.Q
    # A missing output has no row in H, and a noise of its own that nothing else shares.
    mask = diagonal_matrix(is_measured)
    H, noise = mask @ reading.H, mask @ model.R @ mask + diagonal_matrix(not_(is_measured))
    cross = spread @ H.T
    gain = cross @ inverse_of_definite(H @ cross + noise)
    estimate.z = prior + gain @ (y - H @ prior)

    remaining = spread - gain @ cross.T
    surplus, deviation = (remaining + remaining.T) / 2 - model.covariance, ca.sqrt(ca.fabs(ca.diag(spread)))
    estimate.has_begun = any_of(estimate.has_begun, estimate.is_guess, total(is_measured) > 0)
    is_settled = every(ca.fabs(surplus) <= _SETTLED * (deviation @ deviation.T))
    estimate.is_unsettled, estimate.is_guess = all_of(estimate.has_begun, not_(is_settled)), False
    estimate.surplus = either(estimate.is_unsettled, surplus, 0)


def _hand_over(problem: Problem, estimate: Estimate, call: Writes[Arguments]) -> None:
    call.state = estimate.z[: problem.n]
    if problem.n_integrating:
        call.integrating = estimate.z[problem.n :]
