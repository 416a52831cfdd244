"""A problem with its solver at work: what happens in Python around the program's entry points."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from time import perf_counter
from typing import Any

import numpy as np

from ..design.certificate import Certificate, objection
from ..model.validation import Array
from ..solvers.interface import Status
from ..solvers.nlp.feasibility import constraints_contradict
from ..solvers.parameters import problem_values
from ..solvers.problem import Problem
from .announcements import Announcer
from .engine import Engine
from .failures import failure
from .plan import Plan, PlanContext
from .settings import Settings
from .solving import OUTCOME, PLAN_ARRAYS, PLAN_SCALARS

_ARGUMENTS = (
    *("state", "mode", "A", "B", "steady_gain", "u_prev", "carried", "guess", "guess_given"),
    *("x_ref", "u_ref", "u_ref_drop", "tracking", "u_ref_given"),
)
_UNDECIDED = (Status.FAILED, Status.FEASIBLE)


class Runner:
    """Owns the engine, and IPOPT as the fallback of the other solvers.

    Attributes
    ----------
    objection
        Why no certificate covers the problem, or None.
    """

    def __init__(self, problem: Problem, settings: Settings, previous: Runner | None = None) -> None:
        self.problem, self.settings = problem, settings
        self.solver = settings.solver_for(problem)
        self.values = problem_values(problem) | settings.register_values()
        self.objection = _objection(problem)
        self._fallback: Engine | None = None
        if previous and previous.problem.structure == problem.structure:
            self.engine: Engine = previous.engine
            self._fallback = previous._fallback
        else:
            self.engine = Engine(problem, self.solver, settings.for_nlp(), settings.compile is not False)
        if (self.solver != "ipopt" and settings.time_limit) or (
            self.solver == "riccati" and settings.solver_options
        ):
            # Building it within a solve would break the time limit, or report a bad option late.
            self._fallback_engine()
        for engine in filter(None, (self.engine, self._fallback)):
            engine.load(self.values)

        self.memory, layout = self.engine.memory, self.engine.layout
        spans = [layout[name].span for name in self.engine.assembly.carried_over]
        # Where all that outlasts a sample lies in memory.
        self.carried_places = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        self.announcer = Announcer(problem, self.values["state_unit"])
        self.plan_values = self.memory.flat[
            layout[PLAN_SCALARS[0]].offset : layout[PLAN_ARRAYS[-1]].span.stop
        ]
        certificate: Certificate | None = (
            None if self.objection or not problem.decrease else problem.decrease.certificate
        )
        has_modes = len(problem.modes) > 1
        self.context = PlanContext(problem.n, problem.p, problem.length, self.solver, certificate, has_modes)

    def conclude(self, k: int, start: float) -> Plan:
        """After the entry point ``solve``: hand over or raise if need be, and apply the user's rule."""
        memory, context = self.memory, self.context
        if not memory.scalar("settled"):
            if self.solver != "ipopt" and memory.scalar("status") in _UNDECIDED and self._hand_over():
                context = replace(context, solver="ipopt")
            if memory.scalar("status") == Status.FAILED and self.problem.is_convex:
                engine = self._fallback or self.engine
                assert engine.assembly.nlp is not None
                if constraints_contradict(engine.assembly.nlp.nlp, engine.memory):
                    memory["status"] = Status.CONSTRAINTS_INFEASIBLE
            if not memory.scalar("ok"):
                raise failure(self.problem, memory, context.solver, k)
            if callable(self.settings.rule):
                self._apply_own_rule(self.settings.rule)
        memory["solve_time"] = perf_counter() - start
        return Plan(self.plan_values.copy(), context)

    def snapshot(self) -> dict[str, Array]:
        """Everything that one solve or step leaves for the next."""
        return {name: self.memory[name].copy() for name in self.engine.assembly.carried_over}

    def restore(self, snapshot: dict[str, Array]) -> None:
        """Go back to a snapshot; to a fresh start for an empty one."""
        self.memory.flat[self.carried_places] = 0
        self.engine.load(snapshot)

    def _fallback_engine(self) -> Engine:
        if self._fallback is None:
            settings = replace(self.settings.for_nlp(), compile=False)
            if self.solver == "fatrop":
                settings = replace(settings, options={})
            self._fallback = Engine(self.problem, "ipopt", settings, compile=False)
            self._fallback.load(self.values)
        return self._fallback

    def _hand_over(self) -> bool:
        """Let IPOPT decide. Returns whether its outcome is the one now in memory."""
        fallback = self._fallback_engine()
        fallback.copy_from(self.engine, _ARGUMENTS)
        fallback.load({"has_solution": 0})
        fallback.entry("solve")()
        if self.memory.scalar("ok") and fallback.memory.scalar("status") != Status.OPTIMAL:
            return False
        fallback.memory["iterations"] += self.memory["iterations"]
        self.engine.copy_from(fallback, (*OUTCOME, "average", "bound"))
        self.memory["has_solution"] = 0
        return True

    def _apply_own_rule(self, rule: Any) -> None:
        memory, order = self.memory, self.problem.order
        descents = np.flatnonzero(memory["planned_descent"])
        if not descents.size:
            return
        values = np.concatenate([[1.0], memory["planned_level"][1 : order + 1, 0]])
        # No plan is left behind if the rule raises or picks badly.
        memory["has_plan"] = 0
        steps = rule(values, descents.copy())
        if not isinstance(steps, Integral) or steps not in descents:
            raise ValueError(
                f"rule must return one of the steps at which V falls, {descents.tolist()}, got {steps!r}"
            )
        self.engine.load({"steps": steps, "has_plan": 1})


def _objection(problem: Problem) -> str | None:
    decrease = problem.decrease
    if decrease is None:
        return "Standard MPC has no certificate."
    if decrease.certificate is None:
        return "The weights carry no certificate; get one from design_weights or certify."
    return objection(decrease.certificate, problem.system, decrease, problem.constraints, problem.horizon)
