"""The loop that is optimal for the user's cost, and a V that this loop lowers of its own accord."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ..model.cost import Cost, cost_weights
from ..model.validation import Array
from .lyapunov_candidates import (
    DEFAULT_DECAY,
    Candidate,
    averaged_cost_to_go,
    costs_per_mode,
    definite,
    regulator,
    stage_weights,
)
from .plant import Plant

# A loop whose V falls more slowly than this per step does not decay at all, as far as a design can use.
_STANDSTILL = 1 - 1e-6
# V is to fall by this share of what the loop's slowest pole allows. Nearer to 1, P grows without bound.
_SHARE = 0.75
_POWER_STEPS = 100


def lqr_decay_rate(plant: Plant, cost: Cost | Sequence[Cost]) -> float:
    """The decay of V per step in the optimal loop without constraints; 0 if that loop does not decay."""
    if len(plant.A) > 1:
        rate = _mean_square_decay_rate(plant, *stage_weights(cost, plant))
    else:
        loop = _closed_loop(plant, costs_per_mode(cost, plant)[0], with_rate=True)
        rate = 1.0 if loop is None else _decay_rate(loop[0])
    return rate if rate < _STANDSTILL else 0.0


def lqr_candidate(plant: Plant, cost: Cost | Sequence[Cost], Q: Array, R: Array) -> Iterator[Candidate]:
    """The optimal loop's cost-to-go under the positive definite Q and R, if there is such a loop.

    The plain cost-to-go can fall very slowly in directions that the cost hardly weighs, which would leave
    a useless epsilon. Later steps count more here, so that V falls in every direction at nearly the
    rate of the slowest pole.
    """
    from scipy.linalg import solve_discrete_lyapunov

    if len(plant.A) > 1 or plant.gains is not None:
        return
    loop = _closed_loop(plant, costs_per_mode(cost, plant)[0], with_rate=False)
    if loop is None or _decay_rate(loop[0]) >= _STANDSTILL:
        return
    closed, K = loop
    rate = max(DEFAULT_DECAY, 1 - _SHARE * (1 - _decay_rate(closed)))
    stage = Q[0] + K.T @ R[0] @ K
    unit = np.sqrt(np.diag(stage))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        balanced = solve_discrete_lyapunov(
            (closed * unit[:, None] / unit).T / np.sqrt(rate), stage / np.outer(unit, unit)
        )
    if (P := definite(balanced * np.outer(unit, unit))) is not None:
        yield Candidate(P, rate)


def _closed_loop(plant: Plant, cost: Cost, with_rate: bool) -> tuple[Array, Array] | None:
    """A + BK and K of the linear-quadratic regulator. An l1 weight counts squared.

    `with_rate` makes the previous input a state. Otherwise the rate weight counts as one on the input.
    """
    from scipy.linalg import block_diag, solve_discrete_are

    A, B, terms = plant.A[0], plant.B[0], cost_weights(cost, plant.n, plant.p)
    Q, rate = terms["Q"] + np.diag(terms["state_l1"] ** 2), terms["input_rate"]
    R, cross = terms["R"] + rate + np.diag(terms["input_l1"] ** 2), np.zeros_like(B)
    if with_rate and rate.any():
        A, B = block_diag(A, 0 * rate), np.vstack([B, np.eye(plant.p)])
        Q, cross = block_diag(Q, rate), np.vstack([cross, -rate])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = solve_discrete_are(A, B, Q, R, s=cross)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + cross.T)
    except (ValueError, np.linalg.LinAlgError):
        return None
    return (A + B @ K, K) if np.isfinite(K).all() else None


def _decay_rate(closed: Array) -> float:
    return float(np.abs(np.linalg.eigvals(closed)).max() ** 2)


def _mean_square_decay_rate(plant: Plant, Q: Array, R: Array) -> float:
    """The decay in the mean square if each mode is drawn at random, by power iteration."""
    P = averaged_cost_to_go(plant, Q, R)
    closed, growth = plant.A + plant.B @ regulator(plant, P, R), []
    for _ in range(_POWER_STEPS):
        later = (closed.swapaxes(1, 2) @ P @ closed).mean(axis=0)
        if not (size := np.trace(later)) > 0:
            return 0.0
        growth.append(size / np.trace(P))
        P = later / size
    return float(np.exp(np.log(growth[_POWER_STEPS // 2 :]).mean()))
