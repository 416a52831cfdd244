"""The level under constraints, against a separate statement of the online problem."""

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
from design_oracles import cart, on_level_set, random_plant, random_signal

import flexmpc_casadi as fm
from flexmpc_casadi.design.certificate import objection


def feasible_plan(system, decrease, x0, window, conditions, pull=0.0):
    """States and inputs that meet the decrease and `conditions(X, U)`, or None.

    `pull` weighs the inputs linearly, which drives the plan to the edge of what is allowed.
    """
    N, size = len(window), np.sqrt(x0 @ decrease.P @ x0)
    root = np.linalg.cholesky(decrease.P)
    Z, U = cp.Variable((N + 1, len(x0))), cp.Variable((N, system.n_inputs))
    X = Z @ (size * np.linalg.inv(root))
    rules = [Z[0] == x0 @ root / size, *conditions(X, U)]
    for j, mode in enumerate(system.modes[index] for index in window):
        rules.append(Z[j + 1] == (mode.A @ X[j] + mode.B @ U[j]) @ root / size)
    weighted = cp.multiply(np.sqrt(decrease.weights)[:, None], Z[1 : decrease.order + 1])
    rules.append(cp.norm(weighted, "fro") <= np.sqrt(1 - decrease.epsilon))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(pull, U))), rules)
    problem.solve(cp.CLARABEL)
    return (X.value, U.value) if problem.status == "optimal" else None


@pytest.mark.parametrize("seed", range(0, 64, 9))
def test_every_solve_from_the_edge_of_the_level_set_is_feasible(seed):
    system, switching = random_plant(seed)
    rng, n, p = np.random.default_rng(seed), system.n_states, system.n_inputs
    F, C, D = rng.normal(size=(3, n)), rng.normal(size=(1, n)), rng.normal(size=(1, p))
    constraints = fm.Constraints(-0.5, 2, x_max=3, C=C, D=D, y_min=-1, terminal_set=(F, 1))
    decrease = fm.design_weights(system, cost=fm.Cost(1, 1), switching=switching, constraints=constraints)
    level = decrease.certificate.level
    assert 0 < level < np.inf

    def conditions(X, U):
        return [U >= -0.5, U <= 2, X[1:] <= 3, X[:-1] @ C.T + U @ D.T >= -1, F @ X[-1] <= 1]

    for horizon in (decrease.order, 2 * decrease.order + 3):
        window = random_signal(system, switching, horizon, rng)
        assert feasible_plan(system, decrease, on_level_set(decrease.P, level, rng), window, conditions)


@pytest.mark.parametrize("order", [1, 6])
def test_the_level_is_attained_by_its_feedback_and_is_close_to_the_true_one(order):
    system = fm.SwitchedSystem([cart()])
    decrease = fm.design_weights(system, order, cost=fm.Cost(1, 1), constraints=fm.Constraints(-1, 1))
    level, angles = decrease.certificate.level, np.linspace(0, np.pi, 721)
    edge = np.linalg.solve(np.linalg.cholesky(decrease.P).T, [np.cos(angles), np.sin(angles)]) * level**0.5
    X, largest = edge, 0.0
    for K in decrease.certificate.gains():
        largest, X = max(largest, np.abs(K @ X).max()), (cart().A + cart().B @ K) @ X
    assert 0.999 < largest <= 1
    plans = (
        feasible_plan(system, decrease, 1.5 * x, [0] * order, lambda X, U: [cp.abs(U) <= 1])
        for x in edge.T[::30]
    )
    assert not all(plans)


def test_the_level_allows_for_growth_at_the_last_step():
    # V falls at step 3, but some x_4 lie outside the level set that x_0 was in.
    A = 0.95 * np.array([[0.5, 1.3], [-0.577, 0.5]])
    decrease = fm.AverageDecrease(weights=[0, 0, 1, 0], epsilon=0.1)
    level = fm.certify(fm.LinearSystem(A, None), decrease, constraints=fm.Constraints(x_max=1)).level
    powers = [np.linalg.matrix_power(A, j) for j in range(1, 5)]
    reach = max(np.sum(power**2, axis=1).max() for power in powers)
    growth = np.linalg.norm(powers[-1], 2) ** 2
    assert growth > 1
    assert level == pytest.approx(1 / (reach * growth), rel=1e-3)


def test_rate_bounds_hold_whatever_input_the_last_plan_ended_on():
    system, rng = fm.SwitchedSystem([cart()]), np.random.default_rng(0)
    constraints = fm.Constraints(du_min=-0.1, du_max=0.1)
    decrease = fm.design_weights(system, 3, cost=fm.Cost(1, 1), constraints=constraints)
    x, previous = on_level_set(decrease.P, decrease.certificate.level, rng), np.zeros((1, 1))
    for _ in range(6):

        def conditions(X, U, previous=previous):
            return [cp.abs(cp.diff(cp.vstack([previous, U]))) <= 0.1]

        X, U = feasible_plan(system, decrease, x, [0] * 5, conditions, pull=rng.normal(size=(5, 1)))
        steps = 1 + np.argmin([state @ decrease.P @ state for state in X[1:4]])
        x, previous = X[steps], U[steps - 1 : steps]
        assert 0 < x @ decrease.P @ x < decrease.certificate.level


def test_a_wide_level_set_does_not_cost_the_decay():
    free, bounded = (
        fm.design_weights(cart(), cost=fm.Cost(1, 1), constraints=c) for c in (None, fm.Constraints(-1, 1))
    )
    assert bounded.epsilon > free.epsilon / 5


def test_without_reach_constraints_widen_the_level_set_of_a_cost_that_ignores_them():
    system, cost = fm.LinearSystem.from_continuous([[0, 1], [-1, 0]], [0, 1], 0.5), fm.Cost(1, 1e-4)
    constraints = fm.Constraints(-0.5, 0.5, -10, 10)
    aware = fm.design_weights(system, cost=cost, constraints=constraints, reach=0).certificate
    unaware = fm.certify(system, fm.design_weights(system, cost=cost), constraints=constraints)
    areas = [c.level / np.sqrt(np.linalg.det(c.decrease.P)) for c in (aware, unaware)]
    assert areas[0] > 10 * areas[1]


@pytest.mark.parametrize(
    "constraints", [fm.Constraints(), fm.Constraints(x_max=1, soft=10), fm.Constraints(u_max=np.inf)]
)
def test_constraints_that_cannot_bind_leave_the_level_infinite(constraints):
    assert fm.design_weights(cart(), constraints=constraints).certificate.level == np.inf


@pytest.mark.parametrize(
    ("system", "constraints", "reason"),
    [
        (cart(), fm.Constraints(u_min=0), "origin lies on a bound"),
        (cart(), fm.Constraints(u_min=0, u_max=1), "origin lies on a bound"),
        (cart(), fm.Constraints(x_min=[1, None]), "origin violates"),
        (cart(), fm.Constraints(path=lambda x, u: ca.sumsqr(x) - 1), "functions"),
        (cart(), fm.Constraints(terminal_set=lambda x: ca.sumsqr(x) - 1), "functions"),
        (fm.LinearSystem(2, [1, 1]), fm.Constraints(du_max=1), "full column rank"),
    ],
)
def test_nothing_is_claimed_where_nothing_is_proven(system, constraints, reason):
    with pytest.warns(UserWarning, match=reason):
        decrease = fm.design_weights(system, constraints=constraints)
    certificate = decrease.certificate
    assert certificate.level == 0
    assert reason in str(certificate)
    assert reason in objection(certificate, system, decrease, constraints, 10)
    assert objection(certificate, system, decrease, None, 10) is None
