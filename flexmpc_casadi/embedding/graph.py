"""A controller's state as CasADi expressions: its present numbers, and symbols for the arguments."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import get_args

import casadi as ca
import numpy as np

from ..algorithm.arguments import NO_GUESS, SIGNALS, Arguments
from ..algorithm.kalman_filter import Estimate
from ..algorithm.playback import Playback
from ..control.blueprint import Blueprint
from ..control.settings import FunctionInput
from ..model.cost import output_part
from ..model.validation import Array, as_choice
from ..problem.data import WEIGHT_FIELDS, ProblemData
from ..problem.stage import called
from ..program.flow import Procedure
from ..program.graph import Values, evaluate, frozen, value_of
from ..program.logic import all_of, either, equal, every
from ..program.state import Field
from ..program.statements import Body
from .derivatives import derivatives

Inputs = FunctionInput | Collection[FunctionInput]

_NUMBER_FIELDS = {"parameters": ProblemData.model_parameters, **WEIGHT_FIELDS}


class Graph:
    """Indexed by a field, it gives the field's present expression."""

    def __init__(self, blueprint: Blueprint, differentiable: bool = False) -> None:
        problem = blueprint.problem
        if problem.varying:
            raise ValueError(
                "system has matrices that are Python functions of k; give them as stacks over one period"
            )
        if problem.has_timetable:
            raise ValueError(
                "a casadi.Function cannot hold bounds, prices or path_parameters that change with the step"
            )
        self.problem, self.layout, self.assembly = problem, blueprint.memory.layout, blueprint.assembly
        self.is_differentiable, self.settings = differentiable, blueprint.settings
        self.values: Values = {
            field: ca.MX(ca.DM(value)) for field, value in blueprint.numbers.items() if value.any()
        }
        self.arguments: dict[str, ca.MX] = {}
        schedule = problem.switched.schedule
        self._schedule = schedule if len(problem.modes) > 1 and isinstance(schedule, tuple) else None

    def __getitem__(self, field: Field) -> ca.MX:
        return value_of(field, self.layout, self.values)

    def argument(self, name: str, rows: int, columns: int = 1) -> ca.MX:
        self.arguments[name] = ca.MX.sym(name, rows, columns)
        return self.arguments[name]

    def declare_state(self) -> None:
        if self.problem.observer:
            self.values[Arguments.measurement] = self.argument("y", self.problem.system.n_outputs)
        else:
            self.values[Arguments.state] = self.argument("x", self.problem.n)

    def declare_history(self) -> None:
        """What the last plan leaves to the next."""
        if self.problem.has_rate:
            self.values[Playback.last_input] = self.argument("u_prev", self.problem.p)
        if self.problem.q:
            self.values[Playback.carried] = self.argument("carried", self.problem.p, self.problem.q)

    def declare_modes(self) -> None:
        modes = self.argument("modes", self.problem.length)
        self.values[Arguments.mode] = ca.vertcat(modes, modes[-1]).T

    def declare_last_mode(self) -> None:
        if self.problem.preview == 0:
            self.values[Arguments.last_mode] = 1 + self.argument("last_mode", 1)

    def follows_schedule(self, inputs: Inputs) -> bool:
        return self._schedule is not None and "modes" not in _names(inputs)

    def follow_schedule(self, k: ca.MX) -> None:
        schedule, k = ca.MX(ca.DM(self._schedule or ())), frozen(k)
        is_step = all_of(k >= 0, k < 2**53, equal(k, ca.floor(k)))
        places = ca.fmod(either(is_step, k, 0) + ca.DM(range(self.problem.length + 1)), schedule.numel())
        self.values[Arguments.phase] = either(is_step, places[0] + 1, 0)
        self.values[Arguments.mode] = either(is_step, ca.vec(schedule.nz[places]).T, -1)

    def declare_optional(self, inputs: Inputs) -> None:
        problem, names = self.problem, _names(inputs)
        if "modes" in names and problem.switched is not problem.system:
            raise ValueError("inputs names 'modes', which is only for a SwitchedSystem")
        if "modes" not in names and len(problem.modes) > 1 and self._schedule is None:
            if problem.preview == 0 and problem.switched.schedule is None:
                self.values[Arguments.mode] = self.at_all_stages(np.array([NO_GUESS]))
            else:
                names.insert(0, "modes")
        if ("u_ref" in names) != ("x_ref" in names) and ("u_ref" in names or not problem.has_linear_dynamics):
            raise ValueError(
                "inputs must name 'x_ref' with 'u_ref', and for a nonlinear system 'u_ref' with 'x_ref'"
            )
        if "x_ref" in names and "y_ref" in names:
            raise ValueError("inputs must name 'x_ref' or 'y_ref', not both")
        if problem.system._rest and "parameters" in names and "x_ref" not in names:
            raise ValueError(
                "inputs must name 'x_ref' and 'u_ref' with 'parameters', which can move the operating point"
            )
        for name in names:
            if name == "modes":
                self.declare_modes()
            else:
                self._declare(name, SIGNALS[name][0] if name in SIGNALS else _NUMBER_FIELDS[name])
        for argument, (_, flag) in SIGNALS.items():
            self.values[flag] = ca.MX(float(argument in names))
        if problem.system._rest and "x_ref" not in names:
            for field, value in zip((Arguments.x_ref, Arguments.u_ref), problem.system._rest, strict=True):
                self.values[field] = self.at_all_stages(value)
            self.values[Arguments.has_x_ref] = self.values[Arguments.has_u_ref] = ca.MX(1)

    def at_all_stages(self, vector: Array) -> ca.MX:
        """The same at all stages."""
        return ca.MX(ca.repmat(ca.DM(vector), 1, self.problem.length + 1))

    def derivatives(self) -> Procedure | None:
        """What gives a new plan its derivatives."""
        return derivatives(self.layout) if self.is_differentiable else None

    def run(self, body: Body) -> None:
        evaluate(body, self.layout, self.values)

    def size_of(self, fields: Iterable[Field]) -> int:
        return sum(self.layout.size(field) * self.layout.count(field) for field in fields)

    def pack(self, fields: Iterable[Field]) -> ca.MX:
        return ca.veccat(*(self[field] for field in fields))

    def unpack(self, fields: Iterable[Field], vector: ca.MX) -> None:
        start = 0
        for field in fields:
            if size := self.size_of([field]):
                self.values[field] = ca.reshape(vector[start : start + size], *self.layout.whole_shape(field))
                start += size

    def function(self, name: str, results: dict[str, ca.MX]) -> ca.Function:
        symbols = list(self.arguments.values())
        # CasADi fills an omitted argument with a number. For these, 0 would pass unnoticed.
        defaults = {**dict.fromkeys((*WEIGHT_FIELDS, "parameters", "modes"), np.nan), "last_mode": -1.0}
        omitted = [defaults.get(key, 0.0) for key in self.arguments]
        return ca.Function(
            name,
            symbols,
            list(results.values()),
            list(self.arguments),
            list(results),
            # Without ad_weight_sp, CasADi works out sparsity patterns that grow with the horizon squared.
            {"never_inline": True, "default_in": omitted, "ad_weight_sp": -1},
        )

    def _declare(self, name: str, field: Field) -> None:
        is_weight = name in WEIGHT_FIELDS
        if not self.layout.size(field) or (
            is_weight and name not in ("Q", "R") and not self.problem.has_term(name)
        ):
            raise ValueError(f"inputs names {name!r}, which the problem does not have; give it a value first")
        value = self.argument(name, *self.layout.shape(field))
        if is_weight:
            value = value if value.is_column() else (value + value.T) / 2
            # A graph cannot raise, so a bad weight is turned into a bad state, which gives ok = 0.
            spoilt = Estimate.z if self.problem.observer else Arguments.state
            self.values[spoilt] = self[spoilt] + either(_is_weight(frozen(value)), 0, np.nan)
        self.values[field] = ca.repmat(value, 1, self.layout.count(field))
        if name == "Q" and self.problem.has_term("output"):
            problem = self.problem
            costs = problem.costs * (len(problem.modes) // len(problem.costs))
            self.values[field] += np.hstack(
                [output_part(cost, problem.system, i) for i, cost in enumerate(costs)]
            )


def _is_weight(weight: ca.MX) -> ca.MX:
    """Whether a vector is not negative, or a symmetric matrix positive semidefinite."""
    if weight.is_column():
        return every(weight >= 0)
    matrix = ca.SX.sym("matrix", weight.sparsity())
    pivots = ca.ldl(matrix + ca.diag(1e-10 * ca.fabs(ca.diag(matrix)) + 1e-300), False)[0]
    return every(called(ca.Function("pivots", [matrix], [pivots]), weight) > 0)


def _names(inputs: object) -> list[FunctionInput]:
    listed = inputs if isinstance(inputs, list | tuple | set) else [] if inputs is None else [inputs]
    return list(dict.fromkeys(as_choice(name, "inputs", get_args(FunctionInput)) for name in listed))
