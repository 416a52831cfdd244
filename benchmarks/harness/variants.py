"""The cases that the solvers compete on: each plant under standard and under flexible-step MPC."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from .cases import Case
from .options import plant_files
from .plants import CHAIN, PAPER_CASES, QUADROTOR, plant_from_file

# Plants of at least this size also get the variants `far` and `tight`.
_MANY_STATES = 12


def standard(case: Case) -> Case:
    """Standard MPC with the LQR cost-to-go as its terminal cost."""
    terminal = linalg.solve_discrete_are(*case.modes[0], case.Q, case.R)
    return replace(case, name=f"standard_{case.name}", weights=None, terminal=terminal, loops=4)


def far(case: Case, factor: float) -> Case:
    """Standard MPC with N = 30, from so far away that many bounds are active."""
    return replace(
        standard(_further_out(case, factor)),
        name=f"standard_far_{case.name}",
        horizon=30,
        is_tight=True,
        loop_steps=30,
    )


def tight(case: Case, factor: float = 2, epsilon: float = 0.9) -> Case:
    """Flexible-step MPC with a decrease so steep that the ADC and bounds are active together."""
    return replace(
        _further_out(case, factor),
        name=f"tight_{case.name}",
        plant=f"{case.plant}, epsilon {epsilon:g}",
        epsilon=epsilon,
        x0=case.x0,
        is_tight=True,
        loop_steps=100,
        kicked_solves=case.kicked_solves // 2,
    )


def _further_out(case: Case, factor: float) -> Case:
    """States with a bound stay where they are, or few starts would be feasible."""
    is_free = np.broadcast_to(np.isinf(case.x_min) & np.isinf(case.x_max), case.n)
    factors = np.where(is_free, factor, 1)
    return replace(case, x0=factors * case.x0, spread=factors * case.spread)


STANDARD_QUADROTOR, TIGHT_QUADROTOR = standard(QUADROTOR), tight(QUADROTOR)
STANDARD_CHAIN = replace(standard(CHAIN), loops=2, loop_steps=40, cold_instances=30, kicked_solves=80)
_FILE_PLANTS = [plant_from_file(path) for path in plant_files()]
_LARGE_PLANTS = [case for case in _FILE_PLANTS if case.n >= _MANY_STATES and case.kicked_solves]

STANDARD_CASES = [
    STANDARD_QUADROTOR,
    *map(standard, _FILE_PLANTS),
    far(QUADROTOR, 3),
    *(far(case, 10) for case in _LARGE_PLANTS),
    STANDARD_CHAIN,
]
FLEXIBLE_CASES = [
    *PAPER_CASES,
    TIGHT_QUADROTOR,
    *map(tight, _LARGE_PLANTS),
    *(replace(case, kicked_solves=0) for case in _FILE_PLANTS if case not in _LARGE_PLANTS),
    CHAIN,
]
