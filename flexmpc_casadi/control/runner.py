"""A problem with its solver at work: what happens in Python around the program's entry points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from time import perf_counter

import numpy as np

from ..design.certificate import objection
from ..model.validation import Array
from ..solvers.interface import Status
from ..solvers.nlp.feasibility import constraints_contradict
from ..solvers.parameters import ProblemData, problem_values
from ..solvers.problem import Problem
from .announcements import Announcer
from .arguments import Arguments, ArgumentWriter
from .engine import Engine
from .failures import failure
from .outcome import Outcome
from .plan import Plan, PlanContext
from .playback import Playback
from .settings import Options, OwnRule, Settings

# All that a solve reads and that can differ from one call to the next.
_PER_CALL = (*Arguments.fields, *Playback.fields, ProblemData.A, ProblemData.B, ProblemData.steady_gain)
_UNDECIDED = (Status.FAILED, Status.FEASIBLE)


class Runner:
    """Owns the engine, and IPOPT as the fallback of the other solvers.

    Attributes
    ----------
    values
        The numbers of the problem and of the settings, by field.
    objection
        Why no certificate covers the problem, or None.
    """

    def __init__(self, problem: Problem, settings: Settings, previous: Runner | None = None) -> None:
        self.problem, self.settings = problem, settings
        self.solver = settings.solver_for(problem)
        self.values = {**problem_values(problem), **settings.values()}
        self.objection = _objection(problem)
        self._fallback: Engine | None = None
        if previous and previous.problem.structure == problem.structure:
            self.engine: Engine = previous.engine
            self._fallback = previous._fallback
        else:
            self.engine = Engine(problem, self.solver, settings.for_nlp(), settings.compile is not False)
        # Building it within a solve would break the time limit, or report a bad option late.
        needs_fallback_now = (self.solver != "ipopt" and settings.time_limit) or (
            self.solver == "riccati" and settings.solver_options
        )
        if self._fallback or needs_fallback_now:
            self._load_fallback()
        memory = self.memory = self.engine.memory
        memory.load(self.values)

        self.announcer = Announcer(problem, memory[ProblemData.state_unit].copy())
        self.arguments = ArgumentWriter(self.announcer, memory)
        self.carried_places = memory.places(self.engine.assembly.carried_over.values())
        self.plan_values = memory.stretch(Outcome.ok, Outcome.mode)
        certificate = None if self.objection or not problem.decrease else problem.decrease.certificate
        has_modes = len(problem.modes) > 1
        self.context = PlanContext(problem.n, problem.p, problem.length, self.solver, certificate, has_modes)

    def conclude(self, k: int, start: float) -> Plan:
        """After the entry point ``solve``: hand over or raise if need be, and apply the user's rule."""
        memory, context = self.memory, self.context
        if not memory.scalar(Outcome.settled):
            decider = self.engine
            if self.solver != "ipopt" and self._status in _UNDECIDED and (fallback := self._hand_over()):
                decider, context = fallback, replace(context, solver="ipopt")
            if not memory.scalar(Outcome.ok):
                raise failure(self.problem, decider.memory, self._verdict(decider), context.solver, k)
            if callable(self.settings.rule):
                self._apply_own_rule(self.settings.rule)
        memory[Outcome.solve_time] = perf_counter() - start
        return Plan(self.plan_values.copy(), context)

    def snapshot(self) -> dict[str, Array]:
        """Everything that one solve or step leaves for the next, by the names of `Assembly.carried_over`."""
        return {name: self.memory[field].copy() for name, field in self.engine.assembly.carried_over.items()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Go back to a snapshot. What it lacks is as at a fresh start."""
        self.memory.flat[self.carried_places] = 0
        fields = self.engine.assembly.carried_over
        self.memory.load({fields[name]: value for name, value in snapshot.items()})

    def restart(self, u_prev: Array) -> None:
        self.restore({"previous_input": u_prev})

    def succeed(self, old: Runner) -> None:
        """Go on where the runner of the problem before an update has stopped, but without its plan."""
        if self.engine is not old.engine:
            carried = [Playback.carried] if self.problem.q == old.problem.q else []
            self.memory.copy_from(old.memory, [Playback.last_input, *carried])
        self.memory[Playback.has_plan] = False

    @property
    def _status(self) -> Status:
        return Status(int(self.memory.scalar(Outcome.status)))

    def _verdict(self, decider: Engine) -> Status:
        """The status of a solve without a plan. Where no solver can tell, a linear program may."""
        nlp = decider.assembly.nlp
        is_open = self._status == Status.FAILED and self.problem.is_convex
        if is_open and nlp and constraints_contradict(nlp.nlp, decider.memory):
            return Status.CONSTRAINTS_INFEASIBLE
        return self._status

    def _load_fallback(self) -> Engine:
        if self._fallback is None:
            settings = replace(self.settings.for_nlp(), compile=False)
            if self.solver == "fatrop":
                settings = replace(settings, options={})
            self._fallback = Engine(self.problem, "ipopt", settings, compile=False)
        self._fallback.memory.load({**self.values, Options.warm_start: False})
        return self._fallback

    def _hand_over(self) -> Engine | None:
        """Let IPOPT decide. Returns its engine if its outcome is the one now in memory."""
        fallback = self._fallback or self._load_fallback()
        fallback.memory.copy_from(self.memory, _PER_CALL)
        fallback.entry("solve")()
        if self.memory.scalar(Outcome.ok) and fallback.memory.scalar(Outcome.status) != Status.OPTIMAL:
            return None
        fallback.memory[Outcome.iterations] += self.memory[Outcome.iterations]
        self.memory.copy_from(fallback.memory, Outcome.fields)
        return fallback

    def _apply_own_rule(self, rule: OwnRule) -> None:
        memory, order = self.memory, self.problem.order
        descents = np.flatnonzero(memory[Outcome.descends])
        if not descents.size:
            return
        steps = rule(np.concatenate([[1.0], memory[Outcome.level][1 : order + 1, 0]]), descents.copy())
        if not isinstance(steps, Integral) or steps not in descents:
            raise ValueError(
                f"rule must return one of the steps at which V falls, {descents.tolist()}, got {steps!r}"
            )
        memory[Outcome.steps] = steps


def _objection(problem: Problem) -> str | None:
    decrease = problem.decrease
    if decrease is None:
        return "Standard MPC has no certificate."
    if decrease.certificate is None:
        return "The weights carry no certificate; get one from design_weights or certify."
    return objection(decrease.certificate, problem.system, decrease, problem.constraints, problem.horizon)
