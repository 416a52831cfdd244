"""Reference values of the paper's problems, computed with cvxpy and Clarabel at 1e-10."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import assert_sound
from plants import assert_same_run, paper_case
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm
from flexmpc_casadi import paper

PROBLEMS = [paper.problem1(), paper.problem2()]


@pytest.mark.parametrize(
    ("problem", "cost", "first_input"),
    [
        (PROBLEMS[0], 26991.7294, -70.6033),
        (PROBLEMS[1], 748.25125, -3.92749),
        (paper.problem2(0.5), 672.09366, -3.55242),
    ],
)
def test_first_solve(problem, cost, first_input, any_solver):
    plan = problem.controller(solver=any_solver).solve(problem.x0)
    assert plan.cost == pytest.approx(cost, rel=1e-7)
    assert plan.inputs[0, 0] == pytest.approx(first_input, rel=2e-6)
    assert (plan.status, plan.solver) == ("optimal", any_solver)
    assert plan.inputs.shape == (10, 1)
    assert plan.states.shape == (11, len(problem.x0))
    assert plan.iterations > 0
    assert plan.solve_time > 0


def test_closed_loop_of_problem_1(any_solver):
    run = PROBLEMS[0].controller(solver=any_solver).simulate(PROBLEMS[0].x0, 100)
    norms = np.linalg.norm(run.states, axis=1)
    assert run.plan_steps[:5].tolist() == [10, 10, 10, 9, 9]
    assert norms[[10, 20]] == pytest.approx([7.48, 4.50], abs=0.005)
    assert norms[100] < 1e-9


def test_closed_loop_of_problem_2(any_solver):
    run = PROBLEMS[1].controller(solver=any_solver).simulate(PROBLEMS[1].x0, 200)
    assert run.plan_steps[:10].tolist() == [1, 1, 1, 1, 2, 3, 1, 2, 1, 2]
    assert np.linalg.norm(run.states[[50, 200]], axis=1) == pytest.approx([1.12, 0.0134], rel=0.005)
    assert run.plan_steps.sum() == 200
    assert (np.diff(run.lyapunov[run.solve_instants]) < 0).all()
    assert (run.solve_times > 0).all()


@pytest.mark.parametrize(
    ("coupling", "radii"),
    [(1.5, [1.01423, 1.01423, 1.00955, 0.93794]), (0.5, [1.00463, 1.00463, 0.99957, 0.93329])],
)
def test_standard_mpc_on_problem_2(coupling, radii, solver):
    system = paper.problem2(coupling).system
    terminals = [*(solve_discrete_are(mode.A, mode.B, np.eye(2), 5) for mode in system.modes), 480, 1e4]
    for terminal, radius in zip(terminals, radii, strict=True):
        mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=5, terminal=terminal), 10, solver=solver)
        period = np.array([mpc.simulate(x0, 2).states[-1] for x0 in np.eye(2)])
        assert np.abs(np.linalg.eigvals(period)).max() == pytest.approx(radius, abs=1e-5)


@pytest.mark.parametrize("number", [1, 2])
def test_plans_are_sound_at_every_scale(number, any_solver):
    case, rng = paper_case(number), np.random.default_rng(number)
    mpc = case.controller(solver=any_solver)
    for size in [1e-200, *10.0 ** np.arange(-12, 10, 1.5), 1e100]:
        scaled = replace(case, x0=size * rng.normal(size=len(case.x0)))
        plan = scaled.plan(mpc)
        assert (plan.status, plan.solver) == ("optimal", any_solver)
        assert_sound(scaled, plan)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_origin_stays_put(problem, any_solver):
    plan = problem.controller(solver=any_solver).solve(0 * problem.x0)
    assert not plan.inputs.any()
    assert not plan.states.any()
    assert (plan.cost, plan.steps, plan.status) == (0, 1, "optimal")


@pytest.mark.parametrize("problem", PROBLEMS)
def test_ten_thousand_steps(problem):
    run = problem.controller().simulate(problem.x0, 10_000)
    assert np.abs(run.states[-1]).max() < 1e-100
    assert set(run.statuses) == {"optimal"}
    assert set(run.solvers) == {"riccati"}


@pytest.mark.parametrize(("problem", "share"), [(PROBLEMS[0], 1.0), (PROBLEMS[1], 0.6)])
def test_warm_starts_save_ipopt_iterations(problem, share):
    warm, cold = (
        problem.controller(solver="ipopt", warm_start=flag).simulate(problem.x0, 100)
        for flag in (True, False)
    )
    assert warm.iterations.sum() <= share * cold.iterations.sum()
    assert_same_run(warm, cold, 1e-5)


@pytest.mark.parametrize(
    ("rule", "choose"),
    [
        ("max_descent", lambda levels, falling: levels.argmin()),
        ("first_descent", lambda levels, falling: falling[0]),
        ("last_descent", lambda levels, falling: falling[-1]),
        (
            lambda values, descents: descents[len(descents) // 2],
            lambda levels, falling: falling[len(falling) // 2],
        ),
    ],
)
def test_step_rules(rule, choose, solver):
    rng, chosen = np.random.default_rng(0), set()
    mpc = paper_case(2).controller(rule=rule, solver=solver)
    for _ in range(12):
        case = paper_case(2, x0=rng.normal(size=2))
        plan = case.plan(mpc)
        levels = case.levels(case.rollout(plan.inputs))
        assert plan.steps == choose(levels, np.flatnonzero(levels <= 1 - case.epsilon))
        chosen.add(plan.steps)
    assert rule == "last_descent" or len(chosen) > 1


def test_own_rule_must_pick_a_descent():
    mpc = PROBLEMS[0].controller(rule=lambda values, descents: int(values.argmax()))
    with pytest.raises(ValueError, match="rule must return one of the steps"):
        mpc.solve(PROBLEMS[0].x0)
