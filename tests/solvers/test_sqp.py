"""The SQP against cvxpy and IPOPT, its starts, its budget, and the hand-over."""

import pickle

import casadi as ca
import numpy as np
import pytest
from oracle import assert_sound, optimum
from plants import assert_same_plan, assert_same_run, cart, halving, pendulum
from random_cases import KINDS, random_case, rescaled

import flexmpc_casadi as fm
from flexmpc_casadi.program.algebra import convex_lift
from flexmpc_casadi.solvers.riccati.sqp import applicability

PENDULUM, COST = pendulum(), fm.Cost(Q=1, R=0.1)


def swinger(**options):
    return fm.FlexMPC(PENDULUM, COST, halving(), constraints=fm.Constraints(-9, 9), **options)


def rolled_out(x, inputs):
    """The pendulum by Runge-Kutta in NumPy."""

    def rate(x, u):
        return np.array([x[1], 9.81 * np.sin(x[0]) + u[0]])

    states = [np.array(x, float)]
    for u in inputs:
        x = states[-1]
        k1 = rate(x, u)
        k2 = rate(x + 0.05 * k1, u)
        k3 = rate(x + 0.05 * k2, u)
        states.append(x + (k1 + 2 * k2 + 2 * k3 + rate(x + 0.1 * k3, u)) / 60)
    return np.array(states)


def assert_keeps_promise(plan, x, epsilon=0.5):
    levels = np.sum(rolled_out(x, plan.inputs) ** 2, axis=1)
    assert max(levels[-1], levels[plan.steps]) <= (1 - epsilon) * levels[0]


def drive(x, u):
    return x + 0.1 * ca.vertcat(u[0], u[1], x[0] * u[1] - x[1] * u[0])


@pytest.mark.parametrize("kind", KINDS)
def test_convex_problems_in_disguise(kind):
    """A constraint function that always holds makes them problems for the SQP."""
    for seed, size in enumerate((1, 1e-9)):
        case = random_case(kind, seed)
        cost, case = optimum(case)[0], rescaled(case, size, 1)
        parts = case.parts() | {"constraints": fm.Constraints(**case.limits, path=lambda x, u: x[0] - 1e6)}
        controller = fm.StandardMPC if case.weights is None else fm.FlexMPC
        plan = case.plan(controller(**parts, horizon=case.horizon, compile=False))
        assert (plan.solver, plan.status) == ("sqp", "optimal")
        assert plan.cost == pytest.approx(size**2 * cost, rel=1e-6, abs=0)
        assert plan.iterations <= 3
        assert_sound(case, plan)


def test_seeded_instances_have_ipopts_plans():
    rng, ours, ipopt = np.random.default_rng(0), swinger(), swinger(solver="ipopt")
    active = np.zeros(2, int)
    for _ in range(40):
        limit, epsilon = rng.uniform(8, 12), 1 - 10 ** rng.uniform(-3, -0.1)
        changes = {"R": 10 ** rng.uniform(-2, 1), "u_min": -limit, "u_max": limit, "epsilon": epsilon}
        x = rng.uniform(-0.7, 0.7, 2) * rng.choice([1, 1, 1e-5])
        for mpc in (ours, ipopt):
            mpc.update(**changes)
        plan, expected = ours.solve(x), ipopt.solve(x)
        assert (plan.solver, plan.status) == ("sqp", "optimal")
        assert plan.cost == pytest.approx(expected.cost, rel=1e-6)
        np.testing.assert_allclose(plan.inputs, expected.inputs, atol=1e-4 * np.abs(plan.inputs).max())
        assert plan.iterations <= 6
        assert_keeps_promise(plan, x, epsilon)
        end = plan.states[-1]
        active += [np.abs(plan.inputs).max() > limit - 1e-9, end @ end > 0.999 * (1 - epsilon) * (x @ x)]
    assert active.min() >= 3


def test_virtual_machine_and_own_loop_agree_with_the_native_loop():
    pushes, mpc = 0.003 * np.random.default_rng(0).normal(size=(25, 2)), swinger()
    native = mpc.simulate([0.6, 0], 25, disturbance=pushes)
    assert mpc.backend == "compiled"
    assert_same_run(native, swinger(compile=False).simulate([0.6, 0], 25, disturbance=pushes), 1e-7)
    mpc.reset()
    np.testing.assert_allclose([mpc.step(x) for x in native.states[:-1]], native.inputs, atol=1e-9)


