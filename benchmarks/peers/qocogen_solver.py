"""QOCOGEN: C code generated for one problem through CVXPYgen."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from harness.cases import Case

from .cone_program import ConeProgram, Vectors, formulations
from .conic import ConicPeer
from .qocogen_cache import CACHE, build_once, factorisation_work


class Qocogen(ConicPeer):
    key, title, packages = "qocogen", "QOCOGEN", ("cvxpygen", "qocogen", "qoco")
    # The line search bisects 5 times by default. Where only a step below 1/32 is possible it finds none,
    # and the solver stops far from the solution. More bisections cure that, at a small cost.
    choices = (*ConicPeer.choices, ("7 bisections", "5 bisections", "10 bisections"))

    @classmethod
    def import_packages(cls) -> None:
        """Only the process that builds needs them."""

    @staticmethod
    def formulations(case: Case) -> list[str]:
        """Builds take minutes, so only those whose factorisation is nearly the cheapest are built."""
        work = {name: factorisation_work(ConeProgram(case, name, 0)) for name in formulations(case)}
        return [name for name in sorted(work, key=work.get) if work[name] <= 2 * min(work.values())]

    def __init__(self, case: Case, formulation: str) -> None:
        super().__init__(case, formulation)
        self.names = {}
        for program in self.programs:
            self.names[program], seconds = build_once(program)
            self.cached_build_time += seconds

    def configure(self, setting: str, tolerance: float) -> None:
        refinement, bisections = setting.removesuffix(" bisections").split(", ")
        self.bisections = int(bisections)
        super().configure(refinement, tolerance)

    def set_up(self, program: ConeProgram, vectors: Vectors) -> Any:
        name = self.names[program]
        if str(CACHE) not in sys.path:
            sys.path.append(str(CACHE))
        # The extension is called directly: CVXPYgen's wrapper would add cvxpy's bookkeeping to the wall time.
        module = importlib.import_module(f"{name}.cpg_module")
        module.set_solver_default_settings()
        module.set_solver_abstol(self.tolerance)
        module.set_solver_reltol(self.tolerance)
        module.set_solver_iter_ref_iters(int(self.refines))
        module.set_solver_bisect_iters(self.bisections)
        updated, values = getattr(module, f"{name}_cpg_updated")(), getattr(module, f"{name}_cpg_params")()
        parameters = [key for key in ("c", "b", "h", "hessian_weight") if hasattr(values, key)]
        for key in parameters:
            setattr(updated, key, True)
        return module, updated, values

    def run(self, solver: Any, vectors: Vectors, hessian_weight: float | None) -> tuple[Any, int, float]:
        module, updated, values = solver
        values.c, values.h = vectors.c.tolist(), vectors.h.tolist()
        if vectors.b.size:
            values.b = vectors.b.tolist()
        if hessian_weight is not None:
            values.hessian_weight = hessian_weight
        result = module.solve(updated, values)
        return result.cpg_prim.z, result.cpg_info.iter, result.cpg_info.time
