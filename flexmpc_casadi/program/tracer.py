"""Turns the calls that a procedure makes into statements.

The assignments between two statements become a kernel. A break, a return and a request to the host all set
`Flow.exit`, and whatever follows them runs only while that is 0. So the three ways to run need no jumps.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache

import casadi as ca

from .kernel import KernelTrace, state_arguments
from .layout import Layout
from .logic import either, equal
from .state import Expression, Field, Flow, group_of
from .statements import Body, Call, If, Once, Report, Statement, Suspend, bodies

# Values of `Flow.exit`. Requests to the host are positive.
BREAK, RETURN = -1, -2

_ACTIVE: ContextVar[Tracer] = ContextVar("tracer")


@dataclass
class Block:
    """Statements that are being written. `exits` are the values of `Flow.exit` that they may leave behind."""

    end: list[Statement]
    locals: dict[Field, ca.MX]
    exits: set[int] = field(default_factory=set)
    needs_guard: bool = False


class Tracer:
    """Of one call of a procedure. It is the scope of that procedure's groups."""

    def __init__(self, layout: Layout, function: Callable[..., None]) -> None:
        self.layout, self.module, self.name = layout, function.__module__, function.__name__.strip("_")
        self.block = Block([], {})
        # The other side of the branch that has just ended.
        self.open_otherwise: list[Statement] | None = None
        self._locals: dict[str, Field] = {}
        self._trace = KernelTrace(layout, False, {})

    def read(self, field: Field) -> ca.MX:
        return self._trace.read(field)

    def write(self, field: Field, value: Expression) -> None:
        self.open_otherwise = None
        self._trace.write(field, value)

    def emit(self, statement: Statement, exits: frozenset[int] = frozenset()) -> None:
        self.end_kernel()
        self._append(statement)
        self.note_exits(exits)

    def note_exits(self, exits: set[int] | frozenset[int]) -> None:
        self.block.exits |= exits
        self.block.needs_guard |= bool(exits)

    def end_kernel(self, report: Report | None = None) -> None:
        trace = self._trace
        for name in [name for name in trace.assigned if name in self.block.locals][::-1]:
            values = ca.substitute([*trace.assigned.values()], [trace.symbols[name]], [trace.assigned[name]])
            trace.assigned = dict(zip(trace.assigned, values, strict=True))
        if trace.assigned:
            self._append(Once(trace.kernel(self.name), report))
        self._trace = KernelTrace(self.layout, False, self.block.locals)

    @contextmanager
    def inside(self, body: list[Statement]) -> Iterator[Block]:
        """Write to the body of the statement that has just been emitted."""
        outer = self.block
        self.block = inner = Block(body, dict(outer.locals))
        yield inner
        self.end_kernel()
        self.block, self.open_otherwise = outer, None
        self._trace = KernelTrace(self.layout, False, outer.locals)
        self.note_exits(inner.exits)

    def operand(self, value: Expression) -> Field:
        """A field that holds this number for the next statement."""
        value, trace = ca.MX(value), self._trace
        if not value.is_scalar():
            raise ValueError(f"{self.name} needs one number as a condition or an index, got {value.shape}")
        for name, present in (trace.symbols | trace.assigned).items():
            if name.per == "once" and ca.is_equal(present, value):
                return name
        self.write(Flow.operand, value)
        return Flow.operand

    def new_local(self, rows: int, columns: int) -> Field:
        """A field that is assigned once, so that its symbol stays valid to the end of the block."""
        name = f"value{len(self._locals)}"
        self._locals[name] = Field("once", "", rows, columns)
        self._locals[name].name = name
        self.block.locals[self._locals[name]] = self._trace.read(self._locals[name])
        return self._locals[name]

    def finish(self) -> None:
        self.end_kernel()
        if self._locals:
            self.layout.local_groups.append(self.name)
            group_of(f"{self.name}_locals{self.layout.local_groups.count(self.name)}", self._locals)

    def _append(self, statement: Statement) -> None:
        block, self.open_otherwise = self.block, None
        if block.needs_guard:
            rest: list[Statement] = []
            block.end.append(If(Flow.exit, [], rest))
            block.end, block.needs_guard = rest, False
        block.end.append(statement)


def active_tracer() -> Tracer:
    if (tracer := _ACTIVE.get(None)) is None:
        raise TypeError(
            "control flow and calls belong in a @procedure; a sweep's kernel chooses with either()"
        )
    return tracer


def traced_call(layout: Layout, function: Callable[..., None], arguments: tuple[object, ...]) -> Call:
    """A procedure is traced once for each set of arguments, and all its callers share the result."""
    if (key := (function, arguments)) not in layout.calls:
        tracer = Tracer(layout, function)
        body, given = tracer.block.end, list(inspect.signature(function).parameters)[: len(arguments)]
        state, groups = state_arguments(function, layout, tracer, given)
        token = _ACTIVE.set(tracer)
        try:
            function(*arguments, **state)
        finally:
            _ACTIVE.reset(token)
        tracer.finish()
        if BREAK in tracer.block.exits:
            raise TypeError(f"{tracer.name} has a break_if outside its loops")
        body += [ending(RETURN)] * (RETURN in tracer.block.exits)
        layout.calls[key] = Call(tracer.name, body, tuple(groups), frozenset(tracer.block.exits - {RETURN}))
    return layout.calls[key]


def statements_of(layout: Layout, procedure: Callable[..., None], *arguments: object) -> Body:
    """The statements of a call of this procedure from outside any other."""

    def entry() -> None:
        procedure(*arguments)

    body = traced_call(layout, entry, ()).body
    del layout.calls[entry, ()]
    return body


def entry_points(name: str, body: Body) -> dict[str, Body]:
    """`body` under that name, and for each request that it makes to the host, what follows it."""
    resumptions = [(resumption(name, request), rest) for request, rest in _continuations(body)]
    if len(dict(resumptions)) < len(resumptions):
        raise TypeError(f"{name} makes the same request to the host in two places")
    return {key: [ending(None), *statements] for key, statements in [(name, body), *resumptions]}


def resumption(name: str, request: int) -> str:
    return f"{name}_after_{request:d}"


@cache
def ending(exit: int | None) -> Once:
    """The statement that clears this exit, or any."""
    trace = KernelTrace(Layout(1, 1, Flow.exit, scalar_code=True), False, {})
    pending = trace.read(Flow.exit)
    trace.write(Flow.exit, 0 if exit is None else either(equal(pending, exit), 0, pending))
    return Once(trace.kernel("clear_exit"))


def _continuations(body: Body) -> Iterator[tuple[int, Body]]:
    for place, statement in enumerate(body):
        if isinstance(statement, Suspend):
            yield statement.request, body[place + 1 :]
        elif isinstance(statement, If | Call):
            for inner in bodies(statement):
                yield from ((request, [*rest, *body[place + 1 :]]) for request, rest in _continuations(inner))
