"""A case as a second-order cone program, in each formulation that may suit a conic solver.

    minimise z'Pz / 2 + c'z   subject to   Az = b,   h - Gz in (orthant x second-order cones)

sparse      states and inputs are variables, and the ADC is one cone
staged      the same with one small cone per step, for solvers that treat a cone as dense
condensed   the inputs are the variables, and the ADC's cone is shrunk by a QR factorisation
diagonal    condensed, in the basis that makes both the cost and the ADC diagonal

The matrices are built once for each place in the schedule, so that only vectors change in a loop.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from harness.cases import Case, Instance
from scipy import linalg, sparse

from .coordinates import MOST_DENSE_VARIABLES, coordinates, cost_root, decrease_root


class Vectors(NamedTuple):
    c: np.ndarray
    b: np.ndarray
    h: np.ndarray
    offset: np.ndarray


def formulations(case: Case) -> list[str]:
    spread_weights = case.weights is not None and np.count_nonzero(case.weights) > 1
    dense = ["condensed", "diagonal"] if case.horizon * case.p <= MOST_DENSE_VARIABLES else []
    return ["sparse", *(["staged"] if spread_weights else []), *dense]


class ConeProgram:
    """z holds the coordinates y of the path = basis y + response x_0, then the auxiliary variables.

    P is for a `quadratic_weight` of 1. With `linear_objective`, the quadratic cost becomes a cone.
    """

    def __init__(self, case: Case, formulation: str, phase: int, linear_objective: bool = False) -> None:
        self.case, self.linear_objective = case, linear_objective
        self.is_dense = formulation in ("condensed", "diagonal")
        cost, decrease = cost_root(case), decrease_root(case)
        self.basis, self.response, equations, self._start = coordinates(case, formulation, phase)
        self._upper, self._lower = (np.flatnonzero(np.isfinite(bound)) for bound in case.bounds()[::-1])
        self._l1 = np.arange((case.horizon - 1) * case.n if case.state_l1 else 0)
        self._stages = decrease.shape[0] // case.n if formulation == "staged" else 0

        sizes = [self.basis.shape[1], len(self._l1), self._stages, int(linear_objective)]
        self.size = sum(sizes)
        identity, ends = sparse.identity(self.size, format="csr"), np.cumsum(sizes)
        y, magnitudes, norms, level = (
            identity[end - size : end] for size, end in zip(sizes, ends, strict=True)
        )
        path = sparse.csr_matrix(self.basis) @ y
        self._l1_cost = case.state_l1 * np.asarray(magnitudes.sum(axis=0)).ravel()

        # Each list holds blocks of -G, the rows whose values plus h must lie in the cones.
        orthant = [-path[self._upper], path[self._lower], magnitudes - path[self._l1]]
        orthant.append(magnitudes + path[self._l1])
        no_variable = sparse.csr_matrix((1, self.size))
        cones = []
        if case.weights is not None:
            self._decrease = _Norm(decrease, path, self.response, self.is_dense)
            for stage in range(self._stages):
                cones.append([norms[stage], self._decrease.rows[stage * case.n : (stage + 1) * case.n]])
            cones.append([no_variable, norms if self._stages else self._decrease.rows])
        weighted = cost @ path
        if linear_objective:
            self._cost = _Norm(cost, path, self.response, self.is_dense)
            # Alone, the quadratic cost is minimised as its square root, which is better conditioned.
            cones.append([level, self._cost.rows, level if case.state_l1 else no_variable])
            self._level_cost = level.toarray().ravel()
        self._gradient = 2 * weighted.T @ (cost @ self.response)

        self.P = _without_noise(sparse.triu(2 * weighted.T @ weighted))
        self.A = _without_noise(equations @ y)
        self.G = _without_noise(-sparse.vstack(orthant + [block for cone in cones for block in cone]))
        self.orthant = sum(block.shape[0] for block in orthant)
        self.cones = [sum(block.shape[0] for block in cone) for cone in cones]

    def vectors(self, instance: Instance) -> Vectors:
        case, x = self.case, instance.direction
        offset = self.response @ x
        h = [(instance.upper - offset)[self._upper], (offset - instance.lower)[self._lower]]
        h += [-offset[self._l1], offset[self._l1], np.zeros(self._stages * (case.n + 1))]
        if case.weights is not None:
            shift, fixed = self._decrease.constants(x)
            h += [
                [np.sqrt(max(1 - case.epsilon - fixed, 0))],
                np.zeros(self._stages) if self._stages else shift,
            ]
        if self.linear_objective:
            shift, fixed = self._cost.constants(x)
            # |v|^2 <= t is the cone |(v, t - 1/4)| <= t + 1/4.
            h += [[0.25], shift, [-0.25]] if case.state_l1 else [[0], shift, [np.sqrt(fixed)]]
        slope = self._level_cost if self.linear_objective else self._gradient @ x
        c = instance.quadratic_weight * slope + instance.l1_weight * self._l1_cost
        return Vectors(c, self._start @ x, np.concatenate(h), offset)

    def path(self, z: np.ndarray, vectors: Vectors) -> np.ndarray:
        return self.basis @ np.asarray(z)[: self.basis.shape[1]] + vectors.offset


class _Norm:
    """|root path|^2 = |rows z + shift|^2 + fixed, with no more rows than variables if `shrink`."""

    def __init__(self, root: sparse.csr_matrix, path: sparse.csr_matrix, response: np.ndarray, shrink: bool):
        self.rows, self._shift = root @ path, root @ response
        self._rest = np.zeros((0, response.shape[1]))
        used = np.unique(path.indices).size
        if shrink:
            rotation, triangle = linalg.qr(self.rows.toarray())
            self.rows = sparse.csr_matrix(triangle[:used])
            self._shift, self._rest = np.split(rotation.T @ self._shift, [used])

    def constants(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        rest = self._rest @ x
        return self._shift @ x, rest @ rest


def _without_noise(matrix: sparse.spmatrix) -> sparse.csc_matrix:
    """Entries that are zero but for rounding would cost a solver as much as real ones."""
    matrix = sparse.csc_matrix(matrix)
    matrix.data[np.abs(matrix.data) < 1e-14 * np.abs(matrix.data).max(initial=0)] = 0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix
