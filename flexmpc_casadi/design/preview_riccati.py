"""Proposes the tables for a limited preview, by a Riccati sweep that bounds all edges of a node at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.validation import Array
from .decrease_ratio import ROUNDING, Coordinates, gram, largest_eigenvalues
from .path_dependent_lyapunov import PathLyapunov
from .plant import Plant
from .preview_proof import Tables, precision, proven_ratio

# Keeps the gains finite after a deadbeat step.
_INPUT_COST = 1e-13
_TINY, _FLOOR, _HUGE = 1e-250, 1e-90, 1e60


class PreviewRiccati:
    """The sweeps of one plant and one P, one per PathLyapunov, in its coordinates y = roots[i] x.

    Matrices have no least upper bound, and these coordinates say which one to take. In them no step does
    much worse than the function's own gain, so a long enough cycle always gets a ratio below 1.
    """

    def __init__(self, plant: Plant, P: Array, functions: Sequence[PathLyapunov]) -> None:
        self.plant, self.P, self._frame = plant, P, Coordinates(plant, P)
        played, self._successors = plant.automaton.edges
        self._abs_A, self._abs_B = np.abs(plant.A[played]), np.abs(plant.B[played])
        count = len(played)
        roots, K = np.tile(self._frame.to_z, (count, 1, 1)), np.zeros((count, plant.p, plant.n))
        functions = [PathLyapunov(roots, K, 1.0), *functions]
        self._to_y = np.array([function.roots for function in functions])
        self._to_x = np.linalg.inv(self._to_y)
        self._units = np.linalg.norm(self._to_y, axis=-2)
        self._A = self._to_y[:, self._successors] @ plant.A[played] @ self._to_x[:, :, None]
        self._B = self._to_y[:, self._successors] @ plant.B[played]
        self._V = gram(self._frame.to_z @ self._to_x)
        self._fixed = None if plant.gains is None else plant.gains[played[:, 0]]
        own = np.array([function.K for function in functions]) if self._fixed is None else self._fixed
        self._lyapunov_gains = own @ self._to_x
        margins = 1 - np.array([function.rate for function in functions])
        self._gaps = (margins / 10).clip(1e-5, 0.01)[:, None, None, None]

    def ratio(self, weights: Array) -> float:
        return proven_ratio(self.plant, weights, self.P, self.tables(weights))

    @np.errstate(over="ignore", invalid="ignore")
    def tables(self, weights: Array, penalty: Array | None = None) -> Tables:
        """Those with the smallest ratio. `penalty` adds |penalty (x, u)|^2 to each step."""
        n, p = self.plant.n, self.plant.p
        rows = np.zeros((0, n + p)) if penalty is None else penalty
        has_input = rows[:, n:].any(axis=1)
        on_x, on_u = rows[has_input, :n] @ self._to_x, rows[has_input, n:]
        # Rows on the state alone hold from step 1 on.
        on_state = gram(rows[~has_input, :n] @ self._to_x)
        all_S = [self._with_rounding_margin(weights[-1] * self._V + on_state)]
        all_K: list[Array] = []
        for j in reversed(range(len(weights))):
            later = all_S[0][:, self._successors]
            S, K = self._step(later, on_x, on_u)
            S = S + weights[j - 1] * self._V + on_state if j else S
            all_S.insert(0, self._with_rounding_margin(S, self._sizes_of_step(later, K)))
            all_K.insert(0, K)
        from_z = self._to_y @ self._frame.to_x
        best = _largest(_transposed(from_z) @ all_S[0] @ from_z).max(axis=1).argmin()
        to_y = self._to_y[best]
        S = _transposed(to_y) @ np.array([S[best] for S in all_S]) @ to_y
        K = np.array([K[best] @ to_y if self._fixed is None else self._fixed for K in all_K])
        return Tables(self.plant.automaton, _symmetric(_finite(S, _HUGE**4)), _finite(K, _HUGE**4))

    def _sizes_of_step(self, later: Array, K: Array) -> Array:
        """Per state of x, the root of the most that the terms of F' later F can be without cancellation."""
        sizes = np.sqrt(np.abs(later).max(axis=(-2, -1)))[..., None] * self._units[:, self._successors]
        bound = self._abs_A + self._abs_B @ (np.abs(K) @ np.abs(self._to_y))[:, :, None]
        return np.asarray((sizes[..., None, :] @ bound).max(axis=(2, 3)))

    def _with_rounding_margin(self, S: Array, sizes: Array | float = 0.0) -> Array:
        """S, raised beyond the rounding errors of the sweep and the check.

        This cannot be left to the end, since the earlier gains must contain what is added.
        """
        n, largest = self.plant.n, np.abs(S).max(axis=(-2, -1), keepdims=True)
        sizes = sizes + np.sqrt(largest[..., 0]) * self._units + _FLOOR
        for_check = 8 * n * precision(self.plant) * gram(sizes[..., None] * self._to_x)
        return _finite(S + for_check + 8 * n * ROUNDING / self._gaps * largest * np.eye(n))

    def _step(self, later: Array, on_x: Array, on_u: Array) -> tuple[Array, Array]:
        """S without the step's own V, and K: the best gain on average over the edges, or the function's."""
        gains = self._lyapunov_gains[None]
        if self._fixed is None and self.plant.p:
            BtS = _transposed(self._B) @ later
            scale = (np.abs(later).max(axis=(-2, -1))[..., None] * (self._B**2).sum(axis=-2)).mean(axis=2)
            floor = (_INPUT_COST * scale + _TINY)[..., None] * np.eye(self.plant.p)
            curvature = (BtS @ self._B).mean(axis=2) + gram(on_u) * (1 + _INPUT_COST * np.eye(self.plant.p))
            average = -np.linalg.solve(curvature + floor, (BtS @ self._A).mean(axis=2) + on_u.T @ on_x)
            gains = np.array([_finite(average), self._lyapunov_gains])
        closed = self._A + self._B @ gains[..., None, :, :]
        bounds = _upper_bound(_finite(_symmetric(_transposed(closed) @ later @ closed)), self._gaps)
        bounds = _finite(bounds + gram(on_x + on_u @ gains))
        # The average gain wins a tie, since it is best in every direction where the edges agree.
        sizes = _largest(bounds)
        takes_own = (sizes[-1] < sizes[0] * (1 - 1e-6))[..., None, None]
        return np.where(takes_own, bounds[-1], bounds[0]), np.where(takes_own, gains[-1], gains[0])