def test_last_plan_saves_iterations_also_after_a_pickle():
    warm, cold = (swinger(rule="first_descent", warm_start=flag) for flag in (True, False))
    for mpc in (warm, cold):
        mpc.update(epsilon=0.01)
    first = warm.solve([0.8, -1.5])
    assert 2 * first.steps <= 10
    copy, x = pickle.loads(pickle.dumps(warm)), first.states[first.steps]
    second, of_copy, anew = warm.solve(x), copy.solve(x), cold.solve(x)
    assert of_copy.iterations == second.iterations < anew.iterations
    assert_same_plan(second, of_copy)
    assert_same_plan(second, anew, 1e-6)


@pytest.mark.parametrize("budget", [1, 2])
def test_real_time_mode_keeps_the_promise_at_little_cost(budget):
    mpc, x = swinger(solver="sqp", max_iterations=budget), np.array([0.7, 0.3])
    mpc.update(R=10)
    for _ in range(6):
        plan = mpc.solve(x)
        assert plan.iterations <= budget
        assert_keeps_promise(plan, x)
        x = rolled_out(x, plan.inputs)[plan.steps]

    pushes = 0.003 * np.random.default_rng(1).normal(size=(80, 2))
    hasty, thorough = (
        swinger(solver="sqp", max_iterations=limit).simulate([0.7, 0.3], 80, disturbance=pushes)
        for limit in (budget, None)
    )
    assert "iteration_limit" in hasty.statuses
    assert hasty.iterations.max() == budget < thorough.iterations.max()
    costs = [np.sum(run.states**2) + 0.1 * np.sum(run.inputs**2) for run in (hasty, thorough)]
    assert costs[0] < 1.02 * costs[1]


def test_budget_without_a_plan_raises():
    mpc = swinger(solver="sqp", max_iterations=2)
    with pytest.raises(fm.SolverError, match="sqp reached max_iterations") as caught:
        mpc.solve([0, 30])
    assert caught.value.status == "iteration_limit"


def test_ipopt_takes_over_and_leaves_its_plan_as_the_next_start():
    """At rest the input has no slope, so the SQP finds no step. IPOPT starts off its bound."""
    system = fm.NonlinearSystem(lambda x, u: x * (1 - u**2), 1, 1)
    decrease = fm.AverageDecrease(weights=[0, 0, 0, 1], epsilon=0.5)
    mpc = fm.FlexMPC(system, COST, decrease, 8, fm.Constraints(0, 0.5), restarts=0, compile=False)
    first = mpc.solve([1])
    second = mpc.solve(first.states[first.steps])
    assert (first.solver, second.solver) == ("ipopt", "sqp")
    for plan in (first, second):
        assert np.prod(1 - plan.inputs[:4] ** 2) ** 2 <= 0.5


def test_plan_that_a_capped_price_may_have_decided_goes_to_ipopt():
    """The input is so weak that to keep the soft bound costs more than the capped price of passing it."""
    system = fm.NonlinearSystem(lambda x, u: [x[0] + u[0], x[1] + 1e-6 * u[0] + x[0] ** 2], 2, 1)
    limits = fm.Constraints(x_max=[None, 0], soft=1e15)
    plan = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 1, limits, compile=False).solve([0, 1])
    assert (plan.solver, plan.inputs.item()) == ("ipopt", pytest.approx(-1e6, rel=1e-6))


def test_state_out_of_reach_is_refused_or_relaxed():
    with pytest.raises(fm.SolverError, match=r"ipopt found no plan .* no proof"):
        swinger(restarts=0).solve([0, 30])
    plan, expected = (swinger(on_failure="relax", solver=name).solve([0, 30]) for name in ("sqp", "ipopt"))
    assert (plan.solver, plan.status) == ("sqp", "relaxed")
    assert np.sum(plan.states[-1] ** 2) == pytest.approx(np.sum(expected.states[-1] ** 2), rel=1e-5)


