"""Statements at given sizes: their kernels traced, their accesses checked, their state placed in memory."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from functools import cache
from typing import TypeVar, cast, get_args, get_type_hints

import casadi as ca

from .state import AccessError, Bundle, Expression, Extent, Field, Place, Scope, Size, State
from .statements import (
    Body,
    Kernel,
    KernelFunction,
    Longer,
    Once,
    Opaque,
    Pick,
    ReadClock,
    Routine,
    Statement,
    Sweep,
    Switch,
    While,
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
    sizes
        The value of each Size. A part adds its own.
    constants
        What a kernel gets for a parameter of this type.
    """

    def __init__(self, stages: int, modes: int, mode: Field, scalar_code: bool) -> None:
        self.counts: dict[Extent, int] = {"once": 1, "stage": stages, "mode": modes}
        self.mode, self.scalar_code = mode, scalar_code
        self.is_longer = False
        self.sizes: dict[Size, int] = {}
        self.constants: dict[type, object] = {}
        self._kernels: dict[Statement, Kernel] = {}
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
        rows, columns = (
            size if isinstance(size, int) else self.sizes[size] for size in (field.rows, field.columns)
        )
        return rows, columns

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

    def kernel(self, statement: Once | Sweep) -> Kernel:
        if isinstance(statement.kernel, Kernel):
            return statement.kernel
        if statement not in self._kernels:
            self._kernels[statement] = _Trace(self, statement.kernel, isinstance(statement, Sweep)).kernel()
        return self._kernels[statement]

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
            case Once() | Sweep():
                kernel = self.kernel(statement)
                looks_up = isinstance(statement, Sweep) and any(field.per == "mode" for field in kernel.reads)
                stored = [field for field in kernel.reads if field is not Place.index]
                return [*stored, *[self.mode] * looks_up], kernel.writes
            case Pick(target, source, offset, by):
                if by is not None:
                    require_access(by, "a Pick", source.group, writes=False)
                    require_access(by, "a Pick", target.group, writes=True)
                return ([source, offset], [target]) if self.size(target) else ([], [])
            case Switch(selector) | While(selector):
                parts = [self.accesses(body) for body in bodies(statement)]
                # A body that is skipped hands the old values on.
                writes = [field for _, assigned in parts for field in assigned]
                return [selector, *(field for needed, _ in parts for field in needed), *writes], writes
            case Opaque(body):
                return self.accesses(body)
            case Longer(selector, _, held, body):
                reads, writes = self.accesses(body)
                staged = [field for field in reads if field.per == "stage" and field not in held]
                if undefined := [field for field in staged if field not in writes]:
                    raise AccessError(
                        f"{undefined} are read on more stages than they have; list them as held"
                    )
                return [selector, *(field for field in reads if field not in staged)], writes
        return [], []


class Program:
    """Entry points, and the place of each field in one flat array of doubles, column by column.

    The groups in `also` get a place even if no statement touches them.
    """

    def __init__(self, layout: Layout, entries: Mapping[str, Body], also: Iterable[type[State]] = ()) -> None:
        self.layout, self.entries = layout, entries
        groups = dict.fromkeys(also)
        # The number of stages that a field has room for, where that is more than the layout's.
        self.capacities: dict[Field, int] = {}
        for statement in walk([statement for body in entries.values() for statement in body]):
            groups.update(dict.fromkeys(group for group in _groups(statement, layout) if group is not Place))
            if isinstance(statement, Longer):
                reads, writes = layout.accesses(statement.body)
                for field in (field for field in (*reads, *writes) if field.per == "stage"):
                    self.capacities[field] = max(self.room(field), *statement.counts)
        if len({group.label for group in groups}) < len(groups):
            raise TypeError(f"two groups of state have the same name: {[group.label for group in groups]}")
        self.groups = tuple(groups)
        self.offsets: dict[Field, int] = {}
        self.size = 0
        for field in (field for group in groups for field in group.fields):
            if layout.size(field) >= VECTOR and not field.group.is_packed:
                self.size += -self.size % VECTOR
            self.offsets[field] = self.size
            self.size += layout.size(field) * self.room(field)

    def room(self, field: Field) -> int:
        """How many of the field's matrices there is room for."""
        return self.capacities.get(field) or self.layout.count(field)


