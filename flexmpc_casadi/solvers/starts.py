"""What the solvers of nonconvex problems share about their starts."""

from __future__ import annotations

import casadi as ca

from ..program.logic import either
from ..program.state import Expression
from .stage import Stage

MOST_RESTARTS = 1000


def seeded_input(stage: Stage, restart: ca.MX, index: Expression) -> tuple[ca.MX, ca.MX]:
    """The scaled input of a seeded guess at one stage, and the size of that guess in units."""
    p = stage.problem.p
    # Some systems need inputs of the order of |x|, others of its root. Restarts try both.
    size = either(ca.fmod(restart, 2), ca.sqrt(stage.scaled.inverse_scale), 1) * 3 ** -ca.fmod(restart, 3)
    counter = ca.DM(range(1, p + 1)) + p * (index + 1009 * restart)
    scattered = 2 * ca.fmod(ca.fabs(1e4 * ca.sin(counter)), 1) - 1
    return size * stage.data.input_unit * scattered, size
