"""The closed loops of the paper, each on both solvers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
from scipy.linalg import solve_discrete_are

from ..control.controllers import StandardMPC
from ..design.design_weights import design_weights
from ..model.cost import Cost, cost_weights
from ..model.decrease import AverageDecrease
from ..model.switched import as_switched
from ..model.systems import LinearSystem
from ..model.validation import Array
from ..paper import PaperProblem
from ..simulation.run import Run

SOLVERS: tuple[Literal["ipopt", "riccati"], ...] = ("ipopt", "riccati")
PLOTTED_TERMINAL = "480 I"
LARGE_TERMINAL = "1e4 I"


@dataclass(frozen=True)
class FlexibleStudy:
    """One problem under flexible-step MPC. The runs are keyed by solver."""

    problem: PaperProblem
    design: AverageDecrease
    printed: dict[str, Run]
    designed: dict[str, Run]
    backend: str


@dataclass(frozen=True)
class StandardStudy:
    """Standard MPC with one terminal cost: its run and, by solver, its spectral radius per period."""

    run: Run
    radii: dict[str, float]


def study_flexible(problem: PaperProblem, steps: int) -> FlexibleStudy:
    """Close the loop with the printed weights, and with weights designed from the system alone."""
    design = design_weights(problem.system, order=problem.horizon)
    printed: dict[str, Run] = {}
    designed: dict[str, Run] = {}
    backends = {}
    for solver in SOLVERS:
        mpc = problem.controller(solver=solver)
        printed[solver], backends[solver] = mpc.simulate(problem.x0, steps), mpc.backend
        designed[solver] = problem.controller(solver=solver, decrease=design).simulate(problem.x0, steps)
    return FlexibleStudy(problem, design, printed, designed, backends["riccati"])


def study_standard(problem: PaperProblem, steps: int) -> dict[str, StandardStudy]:
    """Standard MPC with the paper's three terminal costs and a larger one, by their names."""
    system = as_switched(problem.system)
    modes = cast(tuple[LinearSystem, ...], system.modes)
    weights = cost_weights(problem.cost, system.n_states, system.n_inputs)
    Q, R = weights["Q"], weights["R"]
    first, second = (solve_discrete_are(mode.A, mode.B, Q, R) for mode in modes)
    terminals = {"Riccati P(+1)": first, "Riccati P(-1)": second, PLOTTED_TERMINAL: 480, LARGE_TERMINAL: 1e4}
    studies = {}
    for name, terminal in terminals.items():
        cost = Cost(Q=Q, R=R, terminal=terminal)
        controllers = {
            solver: StandardMPC(system, cost, problem.horizon, solver=solver) for solver in SOLVERS
        }
        radii: dict[str, float] = {}
        for solver, mpc in controllers.items():
            # Without constraints the controller is linear, so the unit vectors give its map over a period.
            period = [mpc.simulate(unit, len(modes)).states[-1] for unit in np.eye(system.n_states)]
            radii[solver] = spectral_radius(np.column_stack(period))
        studies[name] = StandardStudy(controllers["riccati"].simulate(problem.x0, steps), radii)
    return studies


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())
