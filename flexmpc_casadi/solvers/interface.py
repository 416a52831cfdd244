"""What the controller asks of a solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import casadi as ca

from ..program.language import ReadClock, Statement, When


class Status(IntEnum):
    """How a solve ended. Whether there is a plan is told by the register `ok`."""

    OPTIMAL = 0
    FEASIBLE = 1
    RELAXED = 2
    ITERATION_LIMIT = 3
    TIME_LIMIT = 4
    DECREASE_INFEASIBLE = 5
    CONSTRAINTS_INFEASIBLE = 6
    FAILED = 7
    BAD_STATE = 8
    BAD_MODES = 9
    BAD_REFERENCE = 10


@dataclass(frozen=True)
class Solver:
    """A solver, as statements.

    Attributes
    ----------
    optimise
        If `wants_cost`, minimises the cost subject to `adc_scale` * average <= `target`; if not,
        minimises that product. Sets `solution_x` and `solution_u`, adds its iterations to `spent`, and
        reports `converged`, `refuted` (it found the constraints infeasible), `limit` (a Status or 0)
        and `multiplier` (the ADC's). If `warm`, it may start from its last solution, of which
        `applied` steps have been used. If `resumes`, its last solution is feasible for this very problem.
    remembered
        The registers that carry a warm start from one solve to the next.
    """

    optimise: Sequence[Statement]
    remembered: tuple[str, ...]


READ_CLOCK_IF_TIMED = When("timed", [ReadClock()])


def limit_reached(s: Any) -> Any:
    """The Status of the user's limit that has been reached, or 0."""
    out_of_time = ca.logic_and(s.timed, s.clock > s.deadline) * int(Status.TIME_LIMIT)
    return ca.if_else(s.spent >= s.max_iterations, int(Status.ITERATION_LIMIT), out_of_time)
