"""A buck converter is fed in turn from two sources, and holds its voltage under a load that it does not know.

Each source is a mode of a model averaged over the PWM period. Only the output voltage is measured; the load
current steps without notice. `OutputFeedback` estimates it, and so the voltage returns without offset. Both
modes can hold the same current and voltage, each with a duty cycle of its own, so a change of source
leaves no mark on the output. The loop is not certified: the proof with an observer allows no hard
constraints, and the duty cycle has bounds.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import flexmpc_casadi as fm

DT, INDUCTANCE, CAPACITANCE, RESISTANCE = 20e-6, 47e-6, 220e-6, 0.05  # SI units; one sample per PWM period
SOURCE_VOLTAGES, SCHEDULE = [24.0, 16.0], [0] * 5 + [1] * 5  # V; the source of each period
SET_POINT, MAX_CURRENT, MAX_DUTY = 12.0, 8.0, 0.9  # V, A, share of the period
LOAD = np.repeat([1.0, 5.0, 2.0], 100)  # A
HORIZON = 15
LOAD_NOISE = 100  # this load jumps, so the filter must follow it faster than by default


def buck(source_voltage):
    A = [[-RESISTANCE / INDUCTANCE, -1 / INDUCTANCE], [1 / CAPACITANCE, 0]]
    names = {"state_names": ["current (A)", "voltage (V)"], "input_names": ["duty cycle"]}
    # E tells the filter where the unknown load acts. Its value d is never given.
    return fm.LinearSystem.from_continuous(
        A, [source_voltage / INDUCTANCE, 0], DT, C=[0, 1], E=[0, -1 / CAPACITANCE], **names
    )


def main():
    system = fm.SwitchedSystem([buck(voltage) for voltage in SOURCE_VOLTAGES], SCHEDULE)
    cost = fm.Cost(output=1, R=1)
    # The current limit tames the inrush at start-up. It is soft, since the current is only estimated.
    limits = fm.Constraints(u_min=0, u_max=MAX_DUTY, x_max=[MAX_CURRENT, None], soft=100)
    decrease = fm.design_weights(system, order=len(SCHEDULE), cost=cost, switching="schedule")
    mpc = fm.FlexMPC(system, cost, decrease, HORIZON, limits)
    loop = fm.OutputFeedback(mpc, load_noise=LOAD_NOISE)
    run = loop.simulate([0, 0], len(LOAD), y_ref=SET_POINT, disturbance=np.outer(LOAD, system.modes[0].E))

    # Only asked for its verdict, so it needs no compiled solver.
    unbounded = fm.FlexMPC(system, cost, decrease, HORIZON, compile=False)
    results = {
        "run": run,
        "loop": loop,
        "unbounded_loop": fm.OutputFeedback(unbounded, load_noise=LOAD_NOISE),
    }
    return results, plot(run)


def plot(run):
    figure = plt.figure(figsize=(9, 7), layout="constrained")
    voltage, current, duty = figure.subplots(3, sharex=True)
    times = 1e3 * run.times
    voltage.plot(times, run.states[:, 1], label="output")
    voltage.axhline(SET_POINT, color="k", linestyle="--", linewidth=1, label="set-point")
    voltage.set(ylabel="voltage (V)", ylim=(SET_POINT - 1, SET_POINT + 1))  # the start-up enters from below
    voltage.set_title(f"Buck converter with an unknown load (grey: fed from {SOURCE_VOLTAGES[1]:.0f} V)")
    current.plot(times, run.states[:, 0], label="inductor")
    current.plot(times[:-1], run.estimates[:, 0], "--", label="its estimate")
    current.step(times[:-1], LOAD, "k", where="post", linewidth=1, label="load")
    current.axhline(MAX_CURRENT, color="k", linestyle=":", linewidth=1, label="soft limit")
    current.set(ylabel="current (A)")
    duty.step(times[:-1], run.inputs, where="post")
    duty.hlines([0, MAX_DUTY], 0, times[-1], colors="k", linestyles="dotted", linewidth=1)
    duty.set(xlabel="time (ms)", ylabel="duty cycle")
    for axes in (voltage, current):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    duty.fill_between(times[:-1], MAX_DUTY * run.modes, step="post", color="0.92", linewidth=0, zorder=0)
    return figure


if __name__ == "__main__":
    results, figure = main()
    run, loop = results["run"], results["loop"]
    errors, load_steps = run.outputs[:, 0] - SET_POINT, np.flatnonzero(np.diff(LOAD)) + 1
    print(f"Largest error after a load step: {np.abs(errors[load_steps[0] :]).max():.2f} V")
    print(f"Largest error left at the end of a load: {np.abs(errors[[*load_steps, -1]]).max():.1e} V")
    print(f"Duty cycle: {run.inputs.min():.2f} to {run.inputs.max():.2f}")
    print(f"Peak current: {run.states[:, 0].max():.2f} A, with a soft limit of {MAX_CURRENT:.0f} A")
    print(f"Certified: {loop.certified}. {loop.why_uncertified or ''}")
    print(f"Certified without the limits on duty cycle and current: {results['unbounded_loop'].certified}")
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        plt.show()
