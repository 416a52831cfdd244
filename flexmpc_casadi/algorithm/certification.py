"""Whether the proof of a certificate applies to a plan, and if not, why."""

from __future__ import annotations

from enum import IntEnum

from ..problem.instance import Parameters
from ..program.flow import procedure
from ..program.logic import all_of, cases, either, equal, not_
from ..program.state import State, Writes, flag
from .options import Options
from .outcome import Outcome


class Reason(IntEnum):
    """Pickled plans store these numbers."""

    NONE = 0
    CONSTRAINT_NOT_MET = 1
    OUTSIDE_REGION = 2
    BELOW_RESOLUTION = 3
    DISTURBED = 4
    UNEXPECTED_MODE = 5
    NO_COMMON_EQUILIBRIUM = 6
    INADMISSIBLE_REFERENCE = 7
    MOVING_REFERENCE = 8
    NO_REGION = 9
    NO_CERTIFICATE = 10
    UNCOVERED_MODES = 11
    CHANGED_MODES = 12
    SEARCH_CUT_SHORT = 13


class Objections(State, owner="algorithm.stability"):
    """What the stability constraint has found against the proof. It leaves at 0 those that it never has."""

    is_outside_region = flag("the plan neither starts in the certified sublevel set nor leads into it")
    has_no_region = flag("there is no such set about this reference")
    is_cut_short = flag("a limit on the solver has ended the search for a plan into that set")
    is_inadmissible = flag("the reference violates a constraint")
    is_below_resolution = flag("V is too small beside the motion to be seen to fall")
    is_disturbed = flag("a disturbance has put the rest of the decrease out of reach")
    allows_disturbance = flag("the proof allows for that")
    has_changed_modes = flag("those of the cycle are not as they were announced")
    has_unexpected_mode = flag("the switching has left its class")
    has_no_common_equilibrium = flag("the set-point is none in some mode")


@procedure
def certify(options: Options, given: Parameters, objections: Objections, outcome: Writes[Outcome]) -> None:
    """Only Python knows whether announced modes are covered, and adds that reason."""
    meets_constraint = all_of(
        outcome.ok, either(outcome.keeps_old_plan, outcome.is_on_track, outcome.meets_constraint)
    )
    is_outside = objections.is_outside_region
    of_premises = cases(
        (objections.has_unexpected_mode, Reason.UNEXPECTED_MODE),
        (objections.has_no_common_equilibrium, Reason.NO_COMMON_EQUILIBRIUM),
        (objections.is_inadmissible, Reason.INADMISSIBLE_REFERENCE),
        (all_of(is_outside, given.misses_dynamics), Reason.MOVING_REFERENCE),
        (all_of(is_outside, objections.has_no_region), Reason.NO_REGION),
        (all_of(is_outside, objections.is_cut_short), Reason.SEARCH_CUT_SHORT),
        (is_outside, Reason.OUTSIDE_REGION),
        (objections.is_below_resolution, Reason.BELOW_RESOLUTION),
        otherwise=Reason.NONE,
    )
    outcome.is_on_track = all_of(
        equal(of_premises, Reason.NONE), meets_constraint, not_(objections.is_disturbed)
    )
    outcome.reason = cases(
        (not_(options.has_certificate), Reason.NO_CERTIFICATE),
        (of_premises, of_premises),
        (outcome.is_on_track, Reason.NONE),
        (objections.has_changed_modes, Reason.CHANGED_MODES),
        (all_of(outcome.ok, objections.allows_disturbance), Reason.NONE),
        (objections.is_disturbed, Reason.DISTURBED),
        otherwise=Reason.CONSTRAINT_NOT_MET,
    )
