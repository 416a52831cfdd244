"""The problem as a parametric NLP: multiple shooting, with slack variables for l1 terms and soft rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ...model.constraints import LinearRows
from ...model.tracing import is_plain
from ...program.graph import by_stage
from ...program.language import Layout
from .. import stage
from ..problem import Problem

# Bounds further away than this many units are dropped; the check still sees them.
_FAR = 1e8
# A penalty this far above the cost already acts as a hard constraint.
_LARGEST_PENALTY = 1e8
# Up to this size, scalar expressions evaluate faster and still build quickly.
_EXPANSION_LIMIT = 20_000


@dataclass(frozen=True)
class Block:
    """Variables or constraints of one kind at one stage. `guess` derives a helper variable from x and u."""

    kind: str
    stage: int
    value: Any
    lower: Any
    upper: Any
    guess: Any = None

    @property
    def size(self) -> int:
        return self.value.numel()


class _StageParameters:
    """The registers as stage `index` sees them. Each that is read becomes a parameter of the NLP."""

    def __init__(self, layout: Layout, symbols: dict[tuple[str, int], ca.MX], index: int) -> None:
        self._layout, self._symbols, self.index = layout, symbols, index

    def __getitem__(self, name: str) -> ca.MX:
        register = self._layout[name]
        key = (name, self.index if register.count > 1 else 0)
        if key not in self._symbols:
            self._symbols[key] = ca.MX.sym(f"{name}_{key[1]}", *register.shape)
        return self._symbols[key]

    __getattr__ = __getitem__


class Transcription:
    """min objective(w, p) subject to bounds on w and on g(w, p).

    With `stagewise`, variables and constraints are ordered by stage and couple only neighbours, as
    Fatrop needs: the ADC's running sum and the previous input become states. Otherwise they are
    ordered by kind, and the ADC is one constraint.
    """

    def __init__(self, problem: Problem, layout: Layout, stagewise: bool = False) -> None:
        self.problem, self.layout, self.stagewise = problem, layout, stagewise
        self.variables: list[Block] = []
        self.constraints: list[Block] = []
        self._symbols: dict[tuple[str, int], ca.MX] = {}
        cost = self._transcribe()
        if not stagewise:
            self.variables.sort(key=lambda block: block.kind)
            self.constraints.sort(key=lambda block: block.kind)

        shared = self._at(0)
        objective = shared.objective_gain * (
            shared.wants_cost * cost + (1 - shared.wants_cost) * self._average
        )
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

    def _at(self, index: int) -> Any:
        return _StageParameters(self.layout, self._symbols, index)

    def _variable(
        self, kind: str, j: int, size: int, lower: Any = -ca.inf, upper: Any = ca.inf, guess: Any = None
    ) -> Any:
        self.variables.append(Block(kind, j, ca.MX.sym(f"{kind}_{j}", size), lower, upper, guess))
        return self.variables[-1].value

    def _require(self, kind: str, j: int, value: Any, lower: Any = -ca.inf, upper: Any = 0) -> None:
        self.constraints.append(Block(kind, j, value, lower, upper))

    def _transcribe(self) -> Any:
        problem, last = self.problem, self.problem.length
        views = [self._at(j) for j in range(last + 1)]
        x, u = [], []
        for j, s in enumerate(views):
            x.append(s.state_unit * self._boxed("states", "x_box", s, problem.n))
            u.append(
                s.input_unit * self._boxed("inputs", "u_box", s, problem.p)
                if j < last
                else ca.DM.zeros(problem.p)
            )

        cost = self._average = 0
        previous = self._arrive(views[0], views[0].start, views[0].start_input, 0)
        for j, s in enumerate(views):
            here = len(self.constraints)
            change = u[j] - previous[0] if problem.has_rate else None
            cost += stage.smooth_cost(problem, s, x[j], u[j], change) + self._l1_terms(s, x[j], u[j])
            cost += sum(self._rows(rows, s, x[j], u[j], change) for rows in problem.rows)
            for rows in problem.function_rows:
                if rows.first <= j <= rows.last:
                    self._require(rows.name, j, stage.function_values(rows, s, x[j], u[j]))
            share = 0
            if problem.decrease and 1 <= j <= (last if problem.is_convex else problem.order):
                share = s.weight * stage.lyapunov(problem, s, x[j], ca.horzcat(*u[j : j + problem.q]))
                self._average += share
            if j < last:
                # Fatrop wants the step to the next stage before the stage's other constraints.
                here = 0 if j == 0 else here
                own, self.constraints = self.constraints[here:], self.constraints[:here]
                handed_on = u[j] + s.u_ref_drop * s.inverse_scale if problem.has_rate else None
                successor = stage.successor(problem, s, x[j], u[j])
                previous = self._arrive(views[j + 1], successor, handed_on, previous[1] + share)
                self.constraints += own
            elif problem.decrease:
                excess = (
                    s.adc_gain * (previous[1] + share - s.target)
                    if self.stagewise
                    else self._average - s.target
                )
                self._require("decrease", j, excess, upper=ca.if_else(s.wants_cost, 0, ca.inf))
        order = ["states", "previous_input", "running_average"]
        self.variables.sort(key=lambda b: (b.stage, order.index(b.kind) if b.kind in order else len(order)))
        self.constraints[:] = (
            self.constraints if self.stagewise else sorted(self.constraints, key=lambda b: b.stage)
        )
        return cost

    def _arrive(self, s: Any, successor: Any, previous_input: Any, average: Any) -> tuple[Any, Any]:
        """Tie a stage to the one before. Returns the previous input and the average so far."""
        j = s.index
        self._require("dynamics", j, self._state_variable(j) - successor / s.state_unit, 0, 0)
        if self.stagewise and self.problem.has_rate:
            held = self._variable("previous_input", j, self.problem.p, guess=previous_input / s.input_unit)
            self._require("previous_input", j, held - previous_input / s.input_unit, 0, 0)
            previous_input = s.input_unit * held
        if self.stagewise and self.problem.decrease:
            running = self._variable("running_average", j, 1, guess=self._average)
            self._require("running_average", j, running - average, 0, 0)
            average = running
        return previous_input, average

    def _state_variable(self, j: int) -> Any:
        return self.variables[2 * j].value

    def _boxed(self, kind: str, box: str, s: Any, size: int) -> Any:
        for rows in self.problem.rows:
            if rows.name == box and not rows.soft and stage.within(s, *self.problem.stages_of(rows)):
                limits = _limits(rows, s)
                return self._variable(kind, s.index, size, -limits[-1], limits[1])
        return self._variable(kind, s.index, size)

    def _l1_terms(self, s: Any, x: Any, u: Any) -> Any:
        if s.index >= self.problem.horizon:
            return 0
        cost = 0
        for signal, weight in stage.l1_weights(self.problem, s).items():
            if signal == "x" and s.index == 0:
                cost += ca.dot(weight, ca.fabs(s.start))
                continue
            kind, value, unit = (
                ("state_l1", x, s.state_unit) if signal == "x" else ("input_l1", u, s.input_unit)
            )
            # A slack that costs nothing would drift; then it is tied to zero instead of to the value.
            priced = s.wants_cost * (weight > 0)
            value = priced * value / unit
            slack = self._variable(f"{kind}_slack", s.index, value.numel(), guess=ca.fabs(value))
            self._require(kind, s.index, ca.vertcat(value - slack, -value - slack))
            cost += ca.dot(weight * unit + (1 - priced), slack)
        return cost

    def _rows(self, rows: LinearRows, s: Any, x: Any, u: Any, change: Any) -> Any:
        is_variable_bound = rows.name in ("x_box", "u_box") and not rows.soft
        if is_variable_bound or not stage.within(s, *self.problem.stages_of(rows)):
            return 0
        unit, limits = s[f"{rows.name}_unit"], _limits(rows, s)
        values = stage.row_values(rows, s, x, u, change) / unit
        if not rows.soft:
            self._require(rows.name, s.index, values, -limits.get(-1, ca.inf), limits[1])
            return 0
        # Half of a large penalty's size goes into the slack's unit, so that neither is extreme.
        penalty = ca.fmin(s.soft * s.linear_gain * unit, _LARGEST_PENALTY)
        stretch = ca.sqrt(ca.fmax(penalty, 1))
        violation = sum(ca.fmax(side * values - limit, 0) for side, limit in limits.items())
        slack = self._variable(f"{rows.name}_slack", s.index, values.numel(), 0, guess=stretch * violation)
        for side, limit in limits.items():
            kind = f"{rows.name}_{'upper' if side > 0 else 'lower'}"
            self._require(
                kind, s.index, side * values - slack / stretch, upper=ca.if_else(s.wants_cost, limit, ca.inf)
            )
        return ca.dot(penalty / stretch, slack)


def indices(blocks: list[Block], kind: str) -> np.ndarray:
    """Where the blocks of one kind lie in the stack of all."""
    return np.flatnonzero(
        np.repeat([block.kind == kind for block in blocks], [block.size for block in blocks])
    )


def _limits(rows: LinearRows, s: Any) -> dict[int, Any]:
    limits = {side: limit / s[f"{rows.name}_unit"] for side, limit in stage.row_limits(rows, s).items()}
    return {side: ca.if_else(limit < _FAR, limit, ca.inf) for side, limit in limits.items()}


def _stacked(blocks: list[Block], part: str) -> Any:
    return ca.vertcat(*(ca.DM.ones(block.size) * getattr(block, part) for block in blocks))
