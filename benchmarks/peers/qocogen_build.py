"""Generate and compile one QOCOGEN solver in the working directory, from a cone program on stdin.

It is a process of its own so that a build which takes too long can be stopped.
"""

import pickle
import sys

import cvxpy as cp
import numpy as np
from cvxpygen import cpg
from scipy import sparse


def cone_problem(P, A, G, orthant, cones, weighs_hessian) -> cp.Problem:
    def parameter(name: str, size: int) -> cp.Parameter:
        return cp.Parameter(size, name=name, value=np.ones(size))

    z = cp.Variable(P.shape[0], name="z")
    quadratic = cp.quad_form(z, P + sparse.triu(P, 1).T, assume_PSD=True) / 2
    if weighs_hessian:
        quadratic = cp.Parameter(name="hessian_weight", nonneg=True, value=1.0) * quadratic
    h, G = parameter("h", G.shape[0]), G.tocsr()
    constraints = [A @ z == parameter("b", A.shape[0])] if A.shape[0] else []
    if orthant:
        constraints.append(G[:orthant] @ z <= h[:orthant])
    for end, size in zip(orthant + np.cumsum(cones), cones, strict=True):
        slack = h[end - size : end] - G[end - size : end] @ z
        constraints.append(cp.SOC(slack[0], slack[1:]))
    return cp.Problem(cp.Minimize(quadratic + parameter("c", z.size) @ z), constraints)


if __name__ == "__main__":
    package = sys.argv[1]
    problem = cone_problem(**pickle.load(sys.stdin.buffer))
    cpg.generate_code(problem, code_dir=package, solver="QOCOGEN", prefix=package)
