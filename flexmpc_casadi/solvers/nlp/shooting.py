"""Multiple shooting: the variables and constraints of each stage, with slacks for l1 terms and soft rows."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ...model.rows import LinearRows
from ...problem.data import ProblemData, StageData
from ...problem.instance import Instance, Parameters, Stability
from ...problem.problem import Problem
from ...problem.stage import UNIT_TOLERANCE, Stage
from ...program.layout import Layout
from ...program.logic import all_of, either, total
from ...program.state import AccessError, Expression, Field, Place, State, single
from ..interface import Goal

# Bounds further away than this many units are dropped; the check still sees them.
_FAR = 1e8
_EXTRA_STATES = ("previous_input", "running_average")

Symbols = dict[tuple[Field, int], ca.MX]


class Gains(State, owner="solvers.nlp"):
    """Factors that suit the NLP to the absolute tolerances of its solver."""

    objective = single("on the objective")
    adc = single("on the ADC, for Fatrop or near another zero of V")
    inverse_penalty_cap = single("1 / the largest penalty weight of a soft row; 0 for no cap")


@dataclass(frozen=True)
class Block:
    """Variables or constraints of one kind at one stage. `guess` derives a helper variable from x and u."""

    kind: str
    stage: int
    value: ca.MX
    lower: Expression
    upper: Expression
    guess: ca.MX | None = None

    @property
    def size(self) -> int:
        return self.value.numel()


@dataclass(frozen=True)
class _Parameters:
    """The scope of stage `index`. Each field that is read becomes a parameter of the NLP."""

    layout: Layout
    symbols: Symbols
    index: int

    def read(self, field: Field) -> ca.MX:
        if field is Place.index:
            return ca.MX(self.index)
        if field is Stability.further_steps:
            return ca.MX(0)
        key = (field, self.index if self.layout.count(field) > 1 else 0)
        if key not in self.symbols:
            self.symbols[key] = ca.MX.sym(f"{field.name}_{key[1]}", *self.layout.shape(field))
        return self.symbols[key]

    def write(self, field: Field, value: Expression) -> None:
        raise AccessError(f"{field} is a parameter of the NLP")


class Shooting:
    """The blocks, the objective and the cost, in terms of the parameters in `symbols`.

    With `stagewise`, blocks are ordered by stage and couple only neighbours, as Fatrop needs: the ADC's
    running sum and the previous input become states. Otherwise they are ordered by kind, and the ADC is
    one constraint.

    Attributes
    ----------
    cost
        That of the problem, with the full penalty of the soft rows that are violated.
    penalties, unpaid
        What the objective charges for soft rows, and what the cap on their penalty weight takes off.
    """

    def __init__(self, problem: Problem, layout: Layout, stagewise: bool) -> None:
        self.problem, self.stagewise = problem, stagewise
        self.has_adc = problem.decrease is not None and not problem.has_limited_preview
        self.variables: list[Block] = []
        self.constraints: list[Block] = []
        self.symbols: Symbols = {}
        self._terms = self.penalties = self.unpaid = self._idle_slacks = self._average = ca.MX(0)
        scopes = [_Parameters(layout, self.symbols, j) for j in range(problem.length + 1)]
        self._stages = [
            Stage(problem, ProblemData(s), StageData(s), Parameters(s), Instance(s), Stability(s), Place(s))
            for s in scopes
        ]
        self._goal, self._gains = Goal(scopes[0]), Gains(scopes[0])
        self._x = [self._boxed("states", "x_box", j, problem.n) for j in range(problem.length + 1)]
        self._add_stages()
        charged = self._terms + self.penalties
        self.cost = charged + self.unpaid
        reference = either(self._goal.wants_cost, charged, self._average)
        # Under a large gain, the penalty of idle slacks would swamp the cost.
        self.objective = self._gains.objective * reference + self._idle_slacks
        self.variables.sort(key=_place_of_variable if stagewise else lambda block: block.kind)
        self.constraints.sort(key=_place_of_constraint if stagewise else lambda block: block.kind)

    def _add_stages(self) -> None:
        problem, goal, first = self.problem, self._goal, self._stages[0]
        inputs = [
            first.data.input_unit * self._boxed("inputs", "u_box", j, problem.p)
            for j in range(problem.length)
        ]
        previous_input, so_far = self._arrive(0, first.scaled.start, first.scaled.start_input, ca.MX(0))
        for j, (stage, u) in enumerate(zip(self._stages, [*inputs, ca.MX.zeros(problem.p)], strict=True)):
            x, change = stage.data.state_unit * self._x[j], u - previous_input
            self._terms += stage.smooth_cost(x, u, change) + self._l1_terms(j, x, u)
            for linear in problem.rows:
                self._add_rows(linear, j, x, u, change)
            for rows in problem.function_rows:
                if rows.first <= j <= rows.last:
                    self._require(rows.name, j, stage.function_values(rows, x, u))
            # With the built-in V every stage has a weight, so that the order can change without a rebuild.
            if self.has_adc and 1 <= j <= (problem.length if problem.is_convex else problem.order):
                window = ca.horzcat(ca.MX(problem.p, 0), *inputs[j : j + problem.q])
                share = goal.adc_scale * stage.weight * stage.lyapunov(x, window)
                self._average, so_far = self._average + share, so_far + share
            if j < problem.length:
                previous_input, so_far = self._arrive(
                    j + 1, stage.successor(x, u), stage.next_previous_input(u), so_far
                )
        if self.has_adc:
            excess = so_far - goal.target
            if self.stagewise:
                excess *= self._gains.adc
            elif problem.V is not None:
                excess *= either(first.scaled.is_near_other_zero, self._gains.adc, 1)
            self._require("decrease", problem.length, excess, upper=either(goal.wants_cost, 0, ca.inf))
        elif problem.decrease:
            self._add_successor_constraints(inputs[0])

    def _add_successor_constraints(self, first_input: ca.MX) -> None:
        """Where the largest of their values is the objective, a slack lifts their bound."""
        goal = self._goal
        excess = goal.adc_scale * self._stages[0].successor_values(first_input) - goal.target
        lift = self._variable("decrease_slack", 0, 1, guess=either(goal.wants_cost, 0, ca.mmax(excess)))
        self._require("decrease", 0, excess - either(goal.wants_cost, 0, lift))
        self._average = goal.target + lift
        self._idle_slacks += either(goal.wants_cost, lift**2, 0)

    def _variable(
        self,
        kind: str,
        j: int,
        size: int,
        lower: Expression = -ca.inf,
        upper: Expression = ca.inf,
        guess: ca.MX | None = None,
    ) -> ca.MX:
        self.variables.append(Block(kind, j, ca.MX.sym(f"{kind}_{j}", size), lower, upper, guess))
        return self.variables[-1].value

    def _require(
        self, kind: str, j: int, value: ca.MX, lower: Expression = -ca.inf, upper: Expression = 0
    ) -> None:
        self.constraints.append(Block(kind, j, value, lower, upper))

    def _arrive(self, j: int, successor: ca.MX, previous_input: ca.MX, average: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Tie a stage to the one before. Returns the previous input and the average so far."""
        data = self._stages[j].data
        self._require("dynamics", j, self._x[j] - successor / data.state_unit, 0, 0)
        if self.stagewise and self.problem.has_rate:
            state = self._variable(
                "previous_input", j, self.problem.p, guess=previous_input / data.input_unit
            )
            self._require("previous_input", j, state - previous_input / data.input_unit, 0, 0)
            previous_input = data.input_unit * state
        if self.stagewise and self.has_adc:
            running = self._variable("running_average", j, 1, guess=self._average)
            self._require("running_average", j, running - average, 0, 0)
            average = running
        return previous_input, average

    def _has(self, rows: LinearRows, j: int) -> bool:
        first, last = self.problem.stages_of(rows)
        return first <= j <= last

    def _boxed(self, kind: str, box: str, j: int, size: int) -> ca.MX:
        for rows in self.problem.rows:
            if rows.name == box and not rows.soft and self._has(rows, j):
                limits = _limits(rows, self._stages[j])
                return self._variable(kind, j, size, -limits[-1], limits[1])
        return self._variable(kind, j, size)

    def _l1_terms(self, j: int, x: ca.MX, u: ca.MX) -> ca.MX:
        stage, cost = self._stages[j], ca.MX(0)
        for signal, weight in stage.l1_weights().items() if j < self.problem.horizon else ():
            if signal == "x" and j == 0:
                cost += ca.dot(weight, ca.fabs(stage.scaled.start))
                continue
            kind, value, unit = (
                ("state_l1", x, stage.data.state_unit)
                if signal == "x"
                else ("input_l1", u, stage.data.input_unit)
            )
            # A slack that costs nothing would wander; then it is tied to zero instead of to the value.
            is_weighted = all_of(self._goal.wants_cost, weight > 0)
            value = either(is_weighted, value / unit, 0)
            slack = self._variable(f"{kind}_slack", j, value.numel(), guess=ca.fabs(value))
            self._require(kind, j, ca.vertcat(value - slack, -value - slack))
            cost += ca.dot(weight * unit, slack)
            self._idle_slacks += total(either(is_weighted, 0, slack))
        return cost

    def _add_rows(self, rows: LinearRows, j: int, x: ca.MX, u: ca.MX, change: ca.MX) -> None:
        is_variable_bound = rows.name in ("x_box", "u_box") and not rows.soft
        if is_variable_bound or not self._has(rows, j):
            return
        stage = self._stages[j]
        unit, limits = stage.row_unit(rows), _limits(rows, stage)
        values = stage.row_values(rows, x, u, change) / unit
        if not rows.soft:
            self._require(rows.name, j, values, -limits[-1] if -1 in limits else -ca.inf, limits[1])
            return
        weight = stage.data.soft * stage.scaled.linear_gain
        # An infinite cap would have NaN derivatives.
        capped = ca.fmin(weight, 1 / ca.fmax(self._gains.inverse_penalty_cap, 1e-100))
        # Half of a large penalty's size goes into the slack's unit, so that neither is extreme.
        penalty = capped * unit
        stretch = ca.sqrt(ca.fmax(penalty, 1))
        violation = sum(ca.fmax(side * values - limit, 0) for side, limit in limits.items())
        slack = self._variable(f"{rows.name}_slack", j, values.numel(), 0, guess=stretch * violation)
        for side, limit in limits.items():
            kind = f"{rows.name}_{'upper' if side > 0 else 'lower'}"
            self._require(
                kind, j, side * values - slack / stretch, upper=either(self._goal.wants_cost, limit, ca.inf)
            )
        self.penalties += ca.dot(penalty / stretch, slack)
        excess = slack / stretch
        self.unpaid += total(either(excess > UNIT_TOLERANCE, (weight - capped) * unit * excess, 0))


def _place_of_variable(block: Block) -> tuple[int, bool]:
    """Each stage's states come before its inputs and slacks."""
    return block.stage, block.kind not in ("states", *_EXTRA_STATES)


def _place_of_constraint(block: Block) -> tuple[int, bool]:
    """The step to the next stage comes before a stage's other constraints."""
    is_step = block.kind in ("dynamics", *_EXTRA_STATES) and block.stage > 0
    return block.stage - is_step, not is_step


def _limits(rows: LinearRows, stage: Stage) -> dict[int, ca.MX]:
    limits = {side: limit / stage.row_unit(rows) for side, limit in stage.row_limits(rows).items()}
    return {side: either(limit < _FAR, limit, ca.inf) for side, limit in limits.items()}
