"""Whole closed loops: against a loop around Opti, in batches, warm-started, and a million steps long."""

import time

import numpy as np
import pytest
from harness.cases import Instance
from harness.footprint import in_new_process, memory_while_stepping
from harness.plants import PAPER_CASES
from harness.reference import TOLERANCE, Reference, cost_error
from harness.results import duration
from harness.timing import replay_ours
from harness.tuning import best_setup, configured
from harness.workloads import closed_loops
from peers import Opti

import flexmpc_casadi as fm

PROBLEM_1, PROBLEM_2 = PAPER_CASES
STEPS = 1000


def opti_loop(case, opti):
    """The closed loop under the first-descent rule: its states, and each instance with its answer."""
    opti.reset()
    states, solved = [case.x0], []
    while (k := len(states) - 1) < STEPS:
        instance = Instance(case, states[-1], k)
        answer = opti.solve(instance)
        predicted, inputs = case.split_path(answer.solution)
        steps = 1 + np.argmax(np.sum(predicted**2, axis=1) <= 1 - case.epsilon)
        states.extend(case.roll_out(instance.x, k, instance.size * inputs[:steps]))
        solved.append((instance, answer))
    return np.array(states[: STEPS + 1]), solved


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def test_simulate_against_opti(benchmark, results):
    case = PROBLEM_2
    mpc, durations = case.controller(), []

    def simulate():
        seconds, run = timed(mpc.simulate, case.x0, STEPS)
        durations.append(seconds)
        return run

    run = benchmark.pedantic(simulate, rounds=30)
    opti = configured(Opti, case, best_setup(Opti, case, closed_loops(case))[0])
    wall_time, (states, solved) = timed(opti_loop, case, opti)

    reference = Reference(case)
    errors = [
        cost_error(case, instance, answer.solution, reference.optimum(instance))
        for instance, answer in solved
    ]
    if (right_share := np.mean(np.less_equal(errors, TOLERANCE))) < 0.9:
        results.leave_out(f"The loop around Opti: right on only {right_share:.0%} of its instances")
        pytest.skip("the loop around Opti is wrong")
    # Inputs are accurate to about the root of the cost's accuracy, and their errors add up along the loop.
    distances = np.linalg.norm(run.states - states, axis=1) / np.linalg.norm(states, axis=1)
    assert distances.max() < 1e-2

    ours, own_time = np.median(durations), sum(answer.own_time for _, answer in solved)
    detail = f"{duration(ours)} against {duration(own_time)} in IPOPT ({duration(wall_time)} wall time)"
    name = f"{case.title}, {STEPS} steps: speed-up of simulate over the Opti loop"
    results.note(name, own_time / ours, detail=detail)


def test_batch_on_two_cores(benchmark, results):
    case = PROBLEM_2
    mpc = case.controller()
    initial_states = np.random.default_rng(0).uniform(-case.spread, case.spread, (256, case.n))
    durations, batches = {1: [], 2: []}, {}

    def both_in_turn():
        for workers in durations:
            seconds, batches[workers] = timed(fm.simulate_batch, mpc, initial_states, STEPS, workers=workers)
            durations[workers].append(seconds)

    benchmark.pedantic(both_in_turn, rounds=15)
    for x0, alone, shared in zip(initial_states, batches[1], batches[2], strict=True):
        np.testing.assert_array_equal(shared.states, alone.states)
        np.testing.assert_array_equal(shared.states[0], x0)
        assert np.linalg.norm(shared.states[STEPS]) < 1e-6 * np.linalg.norm(x0)
    one, two = np.median(durations[1]), np.median(durations[2])
    detail = f"{len(initial_states)} loops of {STEPS} steps: {duration(two)} against {duration(one)}"
    results.note(f"{case.title}, batch: speed-up of two workers over one", one / two, detail=detail)


@pytest.mark.parametrize("case", PAPER_CASES, ids=["problem1", "problem2"])
def test_warm_start_iterations(results, case):
    def mean_iterations(warm_start):
        mpc = case.controller(solver="ipopt", warm_start=warm_start)
        return np.mean([sample.iterations for sample in replay_ours(case, mpc, closed_loops(case))])

    warm, cold = mean_iterations(True), mean_iterations(False)
    name = f"{case.title}: IPOPT iterations saved by warm starts"
    results.note(name, 100 * (1 - warm / cold), "%", f"{warm:.1f} against {cold:.1f} per solve")


def test_memory_over_a_million_steps(results):
    sizes = np.array(in_new_process(memory_while_stepping, PROBLEM_2, 1_000_000)) / 1e6
    name = f"{PROBLEM_2.title}: growth of memory over a million calls of step"
    detail = f"{sizes[0]:.1f} MB after the first tenth, {sizes[-1]:.1f} MB at the end"
    results.note(name, sizes.max() - sizes[0], "MB", detail)
