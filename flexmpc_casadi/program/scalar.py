"""The user's functions as scalar operations, which can be differentiated twice and written as C."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import casadi as ca

from ..model.tracing import is_plain

# Functions of math.h that CasADi knows by the same names.
UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp expm1 log log1p erf ceil"
BINARY = "pow atan2 fmod remainder copysign hypot"
_ARITHMETIC = "input output const add sub mul div neg inv twice sq sqrt constpow fabs sign floor fmin fmax"
_LOGIC = "lt le eq ne not and or if_else_zero"
_KNOWN = {getattr(ca, f"OP_{name}") for name in f"{UNARY} {BINARY} {_ARITHMETIC} {_LOGIC}".upper().split()}

_COUNTS: WeakKeyDictionary[ca.Function, int | None] = WeakKeyDictionary()


def as_scalar_code(function: ca.Function) -> ca.Function | None:
    """The function in scalar operations that all have C, or None: it may call an integrator or a table."""
    if not is_plain(function):
        return None
    try:
        scalar = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:
        return None
    return scalar if _KNOWN.issuperset(map(scalar.instruction_id, range(scalar.n_instructions()))) else None


def operation_count(function: ca.Function) -> int | None:
    """Of its scalar code, if it has any."""
    if function not in _COUNTS:
        scalar = as_scalar_code(function)
        _COUNTS[function] = None if scalar is None else scalar.n_instructions()
    return _COUNTS[function]
