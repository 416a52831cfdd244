"""Clarabel, ECOS and QOCO, called directly so that their wall time holds no modelling layer."""

from __future__ import annotations

import time
from abc import abstractmethod
from typing import Any

import clarabel
import numpy as np
from harness.cases import Case, Instance
from scipy import sparse

from .base import Answer, Peer
from .cone_program import ConeProgram, Vectors, formulations


class ConicPeer(Peer):
    """Keeps one solver for each place in the schedule."""

    choices = (("no refinement", "refinement"),)
    linear_objective = False
    formulations = staticmethod(formulations)

    def __init__(self, case: Case, formulation: str) -> None:
        self.case = case
        self.programs = [
            ConeProgram(case, formulation, phase, self.linear_objective) for phase in range(len(case.modes))
        ]

    def configure(self, setting: str, tolerance: float) -> None:
        self.refines, self.tolerance = setting == "refinement", tolerance
        typical = Instance(self.case, self.case.x0, 0)
        self.solvers = [self.set_up(program, program.vectors(typical)) for program in self.programs]

    def solve(self, instance: Instance) -> Answer:
        phase = instance.k % len(self.programs)
        program = self.programs[phase]
        vectors = program.vectors(instance)
        # Only an l1 term makes the weight of the quadratic one depend on the state.
        hessian_weight = instance.quadratic_weight if self.case.state_l1 else None
        z, iterations, own_time = self.run(self.solvers[phase], vectors, hessian_weight)
        return Answer(program.path(z, vectors), iterations, own_time)

    @abstractmethod
    def set_up(self, program: ConeProgram, vectors: Vectors) -> Any: ...

    @abstractmethod
    def run(self, solver: Any, vectors: Vectors, hessian_weight: float | None) -> tuple[Any, int, float]:
        """The solution, the iterations and the time by the solver's own timer."""


class Clarabel(ConicPeer):
    key, title = "clarabel", "Clarabel"

    def set_up(self, program: ConeProgram, vectors: Vectors) -> Any:
        return clarabel_solver(program, program.P, vectors, self.tolerance, self.refines), program.P.data

    def run(self, solver: Any, vectors: Vectors, hessian_weight: float | None) -> tuple[Any, int, float]:
        solver, hessian = solver
        changed = {} if hessian_weight is None else {"P": hessian_weight * hessian}
        solver.update(q=vectors.c, b=np.concatenate([vectors.b, vectors.h]), **changed)
        start = time.perf_counter()
        solution = solver.solve()
        # After an update, Clarabel's timer still holds the time of its set-up.
        return solution.x, solution.iterations, min(solution.solve_time, time.perf_counter() - start)


class Ecos(ConicPeer):
    key, title, packages = "ecos", "ECOS", ("ecos",)
    linear_objective = True

    def set_up(self, program: ConeProgram, vectors: Vectors) -> Any:
        import ecos

        cones = {"l": program.orthant, "q": program.cones}
        options = dict.fromkeys(("abstol", "reltol", "feastol"), self.tolerance) | {"verbose": False}
        if not self.refines:
            options["nitref"] = 0

        def solve(data: Vectors) -> dict:
            equations = (program.A, data.b) if data.b.size else ()
            return ecos.solve(data.c, program.G, data.h, cones, *equations, **options)

        return solve

    def run(self, solver: Any, vectors: Vectors, hessian_weight: float | None) -> tuple[Any, int, float]:
        # The Python interface repeats the set-up in every call; in C it is done once, so it is left out.
        solution = solver(vectors)
        return solution["x"], solution["info"]["iter"], solution["info"]["timing"]["tsolve"]


class Qoco(ConicPeer):
    key, title, packages = "qoco", "QOCO", ("qoco",)

    def set_up(self, program: ConeProgram, vectors: Vectors) -> Any:
        import qoco

        solver = qoco.QOCO()
        sizes = (program.size, len(vectors.h), len(vectors.b))
        equations = (program.A, vectors.b) if vectors.b.size else (None, None)
        cones = (program.G, vectors.h, program.orthant, len(program.cones), program.cones)
        options = {"abstol": self.tolerance, "reltol": self.tolerance}
        if not self.refines:
            options["max_ir_iters"] = 0
        # QOCO's update_matrix_data puts the values of P in the wrong places if P's diagonal has gaps,
        # and then reports another problem as solved. So the gaps are filled with stored zeros.
        filled = sparse.csc_matrix(abs(program.P) + sparse.identity(program.size))
        filled.data = np.asarray(program.P[filled.tocoo().coords]).ravel()
        solver.setup(*sizes, filled, vectors.c, *equations, *cones, **options)
        return solver, filled.data

    def run(self, solver: Any, vectors: Vectors, hessian_weight: float | None) -> tuple[Any, int, float]:
        solver, filled_hessian = solver
        if hessian_weight is not None:
            solver.update_matrix_data(P=hessian_weight * filled_hessian)
        solver.update_vector_data(vectors.c, vectors.b if vectors.b.size else None, vectors.h)
        solution = solver.solve()
        return solution.x, solution.iters, solution.solve_time_sec


def clarabel_solver(
    program: ConeProgram, hessian: sparse.csc_matrix, vectors: Vectors, tolerance: float, refines: bool = True
) -> clarabel.DefaultSolver:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = False  # it would forbid updates of the data
    settings.max_threads = 1
    settings.iterative_refinement_enable = refines
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones = [clarabel.ZeroConeT(len(vectors.b)), clarabel.NonnegativeConeT(program.orthant)]
    cones += map(clarabel.SecondOrderConeT, program.cones)
    rows, limits = sparse.vstack([program.A, program.G], format="csc"), np.concatenate([vectors.b, vectors.h])
    return clarabel.DefaultSolver(hessian, vectors.c, rows, limits, cones, settings)
