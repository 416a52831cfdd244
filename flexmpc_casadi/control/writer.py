"""Who writes the arguments of a call into the program's memory."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..model.labels import PER_INPUT, PER_OUTPUT, aligned, as_input, as_state
from ..model.reference import Trajectory
from ..model.types import Numbers, Signal
from ..model.validation import Array, as_array, as_integer, as_rows, flattened
from ..program.memory import Memory
from .announcements import Announcement, Announcer, Request
from .arguments import Arguments
from .windows import Feeds, apply_feeds, constant

_FLOAT = np.dtype(float)
_PLAIN_NUMBERS = frozenset({float, int, np.float64})
_LONGEST_TABULATED_SCHEDULE = 1000
_FLAGS = Arguments.fields[: Arguments.fields.index(Arguments.state)]
_X_REF, _U_PREV, _Y_REF, _D = map(
    _FLAGS.index, (Arguments.has_x_ref, Arguments.has_u_prev, Arguments.has_y_ref, Arguments.has_d)
)
_NO_FLAGS = np.zeros(len(_FLAGS)).data


class ArgumentWriter:
    """Python's only way to Arguments, and so the only one who knows what earlier calls have left there."""

    def __init__(self, announcer: Announcer, memory: Memory) -> None:
        problem = self._problem = announcer.problem
        self._announcer, self._memory = announcer, memory
        self._state = memory[Arguments.measurement if problem.observer else Arguments.state]
        self._shape, self._y_ref, self._d = self._state.shape, memory[Arguments.y_ref], memory[Arguments.d]
        self._mode, self._x_ref = memory[Arguments.mode][:, 0], memory[Arguments.x_ref]
        self._flags = memory.numbers[memory.offset(_FLAGS[0]) :][: len(_FLAGS)]
        self._numbers, self._phase = memory.numbers, memory.offset(Arguments.phase)
        self._flags_are_clear = False
        self._known_modes = frozenset(range(len(problem.modes)) if problem.switched is problem.system else ())
        # The modes of all stages at each phase of a periodic schedule.
        self._mode_windows: list[Array] = []
        self._is_plain = not (problem.varying or problem.has_timetable or problem.system._rest)
        schedule = problem.switched.schedule if self._is_plain else None
        if isinstance(schedule, tuple) and len(schedule) <= _LONGEST_TABULATED_SCHEDULE:
            self._mode_windows = list(announcer.announce(0, len(schedule), Request()).modes[:, :, 0])
        self._period, self._switches = len(self._mode_windows), len(problem.modes) > 1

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
    ) -> None:
        """Check and write the arguments of one call. Laying out an Announcement takes longer than a solve,
        so the usual cases go without one."""
        if type(x) is np.ndarray and x.shape == self._shape and x.dtype is _FLOAT:
            self._state[...] = x
        else:
            self._state[...] = self._read_state(x)
        if type(k) is not int or k < 0:
            k = as_integer(k, "k", 0)
        if modes is None and self._period:
            if self._switches:
                phase = k % self._period
                self._mode[...], self._numbers[self._phase] = self._mode_windows[phase], phase + 1.0
        elif not self._write_listed_modes(modes):
            return self._write_in_general(k, modes, x_ref, u_ref, y_ref, d, u_prev, guess)
        if not self._flags_are_clear:
            self._flags[:], self._flags_are_clear = _NO_FLAGS, True
        if x_ref is u_ref is y_ref is d is u_prev is guess is None:
            return None
        self._flags_are_clear = False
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
        self._flags[:], self._flags_are_clear = _NO_FLAGS, False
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

    def _read_state(self, x: Numbers) -> Array:
        system = self._problem.system
        if not self._problem.observer:
            return as_state(x, "x", system)
        y = as_array(aligned(x, "y", PER_OUTPUT, system), "y", allow_missing=True, allow_infinite=True)
        return flattened(y, "y", system.n_outputs)

    def _write_set_point(self, x_ref: Numbers | Trajectory) -> bool:
        """Returns whether the program can take it from there."""
        if isinstance(x_ref, Trajectory) or not self._problem.has_linear_dynamics:
            return False
        if not self._write_vector(x_ref, self._x_ref, _X_REF):
            self._x_ref[...], self._flags[_X_REF] = self._announcer.references.set_point(x_ref), 1.0
        return True

    def _write_vector(self, value: object, stages: Array, flag: int) -> bool:
        """Returns whether it was a plain vector of the right size. The program looks for NaN."""
        size = stages.shape[1]
        if type(value) is np.ndarray:
            is_plain = value.shape == (size,) and value.dtype is _FLOAT
        elif type(value) is list:
            is_plain = len(value) == size and _PLAIN_NUMBERS.issuperset(map(type, value))
        else:
            is_plain = size == 1 and type(value) in _PLAIN_NUMBERS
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
            if (
                not self._is_plain
                or type(listed) is not list
                or len(listed) < length
                or not self._known_modes.issuperset(listed)
            ):
                return False
        except TypeError:
            return False
        self._mode[:length], self._numbers[self._phase] = listed[:length], 0.0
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
    ) -> None:
        problem, memory, announcer = self._problem, self._memory, self._announcer
        request = Request(
            None if modes is None else announcer.given_modes(modes, problem.length),
            x_ref
            if x_ref is None or isinstance(x_ref, Trajectory)
            else announcer.references.set_point(x_ref)[None],
            None if u_ref is None else as_input(u_ref, "u_ref", problem.system)[None],
            None if y_ref is None else announcer.given_outputs(y_ref),
            None if d is None else announcer.given_disturbances(d),
        )
        apply_feeds(memory, self.feeds(announcer.announce(as_integer(k, "k", 0), 1, request)), 0)
        if u_prev is not None:
            self._write_u_prev(u_prev)
        if guess is not None:
            inputs = as_rows(aligned(guess, "guess", PER_INPUT, problem.system), "guess", problem.p)
            if len(inputs) != problem.length:
                raise ValueError(f"guess must have shape ({problem.length}, {problem.p}), got {inputs.shape}")
            memory[Arguments.guess][:-1], memory[Arguments.has_guess] = inputs, True
