"""C for SX functions: one statement per operation.

CasADi's own generator is not used here or in `matrix_code`: it calls libm for fmin and fmax,
copies every operand, and multiplies matrices in an order that compilers do not vectorise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import casadi as ca

from ..program.scalar import BINARY, UNARY

OPERATIONS = {
    ca.OP_ADD: "({0} + {1})",
    ca.OP_SUB: "({0} - {1})",
    ca.OP_MUL: "({0} * {1})",
    ca.OP_DIV: "({0} / {1})",
    ca.OP_NEG: "(-{0})",
    ca.OP_INV: "(1 / {0})",
    ca.OP_TWICE: "(2 * {0})",
    ca.OP_SQ: "square({0})",
    ca.OP_SQRT: "sqrt({0})",
    ca.OP_FABS: "fabs({0})",
    ca.OP_SIGN: "({0} > 0 ? 1. : {0} < 0 ? -1. : 0.)",
    ca.OP_FLOOR: "floor({0})",
    ca.OP_FMIN: "smaller({0}, {1})",
    ca.OP_FMAX: "larger({0}, {1})",
    ca.OP_LT: "({0} < {1} ? 1. : 0.)",
    ca.OP_LE: "({0} <= {1} ? 1. : 0.)",
    ca.OP_EQ: "({0} == {1} ? 1. : 0.)",
    ca.OP_NE: "({0} != {1} ? 1. : 0.)",
    ca.OP_NOT: "({0} == 0 ? 1. : 0.)",
    ca.OP_AND: "((({0} != 0) & ({1} != 0)) ? 1. : 0.)",
    ca.OP_OR: "((({0} != 0) | ({1} != 0)) ? 1. : 0.)",
    ca.OP_IF_ELSE_ZERO: "only_if({0}, {1})",
    # Only the user's functions have the rest.
    ca.OP_CONSTPOW: "pow({0}, {1})",
    **{getattr(ca, f"OP_{name.upper()}"): f"{name}({{0}})" for name in UNARY.split()},
    **{getattr(ca, f"OP_{name.upper()}"): f"{name}({{0}}, {{1}})" for name in BINARY.split()},
}

# The same on vectors of the type `lanes`.
LANE_OPERATIONS = {
    **{operation: OPERATIONS[operation] for operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV)},
    **{operation: OPERATIONS[operation] for operation in (ca.OP_NEG, ca.OP_INV, ca.OP_TWICE)},
    ca.OP_SQ: "square_each({0})",
    ca.OP_SQRT: "sqrt_each({0})",
    ca.OP_FABS: "fabs_each({0})",
    ca.OP_FMIN: "smaller_each({0}, {1})",
    ca.OP_FMAX: "larger_each({0}, {1})",
    ca.OP_LT: "WHERE({0} < {1}, all(1))",
    ca.OP_LE: "WHERE({0} <= {1}, all(1))",
    ca.OP_EQ: "WHERE({0} == {1}, all(1))",
    ca.OP_NE: "WHERE({0} != {1}, all(1))",
    ca.OP_NOT: "WHERE({0} == 0, all(1))",
    ca.OP_AND: "WHERE(({0} != 0) & ({1} != 0), all(1))",
    ca.OP_OR: "WHERE(({0} != 0) | ({1} != 0), all(1))",
    ca.OP_IF_ELSE_ZERO: "only_if_each({0}, {1})",
}
# CasADi writes a choice as only_if(c, a) + only_if(not c, b). `simplified` gives it this code of its own.
OP_EITHER = -1
OPERATIONS[OP_EITHER], LANE_OPERATIONS[OP_EITHER] = "either({0}, {1}, {2})", "either_each({0}, {1}, {2})"

# An instruction's number, and that of its result.
Result = tuple[int, int]


class Instruction(NamedTuple):
    """`operands` are None where CasADi passes nothing."""

    operation: int
    operands: tuple[Result | None, ...]


def simplified(function: ca.Function) -> dict[int, Instruction]:
    """The instructions by their numbers, with each choice as one, and only those that are needed then."""
    producer: dict[int, Result] = {}
    found: dict[int, Instruction] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads = [] if operation in (ca.OP_INPUT, ca.OP_CONST) else function.instruction_input(k)
        found[k] = Instruction(operation, tuple(producer.get(slot) for slot in reads))
        found[k] = _as_choice(found[k], found) or found[k]
        if operation != ca.OP_OUTPUT:
            producer |= {slot: (k, i) for i, slot in enumerate(function.instruction_output(k)) if slot >= 0}
    needed = {k for k in found if found[k].operation == ca.OP_OUTPUT}
    for k in reversed(found):
        needed.update(source[0] for source in found[k].operands if source and k in needed)
    return {k: instruction for k, instruction in found.items() if k in needed}


def _as_choice(instruction: Instruction, earlier: Mapping[int, Instruction]) -> Instruction | None:
    terms = [earlier[source[0]] for source in instruction.operands if source]
    if instruction.operation != ca.OP_ADD or [term.operation for term in terms] != [ca.OP_IF_ELSE_ZERO] * 2:
        return None
    for (condition, if_true), (opposite, if_false) in permutations(term.operands for term in terms):
        if opposite and earlier[opposite[0]] == (ca.OP_NOT, (condition,)):
            return Instruction(OP_EITHER, (condition, if_true, if_false))
    return None


def literal(value: float) -> str:
    """A C expression for exactly this double."""
    if math.isnan(value):
        return "NAN"
    text = "HUGE_VAL" if math.isinf(value) else repr(abs(float(value)))
    return f"(-{text})" if value < 0 else text


def scalar_statements(
    function: ca.Function,
    inputs: Sequence[str],
    outputs: Sequence[str],
    operations: Mapping[int, str] = OPERATIONS,
    constant: Callable[[float], str] = literal,
) -> list[str]:
    """Statements that read the arrays `inputs` and, after all reading, assign the arrays `outputs`."""
    lines, stores = [], []
    names: dict[Result | None, str] = {}
    for k, (operation, operands) in simplified(function).items():
        if operation == ca.OP_OUTPUT:
            result, entry = function.instruction_output(k)
            stores.append(f"{outputs[result]}[{entry}] = {names[operands[0]]};")
        elif operation == ca.OP_CONST:
            names[k, 0] = constant(function.instruction_constant(k))
        else:
            if operation == ca.OP_INPUT:
                argument, entry = function.instruction_input(k)
                value = f"{inputs[argument]}[{entry}]"
            else:
                value = operations[operation].format(*(names[operand] for operand in operands))
            lines.append(f"const double a{k} = {value};")
            names[k, 0] = f"a{k}"
    return lines + stores
