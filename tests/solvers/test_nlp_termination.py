"""What becomes of a solve that IPOPT or Fatrop cannot finish, and the options that they are given."""

import subprocess
import sys
from itertools import accumulate

import casadi as ca
import numpy as np
import pytest
from oracle import optimum
from plants import cart
from scipy.optimize import minimize

import flexmpc_casadi as fm
from flexmpc_casadi.solvers.interface import Budget
from flexmpc_casadi.solvers.nlp.return_status import explain_ending

# At x = -1 the value is finite and the slope is not. Every guess passes the check.
DRAINING = fm.NonlinearSystem(lambda x, u: x + 0.2 * (u + 1 - ca.sqrt(x + 1)), 1, 1)


def draining(**options):
    return fm.StandardMPC(DRAINING, fm.Cost(Q=1, R=1), 4, fm.Constraints(-1, 1), **options)


def ending(mpc):
    return explain_ending(mpc._runner.memory)


@pytest.mark.parametrize("guess", [None, np.ones((4, 1))])
@pytest.mark.parametrize("name", ["sqp", "ipopt"])
def test_guess_at_a_nan_derivative_is_no_plan(name, guess):
    mpc = draining(solver=name, compile=False)
    with pytest.raises(fm.SolverError, match="derivative, is NaN"):
        mpc.solve([-1], guess=guess)
    assert mpc.solve([-0.9]).status == "optimal"
    assert ending(mpc) is None


def test_function_is_not_ok_at_a_nan_derivative():
    function = draining().to_function(derivatives=False)
    assert [float(function(x=x)["ok"]) for x in (-1, -0.9)] == [0, 1]


def test_fatrop_returns_from_nan_values_and_derivatives():
    script = """
import casadi as ca, flexmpc_casadi as fm
system = fm.NonlinearSystem(lambda x, u: x + 0.2 * (u + 1 - ca.sqrt(x + 1)), 1, 1)
mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 4, fm.Constraints(-1, 1), "fatrop", restarts=2)
for x in (-1, -2):
    try:
        print(mpc.solve([x]).cost)
    except fm.SolverError:
        print("nan")
"""
    # In a process of its own, since nothing else can stop Fatrop.
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert run.stderr == ""

    def cost(inputs):
        levels = accumulate(inputs[:-1], lambda x, u: x + 0.2 * (u + 1 - np.sqrt(x + 1)), initial=-1)
        return sum(x**2 for x in levels) + inputs @ inputs

    least = minimize(cost, np.zeros(4), bounds=[(-1, 1)] * 4).fun
    np.testing.assert_allclose(np.array(run.stdout.split(), float), [least, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"linear_solver": "ma57", "hsllib": "no_such_library"}, "failed", "Invalid_Option"),
        ({"max_cpu_time": 1e-12}, "time_limit", "raise max_cpu_time"),
        ({"ipopt.max_iter": 0}, "iteration_limit", "raise max_iter in"),
    ],
)
def test_ipopt_that_never_starts_says_why(options, status, words):
    mpc = draining(solver_options=options, max_iterations=1000)
    with pytest.raises(fm.SolverError) as caught:
        mpc.solve([0.5])
    assert caught.value.status == status
    assert words in ending(mpc)


def test_limits_of_the_controller_need_no_explanation(solver):
    mpc = cart().controller(solver=solver, time_limit=1e-9)
    with pytest.raises(fm.SolverError, match="time_limit"):
        mpc.solve([4, 0])
    assert ending(mpc) is None


@pytest.mark.parametrize("name", ["ipopt", "fatrop"])
def test_options_in_the_forms_of_casadi(name, capfd):
    case = cart(costs=[{"Q": 1, "R": 1, "input_l1": 1}], limits={})
    forms = [{"mu_init": 1e4}, {f"{name}.mu_init": 1e4, "print_time": 0}, {name: {"mu_init": 1e4}}]
    default, *plans = (case.plan(case.controller(solver=name, solver_options=form)) for form in ({}, *forms))
    assert plans[0].iterations == plans[1].iterations == plans[2].iterations != default.iterations
    assert plans[2].cost == pytest.approx(optimum(case)[0], rel=1e-6)
    assert capfd.readouterr() == ("", "")
    for wrong in ({f"{name}.toll": 1}, {name: {"toll": 1}}, {"snopt.tol": 1}):
        with pytest.raises(ValueError, match="solver_options were refused"):
            case.controller(solver=name, solver_options=wrong)


def test_a_time_limit_does_not_mark_later_plans():
    case = cart()
    mpc = case.controller(time_limit=1e-9)
    with pytest.raises(fm.SolverError, match="time_limit"):
        mpc.solve(case.x0)
    mpc._runner.memory[Budget.time_limit] = 100
    assert mpc.solve(1e-3 * case.x0).status == "optimal"
