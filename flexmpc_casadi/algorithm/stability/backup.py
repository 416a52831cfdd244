"""The backup plan of a cycle: the certificate's feedback, which meets the ADC wherever the proof holds.

For a stable plant that is the steady input, which under rate bounds is approached step by step. The plan
then mixes this with the user's own, as far as the norm of `envelope` allows. Both meet the constraints, so
the mix does.
"""

from __future__ import annotations

import casadi as ca

from ...problem.problem import Problem
from ...problem.sizes import INPUTS, STATES
from ...problem.stage import Stage
from ...program.flow import at, forward, local, otherwise, procedure, shift, when
from ...program.logic import all_of, either
from ...program.state import Size, State, Writes, per_mode, per_stage, single
from ...solvers.feedback_rollout import Nominal, roll_out_feedback
from ..candidate import accept_if_feasible
from ..check import Check, check_solution
from .envelope import EnvelopeData, norm

# The mix stays this share inside, against rounding.
_MARGIN = 1e-6


_PHASED_GAINS = Size(Problem, lambda problem: problem.n * (problem.length + 1) * problem.backup_phases)


class BackupGains(State):
    """Those of the certificate's feedback. Set from Python by `safeguard_values`."""

    first = per_mode("at the start of a cycle", INPUTS, STATES)
    by_phase = single("for each phase of the schedule, those of all stages", INPUTS, _PHASED_GAINS)


class _Mix(State, private=True):
    users_inputs = per_stage("those of the user's own plan", INPUTS)
    share = single("of these in the plan")
    approach = single("the input on its way to the steady one", INPUTS)


@procedure
def use_backup(stage: Stage, check: Check, mix: Writes[_Mix]) -> None:
    """Accept it if it meets the ADC."""
    mix.share = 0
    _roll_out_mix()
    with when(all_of(check.feasible, check.average <= stage.stability.bound, check.chosen > 0)):
        accept_if_feasible()


@procedure
def use_mix(stage: Stage, data: EnvelopeData, check: Check, mix: Writes[_Mix]) -> None:
    """With the user's own plan in Check, whose first step ends outside the bound on the norm."""
    forward(_keep_users_inputs)
    of_user, is_feasible = local(norm_after_one_step(stage, data)), local(check.feasible)
    mix.share = 0
    _roll_out_mix()
    of_backup = norm_after_one_step(stage, data)
    share = (1 - _MARGIN) * (ca.sqrt(stage.stability.bound) - of_backup) / (of_user - of_backup)
    mix.share = either(all_of(is_feasible, share > 0), ca.fmin(share, 1), 0)
    _roll_out_mix()
    reached = norm_after_one_step(stage, data)
    with when(all_of(check.feasible, reached**2 <= stage.stability.bound)):
        accept_if_feasible()


def norm_after_one_step(stage: Stage, data: EnvelopeData) -> ca.MX:
    """Of the plan in Check."""
    x, u = at(Check.x, 1), at(Check.u, 0)
    return norm(stage, data, x, u)


@procedure
def _roll_out_mix(stage: Stage, mix: Writes[_Mix]) -> None:
    problem, mix.approach = stage.problem, stage.scaled.start_input
    knows_modes = stage.given.phase > 0 if len(problem.modes) > 1 else True
    with when(knows_modes if problem.backup_phases else False):
        if problem.backup_phases:
            shift(Nominal.K, BackupGains.by_phase, ca.fmax(stage.given.phase - 1, 0) * (problem.length + 1))
    with otherwise():
        forward(take_first_gain)
    forward(_mix_inputs)
    roll_out_feedback()
    check_solution()


def take_first_gain(gains: BackupGains, nominal: Writes[Nominal]) -> None:
    nominal.K = gains.first


def _keep_users_inputs(check: Check, mix: Writes[_Mix]) -> None:
    mix.users_inputs = check.u


def _mix_inputs(data: EnvelopeData, mix: Writes[_Mix], nominal: Writes[Nominal]) -> None:
    mix.approach = either(data.input_decay < 1, (1 - data.input_decay) * mix.approach, 0)
    nominal.x = 0
    nominal.u = either(mix.share > 0, mix.share * mix.users_inputs, 0) + (1 - mix.share) * mix.approach
