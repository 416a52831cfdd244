"""Forward and reverse derivatives of a body of statements, as further statements.

The body runs first, and copies onto a tape what its derivatives need and it will overwrite. Either derivative
can then run any number of times. Loops must lie in `Opaque` statements, so the tape has a fixed size.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import casadi as ca

from .kernel_derivatives import Derivative, Slopes
from .layout import Layout
from .state import Extent, Field, group_of
from .statements import (
    Backward,
    Body,
    Call,
    Forward,
    If,
    Infinitesimal,
    Kernel,
    Linear,
    Once,
    Opaque,
    Pick,
    Scatter,
    Statement,
    Sweep,
    bodies,
    walk,
)


class Passes(NamedTuple):
    values: Body
    forward: Body
    reverse: Body


class Differentiated:
    """A body with the derivatives of some fields by others.

    Attributes
    ----------
    shadows
        Where the derivative of a field is kept, if it has one that matters. Clear all before a pass.
    passes
        The body with its tape, and the two derivatives.
    """

    def __init__(self, body: Body, layout: Layout, inputs: Iterable[Field], outputs: Iterable[Field]) -> None:
        self._layout, self._tape = layout, list[Field]()
        self._slopes: dict[Statement, Slopes] = {}
        blocks = [statement for statement in walk(body) if isinstance(statement, Infinitesimal)]
        self._carriers = [field for block in blocks for group in block.groups for field in group.fields]
        links = list(self._links(body))
        active = _reached(inputs, links) & _reached(outputs, [link[::-1] for link in links])
        # Sorted, so that the code is the same in every process.
        ordered = sorted(active.difference(self._carriers), key=repr)
        self.shadows = {field: Field(field.per, "", field.rows, field.columns) for field in ordered}
        group_of("Shadows", {f"{f.group.label}_{f.name}": shadow for f, shadow in self.shadows.items()})
        self.shadows |= {field: field for field in self._carriers}
        self._active = active
        self.passes = self._body(body, set())
        group_of("Tape", {f"entry{i}": field for i, field in enumerate(self._tape)})

    def _links(self, body: Body) -> Iterator[tuple[Field, Field]]:
        """Pairs of a field and one whose derivative it has a part in."""
        for statement in body:
            match statement:
                case Once() | Sweep():
                    if statement not in self._slopes:
                        self._slopes[statement] = Slopes(statement.kernel, self._carriers)
                    for target, sources in self._slopes[statement].sources.items():
                        yield from ((source, target) for source in sources)
                case Pick(target, source) if self._layout.size(target):
                    yield source, target
                case Linear(reads, writes):
                    yield from ((source, target) for source in reads for target in writes)
                case If() | Call() | Infinitesimal():
                    for inner in bodies(statement):
                        yield from self._links(inner)

    def _body(self, body: Body, overwritten: set[Field]) -> Passes:
        """`overwritten` has the fields that later statements assign, and gets those of these."""
        parts = [self._statement(statement, overwritten) for statement in reversed(body)]
        return Passes(
            [statement for part in reversed(parts) for statement in part.values],
            [statement for part in reversed(parts) for statement in part.forward],
            [statement for part in parts for statement in part.reverse],
        )

    def _statement(self, statement: Statement, overwritten: set[Field]) -> Passes:
        match statement:
            case If():
                return self._branches(statement, overwritten)
            case Call():
                inner = self._body(statement.body, overwritten)
                return inner if inner.forward else Passes([statement], [], [])
            case Infinitesimal(body, _, preparation):
                inner = self._body(body, set())
                # Its statements do not run with the values, so they can have no tape.
                assert overwritten.isdisjoint(self._layout.accesses([*inner.forward, *inner.reverse])[0])
                if not inner.forward:
                    return Passes([], [], [])
                return Passes([], [*preparation, *inner.forward], [*preparation, *inner.reverse])
            case Linear(_, results, forward, reverse):
                return (
                    Passes([], forward, reverse) if self._active.intersection(results) else Passes([], [], [])
                )
        assigned = self._layout.accesses([statement])[1]
        overwritten.update(assigned)
        writes = [field for field in assigned if field in self._active]
        if not writes:
            return Passes([statement], [], [])
        match statement:
            case Once() | Sweep():
                return self._kernel(statement, writes, overwritten)
            case Pick(target, source, offset) if source in self._active:
                copy, offset = self._copied(offset)
                shadows = (self.shadows[target], self.shadows[source], offset)
                return Passes([copy, statement], [Pick(*shadows)], [Scatter(*shadows)])
        assert isinstance(statement, Opaque | Pick)
        clearing = [self._cleared(self.shadows[field]) for field in writes]
        return Passes([statement], clearing, clearing)

    def _branches(self, branch: If, overwritten: set[Field]) -> Passes:
        otherwise, body = (self._body(side, overwritten) for side in bodies(branch))
        values = If(branch.condition, body.values, otherwise.values)
        if not (body.forward or otherwise.forward):
            return Passes([values], [], [])
        copy, taken = self._copied(branch.condition)
        forward = If(taken, body.forward, otherwise.forward)
        reverse = If(taken, body.reverse, otherwise.reverse)
        return Passes([copy, values], [forward], [reverse])

    def _kernel(self, statement: Once | Sweep, writes: list[Field], overwritten: Collection[Field]) -> Passes:
        kernel, slopes = statement.kernel, self._slopes[statement]
        sources = {source for field in writes for source in slopes.sources[field] if source in self._active}
        reads = [field for field in kernel.reads if field in sources]
        forward, reverse = slopes.forward(reads, writes), slopes.reverse(reads, writes)
        taped = {
            field: self._on_tape(field, "stage" if isinstance(statement, Sweep) else field.per)
            for field in kernel.reads
            if field in overwritten and field in (*forward.values, *reverse.values)
        }

        def bound(derivative: Derivative) -> Kernel:
            function, values, seeds, results = derivative
            reads = (
                *(taped.get(field, field) for field in values),
                *(self.shadows[field] for field in seeds),
            )
            writes = tuple(self.shadows[field] for field in results)
            return Kernel(function, reads, writes, has_plain_operations=function.is_a("SXFunction"))

        kind = type(statement)
        opposite = Once if kind is Once else Backward if kind is Forward else Forward
        recording = kind(_recording(kernel, taped)) if taped else statement
        return Passes([recording], [kind(bound(forward))], [opposite(bound(reverse))])

    def _on_tape(self, field: Field, per: Extent) -> Field:
        self._tape.append(Field(per, "", field.rows, field.columns))
        return self._tape[-1]

    def _copied(self, number: Field) -> tuple[Once, Field]:
        symbol, entry = ca.SX.sym("number"), self._on_tape(number, "once")
        return Once(Kernel(ca.Function("remember", [symbol], [symbol]), (number,), (entry,))), entry

    def _cleared(self, field: Field) -> Once:
        zeros = ca.MX(ca.DM.zeros(*self._layout.whole_shape(field)))
        return Once(Kernel(ca.Function("clear", [], [zeros]), (), (field,)))


def _reached(start: Iterable[Field], links: list[tuple[Field, Field]]) -> set[Field]:
    reached = set(start)
    while further := {target for source, target in links if source in reached} - reached:
        reached |= further
    return reached


def _recording(kernel: Kernel, taped: dict[Field, Field]) -> Kernel:
    """The kernel, which also copies some of what it reads."""
    function = kernel.function
    symbols = cast("list[ca.MX]", function.sx_in() if function.is_a("SXFunction") else function.mx_in())
    copies = [symbols[kernel.reads.index(field)] for field in taped]
    extended = ca.Function(function.name(), symbols, [*function.call(symbols, True), *copies])
    return replace(kernel, function=extended, writes=(*kernel.writes, *taped.values()))
