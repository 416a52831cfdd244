"""One seeded closed loop of every kind, on small plants, for any version of the package.

Each kind is a function of the package `fm`. Kinds share structures where they can, since each new one is
compiled.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np

Record = dict[str, Any]
STEPS, HORIZON = 40, 10
LAST_STEP = np.eye(HORIZON)[-1]
CART_A, CART_B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
# At most two packets in a row are lost, but for the four from step 20 of TOO_MANY_LOSSES.
LOSSES = [0, 1, 1, 0, 0, 1, 0, 1, 1, 0] * 6
TOO_MANY_LOSSES = [*LOSSES[:20], 1, 1, 1, 1, *LOSSES]


@dataclass(frozen=True)
class Loop:
    """`signals` are the arguments of ``simulate``, with a row per step, and `updates` those of ``update``.

    `shows` tells from the record of a loop of ``step`` that it is of the kind that its name says.
    """

    controller: Any
    x0: Any
    signals: dict[str, Any] = field(default_factory=dict)
    steps: int = STEPS
    preview: int | None = None
    updates: dict[int, dict[str, Any]] = field(default_factory=dict)
    shows: Callable[[Record], bool] = lambda record: record["error"] is None


def has(name: str, value: object) -> Callable[[Record], bool]:
    return lambda record: value in record[name]


def raises(name: str) -> Callable[[Record], bool]:
    return lambda record: (record["error"] or "").startswith(name)


def pushes(size: float, n: int = 2) -> np.ndarray:
    return size * np.random.default_rng(0).normal(size=(STEPS, n))


def held(*values: Any) -> np.ndarray:
    """A row for each step, with the values in turn for equally long."""
    return np.repeat(np.array(values, float), -(-STEPS // len(values)), axis=0)[:STEPS]


def disturbed(loop: Loop, size: float) -> Loop:
    return replace(loop, signals=loop.signals | {"disturbance": pushes(size, len(loop.x0))})


def halving(fm: ModuleType) -> Any:
    return fm.AverageDecrease(weights=LAST_STEP, epsilon=0.5)


def box(fm: ModuleType, **more: Any) -> Any:
    return fm.Constraints(**{"u_min": -1, "u_max": 1, "x_min": [-50, -1], "x_max": [50, 1]} | more)


def paper(fm: ModuleType, number: int, **options: Any) -> Loop:
    problem = getattr(importlib.import_module(f"{fm.__name__}.paper"), f"problem{number}")()
    return Loop(problem.controller(**options), problem.x0)


def cart(fm: ModuleType, x0: Any = (3, 0), **options: Any) -> Loop:
    parts = {"cost": fm.Cost(1, 1), "decrease": halving(fm), "constraints": box(fm)}
    return Loop(fm.FlexMPC(fm.LinearSystem(CART_A, CART_B), **parts | options), x0)


def standard(fm: ModuleType) -> Loop:
    return Loop(fm.StandardMPC(fm.LinearSystem(CART_A, CART_B), fm.Cost(1, 1), HORIZON, box(fm)), [3, 0])


def relaxed(fm: ModuleType, **options: Any) -> Loop:
    return replace(cart(fm, [25, 0], on_failure="relax", **options), shows=has("statuses", "relaxed"))


def infeasible_decrease(fm: ModuleType) -> Loop:
    return replace(cart(fm, [25, 0]), shows=raises("InfeasibleError"))


def infeasible_after_a_push(fm: ModuleType) -> Loop:
    push = np.outer(np.arange(STEPS) == 12, [0, 3])
    return replace(cart(fm), signals={"disturbance": push}, shows=raises("InfeasibleError"))


def missed_decrease(fm: ModuleType) -> Loop:
    return replace(disturbed(cart(fm, on_failure="relax"), 0.15), shows=has("promise_missed", True))


def updated(fm: ModuleType) -> Loop:
    changes = {2: {"R": 3}, 5: {"u_max": 0.7}, 9: {"epsilon": 0.3}, 14: {"B": 1.2 * CART_B}}
    return replace(disturbed(cart(fm), 0.01), updates=changes)


def trajectory(fm: ModuleType) -> Loop:
    inputs, states = 0.2 * np.cos(0.3 * np.arange(STEPS + HORIZON))[:, None], [np.zeros(2)]
    for u in inputs:
        states.append(CART_A @ states[-1] + CART_B @ u)
    return replace(cart(fm, [1, 0]), signals={"x_ref": fm.Trajectory(states, inputs)})


def bounds_by_step(fm: ModuleType) -> Loop:
    return cart(fm, constraints=box(fm, u_min=lambda k: -0.3 if k % 4 < 2 else -1.0))


def time_varying(fm: ModuleType) -> Loop:
    system = fm.TimeVaryingSystem(lambda k: CART_A, lambda k: (1 + 0.3 * np.sin(k)) * CART_B)
    return Loop(fm.FlexMPC(system, fm.Cost(1, 1), halving(fm), HORIZON, box(fm)), [3, 0])


@cache
def _far_parts(fm: ModuleType, variant: str) -> tuple[Any, ...]:
    system = fm.LinearSystem(CART_A, CART_B)
    if variant == "schedule":
        system = fm.SwitchedSystem([system, fm.LinearSystem(CART_A, 0.7 * CART_B)], [0, 1])
    cost, limits = fm.Cost(1, 1), box(fm, du_min=-0.3, du_max=0.3) if variant == "rates" else box(fm)
    switching = "schedule" if variant == "schedule" else "arbitrary"
    decrease = fm.design_weights(system, cost=cost, constraints=limits, switching=switching)
    return system, cost, decrease, max(HORIZON, decrease.order), limits


def far_away(fm: ModuleType, variant: str = "plain", **options: Any) -> Loop:
    mpc = fm.FlexMPC(*_far_parts(fm, variant), **options)
    return Loop(mpc, [14, 0], shows=lambda record: record["error"] is None and record["certified"][0])


def far_set_points(fm: ModuleType) -> Loop:
    return replace(far_away(fm), signals={"x_ref": held([10, 0], [20, 0], [15, 0])})


def far_updated(fm: ModuleType) -> Loop:
    return replace(far_away(fm), updates={4: {"R": 3}, 11: {"Q": 2}})


def _tracker(fm: ModuleType) -> Any:
    system = fm.LinearSystem([[0.9, 0.2], [0, 0.7]], [0, 0.5], C=[1, 0], E=[0.1, 0])
    cost = fm.Cost(output=1, input_rate=0.5)
    decrease = fm.design_weights(system, order=5, cost=cost)
    return fm.FlexMPC(system, cost, decrease, HORIZON, fm.Constraints(-1, 1), on_failure="relax")


def limited_target(fm: ModuleType) -> Loop:
    signals = {"y_ref": held([1], [9], [-1]), "d": held([0], [1], [1], [-0.5])}
    return Loop(_tracker(fm), [0, 0], signals, shows=has("target_limited", True))


def output_feedback(fm: ModuleType, **options: Any) -> Loop:
    noise = pushes(0.01, 1)
    noise[[7, 8, 21]] = np.nan
    signals = {"y_ref": held([1], [-0.5]), "noise": noise, "disturbance": held([0, 0], [0.02, 0], [0.02, 0])}
    return Loop(fm.OutputFeedback(_tracker(fm), **options), [0.3, 0], signals)


@cache
def _lossy_parts(fm: ModuleType, preview: int, is_bounded: bool) -> tuple[Any, ...]:
    connected = fm.LinearSystem.from_continuous([[0, 1], [19.62, 0]], [0, 4], 0.05)
    system = fm.SwitchedSystem([connected, fm.LinearSystem(connected.A, None, 0.05)])
    cost, limits = fm.Cost([10, 1], 1), fm.Constraints(-1.5, 1.5) if is_bounded else None
    switching = fm.Switching(max_dwell={1: 2})
    decrease = fm.design_weights(system, cost=cost, switching=switching, constraints=limits, preview=preview)
    return system, cost, decrease, max(HORIZON, decrease.order), limits


def limited_preview(fm: ModuleType, preview: int, is_bounded: bool = False, **options: Any) -> Loop:
    mpc = fm.FlexMPC(*_lossy_parts(fm, preview, is_bounded), **options)
    return Loop(mpc, [0.08, 0.05], {"modes": LOSSES}, preview=preview)


def unexpected_mode(fm: ModuleType, preview: int) -> Loop:
    loop = limited_preview(fm, preview, is_bounded=True)
    return replace(loop, signals={"modes": TOO_MANY_LOSSES}, shows=has("unexpected_mode", True))


def _pendulum_system(fm: ModuleType) -> Any:
    return fm.NonlinearSystem.from_ode(lambda x, u: [x[1], 9.81 * ca.sin(x[0]) + u], 2, 1, 0.1)


def pendulum(fm: ModuleType, **options: Any) -> Loop:
    mpc = fm.FlexMPC(
        _pendulum_system(fm), fm.Cost(1, 0.1), halving(fm), HORIZON, fm.Constraints(-8, 8), **options
    )
    return disturbed(Loop(mpc, [0.6, 0]), 0.002)


def real_time(fm: ModuleType) -> Loop:
    return replace(pendulum(fm, max_iterations=2), shows=has("statuses", "iteration_limit"))


def hand_over_from_riccati(fm: ModuleType) -> Loop:
    """The weights are too far apart for the Riccati solver to vouch for its plan."""
    loop = cart(fm, [0, -0.2], cost=fm.Cost([1e10, 1e-8], 1e-8))
    return replace(loop, steps=12, shows=has("solvers", "ipopt"))


def hand_over_from_sqp(fm: ModuleType) -> Loop:
    """At rest the input has no slope, so the SQP finds no step. IPOPT starts off its bound."""
    system = fm.NonlinearSystem(lambda x, u: x * (1 - u**2), 1, 1)
    mpc = fm.FlexMPC(system, fm.Cost(1, 1), halving(fm), HORIZON, fm.Constraints(0, 0.5), restarts=0)
    return Loop(mpc, [1], shows=lambda record: set(record["solvers"]) == {"sqp", "ipopt"})


def hand_over_in_vain(fm: ModuleType) -> Loop:
    """Gravity wins, so the SQP finds no plan and IPOPT is asked."""
    return replace(pendulum(fm), x0=[1.5, 3], steps=4, shows=raises("SolverError"))


def obstacle(fm: ModuleType, **options: Any) -> Loop:
    system = fm.LinearSystem(np.eye(2), 0.2 * np.eye(2))
    limits = fm.Constraints(-1, 1, path=lambda x, u: 1 - (x[0] + 3) ** 2 - (x[1] + 0.1) ** 2)
    mpc = fm.FlexMPC(system, fm.Cost(1, 0.1), halving(fm), HORIZON, limits, on_failure="relax", **options)
    return Loop(mpc, [-8, 0], shows=has("statuses", "relaxed"))


def input_dependent_lyapunov(fm: ModuleType) -> Loop:
    def V(x: Any, U: Any) -> Any:
        return ca.sumsqr(x) + 0.02 * ca.sumsqr(U)

    decrease = fm.AverageDecrease(weights=LAST_STEP, V=V, alpha=lambda x, U: 0.3 * V(x, U), q=2)
    return Loop(fm.FlexMPC(_pendulum_system(fm), fm.Cost(1, 0.1), decrease), [0.3, 0], steps=25)


_SOLVERS = {
    "compiled": {},
    "uncompiled": {"compile": False},
    "ipopt": {"solver": "ipopt"},
    "fatrop": {"solver": "fatrop"},
}
_RULES = {name: name for name in ("max_descent", "first_descent", "last_descent")}
_RULES["own"] = lambda values, descents: descents[len(descents) // 2]

KINDS: dict[str, Callable[[ModuleType], Loop]] = {
    "standard": standard,
    **{
        f"problem{number}_{name}": partial(paper, number=number, **options)
        for number in (1, 2)
        for name, options in _SOLVERS.items()
    },
    **{f"rule_{name}": partial(paper, number=2, rule=rule) for name, rule in _RULES.items()},
    "disturbed_problem1": lambda fm: disturbed(paper(fm, 1), 0.05),
    "disturbed_problem2": lambda fm: disturbed(paper(fm, 2, rule="last_descent"), 0.05),
    "disturbed_own_rule": lambda fm: disturbed(paper(fm, 2, rule=_RULES["own"]), 0.05),
    "disturbed_ipopt": lambda fm: disturbed(paper(fm, 2, solver="ipopt"), 0.05),
    "disturbed_bounded": lambda fm: disturbed(cart(fm), 0.02),
    "disturbed_missed_decrease": missed_decrease,
    "bounded": cart,
    "bounded_cold_start": partial(cart, warm_start=False),
    "relaxed": relaxed,
    "relaxed_ipopt": partial(relaxed, solver="ipopt"),
    "infeasible_decrease": infeasible_decrease,
    "infeasible_after_a_push": infeasible_after_a_push,
    "updated": updated,
    "far_away": far_away,
    "far_away_disturbed": lambda fm: disturbed(far_away(fm), 0.02),
    "far_away_ipopt": partial(far_away, solver="ipopt"),
    "far_away_rate_bounds": partial(far_away, variant="rates"),
    "far_away_set_points": far_set_points,
    "far_away_schedule": partial(far_away, variant="schedule"),
    "far_away_updated": far_updated,
    "soft_bounds": lambda fm: cart(fm, [3, 1.8], constraints=box(fm, soft=20)),
    "l1_costs": lambda fm: cart(fm, cost=fm.Cost(1, 1, state_l1=0.5, input_l1=0.3)),
    "trajectory": trajectory,
    "limited_target": limited_target,
    "bounds_by_step": bounds_by_step,
    "output_feedback": output_feedback,
    "preview0": partial(limited_preview, preview=0),
    "preview2": partial(limited_preview, preview=2),
    "preview0_bounded": partial(limited_preview, preview=0, is_bounded=True),
    "preview2_bounded": partial(limited_preview, preview=2, is_bounded=True),
    "preview0_disturbed": lambda fm: disturbed(limited_preview(fm, 0, is_bounded=True), 0.002),
    "preview0_ipopt": partial(limited_preview, preview=0, solver="ipopt"),
    "preview0_unexpected_mode": partial(unexpected_mode, preview=0),
    "preview2_unexpected_mode": partial(unexpected_mode, preview=2),
    "time_varying": time_varying,
    "sqp_pendulum": pendulum,
    "sqp_obstacle_relaxed": obstacle,
    "sqp_real_time": real_time,
    "nonlinear_ipopt": partial(pendulum, solver="ipopt"),
    "input_dependent_lyapunov": input_dependent_lyapunov,
    "hand_over_from_riccati": hand_over_from_riccati,
    "hand_over_from_sqp": hand_over_from_sqp,
    "hand_over_in_vain": hand_over_in_vain,
}
