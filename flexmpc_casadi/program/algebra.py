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


def inverse_factors(matrix: _Matrix, floor: _Matrix) -> tuple[_Matrix, _Matrix]:
    """L^-1 and the diagonal of D^-1, for matrix = L D L' with pivots of at least `floor`."""
    size = matrix.size1()
    if size <= _UNROLLED and isinstance(matrix, ca.MX):
        inverse, pivots = _unrolled_factors(size).call([matrix, floor])
        return inverse, pivots
    if size == 1:
        return type(matrix)(1), 1 / ca.fmax(ca.fabs(matrix), floor)
    half = size // 2
    first, first_pivots = inverse_factors(matrix[:half, :half], floor[:half])
    Y = matrix[half:, :half] @ first.T
    scaled = matrix[half:, :half] @ (ca.repmat(first_pivots, 1, half) * first).T
    second, second_pivots = inverse_factors(matrix[half:, half:] - scaled @ Y.T, floor[half:])
    upper = ca.horzcat(first, ca.DM.zeros(half, size - half))
    lower = ca.horzcat(-(second @ (scaled @ first)), second)
    return ca.vertcat(upper, lower), ca.vertcat(first_pivots, second_pivots)


@cache
def _unrolled_factors(size: int) -> ca.Function:
    matrix, floor = ca.SX.sym("matrix", size, size), ca.SX.sym("floor", size)
    return ca.Function("factor_pivots", [matrix, floor], list(inverse_factors(matrix, floor)))
