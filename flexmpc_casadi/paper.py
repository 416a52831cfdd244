"""The two problems of "Flexible-step MPC for Switched Linear Systems with No Quadratic Common
Lyapunov Function" by Annika Fürnsinn, Christian Ebenbauer and Bahman Gharesifard."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypedDict, Unpack

import numpy as np

from .control.controllers import FlexMPC
from .control.settings import OnFailure, Rule, SolverChoice
from .model.constraints import Constraints
from .model.cost import Cost
from .model.decrease import AverageDecrease
from .model.switched import SwitchedSystem
from .model.systems import LinearSystem
from .model.validation import Array, as_positive

__all__ = ["PaperProblem", "problem1", "problem2"]


class _Options(TypedDict, total=False):
    """The arguments of FlexMPC after the system and the cost."""

    decrease: AverageDecrease
    horizon: int | None
    constraints: Constraints | None
    rule: Rule
    solver: SolverChoice
    on_failure: OnFailure
    warm_start: bool
    replan_tolerance: float
    max_iterations: int | None
    time_limit: float | None
    solver_options: Mapping[str, object] | None
    compile: bool | None
    restarts: int


@dataclass(frozen=True)
class PaperProblem:
    """One problem as printed. `gains` is the paper's K, or its list of one K per mode."""

    system: LinearSystem | SwitchedSystem
    cost: Cost
    decrease: AverageDecrease
    gains: Array | list[Array]
    x0: Array
    rule: Rule
    horizon: int = 10

    def controller(self, **options: Unpack[_Options]) -> FlexMPC:
        """The paper's controller. `options` go to FlexMPC and override the paper's choices."""
        printed: _Options = {"decrease": self.decrease, "horizon": self.horizon, "rule": self.rule}
        return FlexMPC(self.system, self.cost, **(printed | options))


def problem1() -> PaperProblem:
    """An unstable linear system with an l1 cost."""
    weights = [0.0055, 0.0524, 0.0660, 0.0655, 0.0762, 0.0952, 0.1201, 0.1479, 0.1745, 0.1967]
    return PaperProblem(
        system=LinearSystem([[2.13, 1, 1], [0, 1, 0.3], [0, 0, 0.5]], [0, 0, 1]),
        cost=Cost(R=5, state_l1=1),
        decrease=AverageDecrease(weights=weights, epsilon=1e-10),
        gains=np.array([[-3.5507, -2.6749, -2.4633]]),
        x0=np.array([4.0, 12.0, 15.0]),
        rule="max_descent",
    )


def problem2(coupling: float = 1.5) -> PaperProblem:
    """Two alternating modes with no common quadratic control Lyapunov function.

    The paper has a `coupling` of 1.5 in its theorem and 0.5 in its problem statement.
    """
    coupling, h = as_positive(coupling, "coupling"), 0.1
    modes = [LinearSystem([[1, sign * h], [-sign * coupling * h, 1]], [0, h]) for sign in (1, -1)]
    weights = [0.0644, 0.0570, 0.0589, 0.0655, 0.0775, 0.0959, 0.1227, 0.1646, 0.2488, 0.5447]
    return PaperProblem(
        system=SwitchedSystem(modes, schedule=[0, 1]),
        cost=Cost(Q=1, R=5),
        decrease=AverageDecrease(weights=weights, epsilon=1e-5),
        gains=[np.array([[-5.4017, -7.0985]]), np.array([[5.4017, -7.0985]])],
        x0=np.array([4.0, 5.0]),
        rule="first_descent",
    )
