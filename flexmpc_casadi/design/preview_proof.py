"""The proof for a limited preview: tables of S and K, and the check that decides about them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.validation import Array
from .decrease_ratio import ROUNDING, Coordinates, largest_eigenvalues
from .plant import Limits, Plant
from .preview_automaton import Automaton
from .sublevel_set import INTERIOR_MARGIN, Peaks

_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class Tables:
    """At step j of a cycle and node i, x' S[j, i] x bounds sum_{k=j..m} w_k V(x_k) under u = K[j, i] x.

    On every edge from i to i', with F = A + B K[j, i] in the mode that it plays, and w_0 = 0:

        F' S[j + 1, i'] F + w_j P <= S[j, i],      w_m P <= S[m, i].

    S has the shape (m + 1, nodes, n, n) and K (m, nodes, p, n), in the plant's own units.
    """

    automaton: Automaton
    S: Array
    K: Array

    def __post_init__(self) -> None:
        # A certificate is verified once, and hands these out.
        self.S.setflags(write=False)
        self.K.setflags(write=False)


@np.errstate(over="ignore", invalid="ignore")
def proven_ratio(plant: Plant, weights: Array, P: Array, tables: Tables) -> float:
    """The largest x' S[0, i] x / x'Px, rounding included; inf unless all inequalities of Tables hold."""
    S, K = tables.S, tables.K
    has_gains = plant.gains is None or (K[:, :, None] == plant.gains[plant.automaton.edges[0]]).all()
    if not (np.array_equal(S, S.swapaxes(2, 3)) and has_gains):
        return np.inf
    for j, weight in enumerate(np.append(0.0, weights)):
        if not _step_holds(plant, weight * P, S, K, j):
            return np.inf
    frame = Coordinates(plant, P)
    rounded_up = S[0] * (1 + precision(plant) * np.eye(plant.n))
    return float(largest_eigenvalues(frame.to_x.T @ rounded_up @ frame.to_x).max() * (1 + frame.error_of_V))


def precision(plant: Plant) -> float:
    """The margin that the check asks of an inequality, relative to the sizes of its terms."""
    return 4 * plant.n * (plant.n + plant.p + 2) * ROUNDING


@np.errstate(over="ignore", invalid="ignore")
def table_peaks(weights: Array, epsilon: float, P: Array, limits: Limits, tables: Tables) -> Peaks:
    """The most that states and K take of each limit from V(x_0) <= 1, whichever inputs keep the decrease.

    A cycle that is still running at step j has had V > b at all steps before, so it has spent more than
    b sum_{k<j} w_k, and x_j' S[j] x_j is at most the rest of b. docs/proofs.md has the proof.
    """
    p, n = tables.K.shape[2:]
    on_x, on_u = limits.rows[:, :n], limits.rows[:, n : n + p]
    has_input, order = np.count_nonzero(on_u, axis=1) > 0, len(weights)
    left = (1 - epsilon) * (1 - np.append(0.0, np.cumsum(weights[:-1])))
    # A cycle starts from V <= 1, where rows on the state alone do not apply.
    squares = np.where(has_input, _widths(on_x + on_u @ tables.K[0], P), 0.0)
    for j in np.flatnonzero(left > 0) + 1:
        signals = on_x + on_u @ tables.K[j] if j < order else np.where(has_input[:, None], 0.0, on_x)
        squares = np.maximum(squares, left[j - 1] * _widths(signals, tables.S[j]))
    return Peaks(np.sqrt(squares / (1 - INTERIOR_MARGIN)), np.sqrt(squares))


def _widths(signals: Array, S: Array) -> Array:
    """Per row c of `signals`, the largest (c x)^2 with x'Sx <= 1, over all nodes."""
    unit = np.sqrt(np.einsum("...ii->...i", S)).clip(min=_TINY)[..., None, :]
    values, vectors = np.linalg.eigh(S / unit / unit.swapaxes(-1, -2))
    values = (values - S.shape[-1] ** 2 * ROUNDING).clip(min=_TINY)
    squares = (((signals / unit) @ vectors) ** 2 / values[..., None, :]).sum(axis=-1)
    return np.asarray(np.where(np.isnan(squares), np.inf, squares).max(axis=0))


def _step_holds(plant: Plant, stage: Array, S: Array, K: Array, j: int) -> bool:
    """Whether S[j] meets its inequalities beyond rounding.

    Entry (a, b) of every term is at most sizes[a] sizes[b], which also bounds the rounding errors.
    """
    sizes = _root_diagonal(S[j]) + _root_diagonal(stage)
    excess = (stage - S[j])[:, None]
    if j < len(K):
        played, successors = plant.automaton.edges
        A, B, later = plant.A[played], plant.B[played], S[j + 1][successors]
        closed, bound = A + B @ K[j][:, None], np.abs(A) + np.abs(B) @ np.abs(K[j][:, None])
        excess = excess + closed.swapaxes(2, 3) @ later @ closed
        sizes = sizes + np.einsum("iea,ieab->ieb", _root_diagonal(later), bound).max(axis=1)
    sizes = sizes.clip(min=_TINY)[:, None, :, None]
    scaled = excess / sizes / sizes.swapaxes(2, 3) + precision(plant) * np.eye(plant.n)
    return not largest_eigenvalues(scaled.reshape(-1, plant.n, plant.n)).any()


def _root_diagonal(S: Array) -> Array:
    return np.sqrt(np.abs(np.einsum("...ii->...i", S)))
