"""The program for one structure of problem: its solver, its stability constraint and its entry points."""

from __future__ import annotations

from functools import partial

from ..problem.data import problem_layout
from ..problem.problem import Problem
from ..program.flow import Procedure
from ..program.layout import Layout, Program
from ..program.statements import Body
from ..program.tracer import entry_points, statements_of
from ..solvers.interface import Solver
from ..solvers.nlp.backends import NlpSettings
from ..solvers.nlp.solver import NLP_SOLVERS, NlpSolver
from ..solvers.riccati.solver import riccati_solver
from ..solvers.riccati.sqp.solver import sqp_solver
from .carried_over import ESTIMATE, LAST_INPUTS, PLAN, WARM_START
from .outcome import Outcome
from .sample import find_plan, sample, solve
from .simulated_plant import measure_plant, move_plant
from .stability.average_decrease import AverageDecreaseConstraint
from .stability.certified_decrease import CertifiedDecrease
from .stability.interface import StabilityConstraint
from .stability.limited_preview import SuccessorConstraints
from .stability.none import NoConstraint
from .stability.terminal_set import TerminalConstraint


class Assembly:
    """It depends only on the problem's structure; the numbers go into its state.

    Attributes
    ----------
    warm_start, plan_in_use, carried_over
        By the names that pickles use: the fields in which one solve helps the next; the plan with its pending
        decrease; and all that outlasts a sample.
    """

    def __init__(self, problem: Problem, solver_name: str, settings: NlpSettings) -> None:
        layout = problem_layout(problem, has_nlp=solver_name in NLP_SOLVERS)
        self.nlp = NlpSolver(solver_name, problem, layout, settings) if solver_name in NLP_SOLVERS else None
        if self.nlp:
            self.solver = self.nlp.solver()
        elif problem.is_convex:
            self.solver = riccati_solver(problem, layout)
        else:
            self.solver = sqp_solver(problem, layout, Outcome.states, Outcome.inputs)
        stability = self.stability = self._stability_constraint(problem, layout)
        layout.constants |= {Solver: self.solver, StabilityConstraint: stability}

        procedures: dict[str, Procedure] = {
            "sample": partial(sample, None),
            "solve": partial(solve, None),
            "measure_plant": measure_plant,
            "move_plant": move_plant,
            **stability.entry_points(),
        }
        if self.nlp:
            # For its part as the fallback of another solver.
            procedures |= {
                "plan_of_sample": partial(find_plan, True),
                "plan_of_solve": partial(find_plan, False),
            }
        entries: dict[str, Body] = {}
        for name, called in procedures.items():
            entries |= entry_points(name, statements_of(layout, called))
        self.program = Program(layout, entries)

        self.warm_start = {**WARM_START, **self.solver.remembered}
        self.plan_in_use = PLAN | stability.carried_over()
        self.carried_over = (
            LAST_INPUTS | self.plan_in_use | self.warm_start | (ESTIMATE if problem.observer else {})
        )

    def _stability_constraint(self, problem: Problem, layout: Layout) -> StabilityConstraint:
        if problem.decrease is None:
            return NoConstraint()
        if problem.has_limited_preview:
            return SuccessorConstraints()
        if problem.reach:
            solver = riccati_solver(problem, layout) if self.nlp else self.solver
            return TerminalConstraint(solver, problem.simulates_own_loop)
        return CertifiedDecrease() if problem.has_backup else AverageDecreaseConstraint()
