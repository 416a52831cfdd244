"""A Kalman filter for z = (x, integrating disturbances):  z+ = F z + G (u, d),  y = H z.

With one mode and all outputs measured it has its steady gain. The covariance is propagated only while it
differs from the steady one: under switching, and from a missing sample until that is forgotten.
"""

from __future__ import annotations

import casadi as ca

from ..problem.problem import Problem
from ..problem.sizes import DISTURBANCES, OUTPUTS
from ..program.algebra import diagonal_matrix, inverse_of_definite
from ..program.flow import at, local, otherwise, procedure, when
from ..program.logic import all_of, any_of, either, every, is_finite, not_, total
from ..program.state import Size, State, Writes, flag, per_mode, single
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
    expected = single(
        "from (u, d) to the outputs at rest without integrating disturbances", OUTPUTS, _DRIVING
    )


class Estimate(State):
    """What the filter remembers. Zeros are a fresh start."""

    z = single("after the last measurement", _ESTIMATED)
    has_begun = flag("there has been one")
    is_guess = flag("z is the user's guess for this sample")
    surplus = single("the covariance of its error, minus the steady one", _ESTIMATED, _ESTIMATED)
    is_unsettled = flag("that is not zero")
    mode = single("that of the last sample")
    d = single("its measured disturbances", DISTURBANCES)


@procedure
def estimate_state(
    problem: Problem, model: Filter, playback: Playback, call: Writes[Arguments], estimate: Writes[Estimate]
) -> None:
    """With an observer: take in `Arguments.measurement`, and give Arguments the state and the disturbances.

    Bad modes or disturbances are refused later, and must leave the filter sound.
    """
    if not problem.observer:
        return
    if problem.preview == 0:
        # The last sample had only a guess of its mode.
        estimate.mode = either(is_mode(problem, call.played), call.played, estimate.mode)
    F, G = at(Filter.F, estimate.mode), at(Filter.G, estimate.mode)
    mode, d = at(Arguments.mode, 0), at(Arguments.d, 0)
    if d.numel():
        now = either(call.has_d, either(is_finite(d), d, estimate.d), 0)
        d, estimate.d = either(estimate.has_begun, estimate.d, now), now
    u = local(ca.vertcat(either(call.has_u_prev, call.u_prev, playback.last_input), d))
    if len(problem.modes) > 1:
        estimate.mode = either(is_mode(problem, mode), mode, estimate.mode)
    H = at(Filter.H, estimate.mode)

    is_steady = all_of(len(problem.modes) == 1, estimate.has_begun, not_(estimate.is_unsettled))
    with when(all_of(is_steady, is_finite(call.measurement))):
        prior = F @ estimate.z + G @ u
        estimate.z = prior + model.gain @ (call.measurement - H @ prior)
    with otherwise():
        _filter_with_covariance(model, (F, G, H), u, call.measurement, estimate)
    call.state, call.integrating = estimate.z[: problem.n], estimate.z[problem.n :]


def _filter_with_covariance(
    model: Filter, matrices: tuple[ca.MX, ca.MX, ca.MX], u: ca.MX, y: ca.MX, estimate: Writes[Estimate]
) -> None:
    (F, G, H), is_measured = matrices, ca.fabs(y) < ca.inf
    y = either(is_measured, y, 0)
    first = model.at_rest @ ca.vertcat(either(is_measured, y, model.expected @ u), u)
    prior = either(estimate.has_begun, F @ estimate.z + G @ u, either(estimate.is_guess, estimate.z, first))
    spread = F @ (model.covariance + estimate.surplus) @ F.T + model.Q
    # A missing output has no row in H, and a noise of its own that nothing else shares.
    mask = diagonal_matrix(is_measured)
    H, noise = mask @ H, mask @ model.R @ mask + diagonal_matrix(not_(is_measured))
    cross = spread @ H.T
    gain = cross @ inverse_of_definite(H @ cross + noise)
    estimate.z = prior + gain @ (y - H @ prior)

    remaining = spread - gain @ cross.T
    surplus, deviation = (remaining + remaining.T) / 2 - model.covariance, ca.sqrt(ca.fabs(ca.diag(spread)))
    estimate.has_begun = any_of(estimate.has_begun, estimate.is_guess, total(is_measured) > 0)
    is_settled = every(ca.fabs(surplus) <= _SETTLED * (deviation @ deviation.T))
    estimate.is_unsettled, estimate.is_guess = all_of(estimate.has_begun, not_(is_settled)), False
    estimate.surplus = either(estimate.is_unsettled, surplus, 0)
