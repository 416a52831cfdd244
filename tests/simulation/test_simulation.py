import copyreg
import multiprocessing
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from unittest import mock

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from plants import assert_same_run, cart

import flexmpc_casadi as fm
from flexmpc_casadi import paper
from flexmpc_casadi.simulation import closed_loop

CASE, PROBLEM = cart(), paper.problem2()
A, B = CASE.A[0], CASE.B[0]


def test_mismatch_disturbance_noise_and_changing_set_point(solver):
    rng, steps = np.random.default_rng(0), 60
    pushes, noise = 0.003 * rng.normal(size=(2, steps, 2))
    set_points = np.repeat([[1.0, 0], [-2, 0]], 30, axis=0)
    mpc = CASE.controller(solver=solver)
    run = mpc.simulate(
        CASE.x0,
        steps,
        plant=fm.LinearSystem(A, 0.9 * B),
        disturbance=pushes,
        noise=noise,
        x_ref=set_points.__getitem__,
    )
    x = CASE.x0
    for k in range(steps):
        x = A @ x + 0.9 * B @ mpc.step(x + noise[k], x_ref=set_points[k]) + pushes[k]
        np.testing.assert_allclose(run.states[k + 1], x, atol=1e-7)
    np.testing.assert_allclose(run.states[[29, 59]], set_points[[29, 59]], atol=0.05)
    np.testing.assert_array_equal(run.references[:-1], set_points)


def test_native_loop_equals_the_python_loop(monkeypatch):
    monkeypatch.setattr(closed_loop, "_STRETCH", 16)
    modes, pushes = np.random.default_rng(1).integers(2, size=100), np.full(2, 0.01)
    mpc, sequence = PROBLEM.controller(), iter(modes)

    def plant(x, u):
        mode = PROBLEM.system.modes[next(sequence)]
        return mode.A @ x + mode.B @ u

    native = mpc.simulate(PROBLEM.x0, 100, modes=modes, disturbance=pushes)
    stepped = mpc.simulate(PROBLEM.x0, 100, modes=modes, disturbance=pushes, plant=plant)
    assert_same_run(native, stepped, 1e-9)
    np.testing.assert_array_equal(native.iterations, stepped.iterations)
    np.testing.assert_array_equal(native.modes, modes)
    assert (native.solve_times > 0).all()


def test_schedule_as_a_function():
    system = fm.SwitchedSystem(PROBLEM.system.modes, lambda k: k % 2)
    mpc, periodic = fm.FlexMPC(system, PROBLEM.cost, PROBLEM.decrease), PROBLEM.controller(rule="max_descent")
    assert_same_run(mpc.simulate(PROBLEM.x0, 40), periodic.simulate(PROBLEM.x0, 40))
    assert mpc.solve(PROBLEM.x0, k=3).cost == periodic.solve(PROBLEM.x0, k=3).cost


@pytest.mark.parametrize("with_inputs", [False, True])
def test_trajectory_is_tracked(with_inputs, solver):
    inputs = 0.2 * np.cos(0.4 * np.arange(70))[:, None]
    states = cart(x0=np.zeros(2), modes=[0] * 70).rollout(inputs)
    reference = fm.Trajectory(states, inputs if with_inputs else None)
    mpc = cart(costs=[{"Q": 1, "R": 1, "input_rate": 0.1}]).controller(solver=solver)
    run = mpc.simulate([1, 0], 60, x_ref=reference)
    np.testing.assert_allclose(run.states[-1], states[60], atol=0.02)
    assert (np.diff(run.lyapunov[run.solve_instants]) < 0).all()
    assert set(run.solvers) == {solver}


def test_simulate_leaves_the_controller_as_it_was():
    mpc = CASE.controller()
    mpc.step(CASE.x0)
    plan = mpc.plan
    assert mpc.simulate([-1, 0], 0).states.tolist() == [[-1, 0]]
    mpc.simulate([-1, 0], 30)
    assert mpc.step(plan.states[1]) == plan.inputs[1]
    assert mpc.plan is plan


def test_progress_bar_is_shown_on_request(capsys):
    CASE.controller().simulate(CASE.x0, 40, progress=True)
    assert "40/40" in capsys.readouterr().err


def test_ctrl_c_stops_a_native_run_and_keeps_its_start():
    script = """
import os, signal, numpy as np
from flexmpc_casadi import paper
mpc = paper.problem1().controller(horizon=300, replan_tolerance=0)
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.3)
try:
    mpc.simulate([1, 1, 1], 10**6, disturbance=[1, 0, 0])
except KeyboardInterrupt as error:
    print(len(error.run.inputs))
"""
    assert 0 < int(subprocess.check_output([sys.executable, "-c", script], timeout=120)) < 10**6


