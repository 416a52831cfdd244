"""A controller's options, validated once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.validation import Array, as_array, as_choice, as_integer, as_positive
from ..solvers.nlp.backends import NlpSettings
from ..solvers.problem import Problem
from .check import RULES

Rule = str | Callable[[Array, Any], int]
SOLVERS = ("auto", "riccati", "ipopt", "fatrop")


@dataclass
class Settings:
    """See FlexMPC for the meaning of each."""

    solver: str = "auto"
    rule: Rule = "max_descent"
    on_failure: str = "raise"
    warm_start: bool = True
    replan_tolerance: float = 0.01
    max_iterations: int | None = None
    time_limit: float | None = None
    solver_options: Mapping[str, Any] | None = None
    compile: bool | None = None
    restarts: int = 8

    def __post_init__(self) -> None:
        as_choice(self.solver, "solver", SOLVERS)
        as_choice(self.on_failure, "on_failure", ("raise", "relax"))
        if not callable(self.rule):
            as_choice(self.rule, "rule", RULES)
        for name in ("warm_start", "compile"):
            if getattr(self, name) not in (True, False, None):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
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
        self.restarts = as_integer(self.restarts, "restarts", 0, 1000)
        if not isinstance(self.solver_options, Mapping | None):
            raise TypeError(
                "solver_options must be a dict of IPOPT's or Fatrop's options, such as {'tol': 1e-8}"
            )
        self.solver_options = dict(self.solver_options or {})

    def solver_for(self, problem: Problem) -> str:
        """The solver in use."""
        if refusal := why_not_covered(self.solver, problem):
            raise ValueError(refusal)
        if self.solver != "auto":
            return self.solver
        return "riccati" if problem.is_convex else "ipopt"

    def for_nlp(self) -> NlpSettings:
        options = self.solver_options or {}
        return NlpSettings(options, bool(self.compile), self.restarts, self.max_iterations, self.time_limit)

    def register_values(self) -> dict[str, Any]:
        return {
            "rule": 0 if callable(self.rule) else RULES.index(self.rule),
            "own_rule": callable(self.rule),
            "relax": self.on_failure == "relax",
            "warm_start": bool(self.warm_start),
            "tolerance": self.replan_tolerance,
            "max_iterations": self.max_iterations or np.inf,
            "time_limit": self.time_limit or 0.0,
            "timed": self.time_limit is not None,
        }


def why_not_covered(solver: str, problem: Problem) -> str | None:
    """Why the solver cannot take the problem, or None."""
    if solver == "riccati" and not problem.is_convex:
        return f"solver='riccati' does not cover {problem.general_part}; use 'auto' or 'ipopt'"
    if solver == "fatrop" and problem.q:
        return "solver='fatrop' does not cover q > 0, where V couples stages; use 'ipopt'"
    return None
