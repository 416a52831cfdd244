"""IPOPT, as the fallback of the other solvers."""

from __future__ import annotations

from dataclasses import replace

from ..algorithm.arguments import Arguments
from ..algorithm.options import Options
from ..algorithm.outcome import Optimum, Outcome
from ..algorithm.playback import Playback
from ..algorithm.stability.pending_decrease import Accumulated, DecreaseStatus, Pending
from ..algorithm.stability.sublevel_set import CertificateData
from ..packing.packed import Packed
from ..packing.problem_data import Values
from ..problem.data import ProblemData, StageData
from ..program.memory import Memory
from ..solvers.interface import Status
from ..solvers.nlp.solver import NLP_SOLVERS
from .engine import Engine
from .settings import Settings

# What a solve reads of one call, beside what the last one has left.
_PER_CALL = (*Arguments.fields, *StageData.fields, ProblemData.A, ProblemData.B, ProblemData.steady_gain)


def needs_fallback_at_once(solver: str, settings: Settings) -> bool:
    """Building it within a solve would break the time limit, or report a bad option late."""
    return bool(
        (solver != "ipopt" and settings.time_limit) or (solver not in NLP_SOLVERS and settings.solver_options)
    )


def may_do_better(solver: str, settings: Settings, memory: Memory) -> bool:
    """Than the solve that is in `memory`."""
    if solver == "sqp" and not memory.scalar(Outcome.ok):
        # A limit that was not chosen for the SQP counts for each solver in turn.
        limits = [Status.ITERATION_LIMIT] * (settings.solver == "auto")
        if memory.scalar(Outcome.status) in (
            Status.DECREASE_INFEASIBLE,
            Status.CONSTRAINTS_INFEASIBLE,
            *limits,
        ):
            return True
    return solver != "ipopt" and bool(memory.scalar(Outcome.is_undecided))


class Fallback:
    """A second engine for the same problem."""

    def __init__(self, packed: Packed, solver: str, settings: Settings) -> None:
        nlp = replace(settings.for_nlp(), compile=False)
        self.engine = Engine(
            packed.problem, "ipopt", replace(nlp, options={}) if solver == "fatrop" else nlp, False
        )
        self.memory, self._has_decrease = self.engine.memory, packed.problem.decrease is not None
        self.load(packed.values)

    def load(self, values: Values) -> None:
        """It starts cold, and a plan into the sublevel set has been looked for already."""
        reach = {CertificateData.reach: 0} if self._has_decrease else {}
        self.memory.load({**values, Options.warm_start: False, **reach})

    def take_over(self, first: Engine, entry: str) -> bool:
        """Repeat the solve of the `first` engine. Returns whether that now holds IPOPT's outcome."""
        own, memory, revealed = self.memory, first.memory, first.assembly.stability.of_this_sample()
        own.copy_from(memory, [*_PER_CALL, *Playback.fields, *first.assembly.plan_in_use.values(), *revealed])
        if self._has_decrease:
            own[Accumulated.is_open] = memory[DecreaseStatus.resumes_cycle]
        self.engine.run(f"plan_of_{entry}")
        if memory.scalar(Outcome.ok) and own.scalar(Outcome.status) != Status.OPTIMAL:
            return False
        own[Outcome.iterations] += memory[Outcome.iterations]
        own[Outcome.missed] = memory[Outcome.missed]
        memory.copy_from(own, (*Outcome.fields, *(Pending.fields if self._has_decrease else ())))
        if first.assembly.solver.starts_from_plan:
            memory[Optimum.starts_next] = memory[Outcome.ok]
        return True
