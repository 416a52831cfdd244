"""How well a point solves the NLP. A graph has no status flag, and a solver's own can be wrong."""

from __future__ import annotations

import casadi as ca

from .transcription import Transcription


def optimality_error(nlp: Transcription) -> ca.Function:
    """The relative error in the optimality conditions, and the objective."""
    w, p = nlp.nlp.mx_in()
    objective, g = nlp.nlp.call([w, p])
    bound_duals, row_duals = ca.MX.sym("bound_duals", w.numel()), ca.MX.sym("row_duals", g.numel())
    lbx, ubx, lbg, ubg = bounds = [ca.MX.sym("bound", size) for size in (w.numel(),) * 2 + (g.numel(),) * 2]
    values, duals = ca.vertcat(w, g), ca.vertcat(bound_duals, row_duals)
    above, below = values - ca.vertcat(lbx, lbg), ca.vertcat(ubx, ubg) - values

    residual = ca.gradient(objective + ca.dot(row_duals, g), w) + bound_duals
    stationarity = ca.norm_1(residual) / w.numel() / (1 + ca.mmax(ca.fabs(duals)))
    distance = ca.fmin(ca.fabs(ca.if_else(duals > 0, below, above)), 1)
    complementarity = ca.dot(ca.fabs(duals), distance) / (
        1 + ca.fabs(objective) + 1e-3 * ca.mmax(ca.fabs(duals))
    )
    violation = ca.mmax(ca.fmax(-ca.fmin(above, below), 0)) / (1 + ca.mmax(ca.fabs(w)))
    error = stationarity + complementarity + 100 * violation
    return nlp.fast(
        ca.Function("optimality_error", [w, p, bound_duals, row_duals, *bounds], [error, objective])
    )
