"""The whole controller as a casadi.Function: the same program that `solve` and `step` run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ..control.engine import Engine
from ..control.runner import Runner
from ..model.cost import WEIGHTS
from ..model.validation import as_choice
from ..program.graph import evaluate, frozen
from ..program.language import Statement, When
from ..program.machine import BUILD_LOCK
from ..solvers.interface import Status
from ..solvers.stage import every
from .derivatives import derivatives

_OPTIONAL = ("x_ref", "u_ref", "modes", "parameters", *WEIGHTS)


def solve_function(
    runner: Runner, inputs: Sequence[str], warm_start: bool, differentiable: bool
) -> ca.Function:
    """See ``to_function``."""
    with BUILD_LOCK:
        graph = Graph(runner)
        graph.declare_state()
        if "modes" not in _names(inputs) and graph.is_scheduled:
            graph.follow_schedule(graph.argument("k", 1))
        graph.declare_history()
        graph.declare_optional(inputs)
        warm = graph.assembly.warm_start
        if warm_start:
            graph.unpack(warm, graph.argument("warm", graph.size_of(warm)))
        graph.run([*graph.solve(differentiable), When("ok", graph.assembly.program.entries["apply_plan"])])

        values = graph.values
        results = {
            "inputs": graph.if_ok(values["inputs"][:, :-1]),
            "steps": frozen(values["ok"] * values["steps"]),
            "cost": graph.if_ok(values["cost"]),
        }
        results |= graph.verdicts()
        if warm_start:
            results["warm_next"] = frozen(ca.if_else(values["ok"], graph.pack(warm), 0))
        return graph.function("flexmpc", results)


def step_function(runner: Runner, inputs: Sequence[str], differentiable: bool) -> ca.Function:
    """See ``to_step_function``."""
    with BUILD_LOCK:
        graph = Graph(runner)
        graph.declare_state()
        entries, kept = graph.assembly.program.entries, ("status", *graph.assembly.carried_over)
        memory = graph.argument("memory", 1 + graph.size_of(kept))
        k = memory[0]
        graph.unpack(kept, memory[1:])
        if "modes" not in _names(inputs) and graph.is_scheduled:
            graph.follow_schedule(k)
        graph.declare_optional(inputs)
        graph.values["ok"] = 1
        graph.run(
            [*entries["review"], When("due", graph.solve(differentiable)), When("ok", entries["advance"])]
        )

        # What a failed solve leaves in the solver's registers is never used, but may be NaN.
        packed = graph.pack(kept)
        memory_next = ca.vertcat(k + 1, ca.if_else(ca.fabs(packed) < ca.inf, packed, 0))
        results = {"u": graph.if_ok(graph.values["input"]), "memory_next": memory_next}
        return graph.function("flexmpc_step", results | graph.verdicts())


class Graph:
    """The registers as expressions: the controller's present numbers, and symbols for the arguments."""

    def __init__(self, runner: Runner) -> None:
        problem, settings = self.problem, self.settings = runner.problem, runner.settings
        if problem.varies_by_function:
            raise ValueError(
                "system has matrices that are Python functions of k; give them as stacks over one period"
            )
        # Not compiled: a saved function must not depend on the cache.
        engine = Engine(problem, runner.solver, replace(settings.for_nlp(), compile=False), compile=False)
        engine.load(runner.values)
        self.assembly, self.layout = engine.assembly, engine.layout
        self.values: dict[str, Any] = {
            name: ca.DM(engine.memory.whole(name)) for name in self.layout.registers
        }
        self.arguments: dict[str, ca.MX] = {}
        self.is_scheduled = len(problem.modes) > 1 and isinstance(problem.switched.schedule, tuple)

    def argument(self, name: str, *shape: int) -> ca.MX:
        self.arguments[name] = ca.MX.sym(name, *shape)
        return self.arguments[name]

    def declare_state(self) -> None:
        self.values["state"] = self.argument("x", self.problem.n)

    def declare_history(self) -> None:
        """What the last plan leaves to the next."""
        if self.problem.has_rate:
            self.values["u_prev"] = self.argument("u_prev", self.problem.p)
        if self.problem.q:
            self.values["carried"] = self.argument("carried", self.problem.p, self.problem.q)

    def declare_modes(self) -> None:
        modes = self.argument("modes", self.problem.length)
        self.values["mode"] = ca.vertcat(modes, modes[-1]).T

    def follow_schedule(self, k: Any) -> None:
        schedule = ca.MX(ca.DM(self.problem.switched.schedule))
        k = frozen(k)
        is_step = (k >= 0) * (k < 2**53) * ca.eq(k, ca.floor(k))
        places = ca.fmod(ca.if_else(is_step, k, 0) + ca.DM(range(self.problem.length + 1)), schedule.numel())
        self.values["mode"] = ca.if_else(is_step, ca.vec(schedule.nz[places]).T, -1)

    def declare_optional(self, inputs: Sequence[str]) -> None:
        problem, names = self.problem, _names(inputs)
        if "modes" in names and problem.switched is not problem.system:
            raise ValueError("inputs names 'modes', which is only for a SwitchedSystem")
        if "modes" not in names and len(problem.modes) > 1 and not self.is_scheduled:
            names.insert(0, "modes")
        if ("u_ref" in names) != ("x_ref" in names) and ("u_ref" in names or not problem.has_linear_dynamics):
            raise ValueError(
                "inputs must name 'x_ref' with 'u_ref', and for a nonlinear system 'u_ref' with 'x_ref'"
            )
        for name in names:
            register = self.layout["mode" if name == "modes" else name]
            if not register.size or (name in WEIGHTS[2:] and not problem.has_term(name)):
                raise ValueError(
                    f"inputs names {name!r}, which the problem does not have; give it a value first"
                )
            if name == "modes":
                self.declare_modes()
                continue
            value = self.argument(name, *register.shape)
            symmetric = (value + value.T) / 2 if name in ("Q", "R", "input_rate", "terminal") else value
            self.values[name] = ca.repmat(symmetric, 1, register.count)
            if name in WEIGHTS:
                # A graph cannot raise, so a bad weight is turned into a bad state, which gives ok = 0.
                self.values["state"] += ca.if_else(_is_weight(frozen(symmetric)), 0, ca.DM.nan())
        self.values |= {"tracking": float("x_ref" in names), "u_ref_given": float("u_ref" in names)}

    def solve(self, differentiable: bool) -> list[Statement]:
        if callable(self.settings.rule):
            raise ValueError(
                "rule is a Python function, which a casadi.Function cannot hold; use a named rule"
            )
        return self.assembly.solving.statements(
            derivatives(self.problem, self.assembly) if differentiable else ()
        )

    def run(self, body: Sequence[Statement]) -> None:
        evaluate(body, self.layout, self.values)

    def size_of(self, names: Sequence[str]) -> int:
        return sum(self.layout[name].size * self.layout[name].count for name in names)

    def pack(self, names: Sequence[str]) -> Any:
        return ca.veccat(*(self.values[name] for name in names))

    def unpack(self, names: Sequence[str], vector: Any) -> None:
        start = 0
        for name in names:
            if size := self.size_of([name]):
                self.values[name] = ca.reshape(vector[start : start + size], self.layout[name].whole_shape)
                start += size

    def if_ok(self, value: Any) -> Any:
        """A failed solve gives NaN, so that it cannot pass for a good one."""
        return ca.if_else(frozen(self.values["ok"]), value, ca.DM.nan(value.shape))

    def verdicts(self) -> dict[str, Any]:
        verdicts = {"ok": frozen(self.values["ok"])}
        if self.settings.on_failure == "relax":
            verdicts["relaxed"] = frozen(ca.eq(self.values["status"], int(Status.RELAXED)))
        return verdicts

    def function(self, name: str, results: dict[str, Any]) -> ca.Function:
        symbols = list(self.arguments.values())
        # CasADi fills an omitted argument with a number. For these, 0 would pass unnoticed.
        omitted = [np.nan if key in (*WEIGHTS, "parameters", "modes") else 0.0 for key in self.arguments]
        options = {"never_inline": True, "default_in": omitted}
        return ca.Function(
            name, symbols, list(results.values()), list(self.arguments), list(results), options
        )


def _is_weight(weight: Any) -> Any:
    """Whether a vector is not negative, or a symmetric matrix positive semidefinite."""
    if weight.is_column():
        return every(weight >= 0)
    matrix = ca.SX.sym("matrix", weight.sparsity())
    pivots = ca.ldl(matrix + ca.diag(1e-10 * ca.fabs(ca.diag(matrix)) + 1e-300), False)[0]
    return every(ca.Function("pivots", [matrix], [pivots])(weight) > 0)


def _names(inputs: Sequence[str]) -> list[str]:
    listed = inputs if isinstance(inputs, list | tuple | set) else [] if inputs is None else [inputs]
    return list(dict.fromkeys(as_choice(name, "inputs", _OPTIONAL) for name in listed))
