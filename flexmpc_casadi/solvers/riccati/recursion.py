"""The Riccati recursion: one stage of factoring, of solving backward, and of rolling forward.

Together they minimise  sum_j v_j' M_j v_j / 2 + r_j' v_j  subject to z_{j+1} = G_j v_j, where
M = H + C' diag(barrier) C + multiplier * weight * W.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from .form import Form

# Pivots below these shares of the problem's scale, and of their own diagonal entry, are rounding noise.
_PIVOT_FLOOR, _PIVOT_NOISE = 1e-14, 1e-15
# Matrices up to this size are factored in unrolled code.
_UNROLLED = 8


class Recursion:
    """Pieces of kernels. `cost_to_go`, `slope_to_go` and `z` are carried between stages."""

    def __init__(self, form: Form) -> None:
        self.form = form
        nz, nv, p = form.nz, form.nv, form.p
        form.layout.declare("once", cost_to_go=(nz, nz), pivot_floor=p, z=nz)
        form.layout.declare("stage", K=(p, nz), K_transposed=(nz, p), L_inverse=(p, p), pivot_inverse=p)
        form.layout.declare("stage", v=nv, dv=nv, normal=nz)
        # One statement for all uses: it is the bulk of the code.
        self.factorisation = form.layout.backward(self.factor)

    def reset(self, s: Any) -> None:
        """Prepare `factor`."""
        s.cost_to_go = 0
        s.pivot_floor = _PIVOT_FLOOR * (1 + s.multiplier) / s.input_unit**2

    def factor(self, s: Any) -> None:
        """With F = M + G' S G and F_uu = L D L':  K = -F_uu^-1 F_uz  and  S <- F_zz + F_zu K."""
        nz = self.form.nz
        F = s.H + self.form.gram(s, s.barrier) + s.G_transposed @ (s.cost_to_go @ s.G)
        F_uu, F_zu = F[nz:, nz:], F[:nz, nz:]
        floor = s.pivot_floor + _PIVOT_NOISE * ca.fabs(ca.diag(F_uu))
        s.L_inverse, s.pivot_inverse = _inverse_factors(F_uu, floor)
        Y = F_zu @ s.L_inverse.T
        scaled = F_zu @ (ca.repmat(-s.pivot_inverse, 1, self.form.p) * s.L_inverse).T
        s.K_transposed = scaled @ s.L_inverse
        s.K = s.K_transposed.T
        S = F[:nz, :nz] + scaled @ Y.T
        if self.form.problem.decrease:
            S += s.multiplier * s.weight * s.W
        s.cost_to_go = self._symmetric(S)

    def solve_backward(self, s: Any, gradient: Any, to_go: str) -> tuple[Any, Any]:
        """With q = r + G' p:  p <- q_z + K' q_u.  Returns the feedforward -F_uu^-1 q_u, and q_u."""
        q = gradient + s.G_transposed @ s[to_go]
        q_z, q_u = q[: self.form.nz], q[self.form.nz :]
        s[to_go] = q_z + s.K_transposed @ q_u
        return -(s.L_inverse.T @ (s.pivot_inverse * (s.L_inverse @ q_u))), q_u

    def roll_forward(self, s: Any, feedforward: Any = 0) -> Any:
        """v = (z, K z + feedforward), and z <- G v."""
        v = ca.vertcat(s.z, s.K @ s.z + feedforward)
        s.z = s.G @ v
        return v

    def average_term(self, s: Any, v: Any) -> tuple[Any, Any]:
        """The stage's share of the ADC's average, and its gradient in z."""
        z = v[: self.form.nz]
        normal = s.weight * (s.W @ z)
        return ca.dot(z, normal) / 2, normal

    def _symmetric(self, S: Any) -> Any:
        """Rounding asymmetry would grow with the open loop's instability."""
        if not self.form.layout.scalar_code:
            return (S + S.T) / 2
        rows, columns = np.indices(S.shape)
        lower = np.maximum(rows, columns) + S.size1() * np.minimum(rows, columns)
        return ca.reshape(S.nz[lower.ravel().tolist()], S.shape)


def _inverse_factors(matrix: Any, floor: Any) -> tuple[Any, Any]:
    """L^-1 and the diagonal of D^-1, for matrix = L D L' with pivots of at least `floor`."""
    size = matrix.size1()
    if size <= _UNROLLED and isinstance(matrix, ca.MX):
        return _unrolled_factors(size)(matrix, floor)
    if size == 1:
        return ca.SX(1), 1 / ca.fmax(ca.fabs(matrix), floor)
    half = size // 2
    first, first_pivots = _inverse_factors(matrix[:half, :half], floor[:half])
    Y = matrix[half:, :half] @ first.T
    scaled = matrix[half:, :half] @ (ca.repmat(first_pivots, 1, half) * first).T
    second, second_pivots = _inverse_factors(matrix[half:, half:] - scaled @ Y.T, floor[half:])
    upper = ca.horzcat(first, ca.DM.zeros(half, size - half))
    lower = ca.horzcat(-(second @ (scaled @ first)), second)
    return ca.vertcat(upper, lower), ca.vertcat(first_pivots, second_pivots)


@cache
def _unrolled_factors(size: int) -> ca.Function:
    matrix, floor = ca.SX.sym("matrix", size, size), ca.SX.sym("floor", size)
    return ca.Function("factor_pivots", [matrix, floor], list(_inverse_factors(matrix, floor)))
