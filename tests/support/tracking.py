"""Seeded plants with outputs, and tracking problems stated again in cvxpy."""

import cvxpy as cp
import numpy as np

import flexmpc_casadi as fm

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
COST = fm.Cost(output=1, input_rate=0.5)


def plant(seed, n=4, p=2, outputs=2, radius=0.9):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return fm.LinearSystem(A, rng.normal(size=(n, p)), C=rng.normal(size=(outputs, n)), E=rng.normal(size=n))


def with_gain(system, gain):
    return fm.LinearSystem(system.A, gain * system.B, system.dt, C=system.C, E=system.E)


def flexible(system, limits=None, cost=COST, horizon=10, **options):
    return fm.FlexMPC(system, cost, fm.design_weights(system, order=5, cost=cost), horizon, limits, **options)


def nearest_outputs(system, y_ref, d, u_max, x_max, weight=1):
    """Of all steady states within the bounds."""
    x, u = cp.Variable(system.n_states), cp.Variable(system.n_inputs)
    rest = x == system.A @ x + system.B @ u + system.E @ d
    miss = cp.norm(cp.multiply(np.sqrt(weight), system.C @ x - y_ref))
    problem = cp.Problem(cp.Minimize(miss), [rest, cp.abs(u) <= u_max, cp.abs(x) <= x_max])
    problem.solve(cp.CLARABEL)
    return None if x.value is None else system.C @ x.value


def best_inputs(models, x0, cost, limits=lambda x, u: [], d=None):
    """`models` has the system of each step; `cost` and `limits` are functions of all states and inputs."""
    x, u = cp.Variable((len(models) + 1, len(x0))), cp.Variable((len(models), models[0].n_inputs))
    steps = [
        x[j + 1] == model.A @ x[j] + model.B @ u[j] + (0 if d is None else model.E @ d[j])
        for j, model in enumerate(models)
    ]
    problem = cp.Problem(cp.Minimize(cost(x, u)), [x[0] == x0, *steps, *limits(x, u)])
    problem.solve(cp.CLARABEL, **TIGHT)
    return problem.value, u.value


def tracking_cost(system, y_ref):
    """COST, after a previous input of 0."""

    def cost(x, u):
        steps = u.shape[0]
        changes = (np.eye(steps) - np.eye(steps, k=-1)) @ u
        wanted = np.broadcast_to(y_ref, (steps, system.n_outputs))
        return cp.sum_squares(x[:-1] @ system.C.T - wanted) + 0.5 * cp.sum_squares(changes)

    return cost
