"""A controller's program and numbers, apart from the controller."""

from __future__ import annotations

from dataclasses import replace

from ..model.validation import as_integer
from ..program.memory import Memory
from .engine import Engine
from .loading import Loading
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

    def __init__(self, runner: Runner, reach: int | None, is_lean: bool) -> None:
        self.settings, self.solver = runner.settings, runner.solver
        self.problem = (
            runner.problem if reach is None else runner.problem.with_reach(as_integer(reach, "reach", 0))
        )
        self.problem = self.problem.for_set_points(is_lean)
        settings = replace(self.settings.for_nlp(), compile=False)
        engine = Engine(self.problem, self.solver, settings, compile=False)
        self.assembly = engine.assembly
        self.memory: Memory = engine.memory
        values = Loading(self.problem, self.settings, runner.loading).values
        self.memory.load(values)
        self.numbers = {field: self.memory.whole(field) for field in values}
