"""Directions of the state that no input moves and no cost weighs, such as a quaternion's norm.

Where one does not decay, no V that sees it can fall. So the design leaves them out, and P is semidefinite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..model.cost import Cost, cost_weights
from ..model.validation import Array
from .plant import Limits, Plant

_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Reduced:
    """The plant in the states z = `projection` x, which are blind to the free directions and need none."""

    plant: Plant
    costs: Sequence[Cost]
    limits: Limits | None
    projection: Array

    def lifted(self, P: Array) -> Array:
        """From z'Pz to the same function of x."""
        if len(P) == self.projection.shape[1]:
            return P
        full = self.projection.T @ P @ self.projection
        return np.asarray(full + full.T) / 2


def without_free_directions(plant: Plant, costs: Sequence[Cost], limits: Limits | None) -> Reduced:
    """The problem as it is, unless it has such a direction that does not decay."""
    from scipy.linalg import qr

    n, weights = plant.n, [cost_weights(cost, plant.n, plant.p) for cost in costs]
    Q = [each["Q"] + np.diag(each["state_l1"] ** 2) for each in weights]
    unchanged = Reduced(plant, costs, limits, np.eye(n))
    if plant.preview is not None or any(callable(cost.stage) or callable(cost.terminal) for cost in costs):
        return unchanged
    free = _free_directions(plant, np.vstack([*Q, *(each["terminal"] for each in weights)]))
    if not 0 < free.shape[1] < n or np.abs(np.linalg.eigvals(free.T @ plant.A @ free)).max() < 1 - 1e-12:
        return unchanged

    # Dropping states, rather than turning them, keeps the units of the others.
    order = qr(free.T, mode="r", pivoting=True)[1]
    dropped, kept = order[: free.shape[1]], np.sort(order[free.shape[1] :])
    projection, block = np.eye(n)[kept], np.ix_(kept, kept)
    projection[:, dropped] = -np.linalg.solve(free[dropped].T, free[kept].T).T
    gains = None if plant.gains is None else plant.gains[:, :, kept]
    reduced = replace(plant, A=projection @ plant.A[:, :, kept], B=projection @ plant.B, gains=gains)
    reduced_costs = [
        cost._replaced(Q=own[block], terminal=each["terminal"][block], state_l1=None)
        for cost, own, each in zip(costs, Q, weights, strict=True)
    ]
    limits = limits and replace(limits, rows=np.delete(limits.rows, dropped, axis=1))
    return Reduced(reduced, reduced_costs, limits, projection)


def _free_directions(plant: Plant, weighted: Array) -> Array:
    """An orthonormal basis of them."""
    from scipy.linalg import null_space

    unseen = _unobservable(plant.A, weighted)
    if not unseen.size:
        return unseen
    unmoved = _unobservable(plant.A.swapaxes(1, 2), np.vstack(list(plant.B.swapaxes(1, 2))))
    moved = unseen @ null_space(np.where(np.abs(seen := unmoved.T @ unseen) > _RANK_TOLERANCE, seen, 0))
    free = _unobservable(plant.A, np.vstack([weighted, moved.T]))
    return np.where(np.abs(free) > 1e-14, free, 0)


def _unobservable(A: Array, C: Array) -> Array:
    """An orthonormal basis of the largest subspace that C does not see and no mode leaves."""
    from scipy.linalg import null_space

    C = C[C.any(axis=1)]
    basis = (
        null_space(C / np.linalg.norm(C, axis=1, keepdims=True), _RANK_TOLERANCE)
        if C.size
        else np.eye(A.shape[1])
    )
    while basis.size:
        leaving = np.vstack(list(A @ basis - basis @ (basis.T @ A @ basis)))
        _, sizes, directions = np.linalg.svd(leaving, full_matrices=False)
        if (stays := sizes <= _RANK_TOLERANCE * np.abs(A).max()).all():
            break
        basis = basis @ directions[stays].T
    return np.asarray(basis)
