"""Nonlinear problems: time per solve against Fatrop called directly, first use, stalls and whole loops."""

import time
from collections import Counter
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
import pytest
from harness.footprint import our_footprint
from harness.nonlinear_cases import (
    CART_POLE,
    NONHOLONOMIC,
    SOLVER,
    STANDARD_CART_POLE,
    STANDARD_QUADROTOR,
    TIMED_CASES,
    TOLERANCE,
)
from harness.nonlinear_instances import closed_loops
from harness.nonlinear_timing import guarded, replay_ours, replay_peer, tuned_peer
from harness.options import unwanted_solvers
from harness.results import against, duration
from harness.timing import median_in_turns, take_turns
from peers import fatrop_solver
from peers.base import UnavailableError

import flexmpc_casadi as fm

PEER = fatrop_solver.KEY
LOOP_STEPS = 1000
# Seconds after which a solve of ours counts as hanging, restarts included.
PATIENCE = 10


def name_of(case):
    return case.name


def peer_for(results, case, trials):
    """At its best, or None if it cannot take part."""
    try:
        if PEER in unwanted_solvers():
            raise UnavailableError("named in BENCH_WITHOUT")
        peer, obstacles = tuned_peer(case, trials)
    except UnavailableError as error:
        peer, obstacles = None, [error]
    for obstacle in obstacles:
        results.leave_out(f"{fatrop_solver.TITLE} on {case.title}: {obstacle}")
    return peer


def describe(solves):
    shares = Counter(each.solver for each in solves).most_common()
    solvers = ", ".join(f"{name} {count / len(solves):.1%}" for name, count in shares)
    return f"{np.median([each.iterations for each in solves]):g} iterations; solved by {solvers}"


def activity(trials):
    excesses = [trial.case.excesses(trial.reference.states, trial.reference.inputs) for trial in trials]
    active = Counter(name for each in excesses for name, excess in each.items() if excess > -TOLERANCE)
    shares = ", ".join(f"{name} {count / len(trials):.0%}" for name, count in active.items())
    return f"{len(trials)} instances; active: {shares or 'nothing'}"


@pytest.mark.parametrize("case", TIMED_CASES, ids=name_of)
def test_time_per_solve(results, case):
    trials, others = closed_loops(case), {"fatrop", "ipopt"} - unwanted_solvers() - {SOLVER}
    ours = {solver: case.controller(solver=solver, compile=True) for solver in (SOLVER, *sorted(others))}
    if "fatrop" in ours and guarded(replay_ours, ours["fatrop"], trials, PATIENCE) is None:
        results.leave_out(f'solver="fatrop" on {case.title}: it hangs or crashes')
        del ours["fatrop"]
    replays = {solver: partial(replay_ours, mpc) for solver, mpc in ours.items()}
    if peer := peer_for(results, case, trials):
        replays[PEER] = partial(replay_peer, peer)
    solves = take_turns(replays, trials)
    # For each instance, the median of the passes.
    times, costs = (
        {
            key: np.median(np.reshape([getattr(each, field) for each in found], (-1, len(trials))), axis=0)
            for key, found in solves.items()
        }
        for field in ("wall_time", "cost")
    )

    for key, seconds in times.items():
        title = fatrop_solver.TITLE if key == PEER else f'solver="{key}"'
        median, tail = np.percentile(seconds, [50, 99])
        setup = f"{peer.setup}; {activity(trials)}" if key == PEER else ours[key].backend
        detail = f"99th percentile {duration(tail)}; {describe(solves[key])}; {setup}"
        results.note(f"{case.title}: {title}, median", 1e6 * median, "µs", detail)
        if key == SOLVER and case is NONHOLONOMIC:
            name = f"{case.title}: 99th percentile of {title} over its median"
            results.at_most(name, tail / median, 10, detail=against(tail, median))

    for solver in ours if peer else ():
        excess = costs[solver] / costs[PEER] - 1
        agrees = np.abs(excess) <= TOLERANCE
        assert agrees.any(), f"{solver} and the peer agree on no instance"
        own, other = np.median(times[solver][agrees]), np.median(times[PEER][agrees])
        detail = (
            f"{against(own, other)} on the {agrees.mean():.1%} with the same cost; ours is cheaper on "
            f"{np.mean(excess < -TOLERANCE):.1%}, dearer on {np.mean(excess > TOLERANCE):.1%}; "
            f"no answer from ours on {np.isnan(costs[solver]).mean():.1%}, "
            f"from the peer on {np.isnan(costs[PEER]).mean():.1%}"
        )
        name = f'{case.title}: speed-up of solver="{solver}" over {fatrop_solver.TITLE}'
        if solver == SOLVER:
            results.at_least(name, other / own, 1 if case is NONHOLONOMIC else 3, detail=detail)
        else:
            results.note(name, other / own, detail=detail)


