"""How the solution moves with the problem's numbers, while the working set stays. For compiled code only.

The change v of the solution, with M = H + multiplier * weight * W, solves

    minimise    sum_j  v_j' M_j v_j / 2 + force_j' v_j
    subject to  z_0 = start,   z_{j+1} = G_j v_j + affine_term_j,   working set = limit,   normal' v = target.

The map from these five to v and their multipliers is symmetric, so it gives the reverse derivative too.
Whichever method has found the solution solves the core, `KktSystem`, on its own factors.
"""

from __future__ import annotations

import casadi as ca

from ...problem.instance import Instance
from ...problem.problem import Problem
from ...problem.stage import Stage
from ...program.algebra import stack
from ...program.flow import backward, body_of, emit, forward, otherwise, procedure, when
from ...program.logic import all_of, either, not_, total
from ...program.state import State, Writes, flag, per_stage, single
from ...program.statements import Linear
from ..interface import Goal, Solution
from .dual_active_set.kkt_system import factor_condensed_kkt, solve_condensed_kkt
from .dual_active_set.state import ActiveRows
from .kkt_system import KktPoint, KktSystem, factor_kkt, solve_kkt
from .lq_problem import ROWS, LqProblem, Shape, V, Z
from .lq_setup import affine_term_of, set_up_matrices, set_up_vectors
from .recursion import Iterate
from .sqp.exact_hessian import factor_with_exact_hessian
from .sqp.local_model import HessianParts
from .sqp.state import NonlinearProblem, Point
from .successor_constraints.sensitivity import ActiveSuccessors, add_successor_curvature, successor_force

# A working set that leaves the average less freedom than this has fixed it already.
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
    normal = per_stage("the gradient of its average", V)
    step = per_stage("the answer of KktSystem to that force", V)
    duals = per_stage("with these duals", ROWS)
    compliance = single("-normal' step")


class _Carried(State, private=True):
    z = single("what a sweep carries", Z)
    miss = single("normal' v - target")
    multiplier = single("the change of the ADC's")


@procedure
def note_solution(problem: Problem, preparation: Writes[_Preparation]) -> None:
    """After each solve."""
    preparation.is_due = True
    if problem.is_convex:
        _note_method()


@procedure
def _note_method(
    scaled: Instance, shape: Shape, rows: ActiveRows, solution: Solution, preparation: Writes[_Preparation]
) -> None:
    # A multiplier other than the ADC's is a successor constraint's, of which the dual method knows nothing.
    is_moved = False if shape.has_adc else total(solution.multiplier) > 0
    preparation.by_dual_method = all_of(scaled.moving, rows.are_known, not_(is_moved))


@procedure
def prepare_sensitivity(problem: Problem, solved: KktPoint, preparation: Writes[_Preparation]) -> None:
    """Before each derivative. It does its work once per solution."""
    with when(preparation.is_due):
        if problem.is_convex:
            _factor_convex()
        else:
            factor_with_exact_hessian(_factor_local)
        preparation.is_due, preparation.compliance = False, 0
        if problem.decrease:
            with when(solved.multiplier > 0):
                forward(_push_on_average)
                _solve_core()
                forward(_store_probe)


@procedure
def respond(stage: Stage, goal: Goal, shape: Shape, change: Writes[Perturbation]) -> None:
    """From the derivatives of the instance to Response."""
    given, scaled = stage.given, stage.scaled
    # At rest, Instance has zeros in their place.
    history = [given.u_prev - scaled.first_u_ref] if shape.nz > shape.n else []
    change.start = ca.vertcat(given.state - scaled.first_x_ref, *history) * scaled.inverse_scale
    if shape.has_adc:
        change.target = goal.adc_scale * stage.stability.bound
    forward(_perturb_stage)
    if shape.is_local:
        forward(_perturb_functions)
    if stage.problem.has_limited_preview:
        forward(_perturb_successor_constraints)
    emit(Linear(Perturbation.fields, Response.fields, body_of(_forward_mode), body_of(_reverse_mode)))


@procedure
def _factor_convex(problem: Problem, scaled: Instance, preparation: _Preparation) -> None:
    with when(not_(scaled.moving)):
        set_up_vectors()
        forward(_stay_at_rest)
    set_up_matrices()
    forward(_take_solution)
    if problem.has_limited_preview:
        add_successor_curvature()
    with when(preparation.by_dual_method):
        factor_condensed_kkt()
    with otherwise():
        factor_kkt()


def _factor_local() -> None:
    forward(_take_solution)
    factor_kkt()


@procedure
def _solve_core(problem: Problem, preparation: _Preparation) -> None:
    if problem.is_convex:
        with when(preparation.by_dual_method):
            solve_condensed_kkt()
        with otherwise():
            solve_kkt()
    else:
        solve_kkt()


@procedure
def _solve_with_adc(
    problem: Problem, solved: KktPoint, preparation: _Preparation, work: Writes[_Carried]
) -> None:
    _solve_core()
    if problem.decrease:
        with when(solved.multiplier > 0):
            forward(_measure_average)
            is_free = ca.fabs(preparation.compliance) * solved.multiplier > _FIXED_AVERAGE
            work.multiplier = either(is_free, work.miss / preparation.compliance, 0)
            forward(_follow_multiplier)


@procedure
def _forward_mode(change: Perturbation, work: Writes[_Carried]) -> None:
    work.z, work.miss = change.start, -change.target
    forward(_follow_feedback)
    _solve_with_adc()
    forward(_add_step)


