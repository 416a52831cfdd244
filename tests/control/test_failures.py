from dataclasses import replace

import numpy as np
import pytest
from oracle import assert_sound, optimum
from plants import assert_same_plan, cart, paper_case
from random_cases import random_case

import flexmpc_casadi as fm
from flexmpc_casadi.solvers.riccati import active_set, interior_point
from flexmpc_casadi.solvers.riccati.dual_active_set import method

FAR = np.array([9.0, 1.0])
TOO_FAST = np.array([0.0, 2.0])


@pytest.mark.parametrize(
    ("x", "cause", "words"), [(FAR, "decrease", "ADC"), (TOO_FAST, "constraints", "soft")]
)
def test_infeasible_names_its_cause_and_leaves_no_trace(x, cause, words, any_solver):
    solver = any_solver
    case = cart(epsilon=0.9)
    assert optimum(replace(case, x0=x))[1] is None
    mpc = case.controller(solver=solver)
    mpc.solve([1.0, 0.5])
    with pytest.raises(fm.InfeasibleError, match=words) as caught:
        mpc.solve(x)
    assert caught.value.cause == cause
    assert not isinstance(caught.value, fm.SolverError)
    assert_same_plan(mpc.solve(case.x0), case.controller(solver=solver).solve(case.x0))


def test_uncontrollable_unstable_plant_is_infeasible(solver):
    case = cart(A=[np.diag([1.2, 0.5])], B=[np.array([[0.0], [1.0]])], limits={})
    with pytest.raises(fm.InfeasibleError, match=f"lowest average of V is {1.2**20:.6g}"):
        case.plan(case.controller(solver=solver))


def test_standard_mpc_reports_infeasible_constraints(solver):
    with pytest.raises(fm.InfeasibleError, match="constraints on states and inputs"):
        cart(weights=None).controller(solver=solver).solve(TOO_FAST)


@pytest.mark.parametrize("seed", range(6))
def test_verdict_is_right_just_either_side_of_feasibility(seed, solver):
    case = random_case("bounds", seed)
    case = replace(case, weights=np.full(3, 1 / 3))
    least = optimum(case, least_average=True)[0]
    assert least > 1e-4
    if least < 0.99:
        loose = replace(case, epsilon=1 - least * 1.001)
        assert_sound(loose, loose.plan(loose.controller(solver=solver)))
    tight = replace(case, epsilon=max(1 - least * 0.999, 1e-3))
    with pytest.raises(fm.InfeasibleError, match="ADC"):
        tight.plan(tight.controller(solver=solver))


def test_failed_simulation_hands_back_the_run_so_far(solver):
    mpc, push = cart().controller(solver=solver), np.zeros((20, 2))
    push[6] = [0, 5]
    with pytest.raises(fm.InfeasibleError, match="k = 7") as caught:
        mpc.simulate(cart().x0, 20, disturbance=push)
    assert caught.value.run.inputs.shape == (7, 1)
    np.testing.assert_array_equal(caught.value.run.states[:7], mpc.simulate(cart().x0, 6).states)


def test_relax_applies_the_least_violation_and_carries_on(solver):
    case = cart(x0=FAR, epsilon=0.9)
    mpc = case.controller(solver=solver, on_failure="relax")
    plan = mpc.solve(FAR)
    assert (plan.status, plan.solver, plan.certified) == ("relaxed", solver, False)
    average = case.weights @ case.levels(case.rollout(plan.inputs))[1:]
    assert average == pytest.approx(optimum(case, least_average=True)[0], rel=3e-6)
    run = mpc.simulate(FAR, 80)
    assert (run.statuses[0], run.statuses[-1]) == ("relaxed", "optimal")
    assert np.abs(run.inputs).max() <= 1
    assert np.abs(run.states[-1]).max() < 1e-3
    with pytest.raises(fm.InfeasibleError, match="constraints"):
        mpc.solve(TOO_FAST)


