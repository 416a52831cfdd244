"""The result of one optimization instance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from struct import unpack_from
from typing import Literal, NotRequired, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from ..algorithm.certification import Reason
from ..algorithm.outcome import Outcome
from ..design.certificate import Certificate
from ..design.mode_sequences import covers_each, covers_modes
from ..model.validation import Array
from ..pickling import PickledByName
from ..program.state import Field
from ..solvers.interface import Status
from .reasons import SENTENCES
from .settings import SolverName

PlanStatus = Literal["optimal", "feasible", "relaxed", "iteration_limit", "time_limit"]

# A plan's values are these numbers, and then Outcome's inputs, states, modes and target.
_NUMBERS = Outcome.fields[: Outcome.fields.index(Outcome.inputs)]
_PLACE = {field: place for place, field in enumerate(_NUMBERS)}
# The names under which pickles store the numbers. Version 1 has the first six, unnamed.
_SAVED_NUMBERS = {
    "is_checked": Outcome.ok,
    "status_code": Outcome.status,
    "steps_to_apply": Outcome.steps,
    "total_cost": Outcome.cost,
    "iteration_count": Outcome.iterations,
    "seconds": Outcome.solve_time,
    "keeps_promise": Outcome.is_on_track,
    "follows_missed_promise": Outcome.missed,
    "leads_into_level": Outcome.has_deadline,
    "has_target": Outcome.has_target,
    "target_is_limited": Outcome.is_limited,
    "follows_unexpected_mode": Outcome.is_unexpected,
    "reason_code": Outcome.reason,
}


class _SavedPlan(TypedDict):
    """`tables` are the inputs, the states and the modes, each with a row per stage."""

    numbers: dict[str, float]
    tables: tuple[Array, Array, Array]
    target: NotRequired[Array]
    solver: SolverName
    certificate: Certificate | None
    has_modes: bool
    objection: NotRequired[str | None]


@dataclass(frozen=True)
class PlanContext:
    """What all plans of one solver and one controller have in common. Version 1 pickles name this class."""

    n: int
    p: int
    length: int
    solver: SolverName
    certificate: Certificate | None
    has_modes: bool
    objection: str | None = None

    def covers(self, modes: Array) -> NDArray[np.bool_]:
        """For each row, whether the certificate covers a plan with these modes."""
        if self.certificate is None or not self.has_modes:
            return np.ones(len(modes), dtype=bool)
        return covers_each(self.certificate, modes[:, : self.length])

    def reasons(self, codes: Array, is_covered: NDArray[np.bool_]) -> NDArray[np.intp]:
        """Each plan's Reason. `codes` are the program's, which does not know the certificate's switching."""
        if self.certificate is None:
            return np.full(len(codes), Reason.NO_CERTIFICATE.value)
        return np.where(is_covered | (codes > 0), codes, Reason.UNCOVERED_MODES.value).astype(np.intp)

    @cached_property
    def sentences(self) -> NDArray[np.object_]:
        """By Reason."""
        own = {Reason.NO_CERTIFICATE: self.objection} if self.objection else {}
        return np.array([(SENTENCES | own).get(reason) for reason in Reason], dtype=object)


