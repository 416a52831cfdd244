"""The envelope below which V need not fall, chosen so that the user's own MPC stays within it.

Near the reference that MPC is a linear feedback. If it converges, the envelope's gain is above the sum of its
responses to a disturbance, so the ADC never acts there. docs/proofs.md has the proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.cost import Cost, cost_weights
from ..model.validation import Array
from .decrease_ratio import Coordinates
from .plant import Limits, Plant

# The envelope loses at most this share per step, and at most this share of what the user's loop loses.
_SLOWEST_LOSS, _SHARE_OF_LOSS = 1e-3, 0.1
# Its gain has this factor to spare, and is at least the second where bounds or l1 terms bend the loop.
_SAFETY, LEAST_GAIN = 2.0, 10.0
# The gain of a loop that needs the ADC, if it has soft bounds to keep.
_GAIN_FOR_SOFT_BOUNDS = 3.0
_STANDSTILL = 1 - 1e-9
_EXACT_STEPS, _LONGEST_PERIOD, _DOUBLINGS = 32, 256, 40


@dataclass(frozen=True)
class Envelope:
    """e+ = max(decay e, gain |w|) for each disturbance w, in the norm of P.

    `is_needed` says that the user's MPC does not converge by itself near the reference.
    """

    gain: float
    decay: float
    is_needed: bool


@dataclass(frozen=True)
class UserLoop:
    """The user's MPC with quadratic `costs`. If `is_linear`, it is that everywhere, and else near rest."""

    plant: Plant
    costs: Sequence[Cost]
    horizon: int
    is_linear: bool
    has_soft_bounds: bool


def input_decay(limits: Limits | None, n: int, p: int) -> float:
    """The share of its distance by which any input can near any steady one in a step. 0 if none is known."""
    if limits is None:
        return 1.0
    on_u, on_du = limits.rows[:, n : n + p], limits.rows[:, n + p :]
    is_plain = ~limits.rows[:, :n].any(axis=1) & (np.count_nonzero(on_u, axis=1) == 1)
    share = 1.0
    for row in np.flatnonzero(on_du.any(axis=1)):
        column = on_u[is_plain, on_du[row].nonzero()[0][0]]
        width = sum(
            (limits.bounds[is_plain][side * column > 0] / np.abs(column[side * column > 0])).min(
                initial=np.inf
            )
            for side in (1, -1)
        )
        share = min(share, max(limits.bounds[row], 0) / width if width > 0 else 1.0)
    return float(share)


def input_weight(plant: Plant, P: Array, share: float) -> Array:
    """S in the norm |x|_P + |u_prev|_S, which falls while the input nears the steady one by this share."""
    return np.asarray(
        max(2 * (1 - share) / share, 1) ** 2 * (plant.B.swapaxes(1, 2) @ P @ plant.B).sum(axis=0)
    )


def converges(plant: Plant, costs: Sequence[Cost], horizon: int) -> bool:
    """Whether the user's MPC does so near the reference."""
    has_rate = any(cost_weights(cost, plant.n, plant.p)["input_rate"].any() for cost in costs)
    return _slowest_pole(_closed_loop(plant, costs, horizon, has_rate)) < _STANDSTILL


def own_decrease(user: UserLoop, P: Array) -> float:
    """The least share by which V falls in a step of the user's MPC, if that has no rate terms."""
    states = Coordinates(user.plant, P)
    loop = _closed_loop(user.plant, user.costs, user.horizon, has_rate=False)
    return float(1 - np.linalg.norm(states.to_z @ loop @ states.to_x, 2, axis=(1, 2)).max() ** 2)


