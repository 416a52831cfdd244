"""Nonconvex solves that could take every start: relaxed ones, and those at another zero of V."""

import pickle
from itertools import accumulate

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

import flexmpc_casadi as fm

ROBOT = fm.LinearSystem.from_continuous(np.eye(4, k=2), np.eye(4, 2, k=-2), 0.1)
ROBOT_P = solve_discrete_are(ROBOT.A, ROBOT.B, np.eye(4), np.eye(2))
START, GOAL = np.array([-5.0, 0, 1, 0]), np.array([8.0, 0, 0, 0])


@pytest.fixture(params=["sqp", "ipopt"])
def options(request):
    return {"solver": request.param, "compile": False}


def obstacle(x, u=None):
    return 1 - (x[0] / 2) ** 2 - ((x[1] + 0.1) / 1.4) ** 2


def robots(options):
    cost = fm.Cost(Q=[0.1, 0.1, 0, 0], R=0.1, terminal=[8, 8, 0, 0])
    limits, decrease = (
        fm.Constraints(-1, 1, path=obstacle),
        fm.AverageDecrease(weights=[1], P=ROBOT_P, epsilon=0.1),
    )
    return (
        fm.StandardMPC(ROBOT, cost, 15, limits, **options),
        fm.FlexMPC(ROBOT, cost, decrease, 15, limits, on_failure="relax", **options),
    )


def plans_along(mpc, x, count, **arguments):
    plans = []
    for _ in range(count):
        plans.append(mpc.solve(x, **arguments))
        x = plans[-1].states[plans[-1].steps]
    return plans


def test_relaxed_solves_past_an_obstacle_take_few_iterations(options):
    standard, relaxed = (plans_along(mpc, START, 12, x_ref=GOAL) for mpc in robots(options))
    for plan, yardstick in zip(relaxed, standard, strict=True):
        assert plan.status == "relaxed"
        # The first must be confirmed from three starts.
        assert plan.iterations <= (10 if plan is relaxed[0] else 5) * yardstick.iterations
        assert obstacle(plan.states.T).max() < 1e-6

    def states(inputs):
        steps = np.reshape(inputs, (-1, 2))
        return np.array(
            list(accumulate(steps, lambda x, u: ROBOT.A @ x + ROBOT.B @ u, initial=plan.states[0]))
        )

    def level(inputs):
        error = states(inputs)[1] - GOAL
        return error @ ROBOT_P @ error

    outside = {"type": "ineq", "fun": lambda inputs: -obstacle(states(inputs).T)}
    least = minimize(level, plan.inputs.ravel(), bounds=[(-1, 1)] * 30, constraints=outside, tol=1e-9).fun
    assert level(plan.inputs) == pytest.approx(least, rel=2e-6)
    assert obstacle(plan.states.T).max() > -1e-4


def test_row_of_relaxed_plans_survives_a_pickle_but_not_a_reset(options):
    mpc = robots(options)[1]
    first = mpc.solve(START, x_ref=GOAL)
    copy = pickle.loads(pickle.dumps(mpc))
    second, of_copy = (each.solve(first.states[1], x_ref=GOAL) for each in (mpc, copy))
    assert of_copy.iterations == second.iterations < first.iterations / 2
    mpc.reset()
    assert mpc.solve(START, x_ref=GOAL).iterations == first.iterations


def drive(x, u):
    return [x[0] + u[0], x[1] + u[1], x[2] + x[0] * u[1] - x[1] * u[0]]


def nonholonomic(**options):
    """On the x_3 axis, zero inputs are a stationary point of the average, but not its minimum."""
    system, decrease = fm.NonlinearSystem(drive, 3, 2), fm.AverageDecrease(weights=np.eye(4)[-1], epsilon=0.5)
    cost, limits = fm.Cost(Q=[1, 3, 1], R=[5, 2]), fm.Constraints(-0.5, 0.5)
    return fm.FlexMPC(system, cost, decrease, 4, limits, **options)


def last_level(inputs, x):
    for u in np.reshape(inputs, (-1, 2)):
        x = drive(x, u)
    return np.dot(x, x)


@pytest.mark.parametrize("height", [0.3, 1])
def test_leave_to_relax_changes_no_plan_that_meets_the_decrease(height, options):
    strict, lenient = (
        nonholonomic(on_failure=mode, **options).solve([0, 0, height]) for mode in ("raise", "relax")
    )
    assert lenient.status == "optimal"
    np.testing.assert_allclose(lenient.inputs, strict.inputs, atol=1e-7)


def test_relaxed_plan_does_not_rest_on_a_stationary_point(options):
    x, guesses = [0, 0, 20], np.random.default_rng(0).uniform(-0.5, 0.5, (3, 8))
    least = min(minimize(last_level, guess, (x,), bounds=[(-0.5, 0.5)] * 8).fun for guess in guesses)
    plan = nonholonomic(on_failure="relax", **options).solve(x)
    assert plan.status == "relaxed"
    assert last_level(plan.inputs, x) == pytest.approx(least, rel=1e-5)


def test_relaxed_plan_is_not_trusted_at_another_state(options):
    """The factor on x has wells at u = -1 and 1. The sign of x decides which is the deeper."""
    system = fm.NonlinearSystem(lambda x, u: x * (0.9 + 2 * (u**2 - 1) ** 2 + 0.6 * u * ca.tanh(x / 3)), 1, 1)
    decrease, cost = fm.AverageDecrease(weights=[0, 1], epsilon=0.9), fm.Cost(Q=1, R=1)
    mpc = fm.FlexMPC(system, cost, decrease, 2, on_failure="relax", rule="first_descent", **options)
    assert mpc.solve([0.8]).status == "relaxed"
    assert mpc.solve([-3]).status == "optimal"


@pytest.mark.parametrize(
    "miss",
    [lambda angle: ca.atan2(ca.sin(angle), ca.cos(angle)) ** 2, lambda angle: 2 - 2 * ca.cos(angle)],
    ids=["wrapped", "cosine"],
)
def test_angle_settles_at_a_full_turn_in_few_iterations(miss, options):
    yaw = fm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.3)
    cost = fm.Cost(R=0.1, stage=lambda x, u: miss(x[0]) + 0.1 * x[1] ** 2)
    decrease = fm.AverageDecrease(weights=np.eye(4)[-1], V=lambda x: miss(x[0]) + x[1] ** 2, epsilon=0.1)
    mpc = fm.FlexMPC(yaw, cost, decrease, 8, fm.Constraints(-5, 5), **options)
    plans = plans_along(mpc, [np.radians(359), 0], 25)
    iterations = [plan.iterations for plan in plans]
    assert {plan.status for plan in plans} == {"optimal"}
    assert max(iterations[5:]) <= 5 * np.median(iterations[:5])
    np.testing.assert_allclose(plans[-1].states[0], [2 * np.pi, 0], atol=1e-12)

    mpc.reset()
    cold = mpc.solve([2 * np.pi - 1e-9, 0])
    assert cold.iterations <= 5 * iterations[0]
    assert abs(cold.states[-1, 0] - 2 * np.pi) < 1e-9
