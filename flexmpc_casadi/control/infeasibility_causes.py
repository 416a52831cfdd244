"""Why a problem has no plan: the set-point, the previous input, the distance, or the weights."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.arguments import Arguments
from ..algorithm.stability.sublevel_set import ON_BOUND
from ..model.rows import LinearRows
from ..model.validation import Array
from ..problem.instance import Parameters
from ..problem.problem import Problem
from ..program.memory import Memory
from ..program.state import Field

# Whether the last solve has a plan if these arguments are changed.
Retry = Callable[[Mapping[Field, ArrayLike]], bool]

# A state this much nearer to the set-point meets no bound that the set-point is clear of.
_NEARER = 1e-6


def brief(vector: Array, digits: int = 4) -> str:
    return np.array2string(vector, precision=digits, threshold=12)


class Causes:
    """Each method gives the sentences for one cause, or None if that is not it."""

    def __init__(self, problem: Problem, memory: Memory, retry: Retry) -> None:
        self._problem, self._retry = problem, retry
        self._state, self._u_prev = memory[Parameters.state].copy(), memory[Parameters.u_prev].copy()
        self._x_ref, self._u_ref = memory[Parameters.x_ref][0].copy(), memory[Parameters.u_ref][0].copy()
        self._is_set_point = bool(memory.scalar(Parameters.is_set_point))
        self._has_rate_bounds = any(rows.signal == "du" for rows in problem.rows)

    def set_point_beyond_bound(self) -> str | None:
        for rows, name, value, bound, slack in self._limits():
            if slack < -ON_BOUND * abs(bound):
                what = "The set-point" if rows.signal == "x" else "The steady input of the set-point"
                return (
                    f"{what} lies beyond a bound: it needs {value:.6g} where {name} is {bound:.6g}. "
                    "Choose another set-point, or widen the bound."
                )
        return None

    def previous_input(self) -> str | None:
        steady, box = self._u_ref, self._problem.input_box
        if box is not None:
            steady = np.clip(steady, box.lower, box.upper)
        if not self._has_rate_bounds or not self._retry(
            {Arguments.u_prev: steady, Arguments.has_u_prev: True}
        ):
            return None
        return (
            f"The cause is the rate bounds together with the previous input, u_prev = {brief(self._u_prev)}: "
            f"from u_prev = {brief(steady)} there is a plan. {_GIVING_U_PREV}"
        )

    def rate_bounds(self) -> str:
        """A hint where they may be a part of the cause."""
        if not self._has_rate_bounds:
            return ""
        return f" The rate bounds start from u_prev = {brief(self._u_prev)}. {_GIVING_U_PREV}"

    def not_the_distance(self) -> str | None:
        nearer = {
            Arguments.state: self._x_ref + _NEARER * (self._state - self._x_ref),
            Arguments.u_prev: self._u_ref,
            Arguments.has_u_prev: True,
        }
        if self._problem.hard_rows and self._retry(nearer):
            return None
        for _, name, _, bound, slack in self._limits():
            if slack <= ON_BOUND * abs(bound):
                return (
                    f"The set-point lies on the bound {name} = {bound:.6g}, which bars the way to it from "
                    "this side, however near the state is. Move the bound or the set-point, or make it soft."
                )
        return "The weights ask for more than the system can do, whatever the bounds; use design_weights."

    def _limits(self) -> Iterator[tuple[LinearRows, str, float, float, float]]:
        """At the set-point, for each finite hard limit: its rows, name, value, bound and slack."""
        signals = {"x": self._x_ref, "u": self._u_ref, "xu": np.concatenate([self._x_ref, self._u_ref])}
        for rows in self._problem.hard_rows if self._is_set_point else ():
            signal = signals.get(rows.signal, 0 * self._u_ref)
            values = signal if rows.matrix is None else rows.matrix @ signal
            for side, bounds in ((1, rows.upper), (-1, rows.lower)):
                for row in () if bounds is None else np.flatnonzero(np.isfinite(bounds)):
                    assert bounds is not None
                    slack = side * (bounds[row] - values[row])
                    yield rows, _name(rows, side, int(row)), values[row], bounds[row], slack


_GIVING_U_PREV = (
    "Unless you give u_prev= to solve, reset or simulate, it is the last input applied, and at first 0."
)


def _name(rows: LinearRows, side: int, row: int) -> str:
    """As the user has called it. The rows of outputs are regrouped, so they go without a number."""
    letter, _, kind = rows.name.partition("_")
    name = f"{letter}_{'max' if side > 0 else 'min'}" if kind.startswith("box") else rows.name
    if letter in ("y", "output"):
        return name.removesuffix(f"_{rows.signal}")
    return f"{name}[{row}]" if rows.upper.size > 1 else name
