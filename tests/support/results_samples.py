"""Runs with known contents, for the tests of summaries, plots and files."""

import dataclasses

import numpy as np

import flexmpc_casadi as fm

OPTIONAL = ("lyapunov", "references", "modes", "dt", "u_min", "u_max", "x_min", "x_max")
PER_SOLVE = ("solve_instants", "plan_steps", "solve_times", "iterations", "costs", "statuses", "solvers")


def full_run(**changes):
    """Every attribute of version 1. samples/run_v1.npz holds these values, so they must stay as they are."""
    run = fm.Run(
        states=np.array([[4.0, 4.0], [3.0, 0.1], [2.0, -1 / 3], [1.5, 0.25], [1.0, 0.5]]),
        inputs=np.array([[-2.0], [0.5], [1.25], [-0.125]]),
        solve_instants=np.array([0, 1, 3]),
        plan_steps=np.array([1, 2, 1]),
        solve_times=np.array([2e-5, 4e-3, 3e-5]),
        iterations=np.array([8, 21, 7]),
        costs=np.array([70.5, 20.25, 3.0]),
        statuses=np.array(["optimal", "relaxed", "optimal"]),
        solvers=np.array(["riccati", "ipopt", "riccati"]),
        state_names=("θ", "rate"),
        input_names=("torque",),
        lyapunov=np.array([25.0, 4.01, 10 / 9, 0.3125, 0.25]),
        references=np.array([[1.0, 0.0]] * 5),
        modes=np.array([0, 1, 1, 0]),
        dt=0.5,
        u_min=np.array([-2.0]),
        u_max=np.array([np.inf]),
        x_min=np.array([-np.inf, -0.75]),
        x_max=np.array([5.0, np.inf]),
    )
    return dataclasses.replace(run, **changes)


def output_run(**changes):
    """All of version 2, and one bound of each signal a table. samples/run_v2_outputs.npz holds these."""
    inf = np.inf
    run = full_run(
        missed_promises=np.array([3]),
        outputs=np.array([[8.0, 2.0], [3.1, 1.5], [5 / 3, 1.0], [1.75, 0.75], [1.5, 0.5]]),
        output_names=("Σ", "height"),
        output_references=np.array([[5.0, -2.0]] * 2 + [[1.5, 0.25]] * 3),
        measurements=np.array([[8.25, 2.0], [np.nan, 1.5], [5 / 3, 1.0], [1.5, 0.75]]),
        estimates=np.array([[3.5, 0.0], [2.75, 0.5], [2.0, -0.25], [1.5, 0.125]]),
        limited_targets=np.array([0, 1]),
        y_min=np.array([-inf, 0.125]),
        y_max=np.array([[9.0, inf], [9.0, inf], [inf, inf], [2.5, inf], [2.5, inf]]),
        u_max=np.array([[1.0], [inf], [1.5], [1.5]]),
        x_min=np.array([[-inf, -0.75]] * 3 + [[-inf, 0.0]] * 2),
    )
    return dataclasses.replace(run, **changes)


def certified_run():
    solves = len(output_run().solve_instants)
    reasons = np.array([None, *["=Too far, by far."] * (solves - 1)], dtype=object)
    return output_run(
        unexpected_modes=np.array([2]), certified=np.arange(solves) == 0, why_uncertified=reasons
    )


def empty_output_run():
    """`output_run` before its first step."""
    run, kept = output_run(), {}
    for name in ("states", "lyapunov", "references", "outputs", "output_references", "x_min", "y_max"):
        kept[name] = getattr(run, name)[:1]
    for name in ("inputs", "modes", "measurements", "estimates", "u_max", "limited_targets", *PER_SOLVE):
        kept[name] = getattr(run, name)[:0]
    return dataclasses.replace(run, missed_promises=None, **kept)


def bare_run(**changes):
    """No optional attribute set."""
    return full_run(**(dict.fromkeys(OPTIONAL) | changes))


def long_run(steps):
    """A seeded run that solves at every other step. With 0 steps it has no solve."""
    random, instants = np.random.default_rng(0), np.arange(0, steps, 2)
    states = random.normal(size=(steps + 1, 2))
    return bare_run(
        states=states,
        inputs=random.normal(size=(steps, 1)),
        lyapunov=(states**2).sum(axis=1),
        solve_instants=instants,
        plan_steps=np.diff(instants, append=steps),
        solve_times=random.uniform(1e-5, 2e-5, len(instants)),
        iterations=random.integers(5, 9, len(instants)),
        costs=random.random(len(instants)),
        statuses=np.full(len(instants), "optimal"),
        solvers=np.full(len(instants), "riccati"),
    )