@pytest.mark.parametrize(
    ("option", "status"), [({"max_iterations": 1}, "iteration_limit"), ({"time_limit": 1e-9}, "time_limit")]
)
def test_limit_without_a_checked_plan_raises(option, status, solver):
    case = paper_case(2)
    with pytest.raises(fm.SolverError, match=next(iter(option))) as caught:
        case.plan(case.controller(solver=solver, **option))
    assert caught.value.status == status


def test_limit_with_a_checked_plan_says_so(any_solver):
    # With the ADC slack and no bounds, early iterates are already feasible.
    case = cart(costs=[{"Q": 1, "R": 1, "input_l1": 1}], limits={})
    limit = 3 if any_solver == "riccati" else 6
    plan = case.plan(case.controller(solver=any_solver, max_iterations=limit))
    assert (plan.status, plan.iterations) == ("iteration_limit", limit)
    assert plan.cost > optimum(case)[0] * (1 + 1e-6)
    assert_sound(case, plan)


def test_ipopt_decides_what_the_riccati_solver_cannot(monkeypatch):
    monkeypatch.setattr(interior_point, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(active_set, "_MOST_GUESSES", 0)
    monkeypatch.setattr(method, "_MOST_ROUNDS", 0)
    # A horizon that no other test uses, so that the crippled program is not shared.
    case = cart(horizon=13, modes=[0] * 13)
    mpc = case.controller()
    plan = case.plan(mpc)
    assert (mpc.solver, plan.solver, plan.status) == ("riccati", "ipopt", "optimal")
    assert plan.cost == pytest.approx(optimum(case)[0], rel=1e-6)
    run = mpc.simulate(case.x0, 30)
    assert (run.solvers[0], run.solvers[-1]) == ("ipopt", "riccati")
    np.testing.assert_allclose(run.inputs[: plan.steps], plan.inputs[: plan.steps])


def test_a_solver_that_claims_success_too_early_is_not_believed():
    sloppy = {"tol": 1e6, "constr_viol_tol": 1e6, "compl_inf_tol": 1e6, "dual_inf_tol": 1e6}
    case = paper_case(2)
    with pytest.raises(fm.SolverError, match="no plan that passes the check"):
        case.plan(case.controller(solver="ipopt", solver_options=sloppy))


def test_diverging_plant_ends_with_an_error_and_the_run():
    mpc = cart(limits={}).controller()
    with pytest.raises(fm.SolverError, match="k = ") as caught:
        mpc.simulate([1, 1], 1000, plant=fm.LinearSystem(1e5 * np.eye(2), [0, 0]))
    assert 50 < len(caught.value.run.inputs) < 70


RATES = {"u_min": -1, "u_max": 1, "du_min": -0.05, "du_max": 0.05}


@pytest.mark.parametrize("x", [0, 1e-9, 1e-4])
def test_motion_forced_at_the_reference(x, any_solver):
    case = cart(limits=RATES, u_prev=np.array([0.5]), x0=np.array([x, 0]))
    with pytest.raises(fm.InfeasibleError, match="ADC"):
        case.plan(case.controller(solver=any_solver))
    plan = case.plan(case.controller(solver=any_solver, on_failure="relax"))
    assert plan.status == "relaxed"
    np.testing.assert_allclose(plan.inputs[:, 0], np.linspace(0.45, 0, 10), atol=1e-3)


@pytest.mark.parametrize("u_prev", [1.2, 3])
def test_contradictory_constraints_are_found_from_every_state(u_prev, solver):
    mpc = cart(limits=RATES).controller(solver=solver)
    for x in (0, 1e-3, 0.1, 1):
        with pytest.raises(fm.InfeasibleError) as caught:
            mpc.solve([x, 0], u_prev=u_prev)
        assert caught.value.cause == "constraints"
    assert_same_plan(mpc.solve([0.1, 0]), cart(limits=RATES).controller(solver=solver).solve([0.1, 0]))


def test_schedule_moves_on_after_a_failed_step():
    mpc = paper_case(2, limits={"u_min": -9, "u_max": 9}).controller()
    with pytest.raises(fm.InfeasibleError):
        mpc.step([400, 500])
    assert mpc.plan is None
    assert mpc.step([1, 1]) == pytest.approx(mpc.solve([1, 1], k=1).inputs[0])