@procedure
def _reverse_mode(change: Writes[Perturbation], work: Writes[_Carried]) -> None:
    work.z, work.miss, work.multiplier = 0, 0, 0
    forward(_push_with_adjoint)
    _solve_with_adc()
    backward(_sweep_costate)
    change.start, change.target = work.z, -work.multiplier


def split(shape: Shape, v: ca.MX) -> tuple[ca.MX, ca.MX, ca.MX]:
    """x, u and the input's change."""
    x, u = v[: shape.n], v[shape.nz :]
    return x, u, u - v[shape.n : shape.nz] if shape.nz > shape.n else u


def _stay_at_rest(lq: LqProblem, point: Writes[Iterate]) -> None:
    point.v, point.multiplier = 0, 0
    point.barrier = either(all_of(lq.data.mask, lq.data.limit <= 1e-9 * lq.data.row_unit), ca.inf, 0)


def _take_solution(
    lq: LqProblem, point: Iterate, solved: Writes[KktPoint], preparation: Writes[_Preparation]
) -> None:
    shape, data = lq.shape, lq.data
    solved.v, solved.multiplier = point.v, point.multiplier
    v = solved.in_lq(lq)
    solved.slope = lq.cost_gradient(v)
    if shape.soft:
        paid = either(lq.of_soft((1 - lq.is_elastic) * lq.excess(v)) > 0, data.penalty, 0)
        solved.slope += lq.apply_transposed(ca.vertcat(ca.DM.zeros(shape.hard), paid))
    if shape.has_adc:
        preparation.normal = lq.pad(lq.average_term(v)[1])


def _push_on_average(preparation: _Preparation, kkt: Writes[KktSystem]) -> None:
    kkt.force, kkt.miss = preparation.normal, 0


def _store_probe(kkt: KktSystem, preparation: Writes[_Preparation]) -> None:
    preparation.step, preparation.duals = kkt.step, kkt.duals
    preparation.compliance -= ca.dot(preparation.normal, kkt.step)


def _perturb_stage(stage: Stage, shape: Shape, solved: KktPoint, change: Writes[Perturbation]) -> None:
    x, u, step = split(shape, solved.v)
    cost = stage.smooth_cost(x, u, step)
    for signal, weight in stage.l1_weights().items():
        cost += ca.dot(weight, ca.fabs(x if signal == "x" else u))
    change.force = ca.gradient(cost, solved.v)
    if shape.has_affine_term:
        change.affine_term = affine_term_of(stage, shape)
    limits = [stage.row_limits(b.rows)[b.side] if b.rows else ca.MX.zeros(b.size) for b in shape.blocks]
    change.limit = stack(limits)


def _perturb_successor_constraints(
    stage: Stage, goal: Goal, shape: Shape, active: ActiveSuccessors, change: Writes[Perturbation]
) -> None:
    force = ca.vertcat(ca.DM.zeros(shape.nz), successor_force(stage, goal, active))
    change.force += either(stage.index > 0, 0, force)


def _perturb_functions(
    nlp: NonlinearProblem, solved: KktPoint, point: Point, parts: HessianParts, change: Writes[Perturbation]
) -> None:
    """The dynamics and the constraint functions, and their part of the Lagrangian's gradient."""
    v = solved.v
    change.force += ca.gradient(nlp.weighted(v, parts.later_costate, point.dual, of_dynamics=True), v)
    change.affine_term = nlp.successor(v)
    if nlp.stage.problem.function_rows:
        change.limit -= nlp.lq.apply(0 * v, nlp.functions(v))


def _follow_feedback(
    lq: LqProblem,
    solved: KktPoint,
    change: Perturbation,
    preparation: _Preparation,
    kkt: Writes[KktSystem],
    response: Writes[Response],
    work: Writes[_Carried],
) -> None:
    """A v that obeys the dynamics. The rest of the way is free of `start` and `affine_term`."""
    v = response.v = ca.vertcat(work.z, solved.K @ work.z)
    kkt.force = change.force + solved.curved(lq, v)
    kkt.miss = lq.apply(v) - change.limit
    if lq.shape.has_adc:
        work.miss += ca.dot(preparation.normal, v)
    work.z = lq.G @ v + change.affine_term


def _add_step(kkt: KktSystem, response: Writes[Response]) -> None:
    response.v += kkt.step


def _measure_average(preparation: _Preparation, kkt: KktSystem, work: Writes[_Carried]) -> None:
    work.miss += ca.dot(preparation.normal, kkt.step)


def _follow_multiplier(preparation: _Preparation, work: _Carried, kkt: Writes[KktSystem]) -> None:
    kkt.force += work.multiplier * preparation.normal
    kkt.step += work.multiplier * preparation.step
    kkt.duals += work.multiplier * preparation.duals


def _push_with_adjoint(response: Response, kkt: Writes[KktSystem]) -> None:
    kkt.force, kkt.miss = response.v, 0


def _sweep_costate(
    lq: LqProblem, solved: KktPoint, kkt: KktSystem, change: Writes[Perturbation], work: Writes[_Carried]
) -> None:
    """The costate. The part through K is zero but for rounding, which it keeps from growing."""
    change.force, change.limit, change.affine_term = kkt.step, -kkt.duals, work.z
    q = kkt.force + solved.curved(lq, kkt.step) + lq.G_transposed @ work.z
    if lq.shape.rows:
        q += lq.apply_transposed(kkt.duals)
    work.z = q[: lq.shape.nz] + solved.K.T @ lq.inputs_of(q)