def batch_arguments():
    rng = np.random.default_rng(2)
    each = {"modes": rng.integers(2, size=(7, 20)), "disturbance": list(0.01 * rng.normal(size=(7, 20, 2)))}
    return rng.normal(size=(7, 2)), each


def assert_batch_equals_single_runs(mpc, **options):
    states, each = batch_arguments()
    for i, run in enumerate(fm.simulate_batch(mpc, states, 20, each=each, noise=[0, 1e-3], **options)):
        own = {name: values[i] for name, values in each.items()}
        assert_same_run(run, mpc.simulate(states[i], 20, noise=[0, 1e-3], **own))


@pytest.mark.parametrize("workers", [1, 2])
def test_batch_does_not_depend_on_the_workers(workers, solver):
    assert_batch_equals_single_runs(PROBLEM.controller(solver=solver), workers=workers)


def test_batch_on_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_batch_equals_single_runs(PROBLEM.controller(), executor=pool)


@pytest.mark.filterwarnings("ignore")
# Importing dask changes how every exception is pickled.
@mock.patch.dict(copyreg.dispatch_table)
def test_batch_on_a_dask_cluster_with_an_empty_cache(tmp_path):
    from distributed import Client, LocalCluster

    mpc = PROBLEM.controller()
    options = {"env": {"FLEXMPC_CACHE": str(tmp_path / "cache")}, "local_directory": str(tmp_path)}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_batch_equals_single_runs(mpc, executor=client.get_executor())
    assert [path.suffix for path in (tmp_path / "cache").iterdir()] == [".so"]


def test_failed_run_does_not_lose_the_others():
    good, failed, also_good = fm.simulate_batch(CASE.controller(), [[1, 0], [0, 2], [2, 0]], 30, workers=2)
    assert isinstance(failed, fm.InfeasibleError)
    assert failed.run.states.tolist() == [[0, 2]]
    assert len(good.inputs) == len(also_good.inputs) == 30


def test_lost_worker_fails_only_its_runs():
    class OnceBroken(Executor):
        def submit(self, function, jobs, *rest):
            future = Future()
            if jobs[0]["x0"][0] == 2:
                future.set_exception(OSError("the worker was lost"))
            else:
                future.set_result(function(jobs, *rest))
            return future

    with OnceBroken() as pool:
        outcomes = fm.simulate_batch(CASE.controller(), [[1, 0], [2, 0], [3, 0]], 5, executor=pool)
    assert [type(outcome) for outcome in outcomes] == [fm.Run, OSError, fm.Run]


def test_time_solvers_covers_each_instance_with_each_solver():
    mpc = PROBLEM.controller()
    timings, run = fm.time_solvers(mpc, PROBLEM.x0, 12, repeats=1), mpc.simulate(PROBLEM.x0, 12)
    assert list(timings.times) == ["riccati", "fatrop", "ipopt"]
    assert all((times > 0).sum() == len(run.costs) for times in timings.times.values())
    np.testing.assert_array_equal(timings.iterations["riccati"], run.iterations)
    assert str(timings).count(f"{len(run.costs)}/{len(run.costs)}") == 3
    axes = timings.plot()
    np.testing.assert_allclose(axes.lines[2].get_ydata(), 1e6 * timings.times["ipopt"])
    plt.close(axes.figure)


@pytest.mark.parametrize("reference", [False, True])
def test_controller_in_a_python_control_interconnection(reference):
    mpc, x_ref = CASE.controller(), np.array([8.0, 0.0]) * reference
    plant = control.ss(A, B, np.eye(2), 0, True, inputs=["u1"], outputs=["x1", "x2"], name="plant")
    controller = mpc.to_iosystem(reference=reference, name="mpc")
    loop = control.interconnect(
        [plant, controller], inputs=["ref_x1", "ref_x2"] * reference or None, outputs=["x1", "x2"]
    )
    x0, signal_in = x_ref + np.array([1.5, 0]), np.tile(x_ref[:, None], 25) if reference else 0
    response = control.input_output_response(
        loop, np.arange(25), signal_in, [x0, np.zeros(controller.nstates)]
    )
    np.testing.assert_allclose(response.outputs.T, mpc.simulate(x0, 24, x_ref=x_ref).states, atol=1e-9)


def test_plant_keeps_its_schedule_when_other_modes_are_announced():
    run = PROBLEM.controller().simulate(PROBLEM.x0, 4, modes=[0] * 4, plant=PROBLEM.system)
    for k, mode in enumerate(PROBLEM.system.modes * 2):
        np.testing.assert_allclose(run.states[k + 1], mode.A @ run.states[k] + mode.B @ run.inputs[k])


def test_simulation_from_a_running_plant():
    run = cart(limits={"du_min": -0.2, "du_max": 0.2}).controller().simulate(CASE.x0, 1, u_prev=0.5)
    assert run.inputs[0] == pytest.approx(0.3, abs=1e-6)
