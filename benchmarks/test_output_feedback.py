"""A sample of OutputFeedback against one of `mpc.step`, on the same plans. `-s` shows the figures."""

import time

import numpy as np
import pytest
from harness.plants import PAPER_CASES, QUADROTOR

import flexmpc_casadi as fm

STEPS, TURNS = 40, 300
# The states that are measured, and those of them that the cost weighs.
SENSORS = {"problem1": [0], "problem2": [0, 1], "quadrotor": [0, 1, 2, 5]}


def with_sensors(system, rows):
    def sensed(mode):
        return fm.LinearSystem(mode.A, mode.B, C=np.eye(mode.n_states)[rows])

    if isinstance(system, fm.SwitchedSystem):
        return fm.SwitchedSystem(list(map(sensed, system.modes)), system.schedule)
    return sensed(system)


@pytest.mark.parametrize("case", [*PAPER_CASES, QUADROTOR], ids=lambda case: case.name)
def test_sample_of_output_feedback(case):
    mpc = case.controller()
    mpc.update(system=with_sensors(mpc.system, SENSORS[case.name]))
    loop, y_ref = fm.OutputFeedback(mpc), np.zeros(mpc.system.n_outputs)
    run = mpc.simulate(case.x0, STEPS, y_ref=y_ref)

    def seconds(controller, measured, **start):
        controller.reset(**start)
        begin = time.perf_counter()
        inputs = [controller.step(each, y_ref=y_ref) for each in measured]
        end = time.perf_counter()
        np.testing.assert_allclose(inputs, run.inputs, atol=1e-6 * np.abs(run.inputs).max())
        return (end - begin) / STEPS

    states, outputs = list(run.states[:-1]), list(run.outputs[:-1])
    turns = [(seconds(loop, outputs, estimate=case.x0), seconds(mpc, states)) for _ in range(TURNS)]
    ratio, (observed, plain) = np.median([a / b for a, b in turns]), 1e6 * np.median(turns, axis=0)
    print(f"\n{case.name}: {observed:.1f} us with the filter, {plain:.1f} us without, ratio {ratio:.2f}")
