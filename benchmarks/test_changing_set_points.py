"""1,000 loops with an exact model, whose set-point changes at random times. `-s` shows how many raise."""

from collections import Counter

import numpy as np
import pytest
from harness.noisy_loops import FORMS, STEPS, Loop, log_uniform, random_system, second_order, within

import flexmpc_casadi as fm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KINDS = ("stable", "unstable", "stable, state bounds", "unstable, state bounds")


def exact_loop(seed):
    """A set-point takes up to 95% of a bound, and lasts 30 steps on average."""
    rng, is_unstable, has_state_bounds = np.random.default_rng(seed), seed % 2, seed % 4 >= 2
    if rng.random() < 0.5:
        stiffness = log_uniform(rng, 0.5, 8)
        system = second_order(-stiffness if is_unstable else stiffness, rng.uniform(0.05, 1), stiffness)
    else:
        system = random_system(rng, 4, 2, rng.uniform(1.01, 1.2) if is_unstable else rng.uniform(0.7, 0.98))
    n, segments = system.n_states, np.cumsum(rng.random(STEPS) < 1 / 30)
    steady = np.linalg.solve(np.eye(n) - system.A, system.B)
    x_ref = rng.uniform(-0.95, 0.95, (segments[-1] + 1, system.n_inputs)) @ steady.T
    bounds = within(u=1, du=log_uniform(rng, 0.03, 0.5))
    if has_state_bounds:
        largest = np.abs(x_ref).max(axis=0)
        bounds |= within(x=np.maximum(largest, largest.max() / 2) * rng.uniform(1.05, 2, n))
    weights = {"Q": log_uniform(rng, 0.1, 10, n), "R": log_uniform(rng, 0.01, 1)}
    return Loop(system, weights, 15, bounds, np.zeros(n), {"x_ref": x_ref[segments]})


def ending(loop, form, max_iterations):
    """An error counts as one when certified if any plan for the present set-point was."""
    try:
        mpc = loop.controller(form, max_iterations=max_iterations)
    except (fm.DesignError, ValueError):
        return "no design"
    try:
        run = mpc.simulate(loop.x0, STEPS, **loop.given)
    except fm.FlexMPCError as error:
        run, x_ref = error.run, loop.given["x_ref"]
        if form == "standard" or run is None:
            return "raises"
        is_same = (x_ref[run.solve_instants] == x_ref[run.steps]).all(axis=1)
        return "raises when certified" if run.certified[is_same].any() else "raises"
    return "diverges" if np.abs(run.states).max() > 100 * np.abs(loop.given["x_ref"]).max() else "runs"


@pytest.mark.parametrize(("max_iterations", "count"), [(None, 1000), (1, 100), (3, 100), (10, 100)])
def test_changing_set_points(max_iterations, count):
    loops, broken = list(map(exact_loop, range(count))), []
    columns = ("runs", "diverges", "no design", "raises", "raises when certified")
    print(f"\n{f'max_iterations={max_iterations}':34}", *(f"{name:>10}" for name in columns))
    for form in FORMS:
        endings = [ending(loop, form, max_iterations) for loop in loops]
        for index, kind in enumerate(KINDS):
            counts = Counter(endings[index :: len(KINDS)])
            print(f"{form:10}{kind:24}", *(f"{counts[name]:10}" for name in columns))
        broken += [(form, seed) for seed, each in enumerate(endings) if each == "raises when certified"]
    assert not broken
