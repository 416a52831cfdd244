"""Put scaling, a solver, the check and the playing out together into one program."""

from __future__ import annotations

from dataclasses import dataclass

from ..program.language import Program, When
from ..solvers.interface import Solver
from ..solvers.nlp.backends import NlpSettings
from ..solvers.nlp.solver import NlpSolver
from ..solvers.parameters import problem_layout
from ..solvers.problem import Problem
from ..solvers.riccati.solver import riccati_solver
from ..solvers.scaling import scaling
from .sampling import sampling
from .solving import PLAYBACK, Solving, solving


@dataclass(frozen=True)
class Assembly:
    """A controller's program. Its entry points are those of `sampling`, ``solve`` and ``solve_and_apply``."""

    program: Program
    solving: Solving
    solver: Solver
    nlp: NlpSolver | None

    @property
    def warm_start(self) -> tuple[str, ...]:
        """The registers in which one solve helps the next."""
        return ("has_solution", "applied", *self.solver.remembered)

    @property
    def carried_over(self) -> tuple[str, ...]:
        """All registers that outlast a sample. Zeros in them are a fresh start."""
        return (*PLAYBACK, "u_prev", "carried", *self.warm_start)


def assemble(problem: Problem, solver_name: str, settings: NlpSettings) -> Assembly:
    """The program depends only on the problem's structure; its numbers go into registers."""
    layout = problem_layout(problem)
    scale = scaling(problem, layout)
    nlp = None if solver_name == "riccati" else NlpSolver(solver_name, problem, layout, settings)
    solver = nlp.solver() if nlp else riccati_solver(problem, layout)
    parts = solving(problem, layout, scale, solver)
    entries = sampling(problem, layout)
    entries["solve"] = parts.statements()
    entries["solve_and_apply"] = [*entries["solve"], When("settled", entries["apply_plan"])]
    return Assembly(Program(layout, dict(entries)), parts, solver, nlp)
