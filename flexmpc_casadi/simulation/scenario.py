"""The world of one simulation: plant, modes, reference, disturbances and noise."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..control.closed_loop import Experiment, Stretch, Successor
from ..control.signals.announcements import Announcer, Request
from ..control.signals.windows import Rows
from ..design.mode_sequences import continuation
from ..model.labels import PER_INPUT, PER_OUTPUT, PER_STATE, Layout, aligned, as_input, as_state
from ..model.reference import Trajectory
from ..model.switched import SwitchedSystem, as_plant_of, disturbance_matrices, output_matrices
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from ..model.timetables import Reader, rows_from
from ..model.types import PlantFunction, Signal
from ..model.validation import Array, as_array, as_integer, flattened, in_rows
from ..native.plant import compiled_steps
from ..problem.problem import Problem

# A run is held in memory; beyond this many numbers, use mpc.step, which keeps nothing.
_MOST_NUMBERS = 2_000_000_000


class Scenario:
    """Validates the arguments of `simulate`, and lays them out a stretch of steps at a time."""

    def __init__(self, announcer: Announcer, given: Experiment, is_compiled: bool) -> None:
        self._is_compiled = is_compiled
        problem, self._announcer = announcer.problem, announcer
        n, p, self._preview = problem.n, problem.p, problem.length - 1
        system = self._system = problem.system
        self.x0 = as_state(given.x0, "x0", system)
        steady = system._default_point()[1]
        self.u_prev = steady if given.u_prev is None else as_input(given.u_prev, "u_prev", system)
        self.estimate = None if given.estimate is None else as_state(given.estimate, "estimate", system)
        self.steps = steps = as_integer(given.steps, "steps", 0, _MOST_NUMBERS // (2 * n + p + 10))
        signal = partial(_signal, system=system, steps=steps)

        x_ref, y_ref = given.x_ref, given.y_ref
        self._trajectory = x_ref if isinstance(x_ref, Trajectory) else None
        self._x_ref = signal(
            None if isinstance(x_ref, Trajectory) else x_ref, "x_ref", PER_STATE, n, read=self._read_set_point
        )
        self._u_ref = signal(given.u_ref, "u_ref", PER_INPUT, p)
        outputs = 0 if y_ref is None else output_matrices(system, "y_ref").shape[1]
        self._previewed = announcer.given_outputs(y_ref) if isinstance(y_ref, Trajectory) else None
        self._y_ref = signal(None if isinstance(y_ref, Trajectory) else y_ref, "y_ref", PER_OUTPUT, outputs)
        self._d = None if given.d is None else announcer.given_disturbances(given.d, steps)
        self._disturbance = signal(given.disturbance, "disturbance", PER_STATE, n)
        if problem.observer:
            with_gaps = partial(as_array, allow_missing=True)
            self._noise = signal(given.noise, "noise", PER_OUTPUT, system.n_outputs, read=with_gaps)
        else:
            self._noise = signal(given.noise, "noise", PER_STATE, n)

        self._modes = None
        self._last_mode: int | None = None
        if given.modes is not None:
            count = as_array(given.modes, "modes").size
            self._modes = announcer.given_modes(given.modes, max(steps, min(count, steps + self._preview), 1))
            self._modes = _continued(self._modes, problem, steps)
        elif problem.has_limited_preview:
            problem.switched.mode_sequence(0, 1)  # It says so if there is no schedule either.
        self._plant = (
            problem.varying or problem.switched if given.plant is None else _as_plant(given.plant, system)
        )
        self._has_own_schedule = _has_own_schedule(self._plant, system, given.plant is None)

    def stretch(self, k: int, count: int) -> Stretch:
        """The next `count` steps, from k on."""

        def rows(signal: Rows | None) -> Array | None:
            return None if signal is None else signal(k, count)

        request = Request(
            None if self._modes is None else rows_from(self._modes, k, count + self._preview),
            self._trajectory or rows(self._x_ref),
            rows(self._u_ref),
            rows(self._y_ref) if self._previewed is None else self._previewed,
            self._d,
            self._announcer.problem.preview,
            self._last_mode,
        )
        announcement = self._announcer.announce(k, count, request)
        announced = announcement.played
        self._last_mode = int(announced[-1])
        plant, model = self._plant, self._announcer.problem.switched
        modes = (
            plant.mode_sequence(k, count)
            if isinstance(plant, SwitchedSystem) and self._has_own_schedule
            else announced
        )
        # The plant's own C and E count where it has them.
        own = plant if isinstance(plant, SwitchedSystem) else None
        C, disturbance = None, rows(self._disturbance)
        if model.n_outputs:
            system, sequence = (own, modes) if own and own.n_outputs else (model, announced)
            C = _per_step(output_matrices(system, "plant"), sequence)
        if announcement.d is not None:
            system, sequence = (own, modes) if own and own.n_disturbances else (model, announced)
            pushed = (_per_step(disturbance_matrices(system), sequence) @ announcement.d[:, 0, :, None])[
                :, :, 0
            ]
            disturbance = pushed if disturbance is None else disturbance + pushed
        return Stretch(k, announcement, self._moves(k, modes), C, disturbance, rows(self._noise))

    def _read_set_point(self, value: object, name: str) -> Array:
        is_partial = isinstance(value, list | tuple) and any(entry is None for entry in value)
        return self._announcer.references.set_point(value, name) if is_partial else as_array(value, name)  # type: ignore[arg-type]

    def _moves(self, k: int, modes: NDArray[np.int64]) -> tuple[Array, Array] | Successor:
        plant = self._plant
        if isinstance(plant, TimeVaryingSystem):
            pairs = [plant.matrices(step) for step in range(k, k + len(modes))]
            return np.array([A for A, _ in pairs]), np.array([B for _, B in pairs])
        if not isinstance(plant, SwitchedSystem):
            return lambda x, u, row: as_state(plant(x.copy(), u.copy()), "the result of plant", self._system)
        linear = [mode for mode in plant.modes if isinstance(mode, LinearSystem)]
        if len(linear) < len(plant.modes):
            compiled = compiled_steps(plant.modes, modes) if self._is_compiled else None
            return compiled or partial(_successor, plant, modes)
        A, B = np.array([mode.A for mode in linear]), np.array([mode.B for mode in linear])
        return (A, B) if len(linear) == 1 else (A.take(modes, 0), B.take(modes, 0))


def _continued(modes: Array, problem: Problem, steps: int) -> Array:
    """The last steps have a preview too, in which the last mode lasts only as long as it may."""
    missing = steps + (problem.preview or 0) - 1 - len(modes)
    if missing <= 0 or problem.decrease is None or problem.decrease.certificate is None:
        return modes
    return np.append(modes, continuation(problem.decrease.certificate, modes, missing))


def _per_step(by_mode: Array, modes: NDArray[np.int64]) -> Array:
    """One matrix for each step, or one for all."""
    return by_mode[:1] if (by_mode == by_mode[0]).all() else by_mode.take(modes, 0)


def _successor(plant: SwitchedSystem, modes: NDArray[np.int64], x: Array, u: Array, row: int) -> Array:
    mode = plant.modes[modes[row]]
    if isinstance(mode, LinearSystem):
        return mode.A @ x + mode.B @ u
    return mode.f.call([x, u, mode.parameters])[0].full().ravel()


def _as_plant(
    plant: System | PlantFunction, model: System
) -> SwitchedSystem | TimeVaryingSystem | PlantFunction:
    if not isinstance(plant, System):
        if not callable(plant) or hasattr(plant, "A") or hasattr(plant, "isdtime"):
            raise TypeError(f"plant must be a system or a function of (x, u), got {type(plant).__name__}")
        return plant
    if (plant.n_states, plant.n_inputs) != (model.n_states, model.n_inputs):
        raise ValueError(
            f"plant must have the model's {model.n_states} states and {model.n_inputs} inputs, "
            f"got {plant.n_states} and {plant.n_inputs}"
        )
    if (model.n_outputs and plant.n_outputs not in (0, model.n_outputs)) or (
        model.n_disturbances and plant.n_disturbances not in (0, model.n_disturbances)
    ):
        raise ValueError("plant must have as many outputs and disturbances as the model, or no C and E")
    return plant if isinstance(plant, TimeVaryingSystem) else as_plant_of(model, plant)


def _has_own_schedule(plant: object, model: System, is_model: bool) -> bool:
    """Whether a plant with modes follows its schedule, rather than the modes that the controller is told."""
    if not isinstance(plant, SwitchedSystem):
        return False
    matches = isinstance(model, SwitchedSystem) and len(model.modes) == len(plant.modes)
    if plant.schedule is None and not matches:
        raise ValueError("plant needs a schedule, or as many modes as the model")
    return not (matches and (is_model or plant.schedule is None))


def _signal(
    value: Signal | None,
    name: str,
    layout: Layout,
    width: int,
    system: System,
    steps: int,
    read: Reader = as_array,
) -> Rows | None:
    """From a vector, a table or a function of k."""
    if value is None:
        return None

    def numbers(given: object, label: str) -> Array:
        return read(aligned(given, label, layout, system), label)

    if callable(value):
        return lambda k, count: np.array(
            [flattened(numbers(value(j), f"{name}({j})"), f"{name}({j})", width) for j in range(k, k + count)]
        )
    array = numbers(value, name)
    if array.size == width:
        vector = flattened(array, name, width)
        return lambda k, count: np.broadcast_to(vector, (count, width))
    rows = in_rows(array, name, width)
    if len(rows) < steps:
        raise ValueError(f"{name} must have a row for each of the {steps} steps, got {len(rows)}")
    return lambda k, count: rows[k : k + count]
