"""The decrease comes although the controller solves early, and disturbances stay within their gain."""

import casadi as ca
import numpy as np
import pytest
from embeddings import EMBEDDINGS
from oracle import optimum
from plants import cart, pendulum

import flexmpc_casadi as fm
from flexmpc_casadi import paper

A, B = np.array([[1.8, 0.2], [-0.4, 2.6]]), np.array([[0.0], [1.0]])
UNSTABLE = fm.LinearSystem(A, B)
RULES = ("max_descent", "first_descent", "last_descent")
HORIZON = 7


def random_controller(seed):
    """Few structures, so that few programs are compiled."""
    rng = np.random.default_rng(seed)
    n, count = 2 + seed % 2, 1 + seed // 2 % 2
    while True:
        matrices = [rng.normal(size=(n, n)) for _ in range(count)]
        modes = [
            fm.LinearSystem(
                M * rng.uniform(0.8, 1.6) / np.abs(np.linalg.eigvals(M)).max(), rng.normal(size=n)
            )
            for M in matrices
        ]
        system = fm.SwitchedSystem(modes, rng.integers(count, size=11))
        try:
            decrease = fm.design_weights(system, order=int(rng.integers(n, HORIZON + 1)))
            break
        except fm.DesignError:
            continue
    Q = [0, 10 ** rng.uniform(-3, 3, n)][rng.integers(2)]
    cost = fm.Cost(Q, 10 ** rng.uniform(-2, 2), state_l1=rng.uniform() if seed % 12 == 0 else None)
    tolerance = rng.choice([0, 0.01, 0.3, np.inf])
    return fm.FlexMPC(system, cost, decrease, HORIZON, rule=RULES[seed % 3], replan_tolerance=tolerance), rng


def levels(mpc, states):
    return np.einsum("ki,ij,kj->k", states, mpc.decrease.P, states)


def assert_decays_as_certified(mpc, states):
    """Each m steps bring a V within the decay, and none passes the overshoot."""
    certificate, m, V = mpc.decrease.certificate, mpc.decrease.order, levels(mpc, states)
    allowed = V[0] * certificate.decay ** np.arange(len(V)) * (1 + 1e-4)
    for k in range(1, len(V) - m):
        assert (V[k : k + m] <= allowed[k : k + m]).any()
        assert V[k] <= certificate.overshoot * allowed[max(k - m, 0)]


@pytest.mark.parametrize("seed", range(300))
def test_no_loop_exceeds_its_disturbance_gain(seed):
    mpc, rng = random_controller(seed)
    system, P, steps = mpc.system, mpc.decrease.P, 150
    n, gain = system.n_states, mpc.decrease.certificate.disturbance_gain
    assert gain < np.inf
    random = rng.normal(size=(steps, n))
    random /= np.linalg.norm(random, axis=1, keepdims=True)
    # From rest the bound holds at every step, not only in the limit.
    for pushes in (random, random[0], random * (rng.random((steps, 1)) < 0.2)):
        states = mpc.simulate(np.zeros(n), steps, disturbance=pushes).states
        assert np.linalg.norm(states, axis=1).max() <= gain
    x = np.zeros(n)
    for index in system.mode_sequence(0, steps):
        x = system.modes[index].A @ x + system.modes[index].B @ mpc.step(x)
        worst = P @ x if x.any() else random[0]
        x = x + worst / np.linalg.norm(worst)
        assert np.linalg.norm(x) <= gain


def test_gain_is_attained_by_a_scalar_plant_that_saves_its_input():
    system = fm.LinearSystem(2, 1)
    decrease = fm.certify(system, fm.AverageDecrease(weights=[1], epsilon=0.19, P=7)).decrease
    run = fm.FlexMPC(system, fm.Cost(R=1), decrease, 1).simulate([0], 300, disturbance=[1])
    assert decrease.certificate.disturbance_gain == pytest.approx(1 / (1 - 0.9))
    assert run.states[-1, 0] == pytest.approx(10, rel=1e-6)


def test_no_gain_is_claimed_where_v_is_free_between_solves_or_the_certificate_fails():
    assert fm.certify(UNSTABLE, fm.AverageDecrease(weights=[0, 0, 1])).disturbance_gain == np.inf
    assert fm.certify(UNSTABLE, fm.AverageDecrease(weights=[1])).disturbance_gain == np.inf


