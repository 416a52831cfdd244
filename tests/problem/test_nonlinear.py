import math
import re

import casadi as ca
import numpy as np
import pytest
from oracle import optimum
from plants import LAST_STEP, assert_same_plan, cart, halving, paper_case, pendulum
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import flexmpc_casadi as fm

COST = fm.Cost(Q=1, R=0.1)
PENDULUM = pendulum()


@pytest.fixture(params=["sqp", "ipopt", "fatrop"])
def local_solver(request):
    return request.param


def as_nonlinear(A, B, kind=None):
    if kind is None:
        return fm.NonlinearSystem(lambda x, u: A @ x + B @ u, *B.shape)
    x, u = kind.sym("x", len(A)), kind.sym("u", B.shape[1])
    return fm.NonlinearSystem(ca.Function("f", [x, u], [A @ x + B @ u]), *B.shape)


def pendulum_states(x, inputs):
    states = [np.asarray(x, dtype=float)]
    for u in inputs:
        states.append(PENDULUM.f(states[-1], u, 9.81).full().ravel())
    return np.array(states)


@pytest.mark.parametrize(("number", "kind"), [(1, None), (1, ca.MX), (2, ca.SX)])
def test_linear_system_written_as_nonlinear(number, kind, local_solver):
    case = paper_case(number)
    modes = [as_nonlinear(A, B, kind) for A, B in zip(case.A, case.B, strict=True)]
    system = fm.SwitchedSystem(modes, [0, 1]) if number == 2 else modes[0]
    linear, mpc = case.controller(), fm.FlexMPC(**case.parts() | {"system": system}, solver=local_solver)
    for size in (1, 1e-3, 1e-6, 1e-9, 1e3):
        plan, expected = mpc.solve(size * case.x0), linear.solve(size * case.x0)
        assert plan.cost == pytest.approx(expected.cost, rel=1e-6, abs=0)
        np.testing.assert_allclose(plan.inputs / size, expected.inputs / size, atol=1e-3)


def test_own_cost_constraints_and_lyapunov_function_equal_the_built_in_ones(local_solver):
    limits = {"u_min": -1, "x_min": [-np.inf, -1], "terminal_set": (np.array([[1.0, 0]]), np.array([-0.1]))}
    case = cart(
        costs=[{"Q": [1, 2], "R": 3, "terminal": 4, "input_l1": 1}],
        limits=limits,
        P=np.diag([2.0, 1]),
        x0=np.array([3, -1.1]),
    )
    cost = fm.Cost(
        R=3, input_l1=1, stage=lambda x, u: x[0] ** 2 + 2 * x[1] ** 2, terminal=lambda x: 4 * ca.sumsqr(x)
    )
    constraints = fm.Constraints(path=lambda x, u: [-u - 1, -x[1] - 1], terminal_set=lambda x: x[0] + 0.1)
    decrease = fm.AverageDecrease(
        weights=LAST_STEP, V=lambda x: 2 * x[0] ** 2 + x[1] ** 2, alpha=lambda x: x[0] ** 2 + x[1] ** 2 / 2
    )
    mpc = fm.FlexMPC(case.parts()["system"], cost, decrease, constraints=constraints, solver=local_solver)
    assert mpc.solve(case.x0).cost == pytest.approx(optimum(case)[0], rel=1e-6)


@pytest.mark.parametrize("size", [1, 1e-6])
def test_own_alpha_with_the_built_in_lyapunov_function(size):
    case = cart(costs=[{"R": 1}], limits={})
    decrease = fm.AverageDecrease(weights=LAST_STEP, alpha=lambda x: ca.sumsqr(x) / 2)
    plan = fm.FlexMPC(**case.parts() | {"decrease": decrease}).solve(size * case.x0)
    assert plan.cost == pytest.approx(size**2 * optimum(case)[0], rel=1e-6, abs=0)


