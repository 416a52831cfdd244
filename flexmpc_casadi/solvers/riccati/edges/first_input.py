"""The edges without the rows. The factors then leave a problem in u_0 alone,

    minimise  (u_0 - free)' F_uu (u_0 - free) / 2   subject to the edges,

for a dense interior-point method, and the later inputs follow by feedback.
"""

from __future__ import annotations

import casadi as ca

from ....problem.sizes import INPUTS
from ....problem.stage import Stage, row_tolerance
from ....program.algebra import diagonal_matrix, inverse_factors
from ....program.logic import all_of, either, equal, every, not_
from ....program.state import Place, State, Writes, flag, per_stage, single
from ....program.statements import Backward, Body, Forward, If, Once, Pick, While
from ...interface import Budget, Goal, Solution
from ..form import Form, Lowered, V, Z
from ..recursion import FACTOR, Factors, Iterate, back_solve, roll_forward, roll_forward_affine
from . import pairs as edges
from .pairs import Pairs

_MOST_ITERATIONS = 64
# The duality gap at which to stop, relative to what the edges cost, or to this share of the cost's scale.
_GAP, _SMALL_COST = 1e-10, 1e-2
# By what share a step stays off the boundary.
_CLOSEST, _FARTHEST = 1e-6, 1e-2


class First(State, owner="solvers.riccati.edges", private=True):
    zero = single("stays 0")
    v = single("of stage 0", V)
    u = single("the input that stage 0 is to have", INPUTS)
    is_cut_off = flag("an edge rules out the input of `v`")


class Reduced(State, owner="solvers.riccati.edges", private=True):
    to_go = single("p of a backward solve", Z)
    feedforward = per_stage("its result", INPUTS)
    L_inverse = single("of stage 0", INPUTS, INPUTS)
    pivot_inverse = single("of stage 0", INPUTS)
    F = single("F_uu of stage 0", INPUTS, INPUTS)
    iterations = single("so far")
    go_on = flag("another follows")


FIND_FIRST_STAGE = Pick(First.v, Iterate.v, First.zero, __name__)


def review_edges() -> Body:
    """Statements that withdraw `Solution.converged` if the point in Iterate violates an edge."""
    return [FIND_FIRST_STAGE, Once(_review_edges)]


def solve_reduced() -> Body:
    """Statements that find `First.u` from the factors in Reduced, and set `Solution.converged`."""
    return [Once(_begin_reduced), While(Reduced.go_on, _MOST_ITERATIONS, [Once(_iterate_reduced)])]


def without_rows() -> Body:
    """Statements that leave a point in Iterate, and set `Solution.converged` if it meets the rows too."""
    affine = [Backward(_solve_for_step), Forward(_take_step)]
    reduced = [
        Pick(Reduced.L_inverse, Factors.L_inverse, First.zero, __name__),
        Pick(Reduced.pivot_inverse, Factors.pivot_inverse, First.zero, __name__),
        *solve_reduced(),
        Forward(move_first_input),
    ]
    return [
        Forward(_ignore_rows),
        *FACTOR,
        Once(_begin_free),
        Forward(_roll_out_free),
        If(Lowered.is_affine, [Once(_begin_step), *affine]),
        *review_edges(),
        If(First.is_cut_off, reduced),
        Forward(review_rows),
    ]


def move_first_input(
    place: Place, form: Form, factors: Factors, first: First, point: Writes[Iterate]
) -> None:
    """To `First.u`. `Iterate.z` must be 0."""
    change = either(equal(place.index, 0), first.u - form.inputs_of(first.v), 0)
    point.v += roll_forward(form, factors, point, change)


def _review_edges(
    stage: Stage, form: Form, goal: Goal, first: Writes[First], solution: Writes[Solution]
) -> None:
    excess = edges.values(stage, goal, form.inputs_of(first.v)) - goal.target
    first.is_cut_off = not_(edges.are_met(stage, goal, excess))
    solution.converged, solution.multiplier = not_(first.is_cut_off), 0


def _ignore_rows(point: Writes[Iterate]) -> None:
    point.barrier = 0


def _begin_free(form: Form, point: Writes[Iterate], budget: Writes[Budget]) -> None:
    point.z = form.data.first_z
    budget.iterations += 1


def _roll_out_free(form: Form, factors: Factors, point: Writes[Iterate]) -> None:
    roll_forward_affine(form, factors, point)


def _begin_step(point: Writes[Iterate], reduced: Writes[Reduced]) -> None:
    point.z, reduced.to_go = 0, 0


