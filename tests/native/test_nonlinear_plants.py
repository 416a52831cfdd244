"""Plants with nonlinear modes inside the compiled closed loop."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import casadi as ca
import loky
import numpy as np
import pytest
from plants import assert_same_run, cart, halving, pendulum

import flexmpc_casadi as fm
from flexmpc_casadi import paper
from flexmpc_casadi.control.closed_loop import Loop
from flexmpc_casadi.control.interface import loop_of
from flexmpc_casadi.native import plant as native_plant
from flexmpc_casadi.native.unavailable import CompileUnavailableError
from flexmpc_casadi.simulation import closed_loop

CASE, PROBLEM, STEPS = cart(), paper.problem2(), 40
A, B = CASE.A[0], CASE.B[0]
PUSHES, NOISE = 0.003 * np.random.default_rng(0).normal(size=(2, STEPS, 2))


def with_drag(drag=0.05, grip=0.93):
    """The one number is a parameter, the other a constant of the function."""

    def f(x, u, drag):
        return A @ x + B @ (grip * ca.tanh(u) - drag * x[1] * ca.fabs(x[1]))

    return fm.NonlinearSystem(f, 2, 1, parameters=[drag])


def successor(mode, x, u):
    if isinstance(mode, fm.LinearSystem):
        return mode.A @ x + mode.B @ u
    return mode.f(x, u, mode.parameters).full().ravel()


def by_hand(step, x0, modes):
    """The states under ``step(k, x)``, with a mode of the plant for each step."""
    states = [np.array(x0, dtype=float)]
    for k, mode in enumerate(modes):
        states.append(successor(mode, states[k], step(k, states[k])) + PUSHES[k])
    return np.array(states)


@pytest.fixture
def python_steps():
    """Counts the steps that are not begun by the library."""
    with mock.patch.object(Loop, "_begin_step", autospec=True, side_effect=Loop._begin_step) as spy:
        yield spy


def test_disturbance_and_noise(python_steps):
    mpc, plant = CASE.controller(), with_drag()
    run = mpc.simulate(CASE.x0, STEPS, plant=plant, disturbance=PUSHES, noise=NOISE)
    expected = by_hand(lambda k, x: mpc.step(x + NOISE[k]), CASE.x0, [plant] * STEPS)
    np.testing.assert_allclose(run.states, expected, atol=1e-9)
    assert not python_steps.called


@pytest.mark.parametrize("schedule", [None, [1, 1, 0], lambda k: k // 7 % 2])
def test_announced_modes_or_a_schedule_of_its_own(schedule, python_steps, monkeypatch):
    monkeypatch.setattr(closed_loop, "_STRETCH", 16)
    first, second = PROBLEM.system.modes
    n, p = second.B.shape
    bent = fm.NonlinearSystem(lambda x, u: second.A @ x + second.B @ u + 0.01 * ca.sin(x), n, p)
    plant, mpc = fm.SwitchedSystem([first, bent], schedule), PROBLEM.controller()
    told = np.random.default_rng(1).integers(2, size=STEPS + 10)
    run = mpc.simulate(PROBLEM.x0, STEPS, plant=plant, modes=told, disturbance=PUSHES)
    true = told[:STEPS] if schedule is None else plant.mode_sequence(0, STEPS)
    expected = by_hand(
        lambda k, x: mpc.step(x, modes=told[k : k + 10]), PROBLEM.x0, [plant.modes[i] for i in true]
    )
    np.testing.assert_allclose(run.states, expected, rtol=1e-7, atol=1e-7)
    assert not python_steps.called


def test_output_feedback(python_steps):
    mpc = fm.StandardMPC(fm.LinearSystem(A, B, C=[[1, 0]]), fm.Cost(Q=1, R=1), 5)
    loop, plant = fm.OutputFeedback(mpc), with_drag()
    run = loop.simulate([1, 0], STEPS, plant=plant, disturbance=PUSHES, noise=NOISE[:, :1])
    expected = by_hand(lambda k, x: loop.step(x[:1] + NOISE[k, :1]), [1, 0], [plant] * STEPS)
    np.testing.assert_allclose(run.states, expected, atol=1e-9)
    assert not python_steps.called


def test_model_of_the_controller(python_steps):
    model = pendulum()
    mpc = fm.FlexMPC(model, fm.Cost(Q=1, R=0.1), halving())
    run = mpc.simulate([0.3, 0], 12, disturbance=PUSHES)
    np.testing.assert_allclose(
        run.states, by_hand(lambda k, x: mpc.step(x), [0.3, 0], [model] * 12), atol=1e-9
    )
    assert python_steps.called != loop_of(mpc).is_compiled


def test_steps_that_python_finishes(python_steps):
    """A rule of the user's takes each solve out of the library."""
    mpc = CASE.controller(rule=lambda values, descents: descents[-1], replan_tolerance=0.01)
    plant = with_drag()
    with mock.patch.object(Loop, "_finish_step", autospec=True, side_effect=Loop._finish_step) as finish:
        run = mpc.simulate(CASE.x0, STEPS, plant=plant, disturbance=PUSHES)
    expected = by_hand(lambda k, x: mpc.step(x), CASE.x0, [plant] * STEPS)
    np.testing.assert_allclose(run.states, expected, atol=1e-9)
    assert 0 < finish.call_count < STEPS
    assert not python_steps.called