@pytest.mark.parametrize("case", [STANDARD_CART_POLE, CART_POLE], ids=name_of)
def test_first_use(results, case):
    # A copy of the plant has yet to trace its system.
    footprint = our_footprint(replace(case, plant=replace(case.plant)), SOLVER)
    detail = f"peak {footprint.peak_memory / 1e6:.0f} MB with the compiler"
    results.at_most(f"{case.title}: first use", footprint.build_time, 5, "s", detail)


@pytest.mark.filterwarnings("ignore:The weights are certified only without constraints")
def test_stall_past_an_obstacle(results):
    """A point robot has 16 m to go, too far for the ADC, so its solves are relaxed."""
    robot = fm.LinearSystem.from_continuous(np.eye(4, k=2), np.eye(4, 2, k=-2), 0.1)
    cost, far = fm.Cost(Q=[0.1, 0.1, 0, 0], R=0.1, terminal=[8, 8, 0, 0]), np.array([10, 6, 2, 2])
    limits = fm.Constraints(
        -1, 1, -far, far, path=lambda x, u: 1 - (x[0] / 2) ** 2 - ((x[1] + 0.1) / 1.4) ** 2
    )
    decrease = fm.design_weights(robot, cost=cost, constraints=limits)
    controllers = {
        "relaxed": fm.FlexMPC(robot, cost, decrease, 20, limits, solver=SOLVER, on_failure="relax"),
        "standard": fm.StandardMPC(robot, cost, 20, limits, solver=SOLVER),
    }

    def median_solve(kind):
        run = controllers[kind].simulate([-8, 0, 0, 0], 6, x_ref=[8, 0, 0, 0])
        counted = (run.statuses == "relaxed") == (kind == "relaxed")
        assert counted.any(), f"no solve is {kind}"
        return np.median(run.solve_times[counted])

    relaxed, standard = median_in_turns({kind: partial(median_solve, kind) for kind in controllers}).values()
    name = "Past an obstacle: time of a relaxed solve over that of standard MPC"
    results.at_most(name, relaxed / standard, 5, detail=against(relaxed, standard))


def test_stall_at_a_wrapped_angle(results):
    """A heading of 359 degrees settles at 2 pi, where rounding is far coarser than at 0."""

    def miss(x):
        return ca.atan2(ca.sin(x[0]), ca.cos(x[0])) ** 2

    yaw = fm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.1)
    cost = fm.Cost(R=0.1, stage=lambda x, u: miss(x) + 0.1 * x[1] ** 2)
    decrease = fm.AverageDecrease(weights=np.eye(10)[-1], V=lambda x: miss(x) + x[1] ** 2, epsilon=0.1)
    mpc = fm.FlexMPC(yaw, cost, decrease, 20, fm.Constraints(-5, 5), solver=SOLVER)
    runs = [mpc.simulate([np.radians(359), 0], 160) for _ in range(3)]
    assert abs(runs[0].states[-1, 0] - 2 * np.pi) < 1e-6
    times, is_late = np.median([run.solve_times for run in runs], axis=0), runs[0].solve_instants > 120
    late, early = times[is_late].max(), np.median(times[~is_late])
    name = "At a wrapped angle: slowest late solve over the median of the earlier ones"
    results.at_most(name, late / early, 5, detail=against(late, early))


@pytest.mark.parametrize("is_linear", [True, False], ids=["linear", "nonlinear"])
@pytest.mark.parametrize("case", [STANDARD_CART_POLE, STANDARD_QUADROTOR], ids=name_of)
def test_loop_with_a_nonlinear_plant(results, case, is_linear):
    system = case.plant.system
    model = {"system": system.linearize()} if is_linear else {"solver": SOLVER}
    mpc = fm.StandardMPC(**case.parts() | model, horizon=case.horizon)
    pushes, runs = 0.002 * np.random.default_rng(0).normal(size=(LOOP_STEPS, case.plant.n)), {}

    def seconds(plant):
        start = time.perf_counter()
        runs[plant] = mpc.simulate(case.x0, LOOP_STEPS, plant=plant, disturbance=pushes)
        return time.perf_counter() - start

    plants = (system, case.plant.step)
    native, stepped = median_in_turns({plant: partial(seconds, plant) for plant in plants}).values()
    np.testing.assert_allclose(*(run.states for run in runs.values()), atol=1e-5)
    name = (
        f"{case.title}, {'linear' if is_linear else 'nonlinear'} controller, {LOOP_STEPS} steps: "
        "speed-up of a NonlinearSystem as the plant over a Python function"
    )
    results.note(name, stepped / native, detail=against(native, stepped))
