"""``compile=True``, against `solve`, `simulate` and finite differences."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from oracle import optimum
from plants import LAST_STEP, cart, halving, paper_case, pendulum
from random_cases import random_case
from tracking import COST, flexible, plant

import flexmpc_casadi as fm
from flexmpc_casadi.native import unavailable


def assert_derivatives_match(function, point, directions, tolerance=1e-5, step=1e-6):
    """Forward ones against central differences, and reverse ones against those, for the first output."""
    name, rng = function.name_out(0), np.random.default_rng(0)
    ahead, behind = (
        function(**point | {key: point[key] + move * way for key, way in directions.items()})[name]
        for move in (step, -step)
    )
    difference = (ahead - behind).full() / (2 * step)
    at = point | {f"out_{key}": value for key, value in function(**point).items()}
    forward = function.forward(1)(**at, **{f"fwd_{key}": way for key, way in directions.items()})
    np.testing.assert_allclose(forward[f"fwd_{name}"], difference, atol=tolerance * np.abs(difference).max())
    weights = rng.normal(size=difference.shape)
    reverse = function.reverse(1)(**at, **{f"adj_{name}": weights})
    along = sum(np.vdot(reverse[f"adj_{key}"].full(), way) for key, way in directions.items())
    assert along == pytest.approx(np.vdot(forward[f"fwd_{name}"].full(), weights), rel=1e-7)
    assert np.abs(difference).max() > 1e-4


def plan_of(function):
    """The inputs and the cost as one output."""
    symbols = dict(zip(function.name_in(), function.mx_in(), strict=True))
    result = function(**symbols)
    both = ca.veccat(result["inputs"], result["cost"])
    return ca.Function("plan", list(symbols.values()), [both], list(symbols), ["plan"])


def test_it_gives_the_plan_of_solve_and_marks_failures(capfd):
    case = paper_case(2)
    mpc = case.controller(warm_start=False)
    function = mpc.to_function(compile=True)
    assert (function.name_in(), function.name_out()) == (["x", "k"], ["inputs", "steps", "cost", "ok"])
    for k, x in enumerate([case.x0, -1e-7 * case.x0, 0 * case.x0, case.x0]):
        (inputs, steps, cost, ok), plan = function(x, k), mpc.solve(x, k)
        np.testing.assert_allclose(inputs.full().T, plan.inputs, rtol=1e-10)
        assert (ok, steps, float(cost)) == (1, plan.steps, pytest.approx(plan.cost, rel=1e-12))
        for arguments in ([np.nan, 0], [np.inf, 0], [1, -1], [1, 0.5]):
            inputs, steps, cost, ok = function(*arguments)
            assert (ok, steps, np.isnan(inputs.full()).all()) == (0, 0, True)
    assert_derivatives_match(plan_of(function), {"x": case.x0, "k": 1}, {"x": np.array([1, -2])}, 1e-4)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ["switched_l1_bounds", "rates", "soft", "large"])
def test_derivatives_by_the_state_and_the_weights_from_either_methods_factors(kind):
    for seed in (0, 1, 2):
        case, rng = random_case(kind, seed), np.random.default_rng(seed)
        point = {name: w + 1e-3 * np.eye(len(w)) if w.ndim == 2 else w for name, w in case.costs[0].items()}
        point |= {"x": case.x0} | ({"u_prev": case.u_prev} if kind == "rates" else {})
        directions = {
            k: v @ v / np.abs(v).max() if v.ndim == 2 else v * rng.normal(size=v.shape)
            for k, v in point.items()
        }
        # The limit turns the dual method off. Differences of the interior-point method's plans are too rough.
        dual, stagewise = (
            plan_of(
                case.controller(compile=False, max_iterations=limit).to_function(
                    list(case.costs[0]), compile=True
                )
            )
            for limit in (None, 99)
        )
        assert_derivatives_match(dual, point, directions, 1e-3)
        seeds = {f"fwd_{name}": way for name, way in directions.items()} | {"out_plan": dual(**point)["plan"]}
        first, second = (f.forward(1)(**point, **seeds)["fwd_plan"].full() for f in (dual, stagewise))
        np.testing.assert_allclose(second, first, atol=1e-5 * np.abs(first).max())


def test_derivatives_by_a_set_point_and_at_rest():
    function = plan_of(cart(weights=None).controller(compile=False).to_function("x_ref", compile=True))
    directions = {"x": np.array([1, 0.3]), "x_ref": np.array([-2, 0])}
    for x in ([6, 0.6], [0.5, 0]):
        assert_derivatives_match(function, {"x": np.array(x), "x_ref": np.array([0.5, 0])}, directions)


@pytest.mark.parametrize("compile", [True, False])
def test_derivatives_by_outputs_in_and_out_of_reach(compile):
    mpc = fm.StandardMPC(plant(2), COST, 10, fm.Constraints(-1, 1), compile=False)
    function = plan_of(mpc.to_function(["y_ref", "d"], compile=compile))
    directions = {"y_ref": np.array([1, -1]), "d": np.array([0.5]), "u_prev": np.ones(2)}
    for y_ref in ([0.1, 0.2], [9, 0.2]):
        point = {"x": np.full(4, 0.1), "y_ref": np.array(y_ref), "d": np.array([0.1]), "u_prev": np.zeros(2)}
        assert_derivatives_match(function, point, directions, 1e-5 if compile else 1e-3)


def test_closed_loop_with_early_solves_and_its_derivatives():
    case = cart(epsilon=0.8, costs=[{"Q": 0.01, "R": 1}])
    mpc, A, B = case.controller(replan_tolerance=0, rule="last_descent"), 1.02 * case.A[0], case.B[0]
    step = mpc.to_step_function("R", compile=True)
    start, R = ca.MX.sym("x", 2), ca.MX.sym("R")
    states, memory = [start], 0
    for _ in range(14):
        u, memory, _ = step(states[-1], memory, R)
        states.append(A @ states[-1] + B @ u)
    loop = ca.Function("loop", [start, R], [ca.horzcat(*states)], ["x", "R"], ["states"])
    run = mpc.simulate(case.x0, 14, plant=fm.LinearSystem(A, B))
    np.testing.assert_allclose(loop(case.x0, 1).full().T, run.states, atol=1e-9)
    assert len(run.solve_instants) == 14
    directions = {"x": np.array([1, 0.5]), "R": np.array([3.0])}
    assert_derivatives_match(loop, {"x": case.x0, "R": np.array([1.0])}, directions, 1e-3)


def test_a_memory_of_nonsense_harms_no_later_call():
    case, rng = cart(epsilon=0.8, costs=[{"Q": 0.01, "R": 1}]), np.random.default_rng(0)
    step = case.controller(compile=False).to_step_function("R", compile=True)
    u, memory, _ = step(case.x0, 0, 1)
    nonsense = rng.choice([-1e9, -3, 0.5, 1, 2.5, 1e9, np.inf, np.nan], (memory.numel(), 3000))
    memories = np.where(rng.random(nonsense.shape) < 0.15, nonsense, memory.full())
    inputs, _, ok = step.map(3000)([2.8, -0.4], memories, 1)
    assert np.isnan(inputs.full()[ok.full() == 0]).all()
    assert step(case.x0, 0, 1)[0] == u


def test_loop_with_a_filter_and_its_derivatives():
    system = plant(0)
    loop = fm.OutputFeedback(flexible(system, rule="last_descent"))
    step, y_ref = loop.to_step_function(compile=True), ca.MX.sym("y_ref", 2)
    x, memory, inputs, noise = ca.DM.ones(4), 0, [], np.zeros((11, 2))
    noise[4, 0] = np.nan
    for error in noise:
        u, memory, _ = step(system.C @ x + error, memory, y_ref)
        x = system.A @ x + system.B @ u
        inputs.append(u)
    function = ca.Function("loop", [y_ref], [ca.horzcat(*inputs)], ["y_ref"], ["inputs"])
    run = loop.simulate(np.ones(4), 11, y_ref=[1, 2], noise=noise)
    np.testing.assert_allclose(function([1, 2]).full().T, run.inputs, atol=1e-8)
    assert_derivatives_match(function, {"y_ref": np.array([1.0, 2])}, {"y_ref": np.array([1, 0.3])}, 1e-3)


def test_threads_and_the_order_of_calls_change_no_bit():
    first, second = (
        cart(costs=[{"Q": 1, "R": weight}]).controller(compile=False).to_function(compile=True)
        for weight in (1, 7)
    )
    x = ca.MX.sym("x", 2)
    results = [part for f in (first, second) for part in (f(x)[0], ca.gradient(f(x)[2], x), f(x)[3])]
    both = ca.Function("both", [x], [ca.veccat(*results)])
    states = np.random.default_rng(0).normal(size=(2, 2000)) * [[4], [0.7]]
    serial = both.map(2000)(states).full()
    assert 0 < serial[-1].mean() < 1
    np.testing.assert_array_equal(both.map(2000, "thread", 8)(states[:, ::-1]).full()[:, ::-1], serial)
    maps = [both.map(500) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        parts = pool.map(lambda f, part: f(part).full(), maps, np.hsplit(states, 4))
    np.testing.assert_array_equal(np.hstack(list(parts)), serial)
    assert float(second([3, 0])[2]) == pytest.approx(optimum(cart(costs=[{"Q": 1, "R": 7}]))[0], rel=1e-6)


def test_opti_gets_second_derivatives():
    function, opti = cart().controller(compile=False).to_function(compile=True), ca.Opti()
    speed = opti.variable()
    opti.minimize(function(x=ca.vertcat(1, speed))["cost"])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    best, case = opti.solve().value(speed), cart()
    costs = [optimum(replace(case, x0=np.array([1, best + step])))[0] for step in (0, -0.01, 0.01)]
    assert costs[0] < min(costs[1:])


def test_saved_function_loads_on_this_machine(tmp_path):
    cart().controller(compile=False).to_function(compile=True).save(str(tmp_path / "saved.casadi"))
    script = "import casadi; print(float(casadi.Function.load('saved.casadi')(x=[3, 0])['cost']))"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert float(printed) == pytest.approx(optimum(cart())[0], rel=1e-6)


def test_it_has_the_whole_reach_and_passes_the_deadline_on():
    parts = cart(limits={"u_min": -1, "u_max": 1}).parts()
    parts["decrease"] = fm.design_weights(
        parts["system"], cost=parts["cost"], constraints=parts["constraints"]
    )
    mpc, x, warm = fm.FlexMPC(**parts, horizon=5), np.array([200.0, 0]), 0
    function = mpc.to_function(warm_start=True, derivatives=False, compile=True)
    for _ in range(5):
        plan, result = mpc.solve(x), function(x=x, warm=warm)
        np.testing.assert_allclose(result["inputs"].full().T, plan.inputs, atol=1e-9)
        assert (plan.certified, result["steps"]) == (True, plan.steps)
        x, warm = plan.states[plan.steps], result["warm_next"]


def test_without_a_compiler_it_warns_and_is_the_graph(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("FLEXMPC_CACHE", str(tmp_path))
    monkeypatch.setattr(unavailable, "_warned", threading.Event())
    with pytest.warns(RuntimeWarning, match="no working C compiler"):
        function = cart().controller(compile=False).to_function(derivatives=False, compile=True)
    assert float(function([3, 0])[2]) == pytest.approx(optimum(cart())[0], rel=1e-6)


def test_nonlinear_derivatives_with_a_bound_a_function_and_the_adc_active():
    cost = fm.Cost(Q=1, R=0.1, input_rate=0.05, stage=lambda x, u: 3 * (1 - ca.cos(2 * x[0])))
    limits = fm.Constraints(-9, 9, path=lambda x, u: x[1] ** 2 + 0.3 * x[0] ** 2 - 0.9)
    decrease = fm.AverageDecrease(weights=LAST_STEP, epsilon=0.97, V=lambda x: ca.sumsqr(x) + x[0] ** 4)
    mpc = fm.FlexMPC(pendulum(), cost, decrease, constraints=limits, compile=False)
    function = plan_of(mpc.to_function(["R", "parameters", "x_ref", "u_ref"], compile=True))
    point = {"x": np.array([0.7, 0.1]), "R": 0.1, "parameters": 9.81, "u_prev": -1.0}
    plan = mpc.solve(point["x"], u_prev=-1)
    angle, speed = plan.states.T
    level = angle**2 + speed**2 + angle**4
    active = [plan.inputs.min(), np.max(speed**2 + 0.3 * angle**2), level[-1] / level[0]]
    assert active == pytest.approx([-9, 0.9, 0.03])
    np.testing.assert_allclose(function(**point)["plan"].full().ravel(), [*plan.inputs.ravel(), plan.cost])
    for name, way in {"x": np.array([1, -0.5]), "R": 1, "parameters": 1, "u_prev": 1}.items():
        assert_derivatives_match(function, point, {name: way})
    point |= {"x_ref": np.array([0.1, 0]), "u_ref": -9.81 * np.sin(0.1)}
    assert_derivatives_match(function, point, {"x_ref": np.array([1, 0]), "u_ref": -9.81 * np.cos(0.1)})


def test_derivatives_are_those_of_the_best_start_and_not_of_the_last():
    """x must jump over a gap. Each step at which it may do that is a local optimum."""
    system, limits = fm.LinearSystem([[1]], [1]), fm.Constraints(path=lambda x, u: 0.25 - (x - 1) ** 2)
    mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=6, terminal=1), 5, limits, restarts=3, compile=False)
    function = plan_of(mpc.to_function(compile=True))
    for x in (1.9, 2.3, 2.8, 3.4):
        assert np.abs(mpc.solve([x]).states - 1).min() == pytest.approx(0.5)
        assert_derivatives_match(function, {"x": x}, {"x": 1}, step=1e-3)


def test_what_cannot_be_compiled_says_why():
    with pytest.raises(ValueError, match=r"compile=True .* call an integrator"):
        fm.FlexMPC(pendulum(method="cvodes"), fm.Cost(Q=1, R=1), halving()).to_function(compile=True)
    with pytest.raises(ValueError, match=r"compile=True .* solver='riccati'"):
        cart().controller(solver="ipopt").to_step_function(compile=True)
    with pytest.raises(TypeError, match="compile must be True or False"):
        cart().controller(compile=False).to_function(compile="yes")
