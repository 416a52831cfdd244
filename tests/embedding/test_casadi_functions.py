import subprocess
import sys
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest
from oracle import optimum
from plants import LAST_STEP, cart, halving, paper_case, pendulum

import flexmpc_casadi as fm
from flexmpc_casadi import paper

CASES = {"problem1": paper_case(1), "problem2": paper_case(2), "bounded": cart()}


@cache
def function_of(name, solver):
    return CASES[name].controller(solver=solver).to_function()


def closed_loop(step, case, steps):
    """The states after 1..steps samples, from one mapaccum."""
    x, memory, mode = (
        ca.MX.sym("x", len(case.x0)),
        ca.MX.sym("memory", step.size1_in("memory")),
        ca.MX.sym("mode"),
    )
    u, memory_next, ok = step(x, memory)
    successor = ca.if_else(mode, case.A[-1] @ x + case.B[-1] @ u, case.A[0] @ x + case.B[0] @ u)
    loop = ca.Function("loop", [x, memory, mode], [successor, memory_next, ok]).mapaccum("run", steps, 2)
    states, _, ok = loop(case.x0, 0, np.arange(steps) % 2)
    assert ok.full().all()
    return states.full().T


@pytest.mark.parametrize("name", CASES)
def test_function_gives_the_plan_of_solve(name, any_solver, capfd):
    case, function = CASES[name], function_of(name, any_solver)
    mpc = case.controller(solver=any_solver, warm_start=False)
    for k, x in enumerate([case.x0, -1e-7 * case.x0, 0 * case.x0]):
        result, plan = function(x=x, **({"k": k} if name == "problem2" else {})), mpc.solve(x, k)
        np.testing.assert_allclose(result["inputs"].full().T, plan.inputs, atol=1e-7 * np.abs(x).max())
        assert (result["ok"], result["steps"], float(result["cost"])) == (
            1,
            plan.steps,
            pytest.approx(plan.cost),
        )
    failing = {"bounded": [{"x": [0, 2]}], "problem2": [{"x": 1, "k": -1}]}.get(name, [])
    for arguments in [{"x": np.nan}, {"x": np.inf}, *failing]:
        result = function(**arguments)
        assert (result["ok"], result["steps"]) == (0, 0)
        assert np.isnan(result["inputs"].full()).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", CASES)
def test_step_function_gives_the_closed_loop_of_simulate(name, solver):
    case = CASES[name]
    mpc = case.controller(solver=solver)
    states = closed_loop(mpc.to_step_function(derivatives=name == "bounded"), case, 30)
    np.testing.assert_allclose(states, mpc.simulate(case.x0, 30).states[1:], atol=1e-6)


