"""The linear matrix inequalities. Their answers are proposals: the exact test has the last word."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..model.validation import Array, as_choice
from .switching import Indices

if TYPE_CHECKING:
    from cvxpy import Problem

LmiSolverName = Literal["clarabel", "mosek"]


class LmiSolver:
    """Solves through cvxpy. Clarabel takes over, with one warning, where MOSEK cannot run."""

    def __init__(self, name: LmiSolverName) -> None:
        self.name: LmiSolverName = as_choice(name, "solver", ("clarabel", "mosek"))
        if self.name == "mosek":
            import cvxpy as cp

            if cp.MOSEK not in cp.installed_solvers():
                self._fall_back("it is not installed")

    def best_weights(self, blocks: Sequence[Array]) -> tuple[Array, float] | None:
        """The paper's LMI with the largest margin, for stacks G_1..G_m; None if the solver fails.

        min t  subject to  sum_j w_j G_j <= t I in every block,  w >= 0,  sum w = 1
        """
        import cvxpy as cp

        # The G_j can differ by many orders of magnitude, so each weight gets its own unit.
        sizes = np.max([np.abs(block).max(axis=(1, 2)) for block in blocks], axis=0).clip(min=1e-6)
        units = sizes.min() / sizes
        scaled, bound = cp.Variable(len(sizes), nonneg=True), cp.Variable()
        inequalities = [units @ scaled == 1]
        for block in blocks:
            k = block.shape[1]
            total = cp.reshape((block.reshape(len(sizes), -1).T / sizes) @ scaled, (k, k), order="C")
            inequalities.append(total << bound * np.eye(k))
        if not self._solve(cp.Problem(cp.Minimize(bound), inequalities)):
            return None
        weights = (units * scaled.value).clip(min=0)
        return weights / weights.sum(), float(bound.value * sizes.min())

    def common_lyapunov(self, A: Array, B: Array) -> Array | None:
        """X = P^-1 with the largest margin t, or None if there is no margin.

        Some K_i has (A_i + B_i K_i)' P (A_i + B_i K_i) < P exactly if N_i' (X - A_i X A_i') N_i > 0,
        where the columns of N_i span the directions that B_i does not reach (Finsler's lemma).
        """
        import cvxpy as cp
        from scipy.linalg import null_space

        n = A.shape[1]
        X, margin = cp.Variable((n, n), symmetric=True), cp.Variable()
        inequalities = [cp.trace(X) == n, X >> margin * np.eye(n)]
        for A_i, B_i in zip(A, B, strict=True):
            B_i = B_i[:, B_i.any(axis=0)]
            N = null_space((B_i / np.linalg.norm(B_i, axis=0)).T) if B_i.size else np.eye(n)
            if N.size:
                inequalities.append(N.T @ (X - A_i @ X @ A_i.T) @ N >> margin * np.eye(N.shape[1]))
        solved = self._solve(cp.Problem(cp.Maximize(margin), inequalities))
        return X.value if solved and margin.value > 0 else None

    def node_lyapunov(
        self, A: Array, B: Array, successors: Indices
    ) -> Callable[[float], tuple[Array, Array] | None]:
        """From a rate to the best conditioned X = Q^-1 and Y = K X per node, or None if the solver fails.

        Edge e of node i has the dynamics A[i, e], B[i, e] and leads to successors[i, e]. On each,
        (A + BK)' Q(next) (A + BK) <= rate Q, which is linear in X and Y by a Schur complement.
        """
        import cvxpy as cp

        count, _, n, p = B.shape
        X = [cp.Variable((n, n), symmetric=True) for _ in range(count)]
        Y = [cp.Variable((p, n)) if B[node].any() else cp.Constant(np.zeros((p, n))) for node in range(count)]
        rate, margin = cp.Parameter(nonneg=True), cp.Variable()
        inequalities = [sum(cp.trace(own) for own in X) == count * n]
        for node, own in enumerate(X):
            edges = {
                (to, A_e.tobytes(), B_e.tobytes()): (to, A_e, B_e)
                for to, A_e, B_e in zip(successors[node], A[node], B[node], strict=True)
            }
            for to, A_e, B_e in edges.values():
                moved = A_e @ own + B_e @ Y[node] if B_e.any() else A_e @ own
                block = cp.bmat([[rate * own, moved.T], [moved, X[to]]])
                inequalities.append(block >> margin * np.eye(2 * n))
        problem = cp.Problem(cp.Maximize(margin), inequalities)

        def solve(value: float) -> tuple[Array, Array] | None:
            rate.value = value
            if not self._solve(problem):
                return None
            return np.array([own.value for own in X]), np.array([own.value for own in Y])

        return solve

    def _solve(self, problem: Problem) -> bool:
        import cvxpy as cp

        if self.name == "mosek":
            try:
                return _run(problem, cp.MOSEK)
            except Exception as error:  # A missing licence arrives as MOSEK's own exception type.
                self._fall_back(str(error))
        try:
            return _run(problem, cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:
            return False

    def _fall_back(self, reason: str) -> None:
        warnings.warn(f"MOSEK cannot be used ({reason}); Clarabel takes over", stacklevel=4)
        self.name = "clarabel"


def _run(problem: Problem, solver: str, **options: float) -> bool:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        problem.solve(solver=solver, **options)
    return problem.status in ("optimal", "optimal_inaccurate")
