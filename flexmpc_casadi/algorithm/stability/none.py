"""No stability constraint: standard MPC, with one input per solve."""

from __future__ import annotations

from ...program.flow import procedure, without_derivatives
from ...program.logic import any_of, equal
from ...program.state import Writes
from ...solvers.interface import Goal, Status
from ..candidate import Verdict, accept_if_feasible, allow_warm_start, conclude, solve_and_check
from ..outcome import Optimum, Outcome
from .interface import StabilityConstraint


class NoConstraint(StabilityConstraint):
    @procedure
    def solve(
        self,
        in_loop: bool,
        verdict: Verdict,
        goal: Writes[Goal],
        optimum: Writes[Optimum],
        outcome: Writes[Outcome],
    ) -> None:
        with without_derivatives():
            allow_warm_start()
            goal.wants_cost, goal.adc_scale, goal.target = True, 1, 0
            solve_and_check()
            accept_if_feasible()
        outcome.status, optimum.is_differentiable = verdict.status, equal(verdict.status, Status.OPTIMAL)
        outcome.is_undecided = any_of(
            equal(verdict.status, Status.FAILED), equal(verdict.status, Status.FEASIBLE)
        )
        conclude()
