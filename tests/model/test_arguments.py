import re
import subprocess
import sys

import casadi as ca
import control
import numpy as np
import pytest
import scipy.signal
from plants import assert_same_plan, cart, halving

import flexmpc_casadi as fm
from flexmpc_casadi import paper

A, B = [[1, 1], [0, 1]], [[0], [1]]
SYSTEM, COST = fm.LinearSystem(A, B), fm.Cost(Q=1, R=1)


def flex(system=SYSTEM, cost=COST, **options):
    return fm.FlexMPC(system, cost, options.pop("decrease", halving()), **options)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form", [list, np.array, np.matrix, ca.DM, lambda value: np.array(value, dtype=np.float32)]
)
@pytest.mark.parametrize("column", [False, True])
def test_all_array_forms_give_the_same_plan(form, column):
    def vector(entries):
        return form([[entry] for entry in entries] if column else entries)

    def plan(matrix, vector, B):
        decrease = fm.AverageDecrease(sigma=vector([0] * 9 + [10]), epsilon=0.5, P=matrix([[2, 1], [1, 2]]))
        constraints = fm.Constraints(u_min=-1, u_max=vector([1]), x_min=vector([-9, -1]))
        cost = fm.Cost(Q=vector([1, 2]), R=matrix([[3]]))
        return fm.FlexMPC(fm.LinearSystem(matrix(A), B), cost, decrease, 10, constraints).solve(
            vector([4, 0])
        )

    def clean(value):
        return np.array(value, dtype=float)

    assert_same_plan(
        plan(form, vector, form(B) if column or form is np.matrix else form([0, 1])),
        plan(clean, clean, clean(B)),
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fm.LinearSystem([[1, np.nan], [0, 1]], B), "A contains NaN"),
        (lambda: fm.LinearSystem([[1, 0, 0], [0, 1, 0]], B), "A must be a square matrix"),
        (lambda: fm.LinearSystem([[1, 0], [0]], B), "A must be a rectangular"),
        (lambda: fm.LinearSystem(A, [1, 2, 3]), "B must have one row per state"),
        (lambda: fm.LinearSystem(A, [1j, 0]), "B must hold real numbers"),
        (lambda: fm.LinearSystem(A, B, dt=0), "dt must be one positive"),
        (lambda: fm.LinearSystem(A, B, state_names=["a"]), "state_names must be 2"),
        (lambda: fm.LinearSystem(np.eye(301), np.ones(301)), "the limit is 300"),
        (lambda: fm.SwitchedSystem([SYSTEM, SYSTEM], [0, 2]), "schedule holds the unknown mode 2"),
        (lambda: fm.SwitchedSystem([SYSTEM, SYSTEM], [1, -1]), "schedule holds the unknown mode -1"),
        (lambda: fm.SwitchedSystem([SYSTEM, fm.LinearSystem(1, 1)]), "modes[1] has 1"),
        (lambda: fm.Cost(Q=[[1, 2], [2, 1]]), "Q must be positive semidefinite"),
        (lambda: fm.Cost(Q=[[1e12, 0], [0, -1e-3]]), "Q must be positive semidefinite"),
        (lambda: fm.Cost(Q=[[1, 1], [0, 1]]), "Q must be symmetric"),
        (lambda: fm.Cost(R=-1), "R must be positive semidefinite"),
        (lambda: fm.Cost(state_l1=[1, -1]), "state_l1 must not be negative"),
        (lambda: fm.Constraints(u_min=1, u_max=0), "u_min exceeds u_max"),
        (lambda: fm.Constraints(x_max=[1, np.nan]), "x_max contains NaN"),
        (lambda: fm.Constraints(x_max=-np.inf), "x_max holds -inf"),
        (lambda: fm.Constraints(C=[1, 0]), "C (and D) go together"),
        (lambda: fm.Constraints(state_polytope=(np.eye(2), [1, 2, 3])), "state_polytope must be (F, f)"),
        (lambda: fm.AverageDecrease(sigma=paper.problem1().decrease.weights), "pass those as weights="),
        (lambda: fm.AverageDecrease(weights=[0.4, 0.4]), "weights must sum to at least 1"),
        (lambda: fm.AverageDecrease(weights=[2, -1]), "weights must not be negative"),
        (lambda: fm.AverageDecrease(weights=[1], sigma=[1]), "exactly one of"),
        (lambda: fm.AverageDecrease(weights=[1], epsilon=1), "epsilon must lie strictly"),
        (lambda: fm.AverageDecrease(weights=[1], P=[1, 0]), "P must be positive definite"),
        (lambda: flex(horizon=9), "order 10, above horizon=9"),
        (lambda: flex(horizon=10**9), "horizon must be between 1 and 2000"),
        (lambda: flex(horizon=10.5), "horizon must be an integer"),
        (lambda: flex(fm.LinearSystem(np.eye(200), np.ones(200)), horizon=2000), "beyond the size limit"),
        (lambda: flex(fm.LinearSystem(A, None)), "system has no inputs"),
        (lambda: flex(A), "system must be a LinearSystem"),
        (lambda: flex(cost=fm.Cost(Q=np.eye(3))), "Q must have shape (2, 2)"),
        (lambda: flex(cost=[COST, COST]), "cost must be one Cost or a list of 1"),
        (lambda: flex(constraints=fm.Constraints(x_max=[1, 2, 3])), "x_max must be a scalar or have 2"),
        (lambda: flex(decrease=[1.0]), "decrease must be an AverageDecrease"),
        (lambda: flex(rule="best"), "rule must be one of 'max_descent'"),
        (lambda: flex(solver="osqp"), "solver must be one of"),
        (lambda: flex(on_failure="ignore"), "on_failure must be one of"),
        (lambda: flex(max_iterations=0), "max_iterations must be at least 1"),
        (lambda: flex(solver="ipopt", solver_options={"toll": 1}), "solver_options were refused"),
        (lambda: flex(solver="fatrop", solver_options={"toll": 1}), "solver_options were refused"),
        (lambda: flex().solve([1, 2, 3]), "x must be a vector of shape (2,)"),
        (lambda: flex().solve(np.array([1, np.nan])), "x contains NaN"),
        (lambda: flex().solve(np.array([1, np.inf])), "x contains NaN or inf"),
        (lambda: flex().solve("12"), "x must hold real numbers"),
        (lambda: flex().solve(ca.MX.sym("x", 2)), "to_function"),
        (lambda: flex().solve([1, 2], k=-1), "k must be at least 0"),
        (lambda: flex().solve([1, 2], modes=[0] * 10), "modes is only for a SwitchedSystem"),
        (lambda: flex().solve([1, 2], x_ref=[1, 1]), "is no equilibrium"),
        (lambda: flex().solve([1, 2], x_ref=[1, 0], u_ref=1), "no equilibrium with u_ref = [1.]"),
        (lambda: flex().solve([1, 2], x_ref=np.ones((11, 2))), "Trajectory"),
        (lambda: flex(fm.SwitchedSystem([SYSTEM, SYSTEM])).solve([1, 2]), "modes is needed"),
        (lambda: paper.problem2().controller().solve([1, 2], modes=[0, 1]), "modes must have at least 10"),
        (
            lambda: paper.problem2().controller().solve([1, 2], modes=[2] * 10),
            "modes holds the unknown mode 2",
        ),
        (lambda: paper.problem2().controller().solve([1, 2], modes=np.full(10, -1)), "the unknown mode -1"),
        (lambda: flex().simulate([1, 2], -1), "steps must be between"),
        (lambda: flex().simulate([1, 2], 5, noise=np.zeros((4, 2))), "noise must have a row for each"),
        (
            lambda: flex().simulate([1, 2], 5, plant=fm.LinearSystem(1, 1)),
            "plant must have the model's 2 states",
        ),
        (lambda: flex().update(system=3, A=1), "system must be as in"),
        (lambda: flex().update(B=None), "A and B must keep 2 states"),
        (lambda: flex().export_c(None), "directory must be a string"),
        (lambda: flex().update(horizon=3), "cannot change 'horizon'"),
        (lambda: flex().update(system=fm.LinearSystem(1, 1)), "system must keep its 2 states"),
    ],
)
def test_bad_input_is_named(make, words, capfd):
    with pytest.raises((ValueError, TypeError), match=re.escape(words)):
        make()
    assert capfd.readouterr() == ("", "")


