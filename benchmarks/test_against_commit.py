"""This checkout against the baseline commit. The two take turns."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from harness.closed_loops import KINDS
from harness.drivers import arguments_at
from harness.plants import CHAIN, PAPER_CASES, QUADROTOR
from harness.timing import median_wall_time, replay_ours
from harness.variants import STANDARD_QUADROTOR
from harness.workloads import WORKLOADS, workload_names

import flexmpc_casadi as fm

SECONDS, LEAST_TURNS = 3, 5
CASES = [*PAPER_CASES, QUADROTOR, CHAIN, STANDARD_QUADROTOR]
CONTESTS = [(case, workload, "auto") for case in CASES for workload in workload_names(case)]
CONTESTS += [(case, next(iter(WORKLOADS)), solver) for case in PAPER_CASES for solver in ("ipopt", "fatrop")]

# Imports are not timed, except those that the package puts off until they are needed.
FIRST_USE = """
import sys, time
import flexmpc_casadi as fm
from harness.closed_loops import KINDS
from harness.drivers import arguments_at
assert fm.__file__ == sys.argv[2]
start = time.perf_counter()
loop = KINDS[sys.argv[1]](fm)
loop.controller.step(loop.x0, **arguments_at(loop, 0))
print(time.perf_counter() - start)
"""


def report_turns(capsys, title, now, before):
    """`now` and `before` each return a time."""
    turns, end = [], time.perf_counter() + SECONDS
    while len(turns) < LEAST_TURNS or time.perf_counter() < end:
        turns += [(now(), before()), (before(), now())[::-1]]
    ratio, (new, old) = np.median([a / b for a, b in turns]), 1e6 * np.median(turns, axis=0)
    with capsys.disabled():
        print(f"\n{title:40} {new:10.1f} us now, {old:10.1f} us before, ratio {ratio:.3f}", end="")


@pytest.mark.parametrize(("case", "name", "solver"), CONTESTS, ids=lambda part: getattr(part, "name", part))
def test_solve_against_commit(case, name, solver, baseline, capsys):
    workload = WORKLOADS[name](case)[: 200 if solver == "auto" else 30]

    def timer(package):
        mpc = case.controller(package, solver=solver, warm_start=name != "cold")
        return lambda: median_wall_time(replay_ours(case, mpc, workload))

    report_turns(capsys, f"{case.name}, {name}, {solver}", timer(fm), timer(baseline))


@pytest.mark.parametrize("case", [QUADROTOR], ids=lambda case: case.name)
def test_inside_the_level_against_commit(case, baseline, capsys):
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

    report_turns(capsys, f"{case.name}, inside the level", timer(fm), timer(baseline))


@pytest.mark.parametrize("call", ["step", "simulate"])
@pytest.mark.parametrize("case", [*PAPER_CASES, QUADROTOR], ids=lambda case: case.name)
def test_loop_against_commit(case, call, baseline, capsys):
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

    report_turns(capsys, f"{case.name}, {call} per sample", timer(fm), timer(baseline))


@pytest.mark.parametrize(
    "kind",
    ["sqp_pendulum", "sqp_obstacle_relaxed", "preview0", "preview2_bounded", "far_away", "output_feedback"],
)
def test_sample_against_commit(kind, baseline, capsys):
    """`step` on the measurements of a simulated loop. The mean counts, since only some samples solve."""

    def timer(package):
        loop = KINDS[kind](package)
        mpc = loop.controller
        run = mpc.simulate(loop.x0, loop.steps, **loop.signals)
        measured = run.states[:-1] if run.measurements is None else run.measurements
        calls = [(each, arguments_at(loop, k)) for k, each in enumerate(measured)]

        def seconds():
            mpc.reset()
            start = time.perf_counter()
            inputs = [mpc.step(each, **arguments) for each, arguments in calls]
            end = time.perf_counter()
            np.testing.assert_allclose(inputs, run.inputs, atol=1e-6)
            return (end - start) / loop.steps

        return seconds

    report_turns(capsys, f"{kind}, step per sample", timer(fm), timer(baseline))


@pytest.mark.parametrize("kind", ["problem2_compiled", "bounded", "sqp_pendulum"])
def test_portable_function_against_commit(kind, baseline, capsys):
    def timer(package):
        loop = KINDS[kind](package)
        solve = loop.controller.to_function()

        def seconds():
            start = time.perf_counter()
            result = solve(x=loop.x0, **({"k": 0} if "k" in solve.name_in() else {}))
            end = time.perf_counter()
            assert result["ok"] == 1
            return end - start

        return seconds

    report_turns(capsys, f"{kind}, to_function", timer(fm), timer(baseline))


@pytest.mark.parametrize("kind", ["problem1_compiled", "bounded", "far_away", "preview0", "sqp_pendulum"])
def test_first_use_against_commit(kind, baseline, capsys):
    """From the design to the first input, each time in a new process with an empty compile cache."""

    def timer(package):
        path = os.pathsep.join([str(Path(package.__file__).parents[1]), str(Path(__file__).parent)])

        def seconds():
            with tempfile.TemporaryDirectory() as cache:
                environment = os.environ | {"PYTHONPATH": path, "FLEXMPC_CACHE": cache}
                command = [sys.executable, "-P", "-c", FIRST_USE, kind, package.__file__]
                return float(subprocess.check_output(command, env=environment))

        return seconds

    report_turns(capsys, f"{kind}, first use", timer(fm), timer(baseline))
