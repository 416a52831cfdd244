"""The result of one optimization instance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..design.certificate import Certificate, covers_modes
from ..model.validation import Array
from ..solvers.interface import Status
from .solving import PLAN_SCALARS

_PLACE = {name: place for place, name in enumerate(PLAN_SCALARS)}


@dataclass(frozen=True)
class PlanContext:
    """What all plans of one solver and one controller have in common."""

    n: int
    p: int
    length: int
    solver: str
    certificate: Certificate | None
    has_modes: bool


class Plan:
    """A checked input sequence. Apply its first `steps` inputs, then solve again."""

    # One copy of the solver's output, read on demand: a solve can be quicker than unpacking it.
    __slots__ = ("_context", "_values")

    def __init__(self, values: Array, context: PlanContext) -> None:
        self._values = values
        self._context = context

    @property
    def inputs(self) -> Array:
        """Shape (N, p); with q > 0, max(q + m, N) rows."""
        return self._table(0, self._context.p)[:-1]

    @property
    def states(self) -> Array:
        """Shape (N + 1, n), starting with the measured state."""
        return self._table(self._context.p, self._context.n)

    @property
    def steps(self) -> int:
        """How many inputs to apply."""
        return int(self._scalar("steps"))

    @property
    def cost(self) -> float:
        """The cost of the whole plan, penalties of soft constraints included."""
        return self._scalar("cost")

    @property
    def status(self) -> str:
        """``"optimal"``; ``"feasible"``, ``"iteration_limit"`` or ``"time_limit"`` for a plan that passes
        the check but may not be the cheapest; or ``"relaxed"`` for one that breaks the average decrease."""
        return Status(int(self._scalar("status"))).name.lower()

    @property
    def iterations(self) -> int:
        return int(self._scalar("iterations"))

    @property
    def solve_time(self) -> float:
        """Seconds, check included."""
        return self._scalar("solve_time")

    @property
    def solver(self) -> str:
        """Who found the plan: ``"ipopt"`` also where another solver handed the problem over."""
        return self._context.solver

    @property
    def certified(self) -> bool:
        """Whether the controller's certificate covers this solve: its modes, its state and its reference."""
        context, certificate = self._context, self._context.certificate
        if certificate is None or self.status == "relaxed":
            return False
        modes = self._table(context.p + context.n, 1)[:-1, 0].astype(np.int64)
        if context.has_modes and not covers_modes(certificate, modes):
            return False
        in_level = bool(self._scalar("regulating")) and self._scalar("start_level") <= certificate.level
        return in_level or bool(np.isinf(certificate.level))

    def __repr__(self) -> str:
        return (
            f"Plan(status={self.status!r}, steps={self.steps}, cost={self.cost:.6g}, solver={self.solver!r}, "
            f"iterations={self.iterations}, solve_time={self.solve_time:.3g})"
        )

    def _scalar(self, name: str) -> float:
        return self._values.item(_PLACE[name])

    def _table(self, before: int, width: int) -> Array:
        stages = self._context.length + 1
        start = len(PLAN_SCALARS) + stages * before
        return self._values[start : start + stages * width].reshape(stages, width)
