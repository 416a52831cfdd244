"""C for SX functions: one statement per operation.

CasADi's own generator is not used here or in `matrix_code`: it calls libm for fmin and fmax,
copies every operand, and multiplies matrices in an order that compilers do not vectorise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca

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
}


def literal(value: float) -> str:
    """A C expression for exactly this double."""
    if math.isnan(value):
        return "NAN"
    text = "HUGE_VAL" if math.isinf(value) else repr(abs(float(value)))
    return f"(-{text})" if value < 0 else text


def scalar_statements(function: ca.Function, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """Statements that read the arrays `inputs` and, after all reading, assign the arrays `outputs`."""
    lines, stores = [], []
    slots: dict[int, str] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        operands, results = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            stores.append(f"{outputs[results[0]]}[{results[1]}] = {slots[operands[0]]};")
        elif operation == ca.OP_CONST:
            slots[results[0]] = literal(function.instruction_constant(k))
        else:
            if operation == ca.OP_INPUT:
                value = f"{inputs[operands[0]]}[{operands[1]}]"
            else:
                value = OPERATIONS[operation].format(*(slots[operand] for operand in operands))
            lines.append(f"const double a{k} = {value};")
            slots[results[0]] = f"a{k}"
    return lines + stores
