"""Whether the proof of a certificate applies to a plan, and if not, why."""

from __future__ import annotations

from enum import IntEnum

from ..program.flow import procedure
from ..program.logic import all_of, cases, either, equal, not_
from ..program.state import State, Writes, flag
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


class Objections(State, owner="algorithm.stability"):
    """What the stability constraint has found against the proof. It leaves at 0 those that it never has."""

    is_outside_region = flag("the plan neither starts in the certified sublevel set nor leads into it")
    is_below_resolution = flag("V is too small beside the motion to be seen to fall")
    is_disturbed = flag("a disturbance has put the rest of the decrease out of reach")
    has_unexpected_mode = flag("the switching has left its class")
    has_no_common_equilibrium = flag("the set-point is none in some mode")


@procedure
def certify(objections: Objections, outcome: Writes[Outcome]) -> None:
    meets_constraint = either(outcome.keeps_old_plan, outcome.is_certified, outcome.meets_constraint)
    outcome.reason = cases(
        (objections.has_unexpected_mode, Reason.UNEXPECTED_MODE),
        (objections.has_no_common_equilibrium, Reason.NO_COMMON_EQUILIBRIUM),
        (objections.is_outside_region, Reason.OUTSIDE_REGION),
        (objections.is_below_resolution, Reason.BELOW_RESOLUTION),
        (objections.is_disturbed, Reason.DISTURBED),
        (not_(all_of(outcome.ok, meets_constraint)), Reason.CONSTRAINT_NOT_MET),
        otherwise=Reason.NONE,
    )
    outcome.is_certified = equal(outcome.reason, Reason.NONE)
