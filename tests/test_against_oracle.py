"""Every solver on every kind of problem, against cvxpy and LQR."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from oracle import Case, assert_sound, excesses, optimum
from plants import cart
from random_cases import KINDS, random_case, rescaled
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm


@cache
def solved(kind, seed):
    case = random_case(kind, seed)
    return case, optimum(case)[0]


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_in_any_units(kind):
    for seed, (size, spread) in enumerate([(1, 1), (1e-12, 1), (1e9, 1), (1, 1e6)]):
        case, cost = solved(kind, seed)
        # A soft bound's penalty is per unit of its state, so other units are another problem.
        units = 1 if kind == "soft" else np.geomspace(1, spread, len(case.x0))
        scaled = rescaled(case, size, units)
        for solver in ("riccati", "ipopt", "fatrop"):
            plan = scaled.plan(scaled.controller(solver=solver))
            assert plan.status == "optimal"
            # Fatrop stalls on some tightly bounded problems, and hands them over.
            assert plan.solver == solver or (solver == "fatrop" and case.limits)
            assert plan.cost == pytest.approx(size**2 * cost, rel=1e-6, abs=0)
            assert_sound(scaled, plan)


@pytest.mark.parametrize("kind", ["polytopes", "tracking", "large"])
def test_virtual_machine_takes_the_same_steps_as_compiled_code(kind):
    case = random_case(kind, 0)
    # The limit turns the dual method off, which only compiled code has.
    compiled, interpreted = case.controller(max_iterations=99), case.controller(compile=False)
    assert (compiled.backend, interpreted.backend) == ("compiled", "virtual machine")
    first, second = case.plan(compiled), case.plan(interpreted)
    assert first.iterations == second.iterations
    np.testing.assert_allclose(first.inputs, second.inputs, atol=1e-7)
    assert case.plan(case.controller()).cost == pytest.approx(second.cost, rel=1e-8)


@pytest.mark.parametrize(("n", "p"), [(1, 1), (5, 3), (9, 1), (7, 11), (17, 6)])
def test_standard_mpc_with_the_riccati_cost_is_lqr(n, p):
    rng = np.random.default_rng(n)
    A, B, x = rng.normal(size=(n, n)) / np.sqrt(n), rng.normal(size=(n, p)), rng.normal(size=n)
    S = solve_discrete_are(A, B, np.eye(n), np.eye(p))
    plan = fm.StandardMPC(fm.LinearSystem(A, B), fm.Cost(Q=1, R=1, terminal=S), 3).solve(x)
    assert (plan.solver, plan.steps) == ("riccati", 1)
    assert plan.cost == pytest.approx(x @ S @ x, rel=1e-9)
    np.testing.assert_allclose(
        plan.inputs[0], -np.linalg.solve(np.eye(p) + B.T @ S @ B, B.T @ S @ A @ x), atol=1e-9
    )


@pytest.mark.parametrize("order", [10, 100])
def test_spectral_radius_two_at_horizon_100(order, solver):
    A, B = np.array([[2, 1], [0, 1.5]]), np.array([[0.0], [1.0]])
    limits = {"u_min": -1.3, "u_max": 1.3}
    case = Case(
        [A], [B], [{"Q": 1, "R": 1}], np.array([1.0, -1.5]), 100, np.ones(order) / order, limits=limits
    )
    plan = case.plan(case.controller(solver=solver))
    assert (plan.solver, plan.status) == (solver, "optimal")
    assert plan.cost == pytest.approx(optimum(case)[0], rel=1e-6)
    np.testing.assert_allclose(plan.states[1:], plan.states[:-1] @ A.T + plan.inputs @ B.T, atol=1e-8)
    applied = slice(0, plan.steps + 1)
    np.testing.assert_allclose(case.rollout(plan.inputs)[applied], plan.states[applied], atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"costs": [{"Q": 1}]},
        {"costs": [{"R": 1}]},
        {"costs": [{"Q": [1, 0], "R": 0}], "limits": {}},
        {"costs": [{"Q": 1e-9, "R": 1e-9}]},
        {"costs": [{"Q": 1e9, "R": 1}]},
        {"x0": np.array([3.0, -1.2])},
        {
            "x0": np.array([1e-9, 0.0]),
            "limits": {"u_min": -1.0, "u_max": 1.0, "x_min": np.array([0, -1]), "x_max": 9},
        },
        {"weights": None, "x0": np.zeros(2), "limits": {"u_min": 0.5, "u_max": 1, "x_max": 99}},
        {"weights": None, "limits": {"u_min": -0.1, "u_max": -0.1, "x_max": 99}},
        {"x_ref": np.array([2.0, 0.0])},
    ],
)
def test_edge_cases(changes, solver):
    case = cart(**changes)
    plan = case.plan(case.controller(solver=solver))
    # The oracle's tolerances are absolute, so it gets the problem at size 1.
    size = np.abs(case.x0).max() or 1
    weight = max(np.max(value) for value in case.costs[0].values())
    normal = rescaled(
        replace(
            case,
            costs=[
                {
                    k: np.diag(np.broadcast_to(v, 2 if k == "Q" else 1)) / weight
                    for k, v in case.costs[0].items()
                }
            ],
        ),
        1 / size,
    )
    normal.limits = {
        name: np.where(np.abs(b) > 1e6, np.sign(b) * 1e3, b) for name, b in normal.limits.items()
    }
    assert plan.cost == pytest.approx(weight * size**2 * optimum(normal)[0], rel=1e-6, abs=0)
    assert_sound(case, plan)


def test_terminal_set_that_is_a_point(solver):
    case = cart(limits={"terminal_set": (np.vstack([np.eye(2), -np.eye(2)]), np.zeros(4))})
    plan = case.plan(case.controller(solver=solver))
    assert plan.cost == pytest.approx(optimum(case)[0], rel=1e-6)
    assert np.abs(plan.states[-1]).max() < 1e-8


def test_output_polytope_is_a_polytope_on_the_states(solver):
    C, F, f = np.array([[1.0, 2.0]]), np.array([[-1.0], [1.0]]), np.array([-0.5, 9.0])
    case = cart(limits={"state_polytope": (F @ C, f)}, weights=None)
    plan = replace(case, limits={"C": C, "output_polytope": (F, f)}).controller(solver=solver).solve(case.x0)
    assert plan.cost == pytest.approx(optimum(case)[0], rel=1e-6)
    assert (plan.states[1:] @ C.T).min() == pytest.approx(0.5)


def test_soft_penalty_is_exact_and_rescues_an_infeasible_state(solver):
    hard = cart()
    soft = cart(limits=hard.limits | {"soft": 1e3})
    mpc = soft.controller(solver=solver)
    assert soft.plan(mpc).cost == pytest.approx(optimum(hard)[0], rel=1e-6)
    outside = replace(soft, x0=np.array([3.0, -2.0]))
    plan = outside.plan(mpc)
    assert plan.cost == pytest.approx(optimum(outside)[0], rel=1e-6)
    assert max(excess.max() for excess in excesses(outside, plan.states, plan.inputs)[1]) == pytest.approx(
        0.5
    )


@pytest.mark.parametrize("as_function", [False, True])
def test_time_varying_system(as_function, solver):
    A = [np.array([[1, 0.3], [0.1 * np.sin(k), 1]]) for k in range(30)]
    B = [np.array([[0], [1 + 0.5 * np.cos(k)]]) for k in range(30)]
    system = fm.TimeVaryingSystem(A.__getitem__, B.__getitem__) if as_function else fm.TimeVaryingSystem(A, B)
    case = cart(A=A, B=B, modes=list(range(7, 17)), limits={})
    mpc = fm.FlexMPC(**case.parts() | {"system": system}, solver=solver)
    assert mpc.solve(case.x0, k=7).cost == pytest.approx(optimum(case)[0], rel=1e-6)
    run = mpc.simulate(case.x0, 15)
    expected = [A[k] @ run.states[k] + B[k] @ run.inputs[k] for k in range(15)]
    np.testing.assert_allclose(run.states[1:], expected, atol=1e-12)
    assert run.lyapunov[-1] < 0.5 * run.lyapunov[0]
    instants = [0]
    while instants[-1] < 15:
        instants.append(instants[-1] + mpc.solve(run.states[instants[-1]], k=instants[-1]).steps)
    assert run.solve_instants.tolist() == instants[:-1]
    assert len(instants) < 8