def _solve_for_step(form: Form, factors: Factors, point: Iterate, reduced: Writes[Reduced]) -> None:
    gradient = form.data.H @ point.v + (form.data.c if form.shape.has_linear_term else 0)
    reduced.feedforward, _, reduced.to_go = back_solve(form, factors, gradient, reduced.to_go)


def _take_step(form: Form, factors: Factors, reduced: Reduced, point: Writes[Iterate]) -> None:
    point.v += roll_forward(form, factors, point, reduced.feedforward)


def _begin_reduced(
    stage: Stage,
    form: Form,
    goal: Goal,
    point: Writes[Iterate],
    first: Writes[First],
    pairs: Writes[Pairs],
    reduced: Writes[Reduced],
) -> None:
    L = _inverse_of_triangle(reduced.L_inverse)
    reduced.F = L @ (ca.repmat(1 / reduced.pivot_inverse, 1, form.shape.p) * L.T)
    first.u, point.z, reduced.iterations, reduced.go_on = stage.stability.safe_input, 0, 0, True
    edges.begin(stage, goal, pairs)
    away = first.u - form.inputs_of(first.v)
    pairs.dual = (ca.dot(away, reduced.F @ away) / (2 * stage.problem.n_successors) + 1e-300) / pairs.slack


def _iterate_reduced(
    stage: Stage,
    form: Form,
    goal: Goal,
    first: Writes[First],
    pairs: Writes[Pairs],
    reduced: Writes[Reduced],
    solution: Writes[Solution],
) -> None:
    """Judge the point, and unless it is the optimum take Mehrotra's step."""
    away = first.u - form.inputs_of(first.v)
    slope, matrix = reduced.F @ away, reduced.F + edges.hessian(stage, goal, pairs)
    L_inverse, pivot_inverse = inverse_factors(matrix, 1e-15 * ca.diag(matrix))

    def newton(force: ca.MX) -> ca.MX:
        return -(L_inverse.T @ (pivot_inverse * (L_inverse @ (slope + force))))

    pull, gap = pairs.normals @ pairs.dual, ca.dot(pairs.slack, pairs.dual)
    error = gap + edges.mismatch(goal, pairs) - ca.dot(slope + pull, newton(pull))
    allowed = _GAP * (ca.dot(away, slope) / 2 + _SMALL_COST * form.data.fineness)
    # Rounding leaves g this far off, which a large dual makes dear.
    allowed += 1e-14 * ca.dot(pairs.dual, pairs.excess + goal.target)
    solution.converged = all_of(error <= allowed, edges.are_met(stage, goal, pairs.excess))
    solution.multiplier = pairs.dual
    reduced.iterations += 1
    reduced.go_on = all_of(not_(solution.converged), reduced.iterations < _MOST_ITERATIONS, error < ca.inf)

    length = 1 / ca.fmax(edges.follow(stage, goal, pairs, newton(edges.predictor(goal, pairs))), 1)
    shrink = ca.fmin(1 - length + length**2 * ca.dot(pairs.d_slack, pairs.d_dual) / gap, 1)
    centring = ca.fmax(shrink * shrink**2, 1e-6)
    centre = centring * gap / stage.problem.n_successors
    du = newton(edges.corrector(stage, goal, pairs, centre, ca.fmin(3 * length, 1), length))
    reach = edges.follow(stage, goal, pairs, du) / (1 - ca.fmin(ca.fmax(centring, _CLOSEST), _FARTHEST))
    length = 1 / ca.fmax(reach, 1)
    first.u = either(reduced.go_on, first.u + length * du, first.u)
    edges.move(pairs, length)
    edges.measure(stage, goal, pairs, first.u)


def review_rows(form: Form, point: Iterate, solution: Writes[Solution]) -> None:
    if form.shape.rows:
        are_met = every(form.excess(point.v) <= 0.01 * row_tolerance(form.data.limit, form.data.row_unit))
        solution.converged = all_of(solution.converged, are_met)


def _inverse_of_triangle(triangle: ca.MX) -> ca.MX:
    """Of I - N, where N is strictly lower: (I + N) (I + N^2) (I + N^4) ..., until the power vanishes."""
    identity = diagonal_matrix(ca.MX.ones(triangle.size1()))
    inverse, power = identity, identity - triangle
    for _ in range((triangle.size1() - 1).bit_length()):
        inverse, power = inverse + inverse @ power, power @ power
    return inverse