def test_saved_functions_load_with_casadi_alone(tmp_path):
    expected = []
    for name in CASES:
        for solver in ("riccati", "ipopt"):
            function_of(name, solver).save(str(tmp_path / f"{len(expected)}.casadi"))
            expected.append(CASES[name].controller().solve(np.full(len(CASES[name].x0), 0.5)).cost)
    script = (
        "import sys, casadi; sys.modules['flexmpc_casadi'] = None\n"
        "for i in range(6): print(float(casadi.Function.load(f'{i}.casadi')(x=0.5)['cost']))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env={}, text=True)
    assert [float(line) for line in printed.split()] == pytest.approx(expected, rel=1e-7)
    assert not any(b"External" in path.read_bytes() for path in tmp_path.iterdir())


@pytest.mark.parametrize("parallel", ["serial", "thread"])
def test_map_keeps_a_failure_to_itself(parallel, solver):
    states = np.array([[1, 0], [0, 2], [2, 0.5]])
    _, _, costs, ok = function_of("bounded", solver).map(3, parallel)(states.T)
    assert ok.full().tolist() == [[1, 0, 1]]
    assert float(costs[2]) == pytest.approx(optimum(cart(x0=states[2]))[0], rel=1e-6)


def test_warm_start_passes_in_and_out():
    function = paper.problem2().controller(solver="ipopt", max_iterations=8).to_function(warm_start=True)
    roomy = paper.problem2().controller(solver="ipopt")
    first, x = roomy.to_function(warm_start=True)(x=[4, 5]), roomy.solve([4, 5]).states[1]
    warm = function(x=x, k=1, warm=first["warm_next"])
    assert float(warm["cost"]) == pytest.approx(roomy.solve(x, 1).cost, rel=1e-7)
    cold = function(x=x, k=1)
    assert not abs(float(cold["cost"] / warm["cost"]) - 1) < 1e-7


def test_relaxed_plans_are_marked_and_modes_can_be_announced():
    function = cart(epsilon=0.9).controller(on_failure="relax").to_function(derivatives=False)
    assert [(r["ok"], r["relaxed"]) for r in (function(x=[9, 1]), function(x=[1, 0]))] == [(1, 1), (1, 0)]
    function, modes = (
        paper.problem2().controller().to_function(["modes"], derivatives=False),
        [1, 1, 0] * 3 + [0],
    )
    assert float(function([4, 5], modes)[2]) == pytest.approx(
        optimum(paper_case(2, modes=modes))[0], rel=1e-6
    )
    assert function([4, 5], [7] * 10)[3] == function(x=[4, 5])["ok"] == 0


def test_omitted_or_indefinite_weights_are_not_ok():
    function = cart().controller().to_function(["Q", "R"], derivatives=False)
    weights = [
        {"Q": np.ones((2, 2)), "R": 0},
        {"Q": np.eye(2)},
        {"Q": np.eye(2), "R": -1},
        {"Q": 2 - np.eye(2), "R": 1},
    ]
    assert [float(function(x=[1, 0], **given)["ok"]) for given in weights] == [1, 0, 0, 0]


def assert_derivatives_match(symbol, results, point, step=1e-4):
    values = ca.Function("values", [symbol], [results])
    forward = ca.Function(
        "slopes", [symbol], [ca.jacobian(results, symbol), ca.gradient(results[-1], symbol)]
    )
    differences = np.hstack(
        [(values(point + e) - values(point - e)).full() for e in step * np.eye(len(point))]
    ) / (2 * step)
    jacobian, gradient = (result.full() for result in forward(point))
    np.testing.assert_allclose(jacobian, differences, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(gradient.ravel(), differences[-1], rtol=1e-4, atol=1e-4)
    assert np.abs(differences).max(axis=0).min() > 1e-3


@pytest.mark.parametrize(("epsilon", "active"), [(0.01, False), (0.8, True)])
def test_derivatives_by_state_reference_and_weights(epsilon, active, any_solver):
    case = cart(
        epsilon=epsilon, costs=[{"Q": 1, "R": 1, "input_l1": 1}], limits={"u_min": -0.45, "x_max": 50}
    )
    mpc = case.controller(solver=any_solver)
    z = ca.MX.sym("z", 6)
    result = mpc.to_function(["x_ref", "Q", "R", "input_l1"])(
        x=z[:2], x_ref=ca.vertcat(z[2], 0), Q=ca.diag(ca.vertcat(z[3], 0.1)), R=z[4], input_l1=z[5]
    )
    mpc.update(Q=[0.09, 0.1], R=1.5, input_l1=0.05)
    plan = mpc.solve([4, 0.6], x_ref=[0.5, 0])
    level = cart(x0=plan.states[0], x_ref=np.array([0.5, 0])).levels(plan.states)[-1]
    assert (level == pytest.approx(1 - epsilon)) == active
    assert_derivatives_match(
        z, ca.vertcat(result["inputs"].T, result["cost"]), np.array([4, 0.6, 0.5, 0.09, 1.5, 0.05])
    )


@pytest.mark.parametrize("name", CASES)
def test_derivatives_by_state_and_use_in_opti(name, solver):
    case, function = CASES[name], function_of(name, solver)
    x = ca.MX.sym("x", len(case.x0))
    result = function(x=x)
    assert_derivatives_match(x, ca.vertcat(result["inputs"].T, result["cost"]), case.x0 + 0.1)
    if name == "problem2":
        opti = ca.Opti()
        free = opti.variable()
        opti.minimize(function(x=ca.vertcat(4, free))["cost"])
        opti.set_initial(free, 4)
        opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
        best, mpc = opti.solve().value(free), case.controller()
        assert mpc.solve([4, best]).cost < min(mpc.solve([4, best + d]).cost for d in (-0.01, 0.01))


@pytest.mark.parametrize("terms", [{}, {"state_l1": 0.3}])
def test_derivatives_hold_the_bounds_that_the_solver_stays_off(terms, solver):
    # The penalty of the first steps dwarfs the rest of the cost, and with it the solver's tolerance grows.
    limits = {"u_min": -1, "u_max": 1, "x_max": np.array([np.inf, 1]), "soft": 1e6}
    case = cart(weights=None, costs=[{"Q": 1, "R": 1} | terms], limits=limits)
    x, step = ca.MX.sym("x", 2), np.array([1e-2, 0])
    inputs = case.controller(solver=solver, compile=False).to_function()(x=x)["inputs"].T
    slope = ca.Function("slope", [x], [ca.jtimes(inputs, x, ca.DM([1, 0]))])
    for x0 in np.array([[-2.06, 2.48], [-0.76, 1.87], [-1.43, 2.36]]):
        behind, here, ahead = (optimum(replace(case, x0=x0 + k * step))[1] for k in (-1, 0, 1))
        for difference in (here - behind, ahead - here):
            np.testing.assert_allclose(slope(x0), difference / step[0], atol=1e-2)


def test_memory_for_derivatives_is_linear_in_the_horizon():
    script = """
import resource, sys, flexmpc_casadi as fm
mpc = fm.StandardMPC(fm.LinearSystem([[1, 1], [0, 1]], [0, 1]), fm.Cost(Q=1, R=1), 500, compile=False)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
mpc.to_function()
unit = 1 if sys.platform == "darwin" else 1024
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * unit)
"""
    # 16 bytes for each entry of K, zero or not, would be 256 MB.
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 150e6


def test_standard_mpc_has_its_gain_at_the_origin(solver):
    x = ca.MX.sym("x", 2)
    inputs = cart(weights=None).controller(solver=solver).to_function()(x)[0]
    assert_derivatives_match(x, inputs[:, :3].T, np.zeros(2))


def test_derivatives_of_a_nonlinear_controller_by_its_parameters():
    function = fm.FlexMPC(pendulum(), fm.Cost(Q=0.01, R=1), halving()).to_function(["parameters"])
    z = ca.MX.sym("z", 3)
    inputs, _, cost, _ = function(z[:2], z[2])
    assert_derivatives_match(z, ca.vertcat(inputs.T, cost), np.array([0.5, 0.1, 9.0]))


def test_rate_terms_and_carried_inputs_become_arguments():
    decrease = fm.AverageDecrease(weights=LAST_STEP, V=lambda x, U: ca.sumsqr(x) + ca.sumsqr(U), q=1)
    mpc = fm.FlexMPC(cart().parts()["system"], fm.Cost(Q=1, input_rate=1), decrease)
    function, first = mpc.to_function(derivatives=False), mpc.solve([3, 0])
    assert function.name_in() == ["x", "u_prev", "carried"]
    result = function([1, 1], first.inputs[first.steps - 1], first.inputs[first.steps])
    np.testing.assert_allclose(result[0].full().T, mpc.solve([1, 1]).inputs, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_parametric_nlp(name):
    case = CASES[name]
    nlp = case.controller().to_nlp()
    p = np.zeros(nlp.problem["p"].numel())
    p[nlp.parameters["x"]] = case.x0
    if "modes" in nlp.parameters:
        p[nlp.parameters["modes"]] = case.modes
    solver = ca.nlpsol(
        "own", "ipopt", nlp.problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    found, (cost, inputs) = solver(p=p, **nlp.bounds), optimum(case)
    assert float(found["f"]) == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(found["x"].full()[nlp.variables["inputs"]], inputs, atol=1e-3)
    assert float(found["g"][nlp.constraints["decrease"]]) <= 1e-6


def test_decrease_as_a_constraint_in_opti():
    case, opti = CASES["problem2"], ca.Opti()
    X, U = opti.variable(2, 11), opti.variable(1, 10)
    opti.minimize(ca.sumsqr(X[:, :10]) + 5 * ca.sumsqr(U))
    opti.subject_to([X[:, 0] == case.x0, paper.problem2().decrease.residual(X) <= 0])
    opti.subject_to([X[:, j + 1] == case.A[j % 2] @ X[:, j] + case.B[0] @ U[:, j] for j in range(10)])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert opti.solve().value(opti.f) == pytest.approx(748.25125, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "inputs", "words"),
    [
        ({"rule": lambda values, descents: 1}, [], "rule is a Python"),
        ({}, ["A"], "inputs must be one of"),
        ({}, ["state_l1"], "does not have"),
    ],
)
def test_what_cannot_be_a_function_says_why(options, inputs, words):
    with pytest.raises(ValueError, match=words):
        cart().controller(**options).to_function(inputs)
