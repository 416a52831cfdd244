"""Flexible-step MPC steers the nonholonomic integrator to the origin, where standard MPC gets stuck.

The state x3 changes with the area that (x1, x2) sweeps around the origin. From (0, 0, 1) the only way down
is a detour, which costs more within the horizon than standing still, so standard MPC stays for good. The
average decrease constraint demands that |x|^2 has halved after ten steps, and leaves it free to rise first.
The problems are nonconvex, and the controller finds its own first guesses.
"""

import sys

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import flexmpc_casadi as fm

HORIZON, STEPS = 10, 300


def nonholonomic_integrator(x, u):
    return x + 0.1 * ca.vertcat(u[0], u[1], x[0] * u[1] - x[1] * u[0])


def main():
    system = fm.NonlinearSystem(nonholonomic_integrator, n_states=3, n_inputs=2)
    cost = fm.Cost(Q=1, R=5)
    # The linearisation is uncontrollable, so design_weights cannot help: all weight goes on the last step.
    decrease = fm.AverageDecrease(weights=np.eye(HORIZON)[-1], epsilon=0.5)
    flexible = fm.FlexMPC(system, cost, decrease, HORIZON)
    standard = fm.StandardMPC(system, cost, HORIZON)
    runs = {
        "flexible, from (0, 0, 1)": flexible.simulate([0, 0, 1], STEPS),
        "flexible, from (1, 2, 3)": flexible.simulate([1, 2, 3], STEPS),
        "standard, from (0, 0, 1)": standard.simulate([0, 0, 1], STEPS),
    }
    return runs, plot(runs)


def plot(runs):
    figure, (distance, path) = plt.subplots(
        1, 2, figsize=(10, 4.5), width_ratios=[3, 2], layout="constrained"
    )
    figure.suptitle("The nonholonomic integrator")
    for label, run in runs.items():
        distance.semilogy(np.linalg.norm(run.states, axis=1), label=label)
        path.plot(*run.states[:, :2].T, marker="o", markevery=[0])
    distance.set(xlabel="step", ylabel="|x|", title="|x| may rise between solves")
    distance.legend()
    path.set(xlabel="x1", ylabel="x2", title="Loops lower x3 (dots: the starts)")
    path.axis("equal")
    return figure


if __name__ == "__main__":
    results, figure = main()
    for label, run in results.items():
        print(f"{label}: |x| = {np.linalg.norm(run.states[-1]):.1e} after {run.steps} steps")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
