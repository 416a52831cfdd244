"""A program, bound to memory of its own and ready to run: compiled if possible."""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Hashable
from typing import Literal

from ..algorithm.assembly import Assembly
from ..native.cache import cache_directory
from ..native.library import Library
from ..native.unavailable import CompileUnavailableError
from ..problem.problem import Problem
from ..program.machine import BUILD_LOCK, Action, interpret
from ..program.memory import Memory
from ..solvers.nlp.backends import NlpSettings
from ..solvers.nlp.solver import NLP_SOLVERS

Entry = Literal[
    "review",
    "solve",
    "solve_in_loop",
    "find_level",
    "try_deadline",
    "advance",
    "apply_plan",
    "measure",
    "plant",
    "solve_and_apply",
    "review_and_advance",
    "solve_and_advance",
]

# Programs have no state of their own, so controllers of one structure share them.
_SHARED: OrderedDict[Hashable, tuple[Assembly, dict[Hashable, Library]]] = OrderedDict()
_MOST_SHARED = 64


class Engine:
    """One solver for one structure of problem.

    Attributes
    ----------
    library
        The compiled program, or None if it runs in the virtual machine.
    backend
        ``"compiled"``, or ``"virtual machine"`` with the reason if compiling was tried.
    """

    def __init__(self, problem: Problem, solver: str, settings: NlpSettings, compile: bool) -> None:
        self.library: Library | None = None
        self.backend = "virtual machine"
        with BUILD_LOCK:
            self.assembly, libraries = _shared(problem, solver, settings)
            if self.assembly.nlp:
                self.backend = self.assembly.nlp.backend.description
            elif compile:
                self._load(libraries)
        self.memory = Memory(self.assembly.program, self.library.scratch if self.library else 0)
        self._entries: dict[str, Action] = {}

    def entry(self, name: Entry) -> Action:
        """An entry point, as a function without arguments."""
        if name not in self._entries:
            program, memory = self.assembly.program, self.memory
            self._entries[name] = (
                self.library.entry(name, memory) if self.library else interpret(program.entries[name], memory)
            )
        return self._entries[name]

    def _load(self, libraries: dict[Hashable, Library]) -> None:
        setting = _toolchain()
        try:
            if setting not in libraries:
                libraries[setting] = Library(self.assembly.program)
        except CompileUnavailableError as reason:
            self.backend = f"virtual machine ({reason})"
        else:
            self.library, self.backend = libraries[setting], "compiled"


def _toolchain() -> Hashable:
    return cache_directory(), os.environ.get("CC"), os.environ.get("PATH")


def _shared(problem: Problem, solver: str, settings: NlpSettings) -> tuple[Assembly, dict[Hashable, Library]]:
    options = (repr(settings), settings.compile and _toolchain()) if solver in NLP_SOLVERS else None
    structure = (problem.structure, solver, options)
    if structure not in _SHARED:
        _SHARED[structure] = Assembly(problem, solver, settings), {}
        if len(_SHARED) > _MOST_SHARED:
            _SHARED.popitem(last=False)
    _SHARED.move_to_end(structure)
    return _SHARED[structure]
