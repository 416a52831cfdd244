"""The Riccati recursion: one stage of factoring, of solving backward, and of rolling forward.

Together they minimise  sum_j v_j' M_j v_j / 2 + r_j' v_j  subject to z_{j+1} = G_j v_j, where
M = H + C' diag(barrier) C + multiplier * weight * W.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...problem.sizes import INPUTS
from ...program.algebra import inverse_factors
from ...program.flow import backward, procedure
from ...program.logic import any_of, every, not_
from ...program.state import Expression, State, Writes, flag, per_stage, single
from .lq_problem import ROWS, LqProblem, V, Z

# Pivots below these shares of the problem's scale, and of their own diagonal entry, are rounding noise.
_PIVOT_FLOOR, _PIVOT_NOISE = 1e-14, 1e-15


class Iterate(State, owner="solvers.riccati", private=True):
    """The point that the running method is at. The active-set method hands it to the interior-point one."""

    multiplier = single("that of the ADC")
    barrier = per_stage("the weight of each row in M", ROWS)
    dual = per_stage("the duals of the working set", ROWS)
    v = per_stage("the primal variables", V)
    dv = per_stage("a direction from there", V)
    normal = per_stage("the gradient of the ADC's average in z", Z)
    z = single("the state that a forward sweep carries", Z)


class Factors(State):
    """The factorisation of the LQ problem."""

    cost_to_go = single("S of the stage after this one", Z, Z)
    pivot_floor = single("the least pivot", INPUTS)
    K = per_stage("the feedback", INPUTS, Z)
    K_transposed = per_stage("stored too", Z, INPUTS)
    L_inverse = per_stage("of F_uu = L D L'", INPUTS, INPUTS)
    pivot_inverse = per_stage("the diagonal of D^-1", INPUTS)
    is_indefinite = flag("a pivot is negative, so the problem has no minimum; only in a local model")


@procedure
def factor(lq: LqProblem, point: Iterate, factors: Writes[Factors]) -> None:
    factors.cost_to_go = 0
    if lq.shape.is_local:
        factors.is_indefinite = False
    factors.pivot_floor = _PIVOT_FLOOR * (lq.data.fineness + point.multiplier) / lq.data.input_unit**2
    backward(_factor_stage)


def _factor_stage(lq: LqProblem, point: Iterate, factors: Writes[Factors]) -> None:
    """With F = M + G' S G and F_uu = L D L':  K = -F_uu^-1 F_uz  and  S <- F_zz + F_zu K."""
    data, nz = lq.data, lq.shape.nz
    F = data.H + lq.gram(point.barrier) + lq.G_transposed @ (factors.cost_to_go @ lq.G)
    F_uu, F_zu = F[nz:, nz:], F[:nz, nz:]
    floor = factors.pivot_floor + _PIVOT_NOISE * ca.fabs(ca.diag(F_uu))
    keeps_sign = lq.local.may_be_indefinite if lq.shape.is_local else None
    factors.L_inverse, factors.pivot_inverse = inverse_factors(F_uu, floor, keeps_sign)
    if lq.shape.is_local:
        factors.is_indefinite = any_of(factors.is_indefinite, not_(every(factors.pivot_inverse > 0)))
    Y = F_zu @ factors.L_inverse.T
    scaled = F_zu @ (ca.repmat(-factors.pivot_inverse, 1, lq.shape.p) * factors.L_inverse).T
    factors.K_transposed = scaled @ factors.L_inverse
    factors.K = factors.K_transposed.T
    S = F[:nz, :nz] + scaled @ Y.T
    if lq.shape.has_adc:
        S += point.multiplier * data.weight * lq.W
    factors.cost_to_go = _mirrored(S) if lq.shape.is_scalar_code else (S + S.T) / 2


@dataclass(frozen=True)
class FactoredLq(LqProblem):
    """The LQ problem after `factor`."""

    factors: Factors

    @property
    def lacks_minimum(self) -> ca.MX:
        return self.factors.is_indefinite if self.shape.is_local else ca.MX(0)

    def back_solve(self, gradient: ca.MX, to_go: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
        """With q = r + G' p:  the feedforward -F_uu^-1 q_u,  q_u,  and the earlier p = q_z + K' q_u."""
        factors, q = self.factors, gradient + self.G_transposed @ to_go
        q_z, q_u = q[: self.shape.nz], self.inputs_of(q)
        feedforward = -(factors.L_inverse.T @ (factors.pivot_inverse * (factors.L_inverse @ q_u)))
        return feedforward, q_u, q_z + factors.K_transposed @ q_u

    def roll_forward(self, point: Writes[Iterate], feedforward: Expression = 0) -> ca.MX:
        """v = (z, K z + feedforward), and z <- G v."""
        v = ca.vertcat(point.z, self.factors.K @ point.z + feedforward)
        point.z = self.G @ v
        return v


def roll_forward_affine(lq: FactoredLq, point: Writes[Iterate]) -> None:
    """A v that obeys the dynamics, from which all later steps are free of the affine term."""
    point.v = lq.roll_forward(point)
    if lq.shape.has_affine_term:
        point.z += lq.data.affine_term


def ignore_rows(point: Writes[Iterate]) -> None:
    point.barrier = 0


def _mirrored(S: ca.MX) -> ca.MX:
    """The lower triangle on both sides: rounding asymmetry would grow with the open loop's instability."""
    rows, columns = np.indices(S.shape)
    lower = np.maximum(rows, columns) + S.size1() * np.minimum(rows, columns)
    return ca.reshape(S.nz[lower.ravel().tolist()], *S.shape)
