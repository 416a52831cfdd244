"""An outer optimisation tunes the input weight R by differentiating through the closed loop.

The controller of a positioning stage has a short horizon and a quadratic cost. What counts in the end is
different: the tracking error and the heat in the motor over a whole move. `to_step_function` makes R an
input of the controller, so that this score is a CasADi expression in R, and `Opti` can minimise it.
"""

import sys

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import flexmpc_casadi as fm

DT, MASS, FRICTION = 0.1, 1.0, 0.5  # SI units
HEAT_PRICE = 0.2
START, STEPS = [1.0, 0.0], 40
FIRST_WEIGHT, LOWEST_WEIGHT, HIGHEST_WEIGHT = 0.015, 0.01, 1.0


def controller(input_weight):
    system = fm.LinearSystem.from_continuous([[0, 1], [0, -FRICTION / MASS]], [0, 1 / MASS], DT)
    decrease = fm.design_weights(system, order=4, cost=fm.Cost(Q=[1, 0.1], R=1))
    cost = fm.Cost(Q=[1, 0], R=input_weight)
    # The score jumps wherever a plan changes its number of steps, which can trap the outer solver in a
    # local minimum. With this rule nearly every plan has four.
    return fm.FlexMPC(system, cost, decrease, horizon=10, rule="last_descent")


def closed_loop_score(mpc):
    """The score of one move, and whether every solve succeeded, as a function of R."""
    step = mpc.to_step_function(inputs=["R"], compile=True)
    weight = ca.MX.sym("R")
    x, memory, score, all_ok = ca.DM(START), ca.DM.zeros(step.size_in("memory")), 0, 1
    for _ in range(STEPS):
        out = step(x=x, memory=memory, R=weight)
        score += DT * (x[0] ** 2 + HEAT_PRICE * out["u"] ** 2)
        x = mpc.system.A @ x + mpc.system.B @ out["u"]
        memory, all_ok = out["memory_next"], all_ok * out["ok"]
    return ca.Function("score", [weight], [score, all_ok])


def main():
    score = closed_loop_score(controller(FIRST_WEIGHT))
    opti = ca.Opti()
    log_weight = opti.variable()  # R spans decades
    opti.minimize(score(ca.exp(log_weight))[0])
    opti.subject_to(opti.bounded(np.log(LOWEST_WEIGHT), log_weight, np.log(HIGHEST_WEIGHT)))
    opti.set_initial(log_weight, np.log(FIRST_WEIGHT))
    ipopt_options = {"hessian_approximation": "limited-memory", "print_level": 0, "sb": "yes"}
    opti.solver("ipopt", {"print_time": False}, ipopt_options)
    solution = opti.solve()
    best_weight = float(np.exp(solution.value(log_weight)))
    best_score, all_ok = map(float, score(best_weight))
    first_score = float(score(FIRST_WEIGHT)[0])
    results = {"weight": best_weight, "score": best_score, "ok": bool(all_ok), "first_score": first_score}

    figure, axes = plt.subplots(layout="constrained")
    weights = np.geomspace(LOWEST_WEIGHT, HIGHEST_WEIGHT, 40)
    axes.semilogx(weights, [float(score(weight)[0]) for weight in weights])
    axes.plot(FIRST_WEIGHT, first_score, "C1s", label="first guess")
    axes.plot(best_weight, best_score, "C2o", label="found by Opti")
    axes.set(xlabel="input weight R", ylabel="tracking error + heat", title="Tuning through the closed loop")
    axes.legend()
    return results, figure


if __name__ == "__main__":
    results, figure = main()
    print(f"First guess: R = {FIRST_WEIGHT:.4g}, score {results['first_score']:.4f}")
    print(f"Tuned: R = {results['weight']:.4g}, score {results['score']:.4f}")
    print(f"Every solve of the tuned loop succeeded: {results['ok']}")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
