"""The optional arguments of `solve` and `step`, written into the registers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.reference import Trajectory
from ..model.validation import as_integer, as_rows, as_vector
from .announcements import apply_feeds
from .runner import Runner

_LONGEST_TABULATED_SCHEDULE = 1000


class ArgumentWriter:
    """Writes modes and set-points directly where that is safe: laying out feeds takes longer than a solve.

    Attributes
    ----------
    mode_windows
        The modes of all stages at each phase of a periodic schedule; empty without one.
    """

    def __init__(self, runner: Runner) -> None:
        problem = self._problem = runner.problem
        self._memory, self._announcer = runner.memory, runner.announcer
        schedule = None if problem.varies_by_function else problem.switched.schedule
        self.mode_windows: list[Any] = []
        if isinstance(schedule, tuple) and len(schedule) <= _LONGEST_TABULATED_SCHEDULE:
            self.mode_windows = list(
                self._announcer.feeds(0, len(schedule), None, None, None)["mode"][:, :, 0]
            )
        self._known_modes = frozenset(range(len(problem.modes)) if problem.switched is problem.system else ())
        self._mode, self._x_ref = self._memory["mode"][:, 0], self._memory["x_ref"]
        # What the last call left in the registers, if it was no more than "origin" or "set-point".
        self._held: str | None = None

    def forget(self) -> None:
        """Something else has written to the registers."""
        self._held = None

    def write(
        self, k: Any, modes: Any, x_ref: Any, u_ref: Any, u_prev: Any = None, guess: Any = None
    ) -> bool:
        """Returns whether a next call without optional arguments has only the modes to write."""
        problem, memory = self._problem, self._memory
        if k.__class__ is not int or k < 0:
            k = as_integer(k, "k", 0)
        u_prev = None if u_prev is None else as_vector(u_prev, "u_prev", problem.p)
        is_set_point = problem.has_linear_dynamics and not isinstance(x_ref, Trajectory)
        kind = None
        if u_ref is None and guess is None:
            if x_ref is None:
                kind = "origin"
            elif is_set_point:
                kind = "set-point"
        if kind is None or kind != self._held or not self._write_modes(k, modes):
            self._write_all(k, modes, x_ref, u_ref, guess)
        elif x_ref is not None:
            is_clean = x_ref.__class__ is np.ndarray and x_ref.shape == (problem.n,) and x_ref.dtype == float
            self._x_ref[...] = x_ref if is_clean else self._announcer.one_reference(x_ref, None)[0]
        self._held = kind
        if u_prev is not None:
            self._replaced_u_prev, memory["u_prev"] = memory["u_prev"].copy(), u_prev
        return kind == "origin" and modes is None and bool(self.mode_windows)

    def take_back_u_prev(self) -> None:
        """After a call with `u_prev` has failed."""
        self._memory["u_prev"] = self._replaced_u_prev

    def _write_modes(self, k: int, modes: Any) -> bool:
        if modes is None:
            if self.mode_windows:
                self._mode[...] = self.mode_windows[k % len(self.mode_windows)]
            return bool(self.mode_windows)
        listed, length = modes.tolist() if modes.__class__ is np.ndarray else modes, self._problem.length
        try:
            if (
                listed.__class__ is not list
                or len(listed) < length
                or not self._known_modes.issuperset(listed)
            ):
                return False
        except TypeError:
            return False
        self._mode[:length] = listed[:length]
        return True

    def _write_all(self, k: int, modes: Any, x_ref: Any, u_ref: Any, guess: Any) -> None:
        problem, memory, announcer = self._problem, self._memory, self._announcer
        given = None if modes is None else announcer.given_modes(modes, problem.length)
        feeds = announcer.feeds(k, 1, given, *announcer.one_reference(x_ref, u_ref))
        if guess is not None:
            guess = as_rows(guess, "guess", problem.p)
            if len(guess) != problem.length:
                raise ValueError(f"guess must have shape ({problem.length}, {problem.p}), got {guess.shape}")
            memory["guess"][:-1] = guess
        apply_feeds(memory, feeds, 0)
        memory["guess_given"] = guess is not None
