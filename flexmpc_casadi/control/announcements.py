"""What is known ahead at each step: modes, time-varying matrices and the reference."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ..model.reference import Trajectory, held_rows
from ..model.systems import LinearSystem
from ..model.validation import Array, as_array, as_modes, as_rows, as_vector
from ..program.machine import Memory
from ..solvers.parameters import dynamics_values
from ..solvers.problem import Problem

# For each register, its contents at each step, with shape (steps, stages or modes, size).
Feeds = dict[str, Array]


def apply_feeds(memory: Memory, feeds: Feeds, step: int) -> None:
    """Put one step's contents into the registers."""
    for name, rows in feeds.items():
        memory.flat[memory.layout[name].span] = rows[step].reshape(-1)


def windows(rows: Array, width: int) -> Array:
    """Row k of the result holds rows k .. k + width - 1, without copying."""
    rows = np.ascontiguousarray(rows, dtype=float)
    count, size = rows.shape
    # NumPy's own helpers for such views take longer than many solves.
    return np.ndarray((count - width + 1, width, size), float, rows, strides=(8 * size, 8 * size, 8))


def constant(value: Any, steps: int, pieces: int = 1) -> Array:
    """The same vector at all steps, repeated `pieces` times."""
    vector = np.array(value, dtype=float).reshape(-1)
    return np.ndarray((steps, pieces, vector.size), float, vector, strides=(0, 0, 8))


def by_columns(matrices: Array) -> Array:
    """A stack of matrices as rows, in the order in which registers store them."""
    return np.ascontiguousarray(matrices.transpose(0, 2, 1)).reshape(len(matrices), -1)


