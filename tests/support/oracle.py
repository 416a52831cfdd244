"""The optimal control problem stated again, in cvxpy and NumPy, with no code from the solvers."""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import flexmpc_casadi as fm


@dataclass
class Case:
    """Plain arrays: `A`, `B` and `costs` have one entry per mode; the dicts are constructor arguments."""

    A: list
    B: list
    costs: list
    x0: np.ndarray
    horizon: int
    weights: np.ndarray | None = None
    epsilon: float = 1e-3
    P: np.ndarray | None = None
    limits: dict = field(default_factory=dict)
    modes: list | None = None
    x_ref: np.ndarray | None = None
    u_ref: np.ndarray | None = None
    u_prev: np.ndarray | None = None

    def __post_init__(self):
        n, p = self.B[0].shape
        self.P = np.eye(n) if self.P is None else self.P
        self.modes = [0] * self.horizon if self.modes is None else self.modes
        self.u_prev = np.zeros(p) if self.u_prev is None else self.u_prev

    def references(self):
        """One row per stage."""
        (n, p), N = self.B[0].shape, self.horizon
        x_ref = np.zeros(n) if self.x_ref is None else self.x_ref
        u_ref = np.zeros(p) if self.u_ref is None else self.u_ref
        return np.broadcast_to(x_ref, (N + 1, n)), np.broadcast_to(u_ref, (N, p))

    def parts(self):
        systems = [fm.LinearSystem(A, B) for A, B in zip(self.A, self.B, strict=True)]
        costs = [fm.Cost(**cost) for cost in self.costs]
        parts = {
            "system": systems[0] if len(systems) == 1 else fm.SwitchedSystem(systems, self.modes),
            "cost": costs[0] if len(costs) == 1 else costs,
            "constraints": fm.Constraints(**self.limits),
        }
        if self.weights is not None:
            parts["decrease"] = fm.AverageDecrease(weights=self.weights, epsilon=self.epsilon, P=self.P)
        return parts

    def controller(self, **options):
        kind = fm.StandardMPC if self.weights is None else fm.FlexMPC
        return kind(**self.parts(), horizon=self.horizon, **options)

    def plan(self, mpc):
        moving = self.x_ref is not None and self.x_ref.ndim == 2
        return mpc.solve(
            self.x0, x_ref=fm.Trajectory(self.x_ref) if moving else self.x_ref, u_prev=self.u_prev
        )

    def rollout(self, inputs):
        states = [self.x0]
        for mode, u in zip(self.modes, inputs, strict=True):
            states.append(self.A[mode] @ states[-1] + self.B[mode] @ u)
        return np.array(states)

    def levels(self, states):
        """V(x_j) / V(x_0)."""
        deviations = states - self.references()[0]
        deviations = deviations / np.abs(deviations[0]).max()
        values = np.einsum("ji,ik,jk->j", deviations, self.P, deviations)
        return values / values[0]


def excesses(case, x, u):
    """(hard, soft): lists of expressions that must not exceed 0. Works on arrays and on cvxpy variables."""
    limits = case.limits
    hard, on_states = [], []

    def box(target, letter, values, columns=True):
        for side, sign in (("min", -1), ("max", 1)):
            bound = np.broadcast_to(
                np.array(limits.get(f"{letter}_{side}", np.inf), dtype=float), values.shape
            )
            if (keep := np.flatnonzero(np.isfinite(bound[0]) & columns)).size:
                target.append(sign * (values[:, keep] - bound[:, keep]))

    def polytope(target, name, values):
        if name in limits:
            F, f = limits[name]
            target.append(values @ F.T - np.tile(f, (values.shape[0], 1)))

    box(hard, "u", u)
    box(hard, "du", _changes(case, u))
    polytope(hard, "input_polytope", u)
    polytope(hard, "terminal_set", x[-1:])
    box(on_states, "x", x[1:])
    polytope(on_states, "state_polytope", x[1:])
    if "C" in limits:
        direct = limits["D"].any(axis=1)
        box(on_states, "y", x[:-1] @ limits["C"].T + u @ limits["D"].T, direct)
        box(on_states, "y", x[1:] @ limits["C"].T, ~direct)
    return (hard, on_states) if "soft" in limits else (hard + on_states, [])


