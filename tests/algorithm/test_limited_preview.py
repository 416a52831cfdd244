"""Control with a limited preview: the guarantee, the optimum, and what the controller may know."""

import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from design_oracles import on_level_set, pendulum, sequences
from limited_preview_loops import (
    LIMITS,
    LOSSES,
    START,
    N,
    against_opponent,
    assert_keeps_the_promise,
    lossy,
    lossy_design,
    random_modes,
    seeded,
    successor,
    told,
)
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Case, optimum

import flexmpc_casadi as fm
from flexmpc_casadi.design.certificate import preview_tables
from flexmpc_casadi.paper import problem2
from flexmpc_casadi.problem.data import ProblemData


def own_loop(mpc, x, modes, call=None):
    """The states and the plans. `call` stands in for `step`, and returns the plan."""
    preview, states, plans = mpc.decrease.certificate.preview, [np.asarray(x, dtype=float)], []
    for k in range(len(modes) - max(preview - 1, 0)):
        if call:
            plans.append(call(states[k], k, **told(preview, modes, k)))
        else:
            mpc.step(states[k], **told(preview, modes, k))
            plans.append(mpc.plan)
        states.append(successor(mpc.system, modes[k], states[k], plans[k].inputs[0]))
    return np.array(states), plans


def test_the_pendulum_keeps_its_promise_under_every_sequence_and_an_opponent():
    mpc = lossy()
    assert mpc.certified
    for modes in sequences(2, 10, LOSSES):
        run = mpc.simulate(START, 10, modes=modes)
        assert_keeps_the_promise(mpc.decrease, run.states)
        assert not run.missed_promises.size and not run.unexpected_modes.size
    assert_keeps_the_promise(mpc.decrease, against_opponent(mpc, LOSSES, START, 1000))


def test_problem_2_converges_with_two_modes_known():
    problem = problem2()
    decrease = fm.design_weights(problem.system, preview=2)
    mpc = fm.FlexMPC(fm.SwitchedSystem(problem.system.modes), problem.cost, decrease, N)
    states = mpc.simulate(problem.x0, 600, modes=[0, 1] * 301).states
    assert_keeps_the_promise(decrease, states)
    assert np.abs(states[-1]).max() < 1e-5
    assert_keeps_the_promise(decrease, against_opponent(mpc, fm.Switching(), problem.x0, 300))


@pytest.mark.parametrize("seed", [0, 3, 5, 6])
def test_seeded_systems_keep_the_promise(seed):
    system, switching, preview = seeded(seed, sizes=(3, 2))
    decrease = fm.design_weights(system, cost=fm.Cost(1, 1), switching=switching, preview=preview)
    mpc, x = fm.FlexMPC(system, fm.Cost(1, 1e4), decrease, N), np.random.default_rng(seed).normal(size=3)
    for modes in sequences(2, 7, switching):
        assert_keeps_the_promise(decrease, mpc.simulate(x, 7, modes=modes).states)
    assert_keeps_the_promise(decrease, against_opponent(mpc, switching, x, 100))


def edges_of(system, decrease, x, node, age, left):
    """The constraints on the first input, for cvxpy."""
    tables = preview_tables(decrease.certificate)
    played, successors = (edges[node] for edges in tables.automaton.edges)
    roots = np.linalg.cholesky(tables.S[age + 1, successors] / left).swapaxes(1, 2)
    return lambda u: [
        cp.norm(root @ successor(system, mode, x, u)) <= 1 for root, mode in zip(roots, played, strict=True)
    ]


