"""The host of a program: it gives that its numbers, runs it, and serves its requests."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.options import Options
from ..algorithm.outcome import Outcome
from ..algorithm.playback import Playback
from ..algorithm.sample import Request
from ..errors import warn_user
from ..native.builtins import Builtin, decline
from ..packing.packed import Packed
from ..problem.problem import Problem
from ..program.state import Field, Flow
from ..program.tracer import resumption
from ..solvers.interface import Status
from ..solvers.nlp.feasibility import constraints_contradict
from .engine import Engine
from .failures import Failure
from .fallback import Fallback, may_do_better, needs_fallback_at_once
from .plan import Plan, PlanContext
from .settings import OwnRule, Settings
from .signals.announcements import Announcer
from .signals.writer import ArgumentWriter


class Runner:
    """One problem on one engine."""

    def __init__(self, problem: Problem, settings: Settings, previous: Packed | None = None) -> None:
        self.settings, self.solver = settings, settings.solver_for(problem)
        self.problem, self.packed = problem, Packed(problem, settings.values(problem), previous)
        self.engine = Engine(problem, self.solver, settings.for_nlp(), settings.compile is not False)
        self._fallback = (
            Fallback(self.packed, self.solver, settings)
            if needs_fallback_at_once(self.solver, settings)
            else None
        )
        memory = self.memory = self.engine.memory
        memory.load(self.packed.values)

        self.announcer = Announcer(problem, self.packed.units.state)
        self.arguments = ArgumentWriter(self.announcer, memory)
        self.carried_places = memory.places(self.engine.assembly.carried_over.values())
        self.last_input = memory[Playback.last_input]
        self.plan_values = memory.stretch(Outcome.ok, Outcome.target)
        self.context, self.builtins = self._plan_context(), self._bound_builtins()

    def renumber(self, problem: Problem) -> None:
        """Go on with a problem of the same structure."""
        packed, before = Packed(problem, {}, self.packed), self.packed
        self.problem, self.packed = problem, packed
        self.memory.load(packed.news)
        if self._fallback:
            self._fallback.load(packed.news)
        self.announcer = Announcer(problem, packed.units.state)
        binding = self.arguments.binding
        self.arguments.follow(self.announcer)
        if self.arguments.binding is not binding:
            self.builtins = self._bound_builtins()
        if packed.certificate is not before.certificate or problem.observer or problem.has_backup:
            self.context = self._plan_context()

    def serve_requests(self, entry: str, k: int) -> PlanContext:
        """Take an entry point that has been run to its end. Returns the context of its plan."""
        context = self.context
        while request := int(self.memory.scalar(Flow.exit)):
            if request == Request.FALL_BACK:
                context = self._fall_back(entry, k)
            elif request == Request.APPLY_RULE:
                self._apply_own_rule(cast(OwnRule, self.settings.rule))
            else:
                self.memory[Options.warns] = False
                self.warn(Plan(self.plan_values, context).why_uncertified)
            self.engine.run(resumption(entry, request))
        return context

    def warn(self, reason: str | None) -> None:
        """Once for each controller: that it does without the ADC."""
        if self.settings.warns:
            self.settings.warns = False
            warn_user(f"FlexMPC solves your problem as standard MPC does, without a certificate. {reason}")

    def failure(self, status: Status, k: int, decider: Engine) -> Exception:
        """The exception for the last solve, on which `decider` has had the last word."""
        solver, nlp = self.solver if decider is self.engine else "ipopt", decider.assembly.nlp
        # Where no solver can tell, a linear program may.
        is_open = status == Status.FAILED and self.problem.is_convex
        if is_open and nlp and constraints_contradict(nlp.nlp, decider.memory):
            status = Status.CONSTRAINTS_INFEASIBLE
        failure = Failure(self.packed, self.memory, decider.memory, solver, k, self._retry)
        return failure.exception(status, self.announcer.references)

    def _fall_back(self, entry: str, k: int) -> PlanContext:
        memory, decider = self.memory, self.engine
        if may_do_better(self.solver, self.settings, memory):
            self._fallback = self._fallback or Fallback(self.packed, self.solver, self.settings)
            decider = self._fallback.engine if self._fallback.take_over(decider, entry) else decider
        if not memory.scalar(Outcome.ok):
            raise self.failure(Status(int(memory.scalar(Outcome.status))), k, decider)
        return self.context if decider is self.engine else replace(self.context, solver="ipopt")

    def _retry(self, changes: Mapping[Field, ArrayLike]) -> bool:
        """Whether the last solve has a plan with other arguments. It leaves no trace."""
        memory, before = self.memory, self.memory.flat.copy()
        try:
            memory.load(changes)
            self.engine.run("solve")
            return bool(memory.scalar(Outcome.ok))
        finally:
            memory.flat[:] = before

    def _bound_builtins(self) -> tuple[Builtin[Plan], Builtin[Plan]]:
        if (library := self.engine.library) is None:
            return decline, decline
        start = self.memory.offset(Outcome.ok)
        return library.builtins.bound(
            self.memory, self.arguments.binding, Plan, slice(start, start + self.plan_values.size)
        )

    def _plan_context(self) -> PlanContext:
        problem, packed = self.problem, self.packed
        certificate = packed.certificate if packed.values[Options.has_certificate] else None
        objection = packed.objection if certificate is None else None
        return PlanContext(
            problem.n, problem.p, problem.length, self.solver, certificate, len(problem.modes) > 1, objection
        )

    def _apply_own_rule(self, rule: OwnRule) -> None:
        memory, order = self.memory, self.problem.order
        descents = np.flatnonzero(memory[Outcome.descends])
        if not descents.size:
            return
        steps = rule(np.concatenate([[1.0], memory[Outcome.V][1 : order + 1, 0]]), descents.copy())
        if not isinstance(steps, Integral) or steps not in descents:
            raise ValueError(
                f"rule must return one of the steps at which V falls, {descents.tolist()}, got {steps!r}"
            )
        memory[Outcome.steps] = steps
