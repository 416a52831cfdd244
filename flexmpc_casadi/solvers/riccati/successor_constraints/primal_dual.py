"""The successor constraints in a primal-dual method: each has a pair (slack, dual), and g + slack = target.

Eliminating the pairs leaves a Hessian and a force on u_0. Where the largest g is the objective, the target is
an unknown too: the duals then sum to 1, and only the differences between the g count.
"""

from __future__ import annotations

import casadi as ca

from ....problem.sizes import INPUTS, SUCCESSOR_ROWS, SUCCESSORS
from ....problem.stage import Stage
from ....program.logic import either, total
from ....program.state import Expression, State, Writes, single
from ...interface import Goal
from .. import mehrotra
from ..lq_problem import Shape

# A first slack is at least this share of the most that it could be.
_FIRST_SLACK = 0.3


class SuccessorPairs(State, owner="solvers.riccati.successor_constraints", private=True):
    """At the present u_0, on the scale of the goal."""

    excess = single("g - target", SUCCESSORS)
    normals = single("the gradients of g", INPUTS, SUCCESSORS)
    slack = single("of each constraint", SUCCESSORS)
    dual = single("of each constraint", SUCCESSORS)
    centre = single("the slack * dual that the step aims at", SUCCESSORS)
    shift = single("what the step is to take off g", SUCCESSORS)
    d_slack = single("the step in the slacks", SUCCESSORS)
    d_dual = single("the step in the duals", SUCCESSORS)
    motion = single("the change of the residuals along it", SUCCESSOR_ROWS)


def values(stage: Stage, goal: Goal, u: ca.MX) -> ca.MX:
    return goal.adc_scale * stage.successor_values(u)


def begin(stage: Stage, goal: Goal, pairs: Writes[SuccessorPairs]) -> None:
    """At the safe input. Near the rim of a wide set its own slack would be needlessly small."""
    measure(stage, goal, pairs, stage.stability.safe_input)
    depths = []
    for slope, normal in zip(_slopes(stage), ca.horzsplit(pairs.normals), strict=True):
        motion = slope @ normal
        depths.append(ca.dot(normal, normal) ** 2 / (4 * goal.adc_scale * ca.dot(motion, motion) + 1e-300))
    margin = ca.fabs(pairs.excess)
    pairs.slack = ca.fmax(margin, _FIRST_SLACK * (margin + ca.vertcat(*depths)))
    pairs.d_slack, pairs.d_dual, pairs.motion = 0, 0, 0


def measure(stage: Stage, goal: Goal, pairs: Writes[SuccessorPairs], u: ca.MX) -> None:
    pairs.excess = values(stage, goal, u) - goal.target
    pairs.normals = gradients(stage, goal, stage.successor_residuals(u))


def gradients(stage: Stage, goal: Goal, residuals: ca.MX) -> ca.MX:
    parts = zip(_slopes(stage), ca.vertsplit(residuals, stage.problem.n), strict=True)
    return 2 * goal.adc_scale * ca.horzcat(*(slope.T @ residual for slope, residual in parts))


def curvature(stage: Stage, goal: Goal, dual: ca.MX) -> ca.MX:
    """The Hessian of dual' g."""
    terms = [(2 * goal.adc_scale * dual[e]) * (slope.T @ slope) for e, slope in enumerate(_slopes(stage))]
    return sum(terms[1:], terms[0])


def hessian(stage: Stage, goal: Goal, pairs: SuccessorPairs) -> ca.MX:
    normals, barrier = _relative(goal, pairs, pairs.normals), pairs.dual / pairs.slack
    return curvature(stage, goal, pairs.dual) + normals @ (ca.repmat(barrier, 1, stage.problem.p) * normals.T)


def over_v(shape: Shape, hessian_in_u: ca.MX) -> ca.MX:
    columns = ca.vertcat(ca.DM.zeros(shape.nz, shape.p), hessian_in_u)
    return ca.horzcat(ca.DM.zeros(shape.nv, shape.nz), columns)


def predictor(goal: Goal, pairs: Writes[SuccessorPairs]) -> ca.MX:
    """Aim at slack * dual = 0. Returns the force."""
    pairs.centre, pairs.shift = 0, pairs.excess
    return _force(goal, pairs)


def corrector(stage: Stage, goal: Goal, pairs: Writes[SuccessorPairs], centre: ca.MX, length: ca.MX) -> ca.MX:
    """Aim at this `centre`, with the second-order terms of the predictor's step. Returns the force."""
    trust = mehrotra.trust(length)
    pairs.centre = centre - trust * pairs.d_slack * pairs.d_dual
    pairs.shift = pairs.excess + pairs.centre / pairs.dual + trust * length * bend(stage, goal, pairs)
    return _force(goal, pairs) + gradients(stage, goal, pairs.motion) @ (trust * length * pairs.d_dual)


def follow(stage: Stage, goal: Goal, pairs: Writes[SuccessorPairs], du: ca.MX) -> ca.MX:
    """The step of the pairs for this one of u_0. Returns its `blocking`."""
    pairs.motion = stage.stability.successor_slopes @ du
    pairs.d_dual = _pushed(goal, pairs, pairs.normals.T @ du + pairs.shift)
    pairs.d_slack = (pairs.centre - pairs.slack * pairs.d_dual) / pairs.dual - pairs.slack
    return ca.mmax(-ca.fmin(pairs.d_slack / pairs.slack, pairs.d_dual / pairs.dual))


def move(pairs: Writes[SuccessorPairs], length: Expression) -> None:
    pairs.slack += length * pairs.d_slack
    pairs.dual += length * pairs.d_dual


def bend(stage: Stage, goal: Goal, pairs: SuccessorPairs) -> ca.MX:
    """By how much g exceeds its tangent after a whole step."""
    return goal.adc_scale * stage.squares_by_successor(pairs.motion)


def mismatch(goal: Goal, pairs: SuccessorPairs) -> ca.MX:
    """What it is worth that the slacks differ from target - g."""
    return ca.dot(pairs.dual, ca.fabs(_relative(goal, pairs, (pairs.excess + pairs.slack).T).T))


def are_met(stage: Stage, goal: Goal, excess: ca.MX) -> ca.MX:
    return total(excess <= 0.3 * stage.scaled.tightening * goal.target) >= excess.numel()


def _force(goal: Goal, pairs: SuccessorPairs) -> ca.MX:
    return pairs.normals @ (pairs.dual + _pushed(goal, pairs, pairs.shift))


def _pushed(goal: Goal, pairs: SuccessorPairs, change: ca.MX) -> ca.MX:
    return pairs.dual / pairs.slack * _relative(goal, pairs, change.T).T


def _relative(goal: Goal, pairs: SuccessorPairs, columns: ca.MX) -> ca.MX:
    """A column for each constraint, less what an unknown target takes up."""
    barrier = pairs.dual / pairs.slack
    shares = barrier * either(goal.wants_cost, 0, 1 / total(barrier))
    return columns - ca.repmat(columns @ shares, 1, barrier.numel())


def _slopes(stage: Stage) -> list[ca.MX]:
    slopes, n = stage.stability.successor_slopes, stage.problem.n
    return [slopes[start : start + n, :] for start in range(0, slopes.size1(), n)]
