"""A program, bound to memory of its own and ready to run: compiled if possible."""

from __future__ import annotations

import os
from collections import OrderedDict
from collections.abc import Hashable

from ..algorithm.assembly import Assembly
from ..native.cache import cache_directory
from ..native.library import Library
from ..native.unavailable import CompileUnavailableError
from ..problem.problem import Problem
from ..program.machine import BUILD_LOCK, Action, interpret
from ..program.memory import Memory
from ..solvers.nlp.backends import NlpSettings
from ..solvers.nlp.solver import NLP_SOLVERS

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

    def run(self, entry: str) -> None:
        """Run an entry point, to its end or to its first request."""
        if entry not in self._entries:
            # With those that resume it, so that a solve is not timed while they are built.
            for name, body in self.assembly.program.entries.items():
                if name.startswith(entry):
                    library, memory = self.library, self.memory
                    self._entries[name] = library.entry(name, memory) if library else interpret(body, memory)
        self._entries[entry]()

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
