"""Who writes the arguments of a call into the program's memory."""

from __future__ import annotations

from typing import cast

import numpy as np

from ...algorithm.arguments import Arguments
from ...model.labels import PER_INPUT, PER_OUTPUT, aligned, as_input, as_state
from ...model.reference import Trajectory
from ...model.types import Numbers, Signal
from ...model.validation import PLAIN_NUMBERS, Array, as_array, as_integer, as_rows, flattened
from ...native.builtins import Binding, Slot
from ...problem.problem import Problem
from ...program.memory import Memory
from ...program.state import Field
from .announcements import Announcement, Announcer, Request
from .windows import Feeds, apply_feeds, constant

_FLOAT = np.dtype(float)
_LONGEST_TABULATED_SCHEDULE = 1000
_FLAGS = Arguments.fields[: Arguments.fields.index(Arguments.state)]
_X_REF, _U_REF, _U_PREV, _Y_REF, _D = map(
    _FLAGS.index,
    (Arguments.has_x_ref, Arguments.has_u_ref, Arguments.has_u_prev, Arguments.has_y_ref, Arguments.has_d),
)
_NO_FLAGS = np.zeros(len(_FLAGS)).data


class ArgumentWriter:
    """Python's only way to Arguments. `binding` tells a compiled library how to write the plainest calls."""

    def __init__(self, announcer: Announcer, memory: Memory) -> None:
        problem = self._problem = announcer.problem
        self._announcer, self._memory = announcer, memory
        self._state = _view(memory, Arguments.measurement if problem.observer else Arguments.state)
        self._modes_and_phase = _view(memory, Arguments.mode, Arguments.phase)
        self._flags = _view(memory, _FLAGS[0], _FLAGS[-1])
        self._mode, self._phase = memory[Arguments.mode][:, 0], _view(memory, Arguments.phase)
        self._x_ref, self._u_ref = memory[Arguments.x_ref], memory[Arguments.u_ref]
        self._y_ref, self._d = memory[Arguments.y_ref], memory[Arguments.d]
        self._has_equilibria = len(problem.modes) == 1 and not (
            problem.has_linear_dynamics or problem.has_timetable
        )
        self._read_system()

    def follow(self, announcer: Announcer) -> None:
        """Go on with that of another problem of the same structure."""
        before, self._problem, self._announcer = self._problem, announcer.problem, announcer
        if self._problem.system is not before.system and _timing(self._problem) != _timing(before):
            self._read_system()

    def _read_system(self) -> None:
        problem = self._problem
        schedule, takes_modes, has_rest = _timing(problem)
        is_plain = not (problem.varying or problem.has_timetable or has_rest)
        self._known_modes = frozenset(range(len(problem.modes)) if is_plain and takes_modes else ())
        period = len(schedule) if is_plain and isinstance(schedule, tuple) else 0
        self._period = period if period <= _LONGEST_TABULATED_SCHEDULE else 0
        # At each phase of a periodic schedule, the modes of all stages and `Arguments.phase`.
        self._by_phase: Array | None = None
        if self._period and len(problem.modes) > 1:
            modes = self._announcer.announce(0, self._period, Request()).modes[:, :, 0]
            self._by_phase = np.ascontiguousarray(np.column_stack([modes, 1.0 + np.arange(self._period)]))
        # Where the schedule is not tabulated, only Python can fill in the guess.
        has_guess = is_plain and problem.has_limited_preview and (self._period or schedule is None)
        least = (problem.preview or 0) if has_guess else problem.length
        self.binding = Binding(self._by_phase, self._period, len(self._known_modes), least, self._slots())

    def _slots(self) -> tuple[Slot, ...]:
        problem, stages = self._problem, self._problem.length + 1

        def slot(field: Field, read: int = 1, is_direct: bool = True) -> Slot:
            size = self._memory.layout.shape(field)[0] * is_direct
            return Slot(self._memory.offset(field), size, stages if field.per == "stage" else 1, read)

        return (
            slot(Arguments.measurement if problem.observer else Arguments.state),
            slot(Arguments.mode, problem.length),
            slot(Arguments.x_ref, stages, problem.has_linear_dynamics),
            slot(Arguments.u_ref, stages),
            slot(Arguments.y_ref, stages),
            slot(Arguments.d, problem.length),
            slot(Arguments.u_prev),
            slot(Arguments.last_mode),
        )

    def write(
        self,
        x: Numbers,
        k: int,
        modes: Numbers | None,
        x_ref: Numbers | Trajectory | None,
        u_ref: Numbers | None = None,
        y_ref: Numbers | Trajectory | None = None,
        d: Signal | None = None,
        u_prev: Numbers | None = None,
        guess: Numbers | None = None,
        last_mode: int | None = None,
    ) -> None:
        """Check and write the arguments of one call. Laying out an Announcement takes longer than a solve,
        so the usual cases go without one."""
        try:
            self._state[:] = x  # type: ignore[assignment]
        except (TypeError, ValueError):
            self._write_state(x)
        if type(k) is not int or k < 0:
            k = as_integer(k, "k", 0)
        if last_mode is not None or self._problem.has_limited_preview:
            return self._write_in_general(k, modes, x_ref, u_ref, y_ref, d, u_prev, guess, last_mode)
        if modes is y_ref is d is guess is None and self._write_equilibrium(x_ref, u_ref):
            return None if u_prev is None else self._write_u_prev(u_prev)
        if modes is None and self._period:
            if self._by_phase is not None:
                self._modes_and_phase[:] = self._by_phase[k % self._period].data
        elif not self._write_listed_modes(modes):
            return self._write_in_general(k, modes, x_ref, u_ref, y_ref, d, u_prev, guess)
        self._flags[:] = _NO_FLAGS
        if not (
            u_ref is guess is None
            and (x_ref is None or (y_ref is None and self._write_set_point(x_ref)))
            and (y_ref is None or self._write_vector(y_ref, self._y_ref, _Y_REF))
            and (d is None or self._write_vector(d, self._d, _D))
        ):
            return self._write_in_general(k, modes, x_ref, u_ref, y_ref, d, u_prev, guess)
        return None if u_prev is None else self._write_u_prev(u_prev)

    def feeds(self, announcement: Announcement) -> Feeds:
        """The arguments of a stretch of steps, but for the state, for a loop that writes them itself."""
        self._flags[:] = _NO_FLAGS
        given = constant(1, len(announcement.modes))
        feeds = {
            Arguments.mode: announcement.modes,
            Arguments.phase: announcement.phases,
            **announcement.tables,
        }
        for field, flag, rows in (
            (Arguments.x_ref, Arguments.has_x_ref, announcement.x_ref),
            (Arguments.u_ref, Arguments.has_u_ref, announcement.u_ref),
            (Arguments.y_ref, Arguments.has_y_ref, announcement.y_ref),
            (Arguments.d, Arguments.has_d, announcement.d),
        ):
            if rows is not None:
                feeds |= {field: rows, flag: given}
        return feeds | {Arguments.is_trajectory: given} if announcement.is_trajectory else feeds

    def _write_state(self, x: Numbers) -> None:
        """For all but a float vector of the right size."""
        system = self._problem.system
        if self._problem.observer:
            y = as_array(aligned(x, "y", PER_OUTPUT, system), "y", allow_missing=True, allow_infinite=True)
            self._state[:] = flattened(y, "y", system.n_outputs).data
        else:
            self._state[:] = as_state(x, "x", system).data

    def _write_set_point(self, x_ref: Numbers | Trajectory) -> bool:
        """Returns whether the program can take it from there."""
        if isinstance(x_ref, Trajectory) or not self._problem.has_linear_dynamics:
            return False
        if not self._write_vector(x_ref, self._x_ref, _X_REF):
            self._x_ref[...], self._flags[_X_REF] = self._announcer.references.set_point(x_ref), 1.0
        return True

    def _write_equilibrium(self, x_ref: object, u_ref: object) -> bool:
        """Returns whether it was a plain set-point, or the operating point, of one nonlinear mode."""
        if not self._has_equilibria or (
            x_ref is None and (u_ref is not None or not self._problem.system._rest)
        ):
            return False
        self._flags[:] = _NO_FLAGS
        for value, stages, flag in ((x_ref, self._x_ref, _X_REF), (u_ref, self._u_ref, _U_REF)):
            if not (value is None or self._write_vector(value, stages, flag)):
                return False
        x, u = (
            b"" if x_ref is None else self._x_ref[0].tobytes(),
            b"" if u_ref is None else self._u_ref[0].tobytes(),
        )
        if (point := self._announcer.references.equilibrium(x, u)) is None:
            return False
        self._x_ref[...], self._u_ref[...] = point
        self._flags[_X_REF] = self._flags[_U_REF] = 1.0
        return True

    def _write_vector(self, value: object, stages: Array, flag: int) -> bool:
        """Returns whether it was a plain vector of the right size. The program looks for NaN."""
        size = stages.shape[1]
        if type(value) is np.ndarray:
            is_plain = value.shape == (size,) and value.dtype is _FLOAT
        elif type(value) is list:
            is_plain = len(value) == size and PLAIN_NUMBERS.issuperset(map(type, value))
        else:
            is_plain = size == 1 and type(value) in PLAIN_NUMBERS
        if not (is_plain and size):
            return False
        try:
            stages[...] = cast(Array, value)
        except OverflowError:
            return False
        self._flags[flag] = 1.0
        return True

    def _write_listed_modes(self, modes: Numbers | None) -> bool:
        """Returns whether `modes` was a plain list or array of known modes."""
        listed, length = modes.tolist() if type(modes) is np.ndarray else modes, self._problem.length
        try:
            if type(listed) is not list or len(listed) < length or not self._known_modes.issuperset(listed):
                return False
        except TypeError:
            return False
        self._mode[:length], self._phase[0] = listed[:length], 0.0
        return True

    def _write_u_prev(self, u_prev: Numbers) -> None:
        self._memory[Arguments.u_prev] = as_input(u_prev, "u_prev", self._problem.system)
        self._flags[_U_PREV] = 1.0

    def _write_in_general(
        self,
        k: int,
        modes: Numbers | None,
        x_ref: Numbers | Trajectory | None,
        u_ref: Numbers | None,
        y_ref: Numbers | Trajectory | None,
        d: Signal | None,
        u_prev: Numbers | None,
        guess: Numbers | None,
        last_mode: int | None = None,
    ) -> None:
        problem, memory, announcer = self._problem, self._memory, self._announcer
        told = announcer.told_modes(modes)
        request = Request(
            told,
            x_ref
            if x_ref is None or isinstance(x_ref, Trajectory)
            else announcer.references.set_point(x_ref)[None],
            None if u_ref is None else as_input(u_ref, "u_ref", problem.system)[None],
            None if y_ref is None else announcer.given_outputs(y_ref),
            None if d is None else announcer.given_disturbances(d),
            None if told is None else len(told),
            None if last_mode is None else announcer.given_last_mode(last_mode),
        )
        apply_feeds(memory, self.feeds(announcer.announce(as_integer(k, "k", 0), 1, request)), 0)
        if u_prev is not None:
            self._write_u_prev(u_prev)
        if guess is not None:
            inputs = as_rows(aligned(guess, "guess", PER_INPUT, problem.system), "guess", problem.p)
            if len(inputs) != problem.length:
                raise ValueError(f"guess must have shape ({problem.length}, {problem.p}), got {inputs.shape}")
            memory[Arguments.guess][:-1], memory[Arguments.has_guess] = inputs, True


def _timing(problem: Problem) -> tuple[object, bool, bool]:
    """The schedule, whether modes can be announced, and whether there is an operating point."""
    schedule, system = problem.switched.schedule, problem.system
    return schedule, problem.switched is system, bool(system._rest)


def _view(memory: Memory, first: Field, last: Field | None = None) -> memoryview[float]:
    """It is quicker to assign than an array, and takes nothing but floats in its own shape."""
    return cast("memoryview[float]", memory.stretch(first, last or first).data)
