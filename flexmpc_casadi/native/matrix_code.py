"""C for MX functions: fixed-size loops, so that the code does not grow with the matrices."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .scalar_code import OPERATIONS, literal

# Larger intermediate results go to the program's scratch memory rather than onto the stack.
_STACK_LIMIT = 512
_SAME_STORAGE = (ca.OP_RESHAPE, ca.OP_SPARSITY_CAST)
_JOINS = (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_DIAGCAT)
_SPLITS = (ca.OP_VERTSPLIT, ca.OP_HORZSPLIT)


@dataclass(frozen=True)
class Value:
    """A matrix as a formula for its entry (i, j). If it lies in memory, also where and how."""

    shape: tuple[int, int]
    entry: Callable[[str, str], str]
    address: str | None = None
    strides: tuple[int, int] = (0, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_packed(self) -> bool:
        (rows, columns), (down, across) = self.shape, self.strides
        return self.address is not None and (rows == 1 or down == 1) and (columns == 1 or across == rows)


def _stored(address: str, shape: tuple[int, int], strides: tuple[int, int] | None = None) -> Value:
    down, across = strides or (1, shape[0])

    def entry(i: str, j: str) -> str:
        steps = [(i, down)] * (shape[0] > 1) + [(j, across)] * (shape[1] > 1)
        return f"{address}[{' + '.join(k if by == 1 else f'{by} * {k}' for k, by in steps) or 0}]"

    return Value(shape, entry, address, (down, across))


def _shape(expression: ca.MX) -> tuple[int, int]:
    """Of a sparse matrix only the nonzeros are kept, as a column."""
    return expression.shape if expression.is_dense() else (expression.nnz(), 1)


def _loop(shape: tuple[int, int], statement: str) -> str:
    loops = (
        f"for (int {k} = 0; {k} < {count}; ++{k}) "
        for k, count in zip("ji", shape[::-1], strict=True)
        if count > 1
    )
    return "".join(loops) + statement


class MatrixWriter:
    """Writes one function. Elementwise operations are fused into the loop that uses their result."""

    def __init__(self, name_of: Callable[[ca.Function], str]) -> None:
        self.name_of = name_of
        self.lines: list[str] = []
        self.scratch = 0

    def statements(self, function: ca.Function, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        """Statements that read the arrays `inputs` and assign the arrays `outputs`, which may be the same."""
        count = function.n_instructions()
        producer: dict[int, tuple[int, int]] = {}
        operands = []
        for k in range(count):
            reads = [] if function.instruction_id(k) == ca.OP_INPUT else function.instruction_input(k)
            operands.append([producer.get(slot) for slot in reads])
            if function.instruction_id(k) != ca.OP_OUTPUT:
                producer.update(
                    {slot: (k, i) for i, slot in enumerate(function.instruction_output(k)) if slot >= 0}
                )
        uses = Counter(source for sources in operands for source in sources)

        values: dict[tuple[int, int] | None, Value] = {None: Value((0, 0), lambda i, j: "0.")}
        overwrites = []
        for k in range(count):
            node, arguments = function.instruction_MX(k), [values[source] for source in operands[k]]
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
                for i, value in enumerate(self._results(node, arguments)):
                    shared = value.address is None and uses[k, i] > 1 and node.op() != ca.OP_CONST
                    values[k, i] = self._copy(value) if shared else value
        for target, value in overwrites:
            self._assign(target, value)
        return self.lines

    def _results(self, node: ca.MX, arguments: list[Value]) -> list[Value]:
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
        if operation in OPERATIONS:
            formula = OPERATIONS[operation]
            value = Value(shape, lambda i, j: formula.format(*(a.entry(i, j) for a in arguments)))
            return self._copy(value) if value.size == 1 else value
        if operation == ca.OP_CONST:
            numbers = [literal(number) for number in node.to_DM().nonzeros()] or ["0."]
            if len(set(numbers)) == 1:
                return Value(shape, lambda i, j: numbers[0])
            return _stored(self._table("double", numbers), shape)
        if operation in _SAME_STORAGE:
            return _stored(str(self._packed(arguments[0]).address), shape)
        if operation == ca.OP_TRANSPOSE and node.is_dense():
            source = arguments[0]
            return Value(shape, lambda i, j: source.entry(j, i), source.address, source.strides[::-1])
        if operation == ca.OP_HORZREPMAT and arguments[0].shape[1] == 1:
            return Value(shape, lambda i, j: arguments[0].entry(i, "0"))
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
            dense, places = self._copy(Value(shape, lambda i, j: "0.")), node.dep(0).sparsity().find()
            if places:
                table, nonzeros = (
                    self._table("int", list(map(str, places))),
                    self._packed(arguments[0]).address,
                )
                self.lines.append(
                    f"for (int i = 0; i < {len(places)}; ++i) {dense.address}[{table}[i]] = {nonzeros}[i];"
                )
            return dense
        raise NotImplementedError(f"no C for the CasADi operation {operation} in {str(node)[-200:]}")

    def _product(self, addend: Value, left: Value, right: Value) -> Value:
        left, right = self._packed(left), right if right.address else self._copy(right)
        product = self._new((left.shape[0], right.shape[1]))
        sizes, strides = (
            f"{left.shape[0]}, {left.shape[1]}, {right.shape[1]}",
            "{}, {}".format(*right.strides),
        )
        self.lines.append(
            f"multiply({sizes}, {left.address}, {right.address}, {strides}, {product.address});"
        )
        if addend.entry("i", "j") == literal(0):
            return product
        return Value(product.shape, lambda i, j: f"({addend.entry(i, j)} + {product.entry(i, j)})")

    def _reduction(self, operation: int, arguments: list[Value]) -> Value:
        terms = Value(arguments[0].shape, lambda i, j: " * ".join(value.entry(i, j) for value in arguments))
        name, address = "sum_of" if operation == ca.OP_DOT else "largest_of", self._copy(terms).address
        return self._copy(Value((1, 1), lambda i, j: f"{name}({terms.size}, {address})"))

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
        if value.size:
            target = _stored(address, value.shape).entry("i", "j")
            self.lines.append(_loop(value.shape, f"{target} = {value.entry('i', 'j')};"))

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
