"""Writing the arguments of a call into the program's memory, where the library's builtins do not."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TypeVar, cast

import numpy as np

from ...algorithm.arguments import SIGNALS, Arguments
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

_LONGEST_TABULATED_SCHEDULE = 1000
_MOST_REMEMBERED_NUMBERS = 500_000
_NOT_PLAIN = object()
_Signal = TypeVar("_Signal")
_LAST_FLAG = Arguments.is_trajectory


class ArgumentWriter:
    """Python's only way to Arguments. `binding` tells a compiled library how to write plain calls itself."""

    def __init__(self, announcer: Announcer, memory: Memory) -> None:
        problem = self._problem = announcer.problem
        self._announcer, self._memory = announcer, memory
        measured = Arguments.measurement if problem.observer else Arguments.state
        # It is quicker to assign than an array, and takes nothing but floats in its own shape.
        self._state = cast("memoryview[float]", memory.stretch(measured, measured).data)
        self._flags = memory.stretch(Arguments.fields[0], _LAST_FLAG)
        self._announced = memory.stretch(Arguments.fields[0], Arguments.d)
        self._remembered: dict[Hashable, Array] = {}
        self._read_system()

    def follow(self, announcer: Announcer) -> None:
        """Go on with that of another problem of the same structure."""
        before, self._problem, self._announcer = self._problem, announcer.problem, announcer
        if self._problem.system is not before.system:
            self._remembered.clear()
            if _timing(self._problem) != _timing(before):
                self._read_system()

    def _read_system(self) -> None:
        problem = self._problem
        schedule, takes_modes, has_rest = _timing(problem)
        # After this many steps the same arguments mean the same; 0 if they never do.
        self._period = 0
        if not (problem.varying or problem.has_timetable or callable(schedule)):
            self._period = len(schedule) if isinstance(schedule, tuple) else 1

        is_plain = not (problem.varying or problem.has_timetable or has_rest)
        is_tabulated = (
            is_plain and isinstance(schedule, tuple) and self._period <= _LONGEST_TABULATED_SCHEDULE
        )
        period, by_phase = self._period * is_tabulated, None
        if period and len(problem.modes) > 1:
            modes = self._announcer.announce(0, period, Request()).modes[:, :, 0]
            by_phase = np.ascontiguousarray(np.column_stack([modes, 1.0 + np.arange(period)]))
        # Where the schedule is not tabulated, only Python can fill in the guess.
        has_guess = is_plain and problem.has_limited_preview and (period or schedule is None)
        least = (problem.preview or 0) if has_guess else problem.length
        known_modes = len(problem.modes) if is_plain and takes_modes else 0
        self.binding = Binding(by_phase, period, known_modes, least, self._slots())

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
        """Check and write the arguments of one call.

        To lay signals out along the horizon takes longer than a solve, so plain ones are remembered.
        """
        try:
            self._state[:] = x  # type: ignore[assignment]
        except (TypeError, ValueError):
            self._write_state(x)
        if type(k) is not int or k < 0:
            k = as_integer(k, "k", 0)
        signals = (modes, x_ref, u_ref, y_ref, d, last_mode)
        key = (k % self._period, *[v if v is None else _key(v) for v in signals]) if self._period else None
        if (known := self._remembered.get(key)) is not None:
            self._announced[:] = known
        else:
            self._announce(k, *signals)
            if key and _NOT_PLAIN not in key:
                if len(self._remembered) * self._announced.size > _MOST_REMEMBERED_NUMBERS:
                    self._remembered.clear()
                self._remembered[key] = self._announced.copy()
        if u_prev is not None:
            self._memory[Arguments.u_prev] = as_input(u_prev, "u_prev", self._problem.system)
            self._memory[Arguments.has_u_prev] = True
        if guess is not None:
            self._write_guess(guess)

    def feeds(self, announcement: Announcement) -> Feeds:
        """The arguments of a stretch of steps, but for the state, for a loop that writes them itself."""
        self._flags[:] = 0
        given = constant(1, len(announcement.modes))
        feeds = {
            Arguments.mode: announcement.modes,
            Arguments.phase: announcement.phases,
            **announcement.tables,
        }
        for name, (field, flag) in SIGNALS.items():
            if (rows := getattr(announcement, name)) is not None:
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

    def _announce(
        self,
        k: int,
        modes: Numbers | None,
        x_ref: Numbers | Trajectory | None,
        u_ref: Numbers | None,
        y_ref: Numbers | Trajectory | None,
        d: Signal | None,
        last_mode: int | None,
    ) -> None:
        announcer = self._announcer
        given = {Arguments.x_ref: x_ref, Arguments.y_ref: y_ref, Arguments.d: d}
        # A signal that has dropped out still makes a sample, so it is left to the program to refuse.
        dropouts = [field for field, value in given.items() if _has_dropout(value)]
        x_ref, y_ref, d = _without_dropout(x_ref), _without_dropout(y_ref), _without_dropout(d)
        told = announcer.told_modes(modes)
        request = Request(
            told,
            x_ref
            if x_ref is None or isinstance(x_ref, Trajectory)
            else announcer.references.set_point(x_ref)[None],
            None if u_ref is None else as_input(u_ref, "u_ref", self._problem.system)[None],
            None if y_ref is None else announcer.given_outputs(y_ref),
            None if d is None else announcer.given_disturbances(d),
            None if told is None else len(told),
            None if last_mode is None else announcer.given_last_mode(last_mode),
        )
        apply_feeds(self._memory, self.feeds(announcer.announce(k, 1, request)), 0)
        self._memory.load(dict.fromkeys(dropouts, np.nan))

    def _write_guess(self, guess: Numbers) -> None:
        problem = self._problem
        inputs = as_rows(aligned(guess, "guess", PER_INPUT, problem.system), "guess", problem.p)
        if len(inputs) != problem.length:
            raise ValueError(f"guess must have shape ({problem.length}, {problem.p}), got {inputs.shape}")
        self._memory[Arguments.guess][:-1], self._memory[Arguments.has_guess] = inputs, True


def _timing(problem: Problem) -> tuple[object, bool, bool]:
    """The schedule, whether modes can be announced, and whether there is an operating point."""
    schedule, system = problem.switched.schedule, problem.system
    return schedule, problem.switched is system, bool(system._rest)


def _key(value: object) -> Hashable:
    """Equal for two arguments that hold the same plain numbers."""
    if type(value) is np.ndarray and value.dtype.kind in "fi":
        return value.dtype, value.shape, value.tobytes()
    if type(value) is list or type(value) is tuple:
        return tuple(value) if PLAIN_NUMBERS.issuperset(map(type, value)) else _NOT_PLAIN
    return value if type(value) in PLAIN_NUMBERS else _NOT_PLAIN


def _has_dropout(value: object) -> bool:
    """Whether it is a plain vector with NaN or inf."""
    if _key(value) is _NOT_PLAIN or (vector := np.asarray(value)).ndim > 1:
        return False
    return vector.dtype.kind == "f" and not np.isfinite(vector).all()


def _without_dropout(value: _Signal) -> _Signal | Array:
    return np.zeros(np.size(cast(Array, value))) if _has_dropout(value) else value
