"""A program's memory, and running it in CasADi's virtual machine."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from time import perf_counter
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ..errors import SolverError
from ..model.validation import Array
from .graph import as_function
from .language import (
    Layout,
    Once,
    Opaque,
    Pick,
    Program,
    ReadClock,
    Register,
    Report,
    Statement,
    Sweep,
    When,
    While,
    accesses,
)

Action = Callable[[], object]

# Building CasADi objects is not safe in several threads at once; running separate ones is.
BUILD_LOCK = threading.RLock()

_BLOCKS: WeakKeyDictionary[Layout, dict[tuple[Statement, ...], ca.Function]] = WeakKeyDictionary()


class Memory:
    """The values of all registers. Each is also an attribute: an array with stage or mode first."""

    def __init__(self, layout: Layout, scratch: int = 0) -> None:
        self.layout = layout
        self.flat: Array = np.zeros(layout.size + scratch)
        self.views: dict[str, Array] = {}
        for name, register in layout.registers.items():
            rows, columns = register.shape
            view = self.flat[register.span].reshape(register.count, columns, rows).transpose(0, 2, 1)
            self.views[name] = view if register.per != "once" else view[0]

    def __getitem__(self, name: str) -> Array:
        """A writable view, in which vectors are flat."""
        view = self.views[name]
        return view[..., 0] if view.shape[-1] == 1 else view

    def __setitem__(self, name: str, value: object) -> None:
        view, array = self.views[name], np.asarray(value, dtype=float)
        view[...] = array.reshape(view.shape) if array.size == view.size else array[..., None]

    def scalar(self, name: str) -> float:
        return self.flat.item(self.layout[name].offset)

    def whole(self, name: str) -> Array:
        """A copy, shaped as a graph sees the register."""
        register = self.layout[name]
        return self.flat[register.span].reshape(register.whole_shape, order="F").copy()


def interpret(program: Program, entry: str, memory: Memory) -> Action:
    """An entry point that runs on `memory`: Python steers, CasADi runs each straight piece."""
    with BUILD_LOCK:
        return _sequence(program.entries[entry], memory)


def _sequence(body: Sequence[Statement], memory: Memory) -> Action:
    actions: list[Action] = []
    for straight, group in groupby(_unwrapped(body), _is_straight):
        if straight:
            actions.append(_block(tuple(group), memory))
        else:
            actions += [_steered(statement, memory) for statement in group]

    def run() -> None:
        for action in actions:
            action()

    return actions[0] if len(actions) == 1 else run


def _unwrapped(body: Sequence[Statement]) -> Iterator[Statement]:
    for statement in body:
        yield from _unwrapped(statement.body) if isinstance(statement, Opaque) else [statement]


def _is_straight(statement: Statement) -> bool:
    return isinstance(statement, Sweep | Pick) or (isinstance(statement, Once) and statement.after is None)


def _steered(statement: Statement, memory: Memory) -> Action:
    if isinstance(statement, ReadClock):
        clock = memory["clock"]
        return lambda: clock.fill(perf_counter())
    if isinstance(statement, Once):
        kernel = statement.kernel
        return _bound(kernel.function, kernel.reads, kernel.writes, memory, statement.after)
    assert isinstance(statement, When | While)
    flag, body = memory[statement.flag], _sequence(statement.body, memory)

    def repeat() -> None:
        while flag[0]:
            body()

    return repeat if isinstance(statement, While) else lambda: flag[0] and body()


def _block(body: tuple[Statement, ...], memory: Memory) -> Action:
    layout = memory.layout
    reads, writes = accesses(body, layout)
    if not writes:
        return lambda: None
    blocks = _BLOCKS.setdefault(layout, {})
    if body not in blocks:
        blocks[body] = as_function(body, layout, reads, writes)
    return _bound(blocks[body], reads, writes, memory)


def _bound(
    function: ca.Function,
    reads: Sequence[Register],
    writes: Sequence[Register],
    memory: Memory,
    after: Report | None = None,
) -> Action:
    buffer, trigger = function.buffer()
    # Results go to a separate array first, since CasADi may write one before it has read all arguments.
    targets = np.concatenate([np.arange(register.span.start, register.span.stop) for register in writes])
    results, flat = np.zeros(targets.size), memory.flat
    for index, register in enumerate(reads):
        buffer.set_arg(index, memoryview(flat[register.span]))  # type: ignore[arg-type]
    ends = np.cumsum([register.size * register.count for register in writes])
    for index, part in enumerate(np.split(results, ends[:-1])):
        buffer.set_res(index, memoryview(part))  # type: ignore[arg-type]

    def run() -> None:
        try:
            trigger()
            if buffer.ret():
                raise RuntimeError("a function reported failure")
        except RuntimeError as error:
            raise SolverError(
                f"CasADi could not evaluate the problem: {str(error).splitlines()[-1]}"
            ) from error
        flat[targets] = results
        if after:
            after(buffer.stats(), memory)

    return run
