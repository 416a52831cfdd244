"""References as users give them, laid out along the horizon and completed where the program cannot."""

from __future__ import annotations

from functools import cached_property, lru_cache, partial

import casadi as ca
import numpy as np

from ...model.equilibrium import Equilibria, Point, mode_function
from ...model.labels import PER_STATE, aligned, aligned_with
from ...model.reference import MOST_TYPED_SHARE, SINGLE_PRECISION, TYPED, Trajectory
from ...model.systems import LinearSystem
from ...model.timetables import rows_from
from ...model.types import Numbers
from ...model.validation import Array, as_array, as_rows, as_vector, brief
from ...problem.problem import Problem
from .windows import repeated, windows

# The program takes a set-point that misses by less than this share as it is.
_EXACT_ENOUGH = 1e-9


class References:
    """Of one problem. It keeps nothing of a call, but remembers its searches."""

    def __init__(self, problem: Problem, state_unit: Array) -> None:
        self._problem, self._state_unit = problem, state_unit
        self._steady_input = lru_cache(maxsize=4096)(self._search_input)
        self._completed = lru_cache(maxsize=4096)(self._complete)
        self._corrected = lru_cache(maxsize=4096)(self._correct)
        # An own loop passes the same trajectory at every step, and aligning it copies all its rows.
        self._aligned = lru_cache(maxsize=1)(partial(aligned_with, system=problem.system, prefix="x_ref."))
        self._residuals: dict[int, ca.Function] = {}

    def set_point(self, x_ref: Numbers, name: str = "x_ref") -> Array:
        """The `x_ref` of a single solve, if it is no Trajectory. Entries that are None are worked out."""
        n = self._problem.n
        if isinstance(x_ref, list | tuple) and any(entry is None for entry in x_ref):
            is_given = tuple(entry is not None for entry in x_ref)
            known = as_vector([0 if entry is None else entry for entry in x_ref], name, n)
            return self._completed(known.tobytes(), is_given)
        given = as_array(aligned(x_ref, name, PER_STATE, self._problem.system), name)
        if given.ndim == 2 and min(given.shape) > 1:
            raise ValueError(
                f"{name} must be a set-point of shape ({n},), got shape {given.shape}; "
                "for a moving reference pass x_ref=Trajectory(states)"
            )
        return as_vector(given, name, n)

    def laid_out(
        self, k: int, modes: Array, x_ref: Array | Trajectory | None, u_ref: Array | None
    ) -> tuple[Array | None, Array | None]:
        """For the steps from k on, each with its stages, as `modes` has them."""
        problem, (steps, stages, _) = self._problem, modes.shape
        if u_ref is not None and (x_ref is None or isinstance(x_ref, Trajectory)):
            raise ValueError("u_ref goes with a set-point x_ref; a Trajectory holds its own inputs")
        if isinstance(x_ref, Trajectory):
            states, inputs = self._trajectory(x_ref, k, steps + stages - 1, modes)
            return windows(states, stages), None if inputs is None else windows(inputs, stages)
        if x_ref is None:
            if problem.system._rest is None:
                return None, None
            x_ref, u_ref = (np.broadcast_to(part, (steps, len(part))) for part in problem.system._rest)
            u_ref = u_ref if len(problem.modes) == 1 else None
        elif not problem.has_linear_dynamics:
            given = [b""] * steps if u_ref is None else [row.tobytes() for row in u_ref]
            points = [self._corrected(x.tobytes(), u) for x, u in zip(x_ref, given, strict=True)]
            x_ref = np.array([x for x, _ in points])
            u_ref = None if u_ref is None else np.array([u for _, u in points])
        if u_ref is not None or problem.has_linear_dynamics:
            return repeated(x_ref, stages), None if u_ref is None else repeated(u_ref, stages)
        steady = [
            [self._input(mode, x, x) for mode in row[:, 0]] for x, row in zip(x_ref, modes, strict=True)
        ]
        return repeated(x_ref, stages), np.array(steady)

    def nearest_equilibrium(self, x: Array) -> tuple[float, Array | None]:
        """The most that a step moves an entry of x under the best input, and the nearest state that stays."""
        start = x, self._best_inputs(x)
        unit = np.ones_like(x) if self._problem.has_linear_dynamics else _typing_error(x) + 0.01 * np.abs(x)
        found = self._equilibria.nearest(start, units=(unit, _free(start[1], unit)))
        return np.abs(self._equilibria.miss(start)).max(), None if found is None else found[0]

    @cached_property
    def _equilibria(self) -> Equilibria:
        return Equilibria([mode_function(mode) for mode in self._problem.modes])

    def _best_inputs(self, x: Array) -> Array:
        return np.concatenate([self._input(mode, x, x) for mode in range(len(self._problem.modes))])

    def _complete(self, known: bytes, is_given: tuple[bool, ...]) -> Array:
        problem, (x, u) = self._problem, self._problem.system._default_point()
        if problem.system.n_disturbances or problem.n_integrating or problem.varying:
            raise ValueError(
                "x_ref cannot leave entries open under disturbances or changing matrices; use y_ref"
            )
        rest, values = (x, np.tile(u, len(problem.modes))), np.frombuffer(known)
        if (found := self._equilibria.with_entries(rest, values, np.array(is_given))) is None:
            entries = [float(value) if given else None for value, given in zip(values, is_given, strict=True)]
            raise ValueError(
                f"x_ref = {brief(entries)} is part of no equilibrium that was found; give more of it"
            )
        return found[0]

    def _correct(self, x_bytes: bytes, u_bytes: bytes) -> Point:
        """The equilibrium of which a nonlinear set-point is the rounding, or else that itself."""
        x, u = np.frombuffer(x_bytes), np.frombuffer(u_bytes)
        if u.size and len(self._problem.modes) > 1:
            return x, u
        start, error = (x, u if u.size else self._best_inputs(x)), _typing_error(x)
        miss = np.abs(self._equilibria.miss(start)).reshape(-1, len(x))
        if not error.all() or (miss <= _EXACT_ENOUGH * np.abs(x) + 1e-15 * np.abs(x).max()).all():
            return x, u
        units = error, _typing_error(u) + 1e-300 if u.size else _free(start[1], error)
        found = self._equilibria.nearest(start, units=units)
        if found is None or np.linalg.norm((found[0] - x) / error) ** 2 > len(x) + len(u):
            return x, u
        return (x, u) if u.size and (np.abs(found[1] - u) > 2 * units[1]).any() else found

    def _trajectory(
        self, reference: Trajectory, k: int, count: int, modes: Array
    ) -> tuple[Array, Array | None]:
        problem = self._problem
        if reference._labels:
            reference = self._aligned(reference)
        as_rows(reference.states[:1], "x_ref.states", problem.n)
        states = rows_from(reference.states, k, count + 1)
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

        mode = self._problem.modes[index]
        x = np.frombuffer(x_bytes)
        successor = np.frombuffer(successor_bytes)
        if isinstance(mode, LinearSystem):
            return _least_input(mode, x, successor)
        if index not in self._residuals:
            state, u, _ = mode.f.mx_in()
            value = mode.f(state, u, mode.parameters)
            self._residuals[index] = ca.Function("residual", [state, u], [value, ca.jacobian(value, u)])
        step, unit = self._residuals[index], self._state_unit
        return least_squares(
            lambda u: (step.call([x, u])[0].full().ravel() - successor) / unit,
            self._problem.system._default_point()[1],
            lambda u: step.call([x, u])[1].full() / unit[:, None],
            xtol=1e-15,
            ftol=1e-15,
            gtol=None,
        ).x


def _least_input(system: LinearSystem, x: Array, successor: Array) -> Array:
    return np.asarray(np.linalg.lstsq(system.B, successor - system.A @ x, rcond=None)[0], dtype=float)


def _typing_error(vector: Array) -> Array:
    return np.asarray(min(TYPED, MOST_TYPED_SHARE * np.abs(vector).max()) + SINGLE_PRECISION * np.abs(vector))


def _free(inputs: Array, state_units: Array) -> Array:
    """Units in which a change of the inputs costs next to nothing."""
    return np.asarray(1e4 * (np.abs(inputs) + state_units.max() + 1e-300))
