"""A benchmark problem as plain arrays, from which our controller and every peer are built."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

import flexmpc_casadi

# In units of a tiny state the bounds are huge, which would cost interior-point peers iterations.
# They get them cut off here; the reference checks that this never changes the solution.
FARTHEST_BOUND = 1e3


@dataclass(frozen=True, eq=False)
class Case:
    """Minimise the sum over j < N of x'Qx + u'Ru + state_l1 |x|_1 under bounds and the ADC, with V = |x|^2.

    `modes` holds pairs (A, B) that take turns. No `weights` means standard MPC, and `terminal` weighs x_N.
    Random states are uniform within +-`spread`; if the case `is_tight`, only those count at which a bound
    and the ADC are active. There are `loops` closed loops of `loop_steps` steps, the first from `x0`, and
    a kicked loop of `kicked_solves` solves.
    """

    name: str
    plant: str
    modes: list[tuple[np.ndarray, np.ndarray]]
    Q: np.ndarray
    R: np.ndarray
    horizon: int
    x0: np.ndarray
    spread: np.ndarray
    loops: int
    loop_steps: int
    cold_instances: int
    kicked_solves: int = 0
    is_tight: bool = False
    terminal: np.ndarray | None = None
    weights: np.ndarray | None = None
    epsilon: float = 0.0
    state_l1: float = 0.0
    x_min: np.ndarray | float = -np.inf
    x_max: np.ndarray | float = np.inf
    u_min: np.ndarray | float = -np.inf
    u_max: np.ndarray | float = np.inf
    rule: str = "max_descent"

    @property
    def n(self) -> int:
        return len(self.Q)

    @property
    def p(self) -> int:
        return len(self.R)

    @property
    def is_standard(self) -> bool:
        return self.weights is None

    @property
    def title(self) -> str:
        return f"{self.plant} ({'standard, ' if self.is_standard else ''}{self.n} states, N = {self.horizon})"

    def matrices(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.modes[k % len(self.modes)]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds on a path: x_1..x_N followed by u_0..u_{N-1}, in one vector."""
        states, inputs = (self.horizon, self.n), (self.horizon, self.p)
        return tuple(
            join_path(np.broadcast_to(on_x, states), np.broadcast_to(on_u, inputs))
            for on_x, on_u in ((self.x_min, self.u_min), (self.x_max, self.u_max))
        )

    def split_path(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        border = self.horizon * self.n
        return path[:border].reshape(-1, self.n), path[border:].reshape(-1, self.p)

    def roll_out(self, x: np.ndarray, k: int, inputs: np.ndarray) -> np.ndarray:
        """The states that follow x, one per input."""
        states = []
        for step, u in enumerate(inputs, start=k):
            A, B = self.matrices(step)
            x = A @ x + B @ u
            states.append(x)
        return np.array(states)

    def cost(self, x: np.ndarray, path: np.ndarray) -> float:
        following, inputs = self.split_path(path)
        states = np.vstack([x, following[:-1]])
        quadratic = np.sum(states @ self.Q * states) + np.sum(inputs @ self.R * inputs)
        if self.terminal is not None:
            quadratic += following[-1] @ self.terminal @ following[-1]
        return float(quadratic + self.state_l1 * np.abs(states).sum())

    def decrease_usage(self, x: np.ndarray, path: np.ndarray) -> float:
        """The left side of the ADC over its right side: 1 where it is active, above 1 where violated."""
        if self.weights is None:
            return 0.0
        states = self.split_path(path)[0][: len(self.weights)] / np.linalg.norm(x)
        return float(self.weights @ np.sum(states**2, axis=1) / (1 - self.epsilon))

    def controller(self, fm: ModuleType = flexmpc_casadi, **options: Any) -> Any:
        """Ours; `fm` may be another version of the package."""
        systems = [fm.LinearSystem(A, B) for A, B in self.modes]
        system = systems[0] if len(systems) == 1 else fm.SwitchedSystem(systems, range(len(systems)))
        Q = self.Q if self.Q.any() else None
        cost = fm.Cost(Q, self.R, state_l1=self.state_l1 or None, terminal=self.terminal)
        limits = {name: getattr(self, name) for name in ("u_min", "u_max", "x_min", "x_max")}
        finite = {name: limit for name, limit in limits.items() if np.isfinite(limit).any()}
        options |= {"horizon": self.horizon, "constraints": fm.Constraints(**finite) if finite else None}
        if self.weights is None:
            return fm.StandardMPC(system, cost, **options)
        decrease = fm.AverageDecrease(weights=self.weights, epsilon=self.epsilon)
        return fm.FlexMPC(system, cost, decrease, rule=self.rule, **options)


class Instance:
    """One state to solve from, also in the units of its own size, in which the peers receive it.

    `continues` says that it follows the previous instance in a closed loop, and `is_kicked` that the
    state has jumped since.
    """

    def __init__(
        self, case: Case, x: np.ndarray, k: int, continues: bool = False, is_kicked: bool = False
    ) -> None:
        self.x, self.k = np.array(x, dtype=float), int(k)
        self.continues, self.is_kicked = continues, is_kicked
        self.size = float(np.linalg.norm(x))
        self.direction = self.x / self.size
        self.lower, self.upper = (
            np.where(np.isinf(bound), bound, np.clip(bound / self.size, -FARTHEST_BOUND, FARTHEST_BOUND))
            for bound in case.bounds()
        )
        # Quadratic terms scale with size^2 and l1 terms with size; the two weights sum to 1.
        self.l1_weight = 1 / (1 + self.size) if case.state_l1 else 0.0
        self.quadratic_weight = self.size / (1 + self.size) if case.state_l1 else 1.0


def join_path(states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ravel(states), np.ravel(inputs)])
