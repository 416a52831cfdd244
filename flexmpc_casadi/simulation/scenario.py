"""The world of one simulation: plant, modes, reference, disturbances and noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..control.announcements import Feeds, by_columns, constant
from ..control.runner import Runner
from ..model.reference import Trajectory, held_rows
from ..model.switched import SwitchedSystem, as_switched
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from ..model.validation import Array, as_array, as_integer, as_rows, as_vector

Signal = Callable[[int, int], Array | None]

# A run is held in memory; beyond this many numbers, use mpc.step, which keeps nothing.
_MOST_NUMBERS = 2_000_000_000


class Scenario:
    """Validates the arguments of `simulate`, and lays them out a stretch of steps at a time."""

    def __init__(
        self,
        runner: Runner,
        x0: Any,
        steps: int,
        x_ref: Any = None,
        u_ref: Any = None,
        modes: Any = None,
        plant: Any = None,
        disturbance: Any = None,
        noise: Any = None,
        u_prev: Any = None,
    ) -> None:
        problem, self._announcer = runner.problem, runner.announcer
        n, p, self._preview = problem.n, problem.p, problem.length - 1
        self.x0 = as_vector(x0, "x0", n)
        self.u_prev = np.zeros(p) if u_prev is None else as_vector(u_prev, "u_prev", p)
        self.steps = steps = as_integer(steps, "steps", 0, _MOST_NUMBERS // (2 * n + p + 10))
        self._trajectory = x_ref if isinstance(x_ref, Trajectory) else None
        self._x_ref = _signal(None if self._trajectory else x_ref, "x_ref", n, steps)
        self._u_ref = _signal(u_ref, "u_ref", p, steps)
        self._disturbance, self._noise = (
            _signal(disturbance, "disturbance", n, steps),
            _signal(noise, "noise", n, steps),
        )
        self._modes = None
        if modes is not None:
            self._modes = self._announcer.given_modes(
                modes, max(steps, min(np.size(modes), steps + self._preview), 1)
            )
        self._set_plant(problem.system if plant is None else plant, problem.system, plant is None)

    def feeds(self, k: int, count: int) -> Feeds:
        """The registers' contents for `count` steps from k on."""
        modes = None if self._modes is None else held_rows(self._modes, k, count + self._preview)
        feeds = self._announcer.feeds(
            k, count, modes, self._trajectory or self._x_ref(k, count), self._u_ref(k, count)
        )
        for name, signal in (("disturbance", self._disturbance), ("sensor_noise", self._noise)):
            rows = signal(k, count)
            feeds[name] = constant(np.zeros_like(self.x0), count) if rows is None else rows[:, None]
        if self._own_schedule:
            self._plant_modes = self._plant.mode_sequence(k, count)
        else:
            self._plant_modes = feeds["mode"][:, 0, 0].astype(int)
        if isinstance(self._plant, TimeVaryingSystem):
            matrices = np.array([np.hstack(self._plant.matrices(step)) for step in range(k, k + count)])
            feeds["plant_matrix"] = by_columns(matrices)[:, None]
        elif self.is_linear:
            table = np.array([np.concatenate([mode.A.T, mode.B.T]).ravel() for mode in self._plant.modes])
            feeds["plant_matrix"] = (
                constant(table, count) if len(table) == 1 else table.take(self._plant_modes, 0)[:, None]
            )
        return feeds

    def successor(self, x: Array, u: Array, row: int) -> Array:
        """The next state of a plant that is not linear, at a step of the last stretch."""
        if callable(self._plant):
            return as_vector(self._plant(x.copy(), u.copy()), "the result of plant", len(x))
        mode = self._plant.modes[self._plant_modes[row]]
        if isinstance(mode, LinearSystem):
            return mode.A @ x + mode.B @ u
        return mode.f(x, u, mode.parameters).full().ravel()

    def _set_plant(self, plant: Any, model: System, is_model: bool) -> None:
        self._plant: Any = plant
        self._own_schedule, self.is_linear = False, isinstance(plant, TimeVaryingSystem)
        if not isinstance(plant, System):
            if not callable(plant) or hasattr(plant, "A"):
                raise TypeError(f"plant must be a system or a function of (x, u), got {type(plant).__name__}")
            return
        if (plant.n_states, plant.n_inputs) != (model.n_states, model.n_inputs):
            raise ValueError(
                f"plant must have the model's {model.n_states} states and {model.n_inputs} inputs, "
                f"got {plant.n_states} and {plant.n_inputs}"
            )
        if self.is_linear:
            return
        self._plant = as_switched(plant)
        self.is_linear = all(isinstance(mode, LinearSystem) for mode in self._plant.modes)
        matches = isinstance(model, SwitchedSystem) and len(model.modes) == len(self._plant.modes)
        self._own_schedule = not (matches and (is_model or self._plant.schedule is None))
        if self._own_schedule and self._plant.schedule is None:
            raise ValueError("plant needs a schedule, or as many modes as the model")


def _signal(value: Any, name: str, width: int, steps: int) -> Signal:
    """From a vector, a table or a function of k, a function that gives `count` rows from k on."""
    if value is None:
        return lambda k, count: None
    if callable(value):
        return lambda k, count: np.array(
            [as_vector(value(j), f"{name}({j})", width) for j in range(k, k + count)]
        )
    array = as_array(value, name)
    if array.size == width:
        vector = as_vector(array, name, width)
        return lambda k, count: np.broadcast_to(vector, (count, width))
    rows = as_rows(array, name, width)
    if len(rows) < steps:
        raise ValueError(f"{name} must have a row for each of the {steps} steps, got {len(rows)}")
    return lambda k, count: rows[k : k + count]
