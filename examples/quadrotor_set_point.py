"""A quadrotor flies to two set-points in turn, in your own loop around `mpc.step`.

The model is the rigid body linearised about hover and sampled with a zero-order hold. Rotor thrusts and
tilt are bounded. `step` returns one input per sample, but solves only when its plan has run out or the
set-point has changed. The weights are designed without the bounds, so a far set-point can be infeasible.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import flexmpc_casadi as fm

DT, GRAVITY, MASS, ARM = 0.1, 9.81, 1.0, 0.2  # SI units
INERTIA = np.array([0.01, 0.01, 0.02])
DRAG_TORQUE_PER_THRUST = 0.02
MAX_THRUST_CHANGE, MAX_TILT = 1.0, np.radians(15)
SET_POINTS = np.repeat([[2.0, 1.0, 1.5], [-1.0, 2.0, 0.5]], 60, axis=0)


def quadrotor():
    """States: position, (roll, pitch, yaw), and their rates. Inputs: each rotor's thrust above hover."""
    A, B = np.eye(12, k=6), np.zeros((12, 4))
    A[6, 4], A[7, 3] = GRAVITY, -GRAVITY  # tilting turns the hover thrust sideways
    B[8] = 1 / MASS
    # The rotors are front, left, back and right; neighbours spin in opposite directions.
    torques = [[0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], DRAG_TORQUE_PER_THRUST * np.array([1, -1, 1, -1])]
    B[9:] = torques / INERTIA[:, None]
    return fm.LinearSystem.from_continuous(A, B, DT)


def main():
    system = quadrotor()
    cost = fm.Cost(Q=[10, 10, 10, 1, 1, 10, 1, 1, 1, 0.1, 0.1, 0.1], R=1)
    x_max = np.full(12, np.inf)
    x_max[3:5] = MAX_TILT
    limits = fm.Constraints(u_min=-MAX_THRUST_CHANGE, u_max=MAX_THRUST_CHANGE, x_min=-x_max, x_max=x_max)
    # Order 1 would do, but would force V down at every sample. Order 15 lets a plan run for up to 15.
    decrease = fm.design_weights(system, order=15, cost=cost)
    mpc = fm.FlexMPC(system, cost, decrease, horizon=15, constraints=limits)

    states, inputs, plans = [np.zeros(12)], [], {}
    for k, position in enumerate(SET_POINTS):
        previous_plan = mpc.plan
        inputs.append(mpc.step(states[-1], x_ref=np.r_[position, np.zeros(9)]))
        states.append(system.A @ states[-1] + system.B @ inputs[-1])  # your plant goes here
        if mpc.plan is not previous_plan:
            plans[k] = mpc.plan
    results = {"states": np.array(states), "inputs": np.array(inputs), "plans": plans, "decrease": decrease}
    return results, plot(results["states"], results["inputs"], plans)


def plot(states, inputs, plans):
    figure = plt.figure(figsize=(8, 8), layout="constrained")
    position, tilt, thrust, steps = figure.subplots(4, sharex=True)
    times = DT * np.arange(len(states))
    position.plot(times, states[:, :3], label=["x", "y", "z"])
    position.set_prop_cycle(None)
    position.step(times[:-1], SET_POINTS, ":", where="post")
    position.set(ylabel="position (m)", title="Quadrotor: two set-points under thrust and tilt bounds")
    tilt.plot(times, np.degrees(states[:, 3:5]), label=["roll", "pitch"])
    tilt.set(ylabel="tilt (degrees)")
    thrust.step(times[:-1], inputs, where="post", label=["front", "left", "back", "right"])
    thrust.set(ylabel="thrust above hover (N)")
    for axes, bound in ((tilt, np.degrees(MAX_TILT)), (thrust, MAX_THRUST_CHANGE)):
        axes.hlines([-bound, bound], 0, times[-1], colors="grey", linestyles="dashed", linewidth=1)
    for axes in (position, tilt, thrust):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    steps.stem(times[list(plans)], [plan.steps for plan in plans.values()], basefmt=" ")
    steps.set(xlabel="time (s)", ylabel="steps planned", ylim=(0, 17))
    return figure


if __name__ == "__main__":
    results, figure = main()
    miss = np.linalg.norm(results["states"][-1, :3] - SET_POINTS[-1])
    print(f"{len(results['plans'])} solves for {len(SET_POINTS)} samples")
    print(f"Largest tilt: {np.degrees(np.abs(results['states'][:, 3:5]).max()):.2f} degrees")
    print(f"Final distance from the set-point: {miss:.1e} m")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
