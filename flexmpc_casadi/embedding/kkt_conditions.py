"""The KKT conditions of the NLP, with a working set of its constraints fixed at their bounds.

The constraints are the variables, followed by the rows g. `sides` has one entry for each: +1 or -1 if it is
fixed at its upper or lower bound, else 0. z stacks the variables w and one dual per constraint.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..problem.stage import called
from ..program.logic import all_of, any_of, cases, either, equal, largest
from ..solvers.nlp.transcription import Transcription

# A constraint this close to its bound, on the scale of the problem, is active.
_ACTIVE = 1e-6
# Keeps K regular where active constraints repeat each other; a second step removes its error.
_REGULARISATION = 1e-10
# Constraints that a step meets within this factor of the first are taken up together.
_TOGETHER = 10.0


class KktConditions:
    """F = 0, where F stacks the gradient of the Lagrangian on the working set.

    Attributes
    ----------
    residual, matrix
        F(z, p, sides), and K = dF/dz.
    at_bounds
        The sides of the constraints that are at a bound at (z, p).
    """

    def __init__(self, nlp: Transcription) -> None:
        self.nlp = nlp
        w, p = nlp.nlp.mx_in()
        objective, g = nlp.nlp.call([w, p])
        lbx, ubx, lbg, ubg = nlp.bounds.call([p])
        values, lower, upper = ca.vertcat(w, g), ca.vertcat(lbx, lbg), ca.vertcat(ubx, ubg)
        above, below = values - lower, upper - values
        is_at_upper = any_of(below < _ACTIVE, equal(lower, upper))
        at_bounds = cases((is_at_upper, 1), (above < _ACTIVE, -1), otherwise=0)

        duals, sides = ca.MX.sym("duals", values.numel()), ca.MX.sym("sides", values.numel())
        z, is_working = ca.vertcat(w, duals), ca.fabs(sides)
        gradient = ca.gradient(objective + ca.dot(is_working * duals, values), w)
        F = ca.vertcat(gradient, cases((sides > 0, -below), (sides < 0, above), otherwise=0))
        hessian = ca.jacobian(gradient, w, {"symmetric": True})
        slopes = ca.diag(is_working) @ ca.jacobian(values, w)
        self._shift = _REGULARISATION * ca.vertcat(ca.DM.ones(w.numel()), -ca.DM.ones(values.numel()))
        K = ca.blockcat(hessian, slopes.T, slopes, ca.diag(is_working - 1)) + ca.diag(self._shift)

        step = ca.MX.sym("step", z.numel())
        motion = ca.jtimes(values, w, step[: w.numel()])
        revised = _revised(
            sides, at_bounds, either(motion > 0, below, above), motion, (z + step)[w.numel() :]
        )
        self.residual = nlp.fast(ca.Function("conditions", [z, p, sides], [F]))
        self.matrix = nlp.fast(ca.Function("matrix", [z, p, sides], [K]))
        self.at_bounds = nlp.fast(ca.Function("at_bounds", [z, p], [at_bounds]))
        self._revised = nlp.fast(ca.Function("revised", [z, p, sides, step], [revised]))
        # Sorted by stage, K is banded but for the ADC.
        blocks = [*nlp.variables, *nlp.variables, *nlp.constraints]
        stages = [np.inf if b.kind == "decrease" else b.stage for b in blocks]
        self._order = np.argsort(np.repeat(stages, [b.size for b in blocks]), kind="stable").tolist()

    def solve(self, K: ca.MX, residual: ca.MX) -> ca.MX:
        order = self._order
        return ca.solve(K[order, order], residual[order], "csparse")[np.argsort(order).tolist()]

    def better_sides(self, z: ca.MX, p: ca.MX, sides: ca.MX) -> ca.MX:
        """`sides` after a round of an active-set method from z; the same if they are the optimum's."""
        K = called(self.matrix, z, p, sides)
        step = -self.solve(K, called(self.residual, z, p, sides))
        return called(self._revised, z, p, sides, step + self.solve(K, self._shift * step))


def _revised(sides: ca.MX, at_bounds: ca.MX, slack: ca.MX, motion: ca.MX, duals: ca.MX) -> ca.MX:
    """Add what the Newton step runs into first. If that is nothing, drop what has a wrong dual."""
    is_passed = all_of(equal(sides, 0), ca.fabs(motion) > slack + _ACTIVE)
    urgency = either(is_passed, ca.fabs(motion) / slack, 0)
    taken_up = either(_TOGETHER * urgency > largest(urgency), ca.sign(motion), sides)
    return either(largest(urgency) > 0, taken_up, either(sides * duals < 0, at_bounds, sides))