@pytest.mark.parametrize("seed", range(60))
def test_updates_of_the_cost_do_not_postpone_the_decrease(seed):
    mpc, rng = random_controller(seed)
    states, share = [rng.normal(size=mpc.system.n_states)], rng.choice([0.3, 1])
    for index in mpc.system.mode_sequence(0, 40):
        if rng.random() < share:
            mpc.update(
                R=10 ** rng.uniform(-3, 3), Q=rng.integers(2) * 10 ** rng.uniform(-3, 3, len(states[0]))
            )
        u, mode = mpc.step(states[-1]), mpc.system.modes[index]
        states.append(mode.A @ states[-1] + mode.B @ u)
        assert mpc.plan.certified
        assert not mpc.plan.promise_missed
    assert_decays_as_certified(mpc, np.array(states))


def test_update_that_changes_nothing_keeps_the_plan():
    mpc = fm.FlexMPC(UNSTABLE, fm.Cost(R=1), fm.design_weights(UNSTABLE, order=4))
    mpc.step([1, 1])
    plan = mpc.plan
    mpc.update(R=1)
    assert mpc.plan is plan
    mpc.update(R=2)
    assert mpc.plan is None


def test_promise_outlives_a_rebuild():
    mpc = fm.FlexMPC(UNSTABLE, fm.Cost(R=1), fm.design_weights(UNSTABLE, order=4), compile=False)
    states = [np.ones(2)]
    for k in range(16):
        mpc.update(terminal=1e-9 if k % 2 else None)
        states.append(A @ states[-1] + B @ mpc.step(states[-1]))
    assert_decays_as_certified(mpc, np.array(states))


def test_early_solve_is_the_optimum_for_what_is_left_of_the_average(solver):
    weights = np.array([0.001, 0.002, 0.002, 0.1, 0.895])
    case = cart(
        A=[A], B=[B], costs=[{"R": 1}], weights=weights, epsilon=0.3, limits={}, x0=np.array([1.0, 1.0])
    )
    mpc = case.controller(solver=solver, replan_tolerance=0)
    x = A @ case.x0 + B @ mpc.step(case.x0) + [0, 0.1]
    budget = 0.7 * case.x0 @ case.x0
    assert x @ x > budget
    mpc.step(x)
    left = (budget - weights[0] * x @ x) / (x @ x)
    rest = cart(A=[A], B=[B], costs=[{"R": 1}], weights=weights[1:], epsilon=1 - left, limits={}, x0=x)
    assert mpc.plan.cost == pytest.approx(optimum(rest)[0], rel=1e-6)
    assert mpc.plan.steps <= 4