class Plan(PickledByName):
    """A checked input sequence. Apply its first `steps` inputs, then solve again."""

    # One copy of the solver's output, read on demand: a solve can be quicker than unpacking it.
    # The library's builtins fill these slots too.
    __slots__ = ("_context", "_values")

    def __init__(self, values: Array | bytearray, context: PlanContext) -> None:
        self._values = values
        self._context = context

    @property
    def inputs(self) -> Array:
        """Shape (N, p); with q > 0, max(q + m, N) rows."""
        context = self._context
        return np.ndarray((context.length, context.p), float, self._values, 8 * len(_NUMBERS))

    @property
    def states(self) -> Array:
        """Shape (N + 1, n), starting with the measured state."""
        return self._table(self._context.p, self._context.n)

    @property
    def steps(self) -> int:
        """How many inputs to apply."""
        return int(self._scalar(Outcome.steps))

    @property
    def cost(self) -> float:
        """The cost of the whole plan, penalties of soft constraints included."""
        return self._scalar(Outcome.cost)

    @property
    def status(self) -> PlanStatus:
        """``"optimal"``; ``"feasible"``, ``"iteration_limit"`` or ``"time_limit"`` for a plan that passes
        the check but may not be the cheapest; or ``"relaxed"`` for one that breaks the average decrease."""
        return cast(PlanStatus, Status(int(self._scalar(Outcome.status))).name.lower())

    @property
    def iterations(self) -> int:
        return int(self._scalar(Outcome.iterations))

    @property
    def solve_time(self) -> float:
        """Seconds, check included."""
        return self._scalar(Outcome.solve_time)

    @property
    def solver(self) -> SolverName:
        """Who found the plan: ``"ipopt"`` after a hand-over, and ``"riccati"`` for a way into the level."""
        return "riccati" if self._scalar(Outcome.has_deadline) else self._context.solver

    @property
    def certified(self) -> bool:
        """Whether the certificate's guarantee covers this plan. See `why_uncertified`."""
        return self.why_uncertified is None

    @property
    def why_uncertified(self) -> str | None:
        """The reason that `certified` is False, with the cure; or None."""
        context, code = self._context, self._scalar(Outcome.reason)
        if context.certificate is None:
            return cast(str, context.sentences[Reason.NO_CERTIFICATE.value])
        if code or not context.has_modes:
            return cast(str | None, context.sentences[int(code)])
        modes = self._table(context.p + context.n, 1)[:-1, 0].astype(np.int64)
        return None if covers_modes(context.certificate, modes) else SENTENCES[Reason.UNCOVERED_MODES]

    @property
    def promise_missed(self) -> bool:
        """Whether V has failed to fall as the plans before this one had promised."""
        return bool(self._scalar(Outcome.missed))

    @property
    def unexpected_mode(self) -> bool:
        """With a limited preview: whether this sample has revealed a mode outside the certified switching."""
        return bool(self._scalar(Outcome.is_unexpected))

    @property
    def target(self) -> Array | None:
        """The steady outputs that the plan aims at for ``y_ref``; None if it has no such target."""
        outputs = self._outputs()
        return outputs if self._scalar(Outcome.has_target) and outputs.size else None

    @property
    def target_limited(self) -> bool:
        """Whether ``y_ref`` is out of reach, so that the nearest admissible steady state stands in."""
        return bool(self._scalar(Outcome.is_limited))

    def __repr__(self) -> str:
        return (
            f"Plan(status={self.status!r}, steps={self.steps}, cost={self.cost:.6g}, solver={self.solver!r}, "
            f"iterations={self.iterations}, solve_time={self.solve_time:.3g})"
        )

    def __getstate__(self) -> _SavedPlan:
        context = self._context
        return _SavedPlan(
            numbers={name: self._scalar(field) for name, field in _SAVED_NUMBERS.items()},
            tables=(self._table(0, context.p), self.states, self._table(context.p + context.n, 1)),
            target=self._outputs(),
            solver=context.solver,
            certificate=context.certificate,
            has_modes=context.has_modes,
            objection=context.objection,
        )

    def __setstate__(self, state: _SavedPlan | tuple[None, dict[str, object]]) -> None:
        if isinstance(state, tuple):  # Version 1 holds the slots themselves.
            values, self._context = cast(Array, state[1]["_values"]), cast(PlanContext, state[1]["_context"])
            numbers, tables = dict(zip(_SAVED_NUMBERS, values[:6], strict=False)), [values[8:]]
            level = 0.0 if self._context.certificate is None else self._context.certificate.level
            first_level, aims_at_origin = values[6:8]
            is_inside = np.isinf(level) or (aims_at_origin and first_level <= level)
            numbers["keeps_promise"] = float(is_inside and numbers["status_code"] != Status.RELAXED)
        else:
            numbers, tables = state["numbers"], [table.ravel() for table in state["tables"]]
            tables.append(state.get("target", np.zeros(0)))
            (stages, p), n = state["tables"][0].shape, state["tables"][1].shape[1]
            self._context = PlanContext(
                n,
                p,
                stages - 1,
                state["solver"],
                state["certificate"],
                state["has_modes"],
                state.get("objection"),
            )
        # Earlier versions have no reason.
        numbers = {"reason_code": Reason.CONSTRAINT_NOT_MET * (not numbers.get("keeps_promise")), **numbers}
        by_field = {field: numbers.get(name, 0.0) for name, field in _SAVED_NUMBERS.items()}
        self._values = np.concatenate([[by_field[field] for field in _NUMBERS], *tables])

    def _scalar(self, field: Field) -> float:
        return unpack_from("d", self._values, 8 * _PLACE[field])[0]  # type: ignore[arg-type]

    def _outputs(self) -> Array:
        context = self._context
        return np.frombuffer(self._values)[
            len(_NUMBERS) + (context.length + 1) * (context.p + context.n + 1) :
        ]

    def _table(self, before: int, width: int) -> Array:
        stages = self._context.length + 1
        return np.ndarray((stages, width), float, self._values, 8 * (len(_NUMBERS) + stages * before))
