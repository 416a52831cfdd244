"""The successor constraints without the rows. The factors then leave a problem in u_0 alone,

    minimise  (u_0 - free)' F_uu (u_0 - free) / 2   subject to  g <= target,

for a dense interior-point method, and the later inputs follow by feedback.
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from ....problem.sizes import INPUTS
from ....problem.stage import Stage
from ....program.algebra import diagonal_matrix, inverse_factors
from ....program.flow import at, backward, break_if, forward, procedure, repeat, when
from ....program.logic import all_of, any_of, either, equal, every, not_
from ....program.state import Place, State, Writes, per_stage, single
from ...interface import Budget, Goal, Solution
from .. import mehrotra
from ..dual_active_set.state import Dynamics, Feedback
from ..lq_problem import LqProblem, V, Z
from ..recursion import FactoredLq, Factors, Iterate, factor, ignore_rows, roll_forward_affine
from . import primal_dual
from .primal_dual import SuccessorPairs

_MOST_ITERATIONS = 64
# The duality gap at which to stop, relative to what the constraints cost or this share of the cost's scale.
_GAP, _SMALL_COST = 1e-10, 1e-2
# By what share at most a step stays off the boundary.
_WIDEST_MARGIN = 1e-2


class FirstStage(State, owner="solvers.riccati.successor_constraints", private=True):
    v = single("of stage 0", V)
    u = single("the input that stage 0 is to have", INPUTS)


class _Reduced(State, private=True):
    to_go = single("p of a backward solve", Z)
    feedforward = per_stage("its result", INPUTS)
    L_inverse = single("of stage 0", INPUTS, INPUTS)
    pivot_inverse = single("of stage 0", INPUTS)
    F = single("F_uu of stage 0", INPUTS, INPUTS)


@procedure
def check_successors(
    stage: Stage, lq: LqProblem, goal: Goal, first: Writes[FirstStage], solution: Writes[Solution]
) -> None:
    """Sets `Solution.converged` to whether the point in Iterate meets their constraints."""
    first.v = at(Iterate.v, 0)
    excess = primal_dual.values(stage, goal, lq.inputs_of(first.v)) - goal.target
    solution.converged, solution.multiplier = primal_dual.are_met(stage, goal, excess), 0


@procedure
def solve_without_rows(
    lq: LqProblem,
    solution: Solution,
    point: Writes[Iterate],
    reduced: Writes[_Reduced],
    budget: Writes[Budget],
) -> None:
    """Leaves a point in Iterate, and sets `Solution.converged` if it meets the rows too."""
    forward(ignore_rows)
    factor()
    point.z = lq.data.first_z
    budget.iterations += 1
    forward(roll_forward_affine)
    with when(lq.data.is_affine):
        point.z, reduced.to_go = 0, 0
        backward(_solve_for_step)
        forward(_take_step)
    check_successors()
    with when(not_(solution.converged)):
        reduced.L_inverse, reduced.pivot_inverse = at(Factors.L_inverse, 0), at(Factors.pivot_inverse, 0)
        _solve_for_first_input()
        forward(move_first_input)
    forward(_check_rows)


@procedure
def solve_on_cached_factors(stage: Stage, reduced: Writes[_Reduced]) -> None:
    """The same from the dual method's optimum, if no row is active there. That spares a factorisation."""
    # root' = D^-1/2 L^-1, for a largest weight of 1.
    root = at(Feedback.root, 0)
    diagonal = ca.diag(root)
    reduced.L_inverse = ca.repmat(1 / diagonal, 1, stage.problem.p) * root.T
    reduced.pivot_inverse = diagonal**2 / (stage.scaled.quadratic_gain * stage.data.quadratic_unit)
    _solve_for_first_input()
    forward(_follow_cached_feedback)
    forward(_check_rows)


def move_first_input(place: Place, lq: FactoredLq, first: FirstStage, point: Writes[Iterate]) -> None:
    """To `FirstStage.u`. `Iterate.z` must be 0."""
    change = either(equal(place.index, 0), first.u - lq.inputs_of(first.v), 0)
    point.v += lq.roll_forward(point, change)