class Announcer:
    """Validates the arguments of solve, step and simulate, and lays them out as feeds."""

    def __init__(self, problem: Problem, state_unit: Array) -> None:
        self.problem, self._state_unit = problem, state_unit
        self._steady_input = lru_cache(maxsize=4096)(self._search_input)
        self._residuals: dict[int, ca.Function] = {}

    def given_modes(self, modes: Any, needed: int) -> Array:
        """The first `needed` of the modes that the user announces."""
        problem = self.problem
        if problem.switched is not problem.system:
            raise ValueError(
                f"modes is only for a SwitchedSystem, and this is a {type(problem.system).__name__}"
            )
        sequence = as_modes(modes, "modes", len(problem.modes))
        if len(sequence) < needed:
            raise ValueError(
                f"modes must have at least {needed} entries, got {len(sequence)}; "
                "repeat the last one where later modes are unknown"
            )
        return sequence[:needed].astype(float)

    def feeds(self, k: int, steps: int, modes: Array | None, x_ref: Any, u_ref: Any) -> Feeds:
        """For the steps from k on. `modes` is from `given_modes`; `x_ref` is None, a Trajectory, or
        one set-point per step, as is `u_ref` if it is given."""
        problem, stages = self.problem, self.problem.length + 1
        feeds: Feeds = {}
        if problem.varies_by_function:
            system: Any = problem.system
            pairs = [system.matrices(step) for step in range(k, k + steps + problem.length - 1)]
            A, B = (np.array(part) for part in zip(*pairs, strict=True))
            tables = dynamics_values(A, B, self._state_unit)
            feeds |= {name: windows(by_columns(table), problem.length) for name, table in tables.items()}
            feeds["mode"] = np.broadcast_to(np.arange(float(stages))[:, None], (steps, stages, 1))
        else:
            sequence = (
                problem.switched.mode_sequence(k, steps + problem.length - 1) if modes is None else modes
            )
            feeds["mode"] = windows(np.append(sequence, sequence[-1])[:, None], stages)
        return feeds | self._reference(k, steps, feeds["mode"], x_ref, u_ref)

    def one_reference(self, x_ref: Any, u_ref: Any) -> tuple[Any, Any]:
        """The reference of a single solve, as `feeds` takes it."""
        if x_ref is not None and not isinstance(x_ref, Trajectory):
            x_ref = as_array(x_ref, "x_ref")
            if x_ref.ndim == 2 and min(x_ref.shape) > 1:
                raise ValueError(
                    f"x_ref must be a set-point of shape ({self.problem.n},), got shape {x_ref.shape}; "
                    "for a moving reference pass x_ref=Trajectory(states)"
                )
            x_ref = as_vector(x_ref, "x_ref", self.problem.n)[None]
        return x_ref, None if u_ref is None else as_vector(u_ref, "u_ref", self.problem.p)[None]

    def _reference(self, k: int, steps: int, modes: Array, x_ref: Any, u_ref: Any) -> Feeds:
        problem, stages = self.problem, self.problem.length + 1
        if u_ref is not None and (x_ref is None or isinstance(x_ref, Trajectory)):
            raise ValueError("u_ref goes with a set-point x_ref; a Trajectory holds its own inputs")
        if x_ref is None:
            zero = {"x_ref": problem.n, "u_ref": problem.p, "u_ref_drop": problem.p * problem.has_rate}
            cleared = {name: constant(np.zeros(size), steps, stages) for name, size in zero.items() if size}
            return cleared | {"tracking": constant(0, steps), "u_ref_given": constant(0, steps)}
        x_feed: Any
        if isinstance(x_ref, Trajectory):
            states, inputs = self._trajectory(x_ref, k, steps + problem.length, modes)
            x_feed, u_feed = windows(states, stages), None if inputs is None else windows(inputs, stages)
        else:
            x_feed, u_feed = (
                None if rows is None else np.broadcast_to(rows[:, None], (steps, stages, rows.shape[1]))
                for rows in (x_ref, u_ref)
            )
            if u_feed is None and not problem.has_linear_dynamics:
                u_feed = np.array(
                    [
                        [self._input(mode, x, x) for mode in row[:, 0]]
                        for x, row in zip(x_ref, modes, strict=True)
                    ]
                )
        feeds: Any = {
            "x_ref": x_feed,
            "tracking": constant(1, steps),
            "u_ref_given": constant(u_feed is not None, steps),
        }
        return feeds if u_feed is None else feeds | {"u_ref": u_feed}

    def _trajectory(
        self, reference: Trajectory, k: int, count: int, modes: Array
    ) -> tuple[Array, Array | None]:
        problem = self.problem
        as_rows(reference.states[:1], "x_ref.states", problem.n)
        states = held_rows(reference.states, k, count + 1)
        if reference.inputs is None and problem.has_linear_dynamics:
            return states[:-1], None
        inputs, known = np.zeros((count, problem.p)), 0
        if reference.inputs is not None:
            as_rows(reference.inputs[:1], "x_ref.inputs", problem.p)
            # The last row's own input is not used: from there on the state is held.
            known = min(max(len(reference.states) - 1 - k, 0), count)
            inputs[:known] = reference.inputs[k : k + known]
        sequence = np.concatenate([modes[:-1, 0, 0], modes[-1, :, 0]])
        for j in range(known, count - 1):
            if problem.varies_by_function:
                system: Any = problem.system
                inputs[j] = _least_input(LinearSystem(*system.matrices(k + j)), states[j], states[j + 1])
            else:
                inputs[j] = self._input(sequence[j], states[j], states[j + 1])
        return states[:-1], inputs

    def _input(self, mode: float, x: Array, successor: Array) -> Array:
        return self._steady_input(int(mode), x.tobytes(), successor.tobytes())

    def _search_input(self, index: int, x_bytes: bytes, successor_bytes: bytes) -> Array:
        """The input that comes closest to leading from x to its successor. The solve checks how close."""
        from scipy.optimize import least_squares

        mode, x, successor = self.problem.modes[index], np.frombuffer(x_bytes), np.frombuffer(successor_bytes)
        if isinstance(mode, LinearSystem):
            return _least_input(mode, x, successor)
        if index not in self._residuals:
            state, u, _ = mode.f.mx_in()
            value = mode.f(state, u, mode.parameters)
            self._residuals[index] = ca.Function("residual", [state, u], [value, ca.jacobian(value, u)])
        step, unit = self._residuals[index], self._state_unit
        return least_squares(
            lambda u: (step(x, u)[0].full().ravel() - successor) / unit,
            np.zeros(self.problem.p),
            lambda u: step(x, u)[1].full() / unit[:, None],
            xtol=1e-15,
            ftol=1e-15,
            gtol=None,
        ).x


def _least_input(system: LinearSystem, x: Array, successor: Array) -> Any:
    return np.linalg.lstsq(system.B, successor - system.A @ x, rcond=None)[0]
