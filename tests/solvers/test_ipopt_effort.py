"""IPOPT on convex problems: the form that it is given, and the iterations that it takes."""

import casadi as ca
import numpy as np
import pytest
from extreme_weights import extreme_case, overcharge
from random_cases import random_case
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm
from flexmpc_casadi.solvers.nlp.quadratic import QuadraticForm


@pytest.mark.parametrize("kind", ["tracking", "soft", "standard"])
def test_coefficients_give_the_values_and_derivatives_of_the_nlp(kind):
    nlp = random_case(kind, 0).controller(solver="ipopt")._runner.engine.assembly.nlp.nlp
    w, p = nlp.nlp.sx_in()
    f, g = nlp.nlp(w, p)
    rng = np.random.default_rng(0)
    point, given, duals = (rng.uniform(0.5, 2, part.numel()) for part in (w, p, g))
    hessian = ca.triu(ca.hessian(3 * f + ca.dot(duals, g), w)[0])
    expected = ca.Function("plain", [w, p], [f, ca.gradient(f, w), g, ca.jacobian(g, w), hessian])

    form = QuadraticForm(nlp)
    arguments, functions = (point, form.coefficients(given)), form.derivatives
    found = [*functions["grad_f"](*arguments), *functions["jac_g"](*arguments)]
    found.append(functions["hess_lag"](*arguments, 3, duals))
    for value, right in zip(found, expected(point, given), strict=True):
        assert value.nnz() <= right.nnz() or value.is_column()
        np.testing.assert_allclose(value.full(), right.full(), rtol=1e-10, atol=1e-10)


def test_solves_away_from_the_bounds_take_few_iterations():
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    S = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    cost, limits = fm.Cost(Q=1, R=1, terminal=S), fm.Constraints(-5, 5)
    mpc, x = fm.StandardMPC(fm.LinearSystem(A, B), cost, 10, limits, "ipopt"), np.array([1.0, 0])
    for k in range(5):
        plan = mpc.solve(x)
        assert plan.cost == pytest.approx(x @ S @ x, rel=1e-8)
        assert plan.iterations <= (2 if k else 4)
        x = plan.states[1]


@pytest.mark.parametrize(("kind", "seed"), [("switched", 3), ("tracking", 9)])
def test_weights_too_far_apart_for_the_quick_start_are_solved(kind, seed):
    case = extreme_case(kind, seed)
    plan = case.plan(case.controller(solver="ipopt"))
    assert plan.status == "optimal"
    assert overcharge(case, plan) < 1e-6
