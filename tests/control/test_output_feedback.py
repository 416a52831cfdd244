"""The Kalman filter in front of a controller."""

import copy
import ctypes
import pickle
import subprocess

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from tracking import COST, flexible, nearest_outputs, plant, with_gain

import flexmpc_casadi as fm

TARGET, LOAD = [3.0, 5.0], np.array([0.3, -0.2, 0.1, 0.4])


def converter():
    """Two supplies take turns."""
    modes = [
        fm.LinearSystem.from_continuous([[-0.1, -1], [1, -0.2]], [supply, 0], 0.3, C=[0, 1], E=[0, -1])
        for supply in (1, 2)
    ]
    return fm.SwitchedSystem(modes, [0, 0, 1])


@pytest.mark.parametrize("radius", [0.9, 1.05])
@pytest.mark.parametrize("seed", range(10))
def test_no_offset_under_a_load_and_a_gain_error(seed, radius):
    system = plant(seed, radius=radius)
    for mpc in (flexible(system), fm.StandardMPC(system, COST, 30)):
        for gain in (0.8, 1.2):
            run = fm.OutputFeedback(mpc).simulate(
                np.zeros(4), 2500, y_ref=TARGET, plant=with_gain(system, gain), disturbance=LOAD
            )
            assert run.outputs[-50:] == pytest.approx(np.tile(TARGET, (50, 1)), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_no_offset_within_bounds_and_the_nearest_outputs_beyond(seed):
    system = plant(seed)
    loop = fm.OutputFeedback(flexible(system, fm.Constraints(-1, 1, -np.inf, np.inf)))
    near = system.C @ np.linalg.solve(np.eye(4) - system.A, system.B @ [0.5, -0.5])
    for y_ref in (near, 10 * near):
        run = loop.simulate(np.zeros(4), 1500, y_ref=y_ref, disturbance=0.02 * system.E[:, 0])
        assert run.outputs[-1] == pytest.approx(nearest_outputs(system, y_ref, [0.02], 1, 1e3), abs=1e-3)
    assert not (loop.certified or run.limited_targets.size == 0)


def test_offset_stays_without_the_loads():
    system = plant(0)
    run = fm.OutputFeedback(flexible(system), offset_free=False).simulate(
        np.zeros(4), 300, y_ref=TARGET, disturbance=LOAD
    )
    assert np.abs(run.outputs[-1] - TARGET).max() > 0.01


@pytest.mark.parametrize("compile", [True, False])
def test_filter_is_scipys_and_skips_missing_samples(compile):
    system, rng = plant(1), np.random.default_rng(0)
    A, B, C, E, Q, R = (
        system.A,
        system.B,
        system.C,
        system.E,
        np.diag([1, 2, 3, 4.0]),
        np.array([[2, 1], [1, 3.0]]),
    )
    loop = fm.OutputFeedback(flexible(system, compile=compile), Q, R, offset_free=False)
    prior, spread = np.ones(4), solve_discrete_are(A.T, C.T, Q, R)
    loop.reset(estimate=prior)
    for k in range(80):
        y, d = rng.normal(size=2), rng.normal(size=1)
        y[{10: [0], 11: [0, 1], 12: [0, 1], 30: [1]}.get(k, [])] = np.nan
        seen = np.isfinite(y)
        gain = spread @ C[seen].T @ np.linalg.inv(C[seen] @ spread @ C[seen].T + R[np.ix_(seen, seen)])
        estimate = prior + gain @ (y[seen] - C[seen] @ prior)
        u = loop.step(y, TARGET, d=d)
        assert loop.estimate == pytest.approx(estimate, rel=1e-6, abs=1e-6)
        prior, spread = A @ estimate + B @ u + E @ d, A @ (spread - gain @ C[seen] @ spread) @ A.T + Q


def test_with_the_true_state_it_is_state_feedback():
    mpc, x0 = flexible(plant(2)), np.array([1, -1, 2, 0.5])
    expected, run = (
        mpc.simulate(x0, 15, y_ref=TARGET),
        fm.OutputFeedback(mpc).simulate(x0, 15, y_ref=TARGET, estimate=x0),
    )
    assert run.inputs == pytest.approx(expected.inputs, abs=1e-8)
    assert run.solve_instants.tolist() == expected.solve_instants.tolist()
    assert run.estimates == pytest.approx(run.states[:-1])


def test_plant_at_rest_is_taken_over_without_a_bump():
    system, u = plant(0), np.array([0.4, -0.7])
    x = np.linalg.solve(np.eye(4) - system.A, system.B @ (u + 0.1))
    loop = fm.OutputFeedback(flexible(system))
    loop.reset(u_prev=u)
    assert loop.step(system.C @ x, system.C @ x) == pytest.approx(u)
    assert (loop.estimate, loop.load) == (pytest.approx(x), pytest.approx(system.B @ [0.1, 0.1]))


@pytest.mark.parametrize("missing", [[0], [0, 1]])
def test_first_measurement_may_be_missing(missing):
    system, u = plant(0), np.array([0.4, -0.7])
    y_ref = system.C @ np.linalg.solve(np.eye(4) - system.A, system.B @ u)
    loop, y = fm.OutputFeedback(flexible(system)), y_ref.copy()
    loop.reset(u_prev=u)
    y[missing] = np.nan
    assert loop.step(y, y_ref) == pytest.approx(u)


def test_filter_does_not_depend_on_the_units():
    system, states, inputs, outputs = (
        plant(0),
        np.array([1e3, 1, 1e-3, 5]),
        np.array([1e2, 1e-2]),
        np.array([1e4, 0.1]),
    )
    other = fm.LinearSystem(
        states[:, None] * system.A / states,
        states[:, None] * system.B / inputs,
        C=outputs[:, None] * system.C / states,
    )
    plain = fm.StandardMPC(system, COST, 30, compile=False)
    scaled = fm.StandardMPC(
        other, fm.Cost(output=outputs**-2, input_rate=0.5 * inputs**-2), 30, compile=False
    )
    expected = fm.OutputFeedback(plain).simulate(np.zeros(4), 40, y_ref=TARGET, disturbance=LOAD)
    run = fm.OutputFeedback(scaled).simulate(
        np.zeros(4), 40, y_ref=outputs * TARGET, disturbance=states * LOAD
    )
    assert run.outputs / outputs == pytest.approx(expected.outputs, abs=1e-2)


@pytest.mark.parametrize("outputs", [np.eye(4), np.eye(4)[[0, 0, 1]]], ids=["all states", "a sensor twice"])
def test_more_sensors_than_inputs(outputs):
    bare = plant(3)
    system, weights = fm.LinearSystem(bare.A, bare.B, C=outputs), np.eye(len(outputs))[[0, -1]].sum(axis=0)
    loop = fm.OutputFeedback(flexible(system, cost=fm.Cost(output=weights, input_rate=0.5), compile=False))
    run = loop.simulate(np.zeros(4), 200, y_ref=weights, disturbance=LOAD)
    assert run.outputs[-1, [0, -1]] == pytest.approx(1, abs=1e-6)


def test_switched_plant_with_an_unknown_load():
    system = converter()
    mpc = fm.FlexMPC(system, COST, fm.design_weights(system, order=6, cost=COST), 10)
    loop, noise = fm.OutputFeedback(mpc), np.zeros(600)
    noise[5:100:3] = np.nan
    run = loop.simulate([0, 0], 600, y_ref=2, disturbance=0.5 * system.modes[0].E[:, 0], noise=noise)
    assert run.outputs[-10:] == pytest.approx(2, abs=1e-6)
    assert run.estimates[-1] == pytest.approx(run.states[-2], abs=1e-5)
    assert np.isnan(run.measurements).sum() == np.isnan(noise).sum()
    assert loop.certified
    mpc.update(system=fm.SwitchedSystem(system.modes))
    assert "repeating schedule" in loop.why_uncertified


def test_undetectable_model_is_refused_with_its_eigenvalue():
    system = fm.LinearSystem([[0.5, 0], [0, 1.25]], np.eye(2), C=[1, 0])
    with pytest.raises(ValueError, match=r"not detectable.*eigenvalue 1\.25"):
        fm.OutputFeedback(fm.StandardMPC(system, COST, 3, compile=False))


def test_plans_under_hard_constraints_are_not_certified():
    system, limits = plant(0), fm.Constraints(-9, 9)
    for own, is_certified in ((None, True), (limits, False)):
        mpc = fm.FlexMPC(
            system,
            COST,
            fm.design_weights(system, cost=COST, constraints=own, reach=0),
            5,
            own,
            compile=False,
        )
        loop = fm.OutputFeedback(mpc)
        loop.step([0.01, 0.01])
        assert (mpc.certified, loop.certified, loop.plan.certified) == (True, is_certified, is_certified)


def test_loop_follows_updates_and_keeps_its_estimate():
    system = plant(0)
    mpc = fm.StandardMPC(system, COST, 30, compile=False)
    loop, x = fm.OutputFeedback(mpc), np.zeros(4)
    for _ in range(300):
        u = loop.step(system.C @ x, TARGET)
        x = system.A @ x + system.B @ u + LOAD
    for change in ({"input_rate": 5}, {"u_max": 1e3}, {"A": system.A.copy()}):
        mpc.update(**change)
        assert loop.step(system.C @ x, TARGET) == pytest.approx(u, abs=1e-6)
    mpc.update(u_max=u - 0.1)
    assert (loop.step(system.C @ x, TARGET) <= u - 0.1).all()


def test_input_that_was_really_applied_counts():
    system = plant(0)
    loop, x, applied = fm.OutputFeedback(flexible(system)), np.zeros(4), None
    for _ in range(10):
        applied = loop.step(system.C @ x, TARGET, u_prev=applied).clip(-0.1, 0.1)
        assert loop.estimate == pytest.approx(x, abs=1e-12)
        x = system.A @ x + system.B @ applied


def test_refused_sample_leaves_the_filter_sound():
    loop = fm.OutputFeedback(flexible(plant(0)))
    loop.step([1, 1], TARGET, d=0.1)
    for arguments, words in (({"d": np.nan}, "d contains NaN"), ({"y": [1, 2, 3]}, "y must be a vector")):
        with pytest.raises(ValueError, match=words):
            loop.step(**{"y": [1, 1], "y_ref": TARGET} | arguments)
    assert np.isfinite(loop.step([None, 1], TARGET)).all()


def as_step(loop, folder):
    return lambda y, d: loop.step(y, TARGET, d=d)


def as_step_function(loop, folder):
    step = loop.to_step_function(["y_ref", "d"], estimate=True, derivatives=False)
    memory = np.zeros(step.size1_in("memory"))

    def sample(y, d):
        result = step(y=y, memory=memory, y_ref=TARGET, d=d)
        memory[:] = result["memory_next"].full().ravel()
        assert np.isfinite(result["estimate"].full()).all()
        return result["u"].full().ravel()

    return sample


def as_pickles(loop, folder):
    saved = [loop]

    def sample(y, d):
        saved.append(pickle.loads(pickle.dumps(saved.pop())))
        return saved[0].step(y, TARGET, d=d)

    return sample


def as_c(loop, folder):
    loop.export_c(folder)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(
        ["cc", *flags, "flexmpc.c", "flexmpc_example.c", "-o", "loop.so", "-lm"], cwd=folder, check=True
    )
    library, controller = ctypes.CDLL(str(folder / "loop.so")), np.zeros(10**6)

    def pointer(values):
        return np.ctypeslib.as_ctypes(np.asarray(values, float))

    library.flexmpc_init(pointer(controller))

    def sample(y, d):
        u = np.zeros(2)
        library.flexmpc_set_disturbances(pointer(controller), pointer([d]), 1)
        assert library.flexmpc_step(pointer(controller), pointer(y), None, pointer(TARGET), pointer(u))
        return u

    return sample


@pytest.mark.parametrize("embedding", [as_step, as_step_function, as_pickles, as_c])
def test_every_embedding_runs_the_simulated_loop_and_has_no_offset(embedding, tmp_path):
    system, steps = plant(0), 300
    loop, true = (
        fm.OutputFeedback(flexible(system, fm.Constraints(-15, 15, -np.inf, np.inf))),
        with_gain(system, 1.2),
    )
    noise = np.zeros((steps, 2))
    noise[3, 0] = noise[7] = np.nan
    run = loop.simulate(np.zeros(4), steps, y_ref=TARGET, d=0.1, plant=true, disturbance=LOAD, noise=noise)
    sample, x = embedding(loop, tmp_path), np.zeros(4)
    for k in range(steps):
        u = sample(system.C @ x + noise[k], 0.1)
        assert u == pytest.approx(run.inputs[k], abs=1e-5)
        x = true.A @ x + true.B @ u + 0.1 * true.E[:, 0] + LOAD
    assert system.C @ x == pytest.approx(TARGET, abs=1e-6)


def test_state_feedback_tracks_outputs_in_c(tmp_path):
    system, x, u = plant(0), np.ones(4), np.zeros(2)
    mpc, forecast = (
        fm.StandardMPC(system, COST, 10, fm.Constraints(-1, 1, -30, 30)),
        np.array([[0.1], [0.3], [-0.2]]),
    )
    mpc.export_c(tmp_path)
    subprocess.run(
        ["cc", "-Wall", "-Werror", "-shared", "-fPIC", "flexmpc.c", "-o", "c.so", "-lm"],
        cwd=tmp_path,
        check=True,
    )
    library, pointer = ctypes.CDLL(str(tmp_path / "c.so")), np.ctypeslib.as_ctypes
    controller = pointer(np.zeros(10**6))
    library.flexmpc_init(controller)
    library.flexmpc_set_disturbances(controller, pointer(forecast), 3)
    assert library.flexmpc_track(controller, pointer(x), None, pointer(np.array([30.0, 5])), pointer(u))
    assert u == pytest.approx(mpc.step(x, y_ref=[30, 5], d=forecast), abs=1e-7)
    assert library.flexmpc_target_limited(controller) == 1


def test_ipopt_and_a_python_plant_give_the_same_loop():
    system = plant(0)
    arguments = {"y_ref": TARGET, "d": lambda k: 0.1 * (k > 3), "disturbance": LOAD}
    expected = fm.OutputFeedback(flexible(system)).simulate(np.ones(4), 12, **arguments)
    loop = fm.OutputFeedback(flexible(system, solver="ipopt"))
    run = loop.simulate(np.ones(4), 12, plant=lambda x, u: system.A @ x + system.B @ u, **arguments)
    assert run.inputs == pytest.approx(expected.inputs, abs=1e-4)


def test_batches_copies_and_files(tmp_path):
    loop = fm.OutputFeedback(flexible(plant(0)))
    runs = fm.simulate_batch(loop, np.eye(4)[:2], 20, each={"y_ref": [TARGET, [1, 1]]}, disturbance=LOAD)
    expected = copy.copy(loop).simulate(np.eye(4)[1], 20, y_ref=[1, 1], disturbance=LOAD)
    runs[1].save(tmp_path / "run.npz")
    loaded = fm.load_run(tmp_path / "run.npz")
    for name in ("outputs", "output_references", "estimates", "measurements", "references"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(expected, name))
    assert loop.simulate(np.ones(4), 0, y_ref=TARGET).outputs.shape == (1, 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"process_noise": [1, 2]}, "process_noise must be a scalar or have 4"),
        ({"measurement_noise": 0}, "measurement_noise must be positive definite"),
        ({"load_noise": 0}, "load_noise must be one positive number"),
    ],
)
def test_bad_noises_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        fm.OutputFeedback(flexible(plant(0)), **arguments)
