"""How the solution moves with the problem's numbers, while the same rows are held.

The change v of the solution, with M = H + multiplier * weight * W, solves

    minimise    sum_j  v_j' M_j v_j / 2 + force_j' v_j
    subject to  z_0 = start,   z_{j+1} = G_j v_j + drift_j,   held rows = limit,   normal' v = target.

The map from these five to v and their multipliers is symmetric, so it gives the reverse derivative too.
Whichever method has found the solution supplies the core, `Equations`, from its own factors.
"""

from __future__ import annotations

import casadi as ca

from ...problem.instance import Instance
from ...problem.problem import Problem
from ...problem.stage import Stage
from ...program.algebra import stack
from ...program.layout import Layout
from ...program.logic import all_of, either, not_, total
from ...program.state import State, Writes, flag, per_stage, single
from ...program.statements import Backward, Body, Forward, If, Linear, Once
from ..interface import Goal, Solution
from . import stiff_rows
from .condensed import response as dual_method
from .condensed.state import ActiveRows
from .edges.held import HeldEdges, edge_force, hold_edges
from .equations import Base, Equations
from .form import ROWS, Form, Shape, V, Z
from .lowering import LOWER_MATRICES, LOWER_VECTORS, affine_term_of
from .recursion import Iterate
from .sqp.exact_form import exact_form
from .sqp.model import Model
from .sqp.state import Point, Task

# Held rows that leave the average less room to move than this have fixed it already.
_FIXED_AVERAGE = 1e-12


class Perturbation(State):
    """Derivatives only."""

    start = single("of z_0", Z)
    affine_term = per_stage("of what is added to the next z", Z)
    force = per_stage("of the cost's gradient at the solution", V)
    limit = per_stage("of the rows' bounds", ROWS)
    target = single("of the ADC's bound")


class Response(State):
    """Derivatives only."""

    v = per_stage("of the solution", V)


class _Preparation(State, private=True):
    is_due = flag("the solution is new")
    by_dual_method = flag("that method has found it")
    holds_adc = flag("the ADC is active")
    normal = per_stage("the gradient of its average", V)
    step = per_stage("the answer of Equations to that force", V)
    duals = per_stage("with these duals", ROWS)
    compliance = single("-normal' step")


class _Carried(State, private=True):
    z = single("what a sweep carries", Z)
    miss = single("normal' v - target")
    multiplier = single("the change of the ADC's")


class Sensitivity:
    """Statements for compiled code.

    Attributes
    ----------
    begin
        To run after each solve.
    prepare
        To run before a derivative. It does its work once per solution.
    respond
        From the instance to Response.
    """

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.begin: Body = [Once(_begin)]
        if problem.is_convex:
            take_factors, solve = dual_method.routines(layout)
            core: Body = [If(_Preparation.by_dual_method, solve, otherwise=stiff_rows.SOLVE)]
            self.begin = [*self.begin, Once(_note_method)]
            factor: Body = [
                If(Instance.moving, [], otherwise=[*LOWER_VECTORS, Forward(_stay_at_rest)]),
                *LOWER_MATRICES,
                Forward(_take_solution),
                *(hold_edges() if problem.n_successors else []),
                If(_Preparation.by_dual_method, take_factors, otherwise=stiff_rows.PREPARE),
            ]
        else:
            core = stiff_rows.SOLVE
            factor = exact_form([Forward(_take_solution), *stiff_rows.PREPARE])
        probe = [Forward(_push_on_average), *core, Forward(_keep_probe)]
        preparation = [
            *factor,
            Once(_finish_preparation),
            *([If(_Preparation.holds_adc, probe)] if problem.decrease else []),
        ]
        self.prepare: Body = [If(_Preparation.is_due, preparation)]
        adc = [Forward(_measure_average), Once(_move_multiplier), Forward(_follow_multiplier)]
        solve_all = [*core, *([If(_Preparation.holds_adc, adc)] if problem.decrease else [])]
        forward = [Once(_begin_forward), Forward(_follow_feedback), *solve_all, Forward(_add_step)]
        reverse = [
            Once(_begin_reverse),
            Forward(_push_with_adjoint),
            *solve_all,
            Backward(_pull_back),
            Once(_end_reverse),
        ]
        linear = Linear(Perturbation.fields, Response.fields, forward, reverse)
        nonlinear = [] if problem.is_convex else [Forward(_perturb_functions)]
        of_edges = [Forward(_perturb_edges)] if problem.n_successors else []
        self.respond: Body = [Once(_perturb_ends), Forward(_perturb_stage), *nonlinear, *of_edges, linear]


