"""Statements as CasADi expressions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from weakref import WeakKeyDictionary

import casadi as ca

from ..model.tracing import is_plain
from .layout import Layout
from .state import Expression, Field, Flow, Place
from .statements import (
    Backward,
    Body,
    Call,
    If,
    Kernel,
    Longer,
    Once,
    Opaque,
    Pick,
    Repeat,
    Statement,
    Store,
    Sweep,
)

# The value of each field, with all stages side by side.
Values = dict[Field, ca.MX]

# Up to this many scalar operations a sweep is unrolled, which the virtual machine runs faster.
_UNROLL_LIMIT = 30_000
# So is a kernel that reads up to this many numbers: one matrix operation costs dozens of scalar ones.
_SCALAR_LIMIT = 200

_BUILT: WeakKeyDictionary[Layout, dict[Statement, ca.Function]] = WeakKeyDictionary()


def evaluate(body: Body, layout: Layout, values: Values) -> None:
    """Update `values`. A field that it lacks is zero."""
    for statement in body:
        reads, writes = layout.accesses([statement])
        if isinstance(statement, Call):
            evaluate(statement.body, layout, values)
        elif writes:
            arguments = [_frozen_for(statement, value_of(field, layout, values)) for field in reads]
            results = _function(statement, layout).call(arguments)
            values.update({f: _frozen_for(statement, v) for f, v in zip(writes, results, strict=True)})


def value_of(field: Field, layout: Layout, values: Values) -> ca.MX:
    return values[field] if field in values else ca.MX.zeros(*layout.whole_shape(field))


def as_function(
    body: Body,
    layout: Layout,
    reads: Sequence[Field],
    writes: Sequence[Field],
    options: Mapping[str, bool | list[bool]] | None = None,
) -> ca.Function:
    """`body` as a function from `reads` to `writes`."""
    symbols = _symbols(reads, layout)
    values = dict(symbols)
    evaluate(body, layout, values)
    results = [ca.densify(values[field]) for field in writes]
    return ca.Function("block", list(symbols.values()), results, dict(options or {}))


def frozen(value: Expression) -> ca.MX:
    """The same value, with derivative zero."""
    value = ca.MX(value)
    symbol = ca.MX.sym("value", value.sparsity())
    function = ca.Function(
        "frozen", [symbol], [symbol], {"is_diff_in": [False], "is_diff_out": [False], "never_inline": True}
    )
    return function.call([value])[0]


def by_stage(table: ca.MX, shape: tuple[int, int], modes: ca.MX) -> ca.MX:
    """A table with one matrix of `shape` per mode, rearranged to one per stage."""
    columns = ca.reshape(table, shape[0] * shape[1], -1)
    chosen = ca.repmat(columns, 1, modes.numel()) if columns.size2() == 1 else _columns(columns, modes)
    return ca.reshape(chosen, shape[0], -1)


def _frozen_for(statement: Statement, value: ca.MX) -> ca.MX:
    return frozen(value) if isinstance(statement, Opaque) else value


def _symbols(fields: Sequence[Field], layout: Layout) -> Values:
    return {field: ca.MX.sym(field.name, *layout.whole_shape(field)) for field in fields}


def _function(statement: Statement, layout: Layout) -> ca.Function:
    """The statements of a procedure occur wherever it is called, and are built once."""
    built = _BUILT.setdefault(layout, {})
    if statement not in built:
        built[statement] = _built(statement, layout)
    return built[statement]


def _built(statement: Statement, layout: Layout) -> ca.Function:
    reads, writes = layout.accesses([statement])
    symbols = _symbols(reads, layout)
    match statement:
        case Once(kernel):
            # These may solve linear systems, which scalar code would do without pivots.
            sees_horizon = any(field.per != "once" for field in (*reads, *writes))
            return kernel.function if sees_horizon else _in_scalars(kernel)
        case Opaque(body):
            opaque = {"is_diff_in": [False] * len(reads), "is_diff_out": [False] * len(writes)}
            return as_function(body, layout, reads, writes, {**opaque, "never_inline": True})
        case If(condition, body, otherwise):
            branches = [as_function(branch, layout, reads, writes) for branch in (otherwise, body)]
            return _switch(branches, symbols[condition], symbols)
        case Repeat():
            return _repeated(statement, layout)
        case Longer(selector, counts):
            branches = [_longer(statement, layout, count) for count in counts]
            return _switch([*branches, branches[0]], symbols[selector], symbols)
        case Sweep():
            results = _sweep(statement, layout, symbols)
        case Store(target, source):
            results = [ca.horzcat(symbols[source], symbols[target][:, layout.count(source) :])]
        case Pick():
            results = [_pick(statement, layout, symbols)]
    return ca.Function("stages", list(symbols.values()), results)


def _in_scalars(kernel: Kernel) -> ca.Function:
    function = kernel.function
    is_small = function.is_a("MXFunction") and function.nnz_in() <= _SCALAR_LIMIT
    if not (is_small and kernel.has_plain_operations and is_plain(function)):
        return function
    try:
        return function.expand(function.name(), {"cse": True})
    except RuntimeError:
        return function


def _switch(branches: list[ca.Function], selector: ca.MX, symbols: Values) -> ca.Function:
    """Call only the selected branch; the last is the default."""
    arguments = list(symbols.values())
    switch = ca.Function.conditional("branch", branches[:-1], branches[-1])
    return ca.Function(
        "switch", arguments, switch.call([frozen(selector), *arguments]), {"never_inline": True}
    )


def _repeated(loop: Repeat, layout: Layout) -> ca.Function:
    """Nest `unless left: (f; f)`: d levels give 2**d rounds, and an exit costs d tests.

    Each level holds a copy of the state, so on many stages there are fewer levels with more calls each.
    """
    reads, writes = layout.accesses([loop])
    symbols, skip = _symbols(reads, layout), as_function([], layout, reads, writes)

    def in_turn(functions: list[ca.Function]) -> ca.Function:
        values = dict(symbols)
        for function in functions:
            values.update(zip(writes, function.call(list(values.values())), strict=True))
        repeated = ca.Function("repeated", list(symbols.values()), [values[field] for field in writes])
        return _switch([repeated, skip], symbols[Flow.exit], symbols)

    rounds = _switch([as_function(loop.body, layout, reads, writes), skip], symbols[Flow.exit], symbols)
    calls, count, rest = math.isqrt(loop.most) + 2 if layout.is_longer else 2, loop.most, list[ca.Function]()
    while count > calls:
        rest = [rounds] * (count % calls) + rest
        rounds, count = in_turn([rounds] * calls), count // calls
    return in_turn([rounds] * count + rest)


def _longer(longer: Longer, layout: Layout, count: int) -> ca.Function:
    reads, writes = layout.accesses([longer])
    symbols = _symbols(reads, layout)
    values = dict(symbols)
    for field in (field for field in longer.extended if field in values):
        last = values[field][:, -layout.shape(field)[1] :]
        values[field] = ca.horzcat(values[field], ca.repmat(last, 1, count - layout.counts["stage"]))
    evaluate(longer.body, layout.with_stages(count), values)
    results = [ca.densify(values[field][:, : layout.whole_shape(field)[1]]) for field in writes]
    return ca.Function("longer", list(symbols.values()), results)


def _sweep(sweep: Sweep, layout: Layout, values: Values) -> list[ca.MX]:
    kernel, stages = sweep.kernel, layout.counts["stage"]

    def in_order(value: ca.MX, field: Field) -> ca.MX:
        if not isinstance(sweep, Backward):
            return value
        return ca.reshape(ca.reshape(value, layout.size(field), stages)[:, ::-1], layout.shape(field)[0], -1)

    function = _in_scalars(kernel)
    carried = [field for field in kernel.writes if field.per == "once" and field in kernel.reads]
    if carried:
        carried_in = [kernel.reads.index(field) for field in carried]
        carried_out = [kernel.writes.index(field) for field in carried]
        looped = function.mapaccum("sweep", stages, carried_in, carried_out)
    else:
        looped = function.map(stages)
    is_small = function.is_a("SXFunction") and function.n_instructions() * stages < _UNROLL_LIMIT
    if is_small and not layout.is_longer:
        looped = looped.expand()

    arguments = []
    for field in kernel.reads:
        value = ca.MX(ca.DM(range(stages)).T) if field is Place.index else values[field]
        if field.per == "mode":
            value = by_stage(value, layout.shape(field), values[layout.mode])
        arguments.append(value if field.per == "once" else in_order(value, field))
    return [
        result[:, -layout.shape(field)[1] :] if field.per == "once" else in_order(result, field)
        for field, result in zip(kernel.writes, looped.call(arguments), strict=True)
    ]


def _pick(pick: Pick, layout: Layout, values: Values) -> ca.MX:
    count = layout.pick_count(pick)
    stages = ca.fmin(ca.DM(range(layout.count(pick.target))) + values[pick.offset], count - 1)
    columns = ca.reshape(values[pick.source], layout.size(pick.target), count)
    return ca.reshape(_columns(columns, stages), *layout.whole_shape(pick.target))


def _columns(matrix: ca.MX, indices: ca.MX) -> ca.MX:
    """matrix[:, indices] for indices that are only known when the graph runs."""
    rows = matrix.size1()
    starts = ca.repmat(rows * ca.vec(frozen(indices)).T, rows, 1)
    entries = starts + ca.repmat(ca.DM(range(rows)), 1, indices.numel())
    return ca.reshape(matrix.nz[ca.vec(entries)], rows, indices.numel())
