"""What the controller asks of a solver, and what it gets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import casadi as ca

from ..problem.sizes import INPUTS, STABILITY_ROWS, STATES
from ..program.flow import Procedure, procedure, read_clock, when
from ..program.logic import all_of, any_of, cases
from ..program.state import Field, State, Writes, flag, per_stage, single


class Status(IntEnum):
    """How a solve ended. Whether there is a plan is told by `Outcome.ok`."""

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
    SET_POINT_OUT_OF_BOUNDS = 11


class Goal(State, owner="algorithm"):
    """What a solver is to do with the instance."""

    wants_cost = flag("minimise the cost with adc_scale * average <= target; if not set, that product")
    adc_scale = single("the factor on the average of V that brings it near 1")
    target = single("the bound on adc_scale * average")
    warm = flag("the solver may start from its solution of the last instance")
    has_plan = flag("or from the last plan, which suits every goal")
    applied = single("how many steps of that solution have been applied")
    resumes = flag("the solver's last solution is feasible for this very goal")


class Solution(State, owner="solvers"):
    """A solver's answer, on the scale of the instance. Nobody has checked it yet."""

    x = per_stage("the states", STATES)
    u = per_stage("the inputs", INPUTS)
    multiplier = single("that of the ADC, or of each successor constraint", STABILITY_ROWS)
    converged = flag("the solver takes this for the optimum")
    refuted = flag("the solver has found the constraints infeasible")
    limit = single("the Status of the user's limit that stopped the solver, or 0")


class Budget(State, owner="solvers"):
    """The user's limits on one solve, which Python sets, and how much of them is spent."""

    max_iterations = single("inf if there is no limit")
    time_limit = single("in seconds")
    timed = flag("there is a time limit")
    restarts = single("how many seeded guesses the SQP may try")
    iterations = single("spent so far")
    clock = single("the time at the last look")
    deadline = single("the time at which the limit is reached")

    @property
    def is_limited(self) -> ca.MX:
        return any_of(self.max_iterations < ca.inf, self.timed)

    def limit_reached(self) -> ca.MX:
        """The Status of the limit that has been reached, or 0."""
        return cases(
            (self.iterations >= self.max_iterations, Status.ITERATION_LIMIT),
            (all_of(self.timed, self.clock > self.deadline), Status.TIME_LIMIT),
            otherwise=0,
        )


@dataclass(frozen=True, eq=False)
class Solver:
    """A solver, as part of the program.

    Attributes
    ----------
    optimise
        Reads Goal, assigns all of Solution, and counts its iterations in Budget.
    remembered
        The fields that carry a warm start from one solve to the next, by the names that pickles use.
    starts_from_plan
        Whether its warm start is the last plan, optimal or not and whoever has found it.
    """

    optimise: Procedure
    remembered: Mapping[str, Field]
    starts_from_plan: bool = False


@procedure
def look_at_clock(budget: Budget) -> None:
    with when(budget.timed):
        read_clock(Budget.clock)


@procedure
def open_budget(budget: Writes[Budget]) -> None:
    look_at_clock()
    budget.iterations, budget.deadline = 0, budget.clock + budget.time_limit


def stay_at_rest(solution: Writes[Solution]) -> None:
    """At the reference the solution is known, and no solver is asked."""
    solution.x, solution.u, solution.multiplier = 0, 0, 0
    solution.converged, solution.refuted, solution.limit = True, False, 0
