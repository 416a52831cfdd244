"""The settings that the program reads."""

from __future__ import annotations

from enum import IntEnum

from ..program.state import State, flag, single


class NamedRule(IntEnum):
    MAX_DESCENT = 0
    FIRST_DESCENT = 1
    LAST_DESCENT = 2


class Options(State):
    """Set from Python; no kernel assigns them."""

    rule = single("a NamedRule")
    own_rule = flag("Python has the last word on the steps")
    relax = flag("where no plan meets the ADC, the nearest is used")
    has_certificate = flag("one fits the controller")
    warns = flag("Python is to hear of the next plan that does without the ADC")
    warm_start = flag("a solve may start from the last")
    replan_tolerance = single("the share by which the state may miss its prediction")
