"""The gains that suit the NLP to its solver's absolute tolerances, and when to repeat with better ones."""

from __future__ import annotations

import casadi as ca

from ...problem.stage import Stage, called
from ...program.flow import procedure
from ...program.logic import all_of, any_of, either, equal, not_
from ...program.state import Writes
from ..interface import Goal
from ..multi_start import MultiStart, Start
from .shooting import Gains
from .state import Attempt, LastPlan, Result
from .transcription import Transcription, fields_of

# The solvers' tolerances are absolute, so the objective gets a gain: the one to start with, the size
# that it aims at, and the sizes beyond which a solve is repeated with a better gain.
_FIRST_GAIN, _OBJECTIVE, _SMALLEST_OBJECTIVE, _LARGEST_OBJECTIVE = 100.0, 10.0, 0.2, 1e4
# The gain stops where the objective counts as zero: at least here, and at most there. In between, it
# stops once the least of the weights has this size.
_LEAST_GAIN_LIMIT, _MOST_GAIN_LIMIT, _GAINED_WEIGHT = 1e12, 1e30, 1e6
MOST_REPEATS = 3
# Near another zero of V than the reference, the ADC's rounding is 1e-16 / V_share. With this multiple
# of that share as its gain, it stays below the solvers' tolerance.
_COARSE_ADC = 1e6
# A penalty this far above the cost already acts as a hard constraint,
_LARGEST_PENALTY = 1e8
# unless the plan's other costs are above this, and above this share of its penalties.
_COSTLY_PLAN, _NEGLIGIBLE = 1e3, 1e-6


@procedure
def choose_gains(
    nlp: Transcription,
    stage: Stage,
    goal: Goal,
    last: LastPlan,
    attempt: Writes[Attempt],
    gains: Writes[Gains],
) -> None:
    """For the first attempt."""
    scaled = stage.scaled
    limit = ca.fmin(_GAINED_WEIGHT / stage.least_weight, _MOST_GAIN_LIMIT)
    attempt.gain_limit = ca.fmax(limit, _LEAST_GAIN_LIMIT)
    gains.inverse_penalty_cap, gains.adc = inverse_penalty_cap(stage), 1
    gains.objective = either(attempt.is_warm, last.better_gain, first_gain(goal))
    if nlp.stagewise and nlp.has_adc:
        # Fatrop takes no duals and starts each at 1, so the ADC is scaled to make that the last value.
        gains.adc = either(attempt.is_warm, ca.fmin(ca.fmax(last.multiplier * gains.objective, 1), 1e3), 1)
    if stage.problem.V is not None:
        gains.adc *= either(scaled.is_near_other_zero, ca.fmin(_COARSE_ADC * scaled.V_share, 1), 1)


def first_gain(goal: Goal) -> ca.MX:
    return either(goal.wants_cost, _FIRST_GAIN, _OBJECTIVE)


@procedure
def fit_gain_to_guess(
    nlp: Transcription, stage: Stage, goal: Goal, attempt: Attempt, gains: Writes[Gains]
) -> None:
    """IPOPT drops its first multipliers if they are large, and without them it drops a good guess too."""
    p = nlp.parameters(fields_of(stage, goal, gains))
    objective = called(nlp.nlp, nlp.point(attempt.guess_x, attempt.guess_u, p), p)
    gains.objective *= either(objective > _FIRST_GAIN, ca.fmax(_FIRST_GAIN / objective, 1e-30), 1)


def better_gain(gains: Gains, attempt: Attempt, result: Result) -> ca.MX:
    return ca.fmin(gains.objective * _OBJECTIVE / ca.fmax(result.size, 1e-8), attempt.gain_limit)


def needs_better_gain(
    goal: Goal, gains: Gains, starts: MultiStart, attempt: Attempt, result: Result, converged: ca.MX
) -> ca.MX:
    size, is_first = result.size, equal(attempt.repeats, 0)
    too_large = all_of(
        size > _LARGEST_OBJECTIVE, size < ca.inf, not_(any_of(starts.is_seeded, starts.is_at(Start.QUICK)))
    )
    # An average below the target has told what it had to, however inexact.
    precision_matters = any_of(goal.wants_cost, size > gains.objective * goal.target)
    too_small = all_of(size < _SMALLEST_OBJECTIVE, precision_matters, attempt.better_gain > gains.objective)
    may_improve = either(
        result.is_solved,
        any_of(too_small, result.is_underpenalised, all_of(is_first, not_(converged))),
        all_of(is_first, too_large),
    )
    return all_of(may_improve, attempt.repeats < MOST_REPEATS)


def inverse_penalty_cap(stage: Stage) -> ca.MX:
    """For Gains. All soft rows share one cap, since the optimum depends on the ratios of their weights."""
    units = [stage.row_unit(rows) for rows in stage.problem.rows if rows.soft]
    return ca.mmin(ca.vertcat(*units)) / _LARGEST_PENALTY if units else ca.MX(0)


def is_underpenalised(charged: ca.MX, penalties: ca.MX, unpaid: ca.MX) -> ca.MX:
    """Whether a plan may violate soft rows only because their penalty weight is capped."""
    return all_of(unpaid > 0, charged - penalties > ca.fmax(_COSTLY_PLAN, _NEGLIGIBLE * penalties))
