"""A problem with its solver at work: what happens in Python around the program's entry points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.arguments import Arguments
from ..algorithm.kalman_filter import Estimate
from ..algorithm.options import Options
from ..algorithm.outcome import Optimum, Outcome
from ..algorithm.playback import Playback
from ..algorithm.stability.information_state import InformationState
from ..algorithm.stability.pending import Accumulated, Pending
from ..algorithm.stability.status import DecreaseStatus
from ..algorithm.stability.sublevel_set import CertificateData
from ..model.validation import Array
from ..native.builtins import Builtin, decline
from ..packing.packed import Packed
from ..packing.problem_data import Values
from ..problem.data import ProblemData, StageData
from ..problem.problem import Problem
from ..program.state import Field
from ..solvers.interface import Status
from ..solvers.nlp.feasibility import constraints_contradict
from ..solvers.nlp.solver import NLP_SOLVERS
from .engine import Engine, Entry
from .failures import Failure
from .plan import Plan, PlanContext
from .settings import OwnRule, Settings
from .signals.announcements import Announcer
from .signals.writer import ArgumentWriter

# What a solve reads of one call, beside what the last one has left.
_PER_CALL = (*Arguments.fields, *StageData.fields, ProblemData.A, ProblemData.B, ProblemData.steady_gain)


class Runner:
    """Owns the engine, and IPOPT as the fallback of the other solvers."""

    def __init__(self, problem: Problem, settings: Settings, previous: Packed | None = None) -> None:
        self.settings, self.solver = settings, settings.solver_for(problem)
        self.problem, self.packed = problem, Packed(problem, settings.values(), previous)
        self.engine = Engine(problem, self.solver, settings.for_nlp(), settings.compile is not False)
        self._fallback: Engine | None = None
        # Building it within a solve would break the time limit, or report a bad option late.
        needs_fallback_now = (self.solver != "ipopt" and settings.time_limit) or (
            self.solver not in NLP_SOLVERS and settings.solver_options
        )
        if needs_fallback_now:
            self._load_fallback()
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
            self._fallback.memory.load(self._for_fallback(packed.news))
        self.announcer = Announcer(problem, packed.units.state)
        binding = self.arguments.binding
        self.arguments.follow(self.announcer)
        if self.arguments.binding is not binding:
            self.builtins = self._bound_builtins()
        if problem.observer or packed.certificate is not before.certificate:
            self.context = self._plan_context()

    def solve(self, k: int, has_run: bool) -> Plan:
        """For the arguments in memory. With `has_run`, a builtin has left the solve to be concluded."""
        plan, was_settled = self._solved(k, has_run, "solve_and_apply", "solve")
        if not was_settled:
            self.engine.entry("apply_plan")()
        return plan

    def step(self, k: int, has_run: bool) -> Plan | None:
        """The same for one sample. Returns the new plan, unless the old one goes on."""
        if not has_run:
            self.engine.entry("review_and_advance")()
            if not self.memory.scalar(Playback.due):
                return None
        plan, was_settled = self._solved(k, has_run, "solve_and_advance", "solve_in_loop")
        if not was_settled:
            self.engine.entry("advance")()
        return plan if self.memory.scalar(Playback.due) else None

    def conclude(self, k: int, start: float, entry: Entry) -> Plan:
        """After that entry point has solved: hand over or raise if need be, and apply the user's rule."""
        memory, context = self.memory, self.context
        if not memory.scalar(Outcome.settled):
            decider = self.engine
            if self._is_undecided() and (fallback := self._hand_over(entry)):
                decider, context = fallback, replace(context, solver="ipopt")
            if not memory.scalar(Outcome.ok):
                raise self.failure(self._verdict(decider), k, decider)
            if callable(self.settings.rule):
                self._apply_own_rule(self.settings.rule)
        memory[Outcome.solve_time] = perf_counter() - start
        return Plan(self.plan_values.copy(), context)

    def failure(self, status: Status, k: int, decider: Engine | None = None) -> Exception:
        """The exception for the last solve, on which `decider` has had the last word."""
        decider = decider or self.engine
        solver = self.solver if decider is self.engine else "ipopt"
        return Failure(self.problem, self.memory, decider.memory, solver, k, self._retry).exception(
            status, self.announcer.references
        )

    def snapshot(self) -> dict[str, Array]:
        """Everything that one solve or step leaves for the next, by the names of `Assembly.carried_over`."""
        return {name: self.memory[field].copy() for name, field in self.engine.assembly.carried_over.items()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        """Go back to a snapshot. What it lacks is as at a fresh start; another solver's part is dropped."""
        self.memory.flat[self.carried_places] = 0
        fields = self.engine.assembly.carried_over
        self.memory.load({fields[name]: value for name, value in snapshot.items() if name in fields})

    def restart(self, u_prev: Array) -> None:
        memory = self.memory
        memory.flat[self.carried_places], memory[Playback.last_input] = 0, u_prev
        if self.problem.q:
            memory[Playback.carried] = np.tile(
                self.problem.system._default_point()[1][:, None], self.problem.q
            )

    def guess_state(self, estimate: Array | None) -> None:
        """After `restart`: what the observer is to take for the state at the first sample."""
        if estimate is not None:
            self.memory[Estimate.z][: self.problem.n], self.memory[Estimate.is_guess] = estimate, True

    def _solved(self, k: int, has_run: bool, joined: Entry, alone: Entry) -> tuple[Plan, bool]:
        """The plan, and whether it was settled, so that the `joined` entry point has booked it."""
        run = self.engine.entry(joined)
        start = perf_counter()
        if has_run:
            start -= self.memory.scalar(Outcome.solve_time)
        else:
            run()
        was_settled = bool(self.memory.scalar(Outcome.settled))
        return self.conclude(k, start, alone), was_settled

    @property
    def _status(self) -> Status:
        return Status(int(self.memory.scalar(Outcome.status)))

    def _is_undecided(self) -> bool:
        """Whether IPOPT may do better."""
        if self.solver == "sqp" and not self.memory.scalar(Outcome.ok):
            # A limit that was not chosen for the SQP counts for each solver in turn.
            limits = [Status.ITERATION_LIMIT] * (self.settings.solver == "auto")
            if self._status in (Status.DECREASE_INFEASIBLE, Status.CONSTRAINTS_INFEASIBLE, *limits):
                return True
        return self.solver != "ipopt" and bool(self.memory.scalar(Outcome.is_undecided))

    def _verdict(self, decider: Engine) -> Status:
        """The status of a solve without a plan. Where no solver can tell, a linear program may."""
        nlp = decider.assembly.nlp
        is_open = self._status == Status.FAILED and self.problem.is_convex
        if is_open and nlp and constraints_contradict(nlp.nlp, decider.memory):
            return Status.CONSTRAINTS_INFEASIBLE
        return self._status

    def _retry(self, changes: Mapping[Field, ArrayLike]) -> bool:
        """Whether the last solve has a plan with other arguments. It leaves no trace."""
        memory, before = self.memory, self.memory.flat.copy()
        try:
            memory.load(changes)
            self.engine.entry("solve")()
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
        proof = None if problem.observer and packed.objection else packed.certificate
        return PlanContext(problem.n, problem.p, problem.length, self.solver, proof, len(problem.modes) > 1)

    def _load_fallback(self) -> Engine:
        settings = replace(self.settings.for_nlp(), compile=False)
        if self.solver == "fatrop":
            settings = replace(settings, options={})
        fallback = Engine(self.problem, "ipopt", settings, compile=False)
        fallback.memory.load(self._for_fallback(self.packed.values))
        self._fallback = fallback
        return fallback

    def _for_fallback(self, values: Values) -> Values:
        """It starts cold, and the way into the level has been looked for already."""
        return {
            **values,
            Options.warm_start: False,
            **({CertificateData.reach: 0} if self.problem.decrease else {}),
        }

    def _hand_over(self, entry: Entry) -> Engine | None:
        """Let IPOPT decide. Returns its engine if its outcome is the one now in memory."""
        fallback = self._fallback or self._load_fallback()
        fallback.memory.copy_from(self.memory, _PER_CALL)
        fallback.memory.copy_from(self.memory, [*Playback.fields, *self.engine.assembly.plan_in_use.values()])
        if self.problem.decrease:
            fallback.memory[Accumulated.is_open] = self.memory[DecreaseStatus.resumes_cycle]
        if self.problem.n_successors:
            # What this sample has revealed has been taken in already.
            fallback.memory.copy_from(self.memory, InformationState.fields)
            entry = "solve_in_loop"
        fallback.entry(entry)()
        if self.memory.scalar(Outcome.ok) and fallback.memory.scalar(Outcome.status) != Status.OPTIMAL:
            return None
        fallback.memory[Outcome.iterations] += self.memory[Outcome.iterations]
        fallback.memory[Outcome.missed] = self.memory[Outcome.missed]
        self.memory.copy_from(
            fallback.memory, (*Outcome.fields, *(Pending.fields if self.problem.decrease else ()))
        )
        if self.engine.assembly.solver.starts_from_plan:
            self.memory[Optimum.starts_next] = self.memory[Outcome.ok]
        return fallback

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
