"""The values of a program's fields, as Python sees them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model.validation import Array
from .layout import VECTOR, Layout, Program
from .state import Field


class Memory:
    """One flat array. ``memory[field]`` is a writable view, with stage or mode first and vectors flat."""

    def __init__(self, program: Program, scratch: int = 0) -> None:
        self.program = program
        buffer = np.zeros(program.size + scratch + VECTOR)
        self.flat: Array = buffer[-buffer.ctypes.data // buffer.itemsize % VECTOR :][: program.size + scratch]
        self._lay_out(program.layout)

    def with_stages(self, count: int) -> Memory:
        """The same array, with `count` stages in view of those fields that have room for them."""
        longer = copy.copy(self)
        longer._lay_out(self.layout.with_stages(count))
        return longer

    def _lay_out(self, layout: Layout) -> None:
        self.layout = layout
        # What the virtual machine has bound to these views.
        self.actions: dict[Hashable, Callable[[], object]] = {}
        self.spans: dict[Field, slice] = {}
        self._matrices: dict[Field, Array] = {}
        self._views: dict[Field, Array] = {}
        for field, offset in self.program.offsets.items():
            rows, columns = layout.shape(field)
            count = min(layout.count(field), self.program.capacity(field))
            self.spans[field] = slice(offset, offset + count * rows * columns)
            view = self.flat[self.spans[field]].reshape(count, columns, rows).transpose(0, 2, 1)
            view = self._matrices[field] = view if field.per != "once" else view[0]
            self._views[field] = view[..., 0] if columns == 1 else view

    def __getitem__(self, field: Field) -> Array:
        return self._views[field]

    def __setitem__(self, field: Field, value: ArrayLike) -> None:
        self.load({field: value})

    def load(self, values: Mapping[Field, ArrayLike]) -> None:
        for field, value in values.items():
            view = self._views[field]
            if type(value) is np.ndarray and value.shape == view.shape:
                view[...] = value
            elif isinstance(value, (float, int)):
                view.fill(value)
            else:
                view, array = self._matrices[field], np.asarray(value, dtype=float)
                view[...] = array.reshape(view.shape) if array.size == view.size else array[..., None]

    def copy_from(self, other: Memory, fields: Iterable[Field]) -> None:
        self.load({field: other[field] for field in fields})

    def scalar(self, field: Field) -> float:
        return self.flat.item(self.offset(field))

    def offset(self, field: Field) -> int:
        """Where the field starts in `flat`."""
        return self.program.offsets[field]

    def stretch(self, first: Field, last: Field) -> Array:
        """The part of `flat` from one field of a group to a later one."""
        return self.flat[self.offset(first) : self.spans[last].stop]

    def places(self, fields: Iterable[Field]) -> NDArray[np.intp]:
        """Where the entries of these fields lie in `flat`."""
        spans = [self.spans[field] for field in fields]
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])

    def whole(self, field: Field) -> Array:
        """A copy, shaped as a graph sees the field."""
        return self.stretch(field, field).reshape(self.layout.whole_shape(field), order="F").copy()