def _follow_cached_feedback(
    place: Place,
    lq: LqProblem,
    feedback: Feedback,
    dynamics: Dynamics,
    first: FirstStage,
    point: Writes[Iterate],
) -> None:
    change = either(equal(place.index, 0), first.u - lq.inputs_of(first.v), 0)
    step = ca.vertcat(point.z, feedback.K @ point.z + change)
    point.v, point.z, point.barrier = point.v + step, dynamics.G @ step, 0


def _solve_for_step(lq: FactoredLq, point: Iterate, reduced: Writes[_Reduced]) -> None:
    reduced.feedforward, _, reduced.to_go = lq.back_solve(lq.cost_gradient(point.v), reduced.to_go)


def _take_step(lq: FactoredLq, reduced: _Reduced, point: Writes[Iterate]) -> None:
    point.v += lq.roll_forward(point, reduced.feedforward)


@procedure
def _solve_for_first_input(
    stage: Stage,
    lq: LqProblem,
    goal: Goal,
    point: Writes[Iterate],
    first: Writes[FirstStage],
    pairs: Writes[SuccessorPairs],
    reduced: Writes[_Reduced],
    solution: Writes[Solution],
) -> None:
    """Finds `FirstStage.u` from the factors of stage 0, and sets `Solution.converged`."""
    count = pairs.dual.numel()
    L = _inverse_of_triangle(reduced.L_inverse)
    reduced.F = L @ (ca.repmat(1 / reduced.pivot_inverse, 1, lq.shape.p) * L.T)
    first.u, point.z = stage.stability.safe_input, 0
    primal_dual.begin(stage, goal, pairs)
    away = first.u - lq.inputs_of(first.v)
    pairs.dual = (ca.dot(away, reduced.F @ away) / (2 * count) + 1e-300) / pairs.slack

    with repeat(_MOST_ITERATIONS):
        away = first.u - lq.inputs_of(first.v)
        slope = reduced.F @ away
        newton = _newton_step(reduced.F + primal_dual.hessian(stage, goal, pairs), slope)
        force, gap = pairs.normals @ pairs.dual, ca.dot(pairs.slack, pairs.dual)
        error = gap + primal_dual.mismatch(goal, pairs) - ca.dot(slope + force, newton(force))
        allowed = _GAP * (ca.dot(away, slope) / 2 + _SMALL_COST * lq.data.fineness)
        # Rounding leaves g this far off, which a large dual makes costly.
        allowed += 1e-14 * ca.dot(pairs.dual, pairs.excess + goal.target)
        solution.converged = all_of(error <= allowed, primal_dual.are_met(stage, goal, pairs.excess))
        solution.multiplier = pairs.dual
        is_over = any_of(solution.converged, not_(error < ca.inf))

        length = mehrotra.longest_step(
            primal_dual.follow(stage, goal, pairs, newton(primal_dual.predictor(goal, pairs)))
        )
        sigma = mehrotra.centring(length, ca.dot(pairs.d_slack, pairs.d_dual), gap)
        du = newton(primal_dual.corrector(stage, goal, pairs, sigma * gap / count, length))
        length = mehrotra.step_length(primal_dual.follow(stage, goal, pairs, du), sigma, _WIDEST_MARGIN)
        first.u = either(is_over, first.u, first.u + length * du)
        primal_dual.move(pairs, length)
        primal_dual.measure(stage, goal, pairs, first.u)
        # Only here, since the test and the step share one factorisation.
        break_if(is_over)


def _newton_step(hessian: ca.MX, slope: ca.MX) -> Callable[[ca.MX], ca.MX]:
    """As a function of the constraints' force."""
    L_inverse, pivot_inverse = inverse_factors(hessian, 1e-15 * ca.diag(hessian))
    return lambda force: -(L_inverse.T @ (pivot_inverse * (L_inverse @ (slope + force))))


def _check_rows(lq: LqProblem, point: Iterate, solution: Writes[Solution]) -> None:
    if lq.shape.rows:
        solution.converged = all_of(solution.converged, every(lq.excess(point.v) <= lq.tolerance))


def _inverse_of_triangle(triangle: ca.MX) -> ca.MX:
    """Of I - N, where N is strictly lower: (I + N) (I + N^2) (I + N^4) ..., until the power vanishes."""
    identity = diagonal_matrix(ca.MX.ones(triangle.size1()))
    inverse, power = identity, identity - triangle
    for _ in range((triangle.size1() - 1).bit_length()):
        inverse, power = inverse + inverse @ power, power @ power
    return inverse
