"""The multi-start of the SQP and the NLP: the order of the starts, their guesses, and when they agree."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum

import casadi as ca

from ..problem.instance import StartPolicy
from ..problem.stage import Stage
from ..program.logic import all_of, any_of, cases, either, equal, largest, not_
from ..program.state import Expression, State, flag, single
from .interface import Goal

MOST_RESTARTS = 1000
# A minimum counts as the least once this many starts have ended this near it.
_AGREEING_STARTS, _AGREEMENT = 3, 1e-6
# A row of relaxed plans goes on without agreement while the state stays within this share of its size of
# the last plan; but where V does not fall, only for this many solves.
_ON_PLAN, _TRUSTED_SOLVES = 0.1, 10


class Start(IntEnum):
    """In the order in which they are tried. The seeded restarts follow as 1, 2, and so on."""

    LAST_PLAN = -4
    # The solver's last solution, which is feasible for this goal.
    RESUMED = -3
    # COLD with bolder options.
    QUICK = -2
    COLD = -1
    # Where local solutions differ, the shape of the last one is worth having even once it is played out.
    PLAYED_OUT_PLAN = 0


class MultiStart(State, owner="solvers"):
    """A least average gives up the guarantee, so several starts must agree on it first."""

    is_offered = single("1 for each Start that this solve has", len(Start))
    start = single("the present Start, or the number of the restart")
    least = single("the least objective that a start has converged to, or inf")
    agreeing = single("how many have converged to it")
    is_on_plan = flag("the last plan was relaxed, and has led to this state")

    def is_at(self, start: Start) -> ca.MX:
        return equal(self.start, start)

    @property
    def is_seeded(self) -> ca.MX:
        return self.start > 0

    @property
    def following(self) -> ca.MX:
        """The next start that there is."""
        later = [(all_of(self.start < start, self.is_offered[i]), start) for i, start in enumerate(Start)]
        return cases(*later, otherwise=ca.fmax(self.start + 1, 1))

    def begin(self, offered: Mapping[Start, Expression]) -> None:
        """Go to the first of them."""
        self.is_offered = ca.vertcat(*(ca.MX(offered.get(start, False)) for start in Start))
        self.start = min(Start) - 1
        self.start, self.least, self.agreeing = self.following, ca.inf, 0

    def cold_input(self, stage: Stage) -> ca.MX:
        """At one stage, scaled: a restart's seeded input, or else the user's guess, or else the reference."""
        given, p = stage.given, stage.problem.p
        counter = ca.DM(range(1, p + 1)) + p * (stage.index + 1009 * self.start)
        scattered = 2 * ca.fmod(ca.fabs(1e4 * ca.sin(counter)), 1) - 1
        return cases(
            (self.is_seeded, _seeded_size(stage, self.start) * stage.data.input_unit * scattered),
            (given.has_guess, (given.guess - given.u_ref) * stage.scaled.inverse_scale),
            otherwise=0,
        )

    def rollout_bound(self, stage: Stage) -> ca.MX:
        """The states under such inputs are clipped at this many units."""
        return 10 * ca.fmax(either(self.is_seeded, _seeded_size(stage, self.start), 1), 1)

    def note_last_plan(self, stage: Stage, policy: StartPolicy, continues: ca.MX, planned: ca.MX) -> None:
        """`planned` is where the last plan was to lead, if that `continues`."""
        is_near = largest(ca.fabs(planned - stage.scaled.start) / stage.data.state_unit) < _ON_PLAN
        self.is_on_plan = all_of(policy.relaxed_before > 0, continues, is_near)

    def needs_agreement(self, stage: Stage, goal: Goal, policy: StartPolicy, average: ca.MX) -> ca.MX:
        """Whether the present start's local minimum of the average does."""
        lowers_V = average < goal.adc_scale * stage.scaled.initial_V
        is_trusted = all_of(
            self.is_on_plan,
            self.is_at(Start.LAST_PLAN),
            any_of(lowers_V, ca.fmod(policy.relaxed_before, _TRUSTED_SOLVES) > 0),
        )
        return all_of(policy.may_relax, not_(any_of(average <= goal.target, is_trusted)))

    def note_minimum(self, counts: ca.MX, objective: ca.MX) -> ca.MX:
        """Note what a start has converged to, if it `counts`. Returns whether enough agree on the least."""
        agrees = all_of(counts, ca.fabs(objective - self.least) <= _AGREEMENT * ca.fabs(objective))
        is_less = all_of(counts, objective < self.least)
        self.agreeing = cases((agrees, self.agreeing + 1), (is_less, 1), otherwise=self.agreeing)
        self.least = either(is_less, objective, self.least)
        return self.agreeing >= _AGREEING_STARTS


def cold_state(stage: Stage) -> ca.MX:
    """The reference, unless V has another zero near the state."""
    scaled = stage.scaled
    return ca.MX(0) if stage.problem.V is None else either(scaled.is_near_other_zero, scaled.start, 0)


def _seeded_size(stage: Stage, restart: ca.MX) -> ca.MX:
    """Some systems need inputs of the order of |x|, others of its root. Restarts try both."""
    return either(ca.fmod(restart, 2), ca.sqrt(stage.scaled.inverse_scale), 1) * 3 ** -ca.fmod(restart, 3)
