"""Whether a convex problem's hard constraints can be met at all: a linear program."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...program.machine import BUILD_LOCK
from ...program.memory import Memory
from ..interface import Goal
from .transcription import Transcription

_INFEASIBLE = 2


def constraints_contradict(nlp: Transcription, memory: Memory) -> bool:
    """For the solve that is in `memory`. On such constraints IPOPT often fails without saying why."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    # Without the cost, the ADC and the soft rows have no bounds, and what is left is linear.
    with BUILD_LOCK:
        p = ca.evalf(
            nlp.parameters(lambda field: ca.MX(0 if field is Goal.wants_cost else ca.DM(memory.whole(field))))
        )
        w = ca.MX.sym("w", nlp.nlp.size1_in(0))
        g = nlp.nlp.call([w, ca.MX(p)])[1]
        offset, matrix = ca.Function("rows", [w], [g, ca.jacobian(g, w)]).call([ca.DM(0)])
    lbx, ubx, lbg, ubg, offset = (part.full().ravel() for part in (*nlp.bounds.call([p]), offset))
    bounded = np.isfinite(lbg) | np.isfinite(ubg)
    if not (np.isfinite(offset[bounded]).all() and np.isfinite(matrix.nonzeros()).all()):
        return False
    rows = LinearConstraint(matrix.sparse()[bounded], (lbg - offset)[bounded], (ubg - offset)[bounded])
    return bool(milp(np.zeros(len(lbx)), constraints=rows, bounds=Bounds(lbx, ubx)).status == _INFEASIBLE)