@pytest.mark.parametrize(
    ("sizes", "seed", "terms", "limits", "solver"),
    [
        ((3, 2), 0, {}, {}, "riccati"),
        ((3, 2), 2, {}, {}, "riccati"),
        ((3, 2), 6, {}, {}, "fatrop"),
        (
            (3, 2),
            0,
            {"input_l1": 30.0},
            {"terminal_set": (np.vstack([np.eye(3), -np.eye(3)]), np.full(6, 0.5))},
            "riccati",
        ),
        ((3, 3), 2, {"input_rate": 50.0}, {"x_max": np.array([0.2, 9, 9]), "soft": 30}, "riccati"),
    ],
)
def test_plans_are_the_cheapest_for_the_guess(sizes, seed, terms, limits, solver):
    (system, switching, preview), rng = seeded(seed, sizes), np.random.default_rng(seed)
    decrease = fm.design_weights(system, 4, cost=fm.Cost(1, 1), switching=switching, preview=preview)
    A, B = zip(*((mode.A, mode.B) for mode in system.modes), strict=True)
    case = Case(A, B, [{"Q": 1.0, "R": 100.0, **terms}], np.ones(sizes[0]), N, limits=limits)
    options = {"solver": solver, "compile": False if "input_l1" in terms else None}
    mpc = fm.FlexMPC(system, fm.Cost(**case.costs[0]), decrease, N, fm.Constraints(**limits), **options)
    modes, ages, binding = random_modes(switching, 8 + preview, rng), [], 0
    nodes, budget = preview_tables(decrease.certificate).automaton.walk(modes), np.inf
    for k in range(8):
        x, V = case.x0, case.x0 @ decrease.P @ case.x0
        if budget >= V:
            age, budget, spent = 0, (1 - decrease.epsilon) * V, 0.0
        else:
            age, spent = age + 1, spent + decrease.weights[age] * V
        guess = random_modes(switching, k + N, rng, modes[: k + preview])[k:]
        u = mpc.step(x, **told(preview, modes, k, guess[preview:]))
        case = replace(case, modes=guess)
        # Each step leaves a trace of the budget to the later ones.
        left = budget * (1 - 1e-7 * (decrease.order - 1 - age)) - spent
        cost = optimum(case, first_input=edges_of(system, decrease, x, nodes[k], age, left))[0]
        assert mpc.plan.cost == pytest.approx(cost, rel=2e-4 if age else 1e-6)
        assert (mpc.plan.steps, mpc.plan.solver, mpc.plan.certified) == (
            1,
            solver,
            "terminal_set" not in limits,
        )
        assert_allclose(mpc.plan.states, case.rollout(mpc.plan.inputs), atol=1e-9)
        ages, binding = [*ages, age], binding + (cost > 1.001 * optimum(case)[0])
        case = replace(case, x0=successor(system, modes[k], x, u), u_prev=u)
    assert binding and max(ages)


