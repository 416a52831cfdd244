"""Linear algebra within a kernel."""

from __future__ import annotations

from functools import cache
from typing import TypeVar

import casadi as ca

from .state import Expression

# Matrices up to this size are factored in unrolled code.
_UNROLLED = 8

_Matrix = TypeVar("_Matrix", ca.MX, ca.SX)


def inverse_of_definite(matrix: ca.MX, floor: Expression = 1e-300) -> ca.MX:
    """That of a positive definite matrix."""
    size = matrix.size1()
    L_inverse, pivot_inverse = inverse_factors(matrix, ca.MX.ones(size) * floor)
    return L_inverse.T @ (ca.repmat(pivot_inverse, 1, size) * L_inverse)


def stack(vectors: list[ca.MX]) -> ca.MX:
    """One below the other; there may be none."""
    return ca.vertcat(*vectors) if vectors else ca.MX(0, 1)


def diagonal_matrix(vector: ca.MX) -> ca.MX:
    return ca.densify(ca.diag(vector))


def convex_lift(matrix: ca.SX) -> ca.SX:
    """What to add to the diagonal of a symmetric matrix to make it positive semidefinite; 0 if it is.

    By the modified Cholesky factorisation of Gill, Murray and Wright.
    """
    rest, bound, lifts = matrix, ca.fmax(ca.mmax(ca.fabs(matrix)), 1e-300), []
    for _ in range(matrix.size1()):
        corner, column = rest[0, 0], rest[1:, :1]
        pivot = ca.fmax(ca.fmax(ca.fabs(corner), ca.mmax(ca.vertcat(0, column**2)) / bound), 1e-15 * bound)
        lifts.append(pivot - corner)
        rest = rest[1:, 1:] - column @ (column / pivot).T
    return ca.vertcat(*lifts)


def inverse_factors(
    matrix: _Matrix, floor: _Matrix, keeps_sign: _Matrix | None = None
) -> tuple[_Matrix, _Matrix]:
    """L^-1 and the diagonal of D^-1, for matrix = L D L' with pivots of at least `floor` in size.

    They are positive, unless the flag `keeps_sign` is set.
    """
    size = matrix.size1()
    if size <= _UNROLLED and isinstance(matrix, ca.MX):
        unrolled = _unrolled_factors(size, keeps_sign is not None)
        inverse, pivots = unrolled.call(
            [matrix, floor] if keeps_sign is None else [matrix, floor, keeps_sign]
        )
        return inverse, pivots
    if size == 1:
        pivot = ca.fmax(ca.fabs(matrix), floor)
        if keeps_sign is not None:
            pivot = ca.if_else(keeps_sign * matrix < -floor, matrix, pivot)
        return type(matrix)(1), 1 / pivot
    half = size // 2
    first, first_pivots = inverse_factors(matrix[:half, :half], floor[:half], keeps_sign)
    Y = matrix[half:, :half] @ first.T
    scaled = matrix[half:, :half] @ (ca.repmat(first_pivots, 1, half) * first).T
    second, second_pivots = inverse_factors(matrix[half:, half:] - scaled @ Y.T, floor[half:], keeps_sign)
    upper = ca.horzcat(first, ca.DM.zeros(half, size - half))
    lower = ca.horzcat(-(second @ (scaled @ first)), second)
    return ca.vertcat(upper, lower), ca.vertcat(first_pivots, second_pivots)


@cache
def _unrolled_factors(size: int, has_flag: bool) -> ca.Function:
    symbols = [ca.SX.sym("matrix", size, size), ca.SX.sym("floor", size), ca.SX.sym("flag")][: 2 + has_flag]
    return ca.Function("factor_pivots", symbols, list(inverse_factors(*symbols)))
