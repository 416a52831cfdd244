"""C for MX functions: fixed-size loops, so that the code does not grow with the matrices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..program.layout import VECTOR
from .scalar_code import LANE_OPERATIONS, OPERATIONS, literal, simplified

# Larger intermediate results go to the program's scratch memory rather than onto the stack.
_STACK_LIMIT = 512
_INLINED_PRODUCT = 16
_SAME_STORAGE = (ca.OP_RESHAPE, ca.OP_SPARSITY_CAST)
_JOINS = (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT)
_SPLITS = (ca.OP_VERTSPLIT, ca.OP_HORZSPLIT)
# How terms are joined, what that starts from, and the function that joins the lanes.
_REDUCTIONS = {
    ca.OP_DOT: (ca.OP_ADD, "-0.", "sum_across"),
    ca.OP_MMAX: (ca.OP_FMAX, "-HUGE_VAL", "largest_across"),
}

Formula = Callable[[str, str], str]


@dataclass(frozen=True)
class Value:
    """A matrix as a formula for its entry (i, j), and if possible one for the `lanes` from there down.

    If it lies in memory, also where and how.
    """

    shape: tuple[int, int]
    entry: Formula
    lanes: Formula | None = None
    address: str | None = None
    strides: tuple[int, int] = (0, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def rows_in_lanes(self) -> int:
        return self.shape[0] // VECTOR * VECTOR if self.lanes else 0

    @property
    def is_packed(self) -> bool:
        (rows, columns), (down, across) = self.shape, self.strides
        return self.address is not None and (rows == 1 or down == 1) and (columns == 1 or across == rows)


class Product(NamedTuple):
    """The sizes and strides of `multiply`. Inlined it runs a little faster, and compiles far slower."""

    rows: int
    inner: int
    columns: int
    b_row: int
    b_column: int
    is_inlined: bool

    @property
    def name(self) -> str:
        return "_".join(map(str, ("multiply", *map(int, self))))

    @property
    def definition(self) -> str:
        kind = "INLINED" if self.is_inlined else "SHARED"
        sizes = f"{self.rows}, {self.inner}, {self.columns}"
        return (
            f"{kind} void {self.name}(const double *a, const double *b, double *restrict c) {{\n"
            f"  multiply({sizes}, a, b, {self.b_row}, {self.b_column}, c);\n}}"
        )


def _stored(address: str, shape: tuple[int, int], strides: tuple[int, int] | None = None) -> Value:
    down, across = strides or (1, shape[0])

    def index(i: str, j: str) -> str:
        steps = [(i, down)] * (shape[0] > 1) + [(j, across)] * (shape[1] > 1)
        return " + ".join(k if by == 1 else f"{by} * {k}" for k, by in steps) or "0"

    def lanes(i: str, j: str) -> str:
        return f"OF({address}, {index(i, j)})" if shape[0] > 1 else f"all({address}[{index(i, j)}])"

    is_contiguous = down == 1 or shape[0] == 1
    return Value(
        shape,
        lambda i, j: f"{address}[{index(i, j)}]",
        lanes if is_contiguous else None,
        address,
        (down, across),
    )


def _uniform(shape: tuple[int, int], number: str) -> Value:
    return Value(shape, lambda i, j: number, lambda i, j: f"all({number})")


def _elementwise(operation: int, arguments: Sequence[Value]) -> Value:
    """Of arguments that have one shape, or are numbers."""
    shape = next((value.shape for value in arguments if value.shape != (1, 1)), (1, 1))
    formulas = [value.lanes for value in arguments if value.lanes]

    def lanes(i: str, j: str) -> str:
        return LANE_OPERATIONS[operation].format(*(formula(i, j) for formula in formulas))

    return Value(
        shape,
        lambda i, j: OPERATIONS[operation].format(*(value.entry(i, j) for value in arguments)),
        lanes if operation in LANE_OPERATIONS and len(formulas) == len(arguments) else None,
    )


def _shape(expression: ca.MX) -> tuple[int, int]:
    """Of a sparse matrix only the nonzeros are kept, as a column."""
    return expression.shape if expression.is_dense() else (expression.nnz(), 1)


def _loop(shape: tuple[int, int], statement: str, first_row: int = 0) -> str:
    rows = f"for (int i = {first_row}; i < {shape[0]}; ++i) " * (shape[0] > 1)
    return _column_loop(shape) + rows + statement


def _lane_loop(shape: tuple[int, int], rows: int, statement: str) -> str:
    """Short vectors are unrolled, which lets them stay in registers."""
    unrolled = "UNROLLED " * (shape[1] == 1 and VECTOR < rows <= 4 * VECTOR)
    return f"{_column_loop(shape)}{unrolled}for (int i = 0; i < {rows}; i += LANES) {statement}"


def _column_loop(shape: tuple[int, int]) -> str:
    return f"for (int j = 0; j < {shape[1]}; ++j) " * (shape[1] > 1)


class MatrixWriter:
    """Writes one function. Elementwise operations are fused into the loop that uses their result."""

    def __init__(self, name_of: Callable[[ca.Function], str], is_hot: bool) -> None:
        self.name_of, self.is_hot = name_of, is_hot
        self.lines: list[str] = []
        self.products: set[Product] = set()
        self.scratch = 0

    def statements(self, function: ca.Function, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        """Statements that read the arrays `inputs` and assign the arrays `outputs`, which may be the same."""
        instructions = simplified(function)
        uses = Counter(source for _, operands in instructions.values() for source in operands)
        values: dict[tuple[int, int] | None, Value] = {None: _uniform((0, 0), "0.")}
        overwrites = []
        for k, (operation, operands) in instructions.items():
            node, arguments = function.instruction_MX(k), [values[source] for source in operands]
            if node.op() == ca.OP_OUTPUT:
                # A concatenated result comes in pieces.
                whole = outputs[function.instruction_output(k)[0]]
                target = f"({whole} + {node.info()['offset']})"
                if whole in inputs:
                    overwrites.append((target, self._copy(arguments[0])))
                else:
                    self._assign(target, arguments[0])
            elif node.op() == ca.OP_INPUT:
                index = function.instruction_input(k)[0]
                values[k, 0] = _stored(inputs[index], function.size_in(index))
            else:
                for i, value in enumerate(self._results(operation, node, arguments)):
                    shared = value.address is None and uses[k, i] > 1 and node.op() != ca.OP_CONST
                    values[k, i] = self._copy(value) if shared else value
        for target, value in overwrites:
            self._assign(target, value)
        return self.lines

    def _results(self, operation: int, node: ca.MX, arguments: list[Value]) -> list[Value]:
        if operation in OPERATIONS:
            value = replace(_elementwise(operation, arguments), shape=_shape(node))
            return [self._copy(value) if value.size == 1 else value]
        if node.op() == ca.OP_CALL:
            callee = node.which_function()
            results = [self._new(callee.size_out(i)) for i in range(callee.n_out())]
            addresses = [str(value.address) for value in (*map(self._packed, arguments), *results)]
            self.lines.append(f"{self.name_of(callee)}({', '.join(addresses)});")
            return results
        if node.op() in _SPLITS:
            source, starts = self._packed(arguments[0]).address, node.info()["offset"]
            return [
                _stored(f"({source} + {starts[i]})", _shape(node.get_output(i))) for i in range(node.n_out())
            ]
        return [self._result(node, arguments)]

    def _result(self, node: ca.MX, arguments: list[Value]) -> Value:
        operation, shape = node.op(), _shape(node)
        if operation == ca.OP_CONST:
            numbers = [literal(number) for number in node.to_DM().nonzeros()] or ["0."]
            if len(set(numbers)) == 1:
                return _uniform(shape, numbers[0])
            return _stored(self._table("double", numbers), shape)
        if operation in _SAME_STORAGE:
            return _stored(str(self._packed(arguments[0]).address), shape)
        if operation == ca.OP_TRANSPOSE and node.is_dense():
            source = arguments[0]
            if source.address:
                return _stored(source.address, shape, source.strides[::-1])
            return Value(shape, lambda i, j: source.entry(j, i))
        if operation == ca.OP_HORZREPMAT and arguments[0].shape[1] == 1:
            return Value(shape, arguments[0].entry, arguments[0].lanes)
        if operation == ca.OP_MTIMES and all(node.dep(i).is_dense() for i in range(3)):
            return self._product(*arguments)
        if operation in (ca.OP_DOT, ca.OP_MMAX) and node.dep(0).is_dense():
            return self._reduction(operation, arguments)
        if operation in _JOINS:
            joined, start = self._new(shape), 0
            for part in arguments:
                self._assign(f"({joined.address} + {start})", part)
                start += part.size
            return joined
        if operation == ca.OP_GETNONZEROS:
            return self._selection(self._packed(arguments[0]), _selected(node), shape)
        if operation == ca.OP_PROJECT and node.is_dense():
            dense, places = self._copy(_uniform(shape, "0.")), node.dep(0).sparsity().find()
            if places:
                table = self._table("int", list(map(str, places)))
                nonzeros = self._packed(arguments[0]).address
                self.lines.append(
                    f"for (int i = 0; i < {len(places)}; ++i) {dense.address}[{table}[i]] = {nonzeros}[i];"
                )
            return dense
        raise NotImplementedError(f"no C for the CasADi operation {operation} in {str(node)[-200:]}")

    def _product(self, addend: Value, left: Value, right: Value) -> Value:
        left, right = self._packed(left), right if right.address else self._copy(right)
        product = self._new((left.shape[0], right.shape[1]))
        is_inlined = self.is_hot or left.size * right.shape[1] <= _INLINED_PRODUCT
        shape = Product(*left.shape, right.shape[1], *right.strides, is_inlined)
        self.products.add(shape)
        self.lines.append(f"{shape.name}({left.address}, {right.address}, {product.address});")
        if addend.entry("i", "j") == literal(0):
            return product
        return _elementwise(ca.OP_ADD, [addend, product])

    def _reduction(self, operation: int, arguments: list[Value]) -> Value:
        terms = arguments[0] if len(arguments) == 1 else _elementwise(ca.OP_MUL, arguments)
        join, start, across = _REDUCTIONS[operation]
        result = self._new((1, 1))
        name, parts, whole = result.entry("i", "j"), f"{result.address}_parts", terms.rows_in_lanes
        if terms.lanes and whole:
            step = LANE_OPERATIONS[join].format(terms.lanes("i", "j"), parts)
            self.lines += [
                f"lanes {parts} = all({start});",
                _lane_loop(terms.shape, whole, f"{parts} = {step};"),
            ]
        self.lines.append(f"{name} = {f'{across}({parts})' if whole else start};")
        if whole < terms.shape[0]:
            step = OPERATIONS[join].format(terms.entry("i", "j"), name)
            self.lines.append(_loop(terms.shape, f"{name} = {step};", whole))
        return result

    def _selection(self, source: Value, places: np.ndarray, shape: tuple[int, int]) -> Value:
        grid = places.reshape(shape, order="F")
        first = grid[0, 0]
        strides = int(grid[min(1, shape[0] - 1), 0] - first), int(grid[0, min(1, shape[1] - 1)] - first)
        if (
            grid == first + np.add.outer(strides[0] * np.arange(shape[0]), strides[1] * np.arange(shape[1]))
        ).all():
            return _stored(f"({source.address} + {first})", shape, strides)
        table = _stored(self._table("int", list(map(str, places))), shape)
        return Value(shape, lambda i, j: f"{source.address}[{table.entry(i, j)}]")

    def _new(self, shape: tuple[int, int]) -> Value:
        name, size = f"t{len(self.lines)}", shape[0] * shape[1]
        if size <= _STACK_LIMIT:
            self.lines.append(f"double {name}[{max(size, 1)}];")
        else:
            self.lines.append(f"double *const {name} = w->scratch + {self.scratch};")
            self.scratch += size
        return _stored(name, shape)

    def _table(self, kind: str, numbers: list[str]) -> str:
        name = f"t{len(self.lines)}"
        self.lines.append(f"static const {kind} {name}[] = {{{', '.join(numbers)}}};")
        return name

    def _assign(self, address: str, value: Value) -> None:
        target, whole = _stored(address, value.shape).entry("i", "j"), value.rows_in_lanes
        if value.size and value.lanes and whole:
            self.lines.append(_lane_loop(value.shape, whole, f"AT(&{target}, 0) = {value.lanes('i', 'j')};"))
        if value.size and whole < value.shape[0]:
            self.lines.append(_loop(value.shape, f"{target} = {value.entry('i', 'j')};", whole))

    def _copy(self, value: Value) -> Value:
        copy = self._new(value.shape)
        self._assign(str(copy.address), value)
        return copy

    def _packed(self, value: Value) -> Value:
        return value if value.is_packed else self._copy(value)


def _selected(node: ca.MX) -> np.ndarray:
    """Which nonzeros of its argument a selection takes."""
    info = node.info()
    if "nz" in info:
        return np.array(info["nz"])

    def places(part: dict[str, int]) -> np.ndarray:
        return np.arange(part["start"], part["stop"], part["step"])

    if "slice" in info:
        return places(info["slice"])
    return np.add.outer(places(info["outer"]), places(info["inner"])).ravel()
