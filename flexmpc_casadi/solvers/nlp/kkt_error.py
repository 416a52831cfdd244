"""How well a point meets the KKT conditions. A graph has no status flag, and a solver's own can be wrong."""

from __future__ import annotations

import casadi as ca

from ...program.logic import any_of, either, equal, every, is_finite, not_
from .transcription import Transcription, indices

# The error in the KKT conditions, and the relative gap, up to which a point counts as a solution.
KKT_TOLERANCE = 1e-6
# A little more than IPOPT's `bound_push`.
_PUSH = 0.011
# The share of the largest multiplier that the linear algebra leaves in the residual.
_ROUNDING = 1e-12
# An objective counts as no smaller than it is this share of the plan away.
_NEARBY = 1e-4


def kkt_error(nlp: Transcription) -> ca.Function:
    """The relative error in the KKT conditions, the gap, the objective, and its size.

    The error is infinite where a value or a derivative is no number. The gap is how much a move of the plan's
    own size can lower the objective. Unlike the error, it is not excused by large multipliers.

    The user's cost may vanish on a plan that does not, as at an angle of 2 pi. A gain that suited the value
    would lift the rounding of its slope above any tolerance. The size allows for that.
    """
    w, p = nlp.nlp.mx_in()
    objective, g = nlp.nlp.call([w, p])
    bound_duals, row_duals = ca.MX.sym("bound_duals", w.numel()), ca.MX.sym("row_duals", g.numel())
    lbx, ubx, lbg, ubg = bounds = [ca.MX.sym("bound", size) for size in (w.numel(),) * 2 + (g.numel(),) * 2]
    slope = ca.gradient(objective + ca.dot(row_duals, g), w)
    # Fatrop's duals of the bounds are whatever the others leave.
    on_bounds = -slope if nlp.stagewise else bound_duals
    values, duals = ca.vertcat(w, g), ca.vertcat(on_bounds, row_duals)
    above, below = values - ca.vertcat(lbx, lbg), ca.vertcat(ubx, ubg) - values

    residual = slope + on_bounds
    stationarity = ca.norm_1(residual) / w.numel() / (1 + ca.mmax(ca.fabs(duals)))
    distance = ca.fmin(ca.fabs(ca.if_else(duals > 0, below, above)), 1)
    complementarity = ca.dot(ca.fabs(duals), distance) / (
        1 + ca.fabs(objective) + 1e-3 * ca.mmax(ca.fabs(duals))
    )
    violation = ca.mmax(ca.fmax(-ca.fmin(above, below), 0)) / (1 + ca.mmax(ca.fabs(w)))
    is_a_number = is_finite(ca.vertcat(objective, values, slope, residual))
    error = either(is_a_number, stationarity + complementarity + 100 * violation, ca.inf)
    beyond_rounding = ca.fmax(ca.fabs(residual) - _ROUNDING * ca.mmax(ca.fabs(duals)), 0)
    # A slack that costs next to nothing may be huge, and says nothing of the plan's size.
    move = ca.MX.ones(w.numel())
    plan = indices(nlp.variables, "states") + indices(nlp.variables, "inputs")
    move[plan] += ca.fabs(w[plan])
    gap = ca.dot(ca.fabs(duals), distance) + ca.dot(beyond_rounding, move)
    size = ca.fabs(objective)
    if not nlp.problem.is_convex:
        nearby = ca.fabs(nlp.nlp.call([(1 + _NEARBY) * w, p])[0])
        size = either(nearby < ca.inf, ca.fmax(size, nearby - size), size)
    return nlp.fast(
        ca.Function("kkt_error", [w, p, bound_duals, row_duals, *bounds], [error, gap, objective, size])
    )


def has_moved(start: ca.MX, end: ca.MX, lower: ca.MX, upper: ca.MX) -> ca.MX:
    """Whether a solver has done more than push its start off the bounds."""
    is_pushed = ca.fmin(start - lower, upper - start) < _PUSH * ca.fmax(ca.fabs(start), 1)
    return not_(every(any_of(equal(start, end), is_pushed)))
