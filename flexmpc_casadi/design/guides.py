"""One quadratic function and one gain per node of the automaton, which fall at a fixed rate on every edge.

They prove nothing about the ADC. They steer the sweep that proposes its tables.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model.validation import Array
from .feedback import Coordinates
from .lmi import LmiSolver
from .lyapunov import riccati_candidates, stage_weights
from .plant import Plant

_SLOWEST, _FASTEST = 1 - 1e-5, 0.02
_BISECTIONS = 5


@dataclass(frozen=True, eq=False)
class Guide:
    """With u = K[i] x at node i, |roots[i] x|^2 shrinks to `rate` times itself or less in each step."""

    roots: Array
    K: Array
    rate: float


def find_guides(plant: Plant, solver: LmiSolver) -> list[Guide]:
    """Guides from slow and round to fast and thin. Empty if none is found with a rate below 1."""
    guesses = [candidate.P for candidate in riccati_candidates(plant, *stage_weights(None, plant))]
    for guess in [*guesses, np.eye(plant.n)]:
        if guides := list(_ever_faster(plant, Coordinates(plant, guess), solver)):
            return guides
    return []


def _ever_faster(plant: Plant, frame: Coordinates, solver: LmiSolver) -> Iterator[Guide]:
    """Bisect on the logarithm of -log(rate)."""
    played, successors = plant.automaton.edges
    A, B = frame.A[played], frame.B[played] / np.diag(frame.input_scale)
    if plant.gains is not None:
        A, B = A + frame.B[played] @ plant.gains[played] @ frame.to_x, 0 * B
    solve = solver.node_lyapunov(A, B, successors)

    def attempt(rate: float) -> Guide | None:
        if (answer := solve(rate)) is None:
            return None
        X, Y = answer
        try:
            factor = np.linalg.cholesky(X)
        except np.linalg.LinAlgError:
            return None
        roots, K = np.linalg.inv(factor), Y @ np.linalg.inv(X)
        closed = roots[successors] @ (A + B @ K[:, None]) @ factor[:, None]
        reached = float(np.linalg.norm(closed, 2, axis=(2, 3)).max() ** 2)
        K = K @ frame.to_z / np.diag(frame.input_scale)[:, None]
        return Guide(roots @ frame.to_z, K, reached) if reached < np.sqrt(rate) else None

    if (guide := attempt(_SLOWEST)) is None:
        return
    yield guide
    slow, fast = guide.rate, _FASTEST
    for _ in range(_BISECTIONS):
        if slow <= fast:
            return
        rate = np.exp(-np.sqrt(np.log(slow) * np.log(fast)))
        if (guide := attempt(rate)) is not None and guide.rate < slow:
            slow = guide.rate
            yield guide
        if guide is None or guide.rate > rate:
            fast = rate
