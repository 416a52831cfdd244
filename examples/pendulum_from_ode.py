"""A pendulum with a weak motor is brought upright, from its differential equation.

`design_weights` works on the linearisation, so its certificate is local: it holds in a neighbourhood of
unknown size. `check_decrease` tries the nonlinear model, with its torque bound, on a grid of states. That
is evidence, not proof, and it shows where the motor is too weak to make V fall in time.
"""

import sys

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import flexmpc_casadi as fm

DT, GRAVITY, LENGTH, MASS, FRICTION = 0.05, 9.81, 0.5, 1.0, 0.02  # SI units
MAX_TORQUE = 3.5  # holding the pendulum level would take 4.9
START, STEPS = [1.0, -1.5], 60


def pendulum(x, torque):
    """The angle is measured from upright."""
    angle, rate = x[0], x[1]
    total_torque = MASS * GRAVITY * LENGTH * ca.sin(angle) - FRICTION * rate + torque
    return ca.vertcat(rate, total_torque / (MASS * LENGTH**2))


def main():
    names = {"state_names": ["angle (rad)", "rate (rad/s)"], "input_names": ["torque (N m)"]}
    system = fm.NonlinearSystem.from_ode(pendulum, n_states=2, n_inputs=1, dt=DT, **names)
    cost = fm.Cost(Q=[10, 1], R=1)
    limits = fm.Constraints(u_min=-MAX_TORQUE, u_max=MAX_TORQUE)
    decrease = fm.design_weights(system, order=6, cost=cost)

    grid = [(angle, rate) for angle in np.linspace(-1.2, 1.2, 6) for rate in np.linspace(-3, 3, 5)]
    check = fm.check_decrease(system, decrease, grid, constraints=limits)
    run = fm.FlexMPC(system, cost, decrease, horizon=25, constraints=limits).simulate(START, STEPS)
    return {"run": run, "decrease": decrease, "check": check}, plot(run, check)


def plot(run, check):
    layout = [["plane", "states"], ["plane", "inputs"], ["plane", "lyapunov"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(11, 5.5), layout="constrained")
    figure.suptitle("A pendulum with bounded torque")
    plane = axes.pop("plane")
    run.plot(list(axes), axes=list(axes.values()))
    plane.plot(*check.states[check.met].T, "C2o", label="decrease met")
    plane.plot(*check.states[~check.met].T, "C3x", label="no inputs found")
    plane.plot(*run.states.T, "C0.-", label="closed loop")
    plane.set(xlabel=run.state_names[0], ylabel=run.state_names[1])
    plane.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    results, figure = main()
    print(results["decrease"].certificate)
    print(results["check"])
    print(f"Final |x|: {np.linalg.norm(results['run'].states[-1]):.1e}")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
