"""A reference that moves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from .labels import PER_INPUT, PER_OUTPUT, PER_STATE, LabelledPart, Layout, Named, aligned_with
from .types import Numbers
from .validation import Array, as_array

# A set-point is corrected if its entries are off by no more than four decimals and float32 explain;
TYPED, SINGLE_PRECISION = 1e-4, 1.2e-7
# but four decimals excuse no more than this share of its largest entry.
MOST_TYPED_SHARE = 1e-2


class Trajectory(LabelledPart):
    """A reference that is known ahead, to pass as ``x_ref``; or with outputs for states, as ``y_ref``.

    Row k is the reference at step k, and the last row holds from there on. One that the model cannot
    follow exactly is followed as closely as the cost asks, without a certificate.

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
        self._keep_labels(given)

    def _as_outputs(self, system: Named) -> Array:
        """Its rows in the order of the system's outputs."""
        return aligned_with(self._replaced(_LAYOUTS={"states": PER_OUTPUT}), system, "y_ref.").states

    def __repr__(self) -> str:
        return f"Trajectory({len(self.states)} steps)"


def _as_table(value: Numbers, name: str) -> Array:
    table = as_array(value, name)
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(f"{name} must have one row per step, got shape {table.shape}")
    return table.reshape(len(table), -1)
