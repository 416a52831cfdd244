"""Loops with a limited preview: plants, modes, an opponent, and what the certificate promises of them."""

from functools import cache

import numpy as np
from design_oracles import obeys, pendulum

import flexmpc_casadi as fm
from flexmpc_casadi.control.state_transfer import restore, snapshot

N, START = 8, np.array([0.1, 0.0])
# Inputs are so dear that the cost alone would let the pendulum fall.
LAZY = fm.Cost([10, 1], 1000)
LOSSES, LIMITS = fm.Switching(max_dwell={1: 4}), fm.Constraints(-5, 5, x_max=[0.2, None])


@cache
def lossy_design(preview=0, limits=None):
    cost = fm.Cost([10, 1], 1)
    return fm.design_weights(pendulum(), cost=cost, switching=LOSSES, constraints=limits, preview=preview)


def lossy(preview=0, limits=None, system=None, **options):
    return fm.FlexMPC(system or pendulum(), LAZY, lossy_design(preview, limits), N, limits, **options)


def seeded(seed, sizes=None):
    """Modes scattered about an unstable plant, in units that differ widely for every other seed."""
    rng = np.random.default_rng(seed)
    n, p = sizes or (int(rng.integers(2, 5)), int(rng.integers(1, 3)))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, p))
    A *= rng.uniform(1, 1.3) / np.abs(np.linalg.eigvals(A)).max()
    units = 10 ** (seed % 2 * rng.uniform(-2, 2, (n, 1)))
    rules = [{}, {"min_dwell": 2}, {"max_dwell": {1: 2}}, {"at_most": {1: (1, 3)}}][seed // 2 % 4]
    is_lost = "max_dwell" in rules or "at_most" in rules
    modes = [
        fm.LinearSystem(
            units * (A + 0.1 * rng.normal(size=(n, n))) / units.T,
            units * (B + 0.1 * rng.normal(size=(n, p))) * (not (is_lost and mode)),
        )
        for mode in range(2)
    ]
    return fm.SwitchedSystem(modes), fm.Switching(**rules), seed % 3


def allowed_after(modes, switching):
    return [mode for mode in (0, 1) if obeys((*modes[-12:], mode), switching)]


def random_modes(switching, length, rng, first=()):
    modes = list(first)
    while len(modes) < length:
        modes.append(int(rng.choice(allowed_after(modes, switching))))
    return modes


def told(preview, modes, k, guess=()):
    """The arguments of `step` at sample k."""
    last = {"last_mode": modes[k - 1]} if k and not preview else {}
    return {"modes": [*modes[k : k + preview], *guess] or None, **last}


def successor(system, mode, x, u):
    return system.modes[mode].A @ x + system.modes[mode].B @ u


def values(decrease, states):
    return np.einsum("ki,ij,kj->k", states, np.atleast_2d(decrease.P), states)


def assert_keeps_the_promise(decrease, states, least=1e-200):
    """V falls by epsilon within m steps, again and again, and stays below the overshoot in between."""
    start, certificate, V = 0, decrease.certificate, values(decrease, states).tolist()
    for k in range(1, len(V)):
        if V[start] < least * V[0]:
            return
        assert V[k] <= certificate.overshoot * V[start]
        if V[k] <= (1 - decrease.epsilon) * V[start]:
            start = k
            assert V[k] <= certificate.decay**k * V[0]
        assert k - start < decrease.order


def against_opponent(mpc, switching, x, steps):
    """The states under one who tries each mode that it may reveal, and takes the largest V after its step."""
    system, decrease, runner = mpc.system, mpc.decrease, mpc._runner
    preview, states = decrease.certificate.preview, [np.asarray(x, dtype=float)]
    modes = [0] * max(preview - 1, 0)

    def outcome(k, mode):
        before, ahead, x = snapshot(runner), [*modes, mode], states[k]
        for j in range(k, k + max(preview, 1)):
            x = successor(system, ahead[j], x, mpc.step(x, **told(preview, ahead, j)))
            allowed = allowed_after(ahead, switching)
            ahead.append(ahead[-1] if ahead[-1] in allowed else allowed[0])
        restore(runner, before)
        return x @ decrease.P @ x

    mpc.reset()
    for k in range(steps):
        modes.append(max(allowed_after(modes, switching), key=lambda mode, k=k: outcome(k, mode)))
        states.append(successor(system, modes[k], states[k], mpc.step(states[k], **told(preview, modes, k))))
        assert mpc.plan.certified and not mpc.plan.promise_missed
    return np.array(states)