def _upper_bound(matrices: Array, gap: Array) -> Array:
    """A tight bound on the M along axis -3, with no eigenvalue above s = (1 + gap) times their largest.

    The join alone can exceed s. But (I - M / s)^-1 is increasing in M, and all its bounds map back below s.
    """
    if matrices.shape[-3] == 1:
        return matrices[..., 0, :, :]
    identity = np.eye(matrices.shape[-1])
    # After a deadbeat step only rounding errors are left, and they may be negative.
    ceiling = np.abs(np.linalg.eigvalsh(matrices)).max(axis=(-2, -1), keepdims=True) * (1 + gap) + _TINY
    scaled = matrices / ceiling[..., None, :, :]
    # Without the leading I, so that small directions keep their digits.
    mapped = np.linalg.solve(identity - scaled, scaled)
    join = mapped[..., 0, :, :]
    for other in np.moveaxis(mapped, -3, 0)[1:]:
        values, vectors = np.linalg.eigh(_symmetric(other - join))
        join = join + (vectors * values.clip(min=0)[..., None, :]) @ _transposed(vectors)
    return _symmetric(ceiling * np.linalg.solve(identity + join, join))


def _largest(matrices: Array) -> Array:
    return largest_eigenvalues(matrices.reshape(-1, *matrices.shape[-2:])).reshape(matrices.shape[:-2])


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _symmetric(matrices: Array) -> Array:
    return (matrices + _transposed(matrices)) / 2


def _finite(matrices: Array, limit: float = _HUGE) -> Array:
    """Those that have run away become a large multiple of I, so that they can still be judged and saved."""
    is_sane = np.abs(matrices).max(axis=(-2, -1), keepdims=True, initial=0.0) <= limit
    return np.where(is_sane, matrices, limit * np.eye(*matrices.shape[-2:]))
