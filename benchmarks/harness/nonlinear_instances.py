"""Seeded nonlinear instances that IPOPT solves: closed loops to time, and mixed ones for reliability."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from types import ModuleType
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

import flexmpc_casadi as fm

from . import nonlinear_plants as plants
from .nonlinear_cases import CART_POLE, TIMED_CASES, NonlinearCase, standard

_SHARE_WITH_SEQUENCE, _LATER_SOLVES = 0.3, 3
_MOST_FAILURES_IN_A_ROW = 50


class Trial(NamedTuple):
    """A state to solve from, and IPOPT's plan. Unless it `continues` the trial before, the start is cold."""

    case: NonlinearCase
    x: np.ndarray
    k: int
    continues: bool
    reference: fm.Plan


def prepare(mpc: Any, case: NonlinearCase) -> None:
    """Give a controller of the case's structure its numbers, and a cold start."""
    mpc.update(**case.parts())
    mpc.reset()


def closed_loops(case: NonlinearCase) -> list[Trial]:
    """The states at which IPOPT's controller solves. A loop ends early where that finds no plan."""
    ipopt, rng, trials = case.controller(solver="ipopt"), _generator(case), []
    for _ in range(case.loops):
        ipopt.reset()
        x, k = rng.uniform(-case.spread, case.spread), 0
        while k < case.loop_steps and (plan := _optimal_plan(ipopt, x, k)):
            trials.append(Trial(case, x, k, k > 0, plan))
            x, k = plan.states[plan.steps].copy(), k + plan.steps
    return trials


def mixed_trials(kind: NonlinearCase) -> Iterator[Trial]:
    """Without end: other weights, bounds and states, of which some go on along the plan, pushed off it."""
    ipopt, rng, failures = kind.controller(solver="ipopt"), _generator(kind), 0
    for index in count():
        case = _varied(kind, index, rng)
        prepare(ipopt, case)
        x, k = rng.uniform(-case.spread, case.spread), 0
        x *= 10 ** rng.uniform(-4, 0) if rng.random() < 0.2 else 1
        failures += 1
        assert failures <= _MOST_FAILURES_IN_A_ROW, f"IPOPT solves no instance of {kind.name}"
        for _ in range(1 + _LATER_SOLVES * (rng.random() < _SHARE_WITH_SEQUENCE)):
            is_in_obstacle = case.path and np.max(case.path(x, None, np)) > 0
            if is_in_obstacle or not (plan := _optimal_plan(ipopt, x, k)):
                break
            failures = 0
            yield Trial(case, x, k, k > 0, plan)
            push = 10 ** rng.uniform(-3, -0.7) * rng.normal(size=len(x))
            x, k = plan.states[plan.steps] * (1 + push), k + plan.steps


def _generator(case: NonlinearCase) -> np.random.Generator:
    return np.random.default_rng(crc32(case.name.encode()))


def _optimal_plan(ipopt: Any, x: np.ndarray, k: int) -> fm.Plan | None:
    try:
        plan = ipopt.solve(x, k)
    except fm.SolverError:
        return None
    # Within rounding noise of the reference a controller returns its input, and solves nothing.
    return plan if plan.status == "optimal" and plan.iterations else None


def _varied(kind: NonlinearCase, index: int, rng: np.random.Generator) -> NonlinearCase:
    """Only numbers change, so that one controller serves."""
    strength = rng.uniform(0.8, 1.5)
    case = replace(
        kind,
        name=f"{kind.name} {index}",
        Q=kind.Q * 10 ** rng.uniform(-0.7, 0.7, len(kind.Q)),
        R=kind.R * 10 ** rng.uniform(-1, 1, len(kind.R)),
        u_min=kind.u_min * strength,
        u_max=kind.u_max * strength,
        x_limit=kind.x_limit * rng.uniform(0.9, 1.3),
        epsilon=kind.epsilon and kind.epsilon * rng.uniform(0.3, 1),
    )
    return case if kind.terminal is None else replace(case, terminal=case.cost_to_go())


def _height(x: Any, u: Any, math: ModuleType) -> Any:
    return 20 * math.sin(x[0] / 2) ** 2


def _heat_and_effort(x: Any, u: Any, math: ModuleType) -> Any:
    """Steeper on the hot side, and coupled with the input."""
    return (math.exp(x[1]) - 1) ** 2 + 0.1 * (u[0] * x[1]) ** 2


def _other_vehicle(x: Any, u: Any, math: ModuleType) -> Any:
    return 1 - ((x[0] + 2) / 1.0) ** 2 - ((x[1] - 0.1) / 0.6) ** 2


def _energy(x: Any, u: Any, math: ModuleType) -> Any:
    return 0.1 * x[0] ** 2 + x[1] ** 2 - 0.6


def _kind(name: str, plant: plants.Plant, horizon: int, spread: list[float], u_max: Any, **rest: Any) -> Any:
    Q, R, limit = np.ones(plant.n), np.full(plant.p, 0.1), np.array(u_max, dtype=float)
    return NonlinearCase(name, plant, Q, R, horizon, np.array(spread), u_min=-limit, u_max=limit, **rest)


_SWING = _kind("swing_up", plants.PENDULUM, 20, [3, 2], 8, stage=_height)
_PENDULUM = _kind(
    "pendulum", plants.PENDULUM, 12, [0.8, 1], 12, epsilon=0.6, averaged=6, x_limit=np.array([np.inf, 0.9])
)
_OSCILLATOR = _kind("van_der_pol", plants.VAN_DER_POL, 15, [1.8, 0.7], 1.5, epsilon=0.8, path=_energy)
_REACTOR = _kind(
    "reactor", plants.REACTOR, 15, [0.15, 0.6], 2.5, epsilon=0.99, averaged=8, stage=_heat_and_effort
)
_OVERTAKING = _kind(
    "overtaking",
    plants.VEHICLE,
    15,
    [4.5, 0.8, 0.3, 0.5],
    [2, 0.5],
    epsilon=0.6,
    path=_other_vehicle,
    x_limit=np.array([np.inf, 1.6, np.inf, 1.8]),
)
_ON_A_RAIL = replace(CART_POLE, name="cart_pole_on_rail", x_limit=np.array([1.4, np.inf, 2, np.inf]))

# One for each structure.
KINDS = [
    *TIMED_CASES,
    standard(_SWING),
    _PENDULUM,
    _OSCILLATOR,
    _REACTOR,
    _OVERTAKING,
    standard(_OVERTAKING),
    standard(_ON_A_RAIL),
]
