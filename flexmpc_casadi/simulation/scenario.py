"""The world of one simulation: plant, modes, reference, disturbances and noise."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..control.announcements import Announcer
from ..control.loop import Stretch, Successor
from ..model.labels import PER_INPUT, PER_STATE, Layout, aligned, as_input, as_state
from ..model.reference import Trajectory, held_rows
from ..model.switched import SwitchedSystem, as_plant_of
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from ..model.types import Numbers, PlantFunction, Signal
from ..model.validation import Array, as_array, as_integer, as_rows, as_vector

# The rows of a signal for `count` steps from k on, or None if there is no such signal.
Rows = Callable[[int, int], Array | None]

# A run is held in memory; beyond this many numbers, use mpc.step, which keeps nothing.
_MOST_NUMBERS = 2_000_000_000


class Scenario:
    """Validates the arguments of `simulate`, and lays them out a stretch of steps at a time."""

    def __init__(
        self,
        announcer: Announcer,
        x0: Numbers,
        steps: int,
        x_ref: Signal | Trajectory | None,
        u_ref: Signal | None,
        modes: Numbers | None,
        plant: System | PlantFunction | None,
        disturbance: Signal | None,
        noise: Signal | None,
        u_prev: Numbers | None,
    ) -> None:
        problem, self._announcer = announcer.problem, announcer
        n, p, self._preview = problem.n, problem.p, problem.length - 1
        system = self._system = problem.system
        self.x0 = as_state(x0, "x0", system)
        self.u_prev = np.zeros(p) if u_prev is None else as_input(u_prev, "u_prev", system)
        self.steps = steps = as_integer(steps, "steps", 0, _MOST_NUMBERS // (2 * n + p + 10))
        self._trajectory = x_ref if isinstance(x_ref, Trajectory) else None
        self._x_ref = _signal(
            None if isinstance(x_ref, Trajectory) else x_ref, "x_ref", PER_STATE, system, steps
        )
        self._u_ref = _signal(u_ref, "u_ref", PER_INPUT, system, steps)
        self._disturbance, self._noise = (
            _signal(disturbance, "disturbance", PER_STATE, system, steps),
            _signal(noise, "noise", PER_STATE, system, steps),
        )
        self._modes = None
        if modes is not None:
            given = as_array(modes, "modes").ravel()
            self._modes = announcer.given_modes(modes, max(steps, min(len(given), steps + self._preview), 1))
        self._plant = _as_plant(problem.system if plant is None else plant, problem.system)
        self._has_own_schedule = _has_own_schedule(self._plant, problem.system, plant is None)

    def stretch(self, k: int, count: int) -> Stretch:
        """`count` steps from k on."""
        modes = None if self._modes is None else held_rows(self._modes, k, count + self._preview)
        x_ref = self._trajectory or self._x_ref(k, count)
        announcement = self._announcer.announce(k, count, modes, x_ref, self._u_ref(k, count))
        disturbance, noise = self._disturbance(k, count), self._noise(k, count)
        return Stretch(k, announcement, self._moves(k, announcement.modes[:, 0, 0]), disturbance, noise)

    def _moves(self, k: int, announced: Array) -> tuple[Array, Array] | Successor:
        plant, count = self._plant, len(announced)
        if isinstance(plant, TimeVaryingSystem):
            A, B = zip(*map(plant.matrices, range(k, k + count)), strict=True)
            return np.array(A), np.array(B)
        if not isinstance(plant, SwitchedSystem):
            return lambda x, u, row: as_state(plant(x.copy(), u.copy()), "the result of plant", self._system)
        modes = plant.mode_sequence(k, count) if self._has_own_schedule else announced.astype(np.int64)
        linear = [mode for mode in plant.modes if isinstance(mode, LinearSystem)]
        if len(linear) < len(plant.modes):
            return partial(_successor, plant, modes)
        stacks = np.array([mode.A for mode in linear]), np.array([mode.B for mode in linear])
        return stacks if len(linear) == 1 else (stacks[0].take(modes, 0), stacks[1].take(modes, 0))


def _successor(plant: SwitchedSystem, modes: NDArray[np.int64], x: Array, u: Array, row: int) -> Array:
    mode = plant.modes[modes[row]]
    if isinstance(mode, LinearSystem):
        return mode.A @ x + mode.B @ u
    return mode.f.call([x, u, mode.parameters])[0].full().ravel()


def _as_plant(
    plant: System | PlantFunction, model: System
) -> SwitchedSystem | TimeVaryingSystem | PlantFunction:
    if not isinstance(plant, System):
        if not callable(plant) or hasattr(plant, "A"):
            raise TypeError(f"plant must be a system or a function of (x, u), got {type(plant).__name__}")
        return plant
    if (plant.n_states, plant.n_inputs) != (model.n_states, model.n_inputs):
        raise ValueError(
            f"plant must have the model's {model.n_states} states and {model.n_inputs} inputs, "
            f"got {plant.n_states} and {plant.n_inputs}"
        )
    return plant if isinstance(plant, TimeVaryingSystem) else as_plant_of(model, plant)


def _has_own_schedule(plant: object, model: System, is_model: bool) -> bool:
    """Whether a plant with modes follows its schedule, rather than the modes that the controller is told."""
    if not isinstance(plant, SwitchedSystem):
        return False
    matches = isinstance(model, SwitchedSystem) and len(model.modes) == len(plant.modes)
    if plant.schedule is None and not matches:
        raise ValueError("plant needs a schedule, or as many modes as the model")
    return not (matches and (is_model or plant.schedule is None))


def _signal(value: Signal | None, name: str, layout: Layout, system: System, steps: int) -> Rows:
    """From a vector, a table or a function of k."""
    if value is None:
        return lambda k, count: None
    width, read = (system.n_states, as_state) if layout is PER_STATE else (system.n_inputs, as_input)
    if callable(value):
        return lambda k, count: np.array(
            [read(value(j), f"{name}({j})", system) for j in range(k, k + count)]
        )
    array = as_array(aligned(value, name, layout, system), name)
    if array.size == width:
        vector = as_vector(array, name, width)
        return lambda k, count: np.broadcast_to(vector, (count, width))
    rows = as_rows(array, name, width)
    if len(rows) < steps:
        raise ValueError(f"{name} must have a row for each of the {steps} steps, got {len(rows)}")
    return lambda k, count: rows[k : k + count]
