"""The statements that a procedure is traced into."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from threading import Lock

import casadi as ca

from .state import Field, State

# The values that the statistics of a call of a CasADi solver give to some fields.
Report = Callable[[Mapping[str, object]], Mapping[Field, float]]


@dataclass(frozen=True, eq=False)
class Kernel:
    """Straight-line code: a function from the fields `reads` to the fields `writes`.

    Its signature names `groups`. One that is put together from expressions may use any of CasADi's
    operations, and then does not have plain ones.
    """

    function: ca.Function
    reads: tuple[Field, ...]
    writes: tuple[Field, ...]
    groups: tuple[type[State], ...] = ()
    has_plain_operations: bool = True
    lock: Lock = field(default_factory=Lock)


class Statement:
    """One of the kinds below."""


Body = Sequence[Statement]


@dataclass(frozen=True)
class Once(Statement):
    """One call of a kernel, which sees all stages of a field side by side.

    The virtual machine, and only it, then stores what `report` makes of CasADi's statistics.
    """

    kernel: Kernel
    report: Report | None = None


@dataclass(frozen=True)
class Sweep(Statement):
    """A kernel on each stage in turn. It sees that stage, and the tables of that stage's mode."""

    kernel: Kernel


class Forward(Sweep):
    """From the first stage to the last."""


class Backward(Sweep):
    """From the last stage to the first."""


@dataclass(frozen=True)
class Pick(Statement):
    """target[j] = source[min(j + offset, last)]. j is 0 for a target without stages; of such a source
    each column counts as one.
    """

    target: Field
    source: Field
    offset: Field


class Scatter(Pick):
    """The reverse derivative of that Pick: it adds the target to the source, and clears it. Only C has it."""


@dataclass(frozen=True)
class Store(Statement):
    """Copy the stages of `source` into the first columns of `target`, which has no stages."""

    target: Field
    source: Field


@dataclass(frozen=True)
class ReadClock(Statement):
    """Set `target` to the time in seconds. It stays 0 where there is no clock."""

    target: Field


@dataclass(frozen=True, eq=False)
class If(Statement):
    """Run `body` if `condition` is not 0, and `otherwise` if it is."""

    condition: Field
    body: Body
    otherwise: Body


@dataclass(frozen=True, eq=False)
class Repeat(Statement):
    """Run `body` while `Flow.exit` is 0, and at most `most` times."""

    most: int
    body: Body


@dataclass(frozen=True, eq=False)
class Call(Statement):
    """Run a procedure, whose signature names `groups` and which may make these `requests` to the host."""

    name: str
    body: Body
    groups: tuple[type[State], ...]
    requests: frozenset[int]


@dataclass(frozen=True)
class Suspend(Statement):
    """Set `Flow.exit` to this request if there is a host."""

    request: int


@dataclass(frozen=True, eq=False)
class Opaque(Statement):
    """Run `body`. In a graph, no derivative passes through what it assigns."""

    body: Body


@dataclass(frozen=True, eq=False)
class Longer(Statement):
    """Run `body` on ``counts[selector]`` stages instead of the layout's number.

    The further stages of the fields in `extended` repeat the last; those of the others start undefined.
    No kernel of the body may look at all stages at once.
    """

    selector: Field
    counts: tuple[int, ...]
    extended: tuple[Field, ...]
    body: Body


@dataclass(frozen=True, eq=False)
class Routine(Statement):
    """A shortcut written in C, for what needs indices or sizes that are known only as it runs.

    Graphs and the virtual machine skip it, so the statements after it must not depend on its having run.

    Attributes
    ----------
    function
        Its name in `templates`, the files of `native/templates` that hold it.
    numbers
        Constants for that code.
    calls
        Bodies that it runs, by the names of their C functions.
    groups
        The state that it touches itself.
    """

    function: str
    templates: tuple[str, ...]
    numbers: Mapping[str, int]
    calls: Mapping[str, Body]
    groups: tuple[type[State], ...]


@dataclass(frozen=True, eq=False)
class Infinitesimal(Statement):
    """Only derivatives run `body`, each after `preparation`.

    The fields of `groups` have the value 0, and their memory holds their derivatives.
    """

    body: Body
    groups: tuple[type[State], ...]
    preparation: Body


@dataclass(frozen=True, eq=False)
class Linear(Statement):
    """Within Infinitesimal, a linear map between such fields, and its transpose."""

    reads: tuple[Field, ...]
    writes: tuple[Field, ...]
    forward: Body
    reverse: Body


def bodies(statement: Statement) -> list[Body]:
    """What a statement holds."""
    match statement:
        case If(_, body, otherwise):
            return [otherwise, body]
        case Repeat() | Call() | Opaque() | Longer() | Infinitesimal():
            return [statement.body]
        case Routine(calls=calls):
            return list(calls.values())
    return []


def walk(body: Body) -> Iterator[Statement]:
    """All statements, nested ones too. Those of a procedure come only where it is first called."""
    remaining, called = list(reversed(body)), set[Call]()
    while remaining:
        if isinstance(statement := remaining.pop(), Call):
            if statement in called:
                continue
            called.add(statement)
        yield statement
        for inner in reversed(bodies(statement)):
            remaining += reversed(inner)
