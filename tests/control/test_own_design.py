"""FlexMPC without weights: the user's MPC where that converges, and no error that it would not raise."""

import pickle
import warnings

import casadi as ca
import numpy as np
import pytest
from usual_loops import BALL, BALL_COST, BOILER, BOILER_COST, both, noise

import flexmpc_casadi as fm

LIMITS = fm.Constraints(-1, 1)
ALONE = "as standard MPC does"


def assert_same_loop(controllers, *arguments, **keywords):
    ours, standard = (mpc.simulate(*arguments, **keywords) for mpc in controllers)
    np.testing.assert_allclose(ours.inputs, standard.inputs, atol=1e-6)
    return ours


@pytest.mark.parametrize("seed", range(8))
def test_it_is_the_users_mpc_where_that_converges(seed):
    rng = np.random.default_rng(seed)
    system = fm.LinearSystem(np.eye(3) + 0.15 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)))
    plant = fm.LinearSystem(system.A, system.B * rng.uniform(0.9, 1.1, (3, 2)))
    controllers = both(system, fm.Cost(rng.uniform(0.1, 5, 3), rng.uniform(0.1, 5, 2)), 25)
    run = assert_same_loop(controllers, rng.normal(size=3), 300, plant=plant, disturbance=noise(300, 3, 0.01))
    assert run.certified.all()


@pytest.mark.parametrize("deviation", [0, 0.003])
def test_it_keeps_the_users_tuning_from_far_away(deviation):
    controllers = both(BALL, fm.Cost(R=1, terminal=[500, 50]), 20, LIMITS)
    run = assert_same_loop(controllers, [0.8, 0], 200, disturbance=noise(200, 2, deviation))
    assert run.certified.all()
    assert run.lyapunov[0] > 2 * controllers[0].decrease.certificate.level


def test_a_longer_plan_takes_over_where_the_users_mpc_would_fall():
    ours, standard = both(BALL, BALL_COST, 20, fm.Constraints(-1, 1, du_min=-0.03, du_max=0.03))
    x_ref = [[0.9 if k < 150 else -0.9, 0] for k in range(400)]
    assert abs(standard.simulate([0, 0], 200, x_ref=x_ref[:200]).states[-1, 0]) > 100
    run = ours.simulate([0, 0], 400, x_ref=x_ref)
    assert run.certified.all()
    assert run.states[-1, 0] == pytest.approx(-0.9, abs=1e-4)


def test_it_steps_in_where_the_users_mpc_diverges():
    ours, standard = both(BOILER, BOILER_COST, 6)
    assert abs(standard.simulate([1, 0.7], 100).states[-1]).max() > 1e6
    run, certificate = ours.simulate([1, 0.7], 300), ours.decrease.certificate
    assert run.certified.all()
    assert (
        run.lyapunov <= certificate.overshoot * certificate.decay ** np.arange(301) * run.lyapunov[0]
    ).all()
    assert abs(run.states[-1]).max() < 1e-3


def test_a_schedule_that_defeats_standard_mpc_is_held_with_a_wrong_model():
    modes = [fm.LinearSystem([[1, 0.6], [0, 1.05]], None), fm.LinearSystem([[1.02, 0], [0, 0.9]], [0, 1])]
    ours, standard = both(fm.SwitchedSystem(modes, [0, 1]), fm.Cost(1, 2000), 4)
    plant = fm.SwitchedSystem([fm.LinearSystem(1.01 * mode.A, mode.B) for mode in modes], [0, 1])
    assert abs(standard.simulate([1, 1], 600, plant=plant).states[-1]).max() > 100
    run = ours.simulate([1, 1], 600, plant=plant)
    assert run.certified.all()
    assert abs(run.states[-1]).max() < 1e-3


def test_the_envelope_catches_a_loop_that_the_design_took_for_convergent():
    """An l1 price this high keeps the input at 0, which the linearised loop does not show."""
    ours, standard = both(fm.LinearSystem([[1.01]], [1]), fm.Cost(Q=1, input_l1=1e3, terminal=1e6), 2)
    ours.update(terminal=0)
    standard.update(terminal=0)
    assert standard.simulate([0.01], 900).states[-1, 0] > 50
    run, certificate = ours.simulate([0.01], 900), ours.decrease.certificate
    assert run.certified.all()
    assert (
        run.lyapunov <= certificate.overshoot * certificate.decay ** np.arange(901) * run.lyapunov[0]
    ).all()
    assert abs(run.states[-1, 0]) < 0.01


