"""A problem with its solver at work: what happens in Python around the program's entry points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from ..design.certificate import Certificate, covers_any_modes, mismatch, objection
from ..model.validation import Array
from ..program.state import Field
from ..solvers.interface import Status
from ..solvers.nlp.feasibility import constraints_contradict
from ..solvers.parameters import Outlook, ProblemData, problem_values
from ..solvers.problem import Problem
from .aim.steady import Steady, holds_any_forces, steady_values, target_values
from .announcements import Announcer
from .arguments import Arguments
from .engine import Engine, Entry
from .failures import Failure
from .outcome import Outcome
from .plan import Plan, PlanContext
from .playback import Playback
from .promise.approach import schedule_values
from .promise.level import Proof, proof_values
from .promise.standing import Standing
from .promise.terms import Tally, Terms
from .sensing.observer import Estimate, Filter
from .sensing.tuning import filter_values
from .settings import Options, OwnRule, Settings
from .writer import ArgumentWriter

# What a solve reads of one call, beside what the last one has left.
_PER_CALL = (*Arguments.fields, *Outlook.fields, ProblemData.A, ProblemData.B, ProblemData.steady_gain)


class Runner:
    """Owns the engine, and IPOPT as the fallback of the other solvers.

    Attributes
    ----------
    values
        The numbers of the problem and of the settings, by field.
    certificate
        The one that fits the problem, if any.
    load_directions
        The effect of the observer's loads on the next state.
    """

    def __init__(self, problem: Problem, settings: Settings, previous: Runner | None = None) -> None:
        self.problem, self.settings = problem, settings
        self.solver = settings.solver_for(problem)
        self.certificate = _fitting_certificate(problem)
        self.values, self.load_directions = field_values(problem, settings, self.certificate, previous)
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
        self.plan_values = memory.stretch(Outcome.ok, Outcome.target)
        has_modes = len(problem.modes) > 1
        # Constraints hold for the estimate, which says nothing of the true state.
        proof = None if problem.observer and self.objection else self.certificate
        self.context = PlanContext(problem.n, problem.p, problem.length, self.solver, proof, has_modes)

    @cached_property
    def objection(self) -> str | None:
        """Why no certificate covers the problem, or None."""
        problem, schedule = self.problem, self.problem.switched.schedule
        if problem.decrease is None:
            return "Standard MPC has no certificate."
        if (certificate := problem.decrease.certificate) is None:
            return "The weights carry no certificate; get one from design_weights or certify."
        if problem.observer and (problem.hard_rows or problem.limits.has_functions):
            return "Hard constraints hold for the estimate only, and a jump of that can void the promise."
        if problem.observer and len(problem.modes) > 1 and not isinstance(schedule, tuple):
            return "The filter is proven to converge only under a repeating schedule."
        if self.certificate and not isinstance(schedule, tuple) and not covers_any_modes(certificate):
            return (
                "The certificate covers only some switching, "
                "and modes arrive at run time; see plan.certified."
            )
        if problem.observer:
            units = (
                np.asarray(self.values[ProblemData.state_unit]),
                np.asarray(self.values[ProblemData.input_unit]),
            )
            if not holds_any_forces(problem, np.asarray(self.values[Steady.effect]), units):
                return "Under some loads or disturbances the modes have no steady state in common."
            if self.certificate and np.isinf(certificate.disturbance_gain):
                return "A weight before the last is 0, which leaves errors of the estimate unbounded."
        return objection(certificate, problem.system, problem.decrease, problem.limits, problem.horizon)

    def conclude(self, k: int, start: float, entry: Entry) -> Plan:
        """After that entry point has solved: hand over or raise if need be, and apply the user's rule."""
        memory, context = self.memory, self.context
        if not memory.scalar(Outcome.settled):
            decider = self.engine
            may_hand_over = self.solver != "ipopt" and memory.scalar(Outcome.is_undecided)
            if may_hand_over and (fallback := self._hand_over(entry)):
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
        """Go back to a snapshot. What it lacks is as at a fresh start."""
        self.memory.flat[self.carried_places] = 0
        fields = self.engine.assembly.carried_over
        self.memory.load({fields[name]: value for name, value in snapshot.items()})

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

    def succeed(self, old: Runner) -> None:
        """Go on from the runner before an update: without its plan, but with its promise if V stays."""
        problem, memory = self.problem, self.memory
        has_same_adc = _have_same_adc(problem, old.problem)
        if self.engine is not old.engine:
            carried = [Playback.carried] if problem.q == old.problem.q else []
            has_same_signals = all(
                old.memory[field].shape == memory[field].shape for field in (Outcome.y_ref, Outcome.d)
            )
            plan = self.engine.assembly.plan_in_use.values() if has_same_adc and has_same_signals else ()
            memory.copy_from(old.memory, [Playback.last_input, *carried, *plan])
        if problem.observer:
            self._keep_estimate(old)
        if self.engine is old.engine and self._has_same_numbers(old):
            return
        memory[Playback.has_plan] = False
        if problem.decrease and not (has_same_adc and self.certificate is old.certificate):
            memory[Tally.is_open] = False

    def _keep_estimate(self, old: Runner) -> None:
        """Another model has other directions for its loads, and another covariance."""
        n, memory, z = self.problem.n, self.memory, old.memory[Estimate.z].copy()
        has_same_system = self.problem.system is old.problem.system
        kept = Estimate.fields if has_same_system else (Estimate.has_begun, Estimate.is_guess)
        earlier = {field: old.memory[field].copy() for field in kept}
        if old.memory[Estimate.d].shape == memory[Estimate.d].shape:
            earlier[Estimate.d] = old.memory[Estimate.d].copy()
        mode = min(old.memory.scalar(Estimate.mode), len(self.problem.modes) - 1)
        memory.load({**dict.fromkeys(Estimate.fields, 0), **earlier, Estimate.mode: mode})
        if not has_same_system:
            loads = np.linalg.lstsq(self.load_directions, old.load_directions @ z[n:], rcond=None)[0]
            memory[Estimate.z] = np.concatenate([z[:n], loads])

    def _has_same_numbers(self, old: Runner) -> bool:
        return (
            self.problem.varying is old.problem.varying
            and self.certificate is old.certificate
            and all(_bytes(value) == _bytes(old.values[field]) for field, value in self.values.items())
        )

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

    def _retry(self, changes: Mapping[Field, ArrayLike]) -> bool:
        """Whether the last solve has a plan with other arguments. It leaves no trace."""
        memory, before = self.memory, self.memory.flat.copy()
        try:
            memory.load(changes)
            self.engine.entry("solve")()
            return bool(memory.scalar(Outcome.ok))
        finally:
            memory.flat[:] = before

    def _load_fallback(self) -> Engine:
        if self._fallback is None:
            settings = replace(self.settings.for_nlp(), compile=False)
            if self.solver == "fatrop":
                settings = replace(settings, options={})
            self._fallback = Engine(self.problem, "ipopt", settings, compile=False)
        # It starts cold, and the way into the level has been looked for already.
        self._fallback.memory.load(
            {**self.values, Options.warm_start: False, **({Proof.reach: 0} if self.problem.decrease else {})}
        )
        return self._fallback

    def _hand_over(self, entry: Entry) -> Engine | None:
        """Let IPOPT decide. Returns its engine if its outcome is the one now in memory."""
        fallback = self._fallback or self._load_fallback()
        fallback.memory.copy_from(self.memory, _PER_CALL)
        fallback.memory.copy_from(self.memory, [*Playback.fields, *self.engine.assembly.plan_in_use.values()])
        if self.problem.decrease:
            fallback.memory[Tally.is_open] = self.memory[Standing.resumes_cycle]
        fallback.entry(entry)()
        if self.memory.scalar(Outcome.ok) and fallback.memory.scalar(Outcome.status) != Status.OPTIMAL:
            return None
        fallback.memory[Outcome.iterations] += self.memory[Outcome.iterations]
        fallback.memory[Outcome.missed] = self.memory[Outcome.missed]
        self.memory.copy_from(
            fallback.memory, (*Outcome.fields, *(Terms.fields if self.problem.decrease else ()))
        )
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


