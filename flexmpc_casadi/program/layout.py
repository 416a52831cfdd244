"""Statements at given sizes: what they read and assign, and where their state lies in memory."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar, cast

from .state import AccessError, Extent, Field, Flow, Place, Size, State
from .statements import (
    Body,
    Call,
    If,
    Kernel,
    Longer,
    Once,
    Opaque,
    Pick,
    ReadClock,
    Repeat,
    Routine,
    Statement,
    Store,
    Sweep,
    bodies,
    walk,
)

# Every processor's number of lanes divides this. Vectors start at a multiple of it, since a load that
# crosses a cache line takes twice as long.
VECTOR = 4

Accesses = tuple[list[Field], list[Field]]
_Constant = TypeVar("_Constant")


class Layout:
    """All that turns statements into arithmetic.

    Attributes
    ----------
    mode
        The field that holds each stage's mode.
    scalar_code
        Whether kernels are unrolled into scalar operations.
    is_longer
        Whether it comes from `with_stages`.
    constants
        What a procedure or a kernel gets for a parameter of this type.
    calls, sweeps, local_groups
        What has been traced so far.
    """

    def __init__(self, stages: int, modes: int, mode: Field, scalar_code: bool) -> None:
        self.counts: dict[Extent, int] = {"once": 1, "stage": stages, "mode": modes}
        self.mode, self.scalar_code = mode, scalar_code
        self.is_longer = False
        self._sizes: dict[Size, int] = {}
        self.constants: dict[type, object] = {}
        self.calls: dict[Hashable, Call] = {}
        self.sweeps: dict[Hashable, Kernel] = {}
        self.local_groups: list[str] = []
        self._of_calls: dict[Call, Accesses] = {}
        self._variants: dict[int, Layout] = {}

    def with_stages(self, count: int) -> Layout:
        """The same kernels on another number of stages."""
        if count not in self._variants:
            variant = self._variants[count] = copy.copy(self)
            variant.counts, variant.is_longer = self.counts | {"stage": count}, True
        return self._variants[count]

    def constant(self, kind: type[_Constant]) -> _Constant:
        return cast(_Constant, self.constants[kind])

    def shape(self, field: Field) -> tuple[int, int]:
        """Of one of the field's matrices."""
        return self.dimension(field.rows), self.dimension(field.columns)

    def dimension(self, size: Size | int) -> int:
        if isinstance(size, int):
            return size
        if size not in self._sizes:
            self._sizes[size] = size.value(self.constants)
        return self._sizes[size]

    def size(self, field: Field) -> int:
        rows, columns = self.shape(field)
        return rows * columns

    def count(self, field: Field) -> int:
        return self.counts[field.per]

    def pick_count(self, pick: Pick) -> int:
        """How many matrices the source offers."""
        return self.size(pick.source) * self.count(pick.source) // self.size(pick.target)

    def whole_shape(self, field: Field) -> tuple[int, int]:
        """Of all its matrices side by side."""
        rows, columns = self.shape(field)
        return rows, columns * self.count(field)

    def accesses(self, body: Body) -> Accesses:
        """The fields whose old values `body` may need, and those that it may assign."""
        reads: dict[Field, None] = {}
        writes: dict[Field, None] = {}
        for statement in body:
            needed, assigned = self._accesses(statement)
            reads.update(dict.fromkeys(field for field in needed if field not in writes))
            writes.update(dict.fromkeys(assigned))
        return list(reads), list(writes)

    def _accesses(self, statement: Statement) -> tuple[Iterable[Field], Iterable[Field]]:
        match statement:
            case Once(kernel) | Sweep(kernel):
                looks_up = isinstance(statement, Sweep) and any(field.per == "mode" for field in kernel.reads)
                stored = [field for field in kernel.reads if field is not Place.index]
                return [*stored, *[self.mode] * looks_up], kernel.writes
            case Pick(target, source, offset):
                return ([source, offset], [target]) if self.size(target) else ([], [])
            case If(selector):
                parts = [self.accesses(body) for body in bodies(statement)]
                # A body that is skipped hands the old values on.
                writes = [field for _, assigned in parts for field in assigned]
                return [selector, *(field for needed, _ in parts for field in needed), *writes], writes
            case Store(target, source):
                return [source, target], [target]
            case Repeat(_, body):
                reads, writes = self.accesses(body)
                return [Flow.exit, *reads, *writes], writes
            case Call(_, body):
                if statement not in self._of_calls:
                    self._of_calls[statement] = self.accesses(body)
                return self._of_calls[statement]
            case Opaque(body):
                return self.accesses(body)
            case Longer(selector, _, extended, body):
                reads, writes = self.accesses(body)
                staged = [field for field in reads if field.per == "stage" and field not in extended]
                if undefined := [field for field in staged if field not in writes]:
                    raise AccessError(
                        f"{undefined} are read on more stages than they have; list them as extended"
                    )
                return [selector, *(field for field in reads if field not in staged)], writes
        return [], []


class Program:
    """Entry points, and the place of each field in one flat array of doubles, column by column.

    The groups in `also` get a place even if no statement touches them.
    """

    def __init__(self, layout: Layout, entries: Mapping[str, Body], also: Iterable[type[State]] = ()) -> None:
        self.layout, self.entries = layout, entries
        groups: dict[type[State], None] = dict.fromkeys((Flow, *also))
        # The number of stages that a field has room for, where that is more than the layout's.
        self.capacities: dict[Field, int] = {}
        for statement in walk([statement for body in entries.values() for statement in body]):
            groups.update(dict.fromkeys(group for group in _groups(statement, layout) if group is not Place))
            if isinstance(statement, Longer):
                reads, writes = layout.accesses(statement.body)
                for field in (field for field in (*reads, *writes) if field.per == "stage"):
                    self.capacities[field] = max(self.capacity(field), *statement.counts)
        if len({group.label for group in groups}) < len(groups):
            raise TypeError(f"two groups of state have the same name: {[group.label for group in groups]}")
        self.groups = tuple(groups)
        self.offsets: dict[Field, int] = {}
        self.size = 0
        for field in (field for group in groups for field in group.fields):
            if layout.size(field) >= VECTOR and not field.group.is_packed:
                self.size += -self.size % VECTOR
            self.offsets[field] = self.size
            self.size += layout.size(field) * self.capacity(field)

    def capacity(self, field: Field) -> int:
        """How many of the field's matrices there is room for."""
        return self.capacities.get(field) or self.layout.count(field)


def _groups(statement: Statement, layout: Layout) -> Iterable[type[State]]:
    match statement:
        case Once(kernel) | Sweep(kernel):
            return kernel.groups or [field.group for field in (*kernel.reads, *kernel.writes)]
        case Pick() | Store():
            return [field.group for fields in layout.accesses([statement]) for field in fields]
        case If(field) | Longer(field) | ReadClock(field):
            return [field.group]
        case Routine() | Call():
            return statement.groups
    return []