def test_a_reference_beyond_the_bounds_gets_the_users_problem_and_one_warning():
    controllers = both(BALL, BALL_COST, 20, fm.Constraints(-1, 1, x_min=[0.2, None]))
    with pytest.warns(UserWarning, match=ALONE) as caught:
        run = assert_same_loop(controllers, [0.3, 0], 60)
        controllers[0].solve([0.3, 0])
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not run.certified.any()
    assert "violates a constraint" in run.why_uncertified[0]
    assert "0% of the plans" in run.summary()
    assert controllers[0].solve([0.3, 0], x_ref=[0.4, 0]).certified


def test_it_raises_only_where_standard_mpc_does():
    controllers = both(BALL, BALL_COST, 20, fm.Constraints(-1, 1, x_min=[-30, None]))
    with pytest.warns(UserWarning, match="too far"):
        assert_same_loop(controllers, [1.5, 0], 10)
    for mpc in controllers:
        with pytest.raises(fm.InfeasibleError) as caught:
            mpc.solve([-40, 0])
        assert caught.value.cause == "constraints"


@pytest.mark.parametrize(
    ("system", "cost", "words"),
    [
        (fm.LinearSystem([[1.1, 0], [0, 0.5]], [0, 1]), fm.Cost(1, 1), "uncontrollable"),
        (fm.LinearSystem([[1, 0.1], [0, 1]], [0, 0.1]), fm.Cost([0, 1], 1), "leaves a state free"),
        (BALL, fm.Cost(1, 1, stage=lambda x, u: -x[0]), "not least at the reference"),
        (
            fm.NonlinearSystem(lambda x, u: x + 0.1 * ca.vertcat(x[1], ca.sin(x[0]) + u), 2, 1),
            fm.Cost(1, 1),
            "nonlinear",
        ),
    ],
)
def test_without_a_certificate_it_is_standard_mpc(system, cost, words):
    with pytest.warns(UserWarning, match=words):
        controllers = both(system, cost, 20, compile=False)
    assert words in controllers[0].why_uncertified
    run = assert_same_loop(controllers, [2, 0], 3)
    assert words in run.why_uncertified[-1]


def test_a_new_model_gets_new_weights_unless_models_keep_coming():
    ours, standard = both(BALL, BALL_COST, 20, LIMITS)
    ours.update(B=1.2 * BALL.B)
    assert ours.solve([0.1, 0]).certified
    x = np.array([0.1, 0])
    with pytest.warns(UserWarning, match="changes from sample to sample") as caught:
        for k in range(12):
            for mpc in (ours, standard):
                mpc.update(B=(1 + k / 50) * BALL.B)
            u = ours.step(x)
            assert u == pytest.approx(standard.step(x), abs=1e-7)
            x = BALL.A @ x + BALL.B @ u
    assert len(caught) == 1
    assert not ours.certified and not pickle.loads(pickle.dumps(ours)).certified
    ours.reset()
    assert ours.solve(x).certified


def test_a_cost_that_keeps_changing_keeps_the_certificate():
    ours, standard = both(BALL, fm.Cost(1, 0.01), 25)
    x = np.array([1.0, 0])
    for k in range(30):
        for mpc in (ours, standard):
            mpc.update(R=0.01 * 1.3**k)
        u = ours.step(x)
        assert ours.plan.certified and u == pytest.approx(standard.step(x), abs=1e-7)
        x = BALL.A @ x + BALL.B @ u


def test_a_limit_that_ends_the_search_is_named():
    with pytest.warns(UserWarning, match="max_iterations"):
        run = assert_same_loop(both(BALL, BALL_COST, 20, LIMITS, max_iterations=30), [0.99, 0], 5)
    assert all("max_iterations" in reason for reason in run.why_uncertified)


def test_weights_that_are_passed_later_are_imposed():
    mpc = fm.FlexMPC(BALL, BALL_COST, horizon=20, constraints=LIMITS)
    mpc.update(decrease=fm.AverageDecrease(weights=[1], epsilon=0.9))
    with pytest.raises(fm.InfeasibleError):
        mpc.solve([0.1, 0])


def test_horizon_is_asked_for():
    with pytest.raises(TypeError, match="horizon"):
        fm.FlexMPC(BALL, BALL_COST)
    with pytest.raises(TypeError, match="horizon=20"):
        fm.FlexMPC(BALL, BALL_COST, 20)
    decrease = fm.design_weights(BALL, cost=BALL_COST)
    with pytest.warns(UserWarning, match="horizon defaults"):
        fm.FlexMPC(BALL, BALL_COST, decrease, compile=False)
    with warnings.catch_warnings(action="error"):
        fm.FlexMPC(BALL, BALL_COST, decrease, 1, compile=False)
