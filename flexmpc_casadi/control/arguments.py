"""The arguments of one call of `solve` or `step`: their place in the program, and who writes them there."""

from __future__ import annotations

import numpy as np

from ..model.labels import PER_INPUT, aligned, as_input, as_state
from ..model.reference import Trajectory
from ..model.types import Numbers
from ..model.validation import Array, as_integer, as_rows
from ..program.memory import Memory
from ..program.state import Field, State, flag, per_stage, single
from ..solvers.instance import INPUTS, STATES
from .announcements import Announcement, Announcer, constant

# For each field, its contents at each step, with shape (steps, stages or modes, size).
Feeds = dict[Field, Array]

_FLOAT = np.dtype(float)
_LONGEST_TABULATED_SCHEDULE = 1000


class Arguments(State):
    """As the caller gave them. An optional one counts only while its flag is set, so it is never cleared."""

    has_x_ref = flag("there is a reference other than the origin")
    has_u_ref = flag("its inputs are given too")
    has_u_prev = flag("`u_prev` overrides the last input applied")
    has_guess = flag("`guess` is given")
    state = single("the measured state", STATES)
    mode = per_stage("the announced modes; that of the last stage is not used")
    phase = single("1 + the place in the repeating schedule that the modes come from; 0 if there is none")
    x_ref = per_stage("the reference states", STATES)
    u_ref = per_stage("the reference inputs", INPUTS)
    u_prev = single("the input before this one", INPUTS)
    guess = per_stage("inputs for IPOPT or Fatrop to start from", INPUTS)


class ArgumentWriter:
    """Python's only way to Arguments, and so the only one who knows what earlier calls have left there."""

    def __init__(self, announcer: Announcer, memory: Memory) -> None:
        problem = self._problem = announcer.problem
        self._announcer, self._memory = announcer, memory
        self._state, self._shape = memory[Arguments.state], (problem.n,)
        self._mode, self._x_ref = memory[Arguments.mode][:, 0], memory[Arguments.x_ref]
        self._flags = memory.numbers[memory.offset(Arguments.has_x_ref) :]
        self._numbers, self._phase = memory.numbers, memory.offset(Arguments.phase)
        self._flags_are_clear = False
        self._known_modes = frozenset(range(len(problem.modes)) if problem.switched is problem.system else ())
        # The modes of all stages at each phase of a periodic schedule.
        self._mode_windows: list[Array] = []
        schedule = None if problem.varying else problem.switched.schedule
        if isinstance(schedule, tuple) and len(schedule) <= _LONGEST_TABULATED_SCHEDULE:
            self._mode_windows = list(announcer.announce(0, len(schedule)).modes[:, :, 0])
        self._period, self._switches = len(self._mode_windows), len(problem.modes) > 1

    def write(
        self,
        x: Numbers,
        k: int,
        modes: Numbers | None,
        x_ref: Numbers | Trajectory | None,
        u_ref: Numbers | None = None,
        u_prev: Numbers | None = None,
        guess: Numbers | None = None,
    ) -> None:
        """Check and write the arguments of one call. Laying out an Announcement takes longer than a solve,
        so the usual cases go without one."""
        if type(x) is np.ndarray and x.shape == self._shape and x.dtype is _FLOAT:
            self._state[...] = x
        else:
            self._state[...] = as_state(x, "x", self._problem.system)
        if type(k) is not int or k < 0:
            k = as_integer(k, "k", 0)
        if modes is None and self._period:
            if self._switches:
                phase = k % self._period
                self._mode[...], self._numbers[self._phase] = self._mode_windows[phase], phase + 1.0
        elif not self._write_listed_modes(modes):
            return self._write_in_general(k, modes, x_ref, u_ref, u_prev, guess)
        if not (u_ref is guess is None):
            return self._write_in_general(k, modes, x_ref, u_ref, u_prev, guess)
        if not self._flags_are_clear:
            self._clear_flags()
        if x_ref is not None:
            if isinstance(x_ref, Trajectory) or not self._problem.has_linear_dynamics:
                return self._write_in_general(k, modes, x_ref, u_ref, u_prev, guess)
            if type(x_ref) is np.ndarray and x_ref.shape == self._shape and x_ref.dtype is _FLOAT:
                self._x_ref[...] = x_ref
            else:
                self._x_ref[...] = self._announcer.set_point(x_ref)
            self._flags[0], self._flags_are_clear = 1.0, False
        if u_prev is not None:
            self._write_u_prev(u_prev)

    def feeds(self, announcement: Announcement) -> Feeds:
        """The arguments of a stretch of steps, but for the state, for a loop that writes them itself."""
        self._clear_flags()
        self._flags_are_clear = False
        steps = len(announcement.modes)
        feeds = {
            Arguments.mode: announcement.modes,
            Arguments.phase: announcement.phases,
            **announcement.dynamics,
        }
        if announcement.x_ref is not None:
            feeds |= {Arguments.x_ref: announcement.x_ref, Arguments.has_x_ref: constant(1, steps)}
        if announcement.u_ref is not None:
            feeds |= {Arguments.u_ref: announcement.u_ref, Arguments.has_u_ref: constant(1, steps)}
        return feeds

    def _clear_flags(self) -> None:
        flags = self._flags
        flags[0] = flags[1] = flags[2] = flags[3] = 0.0
        self._flags_are_clear = True

    def _write_listed_modes(self, modes: Numbers | None) -> bool:
        """Returns whether `modes` was a plain list or array of known modes."""
        listed, length = modes.tolist() if type(modes) is np.ndarray else modes, self._problem.length
        try:
            if type(listed) is not list or len(listed) < length or not self._known_modes.issuperset(listed):
                return False
        except TypeError:
            return False
        self._mode[:length], self._numbers[self._phase] = listed[:length], 0.0
        return True

    def _write_u_prev(self, u_prev: Numbers) -> None:
        self._memory[Arguments.u_prev] = as_input(u_prev, "u_prev", self._problem.system)
        self._flags[2], self._flags_are_clear = 1.0, False

    def _write_in_general(
        self,
        k: int,
        modes: Numbers | None,
        x_ref: Numbers | Trajectory | None,
        u_ref: Numbers | None,
        u_prev: Numbers | None,
        guess: Numbers | None,
    ) -> None:
        problem, memory, announcer = self._problem, self._memory, self._announcer
        announcement = announcer.announce(
            as_integer(k, "k", 0),
            1,
            None if modes is None else announcer.given_modes(modes, problem.length),
            x_ref if x_ref is None or isinstance(x_ref, Trajectory) else announcer.set_point(x_ref)[None],
            None if u_ref is None else as_input(u_ref, "u_ref", problem.system)[None],
        )
        apply_feeds(memory, self.feeds(announcement), 0)
        if u_prev is not None:
            self._write_u_prev(u_prev)
        if guess is not None:
            inputs = as_rows(aligned(guess, "guess", PER_INPUT, problem.system), "guess", problem.p)
            if len(inputs) != problem.length:
                raise ValueError(f"guess must have shape ({problem.length}, {problem.p}), got {inputs.shape}")
            memory[Arguments.guess][:-1], memory[Arguments.has_guess] = inputs, True


def apply_feeds(memory: Memory, feeds: Feeds, step: int) -> None:
    """Put one step's contents into the fields."""
    for field, rows in feeds.items():
        memory.stretch(field, field)[:] = rows[step].reshape(-1)
