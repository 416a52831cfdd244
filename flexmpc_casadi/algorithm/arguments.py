"""The arguments of one call of `solve` or `step`, as the program sees them."""

from __future__ import annotations

from enum import IntEnum

import casadi as ca

from ..problem.problem import Problem
from ..problem.sizes import DISTURBANCES, INPUTS, INTEGRATING, OUTPUTS, STATES
from ..program.logic import all_of, any_of, cases, either, equal
from ..program.state import Size, State, flag, per_stage, single

MEASURED = Size(Problem, lambda problem: problem.system.n_outputs * bool(problem.observer))
_LAST_MODE = Size(Problem, lambda problem: problem.preview == 0)
_ASSUMED_MODE = Size(Problem, lambda problem: problem.has_limited_preview)

# In place of a mode beyond a limited preview: the one before it lasts, as far as it may.
NO_GUESS = -1


class Source(IntEnum):
    """Where the reference comes from."""

    ORIGIN = 0
    GIVEN = 1
    TARGET = 2


class Arguments(State, owner="algorithm", packed=True):
    """As the caller gave them. An optional one counts only while its flag is set, so it is never cleared."""

    has_x_ref = flag("there is a reference other than the origin")
    has_u_ref = flag("its inputs are given too")
    has_u_prev = flag("`u_prev` overrides the last input applied")
    has_guess = flag("`guess` is given")
    has_y_ref = flag("the reference is given as outputs")
    has_d = flag("there are measured disturbances")
    is_trajectory = flag("x_ref need not be an equilibrium")
    mode = per_stage("the announced modes; that of the last stage is not used")
    phase = single("1 + the place in the repeating schedule that the modes come from; 0 if there is none")
    last_mode = single("1 + the mode of the step before; 0 if it is not given", _LAST_MODE)
    x_ref = per_stage("the reference states", STATES)
    u_ref = per_stage("the reference inputs", INPUTS)
    y_ref = per_stage("the reference outputs", OUTPUTS)
    d = per_stage("the measured disturbances", DISTURBANCES)
    state = single("the measured state, or the observer's estimate", STATES)
    measurement = single("the outputs for the observer; NaN where one is missing", MEASURED)
    integrating = single("its estimate of the integrating disturbances", INTEGRATING)
    u_prev = single("the input before this one", INPUTS)
    guess = per_stage("inputs for IPOPT or Fatrop to start from", INPUTS)
    assumed_mode = per_stage(
        "with a limited preview, `mode` with a guess for each unknown one", _ASSUMED_MODE
    )

    @property
    def planned_mode(self) -> ca.MX:
        return self.assumed_mode if self.assumed_mode.numel() else self.mode

    @property
    def played(self) -> ca.MX:
        """The mode of the step before, or -1."""
        return self.last_mode - 1

    @property
    def outputs_asked(self) -> ca.MX:
        return either(self.has_y_ref, self.y_ref, 0) if self.y_ref.numel() else self.y_ref

    @property
    def disturbances(self) -> ca.MX:
        return either(self.has_d, self.d, 0) if self.d.numel() else self.d

    @property
    def all_disturbances(self) -> ca.MX:
        """The measured disturbances of the stage, and the integrating ones."""
        return ca.vertcat(self.disturbances, self.integrating)

    def is_disturbed(self, problem: Problem) -> ca.MX:
        return any_of(problem.n_integrating > 0, self.has_d if problem.system.n_disturbances else False)

    def source(self, problem: Problem) -> ca.MX:
        """A Source."""
        if not problem.has_targets:
            return either(self.has_x_ref, Source.GIVEN, Source.ORIGIN)
        return cases(
            (self.has_x_ref, Source.GIVEN),
            (self.has_y_ref, Source.TARGET),
            (self.is_disturbed(problem), Source.TARGET if problem.settles else Source.GIVEN),
            otherwise=Source.ORIGIN,
        )


# By the name of each optional signal, its field and its flag.
SIGNALS = {
    "x_ref": (Arguments.x_ref, Arguments.has_x_ref),
    "u_ref": (Arguments.u_ref, Arguments.has_u_ref),
    "y_ref": (Arguments.y_ref, Arguments.has_y_ref),
    "d": (Arguments.d, Arguments.has_d),
}


def is_mode(problem: Problem, mode: ca.MX) -> ca.MX:
    return all_of(mode >= 0, mode < len(problem.modes), equal(mode, ca.floor(mode)))
