"""Choices of P in V = x'Px."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.cost import Cost, cost_weights
from ..model.systems import System
from ..model.validation import Array, as_weight
from .decrease_ratio import Windows, gram
from .lmi import LmiSolver, LmiSolverName
from .plant import Limits, Plant, as_plant
from .stabilisability import slowest_fixed_eigenvalue

# The fastest decay of V per step that a design aims at unasked. Faster needs larger inputs.
DEFAULT_DECAY = 0.9
_AVERAGING_STEPS = 100
_SMALLEST_MARGIN = 1e-9


@dataclass(frozen=True)
class Candidate:
    """A P to try, and a decay of V per step that moderate gains should reach with it."""

    P: Array
    rate: float = DEFAULT_DECAY


def common_lyapunov(system: System, *, solver: LmiSolverName = "clarabel") -> Array | None:
    """A common quadratic control Lyapunov function V = x'Px, or None if none is found.

    From every x other than 0, every mode has an input that makes V fall in one step. P is returned
    only after the exact test has confirmed that; its largest eigenvalue is 1.
    """
    plant = as_plant(system, "arbitrary")
    if plant.local:
        raise TypeError("system must have linear modes; pass their .linearize() for a local answer")
    return common_matrix(plant, LmiSolver(solver))


def common_matrix(plant: Plant, solver: LmiSolver) -> Array | None:
    """Try a Riccati solution, then the LMI: in that solution's coordinates, and in the plant's own."""
    guesses = [candidate.P for candidate in riccati_candidates(plant, *stage_weights(None, plant))]
    for guess in [*guesses[-1:], np.eye(plant.n)]:
        if _falls_in_one_step(plant, guess):
            return guess / np.linalg.norm(guess, 2)
        windows = Windows(plant, guess, 1)
        X = solver.common_lyapunov(windows.A, windows.B)
        P = None if X is None else definite(windows.to_z.T @ np.linalg.pinv(X) @ windows.to_z)
        if P is not None and _falls_in_one_step(plant, P):
            return P / np.linalg.norm(P, 2)
    return None


def costs_per_mode(cost: Cost | Sequence[Cost] | None, plant: Plant) -> Sequence[Cost]:
    costs = [cost or Cost()] * len(plant.A) if cost is None or isinstance(cost, Cost) else cost
    if not isinstance(costs, Sequence) or not all(isinstance(entry, Cost) for entry in costs):
        raise TypeError("cost must be a Cost, or a list with one Cost per mode")
    if len(costs) != len(plant.A):
        raise ValueError(f"cost must list one Cost for each of the {len(plant.A)} modes, got {len(costs)}")
    return costs


def stage_weights(cost: Cost | Sequence[Cost] | None, plant: Plant) -> tuple[Array, Array]:
    """Positive definite Q and R, one per mode, in the units of `cost`. An l1 weight counts squared."""
    costs = costs_per_mode(cost, plant)
    all_Q, all_R = [], []
    for entry, B in zip(costs, plant.B, strict=True):
        terms = cost_weights(entry, plant.n, plant.p)
        Q = terms["Q"] + np.diag(terms["state_l1"] ** 2)
        Q = next(weight for weight in (Q, terms["terminal"], np.eye(plant.n)) if weight.any())
        scales = np.diag(Q)
        Q = Q + 1e-4 * np.diag(np.where(scales > 0, scales, scales[scales > 0].min()))
        R = terms["R"] + terms["input_rate"] + np.diag(terms["input_l1"] ** 2)
        # An input without a weight is charged for its effect on the state.
        effect = np.diag(B.T @ Q @ B)
        all_Q.append(Q)
        all_R.append(R + np.diag(np.where(np.diag(R) > 0, 1e-6 * np.diag(R), np.where(effect, effect, 1.0))))
    return np.array(all_Q), np.array(all_R)


def riccati_candidates(plant: Plant, Q: Array, R: Array, decay: float | None = None) -> list[Candidate]:
    """Costs-to-go as V, best first. Those that are numerically singular are left out."""
    if len(plant.A) > 1:
        P = definite(averaged_cost_to_go(plant, Q, R))
        return [] if P is None else [Candidate(P)]
    A, B = plant.A[0], plant.B[0]
    if plant.gains is not None:
        A, B, Q = A + B @ plant.gains[0], B[:, :0], Q + plant.gains.swapaxes(1, 2) @ R @ plant.gains
    plain = _cost_to_go(A, B, Q[0], R[0], 1.0)
    if plain is None:
        return []
    # The plain cost-to-go can fall very slowly in directions that the cost hardly weighs, which would
    # leave a useless epsilon. So ask of every direction what the regulator's median pole achieves.
    poles = np.linalg.eigvals(plant.A + plant.B @ regulator(plant, plain, R))
    wanted = max(DEFAULT_DECAY, float(np.median(np.abs(poles))) ** 2) if decay is None else decay**2
    rate = max(wanted, (abs(slowest_fixed_eigenvalue(A, B)) ** 2 + (decay or 1.0)) / 2)
    fast = _cost_to_go(A, B, Q[0], R[0], rate)
    return [Candidate(P, rate) for P in (fast, plain) if P is not None]


def bryson_rule(plant: Plant, Q: Array, R: Array, limits: Limits, decay: float | None) -> tuple[Array, Array]:
    """Add (signal / bound)^2 for each limit to the stage cost, as far as that widens the level set.

    A cost-to-go that ignores the limits can have level sets that are thin where the limits are wide.
    """
    positive = limits.bounds > 0
    on_x, on_u, on_du = np.split(
        limits.rows[positive] / limits.bounds[positive, None], [plant.n, plant.n + plant.p], axis=1
    )
    on_u = on_u + on_du
    if not (on_x.any() or on_u.any()):
        return Q, R

    def measure(Q: Array, R: Array) -> tuple[float, float, float]:
        """Level and mean radius of the set in which the regulator respects the limits, and its speed."""
        for candidate in riccati_candidates(plant, Q, R, decay)[:1]:
            signals = on_x + on_u @ regulator(plant, candidate.P, R)
            peak = np.einsum("mri,ij,mrj->mr", signals, np.linalg.inv(candidate.P), signals).max()
            if peak > 0:
                radius = np.exp(-np.linalg.slogdet(candidate.P)[1] / plant.n / 2) / np.sqrt(peak)
                return 1 / peak, radius, 1 - candidate.rate
        return 1.0, 0.0, 0.0

    level, _, own_speed = measure(Q, R)
    shares = [0.0, *(level * np.logspace(0, 5, 6))]
    blends = [(Q + share * gram(on_x), R + share * gram(on_u)) for share in shares]
    _, radii, speeds = np.transpose([measure(*blend) for blend in blends])
    # Ever slower regulators have ever wider level sets, and would leave a useless epsilon.
    radii[speeds < own_speed / 4] = 0.0
    # Stay as close to the user's cost as a nearly widest level set allows.
    return blends[int(np.argmax(radii >= 0.8 * radii.max()))]


def regulator(plant: Plant, P: Array, R: Array) -> Array:
    """Per mode, the given gain or the one that minimises u'Ru + V(x+)."""
    if plant.gains is not None:
        return plant.gains
    BtP = plant.B.swapaxes(1, 2) @ P
    return -np.linalg.pinv(R + BtP @ plant.B, hermitian=True) @ BtP @ plant.A


