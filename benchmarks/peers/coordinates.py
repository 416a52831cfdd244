"""The variables in which a peer sees a case, and the cost and the ADC as norms of the path."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from harness.cases import Case
from scipy import linalg, sparse

# Beyond this many inputs over the horizon, dense formulations make interior-point methods many times slower.
MOST_DENSE_VARIABLES = 100


class Coordinates(NamedTuple):
    """path = basis y + response x_0, for every y with equations y = start x_0."""

    basis: np.ndarray | sparse.csr_matrix
    response: np.ndarray
    equations: sparse.spmatrix
    start: np.ndarray


def coordinates(case: Case, formulation: str, phase: int) -> Coordinates:
    """y is the path itself, the inputs ("condensed"), or a basis that makes cost and ADC "diagonal"."""
    n, steps = case.n, case.horizon
    A, B = zip(*(case.matrices(phase + j) for j in range(steps)), strict=True)
    on_states = sparse.identity(steps * n) - sparse.block_diag(A) @ sparse.eye(steps * n, k=-n)
    on_inputs = sparse.block_diag(B)
    start = np.vstack([A[0], np.zeros(((steps - 1) * n, n))])
    length = steps * (n + case.p)
    if formulation in ("sparse", "staged"):
        equations = sparse.hstack([on_states, -on_inputs])
        return Coordinates(sparse.identity(length, format="csr"), np.zeros((length, n)), equations, start)
    propagate = linalg.inv(on_states.toarray())
    basis = np.vstack([propagate @ on_inputs.toarray(), np.eye(steps * case.p)])
    response = np.vstack([propagate @ start, np.zeros((steps * case.p, n))])
    if formulation == "diagonal":
        decrease = decrease_root(case)
        both = sparse.vstack([decrease, cost_root(case)])
        basis = basis @ linalg.inv(np.linalg.qr(both @ basis, mode="r"))
        if not case.is_standard:
            basis = basis @ linalg.svd(decrease @ basis)[2].T
        response = response - basis @ (both @ basis).T @ (both @ response)
    return Coordinates(basis, response, sparse.csr_matrix((0, basis.shape[1])), np.zeros((0, n)))


def cost_root(case: Case) -> sparse.csr_matrix:
    """L with |L path|^2 equal to the quadratic cost, but for the fixed term of x_0."""
    last = np.zeros((0, case.n)) if case.terminal is None else _root(case.terminal)
    blocks = [_root(case.Q)] * (case.horizon - 1) + [last] + [_root(case.R)] * case.horizon
    return sparse.csr_matrix(linalg.block_diag(*blocks))


def decrease_root(case: Case) -> sparse.csr_matrix:
    """L with |L path|^2 equal to the left side of the ADC."""
    roots = np.sqrt(np.repeat([] if case.weights is None else case.weights, case.n))
    return sparse.diags(roots, shape=(len(roots), case.horizon * (case.n + case.p))).tocsr()[roots > 0]


def bounded_entries(case: Case) -> np.ndarray:
    """The places in a path that have a lower or an upper bound."""
    return np.flatnonzero(np.isfinite(case.bounds()).any(axis=0))


def _root(weight: np.ndarray) -> np.ndarray:
    values, vectors = linalg.eigh(weight)
    return (vectors * np.sqrt(values.clip(0))).T[values > 1e-14 * values.max()]
