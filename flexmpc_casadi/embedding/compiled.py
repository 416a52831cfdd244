"""The compiled form of a graph: its arguments and results as before, and native code in between."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..algorithm.check import judge_stage
from ..algorithm.outcome import Optimum, Variation, add_variation
from ..control.blueprint import Blueprint
from ..native.external import External
from ..problem.stage import Stage
from ..program.flow import Procedure, body_of, emit, forward, procedure, when
from ..program.graph import Values
from ..program.logic import either
from ..program.state import Field, Writes, group_of, single
from ..program.statements import Body, Infinitesimal, Kernel, Once
from ..solvers.riccati.kkt_system import KktPoint
from ..solvers.riccati.lq_problem import Shape
from ..solvers.riccati.sensitivity import (
    Perturbation,
    Response,
    note_solution,
    prepare_sensitivity,
    respond,
    split,
)
from .graph import Graph


class CompiledGraph(Graph):
    """Before `run`, fields are expressions of the arguments. After it, they are symbols."""

    def __init__(self, blueprint: Blueprint, differentiable: bool) -> None:
        if obstacle := blueprint.why_not_native:
            raise ValueError(f"compile=True does not cover this controller: {obstacle}")
        super().__init__(blueprint, differentiable)
        self._numbers = blueprint.numbers
        self._before: Values = {}
        self._body: Body = ()
        self.values = {}

    def __getitem__(self, field: Field) -> ca.MX:
        if self._body and field not in self.values:
            self.values[field] = ca.MX.sym(field.name, *self.layout.whole_shape(field))
        return super().__getitem__(field)

    def derivatives(self) -> Procedure | None:
        return _attach_sensitivity if self.is_differentiable else None

    def run(self, body: Body) -> None:
        # What an earlier call has left must not count.
        fields = dict.fromkeys((*self.assembly.carried_over.values(), *self.values))
        self._before = {field: self[field] for field in fields if self.layout.size(field)}
        self._body, self.values = body, {}

    def function(self, name: str, results: dict[str, ca.MX]) -> ca.Function:
        symbols = list(self.arguments.values())
        inputs, outputs = _fields_for("CallInputs", self.arguments), _fields_for("CallOutputs", results)
        after = {field: symbol for field, symbol in self.values.items() if self.layout.size(field)}
        given = dict(zip(inputs, symbols, strict=True))
        body = [
            _kernel("take_call", given, self._before),
            *self._body,
            _kernel("give_results", given | after, dict(zip(outputs, results.values(), strict=True))),
        ]
        numbers = {f: value for f, value in self._numbers.items() if value.size and f not in self._before}
        varied = inputs if self.is_differentiable else []
        solver = External(body, self.layout, list(numbers), inputs, outputs, varied).function()
        constant = ca.DM(np.concatenate([value.ravel("F") for value in numbers.values()]))
        return super().function(
            name, dict(zip(results, solver.call([ca.MX(constant), *symbols]), strict=True))
        )


def _fields_for(group: str, values: dict[str, ca.MX]) -> list[Field]:
    return list(group_of(group, {name: single(name, *value.shape) for name, value in values.items()}).fields)


def _kernel(name: str, reads: Values, writes: Values) -> Once:
    function = ca.Function(name, list(reads.values()), [ca.densify(value) for value in writes.values()])
    return Once(Kernel(function, tuple(reads), tuple(writes), has_plain_operations=False))


@procedure
def _attach_sensitivity(optimum: Optimum) -> None:
    with when(optimum.is_differentiable):
        note_solution()
        emit(Infinitesimal(body_of(_vary), (Perturbation, Response, Variation), body_of(prepare_sensitivity)))


@procedure
def _vary(stage: Stage, variation: Writes[Variation]) -> None:
    respond()
    forward(_vary_plan)
    if stage.problem.has_term("output"):
        variation.cost += stage.given.cost_of_target
    add_variation()


def _vary_plan(
    stage: Stage, shape: Shape, solved: KktPoint, response: Response, variation: Writes[Variation]
) -> None:
    given, scaled = stage.given, stage.scaled
    x, u, _ = split(shape, response.v)
    variation.states = given.x_ref + scaled.scale * x
    variation.inputs = either(stage.index < stage.problem.length, given.u_ref + scaled.scale * u, 0)
    cost = judge_stage(stage, *split(shape, solved.v)).cost + ca.dot(solved.slope, response.v)
    variation.cost += cost * (scaled.cost_scale * scaled.scale)
