"""A trial point: a step from the present one, rolled through the model under the local model's feedback.

The feedback keeps an unstable plant near the step. A step of length t leaves (1 - t) of each gap, so from the
first whole step on, every point is a true trajectory.
"""

from __future__ import annotations

import casadi as ca

from ....program.flow import forward, procedure
from ....program.logic import either, total
from ....program.state import State, Writes, flag, per_stage, single
from ..lq_problem import V, Z
from ..recursion import Iterate
from .state import NonlinearProblem, Point, Trial

# A cost below this share of its scale counts as zero.
_ZERO_COST = 1e-9


class Move(State, owner="solvers.riccati.sqp"):
    """The trial to make."""

    step = per_stage("the first solution of the local model. Its last, corrected one is in Iterate", V)
    length = single("the share of it that is taken; 0 for the start, which has no feedback")
    remaining_gap = single("the share of each gap that is left")
    fixes_states = flag("the states are the point's, whatever the gaps then are")
    state_bound = single("the states are clipped at this many units")
    z = single("where the stage before leads", Z)


@procedure
def roll_out_trial(nlp: NonlinearProblem, move: Writes[Move], trial: Writes[Trial]) -> None:
    scaled = nlp.stage.scaled
    move.z = ca.vertcat(scaled.start, *[scaled.start_input] * nlp.stage.problem.has_rate)
    trial.cost, trial.size, trial.violation, trial.average, trial.gaps = 0, 0, 0, 0, 0
    forward(_try_stage)


def _try_stage(
    nlp: NonlinearProblem, point: Point, iterate: Iterate, move: Writes[Move], trial: Writes[Trial]
) -> None:
    stage, lq, nz = nlp.stage, nlp.lq, nlp.lq.shape.nz
    is_step, unit = move.length > 0, nlp.unit[:nz]
    bend = move.length * (iterate.v - move.step)
    planned = point.v + either(is_step, move.length * (move.step + bend), 0)
    z = either(move.fixes_states, planned[:nz], move.z - either(is_step, move.remaining_gap * point.gap, 0))
    z = either(ca.fabs(z) > move.state_bound * unit, ca.sign(z) * move.state_bound * unit, z)
    z = either(stage.index > 0, z, move.z)
    u = lq.inputs_of(planned) + either(is_step, lq.factors.K @ (z - planned[:nz]), 0)
    trial.v, trial.gap = ca.vertcat(z, either(nlp.has_successor, stage.clipped(u), 0)), move.z - z
    trial.gaps += total(ca.fabs(trial.gap) / unit)
    move.z = nlp.successor(trial.v)

    v, built_in = trial.v, nlp.built_in
    cost = ca.dot(v, built_in.c + built_in.H @ v / 2)
    if stage.problem.has_own_cost:
        cost += nlp.own_cost(v)
    if lq.shape.rows:
        trial.excess = lq.apply(v, nlp.functions(v)) - built_in.limit
        trial.violation += nlp.violation(trial.excess)
        cost += nlp.penalties(trial.excess)
    if lq.shape.has_adc:
        trial.share = lq.data.weight * nlp.V(v)
        trial.average += trial.share
    trial.cost += cost
    trial.size += ca.fabs(cost)


@procedure
def accept_trial(nlp: NonlinearProblem, trial: Trial, point: Writes[Point]) -> None:
    forward(_take_trial)
    point.cost, point.average = trial.cost, trial.average
    point.violation, point.gaps = trial.violation, trial.gaps
    least = ca.fmax(trial.average, nlp.goal.target)
    point.size = nlp.objective(trial.size + _ZERO_COST * nlp.lq.data.fineness, least)


def _take_trial(trial: Trial, point: Writes[Point]) -> None:
    point.v, point.gap = trial.v, trial.gap
