"""A controller with a limited preview outside Python's own loop."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import control
import numpy as np
import pytest
from design_oracles import pendulum
from limited_preview_loops import LIMITS, START, N, lossy, successor
from numpy.testing import assert_allclose, assert_array_equal

import flexmpc_casadi as fm

# The fifth loss in a row is outside the class.
MODES = [0, 1, 1, 0, 1, 0, 0, 1, 1, 1, 1, 1, 0, 0, 0, 0]
STEPS = len(MODES) - 1

REPLAY = r"""
#include <stdio.h>
#include "lossy.h"
static lossy_controller controller;
int main(void) {
  double x[lossy_STATES], u;
  int last_mode;
  lossy_init(&controller);
  while (scanf("%lf %lf %d", x, x + 1, &last_mode) == 3) {
    if (last_mode >= 0) lossy_set_last_mode(&controller, last_mode);
    const int ok = lossy_step(&controller, x, NULL, NULL, &u);
    printf("%.17g %d %d\n", u, lossy_unexpected_mode(&controller), ok ? -1 : lossy_status(&controller));
  }
  return lossy_PREVIEW;
}
"""


def known(preview, k):
    if preview:
        return {"modes": MODES[k : k + preview] + [-1] * (N - preview)}
    return {"last_mode": MODES[k - 1]} if k else {}


@pytest.mark.parametrize(("preview", "compile"), [(0, False), (2, True)])
def test_the_step_function_follows_the_simulation_and_has_its_derivatives(preview, compile):
    mpc = lossy(preview)
    run, step = mpc.simulate(START, STEPS, modes=MODES), mpc.to_step_function(compile=compile)
    memory = 0
    for k in range(STEPS):
        result = step(x=run.states[k], memory=memory, **known(preview, k))
        memory = result["memory_next"]
        assert_allclose(result["u"].full()[0], run.inputs[k], rtol=1e-6, atol=1e-10)
        assert float(result["unexpected_mode"]) == (k in run.unexpected_modes)
    assert run.unexpected_modes.size
    assert not step(x=START, memory=memory)["ok"]

    x = start = ca.MX.sym("start", 2)
    memory = 0
    for k in range(5):
        result = step(x=x, memory=memory, **known(preview, k))
        x, memory = successor(mpc.system, MODES[k], x, result["u"]), result["memory_next"]
    gradient = ca.Function("gradient", [start], [ca.gradient(x[1], start)])(START).full().ravel()
    ends = [
        [mpc.simulate(START + h, 5, modes=MODES).states[-1, 1] for h in (e, -e)] for e in 1e-5 * np.eye(2)
    ]
    assert_allclose(gradient, -np.diff(ends).ravel() / 2e-5, rtol=1e-4)


def test_a_solve_function_must_carry_its_cycle():
    mpc, warm = lossy(), 0
    solve, run = mpc.to_function(warm_start=True, derivatives=False), mpc.simulate(START, 6, modes=MODES)
    for k in range(6):
        result = solve(x=run.states[k], warm=warm, **known(0, k))
        warm = result["warm_next"]
        assert_allclose(result["inputs"].full()[:, 0], run.inputs[k], rtol=1e-6, atol=1e-10)
    for build, words in ((mpc.to_function, "warm_start=True"), (mpc.to_nlp, "to_step_function")):
        with pytest.raises(ValueError, match=words):
            build()


def test_exported_c_follows_the_simulation(tmp_path):
    mpc = lossy(limits=LIMITS)
    run = mpc.simulate(START / 10, STEPS, modes=MODES)
    mpc.export_c(tmp_path, prefix="lossy")
    (tmp_path / "replay.c").write_text(REPLAY)

    def output(*command, text=None):
        result = subprocess.run(command, cwd=tmp_path, input=text, capture_output=True, text=True)
        assert (result.returncode, result.stderr) == (0, "")
        return np.array([line.split() for line in result.stdout.splitlines()], dtype=float)

    compiler = ["cc", "-O0", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    output(*compiler, "-c", "lossy.c")
    for program in ("replay", "lossy_example"):
        output(*compiler, f"{program}.c", "lossy.o", "-lm", "-o", program)
    # The last sample lacks its last mode.
    samples = zip(run.states.tolist(), [-1, *MODES[: STEPS - 1], -1], strict=True)
    u, unexpected, status = output("./replay", text="".join(f"{x} {v} {m}\n" for (x, v), m in samples)).T
    assert_allclose(u[:-1], run.inputs[:, 0], rtol=1e-6, atol=1e-10)
    assert_array_equal(np.flatnonzero(unexpected), run.unexpected_modes)
    assert status.tolist() == [-1] * STEPS + [9]
    assert len(output("./lossy_example", "20")) == 20


def test_a_batch_gives_each_run_its_modes():
    mpc, each = lossy(), [MODES, MODES[::-1]]
    with ThreadPoolExecutor(2) as pool:
        runs = fm.simulate_batch(mpc, [START, START], STEPS, each={"modes": each}, executor=pool)
    for run, modes in zip(runs, each, strict=True):
        alone = mpc.simulate(START, STEPS, modes=modes)
        assert_allclose(run.inputs, alone.inputs, rtol=1e-6, atol=1e-10)
        assert_array_equal(run.unexpected_modes, alone.unexpected_modes)


def test_timing_replays_what_the_controller_knew():
    for preview in (0, 2):
        timings = fm.time_solvers(lossy(preview), START, STEPS, solvers="riccati", modes=MODES, repeats=1)
        assert np.isfinite(timings.times["riccati"]).all()


def test_python_control_takes_the_last_mode_from_the_schedule():
    mpc = lossy(system=fm.SwitchedSystem(pendulum().modes, [0, 1, 1]))
    run = mpc.simulate(START, 9)
    assert_allclose(run.states[2], successor(pendulum(), 1, run.states[1], run.inputs[1]))
    response = control.input_output_response(mpc.to_iosystem(), run.times[:-1], run.states[:-1].T)
    assert_allclose(np.ravel(response.outputs), run.inputs[:, 0], rtol=1e-6, atol=1e-10)
