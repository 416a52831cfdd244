"""Path-dependent Lyapunov functions: a quadratic and a gain per node, which fall on every edge.

They prove nothing about the ADC. They steer the Riccati recursion that proposes its tables.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..model.validation import Array
from .decrease_ratio import Coordinates
from .lmi import LmiSolver
from .lyapunov_candidates import riccati_candidates, stage_weights
from .plant import Plant

_SLOWEST, _FASTEST = 1 - 1e-5, 0.02
_BISECTIONS = 5


@dataclass(frozen=True, eq=False)
class PathLyapunov:
    """With u = K[i] x at node i, |roots[i] x|^2 shrinks to `rate` times itself or less in each step."""

    roots: Array
    K: Array
    rate: float


def path_lyapunov_functions(plant: Plant, solver: LmiSolver) -> list[PathLyapunov]:
    """From slow and round to fast and thin. Empty if none is found with a rate below 1."""
    guesses = [candidate.P for candidate in riccati_candidates(plant, *stage_weights(None, plant))]
    for guess in [*guesses, np.eye(plant.n)]:
        if functions := list(_bisect_decay_rate(plant, Coordinates(plant, guess), solver)):
            return functions
    return []


def _bisect_decay_rate(plant: Plant, frame: Coordinates, solver: LmiSolver) -> Iterator[PathLyapunov]:
    """Bisect on the logarithm of -log(rate)."""
    played, successors = plant.automaton.edges
    A, B = frame.A[played], frame.B[played] / np.diag(frame.input_scale)
    if plant.gains is not None:
        A, B = A + frame.B[played] @ plant.gains[played] @ frame.to_x, 0 * B
    solve = solver.node_lyapunov(A, B, successors)

    def attempt(rate: float) -> PathLyapunov | None:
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
        return PathLyapunov(roots @ frame.to_z, K, reached) if reached < np.sqrt(rate) else None

    if (function := attempt(_SLOWEST)) is None:
        return
    yield function
    slow, fast = function.rate, _FASTEST
    for _ in range(_BISECTIONS):
        if slow <= fast:
            return
        rate = np.exp(-np.sqrt(np.log(slow) * np.log(fast)))
        if (function := attempt(rate)) is not None and function.rate < slow:
            slow = function.rate
            yield function
        if function is None or function.rate > rate:
            fast = rate
