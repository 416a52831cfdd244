"""The exact test: a backward Riccati sweep proposes gains, and a forward rollout judges them.

All of it works in the coordinates z = L'x with P = LL', where V = |z|^2.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..model.validation import Array
from .plant import Plant
from .switching import Indices, WindowTree

Item = TypeVar("Item")

ROUNDING = float(np.finfo(float).eps)
# The exact test has no input cost. A trace of one keeps the gains finite after a deadbeat step.
_INPUT_COSTS = (1e-16, 1e-24, 1e-10)
_NUMBERS_PER_BATCH = 2**18


@dataclass(frozen=True)
class Feedback:
    """u_j = gains[j][i] z_j at entry i of step j of the tree.

    `sensitivity[j][i]` holds, per state, how much an error in z_j+1 can add to sqrt(ratio).
    """

    gains: list[Array]
    sensitivity: list[Array]


@dataclass(frozen=True)
class Rollout:
    """What a feedback does to the states with V = 1.

    `ratios` bounds sum_j w_j V(x_j) per window, rounding included. `growth` is the largest V(x_m).
    `peaks` are the largest magnitudes of the watched signals.
    """

    ratios: Array
    growth: float
    peaks: Array

    @property
    def ratio(self) -> float:
        return float(self.ratios.max())


class Coordinates:
    """A plant in the `n` coordinates z. `error_of_V` bounds the relative error of |z|^2.

    Where P is semidefinite there are fewer than states, and `unseen` spans what V does not see.
    """

    def __init__(self, plant: Plant, P: Array) -> None:
        is_kept = independent_states(P)
        unit = np.sqrt(np.diag(P)[is_kept])
        balanced = P[is_kept][:, is_kept] / np.outer(unit, unit)
        factor, self.n = np.linalg.cholesky(balanced).T, len(unit)
        self.to_z, self.to_x = np.zeros((self.n, len(P))), np.zeros((len(P), self.n))
        self.to_z[:, is_kept], self.to_x[is_kept] = factor * unit, np.linalg.inv(factor) / unit[:, None]
        self.to_z[:, ~is_kept] = self.to_x.T @ P[:, ~is_kept]
        self.unseen = (np.eye(len(P)) - self.to_x @ self.to_z)[:, ~is_kept]
        self.A, self.B = self.to_z @ plant.A @ self.to_x, self.to_z @ plant.B
        self.error_of_V = 4 * ROUNDING * np.linalg.cond(balanced)
        authority = np.linalg.norm(self.B, axis=1).max(axis=0)
        self.input_scale = np.diag(np.where(authority > 0, authority, 1.0))

    def is_blind(self, rows: Array) -> NDArray[np.bool_]:
        """For each row of functions of x, whether it is one of z."""
        size = np.abs(rows).max(axis=-1, keepdims=True) * np.abs(self.unseen).max(axis=0)
        return np.asarray((np.abs(rows @ self.unseen) <= 1e-11 * size).all(axis=-1))


class Windows(Coordinates):
    """A plant over all its windows of `order` modes, with V = x'Px."""

    def __init__(self, plant: Plant, P: Array, order: int, progress: bool = False) -> None:
        super().__init__(plant, P)
        self.plant, self.order, self.progress = plant, order, progress
        self.tree = WindowTree(plant.graph, order)
        self._abs_A = np.abs(self.to_z) @ np.abs(plant.A) @ np.abs(self.to_x)
        self._abs_B = np.abs(self.to_z) @ np.abs(plant.B)

    def best_feedback(self, weights: Array) -> tuple[Feedback, Rollout]:
        """The plant's own gains, or those that minimise the ratio, and their rollout."""
        attempts = []
        for input_cost in _INPUT_COSTS:
            feedback, predicted = self.sweep(weights, input_cost=input_cost)
            rollout = self.roll_out(feedback, weights)
            attempts.append((feedback, rollout))
            has_choice = self.plant.gains is None and self.plant.p
            if not has_choice or np.isclose(rollout.ratio, predicted, rtol=1e-9, atol=1e-9):
                break
        return min(attempts, key=lambda attempt: attempt[1].ratio)

    @np.errstate(over="ignore", invalid="ignore")
    def sweep(
        self, weights: Array, penalty: Array | None = None, input_cost: float = _INPUT_COSTS[0]
    ) -> tuple[Feedback, float]:
        """Gains from the Riccati recursion in square-root form, and the ratio that it predicts.

            z'S_j z = w_j |z|^2 + min_u |penalty (u, z)|^2 + (Az + Bu)' S_j+1 (Az + Bu),  S_m = w_m I

        With S = G'G, a QR factorisation turns the right side into |R11 u + R12 z|^2 + |R22 z|^2,
        so K = -R11^-1 R12 and G_j = R22. `penalty` has one matrix per mode.
        """
        n, p = self.n, self.plant.p
        dynamics = np.concatenate([self.B, self.A], axis=2)
        fixed = None if self.plant.gains is None else self.plant.gains @ self.to_x
        roots = np.sqrt(np.append(0.0, weights))
        G = roots[-1] * np.eye(n)[None]
        feedback = Feedback([], [])
        for j in reversed(range(self.order)):
            stage = np.zeros((len(dynamics), p + n, p + n))
            stage[:, :p, :p] = np.sqrt(input_cost) * self.input_scale
            stage[:, p:, p:] = roots[j] * np.eye(n)
            if penalty is not None:
                stage = _triangle(np.concatenate([stage, penalty], axis=1))
            modes, rest = self.tree.modes[j], self.tree.rest[j]
            K, earlier = np.empty((len(modes), p, n)), np.empty((len(modes), n, n))
            for batch in self._batches(len(modes)):
                rows = np.concatenate([G[rest[batch]] @ dynamics[modes[batch]], stage[modes[batch]]], axis=1)
                if fixed is None:
                    R = _triangle(rows)
                    K[batch], earlier[batch] = _solve_gain(R[:, :p, :p], R[:, :p, p:]), R[:, p:, p:]
                else:
                    K[batch] = fixed[modes[batch]]
                    earlier[batch] = _triangle(rows[..., :p] @ K[batch] + rows[..., p:])
            feedback.gains.insert(0, K)
            feedback.sensitivity.insert(0, _row_norms(G.swapaxes(1, 2))[rest])
            G = earlier
        return feedback, max(largest_eigenvalues(gram(G[batch])).max() for batch in self._batches(len(G)))

    @np.errstate(over="ignore", invalid="ignore")
    def roll_out(self, feedback: Feedback, weights: Array, watched: Array | None = None) -> Rollout:
        """The largest eigenvalue of sum_j w_j Phi_j' Phi_j per window, where z_j = Phi_j z_0.

        A first-order bound on the rounding errors is added, so that huge gains cannot pass by luck.
        `watched` has one matrix per mode, whose rows are signals of (u_j, z_j).
        """
        n, p = self.n, self.plant.p
        ratios, growth = np.empty(len(self.tree)), 0.0
        peaks = np.zeros(0 if watched is None else watched.shape[1])
        for batch in progress_bar(self._batches(len(ratios)), "mode sequences", self.progress):
            total, error = np.zeros((len(batch), n, n)), np.zeros(len(batch))
            for j, (entry, Phi, U, successor) in enumerate(self.steps(feedback, batch)):
                modes, size = self.tree.modes[j][entry], _row_norms(Phi)[..., None]
                terms = self._abs_A[modes] @ size + self._abs_B[modes] @ _row_norms(U)[..., None]
                error += np.einsum("bi,bi->b", feedback.sensitivity[j][entry], terms[..., 0])
                if weights[j]:
                    total += weights[j] * gram(successor)
                if watched is not None:
                    signals = watched[modes] @ np.concatenate([U, Phi], axis=1)
                    peaks = np.maximum(peaks, _row_norms(signals).max(axis=0))
            ratios[batch] = (np.sqrt(largest_eigenvalues(total)) + (n + p) * ROUNDING * error) ** 2
            if watched is not None:
                growth = max(growth, largest_eigenvalues(gram(successor)).max())
        return Rollout(np.where(np.isnan(ratios), np.inf, ratios * (1 + self.error_of_V)), growth, peaks)

    def steps(self, feedback: Feedback, windows: Indices) -> Iterator[tuple[Indices, Array, Array, Array]]:
        """For j = 0..m-1: the windows' tree entries, and the maps from z_0 to z_j, u_j and z_j+1."""
        n = self.n
        entry, Phi = windows, np.broadcast_to(np.eye(n), (len(windows), n, n))
        for modes, rest, gains in zip(self.tree.modes, self.tree.rest, feedback.gains, strict=True):
            U = gains[entry] @ Phi
            successor = self.A[modes[entry]] @ Phi + self.B[modes[entry]] @ U
            yield entry, Phi, U, successor
            entry, Phi = rest[entry], successor

    @np.errstate(over="ignore", invalid="ignore")
    def grams(self, feedback: Feedback, window: int) -> Array:
        """Phi_j' Phi_j for j = 1..m in one window, clipped where they overflow."""
        maps = np.array([successor[0] for *_, successor in self.steps(feedback, np.array([window]))])
        return gram(np.clip(np.nan_to_num(maps, nan=1e100), -1e100, 1e100))

    @np.errstate(over="ignore", invalid="ignore")
    def open_loop_growth(self) -> Array:
        """For k = 0..m-1, the largest sqrt(V) that a change of x by 1 has become k steps later."""
        n, p = self.n, self.plant.p
        idle = Feedback([np.zeros((len(modes), p, n)) for modes in self.tree.modes], [])
        squares = np.zeros(self.order)
        for batch in self._batches(len(self.tree)):
            for k, (_, Phi, _, _) in enumerate(self.steps(idle, batch)):
                squares[k] = max(squares[k], largest_eigenvalues(gram(Phi @ self.to_z)).max())
        return np.sqrt(squares)

    def _batches(self, count: int) -> list[Indices]:
        size = max(1, _NUMBERS_PER_BATCH // (self.n + self.plant.p) ** 2)
        return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]


