"""The envelope below which V need not fall. It decays by itself, and rises only with a disturbance.

    e = min(gain |z|, max(decay e, gain |z - predicted z|)),     |z| = |x|_P + |u_prev|_S

Here z is the deviation from the reference, so a new set-point is a disturbance too.
"""

from __future__ import annotations

import casadi as ca

from ...problem.sizes import RATE_INPUTS
from ...problem.stage import Stage, quadratic
from ...program.flow import at, local, procedure, when
from ...program.logic import all_of, either, not_
from ...program.state import State, Writes, flag, single
from ..outcome import Outcome
from ..playback import Playback


class EnvelopeData(State):
    """Set from Python by `safeguard_values`."""

    gain = single("0 where there is no envelope")
    decay = single("of the envelope, per step")
    S = single("the weight of the previous input in the norm", RATE_INPUTS, RATE_INPUTS)
    input_decay = single(
        "by what share the rate bounds let the input near the steady one; 1 if that is of no concern"
    )


class Envelope(State, owner="algorithm.stability"):
    root = single("e, unscaled; 0 at a fresh start")
    is_current = flag("it is that of this sample")


def norm(stage: Stage, data: EnvelopeData, x: ca.MX, u_prev: ca.MX) -> ca.MX:
    """Of scaled deviations. Its first term is the root of V."""
    squares = [quadratic(stage.data.P, x), *([quadratic(data.S, u_prev)] if stage.problem.has_rate else [])]
    return sum((ca.sqrt(stage.scaled.V_gain * ca.fmax(square, 0)) for square in squares), ca.MX(0))


@procedure
def update_envelope(stage: Stage, data: EnvelopeData, playback: Playback, envelope: Writes[Envelope]) -> None:
    with when(all_of(data.gain > 0, not_(envelope.is_current))):
        last_step = local(ca.fmax(playback.position - 1, 0))
        x, x_ref = at(Outcome.states, playback.position), at(Outcome.x_ref, playback.position)
        u, u_ref = at(Outcome.inputs, last_step), at(Outcome.u_ref, last_step)
        scaled = stage.scaled
        to_scale = either(envelope.root > 0, scaled.inverse_scale, 0)
        miss = norm(
            stage, data, scaled.start - to_scale * (x - x_ref), scaled.start_input - to_scale * (u - u_ref)
        )
        decayed = data.decay**playback.position * envelope.root / scaled.root_unit
        fresh = data.gain * norm(stage, data, scaled.start, scaled.start_input)
        envelope.root = scaled.root_unit * ca.fmin(fresh, ca.fmax(decayed, data.gain * miss))
        envelope.is_current = True