@pytest.mark.parametrize("problem", [paper.problem1(), paper.problem2()], ids=["first", "second"])
@pytest.mark.parametrize("rule", [*RULES, lambda values, descents: descents[len(descents) // 2]])
def test_papers_problems_hold_on_plants_that_are_off_the_model(problem, rule):
    modes = getattr(problem.system, "modes", [problem.system])
    mpc = fm.FlexMPC(problem.system, problem.cost, fm.design_weights(problem.system, order=10), rule=rule)
    for a, b in ((1.02, 1), (1.05, 1), (1, 0.9), (1, 1.2)):
        plant = fm.SwitchedSystem([fm.LinearSystem(a * m.A, b * m.B) for m in modes], range(len(modes)))
        assert np.linalg.norm(mpc.simulate(problem.x0, 1000, plant=plant).states[-1]) < 1e-3


def wrong_plant(x, u):
    return 1.02 * A @ x + B @ u


def eager(**options):
    return fm.FlexMPC(
        UNSTABLE, fm.Cost(R=1), fm.design_weights(UNSTABLE, order=4), replan_tolerance=0, **options
    )


def test_tolerance_0_gives_feedback_at_every_sample_on_every_solver(any_solver):
    run = eager(solver=any_solver).simulate([1, 1], 40, plant=wrong_plant)
    assert run.solve_instants.tolist() == list(range(40))
    assert run.lyapunov[-4:].min() < 0.1 * run.lyapunov[0]
    np.testing.assert_allclose(
        run.states[:9], eager().simulate([1, 1], 8, plant=wrong_plant).states, atol=0.02
    )


@pytest.mark.parametrize("embed", EMBEDDINGS)
def test_promise_holds_alike_in_every_embedding(embed, tmp_path):
    expected = eager().simulate([1, 1], 30, plant=fm.LinearSystem(1.02 * A, B))
    sample = embed(eager(), tmp_path)
    np.testing.assert_allclose(
        [sample(x) for x in expected.states[:-1]], expected.inputs, rtol=1e-4, atol=1e-6
    )


def test_nonlinear_plant_with_a_wrong_parameter_is_held():
    model = pendulum()
    mpc = fm.FlexMPC(model, fm.Cost(R=1), fm.design_weights(model, order=6), replan_tolerance=0)
    run = mpc.simulate([0.3, 0], 60, plant=lambda x, u: model.f(x, u, 1.05 * model.parameters))
    assert len(run.solve_instants) == 60
    assert run.lyapunov[-1] < 0.2 * run.lyapunov[0]


def test_v_that_looks_ahead_falls_despite_a_solve_at_every_sample():
    decrease = fm.AverageDecrease(
        weights=[0.001, 0.001, 0.001, 0.997],
        epsilon=0.3,
        q=1,
        V=lambda x, U: ca.sumsqr(x) + 0.01 * ca.sumsqr(U),
    )
    mpc = fm.FlexMPC(UNSTABLE, fm.Cost(R=1), decrease, replan_tolerance=0)
    run = mpc.simulate([1, 1], 32, plant=lambda x, u: 1.001 * A @ x + B @ u)
    assert len(run.solve_instants) == 32
    assert run.lyapunov[-4:].min() < 0.75**7 * run.lyapunov[0]


def test_a_set_point_that_keeps_moving_a_little_does_not_postpone_the_decrease():
    direction = np.linalg.solve(np.eye(2) - A, B[:, 0])
    run = eager().simulate([1, 1], 200, x_ref=lambda k: 1e-9 * k * direction)
    assert run.lyapunov[-1] < 1e-10


def test_run_records_and_plots_where_a_promise_was_missed(tmp_path):
    mpc, push = eager(), np.zeros((24, 2))
    assert not mpc.simulate([1, 1], 24).missed_promises.size
    push[7] = [0.3, 0]
    run = mpc.simulate([1, 1], 24, disturbance=push)
    assert run.missed_promises.tolist() == [8]
    assert run.lyapunov[5:9].min() > (1 - mpc.decrease.epsilon) * run.lyapunov[4]
    assert "1 promise missed, the first at k = 8" in str(run)
    axes = run.plot("lyapunov").axes[0]
    assert axes.lines[-1].get_xydata().tolist() == [[8, run.lyapunov[8]]]
    assert "promise missed" in [text.get_text() for text in axes.get_legend().get_texts()]
    run.save(tmp_path / "run.npz")
    assert fm.load_run(tmp_path / "run.npz").missed_promises.tolist() == [8]


def test_plan_that_cannot_keep_its_promise_is_not_certified():
    problem = paper.problem2()
    system = fm.SwitchedSystem(problem.system.modes)
    mpc, x, verdicts = fm.FlexMPC(system, problem.cost, fm.design_weights(system, order=10)), problem.x0, []
    for k in range(100):
        mode = system.modes[k % 2]
        x = mode.A @ x + mode.B @ mpc.step(x, modes=[k % 2] * 10)
        verdicts.append(mpc.plan.certified)
        assert mpc.plan.certified or "announced" in mpc.plan.why_uncertified
    assert verdicts[0]
    assert not all(verdicts)


def test_plan_is_not_certified_where_v_is_below_the_resolution():
    system, limits = cart().parts()["system"], fm.Constraints(x_min=[1, None], soft=100)
    decrease = fm.design_weights(system, order=6, epsilon=0.1)
    mpc = fm.FlexMPC(system, fm.Cost(Q=1, R=1), decrease, constraints=limits)
    assert mpc.solve([0.1, 0]).certified
    assert not mpc.solve([1e-8, 0]).certified