def independent_states(P: Array) -> NDArray[np.bool_]:
    """As many as P has rank, on which it is definite."""
    unit = np.sqrt(np.where(np.diag(P) > 0, np.diag(P), 1.0))
    rest = P / np.outer(unit, unit)
    is_chosen = np.full(len(P), np.linalg.eigvalsh(rest)[0] > 1e-14)
    # Cholesky's method with pivots. A certificate is verified without SciPy.
    while not is_chosen.all() and rest[(pivot := rest.diagonal().argmax()), pivot] > 1e-12:
        is_chosen[pivot], rest = True, rest - np.outer(rest[pivot], rest[pivot]) / rest[pivot, pivot]
    return is_chosen


def gram(matrices: Array) -> Array:
    """M'M for each M."""
    return matrices.swapaxes(-1, -2) @ matrices


def largest_eigenvalues(matrices: Array) -> Array:
    """Of positive semidefinite matrices; inf for those that have overflowed."""
    finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    largest = np.linalg.eigvalsh(np.where(finite, matrices, 0.0))[:, -1]
    return np.where(np.ravel(finite), np.maximum(largest, 0.0), np.inf)


def progress_bar(items: Iterable[Item], label: str, shown: bool) -> Iterable[Item]:
    """`items`, behind a progress bar if one was asked for."""
    if not shown:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, desc=label, leave=False)


def _triangle(rows: Array) -> Array:
    """The triangular R with |R v| = |rows v|."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _row_norms(matrices: Array) -> Array:
    return np.sqrt(np.einsum("bij,bij->bi", matrices, matrices))


def _solve_gain(R11: Array, R12: Array) -> Array:
    """-R11^-1 R12. Rounding can swallow the input cost and leave a zero pivot; any gain will do there."""
    pivots = np.einsum("bii->bi", R11)
    pivots[(pivots == 0) | ~np.isfinite(pivots)] = 1.0
    return -np.linalg.solve(np.nan_to_num(R11), np.nan_to_num(R12))
