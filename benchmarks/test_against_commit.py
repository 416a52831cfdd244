"""This checkout against an earlier commit, which BENCH_COMMIT names. The two take turns."""

import os
import time

import numpy as np
import pytest
from harness.history import package_at
from harness.plants import CHAIN, PAPER_CASES, QUADROTOR
from harness.timing import median_wall_time, replay_ours
from harness.variants import STANDARD_QUADROTOR
from harness.workloads import WORKLOADS, workload_names

import flexmpc_casadi as fm

SECONDS, LEAST_TURNS = 3, 5
CASES = [*PAPER_CASES, QUADROTOR, CHAIN, STANDARD_QUADROTOR]
CONTESTS = [(case, workload, "auto") for case in CASES for workload in workload_names(case)]
CONTESTS += [(case, next(iter(WORKLOADS)), solver) for case in PAPER_CASES for solver in ("ipopt", "fatrop")]


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    if not (commit := os.environ.get("BENCH_COMMIT")):
        pytest.skip("set BENCH_COMMIT to the commit to compare with")
    return package_at(commit, tmp_path_factory.mktemp("earlier"))


def report_turns(capsys, title, now, before):
    """`now` and `before` each return a time."""
    turns, end = [], time.perf_counter() + SECONDS
    while len(turns) < LEAST_TURNS or time.perf_counter() < end:
        turns += [(now(), before()), (before(), now())[::-1]]
    ratio, (new, old) = np.median([a / b for a, b in turns]), 1e6 * np.median(turns, axis=0)
    with capsys.disabled():
        print(f"\n{title:32} {new:9.1f} us now, {old:9.1f} us before, ratio {ratio:.3f}", end="")


@pytest.mark.parametrize(("case", "name", "solver"), CONTESTS, ids=lambda part: getattr(part, "name", part))
def test_solve_against_commit(case, name, solver, earlier, capsys):
    workload = WORKLOADS[name](case)[: 200 if solver == "auto" else 30]

    def timer(package):
        mpc = case.controller(package, solver=solver, warm_start=name != "cold")
        return lambda: median_wall_time(replay_ours(case, mpc, workload))

    report_turns(capsys, f"{case.name}, {name}, {solver}", timer(fm), timer(earlier))


@pytest.mark.parametrize("case", [QUADROTOR], ids=lambda case: case.name)
def test_inside_the_level_against_commit(case, earlier, capsys):
    """The same weights for both. Only here can they have a certificate that reaches beyond the level."""
    plain = case.controller()
    designed = fm.design_weights(plain.system, cost=plain.cost, constraints=plain.constraints)
    directions = np.random.default_rng(0).normal(size=(200, case.n))
    sizes = np.einsum("ki,ij,kj->k", directions, designed.P, directions) / designed.certificate.level
    states = 0.9 * directions / np.sqrt(sizes)[:, None]

    def timer(package):
        base = case.controller(package)
        own = package.AverageDecrease(weights=designed.weights, epsilon=designed.epsilon, P=designed.P)
        decrease = designed if package is fm else own
        mpc = package.FlexMPC(base.system, base.cost, decrease, case.horizon, base.constraints)
        return lambda: np.median([mpc.solve(x).solve_time for x in states])

    report_turns(capsys, f"{case.name}, inside the level", timer(fm), timer(earlier))


@pytest.mark.parametrize("call", ["step", "simulate"])
@pytest.mark.parametrize("case", [*PAPER_CASES, QUADROTOR], ids=lambda case: case.name)
def test_loop_against_commit(case, call, earlier, capsys):
    steps = 100

    def timer(package):
        mpc = case.controller(package)
        run = mpc.simulate(case.x0, steps)

        def seconds():
            mpc.reset()
            start = time.perf_counter()
            inputs = (
                [mpc.step(x) for x in run.states[:-1]]
                if call == "step"
                else mpc.simulate(case.x0, steps).inputs
            )
            end = time.perf_counter()
            np.testing.assert_array_equal(inputs, run.inputs)
            return (end - start) / steps

        return seconds

    report_turns(capsys, f"{case.name}, {call} per sample", timer(fm), timer(earlier))
