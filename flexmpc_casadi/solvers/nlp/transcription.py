"""The problem as a parametric NLP, in casadi.Function objects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

import casadi as ca
import numpy as np

from ...model.tracing import is_plain
from ...problem.problem import Problem
from ...problem.stage import Stage, called
from ...program.graph import by_stage
from ...program.layout import Layout
from ...program.state import Field, State
from .shooting import Block, Shooting

# Up to this size, scalar expressions evaluate faster and still build quickly.
_EXPANSION_LIMIT = 20_000

_Key = TypeVar("_Key")


class Transcription:
    """min objective(w, p) subject to bounds on w and on g(w, p). See `Shooting` for `stagewise`."""

    def __init__(self, problem: Problem, layout: Layout, stagewise: bool = False) -> None:
        self.problem, self.layout, self.stagewise = problem, layout, stagewise
        blocks = Shooting(problem, layout, stagewise)
        self.variables, self.constraints, self._symbols = blocks.variables, blocks.constraints, blocks.symbols
        self.variable_table, self.constraint_table = _ByStage(self.variables), _ByStage(self.constraints)
        objective, cost, self.has_adc = blocks.objective, blocks.cost, blocks.has_adc
        w, g = (_stacked(blocks, "value") for blocks in (self.variables, self.constraints))
        bounds = [
            _stacked(b, side) for b in (self.variables, self.constraints) for side in ("lower", "upper")
        ]
        guess = ca.vertcat(*(b.value if b.guess is None else b.guess for b in self.variables))
        p = ca.veccat(*self._symbols.values())
        self.nlp = self.fast(ca.Function("nlp", [w, p], [objective, g], ["x", "p"], ["f", "g"]))
        self.cost = ca.Function("cost", [w, p], [cost])
        self.charges = self.fast(ca.Function("charges", [w, p], [blocks.penalties, blocks.unpaid]))
        self.bounds = self.fast(ca.Function("bounds", [p], bounds))
        self._complete = self.fast(ca.Function("complete", [w, p], [guess]))

    def fast(self, function: ca.Function) -> ca.Function:
        """The function in scalar expressions, where that is possible and pays."""
        problem = self.problem
        small = problem.length * (problem.n + problem.p) ** 2 <= _EXPANSION_LIMIT
        # CasADi's search for common subexpressions takes memory for every zero of a sparse result.
        options = {"cse": all(function.sparsity_out(i).is_dense() for i in range(function.n_out()))}
        try:
            return function.expand(function.name(), options) if small and is_plain(function) else function
        except RuntimeError:
            return function

    def parameters(self, whole: Callable[[Field], ca.MX]) -> ca.MX:
        """p, from a function that gives each field with all its stages side by side."""
        layout, tables = self.layout, {}
        for field in dict.fromkeys(field for field, _ in self._symbols):
            varies = field.per == "mode" and layout.count(field) > 1
            table = whole(field)
            tables[field] = by_stage(table, layout.shape(field), whole(layout.mode)) if varies else table
        return _gathered(tables, [(field, index, layout.size(field)) for field, index in self._symbols])

    def point(self, x: ca.MX, u: ca.MX, p: ca.MX) -> ca.MX:
        """w from states and inputs in their units, one stage per column."""
        tables = {"states": x, "inputs": u, "others": ca.MX.zeros(max(b.size for b in self.variables))}
        parts = [
            (b.kind, b.stage, b.size) if b.kind in tables else ("others", 0, b.size) for b in self.variables
        ]
        return called(self._complete, _gathered(tables, parts), p)

    def trajectory(self, w: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The inverse of `point`. The last stage's input is zero."""
        x, u = (w[indices(self.variables, kind)] for kind in ("states", "inputs"))
        u = ca.vertcat(u, ca.DM.zeros(self.problem.p))
        return ca.reshape(x, self.problem.n, -1), ca.reshape(u, self.problem.p, -1)


class _ByStage:
    """Rearranges one number per entry of some blocks into a column per stage, in which they can shift."""

    def __init__(self, blocks: list[Block]) -> None:
        sizes = {block.kind: block.size for block in blocks}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        self.height, self._stages = sum(sizes.values()), max(block.stage for block in blocks) + 1
        self._places = np.concatenate(
            [b.stage * self.height + starts[b.kind] + np.arange(b.size) for b in blocks]
        )

    def stacked(self, staged: ca.MX) -> ca.MX:
        return ca.vec(staged)[self._places.tolist()]

    def staged(self, stacked: ca.MX) -> ca.MX:
        sources = np.full(self.height * self._stages, len(self._places))
        sources[self._places] = np.arange(len(self._places))
        return ca.reshape(ca.vertcat(stacked, 0)[sources.tolist()], self.height, self._stages)


def fields_of(stage: Stage, *others: State) -> Callable[[Field], ca.MX]:
    """For `Transcription.parameters` within a kernel: a reader of these groups."""
    scopes = {
        type(group): group.scope
        for group in (stage.data, stage.stage_data, stage.given, stage.scaled, stage.stability, *others)
    }
    return lambda field: scopes[field.group].read(field)


def indices(blocks: list[Block], kind: str) -> list[int]:
    """Where the blocks of one kind lie in the stack of all."""
    is_of_kind = np.repeat([block.kind == kind for block in blocks], [block.size for block in blocks])
    return np.flatnonzero(is_of_kind).tolist()


def _gathered(tables: Mapping[_Key, ca.MX], parts: list[tuple[_Key, int, int]]) -> ca.MX:
    """Stack the parts (table, number, size) in one operation. A slice for each would take far longer."""
    starts = dict(zip(tables, np.cumsum([0, *(table.numel() for table in tables.values())]), strict=False))
    places = [starts[key] + index * size + np.arange(size) for key, index, size in parts]
    return ca.densify(ca.veccat(*tables.values()))[np.concatenate(places).tolist()]


def _stacked(blocks: list[Block], part: str) -> ca.MX:
    return ca.vertcat(*(ca.MX.ones(block.size) * getattr(block, part) for block in blocks))
