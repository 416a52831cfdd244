"""Fatrop called directly on a nonlinear case: through a buffer, from a start that is made beforehand."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np
from harness.cases import FARTHEST_BOUND
from harness.nonlinear_cases import NONHOLONOMIC, NonlinearCase

from .fatrop_problem import FatropProblem, Formulation
from .nonholonomic_guess import arc_inputs

KEY, TITLE = "fatrop_direct", "Fatrop called directly"


class Setup(NamedTuple):
    formulation: Formulation
    start: str
    units: str
    first_barrier: float
    bound_push: float
    refines: bool

    def __str__(self) -> str:
        return (
            f"{self.formulation}, start {self.start}, {self.units} units, mu_init {self.first_barrier:g}, "
            f"bound_push {self.bound_push:g}, {'with' if self.refines else 'no'} iterative refinement"
        )


class Answer(NamedTuple):
    """The states begin with x_0. `seconds` is the call alone."""

    states: np.ndarray
    inputs: np.ndarray
    has_converged: bool
    iterations: int
    seconds: float


def choices(case: NonlinearCase) -> dict[str, list]:
    """For each field of Setup the values worth trying, the likeliest first."""
    sums = [False] if case.is_standard else [True] if case.averaged > 1 else [False, True]
    is_nonholonomic = case.plant is NONHOLONOMIC.plant
    starts = ["hand-made"] if is_nonholonomic else ["shifted, then the LQR", "from the LQR"]
    return {
        "formulation": [
            Formulation(has_sum, is_unrolled) for has_sum in sums for is_unrolled in (False, True)
        ],
        "start": [*starts, "shifted", "as last time"],
        "units": ["nonholonomic"] * is_nonholonomic + ["relative", "raw"],
        "first_barrier": [1e-3, 1e-1, 1e-2, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8],
        "bound_push": [1e-2, 1e-4, 1e-6],
        "refines": [False, True],
    }


class FatropDirect:
    def __init__(self, problem: FatropProblem, setup: Setup) -> None:
        self.case, self.setup, self._width = problem.case, setup, problem.width
        options = {
            "tol": 1e-7,
            "max_iter": 300,
            "mu_init": setup.first_barrier,
            "linsol_it_ref": setup.refines,
        }
        self._solver = problem.solver(options | dict.fromkeys(("bound_push", "bound_frac"), setup.bound_push))
        self._buffer, self._call = self._solver.buffer()
        self._given = {
            name: np.zeros(self._solver.nnz_in(name)) for name in ("x0", "p", "lbx", "ubx", "lbg", "ubg")
        }
        for name, values in self._given.items():
            self._buffer.set_arg(self._solver.index_in(name), memoryview(values))
        self._solution = np.zeros(self._solver.nnz_out("x"))
        self._buffer.set_res(self._solver.index_out("x"), memoryview(self._solution))
        self._gain = _lqr_gain(self.case) if "LQR" in setup.start else None
        self.reset()

    def reset(self) -> None:
        self._last: tuple[Answer, int] | None = None

    def solve(self, x: np.ndarray, k: int) -> Answer:
        case, given, n = self.case, self._given, len(x)
        x_unit, u_unit, cost_unit = self._units(x)
        states, inputs = self._start(x, k)
        states = states[1:] / x_unit
        if self._width > n:
            terms = case.weights * np.sum(states**2, axis=1)
            states = np.column_stack([states, np.cumsum(terms) - terms])
        given["x0"][:], given["p"][:] = (
            np.hstack([inputs / u_unit, states]).ravel(),
            [*x, x_unit, u_unit, cost_unit],
        )
        for name, sign, bound in (("lbx", -1, case.u_min), ("ubx", 1, case.u_max)):
            rows = given[name].reshape(case.horizon, -1)
            rows[:] = sign * np.inf
            if np.isfinite(bound).all():
                rows[:, : case.plant.p] = np.clip(bound / u_unit, -FARTHEST_BOUND, FARTHEST_BOUND)
        if not case.is_standard:
            given["lbg"][-1], given["ubg"][-1] = -np.inf, (1 - case.epsilon) * (x @ x) / x_unit**2

        start = time.perf_counter()
        self._call()
        seconds = time.perf_counter() - start

        inputs, states = np.hsplit(self._solution.reshape(case.horizon, -1), [case.plant.p])
        stats, states = self._buffer.stats(), np.vstack([x, x_unit * states[:, :n]])
        answer = Answer(
            states, u_unit * inputs, stats["success"], stats["fatrop"]["iterations_count"], seconds
        )
        self._last = (answer, k) if answer.has_converged else None
        return answer

    def _units(self, x: np.ndarray) -> tuple[float, float, float]:
        size = 1.0 if self.setup.units == "raw" else float(np.linalg.norm(x))
        if self.setup.units != "nonholonomic":
            return size, size, size**2
        # The inputs that sweep an area go with its root.
        speed = np.sqrt(x[0] ** 2 + x[1] ** 2 + abs(x[2]))
        return size, speed, speed**2

    def _start(self, x: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        case, start = self.case, self.setup.start
        if start == "hand-made" or (self._last is None and case.plant is NONHOLONOMIC.plant):
            inputs = arc_inputs(case, x)
            return case.roll_out(x, inputs), inputs
        states, inputs = [x], []
        if self._last and start != "from the LQR":
            last, then = self._last
            if start == "as last time":
                ratios = np.divide(self._units(x), self._units(last.states[0]))
                return ratios[0] * last.states, ratios[1] * last.inputs
            states, inputs = [x, *last.states[k - then + 1 :]], [*last.inputs[k - then :]]
        while len(inputs) < case.horizon:
            if self._gain is None:
                inputs.append(inputs[-1] if inputs else np.zeros(case.plant.p))
                states.append(states[-1])
            else:
                inputs.append(np.clip(-self._gain @ states[-1], case.u_min, case.u_max))
                states.append(case.plant.step(states[-1], inputs[-1]))
        return np.array(states), np.array(inputs)


def _lqr_gain(case: NonlinearCase) -> np.ndarray:
    linear, P = case.plant.system.linearize(), case.cost_to_go()
    return np.linalg.solve(np.diag(case.R) + linear.B.T @ P @ linear.B, linear.B.T @ P @ linear.A)
