"""Statements as CasADi expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca

from .language import Layout, Once, Opaque, Pick, Register, Statement, Sweep, When, While, accesses

Values = dict[str, Any]

# Up to this many scalar operations a sweep is unrolled, which the virtual machine runs faster.
_UNROLL_LIMIT = 30_000


def evaluate(body: Sequence[Statement], layout: Layout, values: Values) -> None:
    """Update `values`, which maps register names to matrices with all stages side by side."""
    for statement in body:
        reads, writes = accesses([statement], layout)
        if writes:
            results = _function(statement, layout).call(
                [_frozen_for(statement, values[r.name]) for r in reads]
            )
            values.update({r.name: _frozen_for(statement, v) for r, v in zip(writes, results, strict=True)})


def as_function(
    body: Sequence[Statement],
    layout: Layout,
    reads: Sequence[Register],
    writes: Sequence[Register],
    options: dict[str, Any] | None = None,
) -> ca.Function:
    """`body` as a function from `reads` to `writes`."""
    symbols = _symbols(reads)
    values = dict(symbols)
    evaluate(body, layout, values)
    results = [ca.densify(values[register.name]) for register in writes]
    return ca.Function("block", list(symbols.values()), results, options or {})


def frozen(value: Any) -> Any:
    """The same value, with derivative zero."""
    value = ca.MX(value)
    symbol = ca.MX.sym("value", value.sparsity())
    options = {"is_diff_in": [False], "is_diff_out": [False], "never_inline": True}
    return ca.Function("frozen", [symbol], [symbol], options)(value)


def by_stage(table: Any, register: Register, modes: Any) -> Any:
    """A table with one entry per mode, rearranged to one per stage."""
    columns = ca.reshape(table, register.size, register.count)
    chosen = ca.repmat(columns, 1, modes.numel()) if register.count == 1 else _columns(columns, modes)
    return ca.reshape(chosen, register.shape[0], -1)


def _frozen_for(statement: Statement, value: Any) -> Any:
    return frozen(value) if isinstance(statement, Opaque) else value


def _symbols(registers: Sequence[Register]) -> Values:
    return {register.name: ca.MX.sym(register.name, *register.whole_shape) for register in registers}


def _function(statement: Statement, layout: Layout) -> ca.Function:
    reads, writes = accesses([statement], layout)
    match statement:
        case Once(kernel):
            return kernel.function
        case Opaque(body):
            opaque = {"is_diff_in": [False] * len(reads), "is_diff_out": [False] * len(writes)}
            return as_function(body, layout, reads, writes, opaque | {"never_inline": True})
        case When(flag, body):
            return _guarded(as_function(body, layout, reads, writes), layout[flag], reads, writes)
        case While():
            return _loop(statement, layout, reads, writes)
    symbols = _symbols(reads)
    if isinstance(statement, Sweep):
        results = _sweep(statement, layout, symbols)
    else:
        assert isinstance(statement, Pick)
        results = [_pick(layout[statement.target], layout[statement.source], symbols, statement.offset)]
    return ca.Function("stages", list(symbols.values()), results)


def _guarded(
    function: ca.Function, flag: Register, reads: Sequence[Register], writes: Sequence[Register]
) -> ca.Function:
    """Call `function` only if the flag is set: the other branch of a Function.if_else is not run."""
    symbols = _symbols(reads)
    arguments = list(symbols.values())
    skip = ca.Function("skip", arguments, [symbols[register.name] for register in writes])
    branch = ca.Function.if_else("branch", function, skip)
    results = branch.call([frozen(symbols[flag.name]), *arguments])
    return ca.Function("when", arguments, results, {"never_inline": True})


def _loop(loop: While, layout: Layout, reads: list[Register], writes: list[Register]) -> ca.Function:
    """Nest `if flag: (f; f)`: d levels give up to 2**d rounds, and an exit costs d tests."""
    flag = layout[loop.flag]
    rounds = _guarded(as_function(loop.body, layout, reads, writes), flag, reads, writes)
    for _ in range(math.ceil(math.log2(loop.most))):
        symbols = _symbols(reads)
        values = dict(symbols)
        for _ in range(2):
            results = rounds.call(list(values.values()))
            values.update(zip((register.name for register in writes), results, strict=True))
        rounds = _guarded(ca.Function("twice", list(symbols.values()), results), flag, reads, writes)
    return rounds


def _sweep(sweep: Sweep, layout: Layout, values: Values) -> list[Any]:
    kernel, stages = sweep.kernel, layout.counts["stage"]

    def in_order(value: Any, register: Register) -> Any:
        if not sweep.reverse:
            return value
        return ca.reshape(ca.reshape(value, register.size, stages)[:, ::-1], register.whole_shape[0], -1)

    carried = [register for register in kernel.writes if register.per == "once" and register in kernel.reads]
    if carried:
        carried_in = [kernel.reads.index(register) for register in carried]
        carried_out = [kernel.writes.index(register) for register in carried]
        looped = kernel.function.mapaccum("sweep", stages, carried_in, carried_out)
    else:
        looped = kernel.function.map(stages)
    if kernel.function.is_a("SXFunction") and kernel.function.n_instructions() * stages < _UNROLL_LIMIT:
        looped = looped.expand()

    arguments = []
    for register in kernel.reads:
        value = values[register.name]
        if register.per == "mode":
            value = by_stage(value, register, values["mode"])
        arguments.append(value if register.per == "once" else in_order(value, register))
    return [
        result[:, -register.shape[1] :] if register.per == "once" else in_order(result, register)
        for register, result in zip(kernel.writes, looped.call(arguments), strict=True)
    ]


def _pick(target: Register, source: Register, values: Values, offset: str) -> Any:
    stages = ca.fmin(ca.DM(range(target.count)) + values[offset], source.count - 1)
    columns = ca.reshape(values[source.name], source.size, source.count)
    return ca.reshape(_columns(columns, stages), target.whole_shape)


def _columns(matrix: Any, indices: Any) -> Any:
    """matrix[:, indices] for indices that are only known when the graph runs."""
    rows = matrix.size1()
    starts = ca.repmat(rows * ca.vec(frozen(indices)).T, rows, 1)
    entries = starts + ca.repmat(ca.DM(range(rows)), 1, indices.numel())
    return ca.reshape(ca.MX(matrix).nz[ca.vec(entries)], rows, indices.numel())
