"""Registers, kernels and statements.

A program's whole state is a set of named registers. A kernel is a Python function that reads and
assigns them as attributes of its argument, and is traced once into a casadi.Function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import casadi as ca

Extent = Literal["once", "stage", "mode"]
Shape = int | tuple[int, int]
Report = Callable[[dict[str, Any], Any], None]


@dataclass(frozen=True)
class Register:
    """`count` matrices, column by column, at `offset` in one flat array of doubles."""

    name: str
    shape: tuple[int, int]
    per: Extent
    count: int
    offset: int

    @cached_property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.size * self.count)

    @property
    def whole_shape(self) -> tuple[int, int]:
        return self.shape[0], self.shape[1] * self.count


class Layout:
    """The registers of a program. `scalar_code` asks for kernels unrolled into scalar operations."""

    def __init__(self, stages: int, modes: int, scalar_code: bool) -> None:
        self.counts: dict[Extent, int] = {"once": 1, "stage": stages, "mode": modes}
        self.scalar_code = scalar_code
        self.registers: dict[str, Register] = {}
        self.size = 0

    def declare(self, per: Extent, *scalars: str, **shapes: Shape) -> None:
        """Append registers, in order."""
        for name, shape in {**dict.fromkeys(scalars, 1), **shapes}.items():
            if name in self.registers:
                raise KeyError(f"register {name} is declared twice")
            shape = (shape, 1) if isinstance(shape, int) else shape
            self.registers[name] = Register(name, shape, per, self.counts[per], self.size)
            self.size = self.registers[name].span.stop

    def __getitem__(self, name: str) -> Register:
        return self.registers[name]

    def once(self, kernel: Callable[[Any], None], after: Report | None = None) -> Once:
        """Run `kernel` one time. It sees all stages of a register side by side."""
        return Once(self._trace(kernel, in_sweep=False), after)

    def forward(self, kernel: Callable[[Any], None]) -> Sweep:
        """Run `kernel` on each stage in turn. It sees that stage, and the tables of that stage's mode."""
        return Sweep(self._trace(kernel, in_sweep=True), reverse=False)

    def backward(self, kernel: Callable[[Any], None]) -> Sweep:
        """The same, from the last stage to the first."""
        return Sweep(self._trace(kernel, in_sweep=True), reverse=True)

    def _trace(self, kernel: Callable[[Any], None], in_sweep: bool) -> Kernel:
        scope = Scope(self, in_sweep)
        kernel(scope)
        symbols, assigned = scope._symbols, scope._assigned
        function = ca.Function(kernel.__name__.strip("_"), list(symbols.values()), list(assigned.values()))
        if self.scalar_code and not scope._whole_horizon:
            function = function.expand(function.name(), {"cse": True})
        return Kernel(function, tuple(self[name] for name in symbols), tuple(self[name] for name in assigned))


class Scope:
    """What a kernel gets: registers as attributes or items. It records reads and assignments."""

    _layout: Layout
    _in_sweep: bool
    _whole_horizon: bool
    _symbols: dict[str, ca.MX]
    _assigned: dict[str, ca.MX]

    def __init__(self, layout: Layout, in_sweep: bool) -> None:
        vars(self).update(_layout=layout, _in_sweep=in_sweep, _whole_horizon=False, _symbols={}, _assigned={})

    def _shape(self, name: str) -> tuple[int, int]:
        register = self._layout[name]
        if self._in_sweep or register.per == "once":
            return register.shape
        vars(self)["_whole_horizon"] = True
        return register.whole_shape

    def __getitem__(self, name: str) -> ca.MX:
        if name in self._assigned:
            return self._assigned[name]
        if not self._layout[name].size:
            return ca.MX(*self._shape(name))
        if name not in self._symbols:
            self._symbols[name] = ca.MX.sym(name, *self._shape(name))
        return self._symbols[name]

    def __setitem__(self, name: str, value: Any) -> None:
        shape, value = self._shape(name), ca.MX(value)
        if not self._layout[name].size:
            return
        if value.is_scalar():
            value = ca.DM.ones(shape) * ca.densify(value)
        if value.shape != shape:
            raise ValueError(f"register {name} has shape {shape}, not {value.shape}")
        self._assigned[name] = ca.densify(value)

    __getattr__ = __getitem__
    __setattr__ = __setitem__


@dataclass(frozen=True, eq=False)
class Kernel:
    """A function from the registers `reads` to the registers `writes`."""

    function: ca.Function
    reads: tuple[Register, ...]
    writes: tuple[Register, ...]


class Statement:
    """One of the kinds below."""


@dataclass(frozen=True, eq=False)
class Once(Statement):
    """One call of a kernel. The virtual machine, and only it, then calls after(statistics, memory)."""

    kernel: Kernel
    after: Report | None = None


@dataclass(frozen=True, eq=False)
class Sweep(Statement):
    """A kernel on every stage. What it assigns to a register without stages, the next stage reads."""

    kernel: Kernel
    reverse: bool


@dataclass(frozen=True, eq=False)
class Pick(Statement):
    """target[j] = source[min(j + offset, last)]; j is 0 for a target without stages."""

    target: str
    source: str
    offset: str


@dataclass(frozen=True, eq=False)
class ReadClock(Statement):
    """Set the register `clock` to the time in seconds. It stays 0 where there is no clock."""


@dataclass(frozen=True, eq=False)
class When(Statement):
    """Run `body` if the register `flag` is not 0."""

    flag: str
    body: Sequence[Statement]


@dataclass(frozen=True, eq=False)
class While(Statement):
    """Run `body` while the register `flag` is not 0. The body clears it within `most` rounds."""

    flag: str
    most: int
    body: Sequence[Statement]


@dataclass(frozen=True, eq=False)
class Opaque(Statement):
    """Run `body`. In a graph, no derivative passes through what it assigns."""

    body: Sequence[Statement]


@dataclass(frozen=True)
class Program:
    """Registers and named entry points."""

    layout: Layout
    entries: dict[str, Sequence[Statement]] = field(default_factory=dict)


def accesses(body: Sequence[Statement], layout: Layout) -> tuple[list[Register], list[Register]]:
    """The registers whose old values `body` may need, and those that it may assign."""
    reads: dict[Register, None] = {}
    writes: dict[Register, None] = {}
    for statement in body:
        needed, assigned = _accesses(statement, layout)
        reads.update(dict.fromkeys(register for register in needed if register not in writes))
        writes.update(dict.fromkeys(assigned))
    return list(reads), list(writes)


def _accesses(statement: Statement, layout: Layout) -> tuple[Sequence[Register], Sequence[Register]]:
    match statement:
        case Once(kernel):
            return kernel.reads, kernel.writes
        case Sweep(kernel):
            looks_up = [layout["mode"]] if any(register.per == "mode" for register in kernel.reads) else []
            return [*kernel.reads, *looks_up], kernel.writes
        case Pick(target, source, offset):
            return [layout[source], layout[offset]], [layout[target]]
        case When(flag, body) | While(flag, _, body):
            # A body that is skipped hands the old values on.
            reads, writes = accesses(body, layout)
            return [layout[flag], *reads, *writes], writes
        case Opaque(body):
            return accesses(body, layout)
    return [], []
