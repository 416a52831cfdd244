"""A linear plant inside the program, so that a closed loop can run without Python."""

from __future__ import annotations

import casadi as ca

from ..problem.problem import Problem
from ..problem.sizes import INPUTS, STATES
from ..program.flow import procedure
from ..program.state import Size, State, Writes, single
from .arguments import MEASURED, Arguments
from .playback import Playback

_SENSED = Size(Problem, lambda problem: problem.system.n_outputs if problem.observer else problem.n)


class LinearPlant(State):
    """The loop sets all but the state before each step. Other plants move that state without A and B."""

    state = single("the true state", STATES)
    A = single("x+ = A x + B u + disturbance", STATES, STATES)
    B = single("x+ = A x + B u + disturbance", STATES, INPUTS)
    C = single("y = C x, if there is an observer", MEASURED, STATES)
    disturbance = single("added to the next state", STATES)
    noise = single("added to what is measured", _SENSED)


@procedure
def measure_plant(problem: Problem, plant: LinearPlant, call: Writes[Arguments]) -> None:
    if problem.observer:
        call.measurement = plant.C @ plant.state + plant.noise
    else:
        call.state = plant.state + plant.noise


@procedure
def move_plant(playback: Playback, plant: Writes[LinearPlant]) -> None:
    moved = ca.horzcat(plant.A, plant.B) @ ca.vertcat(plant.state, playback.last_input)
    plant.state = moved + plant.disturbance
