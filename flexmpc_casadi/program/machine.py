"""Running a program in CasADi's virtual machine."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import groupby
from time import perf_counter
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ..errors import SolverError
from .graph import as_function
from .layout import Layout
from .memory import Memory
from .state import Field, Flow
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
    Report,
    Routine,
    Statement,
    Store,
    Suspend,
    Sweep,
)

Action = Callable[[], object]

# Building CasADi objects is not safe in several threads at once; running separate ones is.
BUILD_LOCK = threading.RLock()

_BLOCKS: WeakKeyDictionary[Layout, dict[tuple[Statement, ...], ca.Function]] = WeakKeyDictionary()


def interpret(body: Body, memory: Memory) -> Action:
    """`body`, bound to `memory`: Python steers, CasADi runs each straight piece."""
    with BUILD_LOCK:
        return _sequence(body, memory)


def _sequence(body: Body, memory: Memory) -> Action:
    actions: list[Action] = []
    for straight, group in groupby(_unwrapped(body), _is_straight):
        for piece in [tuple(group)] if straight else [(statement,) for statement in group]:
            # The statements of a procedure occur wherever it is called, and are bound once.
            if piece not in memory.actions:
                memory.actions[piece] = _block(piece, memory) if straight else _steered(piece[0], memory)
            actions.append(memory.actions[piece])

    def run() -> None:
        for action in actions:
            action()

    return actions[0] if len(actions) == 1 else run


def _unwrapped(body: Body) -> Iterator[Statement]:
    for statement in body:
        if not isinstance(statement, Routine):
            yield from _unwrapped(statement.body) if isinstance(statement, Opaque | Call) else [statement]


def _is_straight(statement: Statement) -> bool:
    return isinstance(statement, Sweep | Pick | Store) or (
        isinstance(statement, Once) and statement.report is None
    )


def _steered(statement: Statement, memory: Memory) -> Action:
    match statement:
        case ReadClock(target):
            clock = memory[target]
            return lambda: clock.fill(perf_counter())
        case Once(kernel, report) if report:
            return _reported(kernel, report, memory)
        case Suspend(request):
            exit = memory[Flow.exit]
            return lambda: exit.fill(request)
        case Repeat():
            return _repeated(statement, memory)
        case Longer():
            return _longer(statement, memory)
    assert isinstance(statement, If)
    condition = memory[statement.condition].data
    body, otherwise = _sequence(statement.body, memory), _sequence(statement.otherwise, memory)
    return lambda: body() if condition[0] else otherwise()


def _repeated(loop: Repeat, memory: Memory) -> Action:
    exit, one_round = memory[Flow.exit].data, _sequence(loop.body, memory)

    def run() -> None:
        for _ in range(loop.most):
            one_round()
            if exit[0]:
                break

    return run


def _longer(longer: Longer, memory: Memory) -> Action:
    selector, last = memory[longer.selector], memory.layout.counts["stage"] - 1

    # Most numbers of stages are never needed.
    @cache
    def built(count: int) -> tuple[Memory, Action]:
        view = memory.with_stages(count)
        return view, interpret(longer.body, view)

    def run() -> None:
        view, body = built(longer.counts[int(selector.item())])
        for field in longer.extended:
            view[field][last:] = view[field][last]
        body()

    return run


def _block(body: tuple[Statement, ...], memory: Memory) -> Action:
    layout = memory.layout
    reads, writes = layout.accesses(body)
    if not writes:
        return lambda: None
    blocks = _BLOCKS.setdefault(layout, {})
    if body not in blocks:
        blocks[body] = as_function(body, layout, reads, writes)
    return _bound(blocks[body], reads, writes, memory)[0]


def _reported(kernel: Kernel, report: Report, memory: Memory) -> Action:
    call, buffer = _bound(kernel.function, kernel.reads, kernel.writes, memory)

    def run() -> None:
        # CasADi keeps one set of statistics per solver, and controllers of one structure share the solver.
        with kernel.lock:
            call()
            memory.load(report(buffer.stats()))

    return run


def _bound(
    function: ca.Function, reads: Sequence[Field], writes: Sequence[Field], memory: Memory
) -> tuple[Action, ca.FunctionBuffer]:
    buffer, trigger = function.buffer()
    # Results go to a separate array first, since CasADi may write one before it has read all arguments.
    targets = memory.places(writes)
    results, flat = np.zeros(targets.size), memory.flat
    for index, field in enumerate(reads):
        buffer.set_arg(index, memory.stretch(field, field).data)  # type: ignore[call-arg]
    ends = np.cumsum([memory[field].size for field in writes])
    for index, part in enumerate(np.split(results, ends[:-1])):
        buffer.set_res(index, part.data)  # type: ignore[call-arg]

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

    return run, buffer
