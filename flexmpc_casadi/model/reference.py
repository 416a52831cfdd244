"""A reference that moves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from .labels import PER_INPUT, PER_STATE, LabelledPart, Layout
from .types import Numbers
from .validation import Array, as_array


class Trajectory(LabelledPart):
    """A reference that the system can follow exactly, to pass as ``x_ref``.

    Row k is the reference at step k. Beyond the last row the last state is held, so a trajectory
    that does not end at rest must reach one horizon past the last step that is controlled.

    Parameters
    ----------
    states
        Shape (T, n).
    inputs
        Shape (T, p) or (T - 1, p): the inputs that lead from each row to the next. Computed if omitted.
    """

    states: Array
    inputs: Array | None

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = {"states": PER_STATE, "inputs": PER_INPUT}

    def __init__(self, states: Numbers, inputs: Numbers | None = None) -> None:
        given = {"states": states, "inputs": inputs}
        states = _as_table(states, "states")
        if inputs is not None:
            inputs = _as_table(inputs, "inputs")
            if len(states) - len(inputs) not in (0, 1):
                raise ValueError(f"inputs must have {len(states)} rows or one fewer, got {len(inputs)}")
        self._set(states=states, inputs=inputs)
        self._keep_labels(**given)

    def __repr__(self) -> str:
        return f"Trajectory({len(self.states)} steps)"


def held_rows(table: Array, start: int, count: int) -> Array:
    """`count` rows from row `start` on, with the last row repeated beyond the end."""
    return table[np.minimum(min(start, len(table)) + np.arange(count), len(table) - 1)]


def _as_table(value: Numbers, name: str) -> Array:
    table = as_array(value, name)
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(f"{name} must have one row per step, got shape {table.shape}")
    return table.reshape(len(table), -1)