def test_code_rounds_and_treats_nan_as_casadi_does():
    def f(x, u):
        return [ca.fmax(x[1], x[0]) + ca.fmin(u, x[0]) + 0.3 * x[1] * u, ca.sign(x[0]) * ca.expm1(u) ** 3]

    plant = fm.NonlinearSystem(f, 2, 1)
    steps = native_plant.compiled_steps([plant], np.zeros(1, dtype=np.int64))
    for point in [*np.random.default_rng(2).normal(size=(50, 3)), np.array([np.nan, 1, 2])]:
        x, u = point[:2], point[2:]
        np.testing.assert_array_equal(steps(x, u, 0), successor(plant, x, u))


@pytest.mark.parametrize("growth", [lambda x: ca.expm1(1e3 * x), lambda x: ca.log1p(-1e3 * x)])
def test_divergence_ends_the_run_as_it_does_in_python(growth, python_steps):
    mpc, plant = CASE.controller(), fm.NonlinearSystem(lambda x, u: A @ x + B @ u + growth(x), 2, 1)
    with pytest.raises(fm.SolverError, match="not finite at k = 1") as native:
        mpc.simulate(CASE.x0, STEPS, plant=plant)
    assert not python_steps.called
    with (
        mock.patch.object(native_plant, "_code_of", return_value=None),
        pytest.raises(fm.SolverError, match="not finite at k = 1") as stepped,
    ):
        mpc.simulate(CASE.x0, STEPS, plant=plant)
    assert_same_run(native.value.run, stepped.value.run)


def test_new_numbers_and_copies_need_no_new_code():
    mpc, plant = CASE.controller(), with_drag()
    first = mpc.simulate(CASE.x0, STEPS, plant=plant)
    with mock.patch.object(native_plant, "load_library", side_effect=AssertionError):
        other = with_drag(0.1, 0.87)
        run = mpc.simulate(CASE.x0, STEPS, plant=other, disturbance=PUSHES)
        with mock.patch.object(native_plant, "nonlinear_code", side_effect=AssertionError):
            assert_same_run(first, mpc.simulate(CASE.x0, STEPS, plant=pickle.loads(pickle.dumps(plant))))
            with mock.patch.object(native_plant, "as_scalar_code", side_effect=AssertionError):
                assert_same_run(first, mpc.simulate(CASE.x0, STEPS, plant=plant))
    expected = by_hand(lambda k, x: mpc.step(x), CASE.x0, [other] * STEPS)
    np.testing.assert_allclose(run.states, expected, atol=1e-9)


@pytest.mark.parametrize("obstacle", ["integrator", "length", "compiler"])
def test_plant_without_code_is_stepped_by_python(obstacle, python_steps, monkeypatch):
    options = {"integrator": {"method": "collocation"}, "length": {"substeps": 150}, "compiler": {}}[obstacle]
    plant = fm.NonlinearSystem.from_ode(lambda x, u: [x[1], u - 0.02 * ca.atan(x[0])], 2, 1, 0.5, **options)
    load = mock.Mock(side_effect=CompileUnavailableError("no compiler"))
    monkeypatch.setattr(native_plant, "load_library", load)
    mpc = CASE.controller()
    run = mpc.simulate(CASE.x0, 10, plant=plant, disturbance=PUSHES)
    np.testing.assert_allclose(
        run.states, by_hand(lambda k, x: mpc.step(x), CASE.x0, [plant] * 10), atol=1e-9
    )
    assert (python_steps.call_count, load.called) == (10, obstacle == "compiler")


def test_batch_shares_the_cores_with_threads(python_steps, monkeypatch):
    monkeypatch.setattr(loky, "get_reusable_executor", None)
    mpc, starts = CASE.controller(), np.linspace([-3, 0], [3, 0], 6)
    plants = [with_drag(drag) for drag in np.linspace(0, 0.1, len(starts))]
    arguments = {"each": {"plant": plants}, "disturbance": PUSHES}
    runs = fm.simulate_batch(mpc, starts, STEPS, workers=2, **arguments)
    with ThreadPoolExecutor(2) as executor:
        again = fm.simulate_batch(mpc, starts, STEPS, executor=executor, **arguments)
    for x0, plant, run, other in zip(starts, plants, runs, again, strict=True):
        mpc.reset()
        expected = by_hand(lambda k, x: mpc.step(x), x0, [plant] * STEPS)
        np.testing.assert_allclose(run.states, expected, atol=1e-9)
        assert_same_run(run, other)
    assert not python_steps.called
