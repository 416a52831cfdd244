"""What is known ahead at each step: modes, references, disturbances, and numbers that change."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...algorithm.arguments import NO_GUESS, Arguments
from ...model.labels import PER_DISTURBANCE, PER_OUTPUT, aligned
from ...model.reference import Trajectory
from ...model.switched import output_matrices
from ...model.timetables import Timetable, rows_from
from ...model.types import Numbers, Signal
from ...model.validation import Array, as_array, as_integer, as_modes, as_rows, as_vector
from ...packing.problem_data import steady_gain
from ...problem.data import ProblemData, StageData
from ...problem.problem import Problem
from .references import References
from .windows import Feeds, Rows, by_columns, constant, repeated, windows


@dataclass(frozen=True)
class Request:
    """What the user has given for consecutive steps. In an array, each row holds for a whole horizon.

    `modes` is from `given_modes`, and covers the last horizon too. With a limited preview, only the first
    `told` of each horizon are passed on, and `last_mode` is that of the step before the first.
    """

    modes: Array | None = None
    x_ref: Array | Trajectory | None = None
    u_ref: Array | None = None
    y_ref: Array | Rows | None = None
    d: Rows | None = None
    told: int | None = None
    last_mode: int | None = None


@dataclass(frozen=True)
class Announcement:
    """For consecutive steps, what each sees of its horizon: arrays of shape (steps, stages, size).

    `x_ref` is None for the origin, and `u_ref` where the program computes it. `tables` holds the
    problem's numbers that are functions of k. `phases` are those of `Arguments.phase`.
    `played` has the mode of each step, which the step itself may not know. So `tables` may hold the last.
    """

    modes: Array
    played: NDArray[np.int64]
    phases: Array
    x_ref: Array | None
    u_ref: Array | None
    y_ref: Array | None
    d: Array | None
    is_trajectory: bool
    tables: Feeds


class Announcer:
    """Validates what is announced, and lays it out along the horizon. It keeps nothing of a call."""

    def __init__(self, problem: Problem, state_unit: Array) -> None:
        self.problem, self._state_unit = problem, state_unit

    @cached_property
    def references(self) -> References:
        return References(self.problem, self._state_unit)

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

    def told_modes(self, modes: Numbers | None) -> Array | None:
        """Those of a single solve. With a limited preview, the known ones and any number of guessed ones."""
        problem = self.problem
        if modes is None or problem.preview is None:
            return None if modes is None else self.given_modes(modes, problem.length)
        if (count := as_array(modes, "modes").size) < problem.preview:
            raise ValueError(
                f"modes must have the {problem.preview} known mode(s) from this step on, got {count}"
            )
        return self.given_modes(modes, min(count, problem.length)) if count else None

    def given_last_mode(self, last_mode: object) -> int:
        if self.problem.preview != 0:
            raise ValueError("last_mode is only for weights that were designed with preview=0; omit it")
        return as_integer(last_mode, "last_mode", 0, len(self.problem.modes) - 1)

    def given_outputs(self, y_ref: Numbers | Trajectory) -> Array | Rows:
        """The `y_ref` of a single solve: a set-point as one row, a table from now on, or a Trajectory."""
        system = self.problem.system
        width = output_matrices(system, "y_ref").shape[1]
        if isinstance(y_ref, Trajectory):
            if y_ref.inputs is not None:
                raise ValueError("y_ref must be a Trajectory of outputs alone, without inputs")
            table = as_rows(y_ref._as_outputs(system), "y_ref", width)
            return lambda k, count: rows_from(table, k, count)
        if callable(y_ref):
            raise TypeError(
                "y_ref must be a vector, a table from this step on, or a Trajectory; not a function"
            )
        given = as_array(aligned(y_ref, "y_ref", PER_OUTPUT, system), "y_ref")
        if given.ndim < 2 or given.size == width:
            return as_vector(given, "y_ref", width)[None]
        return _from_now_on(as_rows(given, "y_ref", width), "y_ref")

    def given_disturbances(self, d: Signal, steps: int | None = None) -> Rows:
        """A vector, a function of k, or a table: for `steps` steps from k = 0, or else from now on."""
        system = self.problem.system
        if not (width := system.n_disturbances):
            raise ValueError("d needs a system that says how it acts: LinearSystem(..., E=)")
        if callable(d):
            return Timetable("d", d, width, order=(PER_DISTURBANCE, system)).rows
        given = as_array(aligned(d, "d", PER_DISTURBANCE, system), "d")
        is_vector = given.size == width or (given.ndim < 2 and width > 1)
        table = as_vector(given, "d", width)[None] if is_vector else as_rows(given, "d", width)
        if steps is None or is_vector:
            return _from_now_on(table, "d")
        if len(table) < max(steps, 1):
            raise ValueError(f"d must have a row for each of the {steps} steps, got {len(table)}")
        return lambda k, count: rows_from(table, k, count)

    def announce(self, k: int, steps: int, request: Request) -> Announcement:
        """For the steps from k on."""
        problem, stages, seen = self.problem, self.problem.length + 1, steps + self.problem.length - 1
        if request.x_ref is not None and request.y_ref is not None:
            raise ValueError("give x_ref or y_ref, not both")
        tables: Feeds = {}
        if problem.varying:
            pairs = [problem.varying.matrices(step) for step in range(k, k + seen)]
            A, B = (np.array(part) for part in zip(*pairs, strict=True))
            stacks = {
                ProblemData.A: A,
                ProblemData.B: B,
                ProblemData.steady_gain: steady_gain(B, self._state_unit),
            }
            tables = {field: windows(by_columns(stack), problem.length) for field, stack in stacks.items()}
            sequence: np.ndarray = np.zeros(seen)
            ahead = np.broadcast_to(np.arange(float(stages))[:, None], (steps, stages, 1))
        else:
            sequence = self._sequence(k, seen, request)
            ahead = windows(_with_last_repeated(sequence)[:, None], stages)
        told, played = ahead, ahead[:, 0, 0]
        if problem.has_limited_preview:
            told, played = _revealed(ahead, request)
            # What is worked out here must not depend on modes that are yet unknown.
            sequence, ahead = sequence.clip(min=0), ahead.clip(min=0)
        if problem.preview == 0:
            first = -1 if request.last_mode is None else request.last_mode
            tables[Arguments.last_mode] = 1.0 + np.append(first, played[:-1])[:, None, None]
        if problem.has_timetable:
            tables |= self._stage_data(k, _with_last_repeated(sequence).astype(np.intp))
        phases = constant(0, steps)
        schedule = problem.switched.schedule if len(problem.modes) > 1 and not problem.varying else None
        if isinstance(schedule, tuple) and request.modes is None:
            period = len(schedule)
            phases = np.asarray(1 + (k % period + np.arange(steps)) % period, dtype=float)[:, None, None]
        y_ref = request.y_ref
        if y_ref is not None:
            y_ref = windows(y_ref(k, seen + 1), stages) if callable(y_ref) else repeated(y_ref, stages)
        return Announcement(
            told,
            played.astype(np.int64),
            phases,
            *self.references.laid_out(k, ahead, request.x_ref, request.u_ref),
            y_ref,
            None if request.d is None else windows(_with_last_repeated(request.d(k, seen)), stages),
            isinstance(request.x_ref, Trajectory),
            tables,
        )

    def _sequence(self, k: int, count: int, request: Request) -> np.ndarray:
        """The modes from k on; with a limited preview, their guess."""
        problem = self.problem
        if not problem.has_limited_preview:
            return problem.switched.mode_sequence(k, count) if request.modes is None else request.modes
        if problem.switched.schedule is not None:
            return problem.switched.mode_sequence(k, count)
        if problem.preview and request.modes is None:
            raise ValueError(f"modes is needed: give the {problem.preview} known mode(s) from this step on")
        return np.full(count, NO_GUESS)

    def _stage_data(self, k: int, modes: np.ndarray) -> Feeds:
        """`modes` has one for each stage of all steps."""
        problem, rows, each = self.problem, {}, np.arange(len(modes))
        if problem.limits.has_timetable:
            bounds = problem.limits.bounds_at(k, len(modes) - 1)
            rows[StageData.lower], rows[StageData.upper] = bounds[each, modes % bounds.shape[1]].swapaxes(
                0, 1
            )
        for name in problem.timed_l1:
            l1_weights = np.array(
                [
                    tables[name].rows(k, len(modes) - 1)
                    if name in tables
                    else np.tile(weights[name], (len(modes) - 1, 1))
                    for tables, weights in zip(problem.cost_set.l1_tables, problem.weights, strict=False)
                ]
            )
            field = StageData.state_l1 if name == "state_l1" else StageData.input_l1
            rows[field] = _with_last_repeated(l1_weights[modes[:-1] % len(l1_weights), each[:-1]])
        if problem.has_moving_path:
            rows[StageData.path_parameters] = problem.path_parameters_at(k, len(modes))
        return {field: windows(table, problem.length + 1) for field, table in rows.items()}


def _revealed(guesses: Array, request: Request) -> tuple[Array, Array]:
    """The guesses, each with the modes that its step is told; and the mode of each step."""
    if request.modes is None:
        return guesses, guesses[:, 0, 0]
    steps, told = len(guesses), guesses.copy()
    if request.told:
        told[:, : request.told] = windows(request.modes[:, None], request.told)[:steps]
    return told, request.modes[:steps]


def _with_last_repeated(rows: np.ndarray) -> np.ndarray:
    """For the last stage, which takes no step."""
    return np.concatenate([rows, rows[-1:]])


def _from_now_on(table: Array, name: str) -> Rows:
    if not len(table):
        raise ValueError(f"{name} is empty; give at least one row")
    return lambda k, count: rows_from(table, 0, count)