@pytest.mark.parametrize("preview", [0, 2])
def test_runs_agree_as_far_as_the_modes_are_known(preview):
    mpc, first = lossy(preview), [0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    second = [*first[:6], 1, 1, 0, 1, 1, 1]
    one, other = (mpc.simulate(START, 10, modes=modes) for modes in (first, second))
    assert_array_equal(one.modes, first[:10])
    assert np.flatnonzero(one.states[:, 0] != other.states[:, 0])[0] > 6 - preview
    assert_array_equal(one.inputs[: 7 - preview], other.inputs[: 7 - preview])
    assert one.costs[7 - preview] != other.costs[7 - preview]


@pytest.mark.parametrize("preview", [0, 2])
def test_step_solve_and_the_virtual_machine_follow_the_simulation(preview):
    mpc, modes = lossy(preview), random_modes(LOSSES, 31, np.random.default_rng(1))
    run = mpc.simulate(START, 30, modes=modes)
    assert_allclose(own_loop(lossy(preview), START, modes)[0][:31], run.states, rtol=1e-6, atol=1e-12)
    for other in (mpc, lossy(preview, compile=False)):
        states, plans = own_loop(other, START, modes, other.solve)
        assert_allclose(states[:31], run.states, rtol=1e-6, atol=1e-12)
        assert all(plan.certified for plan in plans)


def test_a_look_at_a_plan_is_no_sample():
    mpc = lossy()
    first = mpc.solve(START)
    assert_array_equal(mpc.solve(START).inputs, first.inputs)
    assert_array_equal(mpc.step(START), first.inputs[0])


def test_the_guess_is_completed_and_kept_within_the_class():
    mpc, scheduled = lossy(), lossy(system=fm.SwitchedSystem(pendulum().modes, [0, 1, 1]))

    def guess(controller, **arguments):
        """Where the plan counts on a loss, its input is 0."""
        controller.reset()
        plan = controller.solve(START, **arguments)
        return [int(abs(u) < 1e-12) for u in plan.inputs[1:-1, 0]]

    assert lossy(system=fm.SwitchedSystem(pendulum().modes, [1])).certified
    assert guess(mpc) == [0] * 6
    assert guess(mpc, last_mode=1) == [1, 1, 0, 0, 0, 0]
    assert guess(mpc, modes=[0, 0, 1]) == [0, 1, 1, 1, 1, 0]
    assert guess(mpc, modes=[1] * N) == [1, 1, 1, 0, 1, 1]
    assert guess(scheduled, k=1) == [1, 0, 1, 1, 0, 1]
    assert (
        guess(scheduled, modes=np.zeros(3, np.int32)) == guess(scheduled, modes=[0] * 3) == [0, 0, 0, 1, 1, 0]
    )


@pytest.mark.parametrize("preview", [0, 2])
def test_a_mode_outside_the_class_is_reported_and_control_goes_on(preview, tmp_path):
    mpc, modes = lossy(preview), [0, 1, 1, 1, 1, 1] + [0] * 30
    seen = 6 - preview
    states, plans = own_loop(mpc, START, modes)
    assert [k for k, plan in enumerate(plans) if plan.unexpected_mode] == [seen]
    assert [plan.certified for plan in plans[: seen + 1]] == [True] * seen + [False]
    assert plans[-1].certified
    assert pickle.loads(pickle.dumps(plans[seen])).unexpected_mode
    assert_keeps_the_promise(mpc.decrease, states[7:])
    run = mpc.simulate(START, 30, modes=modes)
    assert f"1 unexpected mode, the first seen at k = {seen}" in str(run)
    run.save(tmp_path / "run.npz")
    assert fm.load_run(tmp_path / "run.npz").unexpected_modes.tolist() == [seen]


def test_the_last_mode_of_a_simulation_lasts_only_as_long_as_it_may():
    assert not lossy(2).simulate(START, 5, modes=[0, 1, 1, 1, 1]).unexpected_modes.size


def test_within_the_level_the_bounds_hold_and_outside_nothing_is_claimed():
    mpc, rng, usage = lossy(limits=LIMITS), np.random.default_rng(0), 0.0
    decrease, level = mpc.decrease, mpc.decrease.certificate.level
    for modes in sequences(2, 8, LOSSES):
        mpc.reset()
        states, plans = own_loop(mpc, on_level_set(decrease.P, 0.9999 * level, rng), modes)
        assert all(plan.certified and plan.solver == "riccati" for plan in plans)
        assert_keeps_the_promise(decrease, states)
        usage = max(usage, states[:, 0].max() / 0.2, *(abs(plan.inputs[0, 0]) / 5 for plan in plans))
    assert 0.3 < usage <= 1
    mpc.reset()
    assert not mpc.solve(on_level_set(decrease.P, 1.1 * level, rng)).certified
    assert mpc.coverage([-1e-3, 0], [1e-3, 0]) and not mpc.coverage([-1, 0], [0, 0])
    with pytest.raises(fm.InfeasibleError, match="limited preview has no way into the level"):
        mpc.solve([-2, 0])


@pytest.mark.parametrize("solver", ["riccati", "ipopt"])
def test_out_of_reach_the_worst_edge_is_made_as_low_as_it_can_be(solver):
    """With the second input at its bound, the first must trade one mode against the other."""
    system = fm.SwitchedSystem([fm.LinearSystem(a, [[b, 1]]) for a, b in ((3, 1), (3, -2))])
    decrease = fm.design_weights(system, P=1, preview=0)
    limits = fm.Constraints([-9, -0.1], [9, 0.1])
    options = {"solver": solver, "on_failure": "relax", "compile": False}
    plan = fm.FlexMPC(system, fm.Cost(1, 1), decrease, 2, limits, **options).solve([1], modes=[0])
    assert (plan.status, plan.solver, plan.certified) == ("relaxed", solver, False)
    assert_allclose(plan.inputs[0], [0, -0.1], atol=1e-5)


def test_control_goes_on_where_an_outage_has_put_the_decrease_out_of_reach():
    start = on_level_set(
        lossy_design(0, LIMITS).P, lossy_design(0, LIMITS).certificate.level, np.random.default_rng(0)
    )
    run = lossy(limits=LIMITS).simulate(-np.abs(start), 40, modes=[1] * 11 + [0] * 29)
    assert run.unexpected_modes[0] == 5
    assert "relaxed" in run.statuses


def test_disturbances_stay_within_the_gain():
    mpc, rng = lossy(), np.random.default_rng(0)
    pushes = rng.normal(size=(2000, 2))
    pushes /= np.linalg.norm(pushes, axis=1, keepdims=True)
    run = mpc.simulate([0, 0], 2000, modes=random_modes(LOSSES, 2000, rng), disturbance=pushes)
    assert run.missed_promises.size and set(run.statuses) == {"optimal"} and set(run.solvers) == {"riccati"}
    assert np.linalg.norm(run.states, axis=1).max() <= mpc.decrease.certificate.disturbance_gain < np.inf


def test_ipopt_takes_over_within_a_cycle():
    mpc, modes = lossy(), [0, 1, 1, 0, 1, 0, 0]
    expected = own_loop(mpc, START, modes)[0]
    for call in (None, mpc.solve):
        mpc.reset()
        # Factors that are not finite fail every method.
        mpc._runner.memory[ProblemData.Q] = np.nan
        states, plans = own_loop(mpc, START, modes, call)
        assert all(plan.solver == "ipopt" and plan.certified for plan in plans)
        assert_allclose(states, expected, rtol=1e-4)


def test_a_set_point_is_certified_only_if_every_mode_can_hold_it():
    cart = fm.LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1])
    system = fm.SwitchedSystem([cart, fm.LinearSystem(cart.A, None)])
    decrease = fm.design_weights(system, cost=fm.Cost(1, 1), switching=LOSSES, preview=0)
    mpc, modes = (
        fm.FlexMPC(system, fm.Cost(1, 1), decrease, N),
        random_modes(LOSSES, 900, np.random.default_rng(0)),
    )
    states, plans = own_loop(mpc, [0, 0], modes, lambda x, k, **known: mpc.solve(x, x_ref=[30, 0], **known))
    assert all(plan.certified and not plan.promise_missed for plan in plans)
    assert_keeps_the_promise(decrease, states - [30, 0], least=1e-20)
    assert not lossy().solve(START, x_ref=[0.2, 0]).certified


