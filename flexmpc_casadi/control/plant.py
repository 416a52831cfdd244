"""A linear plant inside the program, so that a closed loop can run without Python."""

from __future__ import annotations

import casadi as ca

from ..program.state import State, Writes, single
from ..solvers.instance import INPUTS, STATES
from .playback import Playback


class LinearPlant(State):
    """The loop sets all but the state before each step."""

    state = single("the true state", STATES)
    A = single("x+ = A x + B u + disturbance", STATES, STATES)
    B = single("x+ = A x + B u + disturbance", STATES, INPUTS)
    disturbance = single("added to the next state", STATES)
    noise = single("added to the measured one", STATES)


def move_plant(playback: Playback, plant: Writes[LinearPlant]) -> None:
    moved = ca.horzcat(plant.A, plant.B) @ ca.vertcat(plant.state, playback.last_input)
    plant.state = moved + plant.disturbance