def fit_envelope(user: UserLoop, P: Array, S: Array | None, rate: float) -> Envelope:
    """For an ADC under which V falls to `rate` times itself in one step; 0 if it may take longer.

    `S` weighs the previous input, where that matters.
    """
    from scipy.linalg import block_diag

    plant = user.plant
    loop = _closed_loop(plant, user.costs, user.horizon, has_rate=S is not None)
    states = Coordinates(plant, P)
    # The previous input always counts a little, so that the norm is one.
    inputs = np.zeros((0, 0)) if S is None else np.linalg.cholesky(S + np.diag(1e-9 * np.diag(S) + 1e-300)).T
    with np.errstate(all="ignore"):
        loop = block_diag(states.to_z, inputs) @ loop @ block_diag(states.to_x, np.linalg.inv(inputs))
        responses = _products(loop, len(loop) * -(-_EXACT_STEPS // len(loop)))
    if not (radius := _slowest_pole(loop)) < _STANDSTILL:
        return Envelope(_GAIN_FOR_SOFT_BOUNDS * user.has_soft_bounds, 1 - _SLOWEST_LOSS, is_needed=True)

    decay = 1 - min(_SLOWEST_LOSS, _SHARE_OF_LOSS * (1 - radius))
    has_no_use = user.is_linear and S is None and states.n == plant.n
    if has_no_use and np.linalg.norm(loop, 2, axis=(1, 2)).max() ** 2 < rate:
        return Envelope(0.0, decay, is_needed=False)
    gain = _SAFETY * _summed_norms(responses, decay)
    return Envelope(gain if user.is_linear else max(gain, LEAST_GAIN), decay, is_needed=False)


def _closed_loop(plant: Plant, costs: Sequence[Cost], horizon: int, has_rate: bool) -> Array:
    """The steps of the user's MPC without constraints, over one period. An l1 weight counts squared."""
    from scipy.linalg import block_diag

    n, p = plant.n, plant.p
    size, modes = n + p * has_rate, _typical_modes(plant)
    G = np.zeros((len(plant.A), size, size + p))
    G[:, :n, :n], G[:, :n, size:], G[:, n:, size:] = plant.A, plant.B, np.eye(size - n, p)
    weights, H = [cost_weights(cost, n, p) for cost in costs], np.zeros((len(costs), size + p, size + p))
    for i, w in enumerate(weights):
        Q, R = w["Q"] + np.diag(w["state_l1"] ** 2), w["R"] + np.diag(w["input_l1"] ** 2)
        change = np.hstack([np.zeros((p, n)), -np.eye(p, size - n), np.eye(p)])
        H[i] = block_diag(Q, np.zeros((size - n, size - n)), R) + change.T @ w["input_rate"] @ change
    windows = np.array(modes)[(np.arange(len(modes))[:, None] + np.arange(horizon)) % len(modes)]
    cost_to_go = np.array([block_diag(w["terminal"], np.zeros((size - n,) * 2)) for w in weights])[
        windows[:, -1]
    ]
    with np.errstate(all="ignore"):
        for mode in windows.T[::-1]:
            F = np.nan_to_num(H[mode] + G[mode].swapaxes(1, 2) @ cost_to_go @ G[mode])
            K = -np.linalg.pinv(F[:, size:, size:], 1e-14, hermitian=True) @ F[:, size:, :size]
            later, cost_to_go = cost_to_go, F[:, :size, :size] + F[:, :size, size:] @ K
            cost_to_go = (cost_to_go + cost_to_go.swapaxes(1, 2)) / 2
            if len(modes) == 1 and np.allclose(cost_to_go, later, rtol=1e-10, atol=0):
                break
    return np.asarray(G[modes, :, :size] + G[modes, :, size:] @ K)


def _typical_modes(plant: Plant) -> list[int]:
    """A period of the schedule, or else a seeded walk under the switching."""
    graph, rng, nodes = plant.graph, np.random.default_rng(0), [0]
    is_periodic = all(len(successors) == 1 for successors in graph.successors)
    while len(nodes) < _LONGEST_PERIOD:
        if (node := int(rng.choice(graph.successors[nodes[-1]]))) == 0 and is_periodic:
            break
        nodes.append(node)
    return [graph.modes[node] for node in nodes]


def _products(loop: Array, steps: int) -> Array:
    """The maps from the first state to each of the following."""
    products = [np.eye(loop.shape[1])]
    for k in range(steps):
        products.append(loop[k % len(loop)] @ products[-1])
    return np.array(products)


@np.errstate(all="ignore")
def _slowest_pole(loop: Array) -> float:
    """Its magnitude, per step."""
    period = _products(loop, len(loop))[-1]
    radius = np.abs(np.linalg.eigvals(period)).max() if np.isfinite(period).all() else np.inf
    return float(radius ** (1 / len(loop)))


def _summed_norms(responses: Array, decay: float) -> float:
    """Of all responses, each over decay^k. Beyond those given, a doubling of k counts at its larger end."""
    steps = len(responses) - 1
    norms = np.linalg.norm(responses, 2, axis=(1, 2)) / decay ** np.arange(steps + 1)
    total, response, last = norms.sum(), responses[-1] / decay**steps, norms[-1]
    for _ in range(_DOUBLINGS):
        if steps * last < 1e-3 * total:
            break
        response = response @ response
        norm = np.linalg.norm(response, 2)
        total, last, steps = total + steps * max(norm, last), norm, 2 * steps
    return float(total)
