"""What the solvers of nonconvex problems share about their starts."""

from __future__ import annotations

import casadi as ca

from ..problem.instance import StartPolicy
from ..problem.stage import Stage
from ..program.logic import all_of, any_of, cases, either, largest
from ..program.state import Expression, State, Writes, flag, single
from .interface import Goal

MOST_RESTARTS = 1000
# A minimum counts as the least once this many starts have ended this near it.
_WITNESSES, _AGREEMENT = 3, 1e-6
# A row of relaxed plans goes on without them while the state stays within this share of its size of the
# last plan; but where V does not fall, only for this many solves.
_ON_PLAN, _TRUSTED_SOLVES = 0.1, 10


class Least(State, owner="solvers"):
    """The best local minimum so far. One of the average is confirmed before the guarantee is given up."""

    objective = single("the least that a start has converged to, or inf")
    witnesses = single("how many have converged to it")
    is_on_plan = flag("the last plan was relaxed, and has led to this state")


def seeded_input(stage: Stage, restart: ca.MX, index: Expression) -> tuple[ca.MX, ca.MX]:
    """The scaled input of a seeded guess at one stage, and the size of that guess in units."""
    p = stage.problem.p
    # Some systems need inputs of the order of |x|, others of its root. Restarts try both.
    size = either(ca.fmod(restart, 2), ca.sqrt(stage.scaled.inverse_scale), 1) * 3 ** -ca.fmod(restart, 3)
    counter = ca.DM(range(1, p + 1)) + p * (index + 1009 * restart)
    scattered = 2 * ca.fmod(ca.fabs(1e4 * ca.sin(counter)), 1) - 1
    return size * stage.data.input_unit * scattered, size


def cold_state(stage: Stage) -> ca.MX:
    """The reference, unless V has another zero near the state."""
    scaled = stage.scaled
    return ca.MX(0) if stage.problem.V is None else either(scaled.is_near_other_zero, scaled.start, 0)


def begin_hearing(
    stage: Stage, policy: StartPolicy, least: Writes[Least], continues: ca.MX, planned: ca.MX
) -> None:
    """`planned` is where the last plan was to lead, if that `continues`."""
    least.objective, least.witnesses = ca.inf, 0
    is_near = largest(ca.fabs(planned - stage.scaled.start) / stage.data.state_unit) < _ON_PLAN
    least.is_on_plan = all_of(policy.relaxed_before > 0, continues, is_near)


def hear(least: Writes[Least], counts: ca.MX, objective: ca.MX) -> ca.MX:
    """Note what a start has converged to, if it `counts`. Returns whether the least is confirmed."""
    agrees = all_of(counts, ca.fabs(objective - least.objective) <= _AGREEMENT * ca.fabs(objective))
    is_less = all_of(counts, objective < least.objective)
    least.witnesses = cases((agrees, least.witnesses + 1), (is_less, 1), otherwise=least.witnesses)
    least.objective = either(is_less, objective, least.objective)
    return least.witnesses >= _WITNESSES


def needs_no_witness(
    stage: Stage, goal: Goal, policy: StartPolicy, least: Least, average: ca.MX, is_from_last_plan: ca.MX
) -> ca.MX:
    """Of a local minimum of the average."""
    lowers_V = average < goal.adc_scale * stage.scaled.initial_V
    is_trusted = all_of(
        least.is_on_plan,
        is_from_last_plan,
        any_of(lowers_V, ca.fmod(policy.relaxed_before, _TRUSTED_SOLVES) > 0),
    )
    return any_of(average <= goal.target, is_trusted)