def split(shape: Shape, v: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
    """x, u and the input's change."""
    x, u = v[: shape.n], v[shape.nz :]
    return x, u, u - v[shape.n : shape.nz] if shape.nz > shape.n else u


def _begin(preparation: Writes[_Preparation]) -> None:
    preparation.is_due = True


def _note_method(
    stage: Stage, rows: ActiveRows, solution: Solution, preparation: Writes[_Preparation]
) -> None:
    is_moved_by_edges = total(solution.multiplier) > 0 if stage.problem.n_successors else False
    preparation.by_dual_method = all_of(stage.scaled.moving, rows.are_known, not_(is_moved_by_edges))


def _stay_at_rest(form: Form, point: Writes[Iterate]) -> None:
    point.v, point.multiplier = 0, 0
    if form.shape.rows:
        point.barrier = either(
            all_of(form.data.mask, form.data.limit <= 1e-9 * form.data.row_unit), ca.inf, 0
        )


def _take_solution(form: Form, point: Iterate, base: Writes[Base], preparation: Writes[_Preparation]) -> None:
    shape, data = form.shape, form.data
    base.v, base.multiplier = point.v, point.multiplier
    v = base.in_form(form)
    base.slope = data.H @ v + (data.c if shape.has_linear_term else 0)
    if shape.soft:
        paid = either(form.of_soft((1 - form.is_elastic) * form.excess(v)) > 0, data.penalty, 0)
        base.slope += form.apply_transposed(ca.vertcat(ca.DM.zeros(shape.hard), paid))
    if shape.has_adc:
        preparation.normal = form.pad(form.average_term(v)[1])


def _finish_preparation(base: Base, preparation: Writes[_Preparation]) -> None:
    preparation.is_due, preparation.holds_adc, preparation.compliance = False, base.multiplier > 0, 0


def _push_on_average(preparation: _Preparation, equations: Writes[Equations]) -> None:
    equations.force, equations.miss = preparation.normal, 0


def _keep_probe(equations: Equations, preparation: Writes[_Preparation]) -> None:
    preparation.step, preparation.duals = equations.step, equations.duals
    preparation.compliance -= ca.dot(preparation.normal, equations.step)


def _perturb_ends(stage: Stage, goal: Goal, shape: Shape, change: Writes[Perturbation]) -> None:
    given, scaled = stage.given, stage.scaled
    # At rest, Instance has zeros in their place.
    history = [given.u_prev - scaled.first_u_ref] if shape.nz > shape.n else []
    change.start = ca.vertcat(given.state - scaled.first_x_ref, *history) * scaled.inverse_scale
    if shape.has_adc:
        change.target = goal.adc_scale * stage.stability.bound


def _perturb_stage(stage: Stage, shape: Shape, base: Base, change: Writes[Perturbation]) -> None:
    x, u, step = split(shape, base.v)
    cost = stage.smooth_cost(x, u, step)
    for signal, weight in stage.l1_weights().items():
        cost += ca.dot(weight, ca.fabs(x if signal == "x" else u))
    change.force = ca.gradient(cost, base.v)
    if shape.has_affine_term:
        change.affine_term = affine_term_of(stage, shape)
    change.limit = stack(
        [
            ca.MX.zeros(block.size) if block.rows is None else stage.row_limits(block.rows)[block.side]
            for block in shape.blocks
        ]
    )


def _perturb_edges(
    stage: Stage, goal: Goal, shape: Shape, held: HeldEdges, change: Writes[Perturbation]
) -> None:
    force = ca.vertcat(ca.DM.zeros(shape.nz), edge_force(stage, goal, held))
    change.force += either(stage.index > 0, 0, force)


def _perturb_functions(
    task: Task, base: Base, point: Point, model: Model, change: Writes[Perturbation]
) -> None:
    """The dynamics and the constraint functions, and their part of the Lagrangian's gradient."""
    v = base.v
    change.force += ca.gradient(task.weighted(v, model.later_costate, point.dual, of_dynamics=True), v)
    change.affine_term = task.successor(v)
    if task.stage.problem.function_rows:
        change.limit -= task.form.apply(0 * v, task.functions(v))


def _begin_forward(change: Perturbation, work: Writes[_Carried]) -> None:
    work.z, work.miss = change.start, -change.target


def _follow_feedback(
    form: Form,
    base: Base,
    change: Perturbation,
    preparation: _Preparation,
    equations: Writes[Equations],
    response: Writes[Response],
    work: Writes[_Carried],
) -> None:
    """A v that obeys the dynamics. The rest of the way is free of `start` and `drift`."""
    v = response.v = ca.vertcat(work.z, base.K @ work.z)
    equations.force = change.force + base.curved(form, v)
    if form.shape.rows:
        equations.miss = form.apply(v) - change.limit
    if form.shape.has_adc:
        work.miss += ca.dot(preparation.normal, v)
    work.z = form.G @ v + change.affine_term


def _add_step(equations: Equations, response: Writes[Response]) -> None:
    response.v += equations.step


def _measure_average(preparation: _Preparation, equations: Equations, work: Writes[_Carried]) -> None:
    work.miss += ca.dot(preparation.normal, equations.step)


def _move_multiplier(base: Base, preparation: _Preparation, work: Writes[_Carried]) -> None:
    is_free = ca.fabs(preparation.compliance) * base.multiplier > _FIXED_AVERAGE
    work.multiplier = either(is_free, work.miss / preparation.compliance, 0)


def _follow_multiplier(preparation: _Preparation, work: _Carried, equations: Writes[Equations]) -> None:
    equations.force += work.multiplier * preparation.normal
    equations.step += work.multiplier * preparation.step
    equations.duals += work.multiplier * preparation.duals


def _begin_reverse(work: Writes[_Carried]) -> None:
    work.z, work.miss, work.multiplier = 0, 0, 0


def _push_with_adjoint(response: Response, equations: Writes[Equations]) -> None:
    equations.force, equations.miss = response.v, 0


def _pull_back(
    form: Form, base: Base, equations: Equations, change: Writes[Perturbation], work: Writes[_Carried]
) -> None:
    """The costate. The part through K is zero but for rounding, which it keeps from growing."""
    change.force, change.limit, change.affine_term = equations.step, -equations.duals, work.z
    q = equations.force + base.curved(form, equations.step) + form.G_transposed @ work.z
    if form.shape.rows:
        q += form.apply_transposed(equations.duals)
    work.z = q[: form.shape.nz] + base.K.T @ form.inputs_of(q)


def _end_reverse(work: _Carried, change: Writes[Perturbation]) -> None:
    change.start, change.target = work.z, -work.multiplier
