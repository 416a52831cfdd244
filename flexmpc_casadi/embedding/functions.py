"""The whole controller as a casadi.Function: the same program that `solve` and `step` run."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import casadi as ca
import numpy as np

from ..algorithm.arguments import Arguments
from ..algorithm.outcome import Outcome
from ..algorithm.playback import Playback
from ..algorithm.sample import sample, solve
from ..algorithm.stability.information_state import InformationState
from ..control.blueprint import Blueprint
from ..native.unavailable import CompileUnavailableError
from ..program.graph import frozen
from ..program.logic import either, equal
from ..program.machine import BUILD_LOCK
from ..program.tracer import statements_of
from ..solvers.interface import Status
from .compiled import CompiledGraph
from .graph import Graph, Inputs

# The controller's blueprint, for the compiled form or for the portable one.
Source = Callable[[bool], Blueprint]


def solve_function(
    source: Source, inputs: Inputs, warm_start: bool, differentiable: bool, compile: bool
) -> ca.Function:
    """See ``to_function``."""
    return _built(partial(_solve, inputs, warm_start), source, differentiable, compile)


def step_function(
    source: Source, inputs: Inputs, differentiable: bool, compile: bool, with_estimate: bool = False
) -> ca.Function:
    """See ``to_step_function``."""
    return _built(partial(_step, inputs, with_estimate), source, differentiable, compile)


def _built(
    build: Callable[[Graph], ca.Function], source: Source, differentiable: bool, compile: bool
) -> ca.Function:
    def of(kind: type[Graph]) -> ca.Function:
        blueprint = source(kind is CompiledGraph)
        if callable(blueprint.settings.rule):
            raise ValueError(
                "rule is a Python function, which a casadi.Function cannot hold; use a named rule"
            )
        return build(kind(blueprint, differentiable))

    if compile not in (True, False):
        raise TypeError(f"compile must be True or False, got {compile!r}")
    with BUILD_LOCK:
        if compile:
            # The cache has given a warning then.
            with suppress(CompileUnavailableError):
                return of(CompiledGraph)
        return of(Graph)


def _solve(inputs: Inputs, warm_start: bool, graph: Graph) -> ca.Function:
    if graph.problem.has_limited_preview and not warm_start:
        raise ValueError(
            "with a limited preview the guarantee needs what each solve leaves to the next; "
            "pass warm_start=True, or use to_step_function"
        )
    graph.declare_state()
    if graph.follows_schedule(inputs):
        graph.follow_schedule(graph.argument("k", 1))
    graph.declare_last_mode()
    graph.declare_history()
    graph.declare_optional(inputs)
    assembly = graph.assembly
    # An envelope and a deadline last from one call to the next, and a limited preview its cycle.
    keeps_plan = graph.problem.is_designed or graph.problem.reach or graph.problem.has_limited_preview
    warm = {**assembly.warm_start, **(assembly.plan_in_use if keeps_plan else {})}.values()
    if warm_start:
        graph.unpack(warm, graph.argument("warm", graph.size_of(warm)))
    graph.run(statements_of(graph.layout, solve, graph.derivatives()))

    results = {
        "inputs": _if_ok(graph, graph[Outcome.inputs][:, :-1]),
        "steps": frozen(either(graph[Outcome.ok], graph[Outcome.steps], 0)),
        "cost": _if_ok(graph, graph[Outcome.cost]),
        **_verdicts(graph),
    }
    if warm_start:
        results["warm_next"] = frozen(either(graph[Outcome.ok], graph.pack(warm), 0))
    return graph.function("flexmpc", results)


def _step(inputs: Inputs, with_estimate: bool, graph: Graph) -> ca.Function:
    graph.declare_state()
    carried = (Outcome.status, *graph.assembly.carried_over.values())
    memory = graph.argument("memory", 1 + graph.size_of(carried))
    k = memory[0]
    graph.unpack(carried, memory[1:])
    if (rest := graph.problem.system._rest) is not None:
        for field in (Playback.last_input, Playback.carried)[: 1 + bool(graph.problem.q)]:
            graph.values[field] = either(
                equal(k, 0), ca.repmat(ca.DM(rest[1]), 1, graph[field].size2()), graph[field]
            )
    if graph.follows_schedule(inputs):
        graph.follow_schedule(k)
    graph.declare_last_mode()
    graph.declare_optional(inputs)
    graph.run(statements_of(graph.layout, sample, graph.derivatives()))

    # What a failed solve leaves in the solver's state is never used, but may be NaN.
    packed = graph.pack(carried)
    memory_next = ca.vertcat(k + 1, either(ca.fabs(packed) < ca.inf, packed, 0))
    results = {"u": _if_ok(graph, graph[Playback.last_input]), "memory_next": memory_next}
    estimate = {"estimate": graph[Arguments.state]} if with_estimate else {}
    return graph.function("flexmpc_step", results | _verdicts(graph) | estimate)


def _if_ok(graph: Graph, value: ca.MX) -> ca.MX:
    """A failed solve gives NaN, so that it cannot pass for a good one."""
    return either(frozen(graph[Outcome.ok]), value, ca.DM(np.full(value.shape, np.nan)))


def _verdicts(graph: Graph) -> dict[str, ca.MX]:
    verdicts = {"ok": frozen(graph[Outcome.ok])}
    if graph.settings.on_failure == "relax":
        verdicts["relaxed"] = frozen(equal(graph[Outcome.status], Status.RELAXED))
    if graph.problem.has_limited_preview:
        verdicts["unexpected_mode"] = frozen(graph[InformationState.is_unexpected])
    return verdicts