def _changes(case, u):
    N = case.horizon
    return (np.eye(N) - np.eye(N, k=-1)) @ u - np.outer(np.eye(N)[0], case.u_prev)


def _root(weight, size):
    weight = np.asarray(weight, dtype=float)
    values, vectors = np.linalg.eigh(weight if weight.ndim == 2 else np.diag(np.broadcast_to(weight, size)))
    return np.sqrt(values.clip(0))[:, None] * vectors.T


def optimum(case, least_average=False, first_input=lambda u: []):
    """(value, inputs), or (inf, None) if infeasible. `least_average` minimises the average of V / V(x_0).

    `first_input` gives further constraints on u_0.
    """
    (n, p), N = case.B[0].shape, case.horizon
    x, u = cp.Variable((N + 1, n)), cp.Variable((N, p))
    x_ref, u_ref = case.references()
    hard, soft = excesses(case, x, u)
    constraints = [x[0] == case.x0, *(excess <= 0 for excess in hard), *first_input(u[0])]
    objective = sum(case.limits["soft"] * cp.sum(cp.pos(excess)) for excess in soft)
    dx, du = x - x_ref, u - u_ref
    for mode in set(case.modes):
        now = np.flatnonzero(np.array(case.modes) == mode)
        constraints.append(x[now + 1] == x[now] @ case.A[mode].T + u[now] @ case.B[mode].T)
        cost = case.costs[mode % len(case.costs)]
        squared = {"Q": dx[now], "R": du[now], "input_rate": _changes(case, u)[now]}
        for name, values in (squared | ({"terminal": dx[N:]} if N - 1 in now else {})).items():
            if name in cost:
                objective += cp.sum_squares(values @ _root(cost[name], values.shape[1]).T)
        for name, values in (("state_l1", dx[now]), ("input_l1", du[now])):
            if name in cost:
                objective += cp.sum(cp.abs(values) @ np.broadcast_to(cost[name], values.shape[1]))
    if case.weights is not None:
        root = _root(case.P, n) / np.linalg.norm(_root(case.P, n) @ (case.x0 - x_ref[0]))
        weighted = np.diag(np.sqrt(case.weights)) @ dx[1 : len(case.weights) + 1] @ root.T
        if least_average:
            objective = cp.sum_squares(weighted)
        else:
            constraints.append(cp.norm(weighted, "fro") <= np.sqrt(1 - case.epsilon))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-11)
        except cp.SolverError:
            problem.solve(cp.CLARABEL, warm_start=False, tol_gap_abs=1e-9, tol_gap_rel=1e-8, tol_feas=1e-9)
    return problem.value, u.value


def assert_sound(case, plan):
    """The plan's inputs, rolled out here, meet the hard constraints and the ADC, and V falls at `steps`."""
    states = case.rollout(plan.inputs)
    size = max(np.abs(states).max(), np.abs(plan.inputs).max())
    np.testing.assert_allclose(plan.states, states, rtol=0, atol=1e-8 * size)
    for excess in excesses(case, states, plan.inputs)[0]:
        assert excess.max() <= 1e-8 * size
    assert (plan.inputs <= case.limits.get("u_max", np.inf)).all()
    assert (plan.inputs >= case.limits.get("u_min", -np.inf)).all()
    if case.weights is not None:
        levels = case.levels(states)
        assert case.weights @ levels[1 : len(case.weights) + 1] <= 1 - case.epsilon
        assert 1 <= plan.steps <= len(case.weights)
        assert levels[plan.steps] <= 1 - case.epsilon
