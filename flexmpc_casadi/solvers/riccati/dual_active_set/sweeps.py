"""The passes over the stages that the dual method calls."""

from __future__ import annotations

from functools import partial

import casadi as ca

from ....problem.data import ProblemData
from ....problem.problem import Problem
from ....program.flow import Procedure, backward, forward, procedure
from ....program.logic import all_of, any_of, either, equal, every, is_finite, largest, not_
from ....program.state import Place, Writes
from ..lq_problem import LqProblem, Shape
from ..lq_setup import set_up_unit_matrices
from ..recursion import FactoredLq, Iterate, factor, ignore_rows
from .state import ActiveRows, Condensed, Dynamics, Feedback, Sweeps

# A smaller pivot, on the problem's scale or beside the largest of its stage, leaves y too coarse.
_LEAST_PIVOT = 1e-10


@procedure
def _find_feedback(point: Writes[Iterate], feedback: Writes[Feedback]) -> None:
    set_up_unit_matrices()
    point.multiplier, feedback.is_sound = 0, True
    forward(ignore_rows)
    factor()
    forward(_store_feedback)


@procedure
def _roll_out_plan(lq: LqProblem, sweeps: Writes[Sweeps]) -> None:
    sweeps.z, sweeps.is_whole, sweeps.worst_of_all = lq.data.first_z, True, 0
    forward(_roll)
    forward(_review_rows)


@procedure
def roll_out_response(sweeps: Writes[Sweeps]) -> None:
    """From `Sweeps.y` alone to `Iterate.v`."""
    sweeps.z, sweeps.is_whole = 0, False
    forward(_roll)


@procedure
def _roll_out_start(sweeps: Writes[Sweeps]) -> None:
    """The same from `Sweeps.z` too."""
    sweeps.is_whole = False
    forward(_roll)


@procedure
def _find_average(sweeps: Writes[Sweeps]) -> None:
    sweeps.average = 0
    forward(_weigh)


def _find_cost_force() -> None:
    set_up_unit_matrices()
    forward(_force_cost)


@procedure
def _find_gradient(sweeps: Writes[Sweeps]) -> None:
    sweeps.z = 0
    backward(_propagate_force)


def _store_feedback(
    problem: Problem, place: Place, lq: FactoredLq, feedback: Writes[Feedback], dynamics: Writes[Dynamics]
) -> None:
    has_input, softness = place.index < problem.length, lq.factors.pivot_inverse / lq.data.input_unit**2
    feedback.K, feedback.K_transposed = lq.factors.K, lq.factors.K_transposed
    feedback.root = (ca.repmat(ca.sqrt(lq.factors.pivot_inverse), 1, lq.shape.p) * lq.factors.L_inverse).T
    is_convex = every(_LEAST_PIVOT * largest(softness) < ca.fmin(softness, 1))
    feedback.is_sound = all_of(
        feedback.is_sound, any_of(not_(has_input), is_convex), is_finite(feedback.root)
    )
    dynamics.G, dynamics.G_transposed = lq.G, lq.G_transposed


def _roll(
    lq: LqProblem, feedback: Feedback, dynamics: Dynamics, point: Writes[Iterate], sweeps: Writes[Sweeps]
) -> None:
    nz = lq.shape.nz
    u = feedback.K @ sweeps.z + feedback.root @ sweeps.y
    point.v = ca.vertcat(sweeps.z, u)
    # In two parts, so that the first need not wait for u.
    affine_term = sweeps.is_whole * lq.data.affine_term if lq.shape.has_affine_term else 0
    free = dynamics.G[:, :nz] @ sweeps.z + affine_term
    sweeps.z = free + dynamics.G[:, nz:] @ u


def _review_rows(
    lq: LqProblem, condensed: Condensed, point: Iterate, active: ActiveRows, sweeps: Writes[Sweeps]
) -> None:
    if not lq.shape.rows:
        return
    excess = sweeps.excess = lq.excess(point.v)
    wrong = either(active.state, ca.fabs(excess), excess)
    if lq.shape.soft:
        wrong = either(active.state > 1, -excess, wrong)
    sweeps.urgency = either(lq.data.mask, (wrong - lq.tolerance) * condensed.inverse_unit, -ca.inf)
    sweeps.worst = ca.mmax(sweeps.urgency)
    sweeps.worst_of_all = ca.fmax(sweeps.worst_of_all, sweeps.worst)


def _weigh(data: ProblemData, lq: LqProblem, point: Iterate, sweeps: Writes[Sweeps]) -> None:
    if lq.shape.has_adc:
        x = point.v[: lq.shape.n]
        normal = lq.data.weight * (data.P @ x)
        sweeps.average += ca.dot(x, normal) / 2
        sweeps.force = ca.vertcat(normal, ca.DM.zeros(lq.shape.nv - lq.shape.n))


def _force_rows(lq: LqProblem, sweeps: Writes[Sweeps]) -> None:
    if lq.shape.rows:
        sweeps.force = lq.apply_transposed(sweeps.row_force)


def _force_cost(lq: LqProblem, condensed: Condensed, point: Iterate, sweeps: Writes[Sweeps]) -> None:
    """The gradient of the cost, with the duals of the l1 terms half way, where these exert no force."""
    sweeps.force = lq.data.H @ point.v
    if lq.shape.has_linear_term:
        sweeps.force += lq.data.c * (1 / condensed.curvature)
    if lq.shape.has_l1:
        sweeps.force += lq.apply_transposed(either(_is_l1(lq.shape), sweeps.cap / 2, 0))


def _force_signs(lq: LqProblem, active: Writes[ActiveRows], sweeps: Writes[Sweeps]) -> None:
    """From there to the end of their range that suits the last rollout. Working rows count from 0."""
    if lq.shape.has_l1:
        is_capped = all_of(_is_l1(lq.shape), equal(active.state, 0), sweeps.excess > 0)
        active.state = either(is_capped, 2, active.state)
        sweeps.force = lq.apply_transposed(either(_is_l1(lq.shape), (is_capped - 0.5) * sweeps.cap, 0))


def _is_l1(shape: Shape) -> ca.MX:
    return ca.MX(ca.DM([0] * (shape.rows - shape.l1_rows) + [1] * shape.l1_rows))


def _propagate_force(lq: LqProblem, feedback: Feedback, dynamics: Dynamics, sweeps: Writes[Sweeps]) -> None:
    q = sweeps.force + dynamics.G_transposed @ sweeps.z
    sweeps.gradient = feedback.root.T @ lq.inputs_of(q)
    sweeps.z = q[: lq.shape.nz] + feedback.K_transposed @ lq.inputs_of(q)


def _cap_duals(lq: LqProblem, condensed: Condensed, sweeps: Writes[Sweeps]) -> None:
    if lq.shape.soft:
        sweeps.cap = ca.vertcat(
            ca.inf * ca.DM.ones(lq.shape.hard), lq.data.penalty * (1 / condensed.curvature)
        )


# By the names of their C functions.
CALLED_FROM_C: dict[str, Procedure] = {
    "find_feedback": _find_feedback,
    "roll": _roll_out_plan,
    "weigh": _find_average,
    "respond": roll_out_response,
    "respond_to_start": _roll_out_start,
    "force_rows": partial(forward, _force_rows),
    "force_cost": _find_cost_force,
    "force_signs": partial(forward, _force_signs),
    "find_gradient": _find_gradient,
    "cap_duals": partial(forward, _cap_duals),
}
