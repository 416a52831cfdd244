"""Controller, observer and plant in one CasADi graph: a whole closed loop is a single call.

A crane moves its trolley to the origin without leaving the load swinging. The plant is the nonlinear
differential equation under a CasADi integrator. Only the trolley's position and the cable's angle are
measured; a Luenberger observer supplies the velocities. `to_step_function` carries the current plan in its
memory, and `mapaccum` threads that memory, the estimate and the true state through the samples.
"""

import sys

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import place_poles

import flexmpc_casadi as fm

DT, GRAVITY, CABLE, TROLLEY_MASS, LOAD_MASS = 0.1, 9.81, 2.0, 10.0, 5.0  # SI units
MAX_FORCE = 15.0
MEASURED = np.eye(2, 4)
START, FIRST_ESTIMATE, STEPS = [-2.0, 0.15, 0.3, -0.2], [-2.0, 0.15, 0.0, 0.0], 120


def crane(x, force):
    """The states are the trolley's position, the cable's angle from the vertical, and their rates."""
    sine, cosine = ca.sin(x[1]), ca.cos(x[1])
    cable_pull = LOAD_MASS * sine * (CABLE * x[3] ** 2 + GRAVITY * cosine)
    acceleration = (force + cable_pull) / (TROLLEY_MASS + LOAD_MASS * sine**2)
    return ca.vertcat(x[2], x[3], acceleration, -(acceleration * cosine + GRAVITY * sine) / CABLE)


def closed_loop(mpc, observer_gain):
    """(state, estimate, memory) at first -> the same after each sample, the forces and the flags ok."""
    step, model = mpc.to_step_function(derivatives=False, compile=True), mpc.system
    x, estimate, force = ca.MX.sym("x", 4), ca.MX.sym("estimate", 4), ca.MX.sym("force")
    memory = ca.MX.sym("memory", step.sparsity_in("memory"))
    ode = {"x": x, "u": force, "ode": crane(x, force)}
    plant = ca.integrator("plant", "cvodes", ode, 0, DT, {"abstol": 1e-10, "reltol": 1e-10})

    u, next_memory, ok = step(estimate, memory)
    next_x = plant(x0=x, u=u)["xf"]
    predicted = model.A @ estimate + model.B @ u
    next_estimate = predicted + observer_gain @ (MEASURED @ next_x - MEASURED @ predicted)
    sample = ca.Function("sample", [x, estimate, memory], [next_x, next_estimate, next_memory, u, ok])
    return sample.mapaccum("closed_loop", STEPS, 3)


def main():
    model = fm.NonlinearSystem.from_ode(crane, n_states=4, n_inputs=1, dt=DT).linearize()
    cost, limits = fm.Cost(Q=[10, 100, 1, 1], R=0.02), fm.Constraints(u_min=-MAX_FORCE, u_max=MAX_FORCE)
    decrease = fm.design_weights(model, order=8, cost=cost, constraints=limits)
    # Only its step function is run, so the controller itself need not be compiled.
    mpc = fm.FlexMPC(model, cost, decrease, horizon=20, constraints=limits, compile=False)
    observer_gain = place_poles(model.A.T, (MEASURED @ model.A).T, [0.6, 0.65, 0.7, 0.75]).gain_matrix.T

    # A memory of zeros is a fresh controller.
    outputs = closed_loop(mpc, observer_gain)(START, FIRST_ESTIMATE, 0)
    states, estimates, _, forces, ok = (output.full().T for output in outputs)
    states, estimates = np.vstack([START, states]), np.vstack([FIRST_ESTIMATE, estimates])
    results = {"states": states, "estimates": estimates, "forces": forces, "ok": ok.all()}
    return results | {"mpc": mpc, "observer_gain": observer_gain}, plot(states, estimates, forces)


def plot(states, estimates, forces):
    figure, axes = plt.subplots(5, sharex=True, figsize=(7, 8), layout="constrained")
    times = DT * np.arange(STEPS + 1)
    for index, name in enumerate(["position (m)", "angle (rad)", "velocity (m/s)", "swing (rad/s)"]):
        axes[index].plot(times, states[:, index], label="true")
        axes[index].plot(times, estimates[:, index], "--", label="estimated")
        axes[index].set_ylabel(name)
    axes[0].set_title("A crane under output feedback")
    axes[0].legend()
    axes[4].stairs(forces[:, 0], times, baseline=None, linewidth=1.5)
    axes[4].hlines([-MAX_FORCE, MAX_FORCE], 0, times[-1], colors="grey", linestyles="dashed", linewidth=1)
    axes[4].set(xlabel="time (s)", ylabel="force (N)")
    return figure


if __name__ == "__main__":
    results, figure = main()
    print(f"Every solve succeeded: {results['ok']}")
    print(f"Final |x|: {np.linalg.norm(results['states'][-1]):.1e}")
    error = results["states"][-1] - results["estimates"][-1]
    print(f"Final error of the estimate: {np.linalg.norm(error):.1e}")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
