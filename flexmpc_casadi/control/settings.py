"""A controller's options, validated once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..algorithm.options import NamedRule, Options
from ..model.validation import Array, as_array, as_choice, as_integer, as_positive
from ..problem.problem import Problem
from ..program.state import Field
from ..solvers.interface import Budget
from ..solvers.multi_start import MOST_RESTARTS
from ..solvers.nlp.backends import NlpSettings
from ..solvers.riccati.sqp.applicability import is_moderate, why_not_sqp

_REPLAN_TOLERANCE = 0.01

OwnRule = Callable[[Array, NDArray[np.intp]], int | np.integer]
Rule = Literal["max_descent", "first_descent", "last_descent"] | OwnRule
SolverName = Literal["riccati", "sqp", "ipopt", "fatrop"]
SOLVERS: tuple[SolverName, ...] = ("riccati", "sqp", "fatrop", "ipopt")
SolverChoice = Literal["auto"] | SolverName
OnFailure = Literal["raise", "relax"]
FunctionInput = Literal[
    "x_ref",
    "u_ref",
    "y_ref",
    "d",
    "modes",
    "parameters",
    "Q",
    "R",
    "state_l1",
    "input_l1",
    "input_rate",
    "terminal",
]


@dataclass
class Settings:
    """See FlexMPC for the meaning of each."""

    solver: SolverChoice = "auto"
    rule: Rule = "max_descent"
    on_failure: OnFailure = "raise"
    warm_start: bool = True
    replan_tolerance: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None
    solver_options: Mapping[str, object] | None = None
    compile: bool | None = None
    restarts: int = 8
    # Whether the user has yet to be told that the controller does without its ADC.
    warns: bool = False

    def __post_init__(self) -> None:
        as_choice(self.solver, "solver", ("auto", *SOLVERS))
        as_choice(self.on_failure, "on_failure", ("raise", "relax"))
        if not callable(self.rule):
            as_choice(self.rule, "rule", [rule.name.lower() for rule in NamedRule])
        for name in ("warm_start", "compile"):
            if getattr(self, name) not in (True, False, None):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.replan_tolerance is not None:
            tolerance = as_array(self.replan_tolerance, "replan_tolerance", allow_infinite=True)
            if tolerance.size != 1 or tolerance.item() < 0:
                raise ValueError(
                    f"replan_tolerance must be one number from 0 to inf, got {self.replan_tolerance}"
                )
            self.replan_tolerance = tolerance.item()
        if self.max_iterations is not None:
            self.max_iterations = as_integer(self.max_iterations, "max_iterations", 1)
        if self.time_limit is not None:
            self.time_limit = as_positive(self.time_limit, "time_limit")
        self.restarts = as_integer(self.restarts, "restarts", 0, MOST_RESTARTS)
        if not isinstance(self.solver_options, Mapping | None):
            raise TypeError(
                "solver_options must be a dict of IPOPT's or Fatrop's options, such as {'tol': 1e-8}"
            )
        self.solver_options = dict(self.solver_options or {})

    def solver_for(self, problem: Problem) -> SolverName:
        """The solver in use."""
        if refusal := why_not_covered(self.solver, problem):
            raise ValueError(refusal)
        # A convex problem is its own local form, so the SQP's first step would be the last.
        if problem.is_convex and self.solver in ("auto", "sqp"):
            return "riccati"
        if self.solver != "auto":
            return self.solver
        # Options for IPOPT show that the user expects it.
        suits_sqp = not (self.solver_options or why_not_sqp(problem)) and is_moderate(problem)
        return "sqp" if suits_sqp else "ipopt"

    def for_nlp(self) -> NlpSettings:
        options = self.solver_options or {}
        return NlpSettings(options, bool(self.compile), self.restarts, self.max_iterations, self.time_limit)

    def values(self, problem: Problem) -> dict[Field, ArrayLike]:
        """The contents of Options, and the limits in Budget."""
        return {
            Options.rule: 0 if callable(self.rule) else NamedRule[self.rule.upper()],
            Options.own_rule: callable(self.rule),
            Options.relax: self.on_failure == "relax",
            Options.warm_start: bool(self.warm_start),
            Options.replan_tolerance: self._replan_tolerance(problem),
            Options.warns: self.warns,
            Budget.max_iterations: self.max_iterations or np.inf,
            Budget.time_limit: self.time_limit or 0.0,
            Budget.restarts: self.restarts,
            Budget.timed: self.time_limit is not None,
        }

    def _replan_tolerance(self, problem: Problem) -> float:
        """A miss that is small beside the distance to the reference may yet take a state over its bound."""
        if self.replan_tolerance is not None:
            return self.replan_tolerance
        has_bounded_states = any("x" in rows.signal for rows in problem.rows) or problem.function_rows
        return 0.0 if has_bounded_states or problem.is_safeguard else _REPLAN_TOLERANCE


def solvers_for(problem: Problem) -> list[SolverName]:
    """Each that can take the problem, once."""
    covering = [name for name in SOLVERS if not why_not_covered(name, problem)]
    return list(dict.fromkeys(Settings(name).solver_for(problem) for name in covering))


def why_not_covered(solver: str, problem: Problem) -> str | None:
    """Why the solver cannot take the problem, or None."""
    if solver == "riccati" and not problem.is_convex:
        return f"solver='riccati' does not cover {problem.general_part}; use 'auto', 'sqp' or 'ipopt'"
    if solver == "sqp" and (part := why_not_sqp(problem)):
        return f"solver='sqp' does not cover {part}; use 'auto' or 'ipopt'"
    if solver == "fatrop" and problem.q:
        return "solver='fatrop' does not cover q > 0, where V couples stages; use 'ipopt'"
    return None
