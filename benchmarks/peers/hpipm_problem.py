"""Stages in the terms of HPIPM's interface: sizes, fixed data, and the arrays that each instance sets."""

from __future__ import annotations

import numpy as np
from harness.cases import FARTHEST_BOUND, Case, Instance

from .coordinates import bounded_entries
from .hpipm_library import HpipmSolver, Key
from .stages import Stage, cost_weight

# The dense solvers have one stage, without states, and other names.
_DENSE_NAMES = {"nu": "nv", "R": "H", "r": "g", "D": "C", "Rq": "Hq", "rq": "gq"} | {
    name: name.replace("bu", "b") for name in ("nbu", "idxbu", "lbu", "ubu", "lbu_mask", "ubu_mask")
}


class HpipmProblem:
    """An l1 term is a soft equation with a linear price, whose slacks HPIPM eliminates by itself."""

    def __init__(self, case: Case, stages: list[Stage]) -> None:
        self.case, self.stages = case, stages
        self._response = np.zeros((case.horizon * (case.n + case.p), case.n))
        self._sizes: dict[Key, int] = {}
        self._data: dict[Key, np.ndarray] = {}
        self._given: dict[Key, np.ndarray] = {}
        # How an instance sets the given arrays: as places among its limits, or by a gain from x_0.
        self._places: dict[Key, np.ndarray] = {}
        self._gains: dict[Key, np.ndarray] = {}
        self._hessians: dict[Key, np.ndarray] = {}
        self._prices = np.zeros(case.horizon * case.n)
        for index, stage in enumerate(stages):
            self._response[stage.entries] = stage.response
            self._add_cost_and_model(index, stage)
            self._add_rows(index, stage)
            if stage.has_decrease:
                self._add_decrease(index, stage)

        self._given |= {key: np.zeros(len(gain)) for key, gain in self._gains.items()}
        self._given |= {key: hessian.copy(order="F") for key, hessian in self._hessians.items()}
        self._all_places = np.concatenate([np.zeros(0, int), *self._places.values()])
        self._limits, limits = _in_one_array({key: len(places) for key, places in self._places.items()})
        sizes = {
            (name, index): self._sizes[f"n{name}", index] for index in range(len(stages)) for name in "ux"
        }
        self._solution, wanted = _in_one_array(sizes)
        family = f"{'dense' if len(stages) == 1 else 'ocp'}_{'qp' if case.is_standard else 'qcqp'}"
        self.solver = HpipmSolver(
            family, *map(self._named, (self._sizes, self._data, self._given | limits, wanted))
        )

    @property
    def allows_default_slacks(self) -> bool:
        """In the QCQP solvers that start crashes: the dense one on bounds, the staged one on general rows."""
        fatal = "nbu" if len(self.stages) == 1 else "ng"
        return self.case.is_standard or not any(
            size for (name, _), size in self._sizes.items() if name == fatal
        )

    def solve(self, instance: Instance, warm_start: int) -> tuple[np.ndarray, int, float]:
        """The variables of all stages, the iterations and the seconds."""
        x, first = instance.direction, self.stages[0]
        free = self._response @ x
        limits = np.concatenate([instance.lower - free, instance.upper - free, -free])
        # Infinite bounds are masked, yet must be numbers.
        self._limits[:] = np.nan_to_num(
            limits[self._all_places], posinf=FARTHEST_BOUND, neginf=-FARTHEST_BOUND
        )
        for key, gain in self._gains.items():
            self._given[key][:] = (instance.quadratic_weight if key[0] == "r" else 1) * (gain @ x)
        for key, hessian in self._hessians.items():
            self._given[key][:] = instance.quadratic_weight * hessian
        self._prices[:] = instance.l1_weight * self.case.state_l1
        if first.has_decrease:
            self._given["rq", 0] += first.running_sum
            self._given["uq", 0][:] = self._budget(first) - first.weights @ free[first.entries] ** 2
        iterations, seconds = self.solver.solve(warm_start)
        return self._solution.copy(), iterations, seconds

    def path(self, instance: Instance, solution: np.ndarray) -> np.ndarray:
        path, start = self._response @ instance.direction, 0
        for stage in self.stages:
            end = start + stage.basis.shape[1]
            path[stage.entries] += stage.basis @ solution[start:end]
            start = end
        return path

    def _add_cost_and_model(self, index: int, stage: Stage) -> None:
        self._sizes |= {("nu", index): stage.inputs, ("nx", index): stage.states}
        gradient = 2 * stage.basis.T @ cost_weight(self.case, stage)
        # Only an l1 term makes the weight of the quadratic one depend on the state.
        hessians = self._hessians if self.case.state_l1 else self._data
        hessians |= _blocks(gradient @ stage.basis, stage, index)
        self._data["B", index], self._data["A", index] = np.hsplit(stage.transition, [stage.inputs])
        if index == 0:
            self._gains |= {("r", 0): gradient @ stage.response, ("b", 0): stage.drift}

    def _add_rows(self, index: int, stage: Stage) -> None:
        """HPIPM orders them: bounds on inputs, bounds on states, general rows."""
        case, length = self.case, len(self._response)
        priced = np.arange((case.horizon - 1) * case.n if case.state_l1 else 0)
        groups: dict[str, list] = {"bu": [], "bx": [], "g": []}
        is_finite = np.isfinite(np.concatenate([*case.bounds(), np.zeros(length)]))
        boxed = set()
        for entries, is_soft in ((bounded_entries(case), False), (priced, True)):
            for row in np.flatnonzero(np.isin(stage.entries, entries)):
                used = np.flatnonzero(stage.basis[row])
                if len(used) == 1 and stage.basis[row, used[0]] == 1 and used[0] not in boxed:
                    boxed.add(used[0])
                    groups["bu" if used[0] < stage.inputs else "bx"].append((row, is_soft))
                else:
                    groups["g"].append((row, is_soft))

        for kind, members in groups.items():
            rows, is_soft = np.array(members, dtype=int).reshape(-1, 2).T
            self._sizes[f"n{kind}", index] = len(rows)
            for side, letter in enumerate("lu"):
                places = stage.entries[rows] + length * np.where(is_soft, 2, side)
                self._places[letter + kind, index] = places
                self._data[f"{letter}{kind}_mask", index] = is_finite[places]
            if kind == "g":
                self._data["D", index], self._data["C", index] = np.hsplit(stage.basis[rows], [stage.inputs])
            else:
                variables = np.nonzero(stage.basis[rows])[1]
                self._data[f"idx{kind}", index] = variables - (stage.inputs if kind == "bx" else 0)

        is_soft = [soft for members in groups.values() for _, soft in members] + [False] * stage.has_decrease
        if any(is_soft):
            self._sizes["ns", index] = sum(is_soft)
            self._data["idxs_rev", index] = np.where(is_soft, np.cumsum(is_soft) - 1, -1)
            self._given["zl", index] = self._given["zu", index] = self._prices

    def _add_decrease(self, index: int, stage: Stage) -> None:
        gradient = 2 * stage.basis.T * stage.weights
        self._sizes["nq", index] = 1
        self._data |= _blocks(gradient @ stage.basis, stage, index, suffix="q")
        if index == 0:
            self._gains["rq", 0] = gradient @ stage.response
            self._given["uq", 0] = np.zeros(1)
        else:
            self._data["rq", index], self._data["qq", index] = np.split(stage.running_sum, [stage.inputs])
            self._data["uq", index] = np.array([self._budget(stage)])

    def _budget(self, stage: Stage) -> float:
        return 1 - self.case.epsilon if stage.ends_sum else 0

    def _named(self, fields: dict) -> dict:
        """Without the empty ones, and under the names of the solver at hand."""
        names = _DENSE_NAMES if len(self.stages) == 1 else {}
        return {
            (names.get(name, name), stage): value
            for (name, stage), value in fields.items()
            if (value if isinstance(value, int) else value.size)
        }


def _blocks(hessian: np.ndarray, stage: Stage, index: int, suffix: str = "") -> dict[Key, np.ndarray]:
    u, x = slice(stage.inputs), slice(stage.inputs, None)
    blocks = {"R": hessian[u, u], "S": hessian[u, x], "Q": hessian[x, x]}
    return {(name + suffix, index): block for name, block in blocks.items()}


def _in_one_array(sizes: dict[Key, int]) -> tuple[np.ndarray, dict[Key, np.ndarray]]:
    whole = np.zeros(sum(sizes.values()))
    return whole, dict(zip(sizes, np.split(whole, np.cumsum(list(sizes.values()))[:-1]), strict=True))
