"""The benchmark's problems: the paper's two, a quadrotor, a chain of masses, and a plant from a file."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

import flexmpc_casadi as fm
from flexmpc_casadi import paper
from flexmpc_casadi.model.cost import cost_weights

from .cases import Case


def paper_case(number: int) -> Case:
    problem = {1: paper.problem1, 2: paper.problem2}[number]()
    system = problem.system
    terms = cost_weights(problem.cost, system.n_states, system.n_inputs)
    return Case(
        name=f"problem{number}",
        plant=f"Problem {number}",
        modes=[(mode.A, mode.B) for mode in getattr(system, "modes", [system])],
        Q=terms["Q"],
        R=terms["R"],
        state_l1=float(terms["state_l1"][0]),
        weights=problem.decrease.weights,
        epsilon=problem.decrease.epsilon,
        horizon=problem.horizon,
        rule=problem.rule,
        x0=problem.x0,
        spread=np.full(system.n_states, np.abs(problem.x0).max()),
        # Problem 1 solves about once in ten steps, Problem 2 at most steps.
        loops={1: 12, 2: 2}[number],
        loop_steps={1: 100, 2: 200}[number],
        cold_instances=100,
    )


def quadrotor() -> Case:
    """A quadrotor in plus configuration, linearised at hover.

    States: position, roll, pitch and yaw, and their rates. Inputs: each rotor's thrust above hover, in N.
    """
    mass, gravity, arm, drag_per_thrust, air_damping = 1.0, 9.81, 0.2, 0.02, 0.1
    inertia = np.array([0.01, 0.01, 0.018])
    A, B = np.zeros((12, 12)), np.zeros((12, 4))
    A[:6, 6:] = np.eye(6)
    A[6:9, 6:9] = -air_damping / mass * np.eye(3)
    A[6, 4], A[7, 3] = gravity, -gravity  # tilting turns the hover thrust sideways
    B[8] = 1 / mass
    torques = np.array([[0, arm, 0, -arm], [-arm, 0, arm, 0], drag_per_thrust * np.array([1, -1, 1, -1])])
    B[9:] = torques / inertia[:, None]
    sampled = fm.LinearSystem.from_continuous(A, B, dt=0.1)
    hover_thrust = mass * gravity / 4
    tilt_limit = np.full(12, np.inf)
    tilt_limit[3:5] = np.radians(25)
    return Case(
        name="quadrotor",
        plant="Quadrotor",
        modes=[(sampled.A, sampled.B)],
        Q=np.diag(np.repeat([10.0, 1.0, 1.0, 0.1], 3)),
        R=0.5 * np.eye(4),
        weights=_all_on_last_step(10),
        epsilon=0.5,
        horizon=10,
        u_min=-hover_thrust,  # rotors cannot pull
        u_max=0.6 * hover_thrust,
        x_min=-tilt_limit,
        x_max=tilt_limit,
        x0=np.array([1.0, -1.0, 1.0, 0, 0, 0.5, 0, 0, 0, 0, 0, 0]),
        spread=np.repeat([1.5, 0.3, 1.0, 0.5], 3),
        loops=8,
        loop_steps=50,
        cold_instances=100,
        kicked_solves=200,
    )


def mass_chain(masses: int = 15, horizon: int = 50) -> Case:
    """Unit masses between two walls, joined by unit springs and weak dampers; every third is pushed.

    States: displacements, then velocities.
    """
    stiffness = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    pushed = np.eye(masses)[:, ::3]
    A = np.block([[np.zeros((masses, masses)), np.eye(masses)], [-stiffness, -0.02 * stiffness]])
    sampled = fm.LinearSystem.from_continuous(A, np.vstack([np.zeros_like(pushed), pushed]), dt=0.5)
    travel = np.repeat([2.0, np.inf], masses)
    return Case(
        name=f"chain{2 * masses}",
        plant="Mass chain",
        modes=[(sampled.A, sampled.B)],
        Q=np.eye(2 * masses),
        R=10 * np.eye(pushed.shape[1]),
        weights=np.full(20, 1 / 20),
        epsilon=0.3,
        horizon=horizon,
        u_min=-0.5,
        u_max=0.5,
        x_min=-travel,
        x_max=travel,
        x0=np.concatenate([np.zeros(masses), np.sin(np.arange(masses))]),
        spread=np.ones(2 * masses),
        loops=2,
        loop_steps=60,
        cold_instances=6,
    )


def plant_from_file(path: Path) -> Case:
    """A JSON file with A, B, Q, R, x0, horizon and bounds (u_min, u_max, x_min, x_max; null is none)."""
    plant = json.loads(path.read_text())
    if missing := [key for key in ("A", "B", "Q", "R", "x0", "horizon") if plant.get(key) is None]:
        raise ValueError(f"the plant file {path} lacks {', '.join(missing)}")
    A, B, Q, R, x0 = (np.array(plant[key], dtype=float) for key in ("A", "B", "Q", "R", "x0"))
    constraints = fm.Constraints(**plant.get("bounds", {}))
    limits = {name: limit for name, limit in vars(constraints).items() if limit is not None}
    room = np.minimum(np.abs(limits.get("x_min", np.inf)), np.abs(limits.get("x_max", np.inf)))
    return Case(
        name=path.stem,
        plant=path.stem,
        modes=[(A, B)],
        Q=Q,
        R=R,
        weights=_all_on_last_step(plant["horizon"]),
        epsilon=1e-3,
        horizon=plant["horizon"],
        x0=x0,
        spread=np.minimum(np.full(len(A), np.abs(x0).max()), room) / 2,
        loops=8,
        loop_steps=50,
        cold_instances=100,
        kicked_solves=200 if limits else 0,
        **limits,
    )


def _all_on_last_step(order: int) -> np.ndarray:
    return np.eye(order)[-1]


PAPER_CASES = [paper_case(1), paper_case(2)]
QUADROTOR, CHAIN = quadrotor(), mass_chain()