def test_pendulum_against_single_shooting(local_solver):
    x0, mpc = (
        [0.5, 0],
        fm.FlexMPC(
            PENDULUM, fm.Cost(Q=0.01, R=1), halving(), constraints=fm.Constraints(-7, 7), solver=local_solver
        ),
    )
    plan = mpc.solve(x0)
    reference = minimize(
        lambda u: 0.01 * (pendulum_states(x0, u)[:-1] ** 2).sum() + u @ u,
        np.full(10, -4.0),
        method="SLSQP",
        bounds=[(-7, 7)] * 10,
        constraints={"type": "ineq", "fun": lambda u: 0.125 - (pendulum_states(x0, u)[-1] ** 2).sum()},
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert plan.cost == pytest.approx(reference.fun, rel=1e-6)
    assert plan.inputs.min() == pytest.approx(-7)
    np.testing.assert_allclose(plan.states, pendulum_states(x0, plan.inputs), atol=1e-8)


@pytest.mark.parametrize(("method", "substeps"), [("rk4", 200), ("collocation", 20), ("cvodes", 1)])
def test_stiff_ode_is_sampled_accurately(method, substeps):
    def rate(x, u):
        return [x[0] + x[1], -500 * (x[1] + x[1] ** 3 - u[0])]

    system = fm.NonlinearSystem.from_ode(rate, 2, 1, 0.1, method=method, substeps=substeps)
    decrease = fm.AverageDecrease(weights=[0, 0, 1], epsilon=0.2)
    plan = fm.FlexMPC(
        system, COST, decrease, constraints=fm.Constraints(-5, 5), compile=method != "rk4"
    ).solve([0.3, 0])
    exact = solve_ivp(
        lambda t, x: rate(x, plan.inputs[0]), (0, 0.1), [0.3, 0], "Radau", rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(plan.states[1], exact.y[:, -1], atol=1e-4)
    assert (plan.states[3] ** 2).sum() <= 0.8 * 0.3**2


def test_parameters_change_at_run_time():
    mpc = fm.FlexMPC(PENDULUM, COST, halving())
    engine, before = mpc._runner.engine, mpc.solve([0.3, 0]).cost
    mpc.update(parameters=[2.0])
    light = fm.NonlinearSystem.from_ode(lambda x, u: [x[1], 2 * ca.sin(x[0]) + u], 2, 1, 0.1)
    expected = fm.FlexMPC(light, COST, halving()).solve([0.3, 0])
    assert mpc.solve([0.3, 0]).cost == pytest.approx(expected.cost, rel=1e-7)
    assert expected.cost < before / 2
    assert mpc._runner.engine is engine


def test_set_point_is_reached_and_held(local_solver):
    mpc = fm.FlexMPC(PENDULUM, COST, halving(), solver=local_solver)
    run = mpc.simulate([0, 0], 250, x_ref=[0.3, 0])
    np.testing.assert_allclose(run.states[-1], [0.3, 0], atol=1e-6)
    assert run.inputs[-1] == pytest.approx(-9.81 * math.sin(0.3), abs=1e-5)
    with pytest.raises(ValueError, match="no equilibrium"):
        mpc.solve([0, 0], x_ref=[0.3, 1])


def test_nonlinear_trajectory_is_tracked():
    states = pendulum_states([0, 0], 0.01 * np.cos(np.arange(25)))
    run = fm.FlexMPC(PENDULUM, COST, halving()).simulate([0.05, 0], 14, x_ref=fm.Trajectory(states))
    assert run.lyapunov[-1] < 0.5 * run.lyapunov[0]


def test_model_with_rounding_noise_at_the_origin_runs_on():
    noisy = fm.NonlinearSystem.from_ode(lambda x, u: [x[1], (9.81 + u) * ca.cos(x[0]) - 9.81], 2, 1, 0.1)
    run = fm.FlexMPC(noisy, COST, halving()).simulate([0.1, 0], 300)
    assert np.abs(run.states[-1]).max() < 1e-5
    assert set(run.statuses) == {"optimal"}


def test_inputs_in_the_lyapunov_function():
    def V(x, U):
        return (x**2).sum() + 0.01 * (U**2).sum()

    decrease = fm.AverageDecrease(
        weights=LAST_STEP, V=lambda x, U: ca.sumsqr(x) + 0.01 * ca.sumsqr(U), epsilon=0.5, q=2
    )
    mpc = fm.FlexMPC(PENDULUM, COST, decrease, constraints=fm.Constraints(-6, 6, x_max=[0.5, 9]))
    x, carried, levels = np.array([0.3, 0.0]), np.zeros((2, 1)), []
    for _ in range(5):
        plan = mpc.solve(x)
        states, levels = pendulum_states(x, plan.inputs), [*levels, V(x, carried)]
        assert plan.inputs.shape == (12, 1)
        assert np.abs(plan.inputs).max() <= 6
        assert states[1:, 0].max() <= 0.5 + 1e-8
        assert V(states[10], plan.inputs[10:]) <= 0.5 * levels[-1]
        x, carried = states[plan.steps], plan.inputs[plan.steps : plan.steps + 2]
        assert V(x, carried) <= 0.5 * levels[-1]
    run = mpc.simulate([0.3, 0], 50)
    np.testing.assert_allclose(run.lyapunov[run.solve_instants[:5]], levels, rtol=1e-5)
    with pytest.raises(ValueError, match="does not cover q > 0"):
        fm.FlexMPC(PENDULUM, COST, decrease, solver="fatrop")


def test_guess_and_restarts_on_a_nonconvex_problem():
    system = fm.NonlinearSystem(
        lambda x, u: x + 0.1 * ca.vertcat(u[0], u[1], x[0] * u[1] - x[1] * u[0]), 3, 2
    )
    timid = fm.FlexMPC(system, fm.Cost(Q=1, R=5), halving(), restarts=0)
    with pytest.raises(fm.SolverError, match="no proof") as caught:
        timid.solve([0, 0, 1])
    assert caught.value.status == "locally_infeasible"
    angles = np.linspace(0, 2 * np.pi, 10)
    guided = timid.solve([0, 0, 1], guess=np.column_stack([np.cos(angles), -np.sin(angles)]))
    first, second = (fm.FlexMPC(system, fm.Cost(Q=1, R=5), halving()).solve([0, 0, 1]) for _ in range(2))
    assert_same_plan(first, second)
    assert first.cost == pytest.approx(guided.cost, rel=1e-5)


def test_cost_that_pulls_away_from_the_origin():
    cost = fm.Cost(stage=lambda x, u: (x[0] - 1) ** 2 + 0.001 * u**2 + 7)
    plan = fm.StandardMPC(PENDULUM, cost, 10).solve([0, 0])
    assert plan.states[-2, 0] > 0.8
    assert plan.cost == pytest.approx(
        ((plan.states[:-1, 0] - 1) ** 2 + 0.001 * plan.inputs[:, 0] ** 2 + 7).sum()
    )
    run = fm.FlexMPC(PENDULUM, cost, halving()).simulate([0.5, 0], 100)
    assert run.lyapunov[run.solve_instants[-1]] < 0.01 * run.lyapunov[0]


@pytest.mark.parametrize("backend", ["ipopt", "fatrop"])
def test_compiled_functions_give_the_same_plan(backend):
    compiled, plain = (
        fm.FlexMPC(PENDULUM, COST, halving(), solver=backend, compile=flag) for flag in (True, None)
    )
    assert (compiled.backend, plain.backend) == ("compiled", "virtual machine")
    assert_same_plan(compiled.solve([0.4, 0]), plain.solve([0.4, 0]), 1e-7)


def flex(cost=COST, constraints=None, solver="auto", **parts):
    decrease = fm.AverageDecrease(weights=[1], **parts)
    return fm.FlexMPC(PENDULUM, cost, decrease, 1, constraints, solver=solver, compile=False)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fm.NonlinearSystem(lambda x, u: x[0] + u, 2, 1), "f must return 2 value(s), got 1"),
        (lambda: fm.NonlinearSystem(lambda x, u: [x[2], u], 2, 1), "f failed on x of size 2"),
        (lambda: fm.NonlinearSystem(PENDULUM.f, 3, 1), "f must take (x, u) of sizes [3, 1]"),
        (lambda: fm.NonlinearSystem(lambda x, u: ca.cos(x), 2, 1), "f(0, 0) must be 0 at the origin"),
        (lambda: fm.NonlinearSystem(lambda x, u: x if x[0] > 0 else -x, 2, 1), "casadi.if_else"),
        (lambda: fm.NonlinearSystem(lambda x, u: [math.sin(x[0]), u], 2, 1), "casadi.sin"),
        (lambda: fm.NonlinearSystem(lambda x, u: np.linalg.inv(x), 2, 1), "in place of NumPy"),
        (lambda: fm.NonlinearSystem.from_ode(lambda x, u: ca.sqrt(x), 2, 1, 0.1), "NaN derivatives"),
        (lambda: flex(V=lambda x: ca.sumsqr(x) + 1), "V must be 0 at the origin"),
        (lambda: flex(V=lambda x: ca.norm_2(x)), "V has NaN derivatives at the origin"),
        (lambda: flex(V=lambda x: x), "V must return 1 value(s)"),
        (lambda: flex(V=lambda x: -ca.sumsqr(x)), "V must be positive"),
        (lambda: flex(alpha=lambda x: -ca.sumsqr(x)), "alpha must be positive"),
        (lambda: flex(alpha=lambda x: 2 * ca.sumsqr(x)).solve([0.1, 0]), "alpha is not below V"),
        (lambda: flex(fm.Cost(stage=lambda x, u: ca.fabs(u))), "state_l1"),
        (lambda: flex(fm.Cost(terminal=lambda x: ca.norm_1(x))), "terminal function uses fabs"),
        (
            lambda: flex(constraints=fm.Constraints(path=lambda x, u: ca.norm_2(x) - 1)),
            "function path has NaN",
        ),
        (lambda: flex(solver="riccati"), "does not cover nonlinear dynamics"),
    ],
)
def test_users_functions_are_probed(make, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        make()
