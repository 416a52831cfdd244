"""`Equations` by the Riccati recursion, with an augmented Lagrangian for the held rows."""

from __future__ import annotations

import casadi as ca

from ...problem.sizes import INPUTS
from ...problem.stage import Stage
from ...program.logic import either
from ...program.state import State, Writes, per_stage, single
from ...program.statements import Backward, Body, Forward, Once
from ..interface import Goal
from .equations import Base, Equations
from .form import Form, Z
from .recursion import FACTOR, Factors, Iterate, back_solve, roll_forward

# How stiffly rows are held, beside the largest weight. Further rounds mend the error of that.
_STIFFNESS, _ROUNDS = 1e8, 3


class _Refinement(State, private=True):
    average = single("the ADC's, at the solution")
    to_go = single("p of a backward solve", Z)
    feedforward = per_stage("its result", INPUTS)


def _threshold(form: Form) -> ca.MX:
    """A constraint is active if dual / slack is above this. The interior-point method leaves both above 0."""
    return ca.sqrt(form.data.fineness)


def _begin_average(work: Writes[_Refinement]) -> None:
    work.average = 0


def _add_average(form: Form, base: Base, work: Writes[_Refinement]) -> None:
    if form.shape.has_adc:
        work.average += form.average_term(base.in_form(form))[0]


def _judge_adc(form: Form, goal: Goal, work: _Refinement, base: Writes[Base], point: Writes[Iterate]) -> None:
    is_active = base.multiplier > _threshold(form) * (goal.target - work.average)
    base.multiplier = point.multiplier = either(is_active, base.multiplier, 0)


def _hold_rows(stage: Stage, form: Form, point: Writes[Iterate]) -> None:
    if form.shape.rows:
        curvature = stage.scaled.quadratic_gain * stage.data.quadratic_unit + point.multiplier
        stiffness, unit = _STIFFNESS * ca.fmax(curvature, 1e-12), form.data.row_unit**2
        point.barrier = either(form.data.mask * point.barrier * unit > _threshold(form), stiffness / unit, 0)


def _take_feedback(factors: Factors, base: Writes[Base]) -> None:
    base.K = factors.K


def _start_at_zero(equations: Writes[Equations]) -> None:
    equations.step, equations.duals = 0, 0


def _begin_round(point: Writes[Iterate], work: Writes[_Refinement]) -> None:
    point.z, work.to_go = 0, 0


def _pull_of_rows(form: Form, point: Iterate, equations: Equations) -> ca.MX:
    return equations.duals + either(
        point.barrier, point.barrier * (form.apply(equations.step) + equations.miss), 0
    )


def _solve_back(
    form: Form, factors: Factors, point: Iterate, base: Base, equations: Equations, work: Writes[_Refinement]
) -> None:
    gradient = equations.force + base.curved(form, equations.step)
    if form.shape.rows:
        gradient += form.apply_transposed(_pull_of_rows(form, point, equations))
    work.feedforward, _, work.to_go = back_solve(form, factors, gradient, work.to_go)


def _take_step(
    form: Form, factors: Factors, work: _Refinement, point: Writes[Iterate], equations: Writes[Equations]
) -> None:
    equations.step += roll_forward(form, factors, point, work.feedforward)
    if form.shape.rows:
        equations.duals = _pull_of_rows(form, point, equations)


PREPARE: Body = [
    Once(_begin_average),
    Forward(_add_average),
    Once(_judge_adc),
    Forward(_hold_rows),
    *FACTOR,
    Forward(_take_feedback),
]
SOLVE: Body = [
    Forward(_start_at_zero),
    *[Once(_begin_round), Backward(_solve_back), Forward(_take_step)] * _ROUNDS,
]
