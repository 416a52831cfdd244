"""Procedures and their control flow.

A procedure is Python that runs once, when a controller is built, and so writes a program. Python's own `if`,
`for` and `return` therefore act on the problem's structure. The functions here act on its numbers, each time
that the program runs:

    @procedure
    def halve_until_small(search: Writes[Search]) -> None:
        with repeat(10):
            break_if(search.length < 1)
            search.length /= 2
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context
from functools import wraps

import casadi as ca

from .kernel import require_access, traced_kernel
from .logic import either
from .state import Expression, Field, Flow
from .statements import (
    Backward,
    Body,
    Call,
    Forward,
    If,
    Longer,
    Opaque,
    Pick,
    ReadClock,
    Repeat,
    Report,
    Statement,
    Store,
    Suspend,
    Sweep,
)
from .tracer import BREAK, RETURN, active_tracer, ending, statements_of, traced_call

Procedure = Callable[..., None]


def procedure(function: Callable[..., None]) -> Procedure:
    """Make a subroutine. Callers give its first arguments, which must be hashable, by position.

    Each further parameter gets what its annotation names: a group of state, a bundle, or a constant.
    """

    @wraps(function)
    def call(*arguments: object) -> None:
        tracer = active_tracer()
        traced = traced_call(tracer.layout, function, arguments)
        tracer.emit(traced, traced.requests)

    return call


@contextmanager
def when(condition: Expression) -> Iterator[None]:
    """Run the block if the condition is not 0. Where that is a bool, the program gets only one side."""
    tracer, body, other = active_tracer(), list[Statement](), list[Statement]()
    if isinstance(condition, bool):
        tracer.emit(Call(tracer.name, body if condition else other, (), frozenset()))
    else:
        tracer.emit(If(tracer.operand(condition), body, other))
    with tracer.inside(body):
        yield
    tracer.open_otherwise = other


@contextmanager
def otherwise() -> Iterator[None]:
    """Run the block if the `when` just before it has not run its own."""
    tracer = active_tracer()
    if tracer.open_otherwise is None:
        raise TypeError(f"{tracer.name} has an otherwise() that follows no when()")
    with tracer.inside(tracer.open_otherwise):
        yield


@contextmanager
def repeat(most: int) -> Iterator[None]:
    """Run the block until a `break_if` or a `return_if` leaves it, and at most this often."""
    tracer, body = active_tracer(), list[Statement]()
    tracer.emit(Repeat(most, body))
    with tracer.inside(body) as block:
        yield
        _refuse_requests(block.exits)
        block.exits.discard(BREAK)
    tracer.block.end.append(ending(BREAK))


def break_if(condition: Expression) -> None:
    """Leave the innermost `repeat`."""
    _exit_if(condition, BREAK)


def return_if(condition: Expression) -> None:
    """Leave the procedure."""
    _exit_if(condition, RETURN)


def ask_host(request: int) -> None:
    """Return to Python with this positive number in `Flow.exit`. Python may then resume the program here.

    A casadi.Function and exported C have no host, and go straight on.
    """
    active_tracer().emit(Suspend(request), frozenset([request]))


def forward(kernel: Callable[..., None]) -> None:
    """Run straight-line code on each stage in turn. It sees that stage, and the tables of its mode."""
    _sweep(Forward, kernel)


def backward(kernel: Callable[..., None]) -> None:
    """The same from the last stage to the first."""
    _sweep(Backward, kernel)


def local(value: Expression) -> ca.MX:
    """The value as it is now, for use after a branch, a loop or a call. Other expressions end there."""
    tracer = active_tracer()
    field = tracer.new_local(*ca.MX(value).shape)
    tracer.write(field, value)
    return tracer.block.locals[field]


def at(source: Field, index: Expression) -> ca.MX:
    """What a field holds for that stage or mode, or else in that column, as a local. It counts as a call."""
    tracer = active_tracer()
    rows, columns = tracer.layout.shape(source)
    require_access(tracer.module, tracer.name, source.group, writes=False)
    offset = tracer.operand(index)
    tracer.end_kernel()
    target = tracer.new_local(rows, 1 if source.per == "once" else columns)
    tracer.emit(Pick(target, source, offset))
    return tracer.block.locals[target]


def shift(target: Field, source: Field, stages: Expression) -> None:
    """Give each stage of `target` what `source` holds this many stages later, or else at its last."""
    tracer = active_tracer()
    require_access(tracer.module, tracer.name, source.group, writes=False)
    require_access(tracer.module, tracer.name, target.group, writes=True)
    tracer.emit(Pick(target, source, tracer.operand(stages)))


def store(target: Field, source: Field) -> None:
    """Keep all stages of `source` as the first columns of `target`, from which `shift` can take them."""
    tracer = active_tracer()
    require_access(tracer.module, tracer.name, target.group, writes=True)
    tracer.emit(Store(target, source))


@contextmanager
def without_derivatives() -> Iterator[None]:
    """No derivative passes through what the block assigns. Every `repeat` must lie in such a block."""
    tracer, body = active_tracer(), list[Statement]()
    tracer.emit(Opaque(body))
    with tracer.inside(body) as block:
        yield
        _refuse_requests(block.exits)


@contextmanager
def on_more_stages(counts: Sequence[int], choice: Expression, extended: Sequence[Field]) -> Iterator[None]:
    """Run the block on ``counts[choice]`` stages. See Longer."""
    tracer, body = active_tracer(), list[Statement]()
    tracer.emit(Longer(tracer.operand(choice), tuple(counts), tuple(extended), body))
    with tracer.inside(body) as block:
        yield
        _refuse_requests(block.exits)


def read_clock(target: Field) -> None:
    """Set the field to the time in seconds. It stays 0 where there is no clock."""
    active_tracer().emit(ReadClock(target))


def report_statistics(report: Report) -> None:
    """After assignments that call a CasADi solver: the virtual machine stores what `report` makes of it."""
    active_tracer().end_kernel(report)


def body_of(called: Procedure, *arguments: object) -> Body:
    """The statements of a call, for a statement that holds others and has no function here."""
    return statements_of(active_tracer().layout, called, *arguments)


def emit(*statements: Statement) -> None:
    """Add such statements."""
    for statement in statements:
        active_tracer().emit(statement)


def _exit_if(condition: Expression, exit: int) -> None:
    tracer = active_tracer()
    tracer.write(Flow.exit, either(condition, exit, 0))
    tracer.end_kernel()
    tracer.note_exits({exit})


def _sweep(direction: type[Sweep], function: Callable[..., None]) -> None:
    tracer = active_tracer()
    if function not in tracer.layout.sweeps:
        # In a context of its own, so that control flow within the kernel is refused.
        tracer.layout.sweeps[function] = Context().run(traced_kernel, function, tracer.layout)
    tracer.emit(direction(tracer.layout.sweeps[function]))


def _refuse_requests(exits: set[int]) -> None:
    if any(exit > 0 for exit in exits):
        raise TypeError("ask_host can be resumed only within branches and calls")