def test_four_digit_weights_are_scaled_up_with_a_warning():
    with pytest.warns(UserWarning, match="scaled up"):
        decrease = fm.AverageDecrease(weights=[0.3333] * 3)
    assert decrease.sigma == pytest.approx([1, 1, 1], abs=1e-15)


def test_callers_arrays_are_neither_changed_nor_kept(solver, capfd):
    case = cart()
    arrays = [*case.A, *case.B, case.x0, case.limits["x_min"], case.costs[0]["Q"]]
    copies = [array.copy() for array in arrays]
    mpc = case.controller(solver=solver)
    plan = mpc.solve(case.x0)
    mpc.simulate(case.x0, 5)
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)
        array *= 7
    mpc.reset()
    assert_same_plan(mpc.solve(copies[2]), plan)
    assert capfd.readouterr() == ("", "")


def test_models_are_frozen():
    with pytest.raises(AttributeError, match="frozen"):
        SYSTEM.A = np.eye(2)
    with pytest.raises(ValueError, match="read-only"):
        SYSTEM.A[0, 0] = 2


def test_zero_order_hold_and_state_space_objects():
    continuous = ([[0, 1], [-2, -0.3]], [[0], [1]], [[1, 0]], [[0]])
    expected = scipy.signal.cont2discrete(tuple(map(np.array, continuous)), 0.2)
    named = control.ss(*continuous, states=["angle", "rate"])
    systems = [
        fm.LinearSystem.from_continuous(*continuous[:2], 0.2),
        fm.LinearSystem.from_statespace(scipy.signal.StateSpace(*continuous), 0.2),
        fm.LinearSystem.from_statespace(scipy.signal.StateSpace(*expected[:4], dt=0.2)),
        fm.LinearSystem.from_statespace(named.sample(0.2)),
        fm.LinearSystem.from_statespace(named, dt=0.2),
    ]
    for system in systems:
        np.testing.assert_allclose(np.hstack([system.A, system.B]), np.hstack(expected[:2]), atol=1e-14)
        assert system.dt == 0.2
    assert systems[-1].state_names == ("angle", "rate")
    with pytest.raises(ValueError, match="dt is needed"):
        fm.LinearSystem.from_statespace(named)
    with pytest.raises(ValueError, match="already sampled"):
        fm.LinearSystem.from_statespace(named.sample(0.2), dt=0.1)


def test_import_is_light():
    script = "import sys, flexmpc_casadi; print(sorted({'cvxpy', 'matplotlib', 'scipy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