def test_an_observer_is_told_the_last_mode():
    connected, lost = pendulum().modes
    sensed = fm.LinearSystem(connected.A, connected.B, 0.05, C=[1, 0])
    mpc = lossy(system=fm.SwitchedSystem([sensed, lost]), compile=False)
    loop, modes = (
        fm.OutputFeedback(mpc, offset_free=False),
        random_modes(LOSSES, 200, np.random.default_rng(0)),
    )
    run = loop.simulate([0.1, 0.3], 200, modes=modes)
    assert_allclose(run.estimates[60:], run.states[60:-1], atol=1e-9)
    assert np.abs(run.states[-1]).max() < 0.01
    inputs = [loop.step(y, **told(0, modes, k)) for k, y in enumerate(run.measurements[:20])]
    assert_allclose(inputs, run.inputs[:20], atol=1e-9)
    assert "repeating schedule" in loop.why_uncertified and not loop.plan.certified
    other = fm.LinearSystem(lost.A, None, 0.05, C=[1, 1])
    with pytest.raises(ValueError, match="C differs by mode"):
        fm.OutputFeedback(lossy(system=fm.SwitchedSystem([sensed, other]), compile=False))


def test_a_cost_function_goes_to_ipopt():
    cost = fm.Cost(stage=lambda x, u: 10 * x[0] ** 2 + x[1] ** 2 + 1000 * u[0] ** 2)
    own, modes = fm.FlexMPC(pendulum(), cost, lossy_design(), N), [0, 1, 1, 0, 0]
    assert (own.solver, own.certified) == ("ipopt", True)
    assert_allclose(own_loop(own, START, modes)[0], own_loop(lossy(), START, modes)[0], rtol=1e-4)


