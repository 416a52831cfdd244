"""Signals as the steps of a loop see them: arrays of shape (steps, stages, size) that copy nothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.validation import Array
from ...program.memory import Memory
from ...program.state import Field

# For each field, its contents at each step, with shape (steps, stages or modes, size).
Feeds = dict[Field, Array]
# The rows of a signal for `count` steps from k on.
Rows = Callable[[int, int], Array]


def windows(rows: Array, width: int) -> Array:
    """Row k of the result holds rows k .. k + width - 1."""
    rows = np.ascontiguousarray(rows, dtype=float)
    count, size = rows.shape
    # NumPy's own helpers for such views take longer than many solves.
    return np.ndarray((count - width + 1, width, size), float, rows, strides=(8 * size, 8 * size, 8))


def repeated(rows: Array, width: int) -> Array:
    """Row k of the result holds row k, `width` times."""
    rows = rows if rows.strides[1] == rows.itemsize else np.ascontiguousarray(rows)
    return np.broadcast_to(rows[:, None], (len(rows), width, rows.shape[1]))


def constant(value: Array | float, steps: int) -> Array:
    """The same vector at all steps."""
    vector = np.array(value, dtype=float).reshape(-1)
    return np.ndarray((steps, 1, vector.size), float, vector, strides=(0, 0, 8))


def by_columns(matrices: Array) -> Array:
    """A stack of matrices as rows, in the order in which fields store them."""
    return np.ascontiguousarray(matrices.transpose(0, 2, 1)).reshape(len(matrices), -1)


def apply_feeds(memory: Memory, feeds: Feeds, step: int) -> None:
    """Put one step's contents into the fields."""
    for field, rows in feeds.items():
        memory.stretch(field, field)[:] = rows[step].reshape(-1)
