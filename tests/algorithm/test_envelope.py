"""Stable plants are certified from every state, and designed weights do no harm."""

import numpy as np
import pytest
from embeddings import as_c, as_pickles, as_step_function
from usual_loops import BALL, BOILER, BOILER_COST, OVEN, OVEN_COST, OVEN_LIMITS, both, noise

import flexmpc_casadi as fm


def test_an_observed_loop_is_certified_for_targets_on_and_beyond_a_bound():
    y_ref, plant = np.repeat([[4], [40], [0]], 150, axis=0), fm.LinearSystem(OVEN.A, 0.85 * OVEN.B, C=OVEN.C)
    loops = [fm.OutputFeedback(mpc) for mpc in both(OVEN, OVEN_COST, 15, OVEN_LIMITS)]
    ours, standard = (
        loop.simulate([0, 0], 450, y_ref=y_ref, plant=plant, noise=noise(450, 1, 0.02)) for loop in loops
    )
    assert loops[0].certified and ours.certified.all()
    assert ours.limited_targets.size
    np.testing.assert_allclose(ours.inputs, standard.inputs, atol=1e-6)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("limits", [fm.Constraints(-1, 2), fm.Constraints(-1, 2, du_min=-0.1, du_max=0.3)])
def test_a_stable_plant_converges_from_every_state_whatever_the_cost(seed, limits):
    """The cost sees one output, often with an unstable zero, and the inputs are nearly free."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    system = fm.LinearSystem(
        0.9 * A / abs(np.linalg.eigvals(A)).max(), rng.normal(size=3), C=rng.normal(size=3)
    )
    mpc = fm.FlexMPC(system, fm.Cost(output=1, R=1e-6), horizon=7, constraints=limits)
    certificate = mpc.decrease.certificate
    run = mpc.simulate(10.0 ** (seed % 5) * rng.normal(size=3), 3000)
    assert run.certified.all()
    assert certificate.level == np.inf
    assert (
        run.lyapunov <= certificate.overshoot * certificate.decay ** np.arange(3001) * run.lyapunov[0]
    ).all()
    assert run.lyapunov[-1] < 1e-4 * run.lyapunov[0]

    w = noise(500, 3, 1, seed)
    run = mpc.simulate(np.zeros(3), 500, disturbance=w / np.linalg.norm(w, axis=1, keepdims=True))
    assert run.certified.all()
    assert np.linalg.norm(run.states, axis=1).max() <= certificate.disturbance_gain
    if limits.du_max is not None:
        changes = np.diff(run.inputs[:, 0], prepend=0)
        assert changes.min() >= -0.1 - 1e-8 and changes.max() <= 0.3 + 1e-8


@pytest.mark.parametrize("embedding", [as_step_function, as_pickles, as_c])
def test_it_holds_alike_outside_python(embedding, tmp_path):
    """Here the ADC acts, by mixing the user's plan with the backup."""
    ours, standard = both(BOILER, BOILER_COST, 6, fm.Constraints(-2, 2, du_min=-1, du_max=1))
    run, other = (mpc.simulate([1, 0.7], 25, disturbance=noise(25, 2, 0.01)) for mpc in (ours, standard))
    assert run.certified.all() and abs(run.inputs - other.inputs).max() > 0.1
    sample = embedding(ours, tmp_path)
    np.testing.assert_allclose([sample(x) for x in run.states[:-1]], run.inputs, atol=1e-6)


def test_a_disturbance_within_a_cycle_leaves_the_plan_certified():
    mpc = fm.FlexMPC(BALL, fm.Cost(1e-3, 1), fm.design_weights(BALL, 6, epsilon=0.1))
    run = mpc.simulate([1, 0], 300, disturbance=noise(300, 2, 0.02))
    assert run.missed_promises.size
    assert run.certified.all()


@pytest.mark.parametrize("has_weights", [False, True])
def test_a_soft_bound_that_can_be_kept_is_kept(has_weights):
    crane = fm.LinearSystem.from_continuous([[0, 1], [0, -0.2]], [0, 1], dt=0.1)
    cost, limits = fm.Cost([1, 0.01], 1e-3), fm.Constraints(x_min=[None, -0.5], x_max=[None, 0.5], soft=1e5)
    decrease = fm.design_weights(crane, cost=cost, constraints=limits) if has_weights else None
    run = fm.FlexMPC(crane, cost, decrease, 15, limits).simulate([8, 0], 250)
    assert run.certified.all()
    assert abs(run.states[:, 1]).max() < 0.5 + 1e-6
    assert abs(run.states[-1, 0]) < 1e-3


def test_designed_weights_give_way_where_the_origin_is_no_place_to_rest():
    system, cost = fm.LinearSystem([[1, 0.2], [0, 1]], [0.02, 0.2]), fm.Cost([1, 0.1], 0.01)
    limits = fm.Constraints(x_min=lambda k: [0.3 if k % 10 == 9 else -5, -9], x_max=[5, 9])
    ours = fm.FlexMPC(system, cost, fm.design_weights(system, cost=cost), 12, limits).simulate([0, 0], 50)
    standard = fm.StandardMPC(system, cost, 12, limits).simulate([0, 0], 50)
    np.testing.assert_allclose(ours.inputs, standard.inputs, atol=1e-6)


def test_a_steady_push_does_not_drive_an_open_loop_plan_through_a_bound():
    cart, cost = fm.LinearSystem([[1, 0.2], [0, 1]], [0.02, 0.2]), fm.Cost([1, 0.1], 0.1)
    limits = fm.Constraints(-1, 1, x_min=[None, -2], x_max=[None, 2])
    mpc = fm.FlexMPC(cart, cost, fm.design_weights(cart, cost=cost, constraints=limits), 15, limits)
    run = mpc.simulate([-60, 0], 200, disturbance=[0, 0.01])
    assert run.states[:, 1].max() == pytest.approx(2.01)


def test_exported_c_tells_which_plans_are_certified(tmp_path):
    mpc = fm.FlexMPC(BALL, fm.Cost(1, 1), horizon=20, constraints=fm.Constraints(-1, 1), compile=False)
    sample, verdicts = as_c(mpc, tmp_path), []
    for x in ([0.1, 0], [3, 0], [0.5, 0]):
        assert abs(sample(x)) <= 1
        verdicts.append(sample.certified)
    assert verdicts == [True, False, True]
