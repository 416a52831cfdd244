"""A trial point: a step from the present one, rolled through the model under the local form's feedback.

The feedback keeps an unstable plant near the step. A step of length t leaves (1 - t) of each gap, so from the
first whole step on, every point is a true trajectory.
"""

from __future__ import annotations

import casadi as ca

from ....program.logic import either, total
from ....program.state import State, Writes, flag, per_stage, single
from ....program.statements import Body, Forward, Once
from ..form import V, Z
from ..recursion import Factors, Iterate
from .state import Point, Task, Trial

# A cost below this share of its scale counts as zero.
_ZERO_COST = 1e-9


class Move(State, owner="solvers.riccati.sqp"):
    """The trial to make."""

    step = per_stage("the first solution of the local form. Its last, corrected one is in Iterate", V)
    length = single("the share of it that is taken; 0 for the start, which has no feedback")
    kept_gap = single("the share of each gap that is left")
    holds_states = flag("the states are the point's, whatever the gaps then are")
    reach = single("the states are clipped at this many units")
    z = single("where the stage before leads", Z)


def _begin_trial(task: Task, move: Writes[Move], trial: Writes[Trial]) -> None:
    scaled = task.stage.scaled
    move.z = ca.vertcat(scaled.start, *[scaled.start_input] * task.stage.problem.has_rate)
    trial.cost, trial.size, trial.violation, trial.average, trial.gaps = 0, 0, 0, 0, 0


def _try_stage(
    task: Task, point: Point, factors: Factors, iterate: Iterate, move: Writes[Move], trial: Writes[Trial]
) -> None:
    stage, form, nz = task.stage, task.form, task.form.shape.nz
    is_step, unit = move.length > 0, task.unit[:nz]
    bend = move.length * (iterate.v - move.step)
    planned = point.v + either(is_step, move.length * (move.step + bend), 0)
    z = either(move.holds_states, planned[:nz], move.z - either(is_step, move.kept_gap * point.gap, 0))
    z = either(ca.fabs(z) > move.reach * unit, ca.sign(z) * move.reach * unit, z)
    z = either(stage.index > 0, z, move.z)
    u = form.inputs_of(planned) + either(is_step, factors.K @ (z - planned[:nz]), 0)
    trial.v, trial.gap = ca.vertcat(z, either(task.has_successor, stage.clipped(u), 0)), move.z - z
    trial.gaps += total(ca.fabs(trial.gap) / unit)
    move.z = task.successor(trial.v)

    v, whole = trial.v, task.whole
    cost = ca.dot(v, whole.c + whole.H @ v / 2)
    if stage.problem.has_own_cost:
        cost += task.own_cost(v)
    if form.shape.rows:
        trial.excess = form.apply(v, task.functions(v)) - whole.limit
        trial.violation += task.violation(trial.excess)
        cost += task.penalties(trial.excess)
    if form.shape.has_adc:
        trial.share = form.data.weight * task.level(v)
        trial.average += trial.share
    trial.cost += cost
    trial.size += ca.fabs(cost)


def _take_trial(trial: Trial, point: Writes[Point]) -> None:
    point.v, point.gap = trial.v, trial.gap


def _take_totals(task: Task, trial: Trial, point: Writes[Point]) -> None:
    point.cost, point.violation, point.average, point.gaps = (
        trial.cost,
        trial.violation,
        trial.average,
        trial.gaps,
    )
    least = ca.fmax(trial.average, task.goal.target)
    point.size = task.objective(trial.size + _ZERO_COST * task.form.data.fineness, least)


TRY: Body = [Once(_begin_trial), Forward(_try_stage)]
ACCEPT: Body = [Forward(_take_trial), Once(_take_totals)]
