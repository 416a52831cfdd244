"""C for one mode of a plant. All its numbers are data, so modes of one form share their code."""

from __future__ import annotations

from string import Template

import casadi as ca

from .scalar_code import OP_EITHER, OPERATIONS, scalar_statements
from .source import template

# These need only math.h. They treat NaN as CasADi does, so that a loop diverges at the same step with and
# without a compiler.
_OPERATIONS = OPERATIONS | {
    ca.OP_SQ: "({0} * {0})",
    ca.OP_IF_ELSE_ZERO: "({0} != 0 ? {1} : 0.)",
    OP_EITHER: "({0} != 0 ? {1} : {2})",
    ca.OP_FMIN: "fmin({0}, {1})",
    ca.OP_FMAX: "fmax({0}, {1})",
    ca.OP_SIGN: "({0} > 0 ? 1. : {0} < 0 ? -1. : {0})",
}


def nonlinear_code(f: ca.Function) -> tuple[str, list[float]]:
    """The code of the SX function f(x, u, parameters), and the constants to put after the parameters."""
    statements, constants = moving_statements(f)
    return _file(statements), constants


def moving_statements(f: ca.Function) -> tuple[list[str], list[float]]:
    """The same as statements, which read `x`, `u` and `numbers`, and then assign `x`."""
    constants: list[float] = []

    def as_data(value: float) -> str:
        constants.append(value)
        return f"numbers[{f.numel_in(2) + len(constants) - 1}]"

    return scalar_statements(f, ("x", "u", "numbers"), ("x",), _OPERATIONS, as_data), constants


def linear_code(n: int, p: int) -> str:
    """Its numbers are [A B], row by row."""
    return _file(
        [
            f"double next[{n}] = {{0}};",
            f"for (int i = 0; i < {n}; ++i) {{",
            f"  for (int j = 0; j < {n}; ++j) next[i] += *numbers++ * x[j];",
            f"  for (int j = 0; j < {p}; ++j) next[i] += *numbers++ * u[j];",
            "}",
            "memcpy(x, next, sizeof next);",
        ]
    )


def _file(statements: list[str]) -> str:
    return Template(template("plant.c")).substitute(statements="\n  ".join(statements))
