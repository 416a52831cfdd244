"""What is known ahead at each step: modes, time-varying matrices and the reference."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, partial

import casadi as ca
import numpy as np

from ..model.labels import PER_STATE, aligned, aligned_with
from ..model.reference import Trajectory, held_rows
from ..model.systems import LinearSystem
from ..model.types import Numbers
from ..model.validation import Array, as_array, as_modes, as_rows, as_vector
from ..program.state import Field
from ..solvers.parameters import dynamics_values
from ..solvers.problem import Problem


@dataclass(frozen=True)
class Announcement:
    """For consecutive steps, what each sees of its horizon: arrays of shape (steps, stages, size).

    `x_ref` is None for the origin, and `u_ref` where the program computes it. `dynamics` holds the
    tables of a system whose matrices are functions of k. `phases` are those of `Arguments.phase`.
    """

    modes: Array
    phases: Array
    x_ref: Array | None
    u_ref: Array | None
    dynamics: dict[Field, Array]


def windows(rows: Array, width: int) -> Array:
    """Row k of the result holds rows k .. k + width - 1, without copying."""
    rows = np.ascontiguousarray(rows, dtype=float)
    count, size = rows.shape
    # NumPy's own helpers for such views take longer than many solves.
    return np.ndarray((count - width + 1, width, size), float, rows, strides=(8 * size, 8 * size, 8))


def constant(value: Array | float, steps: int) -> Array:
    """The same vector at all steps."""
    vector = np.array(value, dtype=float).reshape(-1)
    return np.ndarray((steps, 1, vector.size), float, vector, strides=(0, 0, 8))


def by_columns(matrices: Array) -> Array:
    """A stack of matrices as rows, in the order in which fields store them."""
    return np.ascontiguousarray(matrices.transpose(0, 2, 1)).reshape(len(matrices), -1)


class Announcer:
    """Validates modes and references, and lays them out along the horizon. It keeps nothing of a call."""

    def __init__(self, problem: Problem, state_unit: Array) -> None:
        self.problem, self._state_unit = problem, state_unit
        self._steady_input = lru_cache(maxsize=4096)(self._search_input)
        # An own loop passes the same trajectory at every step, and aligning it copies all its rows.
        self._aligned = lru_cache(maxsize=1)(partial(aligned_with, system=problem.system, prefix="x_ref."))
        self._residuals: dict[int, ca.Function] = {}

    def given_modes(self, modes: Numbers, needed: int) -> Array:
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

    def set_point(self, x_ref: Numbers) -> Array:
        """The `x_ref` of a single solve, if it is no Trajectory."""
        given = as_array(aligned(x_ref, "x_ref", PER_STATE, self.problem.system), "x_ref")
        if given.ndim == 2 and min(given.shape) > 1:
            raise ValueError(
                f"x_ref must be a set-point of shape ({self.problem.n},), got shape {given.shape}; "
                "for a moving reference pass x_ref=Trajectory(states)"
            )
        return as_vector(given, "x_ref", self.problem.n)

    def announce(
        self,
        k: int,
        steps: int,
        modes: Array | None = None,
        x_ref: Array | Trajectory | None = None,
        u_ref: Array | None = None,
    ) -> Announcement:
        """For the steps from k on. `modes` is from `given_modes`; set-points have one row per step."""
        problem, stages, seen = self.problem, self.problem.length + 1, steps + self.problem.length - 1
        dynamics: dict[Field, Array] = {}
        if problem.varying:
            pairs = [problem.varying.matrices(step) for step in range(k, k + seen)]
            A, B = (np.array(part) for part in zip(*pairs, strict=True))
            tables = dynamics_values(A, B, self._state_unit)
            dynamics = {field: windows(by_columns(table), problem.length) for field, table in tables.items()}
            ahead = np.broadcast_to(np.arange(float(stages))[:, None], (steps, stages, 1))
        else:
            sequence = problem.switched.mode_sequence(k, seen) if modes is None else modes
            ahead = windows(np.append(sequence, sequence[-1])[:, None], stages)
        phases = constant(0, steps)
        if (period := problem.far_period) and modes is None:
            phases = np.asarray(1 + (k % period + np.arange(steps)) % period, dtype=float)[:, None, None]
        return Announcement(ahead, phases, *self._reference(k, ahead, x_ref, u_ref), dynamics)

    def _reference(
        self, k: int, modes: Array, x_ref: Array | Trajectory | None, u_ref: Array | None
    ) -> tuple[Array | None, Array | None]:
        steps, stages, _ = modes.shape
        if u_ref is not None and (x_ref is None or isinstance(x_ref, Trajectory)):
            raise ValueError("u_ref goes with a set-point x_ref; a Trajectory holds its own inputs")
        if x_ref is None:
            return None, None
        if isinstance(x_ref, Trajectory):
            states, inputs = self._trajectory(x_ref, k, steps + stages - 1, modes)
            return windows(states, stages), None if inputs is None else windows(inputs, stages)

        def held(rows: Array) -> Array:
            return np.broadcast_to(rows[:, None], (steps, stages, rows.shape[1]))

        if u_ref is not None:
            return held(x_ref), held(u_ref)
        if self.problem.has_linear_dynamics:
            return held(x_ref), None
        steady = [
            [self._input(mode, x, x) for mode in row[:, 0]] for x, row in zip(x_ref, modes, strict=True)
        ]
        return held(x_ref), np.array(steady)

    def _trajectory(
        self, reference: Trajectory, k: int, count: int, modes: Array
    ) -> tuple[Array, Array | None]:
        problem = self.problem
        if reference._labels:
            reference = self._aligned(reference)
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
            if problem.varying:
                inputs[j] = _least_input(
                    LinearSystem(*problem.varying.matrices(k + j)), states[j], states[j + 1]
                )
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
            lambda u: (step.call([x, u])[0].full().ravel() - successor) / unit,
            np.zeros(self.problem.p),
            lambda u: step.call([x, u])[1].full() / unit[:, None],
            xtol=1e-15,
            ftol=1e-15,
            gtol=None,
        ).x


def _least_input(system: LinearSystem, x: Array, successor: Array) -> Array:
    return np.asarray(np.linalg.lstsq(system.B, successor - system.A @ x, rcond=None)[0], dtype=float)
