"""Derivatives of the user's functions, as scalar code."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ....program.algebra import convex_lift

Formula = Callable[[ca.MX], ca.MX]


def with_jacobian(formula: Formula, v: ca.MX) -> list[ca.MX]:
    """The formula's value at v, and its Jacobian."""
    return _unrolled(formula, v, lambda value, by: [value, ca.jacobian(value, by)])


def hessian(formula: Formula, v: ca.MX) -> ca.MX:
    return _unrolled(formula, v, lambda value, by: [ca.hessian(value, by)[0]])[0]


def convex_model(formula: Formula, v: ca.MX) -> list[ca.MX]:
    """Its value, its gradient, a positive semidefinite Hessian, and what that adds to the true diagonal."""

    def derive(value: ca.SX, by: ca.SX) -> list[ca.SX]:
        curvature, gradient = ca.hessian(value, by)
        lift = ca.SX.zeros(by.numel())
        if curved := np.unique(curvature.sparsity().get_col()).tolist():
            lift[curved] = convex_lift(curvature[curved, curved])
        return [value, gradient, curvature + ca.diag(lift), lift]

    return _unrolled(formula, v, derive)


def _unrolled(formula: Formula, v: ca.MX, derive: Callable[[ca.SX, ca.SX], list[ca.SX]]) -> list[ca.MX]:
    """Differentiating after the expansion takes fewer operations, and finds the zeros."""
    variable = ca.MX.sym("v", v.numel())
    value = formula(variable)
    others = [symbol for symbol in ca.symvar(value) if not ca.is_equal(symbol, variable)]
    scalar = ca.Function("formula", [variable, *others], [value]).expand()
    symbols = scalar.sx_in()
    results = map(ca.densify, derive(ca.cse(scalar.call(symbols)[0]), symbols[0]))
    return ca.Function("derivatives", symbols, list(results), {"cse": True}).call([v, *others])
