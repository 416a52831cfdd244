"""An inverted pendulum is balanced over a network that carries its input in only two slots out of six.

A dropout is a mode without input, so the loop is a switched system. While the link is down the pendulum
falls and V can rise, whatever the controller does. Flexible-step MPC needs V to fall only on average, and
its certificate covers the schedule from any phase. An LQR that ignores the dropouts loses the pendulum.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm

DT, GRAVITY, LENGTH, MASS = 0.05, 9.81, 0.5, 1.0  # SI units
DELIVERED, DROPPED = 0, 1
SCHEDULE = [DELIVERED] * 2 + [DROPPED] * 4
START, STEPS = [0.1, 0.0], 60
Q, R = np.diag([10, 1]), np.eye(1)


def main():
    A, B = [[0, 1], [GRAVITY / LENGTH, 0]], [0, 1 / (MASS * LENGTH**2)]
    names = {"state_names": ["angle (rad)", "rate (rad/s)"], "input_names": ["torque (N m)"]}
    connected = fm.LinearSystem.from_continuous(A, B, DT, **names)
    disconnected = fm.LinearSystem(connected.A, None, DT)  # the motor gives no torque without a packet
    system = fm.SwitchedSystem([connected, disconnected], SCHEDULE)

    cost = fm.Cost(Q, R)
    decrease = fm.design_weights(system, cost=cost, switching="schedule")
    mpc = fm.FlexMPC(system, cost, decrease, horizon=12)
    run = mpc.simulate(START, STEPS)
    lqr_states = simulate_lqr(connected.A, connected.B)

    figure = run.plot(["angle (rad)", "inputs", "lyapunov", "plan_steps"])
    angle = figure.axes[0]
    angle.set_ylim(-0.02, 0.3)  # the LQR leaves the picture
    angle.lines[0].set_label("flexible-step MPC")
    angle.plot(run.times, lqr_states[:, 0], "C3--", label="LQR that ignores the dropouts")
    angle.legend(loc="center right")
    angle.set_title("Balancing over a network (grey: the link is down)")
    for axes in figure.axes:
        for time in run.times[:-1][run.modes == DROPPED]:
            axes.axvspan(time, time + DT, color="0.92", linewidth=0, zorder=0)
    return {"run": run, "mpc": mpc, "lqr_states": lqr_states}, figure


def simulate_lqr(A, B):
    cost_to_go = solve_discrete_are(A, B, Q, R)
    gain = np.linalg.solve(R + B.T @ cost_to_go @ B, B.T @ cost_to_go @ A)
    states = [np.array(START)]
    for mode in np.resize(SCHEDULE, STEPS):
        states.append((A - B @ gain if mode == DELIVERED else A) @ states[-1])
    return np.array(states)


if __name__ == "__main__":
    results, figure = main()
    print(results["mpc"].decrease.certificate)
    print(f"Final |x| with flexible-step MPC: {np.linalg.norm(results['run'].states[-1]):.1e}")
    print(f"Final |x| with the LQR: {np.linalg.norm(results['lqr_states'][-1]):.1e}")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
