"""Conditions and choices within a kernel. Write comparisons so that NaN makes them false."""

from __future__ import annotations

from functools import reduce

import casadi as ca

from .state import Expression


def all_of(*conditions: Expression) -> ca.MX:
    return reduce(ca.logic_and, map(ca.MX, conditions))


def any_of(*conditions: Expression) -> ca.MX:
    return reduce(ca.logic_or, map(ca.MX, conditions))


def not_(condition: Expression) -> ca.MX:
    return ca.logic_not(ca.MX(condition))


def equal(first: Expression, second: Expression) -> ca.MX:
    return ca.eq(ca.MX(first), ca.MX(second))


def either(condition: Expression, if_true: Expression, if_false: Expression) -> ca.MX:
    return ca.if_else(ca.MX(condition), ca.MX(if_true), ca.MX(if_false))


def cases(*alternatives: tuple[Expression, Expression], otherwise: Expression) -> ca.MX:
    """The value of the first (condition, value) whose condition holds."""
    return reduce(
        lambda later, case: either(case[0], case[1], later), reversed(alternatives), ca.MX(otherwise)
    )


def total(values: ca.MX) -> ca.MX:
    """The sum of all entries."""
    return ca.dot(ca.DM.ones(*values.shape), values) if values.numel() else ca.MX(0)


def every(conditions: ca.MX) -> ca.MX:
    """Whether all entries are true."""
    return equal(total(conditions), conditions.numel())


def is_finite(values: ca.MX) -> ca.MX:
    return every(ca.fabs(values) < ca.inf)


def largest(values: ca.MX) -> ca.MX:
    """The largest entry, and at least 0."""
    return ca.fmax(ca.mmax(values), 0) if values.numel() else ca.MX(0)
