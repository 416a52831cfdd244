"""Nonlinear problems as plain data, from which our controller, the peer and a check in NumPy are built."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm

from . import nonlinear_plants as plants
from .nonlinear_plants import Formula, Plant

# The solver that the nonlinear targets are for.
SOLVER = "sqp"
TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class NonlinearCase:
    """Minimise the sum over j < N of x'Qx + u'Ru + stage(x, u), plus x_N' terminal x_N. Q, R are diagonal.

    With an `epsilon` it is flexible-step MPC: the mean of |x|^2 over the last `averaged` steps is at most
    (1 - epsilon) |x_0|^2. `path` is of the state alone. Random states are uniform within +-`spread`.
    There are `loops` closed loops of `loop_steps` steps.
    """

    name: str
    plant: Plant
    Q: np.ndarray
    R: np.ndarray
    horizon: int
    spread: np.ndarray
    terminal: np.ndarray | None = None
    epsilon: float | None = None
    averaged: int = 1
    u_min: float | np.ndarray = -np.inf
    u_max: float | np.ndarray = np.inf
    x_limit: float | np.ndarray = np.inf
    stage: Formula | None = None
    path: Formula | None = None
    loops: int = 0
    loop_steps: int = 0

    @property
    def is_standard(self) -> bool:
        return self.epsilon is None

    @property
    def title(self) -> str:
        kind = "standard" if self.is_standard else "flexible-step"
        return f"{self.plant.title} ({kind}, {self.plant.n} states, N = {self.horizon})"

    @property
    def x0(self) -> np.ndarray:
        """A start for where one is enough."""
        return self.spread / 3

    @property
    def weights(self) -> np.ndarray:
        return (np.arange(self.horizon) >= self.horizon - self.averaged) / self.averaged

    def cost_to_go(self) -> np.ndarray:
        """Of the LQR for the linearisation."""
        linear = self.plant.system.linearize()
        return solve_discrete_are(linear.A, linear.B, np.diag(self.Q), np.diag(self.R))

    def parts(self) -> dict[str, Any]:
        """The arguments that the constructors and ``update`` share."""
        stage, path = self.stage, self.path
        limits = {"u_min": self.u_min, "u_max": self.u_max, "x_min": -self.x_limit, "x_max": self.x_limit}
        limits = {name: limit for name, limit in limits.items() if np.isfinite(limit).any()}
        limits |= {"path": lambda x, u: path(x, u, ca)} if path else {}
        own = (lambda x, u: stage(x, u, ca)) if stage else None
        parts = {
            "system": self.plant.system,
            "cost": fm.Cost(self.Q, self.R, terminal=self.terminal, stage=own),
            "constraints": fm.Constraints(**limits) if limits else None,
        }
        if not self.is_standard:
            parts["decrease"] = fm.AverageDecrease(weights=self.weights, epsilon=self.epsilon)
        return parts

    def controller(self, **options: Any) -> Any:
        kind = fm.StandardMPC if self.is_standard else fm.FlexMPC
        return kind(**self.parts(), horizon=self.horizon, **options)

    def roll_out(self, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """x and the states that follow it."""
        states = [x]
        for u in inputs:
            states.append(self.plant.step(states[-1], u))
        return np.array(states)

    def cost(self, states: np.ndarray, inputs: np.ndarray) -> float:
        total = np.sum(states[:-1] ** 2 * self.Q) + np.sum(inputs**2 * self.R)
        if self.stage:
            total += np.sum(self.stage(states[:-1].T, inputs.T, np))
        return float(total if self.terminal is None else total + states[-1] @ self.terminal @ states[-1])

    def excesses(self, states: np.ndarray, inputs: np.ndarray) -> dict[str, float]:
        """By how much each kind of constraint is broken: 0 where it is active. The ADC's is over |x_0|^2."""
        found = {
            "input bound": np.max(np.maximum(inputs - self.u_max, self.u_min - inputs)),
            "state bound": np.max(np.abs(states[1:]) - self.x_limit),
        }
        if self.path:
            found["path"] = np.max(self.path(states[1:].T, None, np))
        if not self.is_standard:
            levels = np.sum(states**2, axis=1)
            found["ADC"] = self.weights @ levels[1:] / levels[0] - (1 - self.epsilon)
        return found

    def faults(self, x: np.ndarray, plan: Any) -> list[str]:
        """What is wrong with a plan of ours, on a rollout of its inputs alone."""
        states = self.roll_out(x, plan.inputs)
        errors = self.excesses(states, plan.inputs) | {
            "states": np.abs(plan.states - states).max() / np.abs(states).max(),
            "cost": abs(plan.cost / self.cost(states, plan.inputs) - 1),
        }
        if not self.is_standard:
            errors["descent"] = states[plan.steps] @ states[plan.steps] / (x @ x) - (1 - self.epsilon)
        return [name for name, error in errors.items() if not error <= TOLERANCE]


def standard(case: NonlinearCase, **changes: Any) -> NonlinearCase:
    """Standard MPC, with the LQR cost-to-go as its terminal cost."""
    return replace(case, name=f"standard_{case.name}", epsilon=None, terminal=case.cost_to_go(), **changes)


CART_POLE = NonlinearCase(
    "cart_pole",
    plants.CART_POLE,
    Q=np.array([10, 10, 0.1, 0.1]),
    R=np.array([0.1]),
    horizon=20,
    spread=np.array([1, 0.3, 0.5, 0.5]),
    epsilon=0.3,
    u_min=-10,
    u_max=10,
    loops=20,
    loop_steps=100,
)
QUADROTOR = NonlinearCase(
    "nonlinear_quadrotor",
    plants.QUADROTOR,
    Q=np.repeat([10, 1, 1, 0.1], 3),
    R=np.full(4, 1.0),
    horizon=15,
    spread=np.repeat([2, 0.4, 1, 0.5], 3),
    epsilon=0.9,
    u_min=-plants.HOVER_THRUST,
    u_max=0.6 * plants.HOVER_THRUST,
    loops=15,
    loop_steps=45,
)
NONHOLONOMIC = NonlinearCase(
    "nonholonomic",
    plants.NONHOLONOMIC,
    Q=np.ones(3),
    R=np.full(2, 5.0),
    horizon=10,
    spread=np.array([1.0, 2, 3]),
    epsilon=0.5,
    loops=5,
    loop_steps=300,
)
STANDARD_CART_POLE = standard(CART_POLE, spread=np.array([2, 0.5, 1, 1]), loops=6, loop_steps=40)
STANDARD_QUADROTOR = standard(QUADROTOR, loops=6, loop_steps=20)
TIMED_CASES = [STANDARD_CART_POLE, CART_POLE, STANDARD_QUADROTOR, QUADROTOR, NONHOLONOMIC]
