"""First use, growth with the horizon, and the choice that "auto" makes at each size."""

from dataclasses import replace

import numpy as np
import pytest
from harness.footprint import our_footprint
from harness.plants import CHAIN, PAPER_CASES, QUADROTOR, mass_chain
from harness.results import duration
from harness.timing import median_wall_time, replay_ours
from harness.workloads import cold_starts, shared_controller

HORIZONS = {
    horizon: replace(
        QUADROTOR,
        name=f"horizon{horizon}",
        title=f"Quadrotor (12 states, N = {horizon})",
        horizon=horizon,
        cold_instances=8,
    )
    for horizon in (20, 200)
}
SIZES = [*PAPER_CASES, QUADROTOR, HORIZONS[200], CHAIN, mass_chain(masses=30, horizon=20)]


def case_name(case):
    return case.name


@pytest.mark.parametrize("case", [*PAPER_CASES, CHAIN], ids=case_name)
def test_first_use(results, case):
    footprint = our_footprint(case, "auto")
    name = f"{case.title}: first use with an empty cache"
    detail = f"backend: {shared_controller(case, 'auto').backend}"
    results.at_most(name, footprint.build_time, 60 if case is CHAIN else 5, "s", detail)
    if case is CHAIN:
        name = f"{case.title}: peak memory at first use"
        results.at_most(name, footprint.peak_memory / 1e6, 1000, "MB", "Python plus the compiler")


def test_horizon_build_time(results):
    short, long = (our_footprint(case, "auto").build_time for case in HORIZONS.values())
    name = "Quadrotor: first use at N = 200 over N = 20"
    results.at_most(name, long / short, 1.5, detail=f"{duration(long)} against {duration(short)}")


def test_horizon_time_per_iteration(benchmark, results):
    controllers = {horizon: case.controller() for horizon, case in HORIZONS.items()}
    times = {horizon: [] for horizon in HORIZONS}

    def both_in_turn():
        for horizon, case in HORIZONS.items():
            # Without an active bound a solve may need no iteration at all.
            bounded = [
                (instance, optimum) for instance, optimum in cold_starts(case) if optimum.bound_is_active
            ]
            samples = replay_ours(case, controllers[horizon], bounded)
            times[horizon] += [sample.wall_time / sample.iterations for sample in samples]

    benchmark.pedantic(both_in_turn, rounds=10)
    short, long = np.median(times[20]), np.median(times[200])
    name = "Quadrotor: time per iteration at N = 200 over N = 20"
    results.at_most(name, long / short, 12, detail=f"{duration(long)} against {duration(short)}")


def test_horizon_memory(results):
    """Differences leave out the fixed part, which would hide quadratic growth in a plain ratio."""
    # Short horizons fit into memory that the process has freed before, and so seem to cost nothing.
    cases = {horizon: replace(QUADROTOR, horizon=horizon) for horizon in (200, 1000, 2000)}
    memory = {horizon: our_footprint(case, "auto").memory / 1e6 for horizon, case in cases.items()}
    early, late = (memory[1000] - memory[200]) / 800, (memory[2000] - memory[1000]) / 1000
    name = "Quadrotor: memory per added step, N = 1000 to 2000 over N = 200 to 1000"
    detail = ", ".join(f"{size:.1f} MB at N = {horizon}" for horizon, size in memory.items())
    results.at_most(name, late / early, 1.5, detail=detail)


@pytest.mark.parametrize("case", SIZES, ids=case_name)
def test_choice_of_solver(results, case):
    workload = cold_starts(case)[: max(3, case.cold_instances // 4)]

    def replay(solver):
        mpc = shared_controller(case, solver)
        replay_ours(case, mpc, workload[:1])
        return list(replay_ours(case, mpc, workload))

    chosen = replay("auto")
    used = {sample.solver for sample in chosen}
    others = {
        solver: median_wall_time(replay(solver))
        for solver in ("riccati", "fatrop", "ipopt")
        if used != {solver}
    }
    ours, rival = median_wall_time(chosen), min(others, key=others.get)
    detail = f"{duration(ours)} ({', '.join(sorted(used))}) against {duration(others[rival])} ({rival})"
    name = f'{case.title}: speed-up of "auto" over the best of our other solvers'
    results.at_least(name, others[rival] / ours, 1, detail=detail)
