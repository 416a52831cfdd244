"""The controller as one program: Algorithm 1 of the paper, from its parts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..program.layout import Program
from ..program.state import Field
from ..program.statements import Body, If, Once
from ..solvers.interface import Solver
from ..solvers.nlp.backends import NlpSettings
from ..solvers.nlp.solver import NlpSolver
from ..solvers.parameters import problem_layout
from ..solvers.problem import Problem
from ..solvers.riccati.solver import riccati_solver
from ..solvers.scaling import scaling
from .admission import Admission, admission
from .outcome import Outcome
from .plant import move_plant
from .playback import Playback, advance, apply_plan, drop_plan, review
from .search import Optimum, refuse, search


def solve(problem: Problem, solver: Solver, derivatives: Body = ()) -> Body:
    """One optimization instance: minimise the cost under the ADC, check, and choose the number of steps."""
    instance = [Once(drop_plan), *scaling(), *search(problem, solver), *derivatives]
    return [*admission(), If(Admission.passed, instance, otherwise=[Once(refuse)])]


def sample(instance: Body) -> Body:
    """Algorithm 1, one sample at a time: solve when the chosen steps are used up, and apply the next input.

    Python and C run the three parts as the entry points ``review``, ``solve`` and ``advance``.
    """
    return [*review(), If(Playback.due, [*instance, If(Outcome.ok, advance())], otherwise=advance())]


@dataclass(frozen=True, eq=False)
class Assembly:
    """A controller's program. It depends only on the problem's structure; the numbers go into its state."""

    program: Program
    solver: Solver
    nlp: NlpSolver | None

    @property
    def warm_start(self) -> Mapping[str, Field]:
        """The fields in which one solve helps the next."""
        return {"is_warm": Optimum.starts_next, "inputs_applied": Playback.position, **self.solver.remembered}

    @property
    def carried_over(self) -> Mapping[str, Field]:
        """All fields that outlast a sample; zeros in them are a fresh start.

        Pickles store them under these names, which therefore stay when a field moves or is renamed.
        """
        return {
            "plan_is_in_use": Playback.has_plan,
            "previous_input": Playback.last_input,
            "carried_inputs": Playback.carried,
            "plan_steps": Outcome.steps,
            "plan_size": Outcome.scale,
            "plan_inputs": Outcome.inputs,
            "plan_states": Outcome.states,
            "plan_modes": Outcome.mode,
            "plan_reference_states": Outcome.x_ref,
            "plan_reference_inputs": Outcome.u_ref,
            **self.warm_start,
        }


def assemble(problem: Problem, solver_name: str, settings: NlpSettings) -> Assembly:
    layout = problem_layout(problem)
    nlp = None if solver_name == "riccati" else NlpSolver(solver_name, problem, layout, settings)
    solver = nlp.solver() if nlp else riccati_solver(problem, layout)
    instance = solve(problem, solver)
    entries = {
        "review": review(),
        "solve": instance,
        "advance": advance(),
        "apply_plan": apply_plan(),
        "plant": [Once(move_plant)],
        # Joined, since a call from Python takes longer than most of these.
        "solve_and_apply": [*instance, If(Outcome.settled, apply_plan())],
        "review_and_advance": [*review(), If(Playback.due, [], otherwise=advance())],
        "solve_and_advance": [*instance, If(Outcome.settled, advance())],
    }
    return Assembly(Program(layout, entries), solver, nlp)
