"""DAQP, a dual active-set solver, for standard MPC.

The problem is condensed once, about the unconstrained solution. So it has no linear term, a new state
changes only the bounds, and DAQP keeps its factors from one solve to the next.
"""

from __future__ import annotations

from time import perf_counter

import numpy as np
from harness.cases import Case, Instance, join_path

from .base import Answer, Peer
from .coordinates import bounded_entries, coordinates, cost_root

_INFINITY = 1e30
# DAQP's flags for a multiplier of sign 0, 1 and -1: inactive, at the upper bound, at the lower one.
_SENSE_BY_SIGN = np.array([0, 1, 3], dtype=np.intc)


class Daqp(Peer):
    """Timed from Python, from the state to the inputs, with no check. It needs no scaling of the state."""

    key, title, packages = "daqp", "DAQP from Python", ("daqp",)
    choices = (("active set kept", "active set shifted", "active set dropped"),)

    @staticmethod
    def formulations(case: Case) -> list[str]:
        return ["condensed", "diagonal"]

    def __init__(self, case: Case, formulation: str) -> None:
        self.case = case
        basis, root = coordinates(case, formulation, 0).basis, cost_root(case)
        unconstrained = coordinates(case, "diagonal", 0).response
        inputs = np.arange(case.horizon * case.n, len(basis))
        states = np.setdiff1d(bounded_entries(case), inputs)
        rows = np.concatenate([inputs, states])
        if formulation == "condensed":
            # DAQP reads the first bounds as those of the variables, which are cheaper than rows.
            self.hessian, self.to_inputs, general = 2 * (root @ basis).T @ (root @ basis), None, states
        else:
            self.hessian, self.to_inputs, general = np.eye(len(inputs)), basis[inputs], rows
        self.constraints = basis[general]
        self.lower, self.upper = (bound[rows].clip(-_INFINITY, _INFINITY) for bound in case.bounds())
        self.gain, self.free = unconstrained[rows], np.empty(len(rows))
        self.free_inputs = self.free[: len(inputs)]
        self.successors = _successors(case, rows)
        self.inactive = np.zeros(len(rows), dtype=np.intc)

    def configure(self, setting: str, tolerance: float) -> None:
        import daqp

        self.shifts, self.drops = setting.endswith("shifted"), setting.endswith("dropped")
        self.model = daqp.Model()
        # DAQP holds on to these arrays.
        self.room_above, self.room_below = self.upper.copy(), self.lower.copy()
        # With a linear term of zeros in place of None, each update would multiply it by the constraints.
        self.model.setup(self.hessian, None, self.constraints, self.room_above, self.room_below)
        self.model.settings = {"primal_tol": tolerance}
        self.reset()

    def reset(self) -> None:
        self.model.update(sense=self.inactive.copy())
        self.multipliers = None

    def solve(self, instance: Instance) -> Answer:
        inputs, info, seconds = self._timed_call(instance.x)
        return Answer(inputs, info["iterations"], seconds)

    def path(self, instance: Instance, solution: np.ndarray) -> np.ndarray:
        inputs = solution.reshape(-1, self.case.p)
        return join_path(self.case.roll_out(instance.x, 0, inputs), inputs) / instance.size

    def _timed_call(self, x: np.ndarray) -> tuple[np.ndarray, dict, float]:
        """Every look-up comes before the timer, and every array that can be is allocated once."""
        if self.drops:
            self.reset()
        update, solve, subtract, times_gain = self.model.update, self.model.solve, np.subtract, self.gain.dot
        free, free_inputs, to_inputs = self.free, self.free_inputs, self.to_inputs
        upper, lower, above, below = self.upper, self.lower, self.room_above, self.room_below
        multipliers = self.multipliers
        start = perf_counter()
        times_gain(x, free)
        subtract(upper, free, above)
        subtract(lower, free, below)
        update(None, None, None, above, below, None if multipliers is None else self._shifted(multipliers))
        correction, _, _, info = solve()
        inputs = free_inputs + (correction if to_inputs is None else to_inputs.dot(correction))
        seconds = perf_counter() - start
        if self.shifts:
            self.multipliers = info["lam"] if info["lam"].any() else None
        return inputs, info, seconds

    def _shifted(self, multipliers: np.ndarray) -> np.ndarray:
        return _SENSE_BY_SIGN[np.sign(multipliers[self.successors]).astype(np.intp)]


class DaqpCore(Daqp):
    """By DAQP's own timer, which leaves out the products that turn the state into bounds."""

    key, title = "daqp_core", "DAQP's C core"

    def solve(self, instance: Instance) -> Answer:
        is_shifted = self.multipliers is not None
        inputs, info, seconds = self._timed_call(instance.x)
        # A shifted set is factored outside that timer, so there the whole call has to count.
        return Answer(inputs, info["iterations"], seconds if is_shifted else info["solve_time"])


def _successors(case: Case, rows: np.ndarray) -> np.ndarray:
    """For each row, the one that bounds the same signal a step later; in the last step, itself."""
    steps = case.split_path(np.arange(case.horizon * (case.n + case.p)))
    later = join_path(*(np.vstack([part[1:], part[-1:]]) for part in steps))
    place = {entry: row for row, entry in enumerate(rows)}
    return np.array([place[entry] for entry in later[rows]], dtype=np.intp)