def field_values(
    problem: Problem, settings: Settings, certificate: Certificate | None, previous: Runner | None = None
) -> tuple[dict[Field, ArrayLike], Array]:
    """All numbers that Python gives a program once, for a certificate that fits; and `load_directions`.

    Those that follow from the system alone are taken from a `previous` runner with the same.
    """
    values, loads = {**problem_values(problem), **settings.values()}, np.zeros((problem.n, 0))
    units = np.asarray(values[ProblemData.state_unit]), np.asarray(values[ProblemData.input_unit])
    if previous and previous.problem.system is problem.system:
        kept = (*Filter.fields, Steady.effect, Steady.correction)
        values |= {field: previous.values[field] for field in kept if field in previous.values}
        loads = previous.load_directions
    else:
        if problem.observer:
            of_filter, loads = filter_values(problem, problem.observer)
            values |= of_filter
        values |= steady_values(problem, units, loads)
    if problem.has_targets:
        values |= target_values(problem, np.asarray(values[Steady.effect]), units)
    if problem.decrease:
        values |= proof_values(problem, certificate) | schedule_values(problem)
    return values, loads


def _bytes(value: ArrayLike) -> bytes:
    return np.asarray(value, dtype=float).tobytes()


def _have_same_adc(first: Problem, second: Problem) -> bool:
    if first.decrease is None or second.decrease is None:
        return False
    return (
        np.array_equal(first.decrease.weights, second.decrease.weights)
        and np.array_equal(first.P, second.P)
        and (first.decrease.epsilon, first.q) == (second.decrease.epsilon, second.q)
        and first.own_adc == second.own_adc
    )


def _fitting_certificate(problem: Problem) -> Certificate | None:
    """The certificate, if it can cover any plan."""
    if problem.decrease is None or (certificate := problem.decrease.certificate) is None:
        return None
    reason = mismatch(certificate, problem.system, problem.decrease, problem.limits, problem.horizon)
    return None if reason else certificate
