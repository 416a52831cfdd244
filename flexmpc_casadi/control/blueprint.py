"""A controller's program and numbers, apart from the controller."""

from __future__ import annotations

from dataclasses import replace

from ..model.validation import as_integer
from ..packing.packed import Packed
from ..program.memory import Memory
from ..solvers.nlp.solver import NLP_SOLVERS
from ..solvers.riccati.sqp.applicability import why_not_sqp
from .engine import Engine
from .runner import Runner


class Blueprint:
    """All that `embedding` may use of a controller.

    Attributes
    ----------
    assembly
        The program, with nothing compiled in it: a saved function must not depend on the cache.
    memory
        Its state at a fresh start, with the controller's present numbers.
    numbers
        Those numbers alone, by field.
    """

    def __init__(self, runner: Runner, reach: int | None, is_lean: bool, is_graph: bool) -> None:
        self.settings, self.solver = runner.settings, runner.solver
        if is_graph and self.solver == "sqp":
            # A graph cannot leave a loop early, which the SQP's nested ones need. Its budget is not IPOPT's.
            budget = None if self.settings.solver == "sqp" else self.settings.max_iterations
            self.settings, self.solver = (
                replace(self.settings, solver="ipopt", max_iterations=budget),
                "ipopt",
            )
        self.problem = (
            runner.problem if reach is None else runner.problem.with_reach(as_integer(reach, "reach", 0))
        )
        self.problem = self.problem.for_set_points(is_lean)
        settings = replace(self.settings.for_nlp(), compile=False)
        engine = Engine(self.problem, self.solver, settings, compile=False)
        self.assembly = engine.assembly
        self.memory: Memory = engine.memory
        values = Packed(self.problem, self.settings.values(self.problem), runner.packed).values
        self.memory.load(values)
        self.numbers = {field: self.memory.whole(field) for field in values}

    @property
    def why_not_native(self) -> str | None:
        """Why the program cannot be written as C, or None."""
        if self.solver not in NLP_SOLVERS:
            return None
        if part := why_not_sqp(self.problem):
            return f"it has {part}, which only IPOPT covers; to_function() holds that"
        native = "riccati" if self.problem.is_convex else "sqp"
        return f"it uses solver={self.solver!r}; build it with solver={native!r}"
