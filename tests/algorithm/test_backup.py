"""A solver that fails costs optimality, and not the loop."""

import numpy as np
import pytest
from usual_loops import BALL, BALL_COST, BALL_LIMITS

import flexmpc_casadi as fm
from flexmpc_casadi import paper


@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.filterwarnings("ignore:FlexMPC solves your problem")
def test_no_loop_raises_after_a_certified_plan_for_the_same_set_point(has_weights):
    decrease = fm.design_weights(BALL, cost=BALL_COST, constraints=BALL_LIMITS) if has_weights else None
    mpc, rng, finished = fm.FlexMPC(BALL, BALL_COST, decrease, 20, BALL_LIMITS), np.random.default_rng(0), 0
    for _ in range(12):
        first, second, turn = rng.uniform(0.7, 0.97), -rng.uniform(0.5, 0.95), rng.integers(5, 30)
        x_ref = np.array([[first if k < turn else second, 0] for k in range(200)])
        try:
            run = mpc.simulate([0, 0], 200, x_ref=x_ref)
        except fm.InfeasibleError as error:
            run = error.run
        later = run.certified[run.solve_instants >= turn]
        assert run.certified[run.solve_instants < turn].all()
        if later.any():
            assert run.steps == 200 and later[later.argmax() :].all()
            assert run.states[-1, 0] == pytest.approx(second, abs=1e-3)
            finished += 1
    assert finished >= 10


def test_a_long_plan_goes_on_when_the_solver_runs_out_of_iterations():
    decrease = fm.design_weights(BALL, cost=BALL_COST, constraints=BALL_LIMITS)
    mpc = fm.FlexMPC(BALL, BALL_COST, decrease, 20, BALL_LIMITS, rule="first_descent")
    x = np.zeros(2)
    x = BALL.B @ mpc.step(x, x_ref=[0.9, 0])
    state = mpc.__getstate__()
    starved = object.__new__(fm.FlexMPC)
    starved.__setstate__(state | {"settings": state["settings"] | {"max_iterations": 1}})
    statuses, last = [], mpc.plan.inputs[0]
    for _ in range(300):
        u = starved.step(x, x_ref=[0.9, 0])
        assert starved.plan.certified and abs(u) <= 1 and abs(u - last) <= 0.08 + 1e-8
        x, last = BALL.A @ x + BALL.B @ u, u
        statuses.append(starved.plan.status)
    assert statuses[:10] == ["iteration_limit"] * 10
    assert x[0] == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize("k", [0, 1])
def test_the_backup_is_the_certificates_feedback(k):
    problem = paper.problem2()
    decrease = fm.design_weights(problem.system, 4, switching="schedule")
    plan = fm.FlexMPC(problem.system, problem.cost, decrease, 6, max_iterations=1).solve(problem.x0, k)
    gains = decrease.certificate.gains(problem.system.mode_sequence(k, 4))
    assert plan.certified and plan.status == "iteration_limit"
    np.testing.assert_allclose(plan.inputs[:4], np.einsum("jpn,jn->jp", gains, plan.states[:4]), atol=1e-9)
