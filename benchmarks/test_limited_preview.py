"""A limited preview against a full one, and its certificates against closed loops."""

import time
from functools import partial

import numpy as np
import pytest
from design_oracles import on_level_set, pendulum, sequences
from harness.results import against
from harness.timing import median_in_turns
from limited_preview_loops import against_opponent, assert_keeps_the_promise, random_modes, seeded, told
from test_design_speed import lossy_chain

import flexmpc_casadi as fm
from flexmpc_casadi.paper import problem2

STEPS, SYSTEMS, HORIZON = 200, 200, 12
FOUR, SEVEN = (fm.Switching(max_dwell={1: losses}) for losses in (4, 7))
# system, cost, switching, preview, constraints
CASES = {
    "pendulum": (pendulum, fm.Cost([10, 1], 1), FOUR, 0, None),
    "pendulum_bounded": (pendulum, fm.Cost([10, 1], 1), FOUR, 0, fm.Constraints(-5, 5, x_max=[0.2, None])),
    "pendulum_l1": (pendulum, fm.Cost([10, 1], 1, input_l1=0.1), FOUR, 0, None),
    "problem2": (
        lambda: fm.SwitchedSystem(problem2().system.modes),
        problem2().cost,
        fm.Switching(),
        2,
        None,
    ),
    "chain": (lossy_chain, fm.Cost(1, 1), SEVEN, 0, None),
}


def seconds_per_solve(mpc, calls):
    """The mean over a closed loop, from Python."""
    mpc.reset()
    solve, start = mpc.solve, time.perf_counter()
    for x, modes, last_mode in calls:
        solve(x, 0, modes, last_mode=last_mode)
    return (time.perf_counter() - start) / len(calls)


@pytest.mark.parametrize("modes", ["random", "periodic"])
@pytest.mark.parametrize("name", CASES)
def test_solve_against_full_preview(results, name, modes):
    """The same weights and horizon. Each controller solves the instances of its own closed loop."""
    build, cost, switching, preview, limits = CASES[name]
    system, rng = build(), np.random.default_rng(0)
    decrease = fm.design_weights(system, cost=cost, switching=switching, constraints=limits, preview=preview)
    informed = fm.AverageDecrease(weights=decrease.weights, epsilon=decrease.epsilon, P=decrease.P)
    horizon = max(HORIZON, decrease.order)
    limited, full = (fm.FlexMPC(system, cost, each, horizon, limits) for each in (decrease, informed))
    x0 = on_level_set(decrease.P, min(decrease.certificate.level, 1), rng)
    length = STEPS + horizon
    played = random_modes(switching, length, rng) if modes == "random" else [0, 1] * (length // 2 + 1)

    runs = [mpc.simulate(x0, STEPS, modes=played) for mpc in (limited, full)]
    assert_keeps_the_promise(decrease, runs[0].states)
    known = [told(preview, played, k) for k in range(STEPS)]
    calls = [
        [(x, each["modes"], each.get("last_mode")) for x, each in zip(runs[0].states, known, strict=False)],
        [(runs[1].states[k], played[k : k + horizon], None) for k in runs[1].solve_instants],
    ]
    timers = {
        mpc: partial(seconds_per_solve, mpc, own) for mpc, own in zip((limited, full), calls, strict=True)
    }
    ours, theirs = median_in_turns(timers).values()
    title = f"{name}, {modes} modes: a solve with preview {preview} over one with all modes known"
    results.at_most(title, ours / theirs, 3, detail=against(ours, theirs))


def test_no_false_certificate(results):
    """Inputs are dear, so that the loop does no more than it has promised."""
    certified = loops = 0
    for seed in range(2 * SYSTEMS):
        system, switching, preview = seeded(seed, sizes=[(2, 1), (3, 2), (4, 1)][seed // 24 % 3])
        try:
            decrease = fm.design_weights(system, cost=fm.Cost(1, 1), switching=switching, preview=preview)
        except fm.DesignError:
            continue
        mpc = fm.FlexMPC(system, fm.Cost(1, 1e4), decrease, max(HORIZON, decrease.order))
        rng = np.random.default_rng(seed)
        for modes in sequences(2, 12, switching):
            run = mpc.simulate(on_level_set(decrease.P, 1, rng), 12, modes=modes)
            assert not run.missed_promises.size and not run.unexpected_modes.size
            assert_keeps_the_promise(decrease, run.states)
            loops += 1
        assert_keeps_the_promise(decrease, against_opponent(mpc, switching, run.states[0], 1000))
        if (certified := certified + 1) == SYSTEMS:
            break
    detail = f"of {seed + 1} that were tried; {loops:,} loops of 12 steps, and an opponent for each"
    results.note("Certified systems that keep their promise", certified, "", detail)
    assert certified == SYSTEMS
