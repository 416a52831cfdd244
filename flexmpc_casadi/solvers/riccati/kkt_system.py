"""The KKT system at the solution, which the sensitivities solve for one right-hand side after another.

Here the Riccati recursion solves it, with an augmented Lagrangian for the working set. Where the dual method
has found the solution, `dual_active_set/kkt_system.py` uses that method's factors instead.
"""

from __future__ import annotations

import casadi as ca

from ...problem.sizes import INPUTS
from ...problem.stage import Stage
from ...program.flow import backward, forward, procedure
from ...program.logic import either
from ...program.state import State, Writes, per_stage, single
from .lq_problem import ROWS, LqProblem, V, Z
from .recursion import FactoredLq, Factors, Iterate, factor

# The augmented Lagrangian's weight, beside the cost's largest. Further rounds mend the error of that.
_STIFFNESS, _ROUNDS = 1e8, 3


class KktPoint(State, owner="solvers.riccati"):
    """The solution."""

    v = per_stage("its states and inputs", V)
    slope = per_stage("the cost's gradient there", V)
    multiplier = single("the ADC's; 0 if it is not active")
    K = per_stage("the method's feedback", INPUTS, Z)

    def in_lq(self, lq: LqProblem) -> ca.MX:
        """v in the LQ problem's variables. A local model has been made about it."""
        return ca.MX.zeros(lq.shape.nv) if lq.shape.is_local else self.v

    def curved(self, lq: LqProblem, v: ca.MX) -> ca.MX:
        """M v, where M is the Hessian of the Lagrangian."""
        product = lq.data.H @ v
        if lq.shape.has_adc:
            product += lq.pad(self.multiplier * lq.quadratic_term(v)[1])
        return product


class KktSystem(State, owner="solvers.riccati"):
    """Minimise  step' M step / 2 + force' step  from z_0 = 0, with  C step + miss = 0  in the working set."""

    force = per_stage("given", V)
    miss = per_stage("given", ROWS)
    step = per_stage("the solution", V)
    duals = per_stage("its multipliers; 0 for the other rows", ROWS)


class _Refinement(State, private=True):
    average = single("the ADC's, at the solution")
    to_go = single("p of a backward solve", Z)
    feedforward = per_stage("its result", INPUTS)


@procedure
def factor_kkt(
    lq: LqProblem, work: Writes[_Refinement], solved: Writes[KktPoint], point: Writes[Iterate]
) -> None:
    work.average = 0
    forward(_add_average)
    is_active = solved.multiplier > _threshold(lq) * (lq.goal.target - work.average)
    solved.multiplier = point.multiplier = either(is_active, solved.multiplier, 0)
    forward(_stiffen_active_rows)
    factor()
    forward(_take_feedback)


@procedure
def solve_kkt(point: Writes[Iterate], work: Writes[_Refinement]) -> None:
    forward(_start_at_zero)
    for _ in range(_ROUNDS):
        point.z, work.to_go = 0, 0
        backward(_solve_back)
        forward(_take_step)


def _threshold(lq: LqProblem) -> ca.MX:
    """A constraint is active if dual / slack is above this. The interior-point method leaves both above 0."""
    return ca.sqrt(lq.data.fineness)


def _add_average(lq: LqProblem, solved: KktPoint, work: Writes[_Refinement]) -> None:
    if lq.shape.has_adc:
        work.average += lq.average_term(solved.in_lq(lq))[0]


def _stiffen_active_rows(stage: Stage, lq: LqProblem, point: Writes[Iterate]) -> None:
    curvature = stage.scaled.quadratic_gain * stage.data.quadratic_unit + point.multiplier
    stiffness, unit = _STIFFNESS * ca.fmax(curvature, 1e-12), lq.data.row_unit**2
    point.barrier = either(lq.data.mask * point.barrier * unit > _threshold(lq), stiffness / unit, 0)


def _take_feedback(factors: Factors, solved: Writes[KktPoint]) -> None:
    solved.K = factors.K


def _start_at_zero(kkt: Writes[KktSystem]) -> None:
    kkt.step, kkt.duals = 0, 0


def _row_duals(lq: LqProblem, point: Iterate, kkt: KktSystem) -> ca.MX:
    miss = lq.apply(kkt.step) + kkt.miss
    return kkt.duals + either(point.barrier, point.barrier * miss, 0)


def _solve_back(
    lq: FactoredLq, point: Iterate, solved: KktPoint, kkt: KktSystem, work: Writes[_Refinement]
) -> None:
    gradient = kkt.force + solved.curved(lq, kkt.step)
    if lq.shape.rows:
        gradient += lq.apply_transposed(_row_duals(lq, point, kkt))
    work.feedforward, _, work.to_go = lq.back_solve(gradient, work.to_go)


def _take_step(lq: FactoredLq, work: _Refinement, point: Writes[Iterate], kkt: Writes[KktSystem]) -> None:
    kkt.step += lq.roll_forward(point, work.feedforward)
    kkt.duals = _row_duals(lq, point, kkt)
