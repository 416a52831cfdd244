"""Certified plans from far away and at set-points, against standard MPC and a separate cvxpy statement."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from embeddings import EMBEDDINGS
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm
from flexmpc_casadi import paper

CART = fm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.25)
COST, LIMITS = fm.Cost(Q=[1, 0.1], R=0.1), fm.Constraints(-1, 1, [None, -2], [None, 2])


def lag_with_delay(steps):
    A = np.eye(1 + steps, k=1)
    A[0, :2] = 0.85, 0.15
    return fm.LinearSystem(A, np.eye(1 + steps)[-1])


def two_masses():
    A = [[0, 1, 0, 0], [-2, 0, 1, 0], [0, 0, 0, 1], [1, 0, -1, 0]]
    return fm.LinearSystem.from_continuous(A, [0, 1, 0, 0], 0.4)


def oven():
    """Element and chamber in kelvin above the room, heated in watts."""
    return fm.LinearSystem.from_continuous([[-1 / 50, 1 / 50], [1 / 900, -1 / 600]], [1 / 400, 0], 20)


def raft():
    """An upright rod on a raft that drifts, and whose place the cost hardly weighs."""
    A = [[0, 1, 0], [9, 0, 0], [4, 0, -0.01]]
    return fm.LinearSystem.from_continuous(A, [0, 1, 0.01], 0.05)


WALL = fm.Constraints(-1, 1, [None, -0.5], [20.02, 0.5])
RATES = fm.Constraints(-1, 1, du_min=-0.1, du_max=0.1)
# system, Q, R, input_rate, constraints, horizon, steps, x0, x_ref
TASKS = {
    "to a wall": (CART, [1, 0.1], 0.1, 0, WALL, 10, 220, [0, 0], [20, 0]),
    "rate bounds": (CART, [1, 1], 1, 5, RATES, 25, 150, [0, 0.3], [9, 0]),
    "delay": (lag_with_delay(6), np.eye(7)[0], 0.01, 0, fm.Constraints(-2, 2), 12, 60, [0] * 7, [1.5] * 7),
    "oscillation": (two_masses(), 1, 1e-3, 0, fm.Constraints(-0.3, 0.3, -5, 5), 8, 200, [1, 0, 2, -1], None),
    "only heating": (oven(), [0, 1], 1e-6, 0, fm.Constraints(0, 2000), 40, 300, [0, 0], [225, 150]),
    "slow mode": (raft(), [50, 0.01, 1e-4], 0.1, 0, fm.Constraints(-3, 3), 10, 400, [0.2, 0, 5], None),
}


def designed(system, cost, limits, horizon=10, *, design=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The weights are certified only at set-points")
        decrease = fm.design_weights(system, cost=cost, constraints=limits, **(design or {}))
    return fm.FlexMPC(system, cost, decrease, max(horizon, decrease.order), limits, **options)


def play(mpc, x0, steps, x_ref=None):
    """States and inputs of a loop around `step`, all of whose plans are certified."""
    states, inputs, system = [np.array(x0, float)], [], mpc.system
    for k in range(steps):
        mode = system.modes[system.mode_sequence(k, 1)[0]] if hasattr(system, "modes") else system
        inputs.append(mpc.step(states[-1], x_ref=x_ref))
        states.append(mode.A @ states[-1] + mode.B @ inputs[-1])
        assert mpc.plan.certified
        assert not mpc.plan.promise_missed
        assert mpc.plan.inputs.shape == (mpc.horizon, system.n_inputs)
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize("name", TASKS)
def test_task_is_certified_throughout_and_costs_no_more_than_standard_mpc(name):
    system, Q, R, rate, limits, horizon, steps, x0, x_ref = TASKS[name]
    Q = np.diag(np.broadcast_to(Q, system.n_states))
    terminal = solve_discrete_are(system.A, system.B, Q, np.array([[R + rate]]))
    cost = fm.Cost(Q, R, input_rate=rate or None, terminal=(terminal + terminal.T) / 2)
    goal = np.zeros(system.n_states) if x_ref is None else np.array(x_ref)
    steady = np.linalg.lstsq(system.B, goal - system.A @ goal, rcond=None)[0]

    def total(states, inputs):
        x, changes = states[:-1] - goal, np.diff(inputs, axis=0, prepend=0)
        return np.sum(x @ Q * x) + R * np.sum((inputs - steady) ** 2) + rate * np.sum(changes**2)

    standard = fm.StandardMPC(system, cost, horizon, limits).simulate(x0, steps, x_ref=x_ref)
    flexible = play(designed(system, cost, limits, horizon), x0, steps, x_ref)
    assert total(*flexible) <= 1.05 * total(standard.states, standard.inputs)


@pytest.mark.parametrize("name", TASKS)
def test_design_demands_no_faster_decay_than_the_optimal_loop_has(name):
    system, Q, R, rate, *_ = TASKS[name]
    n = system.n_states
    A, B = np.block([[system.A, np.zeros((n, 1))], [np.zeros((1, n + 1))]]), np.vstack([system.B, 1])
    cross, weight = -rate * np.eye(n + 1)[:, -1:], np.diag([*np.broadcast_to(Q, n), rate])
    P = solve_discrete_are(A, B, weight, np.array([[R + rate]]), s=cross)
    poles = np.linalg.eigvals(A - B @ (B.T @ P @ A + cross.T) / (R + rate + B.T @ P @ B))
    for order in (None, 8):
        decrease = fm.design_weights(system, order, cost=fm.Cost(Q, R, input_rate=rate))
        assert decrease.certificate.decay >= np.abs(poles).max() ** 2


def random_bounded(seed):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(3, 3))
    A = np.eye(3) + 0.3 * M if seed % 2 else M
    system = fm.LinearSystem(
        A * rng.uniform(0.8, 1.05) / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=3)
    )
    direction = np.linalg.solve(np.eye(3) - system.A, system.B[:, 0])
    walls = np.abs(direction) * rng.uniform(1, 3, 3) + 0.1
    rates = {"du_min": -0.3, "du_max": 0.2} if seed % 3 == 0 else {}
    limits = fm.Constraints(-1, rng.uniform(0.9, 2), -walls, walls, **rates)
    cost = fm.Cost(rng.choice([0, 1, 1]) * 10 ** rng.uniform(-2, 2, 3), 10 ** rng.uniform(-2, 2))
    rule = rng.choice(["max_descent", "first_descent", "last_descent"])
    design = {"order": [None, 5][seed // 2 % 2], "reach": 300}
    mpc = designed(system, cost, limits, 6, design=design, rule=str(rule))
    return mpc, rng, walls, direction


def loop_with_set_point_steps(seed):
    """Whether it starts certified. From then on it must not raise, and must keep its promises and bounds."""
    mpc, rng, walls, direction = random_bounded(seed)
    system, x = mpc.system, 0.5 * walls * rng.uniform(-1, 1, 3)
    set_points = np.repeat(rng.uniform(-0.85, 0.85, 4), rng.integers(3, 60, 4))[:, None] * direction
    try:
        if not mpc.solve(x, x_ref=set_points[0]).certified:
            return False
    except fm.InfeasibleError:
        return False
    mpc.reset()
    for x_ref in set_points:
        if rng.random() < 0.1:
            mpc.update(R=10 ** rng.uniform(-2, 2))
        x = system.A @ x + system.B @ mpc.step(x, x_ref=x_ref)
        assert mpc.plan.certified
        assert not mpc.plan.promise_missed
        assert (np.abs(x) <= walls * (1 + 1e-7)).all()
    return True


@pytest.mark.parametrize("first_seed", range(0, 60, 10))
def test_no_loop_that_starts_certified_raises_at_set_point_steps(first_seed):
    assert sum(map(loop_with_set_point_steps, range(first_seed, first_seed + 10))) >= 3


def least_level_after(steps, x0, P):
    """The least sqrt(V) that the cart can have after this many steps."""
    X, U = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1))
    rules = [X[0] == x0, X[1:] == X[:-1] @ CART.A.T + U @ CART.B.T, cp.abs(U) <= 1, cp.abs(X[1:, 1]) <= 2]
    return cp.Problem(cp.Minimize(cp.norm(X[-1] @ np.linalg.cholesky(P))), rules).solve(cp.CLARABEL)


def test_coverage_finds_the_least_reach_and_that_reach_is_enough():
    mpc = designed(CART, COST, LIMITS)
    found = mpc.coverage([-10, -1], [20, 1.5], x_ref=[[0, 0], [3, 0]])
    assert found
    assert (found.state.tolist(), found.x_ref.tolist()) == ([20, 1.5], [0, 0])
    root = np.sqrt(mpc.decrease.certificate.level)
    early, in_time = (
        least_level_after(K, found.state, mpc.decrease.P) for K in (found.steps - 1, found.steps)
    )
    assert in_time < root < early

    enough, short = (
        designed(CART, COST, LIMITS, design={"reach": K}) for K in (found.steps, found.steps - 1)
    )
    states = play(enough, found.state, found.steps + 40)[0]
    assert states[found.steps] @ mpc.decrease.P @ states[found.steps] <= root**2
    assert not short.coverage(found.state, found.state)
    with pytest.raises(fm.InfeasibleError, match=f"too far out.*{found.steps - 1} steps.*reach="):
        short.solve(found.state)


def test_coverage_of_a_box_within_the_level_and_of_one_beyond_the_constraints():
    mpc = designed(CART, COST, LIMITS)
    assert mpc.coverage(-1e-3, 1e-3).steps == 0
    beyond = mpc.coverage([-1, -1], [1, 3])
    assert (beyond.covered, beyond.steps, beyond.state[1]) == (False, None, 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(([1, 0], [0, 0]), "x_min exceeds"), (([0, 0, 0], 1), "x_min"), ((0, 1, [1, 1]), "no equilibrium")],
)
def test_coverage_refuses_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        designed(CART, COST, LIMITS).coverage(*arguments)


def test_coverage_needs_a_certificate():
    with pytest.raises(ValueError, match="no certificate"):
        paper.problem1().controller().coverage(-1, 1)


def lazy(**options):
    """Its cost would rather wait for ever."""
    return designed(CART, fm.Cost(Q=0, R=1), LIMITS, design={"reach": 60}, **options)


def is_inside(mpc, x):
    return x @ mpc.decrease.P @ x <= mpc.decrease.certificate.level


@pytest.mark.parametrize("embed", EMBEDDINGS)
def test_deadline_holds_alike_in_every_embedding(embed, tmp_path):
    expected = lazy().simulate([12, 0], 64)
    assert is_inside(lazy(), expected.states[60])
    assert not is_inside(lazy(), expected.states[55])
    sample = embed(lazy(), tmp_path)
    np.testing.assert_allclose([sample(x) for x in expected.states[:-1]], expected.inputs, atol=1e-5)


def test_deadline_holds_for_solve_and_for_its_function_with_a_warm_start():
    mpc = lazy()
    function, warm, x, k = mpc.to_function(warm_start=True, derivatives=False), 0, np.array([12.0, 0]), 0
    while k < 60:
        plan, result = mpc.solve(x), function(x=x, warm=warm)
        np.testing.assert_allclose(result["inputs"].full().T, plan.inputs, atol=1e-6)
        x, k, warm = plan.states[plan.steps], k + plan.steps, result["warm_next"]
    assert is_inside(mpc, x)


def test_solve_at_the_same_state_gives_the_same_plan():
    mpc = lazy()
    first, *others = (mpc.solve([12, 0]).inputs for _ in range(4))
    np.testing.assert_allclose(others, [first] * 3, atol=1e-9)


def test_deadline_survives_a_solve_at_every_sample():
    run = lazy(replan_tolerance=0).simulate([12, 0], 64, plant=fm.LinearSystem(CART.A, 0.98 * CART.B))
    assert len(run.solve_instants) == 64
    assert run.lyapunov[60] < 1.1 * lazy().decrease.certificate.level


def test_certified_loop_that_is_sent_beyond_its_reach_gets_nearer_until_there_is_a_way_in():
    run = lazy().simulate([0, 0], 220, x_ref=lambda k: [0 if k < 3 else 90, 0])
    on_detour = run.solve_instants[run.statuses == "relaxed"]
    assert on_detour[0] == 3
    assert run.states[on_detour[-1], 0] < 90 - 25
    assert np.abs(run.states[-1] - [90, 0]).max() < 1
    assert np.abs(run.states[:, 1]).max() <= 2 + 1e-7
    push = np.zeros((20, 2))
    push[3, 0] = 90
    with pytest.raises(fm.InfeasibleError, match="too far out"):
        lazy().simulate([0, 0], 20, disturbance=push)


def test_controller_with_ipopt_finds_the_way_in_too():
    mpc = lazy(solver="ipopt")
    run = mpc.simulate([12, 0], 64)
    assert (run.solvers[0], run.solvers[-1], mpc.solve([12, 0]).solver) == ("riccati", "ipopt", "riccati")
    np.testing.assert_allclose(run.states, lazy().simulate([12, 0], 64).states, atol=1e-4)


def test_own_rule_sees_no_more_than_m_steps():
    seen = []
    mpc = designed(
        CART, COST, LIMITS, design={"order": 4}, rule=lambda *given: seen.append(given) or given[1][-1]
    )
    assert mpc.solve([12, 0]).steps == 4
    assert [len(part) for part in seen[0]] == [5, 4]


@pytest.mark.parametrize("compile", [True, False])
def test_switched_system_looks_along_its_schedule_but_not_past_announced_modes(compile):
    weak = fm.LinearSystem(CART.A, 0.2 * CART.B, CART.dt)
    system = fm.SwitchedSystem([CART, weak], [0, 1, 1, 0, 1, 1, 1, 1, 0, 0, 1, 1, 1])
    mpc = designed(system, COST, LIMITS, design={"switching": "schedule", "reach": 200}, compile=compile)
    states = play(mpc, [15, 0], 120 if compile else 25)[0]
    np.testing.assert_allclose(mpc.simulate([15, 0], len(states) - 1).states, states, atol=1e-9)
    assert abs(states[-1, 0]) < (0.01 if compile else 15)
    with pytest.raises(fm.InfeasibleError, match="announce more modes"):
        mpc.solve([150, 0], modes=system.mode_sequence(0, mpc.horizon))


def test_noisy_cart_with_rate_bounds_rests_for_2000_steps():
    system, Q, R, rate, limits, horizon, *_ = TASKS["rate bounds"]
    mpc = designed(system, fm.Cost(Q, R, input_rate=rate), limits, horizon)
    noise = 0.03 * np.random.default_rng(0).normal(size=(2000, 2))
    assert np.abs(mpc.simulate([9, 0], 2000, x_ref=[9, 0], noise=noise).states - [9, 0]).max() < 0.2


def test_level_about_a_set_point_follows_from_its_distance_to_the_bound():
    system, limits = fm.LinearSystem(1.1, 1), fm.Constraints(-1, 1)
    own = fm.AverageDecrease(weights=[1], epsilon=0.1)
    decrease = fm.certify(system, own, gains=-0.6, constraints=limits).decrease
    mpc = fm.FlexMPC(system, fm.Cost(Q=1, R=1), decrease, decrease.order, limits)
    radius = (1 - 0.4) / 0.6
    assert mpc.solve([4 - 0.999 * radius], x_ref=[4]).certified
    assert not mpc.solve([4 - 1.001 * radius], x_ref=[4]).certified
    assert not mpc.solve([4], x_ref=fm.Trajectory([4, 4.1])).certified
    assert not mpc.solve([9.9], x_ref=[10]).certified


def test_previous_input_is_part_of_the_level():
    limits = fm.Constraints(-1, 1, du_min=-0.1, du_max=0.1)
    mpc = designed(CART, COST, limits, design={"order": 6, "reach": 0}, on_failure="relax")
    x = [np.sqrt(mpc.decrease.certificate.level / 2 / mpc.decrease.P[0, 0]), 0]
    assert mpc.solve(x, u_prev=0).certified
    assert not mpc.solve(x, u_prev=0.5).certified
    assert any("previous input" in text for text in mpc.decrease.certificate.assumptions)
    assert designed(CART, COST, limits).solve(x, u_prev=0.5).certified
