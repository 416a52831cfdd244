"""Numbers that may change with the step: a vector, a table with a row per step, or a function of k."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from .labels import LabelledPart, Layout, Named, aligned
from .types import Numbers
from .validation import Array, as_array, flattened, spread

Scheduled: TypeAlias = Array | Callable[[int], Numbers]
# Checks what the user has given for the argument of this name, and returns it as an array of any shape.
Reader: TypeAlias = Callable[[object, str], Array]


class ScheduledPart(LabelledPart):
    """A part of which some vectors may be tables or functions instead."""

    # Those given as one column. Only a system can tell whether that is a vector or a row per step.
    _columns: frozenset[str] = frozenset()

    def _schedule(self, name: str, value: object, read: Reader) -> None:
        is_column = False
        if value is not None and not callable(value):
            array = read(value, name)
            is_column = array.ndim == 2 and array.shape[1] == 1 < len(array)
            value = array if array.ndim == 2 and min(array.shape) > 1 else flattened(array, name)
        if is_column != (name in self._columns):
            self._set(_columns=self._columns ^ {name})
        self._set(**{name: value})

    def _with_sizes(self, sizes: Mapping[str, int]) -> Self:
        """Each column that is not as long as its vector becomes a table."""
        for name, size in sizes.items():
            value = getattr(self, name)
            if size == 1 and name not in self._columns and getattr(value, "ndim", 0) == 1 < value.size:
                raise ValueError(
                    f"{name} must be a scalar or have 1 entries, got {value.size}; "
                    "for one value per step, pass a column: values[:, None]"
                )
        if not self._columns:
            return self
        flat = (name for name in self._columns if getattr(self, name).size != sizes[name])
        tables = {name: getattr(self, name).reshape(-1, 1) for name in flat}
        return self._replaced(**tables) if tables else self

    def __repr__(self) -> str:
        given = (name for name, part in self._arguments().items() if part is not None)
        return f"{type(self).__name__}({', '.join(given)})"


@dataclass(frozen=True, eq=False)
class Timetable:
    """The argument `name`, with `size` entries at each step. A table's last row holds from there on."""

    name: str
    source: Scheduled
    size: int
    read: Reader = as_array
    order: tuple[Layout, Named] | None = None

    def __post_init__(self) -> None:
        if callable(self.source):
            self.rows(0, 1)
        elif self.source.shape[1] not in (1, self.size):
            raise ValueError(
                f"{self.name} must have one row per step, shape (steps, {self.size}), got {self.source.shape}"
            )

    def rows(self, k: int, count: int) -> Array:
        """Those of `count` steps from k on."""
        if not callable(source := self.source):
            return np.broadcast_to(rows_from(source, k, count), (count, self.size))
        return np.array([self._row(source(step), f"{self.name}({step})") for step in range(k, k + count)])

    def _row(self, value: object, label: str) -> Array:
        ordered = value if self.order is None else aligned(value, label, *self.order)
        return spread(flattened(self.read(ordered, label), label), label, self.size)


def changes_with_step(value: object) -> bool:
    """Of an attribute of a ScheduledPart that has its sizes."""
    return callable(value) or (isinstance(value, np.ndarray) and value.ndim == 2)


def rows_from(table: Array, start: int, count: int) -> Array:
    """`count` rows from row `start` on, with the last row repeated beyond the end."""
    return table[np.minimum(min(start, len(table)) + np.arange(count), len(table) - 1)]
