"""The paper's switched system, on a plant whose matrices A are 2% off the model.

No quadratic function falls at every step of both modes, so no terminal cost of the usual kind proves
standard MPC stable. With the Riccati cost of a mode it diverges, on the exact model too. Flexible-step MPC
has the same stage cost and horizon, lets V rise for a while, and converges.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm
from flexmpc_casadi import paper

STEPS, HORIZON, MODEL_ERROR = 300, 10, 1.02


def main():
    problem = paper.problem2()
    model, modes = problem.system, problem.system.modes
    plant = fm.SwitchedSystem([fm.LinearSystem(MODEL_ERROR * mode.A, mode.B) for mode in modes], [0, 1])

    riccati = solve_discrete_are(modes[0].A, modes[0].B, np.eye(2), 5)
    controllers = {
        "standard MPC": fm.StandardMPC(model, fm.Cost(Q=1, R=5, terminal=riccati), HORIZON),
        "flexible-step MPC": fm.FlexMPC(model, fm.Cost(Q=1, R=5), fm.design_weights(model, order=HORIZON)),
    }
    figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    runs = {}
    for (name, mpc), colour in zip(controllers.items(), ("C3", "C0"), strict=True):
        for case, true_system, line in (("exact model", model, "-"), ("2% model error", plant, ":")):
            run = runs[name, case] = mpc.simulate(problem.x0, STEPS, plant=true_system)
            axes.semilogy(np.linalg.norm(run.states, axis=1), line, color=colour, label=f"{name}, {case}")
    axes.set(xlabel="step", ylabel="|x|", title="Two alternating modes; the same stage cost and horizon")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", fontsize="small")
    return runs, figure


if __name__ == "__main__":
    results, figure = main()
    for (name, case), run in results.items():
        print(f"Final |x| with {name}, {case}: {np.linalg.norm(run.states[-1]):.1e}")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=110)
    else:
        plt.show()