def require_access(module: str, user: str, group: type[State], writes: bool) -> None:
    """Refuse a kernel of `module` what belongs to another part."""
    if (writes or group.is_private) and not group.is_owned_by(module):
        kind = "private to" if group.is_private else "assigned only by"
        raise AccessError(f"{user} in {module} may not use {group.__name__} so: it is {kind} {group.owner}")


def _groups(statement: Statement, layout: Layout) -> Iterable[type[State]]:
    match statement:
        case Once() | Sweep():
            kernel = layout.kernel(statement)
            return kernel.groups or [field.group for field in (*kernel.reads, *kernel.writes)]
        case Pick():
            return [field.group for fields in layout.accesses([statement]) for field in fields]
        case Switch(field) | While(field) | Longer(field) | ReadClock(field):
            return [field.group]
        case Routine():
            return statement.groups
    return []


@cache
def _parameters_of_bundle(bundle: type) -> dict[str, object]:
    return get_type_hints(bundle, include_extras=True)


def _argument_for(annotation: object, layout: Layout, scope: Scope) -> object:
    """What a kernel gets for a parameter that it only reads."""
    if isinstance(annotation, type):
        if issubclass(annotation, State):
            return annotation(scope)
        if issubclass(annotation, Bundle):
            parts = _parameters_of_bundle(cast(type, annotation))
            return annotation(**{name: _argument_for(part, layout, scope) for name, part in parts.items()})
        if annotation in layout.constants:
            return layout.constants[annotation]
    raise TypeError(f"{annotation} is no group of state, no bundle and no constant of the layout")


def _groups_in(annotation: object) -> list[type[State]]:
    if isinstance(annotation, type) and issubclass(annotation, Bundle):
        return [
            group
            for part in _parameters_of_bundle(cast(type, annotation)).values()
            for group in _groups_in(part)
        ]
    return [annotation] if isinstance(annotation, type) and issubclass(annotation, State) else []


class _Trace:
    """The scope of one call of a kernel. It records what is read and what is assigned."""

    def __init__(self, layout: Layout, function: KernelFunction, in_sweep: bool) -> None:
        self._layout, self._function = layout, function
        self._in_sweep, self._sees_horizon = in_sweep, False
        self._symbols: dict[Field, ca.MX] = {}
        self._assigned: dict[Field, ca.MX] = {}

    def kernel(self) -> Kernel:
        name = self._function.__name__.strip("_")
        annotations = get_type_hints(self._function, include_extras=True)
        annotations.pop("return", None)
        arguments: dict[str, object] = {}
        groups: list[type[State]] = []
        for parameter, annotation in annotations.items():
            written = get_args(annotation)[:1]
            for group in written or _groups_in(annotation):
                require_access(self._function.__module__, name, group, writes=bool(written))
                groups.append(group)
            arguments[parameter] = (
                written[0](self, is_writable=True)
                if written
                else _argument_for(annotation, self._layout, self)
            )
        self._function(**arguments)
        function = ca.Function(name, list(self._symbols.values()), list(self._assigned.values()))
        if self._layout.scalar_code and not self._sees_horizon:
            function = function.expand(name, {"cse": True})
        return Kernel(function, tuple(self._symbols), tuple(self._assigned), tuple(groups))

    def read(self, field: Field) -> ca.MX:
        if field in self._assigned:
            return self._assigned[field]
        if not self._layout.size(field):
            return ca.MX(*self._shape(field))
        if field not in self._symbols:
            self._symbols[field] = ca.MX.sym(field.name, *self._shape(field))
        return self._symbols[field]

    def write(self, field: Field, value: Expression) -> None:
        shape, value = self._shape(field), ca.MX(value)
        if not self._layout.size(field):
            return
        if value.is_scalar():
            value = ca.DM.ones(*shape) * ca.densify(value)
        if value.shape != shape:
            raise ValueError(f"{field} has shape {shape}, not {value.shape}")
        self._assigned[field] = ca.densify(value)

    def _shape(self, field: Field) -> tuple[int, int]:
        if self._in_sweep or field.per == "once":
            return self._layout.shape(field)
        self._sees_horizon = True
        return self._layout.whole_shape(field)
