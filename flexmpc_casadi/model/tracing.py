"""Turn the user's functions into casadi.Function objects, and probe them for common mistakes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from .types import Expression
from .validation import Array

Shapes = Mapping[str, tuple[int, int]]

_Symbol = TypeVar("_Symbol", ca.SX, ca.MX)

# Tracing twice must change nothing, or an update of numbers would rebuild the solver.
_TRACED = "flexmpc_traced"
_SYMBOL_ADVICE = (
    "It is called with CasADi symbols: use casadi.sin, casadi.vertcat and the like in place of NumPy "
    "or math, and casadi.if_else, fmin or fmax in place of a Python if, min or max."
)


def trace(function: Callable[..., Expression], name: str, arguments: Shapes, size: int | None) -> ca.Function:
    """`function` as a casadi.Function of `arguments` that returns a column of `size` entries."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of ({', '.join(arguments)}) or a casadi.Function")
    if isinstance(function, ca.Function):
        _check_signature(function, name, arguments)
        if function.name() == _TRACED and size in (None, function.numel_out(0)):
            return function
    try:
        traced = _trace_with(ca.SX, function, arguments)
        if not is_plain(traced):
            traced = _trace_with(ca.MX, function, arguments)
    except Exception as first_error:
        try:
            traced = _trace_with(ca.MX, function, arguments)
        except Exception:
            sizes = ", ".join(f"{key} of size {rows * columns}" for key, (rows, columns) in arguments.items())
            reason = (str(first_error).strip().splitlines() or [type(first_error).__name__])[-1]
            raise ValueError(f"{name} failed on {sizes}: {reason} {_SYMBOL_ADVICE}") from first_error
    if size is not None and traced.numel_out(0) != size:
        raise ValueError(f"{name} must return {size} value(s), got {traced.numel_out(0)}")
    if not np.isfinite(_constants(traced)).all():
        raise ValueError(f"{name} contains a constant that is NaN or infinite. {_SYMBOL_ADVICE}")
    return traced


def is_plain(function: ca.Function) -> bool:
    """Whether the function is only expressions, with no integrator, solver or callback inside."""
    return all(part.is_a("SXFunction") or part.is_a("MXFunction") for part in function.find_functions(-1))


def probe(
    function: ca.Function, name: str, point: Sequence[Array] = (), free: int | None = None, fix: str = ""
) -> Array:
    """The value at `point`, by default the origin. `fix` is further advice, should that fail.

    Closed loops end there, so first and second derivatives by the first `free` arguments must exist.
    """
    symbols = function.mx_in()
    value, variables = function.call(symbols)[0], ca.veccat(*symbols[:free])
    slope = ca.jacobian(value, variables)
    derivatives = ca.Function("probe", symbols, [value, slope, ca.jacobian(ca.sum1(slope), variables)])
    arguments = [*map(ca.DM, point)] or [ca.DM.zeros(symbol.shape) for symbol in symbols]
    results = [result.full() for result in derivatives.call(arguments)]
    place = "the operating point" if any(part.any() for part in point[:free]) else "the origin"
    if not np.isfinite(results[0]).all():
        raise ValueError(
            f"{name} is NaN or infinite at {place}; {fix}remove the division or logarithm of zero"
        )
    if not all(np.isfinite(result).all() for result in results[1:]):
        raise ValueError(
            f"{name} has NaN derivatives at {place}; {fix}in place of norm_2 or sqrt "
            "use casadi.sumsqr(x), or sqrt(sumsqr(x) + d**2) - d with a small d"
        )
    return results[0].reshape(-1)


def uses_absolute_value(function: ca.Function) -> bool:
    """Whether fabs or norm_1 occurs in the function or in one that it calls."""
    return any(
        part.instruction_id(index) in (ca.OP_FABS, ca.OP_NORM1)
        for part in (function, *function.find_functions(-1))
        if part.is_a("SXFunction") or part.is_a("MXFunction")
        for index in range(part.n_instructions())
    )


def _check_signature(function: ca.Function, name: str, arguments: Shapes) -> None:
    expected = [rows * columns for rows, columns in arguments.values()]
    found = [function.numel_in(index) for index in range(function.n_in())]
    if found != expected or function.n_out() != 1:
        raise ValueError(
            f"{name} must take ({', '.join(arguments)}) of sizes {expected} and have one output, "
            f"got inputs of sizes {found} and {function.n_out()} output(s)"
        )


def _trace_with(kind: type[_Symbol], function: Callable[..., Any], arguments: Shapes) -> ca.Function:
    symbols = [kind.sym(key, *shape) for key, shape in arguments.items()]
    with warnings.catch_warnings():
        # CasADi announces changes to its NumPy support; what counts here is whether the result is valid.
        warnings.simplefilter("ignore")
        result = function(*symbols)
    if isinstance(result, np.ndarray):
        result = list(result.reshape(-1))
    if isinstance(result, list | tuple):
        result = ca.vertcat(*result)
    return ca.Function(_TRACED, symbols, [ca.densify(ca.vec(kind(result)))])


def _constants(function: ca.Function) -> list[float]:
    """math.sin(symbol) and float(symbol) raise nothing: they leave a NaN behind."""
    if not function.is_a("SXFunction"):
        return []
    indices = [k for k in range(function.n_instructions()) if function.instruction_id(k) == ca.OP_CONST]
    return [value for value in map(function.instruction_constant, indices) if not np.isinf(value)]
