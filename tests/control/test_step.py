"""step, update, copies and threads."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from oracle import optimum
from plants import assert_same_plan, assert_same_run, cart, halving, paper_case, pendulum

import flexmpc_casadi as fm
from flexmpc_casadi import paper

CASE = cart()


def play(mpc, x, steps, **arguments):
    inputs = []
    for _ in range(steps):
        inputs.append(mpc.step(x, **arguments))
        x = CASE.A[0] @ x + CASE.B[0] @ inputs[-1]
    return np.array(inputs), x


def test_step_plays_each_plan_out_as_simulate_does(solver):
    mpc = CASE.controller(solver=solver)
    inputs, _ = play(mpc, CASE.x0, 25)
    run = mpc.simulate(CASE.x0, 25)
    np.testing.assert_allclose(inputs, run.inputs, atol=1e-9)
    assert len(run.solve_instants) <= 4
    mpc.reset()
    assert mpc.plan is None
    np.testing.assert_array_equal(play(mpc, CASE.x0, 25)[0], inputs)


@pytest.mark.parametrize(
    ("push", "tolerance", "x_ref", "replans"),
    [
        (1e-3, 0.01, None, False),
        (0.2, 0.01, None, True),
        (0.2, np.inf, None, False),
        (0, np.inf, [1, 0], True),
    ],
)
def test_step_plans_again_when_it_must(push, tolerance, x_ref, replans):
    mpc = CASE.controller(replan_tolerance=tolerance)
    _, x = play(mpc, CASE.x0, 2)
    first = mpc.plan
    u = mpc.step(x + np.array([push, 0]), x_ref=x_ref)
    assert (mpc.plan is not first) == replans
    assert u == (mpc.plan.inputs[0] if replans else first.inputs[2])


@pytest.mark.parametrize("as_announced", [True, False])
def test_step_plans_again_when_the_modes_prove_wrong(as_announced):
    problem = paper.problem2()
    mpc = fm.FlexMPC(fm.SwitchedSystem(problem.system.modes), problem.cost, problem.decrease)
    mpc.step(problem.x0, modes=[0, 1] * 5)
    first, modes = mpc.plan, [1, 0] * 5 if as_announced else [1, 1] * 5
    mpc.step(first.states[1], modes=modes)
    assert (mpc.plan is first) == as_announced
    if not as_announced:
        assert mpc.plan.cost == pytest.approx(
            optimum(paper_case(2, x0=first.states[1], modes=modes))[0], rel=1e-6
        )


def test_refused_input_loses_nothing(solver):
    mpc = CASE.controller(solver=solver)
    _, x = play(mpc, CASE.x0, 2)
    plan = mpc.plan
    for refused in (
        lambda: mpc.step(x * np.nan),
        lambda: mpc.step(x, x_ref=[1, 1]),
        lambda: mpc.update(R=-1),
    ):
        with pytest.raises(ValueError, match=r"NaN|equilibrium|semidefinite"):
            refused()
    assert mpc.step(x) == plan.inputs[2]
    assert mpc.plan is plan


def test_reference_does_not_linger(solver):
    mpc = CASE.controller(solver=solver, warm_start=False)
    plan = mpc.solve(CASE.x0)
    assert mpc.solve(CASE.x0, x_ref=np.array([1.0, 0.0])).cost < plan.cost
    assert_same_plan(mpc.solve(CASE.x0), plan)
    mpc.simulate(CASE.x0, 3, x_ref=[2, 0])
    assert_same_plan(mpc.solve(CASE.x0), plan)


def test_rate_bound_holds_across_plans(solver):
    mpc = cart(limits={"du_min": -0.2, "du_max": 0.2}).controller(solver=solver, rule="first_descent")
    changes = np.diff(play(mpc, CASE.x0, 15)[0][:, 0], prepend=0)
    assert np.abs(changes).max() == pytest.approx(0.2, abs=1e-8)
    mpc.reset(u_prev=0.5)
    assert mpc.step(CASE.x0) == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"u_min": -0.4, "x_min": [None, -0.7]},
            {"limits": CASE.limits | {"u_min": -0.4, "x_min": [-np.inf, -0.7]}},
        ),
        ({"Q": [5, 1], "R": 0.1}, {"costs": [{"Q": [5, 1], "R": 0.1}]}),
        (
            {"weights": [0.1] * 5 + [0.5], "epsilon": 0.67},
            {"weights": np.array([0.1] * 5 + [0.5]), "epsilon": 0.67},
        ),
        (
            {"A": [[1, 0.4], [0.1, 0.9]], "B": [0, 1]},
            {"A": [np.array([[1, 0.4], [0.1, 0.9]])], "B": [np.eye(2)[:, 1:]]},
        ),
    ],
)
def test_new_numbers_need_no_rebuild(changes, expected, solver):
    mpc = CASE.controller(solver=solver)
    before, engine = mpc.solve(CASE.x0).cost, mpc._runner.engine
    mpc.update(**changes)
    cost = mpc.solve(CASE.x0).cost
    assert cost == pytest.approx(optimum(replace(CASE, **expected))[0], rel=1e-6)
    assert abs(cost - before) > 0.01
    assert mpc._runner.engine is engine


def test_new_kind_of_term_rebuilds_and_drops_the_plan():
    mpc = CASE.controller()
    _, x = play(mpc, CASE.x0, 2)
    mpc.update(constraints=None)
    mpc.step(x)
    assert mpc.plan.cost == pytest.approx(optimum(cart(x0=x, limits={}))[0], rel=1e-6)


def test_change_that_voids_the_certificate_is_visible():
    system, cost = CASE.parts()["system"], CASE.parts()["cost"]
    decrease = fm.design_weights(system, order=10)
    mpc = fm.FlexMPC(system, cost, decrease)
    mpc.update(Q=7)
    assert mpc.certified
    assert mpc.solve([1, 0], x_ref=[5, 0]).certified
    for change in ({"A": 1.5 * system.A}, {"weights": np.eye(10)[0]}, {"u_max": 1}):
        changed = copy.deepcopy(mpc)
        changed.update(**change)
        assert not changed.certified
        assert changed.why_uncertified
        changed.update(system=system, decrease=decrease, constraints=None)
        assert changed.certified


def test_plan_is_certified_only_inside_the_level_and_for_covered_modes():
    parts = CASE.parts()
    decrease = fm.design_weights(parts["system"], order=10, constraints=parts["constraints"], reach=0)
    mpc, radius = fm.FlexMPC(**parts | {"decrease": decrease}), np.sqrt(decrease.certificate.level)
    assert mpc.solve([0.99 * radius, 0]).certified
    assert not mpc.solve([1.01 * radius, 0]).certified
    assert mpc.solve([0.1 * radius, 0], x_ref=[0.2 * radius, 0]).certified
    assert not mpc.solve([9.9 - 0.5 * radius, 0], x_ref=[9.9, 0]).certified

    problem = paper.problem2()
    unscheduled = fm.SwitchedSystem(problem.system.modes)
    mpc = fm.FlexMPC(unscheduled, problem.cost, fm.design_weights(unscheduled, 10, switching="constant"))
    assert not mpc.certified
    assert mpc.solve([1, 1], modes=[1] * 10).certified
    assert not mpc.solve([1, 1], modes=[1, 0] * 5).certified


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda mpc: pickle.loads(pickle.dumps(mpc))])
def test_copy_carries_on_independently(duplicate, solver):
    mpc = CASE.controller(solver=solver, rule="first_descent")
    _, x = play(mpc, CASE.x0, 3)
    twin = duplicate(mpc)
    np.testing.assert_array_equal(play(mpc, x, 10)[0], play(twin, x, 10)[0])


def test_controller_with_lambdas_pickles():
    mpc = fm.FlexMPC(pendulum(), fm.Cost(stage=lambda x, u: x[0] ** 2 + u**2), halving())
    assert_same_plan(pickle.loads(pickle.dumps(mpc)).solve([0.2, 0]), mpc.solve([0.2, 0]))


@pytest.mark.parametrize("compile", [True, False])
def test_one_controller_in_several_threads_gives_each_its_own_plan(compile):
    mpc = CASE.controller(warm_start=False, compile=compile)
    states = np.random.default_rng(0).uniform(-0.9, 0.9, (2000 if compile else 40, 2))
    expected = [mpc.solve(x).inputs for x in states]
    with ThreadPoolExecutor(4) as pool:
        simulations = [pool.submit(mpc.simulate, x, 30) for x in states[:2]]
        found = [plan.inputs for plan in pool.map(mpc.solve, states)]
    np.testing.assert_array_equal(found, expected)
    assert_same_run(simulations[1].result(), mpc.simulate(states[1], 30))


def test_separate_controllers_in_separate_threads(any_solver):
    def run(index):
        return paper.problem2().controller(solver=any_solver).simulate([index, 5], 15)

    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(run, range(8)))
    for index, threaded in enumerate(runs):
        assert_same_run(threaded, run(index))
