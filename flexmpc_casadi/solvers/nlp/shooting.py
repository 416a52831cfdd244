"""Multiple shooting: the variables and constraints of each stage, with slacks for l1 terms and soft rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

from ...model.constraints import LinearRows
from ...program.language import Layout
from .. import stage
from ..problem import Problem

# Bounds further away than this many units are dropped; the check still sees them.
_FAR = 1e8
# A penalty this far above the cost already acts as a hard constraint.
_LARGEST_PENALTY = 1e8
_EXTRA_STATES = ("previous_input", "running_average")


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


class Shooting:
    """The blocks, the cost and the ADC's average, in terms of the parameters in `symbols`.

    With `stagewise`, blocks are ordered by stage and couple only neighbours, as Fatrop needs: the ADC's
    running sum and the previous input become states. Otherwise they are ordered by kind, and the ADC is
    one constraint.
    """

    def __init__(self, problem: Problem, layout: Layout, stagewise: bool) -> None:
        self.problem, self.stagewise = problem, stagewise
        self.variables: list[Block] = []
        self.constraints: list[Block] = []
        self.symbols: dict[tuple[str, int], ca.MX] = {}
        self.cost: Any = 0
        self.average: Any = 0
        self.stages: list[Any] = [
            _StageParameters(layout, self.symbols, j) for j in range(problem.length + 1)
        ]
        self._x = [self._boxed("states", "x_box", s, problem.n) for s in self.stages]
        self._add_stages()
        self.variables.sort(key=_place_of_variable if stagewise else lambda block: block.kind)
        self.constraints.sort(key=_place_of_constraint if stagewise else lambda block: block.kind)

    def _add_stages(self) -> None:
        problem, first = self.problem, self.stages[0]
        inputs = [s.input_unit * self._boxed("inputs", "u_box", s, problem.p) for s in self.stages[:-1]]
        previous_input, so_far = self._arrive(first, first.start, first.start_input, 0)
        for j, (s, u) in enumerate(zip(self.stages, [*inputs, ca.DM.zeros(problem.p)], strict=True)):
            x, change = s.state_unit * self._x[j], u - previous_input if problem.has_rate else None
            self.cost += stage.smooth_cost(problem, s, x, u, change) + self._l1_terms(s, x, u)
            self.cost += sum(self._rows(rows, s, x, u, change) for rows in problem.rows)
            for rows in problem.function_rows:
                if rows.first <= j <= rows.last:
                    self._require(rows.name, j, stage.function_values(rows, s, x, u))
            # With the built-in V every stage has a weight, so that the order can change without a rebuild.
            if problem.decrease and 1 <= j <= (problem.length if problem.is_convex else problem.order):
                share = (
                    s.adc_scale
                    * s.weight
                    * stage.lyapunov(problem, s, x, ca.horzcat(*inputs[j : j + problem.q]))
                )
                self.average, so_far = self.average + share, so_far + share
            if j < problem.length:
                handed_on = u + s.u_ref_drop * s.inverse_scale if problem.has_rate else None
                successor = stage.successor(problem, s, x, u)
                previous_input, so_far = self._arrive(self.stages[j + 1], successor, handed_on, so_far)
        if problem.decrease:
            excess = (so_far - first.target) * (first.adc_gain if self.stagewise else 1)
            self._require("decrease", problem.length, excess, upper=ca.if_else(first.wants_cost, 0, ca.inf))

    def _variable(
        self, kind: str, j: int, size: int, lower: Any = -ca.inf, upper: Any = ca.inf, guess: Any = None
    ) -> Any:
        self.variables.append(Block(kind, j, ca.MX.sym(f"{kind}_{j}", size), lower, upper, guess))
        return self.variables[-1].value

    def _require(self, kind: str, j: int, value: Any, lower: Any = -ca.inf, upper: Any = 0) -> None:
        self.constraints.append(Block(kind, j, value, lower, upper))

    def _arrive(self, s: Any, successor: Any, previous_input: Any, average: Any) -> tuple[Any, Any]:
        """Tie a stage to the one before. Returns the previous input and the average so far."""
        j = s.index
        self._require("dynamics", j, self._x[j] - successor / s.state_unit, 0, 0)
        if self.stagewise and self.problem.has_rate:
            held = self._variable("previous_input", j, self.problem.p, guess=previous_input / s.input_unit)
            self._require("previous_input", j, held - previous_input / s.input_unit, 0, 0)
            previous_input = s.input_unit * held
        if self.stagewise and self.problem.decrease:
            running = self._variable("running_average", j, 1, guess=self.average)
            self._require("running_average", j, running - average, 0, 0)
            average = running
        return previous_input, average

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


def _place_of_variable(block: Block) -> tuple[int, bool]:
    """Each stage's states come before its inputs and slacks."""
    return block.stage, block.kind not in ("states", *_EXTRA_STATES)


def _place_of_constraint(block: Block) -> tuple[int, bool]:
    """The step to the next stage comes before a stage's other constraints."""
    is_step = block.kind in ("dynamics", *_EXTRA_STATES) and block.stage > 0
    return block.stage - is_step, not is_step


def _limits(rows: LinearRows, s: Any) -> dict[int, Any]:
    limits = {side: limit / s[f"{rows.name}_unit"] for side, limit in stage.row_limits(rows, s).items()}
    return {side: ca.if_else(limit < _FAR, limit, ca.inf) for side, limit in limits.items()}
