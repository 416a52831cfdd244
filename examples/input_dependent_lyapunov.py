"""Your own V and alpha, which depend on the next q inputs as well as the state.

A mass on a hardening spring is brought to rest. V(x, U) adds up |x|^2 now and after each of the q forces in
U, and their effort. So a plan is judged together with what it leaves to do: the q inputs after the applied
ones are carried to the next solve, where they define the value that has to fall. The controller does the
carrying by itself; the loop here repeats it only to plot V.
"""

import sys

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import flexmpc_casadi as fm

DT, MASS, STIFFNESS, HARDENING = 0.1, 1.0, 4.0, 2.0  # SI units
WINDOW, ORDER = 2, 10  # q and m
WEIGHTS = np.linspace(0, 2 / ORDER, ORDER)  # late steps count most, so V may rise at first
EFFORT_WEIGHT, DECREASE_SHARE = 0.02, 0.9
START, SOLVES = [1.0, 0.0], 10


def spring(x, force):
    position, velocity = x[0], x[1]
    return ca.vertcat(velocity, (force - STIFFNESS * position - HARDENING * position**3) / MASS)


SYSTEM = fm.NonlinearSystem.from_ode(spring, n_states=2, n_inputs=1, dt=DT)


def V(x, U):
    total = ca.sumsqr(x) + EFFORT_WEIGHT * ca.sumsqr(U)
    for force in ca.horzsplit(U):
        x = SYSTEM.f(x, force, SYSTEM.parameters)
        total += ca.sumsqr(x)
    return total


def alpha(x, U):
    return DECREASE_SHARE * (ca.sumsqr(x) + EFFORT_WEIGHT * ca.sumsqr(U))


def main():
    decrease = fm.AverageDecrease(weights=WEIGHTS, V=V, alpha=alpha, q=WINDOW)
    # The spring has no friction and the cost only saves force, so the decrease of V does all the damping.
    mpc = fm.FlexMPC(SYSTEM, fm.Cost(R=1), decrease)
    x, carried, plans, values = START, np.zeros((WINDOW, 1)), [], []
    for _ in range(SOLVES):
        values.append(float(V(ca.DM(x), ca.DM(carried.T))))
        plan = mpc.solve(x)
        plans.append(plan)
        x, carried = plan.states[plan.steps], plan.inputs[plan.steps : plan.steps + WINDOW]
    return {"plans": plans, "values": values}, plot(plans, values)


def plot(plans, values):
    figure, (states, forces, lyapunov) = plt.subplots(3, sharex=True, figsize=(8, 7), layout="constrained")
    instants = np.cumsum([0] + [plan.steps for plan in plans])
    times = DT * np.arange(instants[-1] + 1)
    visited = np.vstack([START] + [plan.states[1 : plan.steps + 1] for plan in plans])
    states.plot(times, visited, label=["position (m)", "velocity (m/s)"])
    states.set(ylabel="states", title=f"A Lyapunov function of the state and the next {WINDOW} inputs")
    states.legend()
    applied = np.concatenate([plan.inputs[: plan.steps, 0] for plan in plans])
    forces.stairs(applied, times, baseline=None, linewidth=1.5)
    forces.set(ylabel="force (N)")
    lyapunov.semilogy(times[instants[:-1]], values, "o-")
    lyapunov.set(xlabel="time (s)", ylabel="V(x, U) at each solve")
    return figure


if __name__ == "__main__":
    results, figure = main()
    print(f"Steps applied from each plan: {[plan.steps for plan in results['plans']]}")
    print(f"V fell from {results['values'][0]:.3g} to {results['values'][-1]:.3g}")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
