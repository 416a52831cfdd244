"""A sample of FlexMPC with its own weights over one of StandardMPC, near the reference. `-s` shows it."""

import time
from functools import partial

import numpy as np
import pytest
from harness.noisy_loops import Loop, lags, second_order, two_masses, within
from harness.plants import QUADROTOR
from harness.timing import median_in_turns

STEPS, DEVIATION = 1000, 1e-3


def quadrotor():
    weights = {"Q": QUADROTOR.Q, "R": QUADROTOR.R}
    return Loop(QUADROTOR.controller().system, weights, 20, {}, np.zeros(12))


def process():
    system = lags(np.array([10, 15, 8, 12]), np.array([1.5, 0.5, -0.4, 1.2]))
    weights, given = {"output": 1, "input_rate": 1}, {"y_ref": np.zeros(2)}
    return Loop(system, weights, 20, within(u=1), np.zeros(4), given, has_observer=True)


def mechanism(system, **sizes):
    return Loop(system, {"Q": 1, "R": 0.1}, 20, within(**sizes), np.zeros(system.n_states))


LOOPS = {
    "unconstrained": quadrotor,
    "input_bounds": partial(mechanism, second_order(-2, 0.1, 2), u=1),
    "rate_bounds": partial(mechanism, second_order(2, 0.5, 2), u=1, du=0.1),
    "state_bounds": partial(mechanism, two_masses(4, 0.1, 1), u=1, x=[5, 1, 0.2, 1]),
    "observer": process,
}


@pytest.mark.parametrize("name", LOOPS)
def test_sample_of_usual_form(name):
    loop = LOOPS[name]()
    pushes = DEVIATION * np.random.default_rng(0).normal(size=(STEPS, len(loop.x0)))
    controllers = {form: loop.controller(form) for form in ("usual", "standard")}
    run = controllers["standard"].simulate(loop.x0, STEPS, disturbance=pushes, **loop.given)
    measured = list(run.measurements if loop.has_observer else run.states[:-1])

    def by_step(controller):
        controller.reset()
        return [controller.step(each, **loop.given) for each in measured]

    def by_simulate(controller):
        return controller.simulate(loop.x0, STEPS, disturbance=pushes, **loop.given).inputs

    def seconds(way, controller):
        begin = time.perf_counter()
        inputs = way(controller)
        end = time.perf_counter()
        np.testing.assert_allclose(inputs, run.inputs, atol=1e-5 * np.abs(run.inputs).max())
        return (end - begin) / STEPS

    print()
    for title, way in {"step": by_step, "simulate": by_simulate}.items():
        timers = {form: partial(seconds, way, controller) for form, controller in controllers.items()}
        usual, standard = (1e6 * each for each in median_in_turns(timers).values())
        print(f"{name}, {title}: {usual:.2f} us against {standard:.2f} us, ratio {usual / standard:.2f}")