def test_an_update_keeps_the_cycle_and_the_past():
    mpc, modes = lossy(), [0, 1, 1, 1, 1, 1, 0]

    def with_update(x, k, **known):
        mpc.update(R=1000 + k % 2 * 1e-6)
        mpc.step(x, **known)
        return mpc.plan

    states, plans = own_loop(mpc, START, modes, with_update)
    assert_allclose(states, own_loop(lossy(), START, modes)[0], rtol=1e-6)
    assert plans[6].unexpected_mode
    with pytest.raises(ValueError, match="other weights"):
        mpc.update(weights=[1.0])
    mpc.update(A=[1.01 * mode.A for mode in pendulum().modes])
    mpc.step(START, last_mode=0)
    assert not mpc.certified and not mpc.plan.certified
    mpc.update(system=pendulum(), decrease=lossy_design(2))
    mpc.step(START, [1, 1])
    assert mpc.plan.certified and not mpc.plan.unexpected_mode


def test_a_loop_must_tell_the_last_mode():
    mpc = lossy()
    x = successor(pendulum(), 1, START, mpc.step(START))
    for call in (mpc.step, mpc.step, mpc.solve):
        with pytest.raises(ValueError, match="last_mode is needed"):
            call(x)
    assert_allclose(mpc.step(x, last_mode=1), lossy().simulate(START, 2, modes=[1, 0]).inputs[1])


@pytest.mark.parametrize(
    ("preview", "arguments", "error", "words"),
    [
        (0, {"last_mode": 2}, ValueError, "last_mode must be between 0 and 1"),
        (0, {"last_mode": -1}, ValueError, "last_mode must be between 0 and 1"),
        (0, {"last_mode": [0]}, TypeError, "last_mode must be an integer"),
        (0, {"modes": [0, -1]}, ValueError, "modes holds the unknown mode -1"),
        (2, {}, ValueError, "modes is needed: give the 2 known"),
        (2, {"modes": [0]}, ValueError, "modes must have the 2 known"),
        (2, {"modes": [0, 0], "last_mode": 0}, ValueError, "last_mode is only for"),
    ],
)
def test_bad_modes_are_named(preview, arguments, error, words):
    with pytest.raises(error, match=words):
        lossy(preview).step(START, **arguments)


def test_a_certificate_that_cannot_be_followed_is_refused():
    curved = fm.SwitchedSystem(
        [fm.NonlinearSystem(lambda x, u, a=a: a * x + x**2 + u, 1, 1) for a in (1, 1.5)]
    )
    failed = fm.certify(pendulum(), lossy_design(), switching=fm.Switching(max_dwell={1: 5}), preview=0)
    far = fm.design_weights(problem2().system, 3, preview=4)
    for system, decrease, horizon, words in [
        (curved, fm.design_weights(curved, preview=0), None, "linear modes"),
        (pendulum(), failed.decrease, None, "does not hold"),
        (fm.SwitchedSystem(pendulum().modes * 2), lossy_design(), None, "other numbers of modes"),
        (problem2().system, far, 3, "horizon=4 or more"),
    ]:
        with pytest.raises(ValueError, match=words):
            fm.FlexMPC(system, fm.Cost(1, 1), decrease, horizon or decrease.order)
    with pytest.raises(ValueError, match="modes is needed"):
        lossy().simulate(START, 3)
