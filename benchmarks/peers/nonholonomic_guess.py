"""A first guess for the nonholonomic integrator, whose cheapest ways are arcs at a constant speed."""

from __future__ import annotations

import numpy as np
from harness.nonlinear_cases import NonlinearCase
from scipy.optimize import minimize_scalar

# The angles by which an arc may turn, dense near none and near a whole turn.
_TURNS = 2 * np.pi / (1 + np.exp(-np.linspace(-9, 25, 2000)))


def arc_inputs(case: NonlinearCase, x: np.ndarray) -> np.ndarray:
    """The shortest arc in (x1, x2) that meets the ADC, of those whose chord runs through the origin.

    x3 then changes by twice the area between the arc and its chord.
    """
    N, place = case.horizon, complex(x[0], x[1])
    allowed = np.sqrt(1 - case.epsilon) * np.linalg.norm(x)
    area_per_chord = (N * np.sin(_TURNS / N) - np.sin(_TURNS)) / (2 * np.sin(_TURNS / 2)) ** 2

    def arc(latitude: float) -> tuple[float, float]:
        """The length of a step and the turn, for an end on the ADC's sphere."""
        chord, area = abs(place) - allowed * np.cos(latitude), abs(x[2]) - allowed * np.sin(latitude)
        turn = np.exp(np.interp(np.log(max(area / chord**2, 1e-9)), np.log(area_per_chord), np.log(_TURNS)))
        if turn < np.pi:
            return chord * np.sin(turn / N / 2) / np.sin(turn / 2), turn
        return 2 * np.sin(turn / N / 2) * np.sqrt(area / (N * np.sin(turn / N) - np.sin(turn))), turn

    nearest = np.arccos(min(1, abs(place) / allowed))
    best = minimize_scalar(
        lambda latitude: arc(latitude)[0], bounds=(nearest, np.pi), options={"xatol": 1e-7}
    )
    length, turn = arc(best.x)
    headings = np.angle(-place) - np.copysign(turn, x[2]) * ((np.arange(N) + 0.5) / N - 0.5)
    return length / case.plant.dt * np.column_stack([np.cos(headings), np.sin(headings)])
