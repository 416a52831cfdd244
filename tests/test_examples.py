"""Each example runs once, as a script. Its results are checked against physics written out again in NumPy."""

import importlib.util
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from limited_preview_loops import assert_keeps_the_promise
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch, capfd):
    def run(name):
        picture = tmp_path / "plot.png"
        monkeypatch.setattr(sys, "argv", [name, str(picture)])
        spec = importlib.util.spec_from_file_location("__main__", EXAMPLES / f"{name}.py")
        example = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(example)
        printed = capfd.readouterr()
        assert 1 <= len(printed.out.splitlines()) <= 10, "a few lines, and no solver log"
        assert not printed.err
        assert plt.imread(picture).std() > 0
        return example

    plt.switch_backend("Agg")
    yield run
    plt.close("all")


def integrate(rate, x, u, dt):
    return solve_ivp(lambda _, x: rate(x, u), (0, dt), x, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def assert_follows(rate, states, inputs, dt, tolerance):
    successors = [integrate(rate, x, u, dt) for x, u in zip(states[:-1], inputs, strict=True)]
    assert_allclose(states[1:], successors, rtol=0, atol=tolerance)


def quadratic(P, states):
    return np.einsum("...i,ij,...j", states, P, states)


def assert_descends(values, epsilon):
    assert len(values) > 2
    assert np.all(values[1:] <= (1 - epsilon) * values[:-1] * (1 + 1e-9))


def test_readme_lists_every_example():
    readme = (EXAMPLES / "README.md").read_text()
    listed = {line[3 : line.index("]")] for line in readme.splitlines() if line.startswith("| [")}
    assert listed == {path.name for path in EXAMPLES.glob("*.py")}


def test_quadrotor_reaches_both_set_points_within_its_bounds(run_example):
    example = run_example("quadrotor_set_point")
    states, inputs, plans, decrease = map(example.results.get, ("states", "inputs", "plans", "decrease"))

    def rate(x, thrusts):
        front, left, back, right = thrusts
        linear = [example.GRAVITY * x[4], -example.GRAVITY * x[3], thrusts.sum() / example.MASS]
        yaw_torque = example.DRAG_TORQUE_PER_THRUST * (front - left + back - right)
        torques = [example.ARM * (left - right), example.ARM * (back - front), yaw_torque]
        return np.r_[x[6:], linear, torques / example.INERTIA]

    assert_follows(rate, states, inputs, example.DT, 1e-9)
    assert np.abs(inputs).max() == pytest.approx(example.MAX_THRUST_CHANGE, abs=1e-6)
    assert np.abs(states[:, 3:5]).max() == pytest.approx(example.MAX_TILT, abs=1e-6)

    change = np.flatnonzero(np.diff(example.SET_POINTS[:, 0])).item() + 1
    for start, end in ((0, change), (change, len(inputs))):
        errors = states - np.r_[example.SET_POINTS[start], np.zeros(9)]
        assert np.linalg.norm(errors[end]) < 0.01
        instants = [k for k in plans if start <= k < end]
        assert instants == [start] + [k + plans[k].steps for k in instants[:-1]]
        assert_descends(quadratic(decrease.P, errors[instants]), decrease.epsilon)
    assert len({plan.steps for plan in plans.values()}) >= 3


def test_network_loop_keeps_the_promise_of_its_certificate(run_example):
    example = run_example("network_dropouts")
    run, mpc = example.results["run"], example.results["mpc"]
    decrease, certificate = mpc.decrease, mpc.decrease.certificate

    def rate(x, torque):
        inertia = example.MASS * example.LENGTH**2
        return [x[1], example.GRAVITY / example.LENGTH * x[0] + torque / inertia]

    delivered = run.modes == example.DELIVERED
    assert_follows(rate, run.states, run.inputs[:, 0] * delivered, example.DT, 1e-9)
    assert (mpc.certified, certificate.preview, run.unexpected_modes.size) == (True, 0, 0)
    assert set(np.diff(np.flatnonzero(delivered)) - 1) == set(range(example.MOST_LOSSES + 1))

    assert_keeps_the_promise(decrease, run.states)
    values = quadratic(decrease.P, run.states)
    assert np.any(values[1:] > 1.1 * values[:-1]), "V rises during dropouts"
    assert np.linalg.norm(run.states[-1]) < 0.02 * np.linalg.norm(example.START)
    assert np.linalg.norm(example.results["lqr_states"][-1]) > 10 * np.linalg.norm(example.START)


def test_nonholonomic_integrator_needs_flexible_steps(run_example):
    *flexible, standard = run_example("nonholonomic").results.values()

    assert_allclose(standard.states, np.tile([0, 0, 1], (301, 1)), atol=1e-9)
    for run, start in zip(flexible, ([0, 0, 1], [1, 2, 3]), strict=True):
        x = np.array(start, dtype=float)
        states = [x]
        for u1, u2 in run.inputs:
            x = x + 0.1 * np.array([u1, u2, x[0] * u2 - x[1] * u1])
            states.append(x)
        assert run.steps == 300
        assert np.linalg.norm(x) < 1e-3
        assert_allclose(run.states, states, atol=1e-12)
        assert_descends(quadratic(np.eye(3), run.states[run.solve_instants]), 0.5)


def test_pendulum_rises_with_bounded_torque_and_the_check_is_right(run_example):
    example = run_example("pendulum_from_ode")
    run, decrease, check = map(example.results.get, ("run", "decrease", "check"))

    def rate(x, torque):
        friction_and_motor = (torque - example.FRICTION * x[1]) / (example.MASS * example.LENGTH**2)
        return np.array([x[1], example.GRAVITY / example.LENGTH * np.sin(x[0]) + friction_and_motor])

    assert_follows(rate, run.states, run.inputs[:, 0], example.DT, 1e-4)
    assert np.abs(run.inputs).max() == pytest.approx(example.MAX_TORQUE, abs=1e-6)
    assert np.linalg.norm(run.states[-1]) < 0.01
    assert_descends(quadratic(decrease.P, run.states[run.solve_instants]), decrease.epsilon)
    assert decrease.certificate.holds
    assert decrease.certificate.local

    # Brute force: from every sampled state, try each sequence of full, zero and opposite torque.
    sequences = example.MAX_TORQUE * (np.indices([3] * decrease.order).reshape(decrease.order, -1) - 1)
    x, average = np.repeat(check.states.T[:, :, None], sequences.shape[1], axis=2), 0
    for weight, torques in zip(decrease.weights, sequences, strict=True):
        x = runge_kutta(rate, x, torques, example.DT)
        average += weight * quadratic(decrease.P, np.moveaxis(x, 0, -1))
    can_decrease = average.min(axis=1) <= (1 - decrease.epsilon) * quadratic(decrease.P, check.states)
    assert 0 < can_decrease.sum() < len(can_decrease)
    assert np.array_equal(check.met, can_decrease)


def runge_kutta(rate, x, u, dt):
    slopes = [rate(x, u)]
    for share in (0.5, 0.5, 1):
        slopes.append(rate(x + share * dt * slopes[-1], u))
    return x + dt * np.average(slopes, axis=0, weights=[1, 2, 2, 1])


def test_input_dependent_lyapunov_function_falls_at_every_solve(run_example):
    example = run_example("input_dependent_lyapunov")
    q, m = example.WINDOW, example.ORDER

    def rate(x, force):
        restoring = example.STIFFNESS * x[0] + example.HARDENING * x[0] ** 3
        return np.array([x[1], (force - restoring) / example.MASS])

    def roll_out(x, all_disturbances):
        states = [x]
        for force in all_disturbances:
            states.append(runge_kutta(rate, states[-1], force, example.DT))
        return np.array(states)

    def V(x, all_disturbances):
        return (
            np.sum(roll_out(x, all_disturbances) ** 2)
            + example.EFFORT_WEIGHT * all_disturbances @ all_disturbances
        )

    x, carried = np.array(example.START), np.zeros(q)
    for plan, shown in zip(example.results["plans"], example.results["values"], strict=True):
        alpha = example.DECREASE_SHARE * (x @ x + example.EFFORT_WEIGHT * carried @ carried)
        allowed = (V(x, carried) - alpha) * (1 + 1e-9)
        all_disturbances = plan.inputs[:, 0]
        states = roll_out(x, all_disturbances)
        ahead = np.array([V(states[j], all_disturbances[j : j + q]) for j in range(1, m + 1)])
        assert len(all_disturbances) == q + m
        assert shown == pytest.approx(V(x, carried), rel=1e-9)
        assert ahead[plan.steps - 1] <= allowed
        assert example.WEIGHTS @ ahead <= allowed
        assert example.WEIGHTS @ ahead > 0.999 * allowed, "no more force is spent than the decrease needs"
        x, carried = states[plan.steps], all_disturbances[plan.steps : plan.steps + q]
    assert np.linalg.norm(x) < 0.05


def test_tuned_weight_matches_a_grid_of_simulations(run_example):
    example = run_example("tune_weight")
    results, mpc = example.results, example.controller(example.FIRST_WEIGHT)

    def simulated_score(weight):
        mpc.update(R=weight)
        run = mpc.simulate(example.START, example.STEPS)
        return example.DT * (np.sum(run.states[:-1, 0] ** 2) + example.HEAT_PRICE * np.sum(run.inputs**2))

    grid = np.geomspace(example.LOWEST_WEIGHT, example.HIGHEST_WEIGHT, 101)
    scores = np.array([simulated_score(weight) for weight in grid])
    assert results["ok"]
    assert results["score"] == pytest.approx(simulated_score(results["weight"]), rel=1e-6)
    assert results["score"] <= scores.min() * (1 + 1e-4)
    assert results["weight"] == pytest.approx(grid[scores.argmin()], rel=0.05)
    assert results["score"] < 0.7 * simulated_score(example.FIRST_WEIGHT)


def test_observer_graph_matches_the_same_loop_in_python(run_example):
    example = run_example("observer_loop")
    results = example.results
    mpc, gain = results["mpc"], results["observer_gain"]

    def rate(x, force):
        """Lagrange's equations, with the mass matrix left to the linear solver."""
        load, cable, sine, cosine = example.LOAD_MASS, example.CABLE, np.sin(x[1]), np.cos(x[1])
        masses = [[example.TROLLEY_MASS + load, load * cable * cosine], [cosine, cable]]
        all_disturbances = [force[0] + load * cable * sine * x[3] ** 2, -example.GRAVITY * sine]
        return np.r_[x[2:], np.linalg.solve(masses, all_disturbances)]

    states, estimates, all_disturbances = [np.array(example.START)], [np.array(example.FIRST_ESTIMATE)], []
    for _ in range(example.STEPS):
        all_disturbances.append(mpc.step(estimates[-1]))
        states.append(integrate(rate, states[-1], all_disturbances[-1], example.DT))
        predicted = mpc.system.A @ estimates[-1] + mpc.system.B @ all_disturbances[-1]
        estimates.append(predicted + gain @ (states[-1] - predicted)[:2])

    assert results["ok"]
    assert_allclose(results["states"], states, rtol=0, atol=1e-6)
    assert_allclose(results["estimates"], estimates, rtol=0, atol=1e-6)
    assert_allclose(results["forces"], all_disturbances, rtol=0, atol=1e-4)
    assert np.abs(all_disturbances).max() == pytest.approx(example.MAX_FORCE, abs=1e-6)
    assert np.linalg.norm(states[-1]) < 0.01
    assert np.linalg.norm(states[-1] - estimates[-1]) < 1e-6


def test_standard_mpc_loses_the_switched_system_that_flexible_steps_hold(run_example):
    for (name, _), run in run_example("standard_mpc_diverges").results.items():
        first, last = np.linalg.norm(run.states[[0, -1]], axis=1)
        assert last > 5 * first if name == "standard MPC" else last < 1e-3 * first


def test_building_gains_from_the_schedule_ahead_and_from_the_forecast(run_example):
    example = run_example("heated_building")
    steps, dt = example.STEPS, example.DT

    def rate(temperatures, drives):
        (air, walls, floor), (heater, outdoors, sun, people) = temperatures, drives
        from_floor, to_walls = example.AIR_TO_FLOOR * (floor - air), example.AIR_TO_WALLS * (air - walls)
        air_loss = example.TRUE_LEAKINESS * example.AIR_TO_OUTSIDE * (air - outdoors)
        wall_loss = example.TRUE_LEAKINESS * example.WALLS_TO_OUTSIDE * (walls - outdoors)
        flows = [from_floor - to_walls - air_loss + people, to_walls - wall_loss, heater - from_floor]
        return (flows + sun * example.SUN_SHARES) / example.CAPACITIES

    clock = dt * np.arange(steps) % 24
    lowest = np.where((clock >= 7) & (clock < 22), 20.5, 17.5)
    for run in example.results.values():
        air, heat = run["states"][:-1, 0], run["heat"]
        drives = np.c_[heat, example.WEATHER[:steps], example.PEOPLE[:steps]]
        assert_follows(rate, run["states"], drives, dt, 1e-8)
        assert [heat.min(), heat.max()] == pytest.approx([0, example.MAX_HEAT], abs=1e-6)
        assert np.isnan(run["readings"]).mean() == pytest.approx(example.MISSING_SHARE, rel=0.5)
        assert np.nanstd(run["readings"] - air) == pytest.approx(example.THERMOMETER_NOISE, rel=0.2)
        assert run["too_cold"] == pytest.approx(dt * np.sum((lowest - air)[air < lowest]))
        assert run["too_warm"] == pytest.approx(dt * np.sum(air[air > 21.5] - 21.5))
        assert run["energy"] == pytest.approx(dt * heat.sum())
        cold_dull_afternoon = air[int(60 / dt) : int(66 / dt)]
        assert cold_dull_afternoon.mean() == pytest.approx(21, abs=0.1), (
            "no offset, though the model is wrong"
        )

    present, schedule, forecast = example.results.values()
    assert present["states"][:-1][clock == 7, 0].max() < 18.5
    assert forecast["states"][:-1][clock == 7, 0].min() > 20.3, "warm by the morning"
    assert max(schedule["too_cold"], forecast["too_cold"]) < 0.1 * present["too_cold"]
    assert forecast["too_warm"] < 0.25 * min(schedule["too_warm"], present["too_warm"])
    assert forecast["energy"] < present["energy"]


def test_converter_returns_to_its_voltage_under_every_load(run_example):
    example = run_example("power_converter")
    run, loop, unbounded_loop = map(example.results.get, ("run", "loop", "unbounded_loop"))
    (current, voltage), duty = run.states.T, run.inputs[:, 0]
    source = np.take(example.SOURCE_VOLTAGES, np.resize(example.SCHEDULE, run.steps))

    def rate(x, drives):
        bridge_voltage, load = drives
        across_inductor = bridge_voltage - example.RESISTANCE * x[0] - x[1]
        return [across_inductor / example.INDUCTANCE, (x[0] - load) / example.CAPACITANCE]

    assert_follows(rate, run.states, np.c_[duty * source, example.LOAD], example.DT, 1e-8)
    assert_allclose(run.measurements, voltage[:-1, None], rtol=0, atol=1e-12)
    assert duty.min() >= 0
    assert duty.max() == pytest.approx(example.MAX_DUTY, abs=1e-6)
    assert current.max() == pytest.approx(example.MAX_CURRENT, rel=0.02)

    load_steps = np.flatnonzero(np.diff(example.LOAD)) + 1
    for start in load_steps:
        error = np.abs(voltage[start : start + 100] - example.SET_POINT)
        assert 0.1 < error.max() < 0.05 * example.SET_POINT
        assert error[10:].max() < 0.01
    for end in (*load_steps, run.steps):
        last_round = slice(end - len(example.SCHEDULE), end)  # it has both sources
        load = example.LOAD[last_round]
        assert_allclose(voltage[last_round], example.SET_POINT, rtol=0, atol=1e-4)
        assert_allclose(run.estimates[last_round, 0], load, rtol=0, atol=0.01)
        steady_duty = (example.SET_POINT + example.RESISTANCE * load) / source[last_round]
        assert_allclose(duty[last_round], steady_duty, rtol=0, atol=1e-4)

    assert not loop.certified
    assert "no hard constraints" in loop.why_uncertified
    assert unbounded_loop.certified
