"""Small problems that several test files use."""

from dataclasses import replace

import casadi as ca
import numpy as np
from oracle import Case

import flexmpc_casadi as fm
from flexmpc_casadi import paper

LAST_STEP = np.eye(10)[-1]


def cart(**changes):
    """A mass pushed along a line, sampled every 0.5 s, with bounds on force, position and speed."""
    case = Case(
        A=[np.array([[1.0, 0.5], [0.0, 1.0]])],
        B=[np.array([[0.125], [0.5]])],
        costs=[{"Q": np.ones(2), "R": np.ones(1)}],
        x0=np.array([3.0, 0.0]),
        horizon=10,
        weights=LAST_STEP,
        epsilon=0.5,
        limits={"u_min": -1.0, "u_max": 1.0, "x_min": np.array([-10, -1.0]), "x_max": np.array([10, 1.0])},
    )
    return replace(case, **changes)


def paper_case(number, **changes):
    """One of the paper's problems, typed out for the oracle."""
    problem = paper.problem1() if number == 1 else paper.problem2()
    modes = getattr(problem.system, "modes", [problem.system])
    case = Case(
        A=[mode.A for mode in modes],
        B=[mode.B for mode in modes],
        costs=[{"R": 5, "state_l1": 1} if number == 1 else {"Q": 1, "R": 5}],
        x0=problem.x0,
        horizon=10,
        weights=problem.decrease.weights,
        epsilon=problem.decrease.epsilon,
        modes=[j % len(modes) for j in range(10)],
    )
    return replace(case, **changes)


def pendulum(**options):
    """An inverted pendulum; the parameter is gravity over length."""
    return fm.NonlinearSystem.from_ode(
        lambda x, u, gravity: [x[1], gravity * ca.sin(x[0]) + u], 2, 1, 0.1, parameters=[9.81], **options
    )


def halving():
    return fm.AverageDecrease(weights=LAST_STEP, epsilon=0.5)


def assert_same_plan(first, second, tolerance=0.0):
    np.testing.assert_allclose(first.inputs, second.inputs, rtol=0, atol=tolerance)
    assert first.steps == second.steps


def assert_same_run(first, second, tolerance=0.0):
    np.testing.assert_allclose(first.states, second.states, rtol=0, atol=tolerance)
    np.testing.assert_allclose(first.inputs, second.inputs, rtol=0, atol=tolerance)
    np.testing.assert_array_equal(first.solve_instants, second.solve_instants)
