"""The ways into a controller for `simulation` and `embedding`, which know nothing else of it."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..model.validation import Array
from .base import ControllerBase
from .blueprint import Blueprint
from .closed_loop import Loop
from .settings import SolverName

_GRAPH_NUMBERS = 200_000

_Controller = TypeVar("_Controller", bound=ControllerBase)


def loop_of(mpc: ControllerBase) -> Loop:
    return Loop(mpc._runner)


def blueprint_of(mpc: ControllerBase, reach: int | None = None, is_graph: bool = False) -> Blueprint:
    return Blueprint(mpc._runner, reach, is_lean=True, is_graph=is_graph)


def function_blueprint_of(mpc: ControllerBase, reach: int | None, is_compiled: bool) -> Blueprint:
    """A graph clears the memory for its longest horizon at every call, so by default that is kept small."""
    problem, program = mpc._runner.problem, mpc._runner.memory.program
    if reach is None and problem.reach and not is_compiled:
        size = sum(program.layout.size(field) * stages for field, stages in program.capacities.items())
        reach = problem.reach * _GRAPH_NUMBERS // size
    return Blueprint(mpc._runner, reach, is_lean=not is_compiled, is_graph=not is_compiled)


def with_solver(mpc: _Controller, solver: SolverName) -> _Controller:
    """A fresh controller for the same problem. The options of one solver do not go to another."""
    runner = mpc._runner
    options = runner.settings.solver_options if solver == runner.solver else None
    variant = object.__new__(type(mpc))
    ControllerBase.__init__(
        variant, runner.problem, replace(runner.settings, solver=solver, solver_options=options)
    )
    return variant


class Sampler:
    """`step` of a copy of the controller, with all that it remembers as a vector. Zeros are a fresh start."""

    def __init__(self, mpc: ControllerBase) -> None:
        self._mpc = copy.copy(mpc)
        self._flat, self._places = self._mpc._runner.memory.flat, self._mpc._runner.carried_places
        self.size = 1 + len(self._places)

    def step(self, memory: Array, x: Array, x_ref: Array | None) -> tuple[Array, Array]:
        """The input, and the next memory."""
        self._flat[self._places] = memory[1:]
        if not memory[0] and self._mpc.system._rest:
            self._mpc.reset()
        k, problem = round(memory[0]), self._mpc._runner.problem
        # Nothing but the schedule tells the modes here.
        last_mode = int(problem.switched.mode_sequence(max(k - 1, 0), 1)[0]) if problem.preview == 0 else None
        u = self._mpc.step(x, x_ref=x_ref, k=k, last_mode=last_mode if k else None)
        return u, np.concatenate([[memory[0] + 1], self._flat[self._places]])