def test_nonholonomic_loop_needs_no_guess():
    """Near the x_3 axis the plans that turn about it cost almost the same: a flat, curved valley."""
    system, cost = fm.NonlinearSystem(drive, 3, 2), fm.Cost(Q=1, R=5)
    run = fm.FlexMPC(system, cost, halving()).simulate([1, 2, 3], 250)
    assert set(zip(run.solvers, run.statuses, strict=True)) == {("sqp", "optimal")}
    assert run.iterations.max() <= 50
    assert np.linalg.norm(run.states[-1]) < 1e-3
    late = run.solve_instants[15]
    expected = fm.FlexMPC(system, cost, halving(), solver="ipopt").solve(run.states[late])
    assert run.costs[15] <= expected.cost * (1 + 1e-6)


def test_cold_start_finds_the_cheaper_way_round_an_obstacle():
    def discs(x, u):
        return [0.36 - (x[0] + 1.5) ** 2 - (x[1] - 0.2) ** 2, 0.25 - (x[0] + 2.8) ** 2 - (x[1] + 0.6) ** 2]

    rover = fm.NonlinearSystem.from_ode(
        lambda x, u: [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]], 3, 2, 0.2
    )
    parts = rover, fm.Cost([1, 1, 0], [0.1, 0.05], terminal=[5, 5, 0]), 20
    limits = fm.Constraints([-0.2, -1.5], [1, 1.5], path=discs)
    starts = np.random.default_rng(0).uniform([-4.8, -1.5, -1], [-4.2, 1.5, 1], (6, 3))
    several, single, ipopt = (
        np.array([mpc.solve(x).cost for x in starts])
        for options in ({}, {"restarts": 0}, {"solver": "ipopt"})
        for mpc in [fm.StandardMPC(*parts, limits, warm_start=False, **options)]
    )
    assert (several <= np.minimum(single, ipopt) * (1 + 1e-6)).all()
    assert (several < 0.99 * single).any()


def test_plain_set_points_give_the_plans_of_any_other_form():
    """Lists take a short way into the program, and tuples the general one."""
    mpc = swinger(warm_start=False)
    for gravity in (9.81, 5):
        mpc.update(parameters=[gravity])
        steady = -gravity * np.sin(0.3)
        for u_ref in (None, [steady], [round(steady, 5)]):
            plain = mpc.solve([0, 0], x_ref=[0.3, 0], u_ref=u_ref)
            assert_same_plan(plain, mpc.solve([0, 0], x_ref=(0.3, 0), u_ref=u_ref))
            np.testing.assert_allclose(
                mpc.solve([0.3, 0], x_ref=[0.3, 0], u_ref=u_ref).inputs, steady, atol=1e-3
            )
        assert not mpc.solve([0, 0]).inputs.any()
    with pytest.raises(ValueError, match="x_ref contains NaN"):
        mpc.solve([0, 0], x_ref=[np.nan, 0])


def test_choice_of_solver(monkeypatch):
    def chosen(system=PENDULUM, decrease=None, **options):
        return fm.FlexMPC(system, COST, decrease or halving(), compile=False, **options).solver

    with_inputs = fm.AverageDecrease(weights=[0, 1], V=lambda x, U: ca.sumsqr(x) + ca.sumsqr(U), q=1)
    assert chosen() == chosen(solver="sqp", solver_options={"tol": 1e-9}) == "sqp"
    assert chosen(solver_options={"tol": 1e-9}) == "ipopt"
    assert cart().controller(solver="sqp", compile=False).solver == "riccati"
    for parts, words in [((PENDULUM, with_inputs), "q > 0"), ((pendulum(method="cvodes"),), "integrator")]:
        assert chosen(*parts) == "ipopt"
        with pytest.raises(ValueError, match=f"solver='sqp' does not cover .*{words}"):
            chosen(*parts, solver="sqp")
    monkeypatch.setattr(applicability, "_MODERATE", 10)
    assert (chosen(), chosen(solver="sqp")) == ("ipopt", "sqp")


def test_lift_makes_matrices_convex_and_leaves_convex_ones():
    symbol, rng = ca.SX.sym("matrix", 4, 4), np.random.default_rng(0)
    lift = ca.Function("lift", [symbol], [convex_lift(symbol)])
    for _ in range(50):
        root = rng.normal(size=(4, 4)) * 10 ** rng.uniform(-3, 3)
        for matrix, is_convex in ((root + root.T, False), (root @ root.T, True)):
            added, size = lift(matrix).full().ravel(), np.abs(matrix).max()
            assert np.linalg.eigvalsh(matrix + np.diag(added)).min() > -1e-10 * size
            assert not is_convex or added.max() < 1e-10 * size
