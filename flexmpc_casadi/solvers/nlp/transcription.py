"""The problem as a parametric NLP, in casadi.Function objects."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...model.tracing import is_plain
from ...program.graph import by_stage
from ...program.language import Layout
from ..problem import Problem
from .shooting import Block, Shooting

# Up to this size, scalar expressions evaluate faster and still build quickly.
_EXPANSION_LIMIT = 20_000


class Transcription:
    """min objective(w, p) subject to bounds on w and on g(w, p). See `Shooting` for `stagewise`."""

    def __init__(self, problem: Problem, layout: Layout, stagewise: bool = False) -> None:
        self.problem, self.layout, self.stagewise = problem, layout, stagewise
        blocks = Shooting(problem, layout, stagewise)
        self.variables, self.constraints, self._symbols = blocks.variables, blocks.constraints, blocks.symbols
        s, cost = blocks.stages[0], blocks.cost
        objective = s.objective_gain * (s.wants_cost * cost + (1 - s.wants_cost) * blocks.average)
        w, g = (_stacked(blocks, "value") for blocks in (self.variables, self.constraints))
        bounds = [
            _stacked(b, side) for b in (self.variables, self.constraints) for side in ("lower", "upper")
        ]
        guess = ca.vertcat(*(b.value if b.guess is None else b.guess for b in self.variables))
        p = ca.veccat(*self._symbols.values())
        self.nlp = self.fast(ca.Function("nlp", [w, p], [objective, g], ["x", "p"], ["f", "g"]))
        self.cost = ca.Function("cost", [w, p], [cost])
        self.bounds = self.fast(ca.Function("bounds", [p], bounds))
        self._complete = self.fast(ca.Function("complete", [w, p], [guess]))

    def fast(self, function: ca.Function) -> ca.Function:
        """The function in scalar expressions, where that is possible and pays."""
        problem = self.problem
        small = problem.length * (problem.n + problem.p) ** 2 <= _EXPANSION_LIMIT
        try:
            return (
                function.expand(function.name(), {"cse": True}) if small and is_plain(function) else function
            )
        except RuntimeError:
            return function

    def parameters(self, registers: Any) -> Any:
        """p, from registers that hold all stages side by side."""
        whole: dict[str, Any] = {}
        parts = []
        for name, index in self._symbols:
            register = self.layout[name]
            if name not in whole:
                varies = register.per == "mode" and register.count > 1
                whole[name] = (
                    by_stage(registers[name], register, registers["mode"]) if varies else registers[name]
                )
            width = register.shape[1]
            parts.append(whole[name][:, index * width : (index + 1) * width])
        return ca.veccat(*parts)

    def point(self, x: Any, u: Any, p: Any) -> Any:
        """w from states and inputs in their units, one stage per column."""
        columns = {"states": x, "inputs": u}
        parts = [
            columns[b.kind][:, b.stage] if b.kind in columns else ca.DM.zeros(b.size) for b in self.variables
        ]
        return self._complete(ca.vertcat(*parts), p)

    def trajectory(self, w: Any) -> tuple[Any, Any]:
        """The inverse of `point`. The last stage's input is zero."""
        x, u = (w[indices(self.variables, kind).tolist()] for kind in ("states", "inputs"))
        u = ca.vertcat(u, ca.DM.zeros(self.problem.p))
        return ca.reshape(x, self.problem.n, -1), ca.reshape(u, self.problem.p, -1)


def indices(blocks: list[Block], kind: str) -> np.ndarray:
    """Where the blocks of one kind lie in the stack of all."""
    return np.flatnonzero(
        np.repeat([block.kind == kind for block in blocks], [block.size for block in blocks])
    )


def _stacked(blocks: list[Block], part: str) -> Any:
    return ca.vertcat(*(ca.DM.ones(block.size) * getattr(block, part) for block in blocks))
