"""The passes over the stages that the dual method calls."""

from __future__ import annotations

import casadi as ca

from ....problem.data import ProblemData
from ....problem.problem import Problem
from ....problem.stage import row_tolerance
from ....program.logic import all_of, any_of, either, equal, every, is_finite, largest, not_
from ....program.state import Place, Writes
from ....program.statements import Backward, Body, Forward, Once
from ..form import Form, Shape
from ..lowering import LOWER_UNIT_MATRICES
from ..recursion import FACTOR, Factors, Iterate
from .state import ActiveRows, Dynamics, Feedback, Sweeps, Task

# A smaller pivot, on the problem's scale or beside the largest of its stage, leaves y too coarse.
_LEAST_PIVOT = 1e-10


def _begin_feedback(point: Writes[Iterate], feedback: Writes[Feedback]) -> None:
    point.multiplier, feedback.is_sound = 0, True


def _release_rows(point: Writes[Iterate]) -> None:
    point.barrier = 0


def _keep_feedback(
    problem: Problem,
    place: Place,
    form: Form,
    factors: Factors,
    feedback: Writes[Feedback],
    dynamics: Writes[Dynamics],
) -> None:
    has_input, softness = place.index < problem.length, factors.pivot_inverse / form.data.input_unit**2
    feedback.K, feedback.K_transposed = factors.K, factors.K_transposed
    feedback.root = (ca.repmat(ca.sqrt(factors.pivot_inverse), 1, form.shape.p) * factors.L_inverse).T
    is_convex = every(_LEAST_PIVOT * largest(softness) < ca.fmin(softness, 1))
    feedback.is_sound = all_of(
        feedback.is_sound, any_of(not_(has_input), is_convex), is_finite(feedback.root)
    )
    dynamics.G, dynamics.G_transposed = form.G, form.G_transposed


def _begin_rollout(form: Form, sweeps: Writes[Sweeps]) -> None:
    sweeps.z, sweeps.is_whole = form.data.first_z, True


def _begin_response(sweeps: Writes[Sweeps]) -> None:
    sweeps.z, sweeps.is_whole = 0, False


def _leave_affine_term_out(sweeps: Writes[Sweeps]) -> None:
    sweeps.is_whole = False


def _roll(
    form: Form, feedback: Feedback, dynamics: Dynamics, point: Writes[Iterate], sweeps: Writes[Sweeps]
) -> None:
    nz = form.shape.nz
    u = feedback.K @ sweeps.z + feedback.root @ sweeps.y
    point.v = ca.vertcat(sweeps.z, u)
    # In two parts, so that the first need not wait for u.
    free = dynamics.G[:, :nz] @ sweeps.z + (
        sweeps.is_whole * form.data.affine_term if form.shape.has_affine_term else 0
    )
    sweeps.z = free + dynamics.G[:, nz:] @ u


def _begin_review(sweeps: Writes[Sweeps]) -> None:
    sweeps.worst_of_all = 0


def _review_rows(form: Form, task: Task, point: Iterate, active: ActiveRows, sweeps: Writes[Sweeps]) -> None:
    if not form.shape.rows:
        return
    data = form.data
    excess = sweeps.excess = form.excess(point.v)
    wrong = either(active.state, ca.fabs(excess), excess)
    if form.shape.soft:
        wrong = either(active.state > 1, -excess, wrong)
    beyond = (wrong - 0.01 * row_tolerance(data.limit, data.row_unit)) * task.inverse_unit
    sweeps.urgency = either(data.mask, beyond, -ca.inf)
    sweeps.worst = ca.mmax(sweeps.urgency)
    sweeps.worst_of_all = ca.fmax(sweeps.worst_of_all, sweeps.worst)


def _begin_weighing(sweeps: Writes[Sweeps]) -> None:
    sweeps.average = 0


def _weigh(data: ProblemData, form: Form, point: Iterate, sweeps: Writes[Sweeps]) -> None:
    if form.shape.has_adc:
        x = point.v[: form.shape.n]
        normal = form.data.weight * (data.P @ x)
        sweeps.average += ca.dot(x, normal) / 2
        sweeps.force = ca.vertcat(normal, ca.DM.zeros(form.shape.nv - form.shape.n))


def _force_rows(form: Form, sweeps: Writes[Sweeps]) -> None:
    if form.shape.rows:
        sweeps.force = form.apply_transposed(sweeps.row_force)


def _force_cost(form: Form, task: Task, point: Iterate, sweeps: Writes[Sweeps]) -> None:
    """The gradient of the cost, with the duals of the l1 terms half way, where these exert no force."""
    sweeps.force = form.data.H @ point.v
    if form.shape.has_linear_term:
        sweeps.force += form.data.c * (1 / task.curvature)
    if form.shape.has_l1:
        sweeps.force += form.apply_transposed(either(_is_l1(form.shape), sweeps.cap / 2, 0))


def _force_signs(form: Form, active: Writes[ActiveRows], sweeps: Writes[Sweeps]) -> None:
    """From there to the end of their range that suits the last rollout. Held ones count from 0."""
    if form.shape.has_l1:
        is_capped = all_of(_is_l1(form.shape), equal(active.state, 0), sweeps.excess > 0)
        active.state = either(is_capped, 2, active.state)
        sweeps.force = form.apply_transposed(either(_is_l1(form.shape), (is_capped - 0.5) * sweeps.cap, 0))


def _is_l1(shape: Shape) -> ca.MX:
    return ca.MX(ca.DM([0] * (shape.rows - shape.l1_rows) + [1] * shape.l1_rows))


def _begin_pull_back(sweeps: Writes[Sweeps]) -> None:
    sweeps.z = 0


def _pull_back(form: Form, feedback: Feedback, dynamics: Dynamics, sweeps: Writes[Sweeps]) -> None:
    q = sweeps.force + dynamics.G_transposed @ sweeps.z
    sweeps.gradient = feedback.root.T @ form.inputs_of(q)
    sweeps.z = q[: form.shape.nz] + feedback.K_transposed @ form.inputs_of(q)


def _price_rows(form: Form, task: Task, sweeps: Writes[Sweeps]) -> None:
    if form.shape.soft:
        sweeps.cap = ca.vertcat(
            ca.inf * ca.DM.ones(form.shape.hard), form.data.penalty * (1 / task.curvature)
        )


# From `Sweeps.y` alone to `Iterate.v`.
ROLL_RESPONSE: Body = [Once(_begin_response), Forward(_roll)]
_WEIGH = [Once(_begin_weighing), Forward(_weigh)]
# By the names of their C functions.
SWEEPS: dict[str, Body] = {
    "find_feedback": [
        *LOWER_UNIT_MATRICES,
        Once(_begin_feedback),
        Forward(_release_rows),
        *FACTOR,
        Forward(_keep_feedback),
    ],
    "roll": [Once(_begin_rollout), Forward(_roll), Once(_begin_review), Forward(_review_rows)],
    "weigh": _WEIGH,
    "respond": [*ROLL_RESPONSE, *_WEIGH],
    "respond_to_start": [Once(_leave_affine_term_out), Forward(_roll), *_WEIGH],
    "force_rows": [Forward(_force_rows)],
    "force_cost": [*LOWER_UNIT_MATRICES, Forward(_force_cost)],
    "force_signs": [Forward(_force_signs)],
    "pull_back": [Once(_begin_pull_back), Backward(_pull_back)],
    "price_rows": [Forward(_price_rows)],
}
