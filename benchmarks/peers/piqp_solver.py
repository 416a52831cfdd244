"""PIQP, a proximal interior-point solver, for standard MPC. It is set up once; only vectors change."""

from __future__ import annotations

import numpy as np
from harness.cases import Case, Instance
from scipy import sparse

from .base import Answer, Peer
from .coordinates import MOST_DENSE_VARIABLES, bounded_entries, coordinates, cost_root

_SPARSE_FACTORISATIONS = {"multistage": "sparse_multistage", "sparse": "sparse_ldlt"}


class Piqp(Peer):
    key, title, packages = "piqp", "PIQP", ("piqp",)
    choices = (("not equilibrated", "equilibrated"),)

    @staticmethod
    def formulations(case: Case) -> list[str]:
        is_small = case.horizon * case.p <= 2 * MOST_DENSE_VARIABLES
        return [*_SPARSE_FACTORISATIONS, *(["condensed"] if is_small else [])]

    def __init__(self, case: Case, formulation: str) -> None:
        self.case, self.factorisation = case, _SPARSE_FACTORISATIONS.get(formulation)
        states, inputs = case.split_path(np.arange(case.horizon * (case.n + case.p)))
        if self.factorisation:
            # The multistage factorisation needs the variables in the order of time.
            self.variables = np.hstack([inputs, states]).ravel()
            basis, self.response, equations, self.start = coordinates(case, "sparse", 0)
            self.basis = basis[:, self.variables]
            self.matrices = {"A": sparse.csc_matrix(equations)[:, self.variables]}
        else:
            self.variables = inputs.ravel()
            self.basis, self.matrices = coordinates(case, "condensed", 0).basis, {}
            self.response = coordinates(case, "diagonal", 0).response
        self.rows = np.setdiff1d(bounded_entries(case), self.variables)
        if self.rows.size:
            self.matrices["G"] = np.asfortranarray(self.basis[self.rows])
        weighted = cost_root(case) @ self.basis
        self.matrices["P"] = (sparse.csc_matrix if self.factorisation else np.asfortranarray)(
            2 * weighted.T @ weighted
        )

    def configure(self, setting: str, tolerance: float) -> None:
        import piqp

        self.solver = piqp.SparseSolver() if self.factorisation else piqp.DenseSolver()
        settings = self.solver.settings
        if self.factorisation:
            settings.kkt_solver = getattr(piqp.KKTSolver, self.factorisation)
        settings.compute_timings = True
        settings.eps_abs = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
        settings.eps_rel = tolerance
        settings.preconditioner_reuse_on_update = True
        if setting == "not equilibrated":
            settings.preconditioner_iter = 0
        vectors = self._vectors(Instance(self.case, self.case.x0, 0))
        self.solver.setup(c=np.zeros(len(self.variables)), **self.matrices, **vectors)

    def solve(self, instance: Instance) -> Answer:
        self.solver.update(**self._vectors(instance))
        self.solver.solve()
        result = self.solver.result
        return Answer(result.x.copy(), result.info.iter, result.info.solve_time)

    def path(self, instance: Instance, solution: np.ndarray) -> np.ndarray:
        return self.basis @ solution + self.response @ instance.direction

    def _vectors(self, instance: Instance) -> dict[str, np.ndarray]:
        free = self.response @ instance.direction
        lower, upper = instance.lower - free, instance.upper - free
        vectors = {"x_l": lower[self.variables], "x_u": upper[self.variables]}
        if self.factorisation:
            vectors["b"] = self.start @ instance.direction
        if self.rows.size:
            vectors |= {"h_l": lower[self.rows], "h_u": upper[self.rows]}
        return vectors