def _cost_to_go(A: Array, B: Array, Q: Array, R: Array, rate: float) -> Array | None:
    """The Riccati solution for (A, B) / sqrt(rate). Its regulator achieves V(x+) <= rate V(x)."""
    from scipy.linalg import solve_discrete_are

    if not B.size:
        B, R = np.zeros((len(A), 1)), np.eye(1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return definite(solve_discrete_are(A / np.sqrt(rate), B / np.sqrt(rate), (Q + Q.T) / 2, R))
    except (ValueError, np.linalg.LinAlgError):
        return None


def averaged_cost_to_go(plant: Plant, Q: Array, R: Array) -> Array:
    """The expected cost-to-go if each mode is drawn at random, stopped early if it diverges."""
    A, B, P = plant.A, plant.B, Q.mean(axis=0)
    start = np.trace(P)
    for _ in range(_AVERAGING_STEPS):
        K = regulator(plant, P, R)
        closed = A + B @ K
        P = (Q + K.swapaxes(1, 2) @ R @ K + closed.swapaxes(1, 2) @ P @ closed).mean(axis=0)
        if np.trace(P) > 1e16 * start:
            break
    return P


def definite(P: Array) -> Array | None:
    try:
        as_weight(P := (P + P.T) / 2, "P", definite=True)
    except ValueError:
        return None
    return P


def _falls_in_one_step(plant: Plant, P: Array) -> bool:
    return Windows(plant, P, 1).best_feedback(np.ones(1))[1].ratio < 1 - _SMALLEST_MARGIN
