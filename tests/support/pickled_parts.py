"""One of each public part that can be pickled.

samples/parts_v1.pickle is `pickle.dumps(parts(folder))` from the release that named classes by module path.
"""

import casadi as ca
import numpy as np

import flexmpc_casadi as fm


def parts(folder):
    cart = fm.LinearSystem([[1, 0.5], [0, 1]], [0.125, 0.5], 0.5, state_names=["position", "speed"])
    switched = fm.SwitchedSystem([cart, fm.LinearSystem(cart.A, -cart.B)], [0, 0, 1])
    cost, limits = fm.Cost(Q=1, R=1, input_l1=0.1), fm.Constraints(-1, 1, x_max=[None, 2])
    switching = fm.Switching(min_dwell=2, transitions={0: [0, 1], 1: [0, 1]})
    decrease = fm.design_weights(cart, order=6, constraints=limits)
    decrease.certificate.save(folder / "certificate.json")
    run = fm.FlexMPC(cart, cost, decrease, 8, limits, solver="ipopt").simulate([0.3, 0], 5)
    infeasible = fm.InfeasibleError("no plan", "decrease")
    infeasible.run = run
    return {
        "linear": cart,
        "switched": switched,
        "time_varying": fm.TimeVaryingSystem(np.array([cart.A, cart.A.T]), cart.B),
        "nonlinear": fm.NonlinearSystem.from_ode(lambda x, u: [x[1], ca.sin(x[0]) + u], 2, 1, 0.1),
        "cost": cost,
        "constraints": limits,
        "decrease": decrease,
        "trajectory": fm.Trajectory([[0, 0], [0.125, 0.5]], [1]),
        "switching": switching,
        "certificate": fm.design_weights(switched, order=4, switching=switching).certificate,
        "constrained_certificate": decrease.certificate,
        "failed_certificate": fm.certify(cart, fm.AverageDecrease(weights=[1]), gains=[0, 0]),
        "loaded_certificate": fm.load_certificate(folder / "certificate.json"),
        "run": run,
        "check": fm.check_decrease(cart, decrease, samples=2),
        "error": fm.FlexMPCError("failed"),
        "infeasible": infeasible,
        "solver_error": fm.SolverError("too slow", "time_limit"),
        "design_error": fm.DesignError("no weights"),
    }
