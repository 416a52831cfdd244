"""CasADi's Opti with IPOPT, as a careful user writes it: built once, expanded, scaled and warm-started."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from harness.cases import Case, Instance

from .base import Answer, Peer
from .coordinates import bounded_entries

IPOPT_SETTINGS = {
    "primal warm start": {},
    "primal warm start, adaptive barrier": {"mu_strategy": "adaptive"},
    "primal-dual warm start": {
        "warm_start_init_point": "yes",
        "mu_init": 1e-5,
        "warm_start_bound_push": 1e-6,
        "warm_start_slack_bound_push": 1e-6,
        "warm_start_mult_bound_push": 1e-6,
    },
}
# They spare work in the linear algebra, and ours has them too.
_LEAN_STEPS = {
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
}
IPOPT_SETTINGS |= {
    f"{name} with lean steps": options | _LEAN_STEPS for name, options in IPOPT_SETTINGS.items()
}


def ipopt_options(setting: str, tolerance: float) -> dict[str, Any]:
    ipopt = {"print_level": 0, "sb": "yes", "tol": tolerance, "jac_c_constant": "yes"}
    return {"print_time": False, "record_time": True, "ipopt": ipopt | IPOPT_SETTINGS[setting]}


class Opti(Peer):
    key, title = "opti", "Opti with IPOPT"
    choices = (tuple(IPOPT_SETTINGS),)

    def __init__(self, case: Case, formulation: str = "sparse") -> None:
        self.case, self.opti = case, ca.Opti()
        opti, N = self.opti, case.horizon
        self.states, self.inputs = opti.variable(case.n, N), opti.variable(case.p, N)
        self.variables = ca.veccat(self.states, self.inputs)
        self.start, self.cost_weights, self.phase = (
            opti.parameter(case.n),
            opti.parameter(2),
            opti.parameter(),
        )
        previous = ca.horzcat(self.start, self.states[:, :-1])
        for j in range(N):
            successors = [
                ca.sparsify(A) @ previous[:, j] + ca.sparsify(B) @ self.inputs[:, j]
                for A, B in (map(ca.DM, case.matrices(phase + j)) for phase in range(len(case.modes)))
            ]
            scheduled = sum((self.phase == phase) * x for phase, x in enumerate(successors))
            opti.subject_to(self.states[:, j] == scheduled)
        # The groups of constraints that repeat at every step, by the number of rows per step.
        self.rows_per_step = [case.n]

        self.bounded = bounded_entries(case)
        self.limits = opti.parameter(len(self.bounded), 2)
        if self.bounded.size:
            opti.subject_to(
                opti.bounded(self.limits[:, 0], self.variables[self.bounded.tolist()], self.limits[:, 1])
            )
            on_states = int(np.sum(self.bounded < N * case.n))
            self.rows_per_step += [on_states // N, (len(self.bounded) - on_states) // N]

        Q, R = ca.sparsify(ca.DM(case.Q)), ca.sparsify(ca.DM(case.R))
        cost = self.cost_weights[0] * (ca.dot(previous, Q @ previous) + ca.dot(self.inputs, R @ self.inputs))
        self.magnitudes = opti.variable(case.n, N - 1) if case.state_l1 else None
        if self.magnitudes is not None:
            for sign in (1, -1):
                opti.subject_to(ca.vec(self.magnitudes + sign * self.states[:, :-1]) >= 0)
            cost += self.cost_weights[1] * case.state_l1 * ca.sum(self.magnitudes)
        if case.terminal is not None:
            cost += self.cost_weights[0] * ca.bilin(
                ca.DM(case.terminal), self.states[:, -1], self.states[:, -1]
            )
        if not case.is_standard:
            average = sum(w * ca.sumsqr(self.states[:, j]) for j, w in enumerate(case.weights) if w)
            opti.subject_to(average <= 1 - case.epsilon)
        opti.minimize(cost)
        self.functions, self.has_solved = {}, False
        self.reset()

    def configure(self, setting: str, tolerance: float) -> None:
        options = {"expand": True, "detect_simple_bounds": True} | ipopt_options(setting, tolerance)
        if self.has_solved:
            # Deriving the NLP's functions again for each setup would take most of the tuning's time.
            solver = self.opti.debug.casadi_solver
            self.functions = {name: solver.get_function(name) for name in solver.get_function()}
        self.opti.solver("ipopt", options | {"cache": self.functions})
        self.has_solved = False

    def reset(self) -> None:
        self.last: tuple[Instance, np.ndarray, np.ndarray] | None = None

    def solve(self, instance: Instance) -> Answer:
        opti = self.opti
        opti.set_value(self.start, instance.direction)
        opti.set_value(self.phase, instance.k % len(self.case.modes))
        opti.set_value(self.cost_weights, [instance.quadratic_weight, instance.l1_weight])
        if self.bounded.size:
            # A parameter cannot be infinite, as the other side of a one-sided bound is. IPOPT reads 1e20 so.
            limits = np.column_stack([instance.lower, instance.upper])[self.bounded]
            opti.set_value(self.limits, limits.clip(-1e20, 1e20))
        self._set_guess(instance)
        try:
            solution = opti.solve()
        except RuntimeError:
            # The comparison with the reference decides whether the last iterate counts.
            solution = opti.debug
        path, statistics = solution.value(self.variables), opti.stats()
        self.last, self.has_solved = (instance, path, solution.value(opti.lam_g)), True
        return Answer(path, statistics["iter_count"], statistics["t_wall_total"])

    def _set_guess(self, instance: Instance) -> None:
        """The last solution, shifted by the steps applied since and rescaled; zero after a reset."""
        case, opti = self.case, self.opti
        states, inputs = np.zeros((case.horizon, case.n)), np.zeros((case.horizon, case.p))
        multipliers = np.zeros(opti.ng)
        if self.last is not None:
            before, path, multipliers = self.last
            steps = instance.k - before.k
            states, inputs = (
                _shifted(part, steps) for part in case.split_path(path * before.size / instance.size)
            )
            *stagewise, rest = np.split(multipliers, case.horizon * np.cumsum(self.rows_per_step))
            shifted = [
                _shifted(part.reshape(case.horizon, -1), steps).ravel() for part in stagewise if part.size
            ]
            multipliers = np.concatenate([*shifted, rest])
        opti.set_initial(self.states, states.T)
        opti.set_initial(self.inputs, inputs.T)
        opti.set_initial(opti.lam_g, multipliers)
        if self.magnitudes is not None:
            opti.set_initial(self.magnitudes, np.abs(states[:-1]).T)


def _shifted(rows: np.ndarray, steps: int) -> np.ndarray:
    return rows[np.minimum(np.arange(len(rows)) + steps, len(rows) - 1)]
