"""A convex problem by its coefficients, which are worked out once per call and not at each iteration."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from .transcription import Transcription, indices

# Up to this many coefficients, scalar expressions are faster than products of matrices.
_FEW = 600


class QuadraticForm:
    """The same NLP as  f = f_0 + c'w + w'Hw / 2  and  g = g_0 + Jw,  plus  w'Cw / 2  in the ADC's row.

    Attributes
    ----------
    coefficients
        From the parameters of the transcription to those of `nlp`.
    derivatives
        Options for ``nlpsol``. It would find these matrices one column at a time.
    """

    def __init__(self, nlp: Transcription) -> None:
        adc = indices(nlp.constraints, "decrease")
        self.coefficients, patterns = _coefficients(nlp, adc)
        w, p = ca.MX.sym("w", nlp.nlp.size1_in(0)), ca.MX.sym("p", self.coefficients.nnz_out(0))
        ends = np.cumsum([0, *(pattern.nnz() for pattern in patterns)]).tolist()
        f_0, c, H, g_0, J, C = (
            ca.MX(pattern, p[start:end]) if end > start else ca.MX(pattern)
            for pattern, start, end in zip(patterns, ends, ends[1:], strict=False)
        )
        weight, duals = ca.MX.sym("weight"), ca.MX.sym("duals", g_0.numel())
        row = ca.DM(ca.Sparsity.triplet(g_0.numel(), 1, adc, [0] * len(adc)), 1)
        Hw, Cw = H @ w, C @ w
        f = ca.densify(f_0 + ca.dot(w, c + Hw / 2))
        g = ca.densify(g_0 + J @ w + row * ca.dot(w, Cw) / 2)
        # Only where C has entries, or the ADC's row would be full.
        slope = ca.project(Cw, ca.sum2(ca.DM(patterns[-1], 1)).sparsity())
        hessian = weight * ca.triu(H) + ca.dot(row, duals) * ca.triu(C)

        def fast(function: ca.Function) -> ca.Function:
            return function.expand() if p.numel() <= _FEW else function

        self.nlp = fast(ca.Function("nlp", [w, p], [f, g], ["x", "p"], ["f", "g"]))
        self.derivatives = {
            "grad_f": fast(ca.Function("nlp_grad_f", [w, p], [f, ca.densify(c + Hw)])),
            "jac_g": fast(ca.Function("nlp_jac_g", [w, p], [g, J + row @ slope.T])),
            "hess_lag": fast(ca.Function("nlp_hess_l", [w, p, weight, duals], [hessian])),
        }


def _coefficients(nlp: Transcription, adc: list[int]) -> tuple[ca.Function, list[ca.Sparsity]]:
    """Their nonzeros in one vector, and their patterns."""
    symbols: Any = nlp.nlp.sx_in() if nlp.nlp.is_a("SXFunction") else nlp.nlp.mx_in()
    w, p = symbols
    f, g = nlp.nlp.call([w, p], True, False)
    H, c = ca.hessian(f, w)
    C = ca.hessian(g[adc], w)[0] if adc else type(w)(*H.shape)
    parts = [f, c, H, g, ca.jacobian(g, w), C]
    entries = ca.Function("entries", [w, p], [ca.veccat(*(part.nz[:] for part in parts))])
    at_zero = entries.call([type(w).zeros(w.numel()), p])
    # On a graph, the search for common subexpressions would take longer than all the rest.
    options = {"cse": isinstance(w, ca.SX)}
    return ca.Function("coefficients", [p], at_zero, options), [part.sparsity() for part in parts]
