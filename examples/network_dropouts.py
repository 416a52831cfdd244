"""An inverted pendulum is balanced over a network that loses its input at random, up to four times in a row.

A lost packet is a mode without input, and the controller hears of it only afterwards. While the link is down
the pendulum falls and V can rise. The certificate covers every such pattern of losses, although each plan is
made in the hope that all packets arrive. An LQR with the same cost and the same hope loses the pendulum.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm

DT, GRAVITY, LENGTH, MASS = 0.05, 9.81, 0.5, 1.0  # SI units
DELIVERED, DROPPED = 0, 1
LOSS_RATE, MOST_LOSSES = 0.8, 4
START, STEPS = [0.1, 0.0], 100
Q, R = np.diag([10, 1]), np.eye(1)


def main():
    A, B = [[0, 1], [GRAVITY / LENGTH, 0]], [0, 1 / (MASS * LENGTH**2)]
    names = {"state_names": ["angle (rad)", "rate (rad/s)"], "input_names": ["torque (N m)"]}
    connected = fm.LinearSystem.from_continuous(A, B, DT, **names)
    disconnected = fm.LinearSystem(connected.A, None, DT)  # the motor gives no torque without a packet
    system = fm.SwitchedSystem([connected, disconnected], schedule=[DELIVERED])  # the guess

    cost, losses = fm.Cost(Q, R), fm.Switching(max_dwell={DROPPED: MOST_LOSSES})
    decrease = fm.design_weights(system, cost=cost, switching=losses, preview=0, decay=0.9)
    mpc = fm.FlexMPC(system, cost, decrease, horizon=12)
    modes = random_losses(np.random.default_rng(0))
    run = mpc.simulate(START, STEPS, modes=modes)  # it learns each mode after its step
    lqr_states = simulate_lqr(connected.A, connected.B, modes)

    figure = run.plot(["angle (rad)", "inputs", "lyapunov"])
    angle = figure.axes[0]
    angle.set_ylim(-0.1, 0.4)  # the LQR leaves the picture
    angle.lines[0].set_label("flexible-step MPC")
    angle.plot(run.times, lqr_states[:, 0], "C3--", label="LQR that ignores the losses")
    angle.legend(loc="center right")
    angle.set_title("Balancing over a network (grey: the packet is lost)")
    for axes in figure.axes:
        for time in run.times[:-1][run.modes == DROPPED]:
            axes.axvspan(time, time + DT, color="0.92", linewidth=0, zorder=0)
    return {"run": run, "mpc": mpc, "lqr_states": lqr_states}, figure


def random_losses(rng):
    modes = []
    for is_lost in rng.random(STEPS) < LOSS_RATE:
        must_arrive = modes[-MOST_LOSSES:] == [DROPPED] * MOST_LOSSES
        modes.append(DROPPED if is_lost and not must_arrive else DELIVERED)
    return modes


def simulate_lqr(A, B, modes):
    cost_to_go = solve_discrete_are(A, B, Q, R)
    gain = np.linalg.solve(R + B.T @ cost_to_go @ B, B.T @ cost_to_go @ A)
    states = [np.array(START)]
    for mode in modes:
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
