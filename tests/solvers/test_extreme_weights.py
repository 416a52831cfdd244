"""A plan that is called optimal has the least cost, however far apart the weights are."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from extreme_weights import extreme_case, overcharge
from oracle import Case, assert_sound, optimum
from plants import cart

import flexmpc_casadi as fm


def torn(soft, weight):
    """Soft rows of unlike sizes that contradict each other: the steep one wins over the other three."""
    rows = np.array([[1.0], [1], [1], [-20]]), np.array([-1.0, -1, -2, -10])
    limits = {"state_polytope": rows, "soft": soft}
    return Case([np.eye(1)], [np.eye(1)], [{"R": weight}], np.array([2.0]), 2, limits=limits)


@pytest.mark.parametrize("name", ["ipopt", "fatrop"])
@pytest.mark.parametrize(("soft", "weight"), [(1e6, 1e-4), (1e10, 1e-8)])
def test_large_soft_price_keeps_the_ratios_of_its_rows(soft, weight, name):
    case, (cost, inputs) = torn(soft, weight), optimum(torn(1, weight / soft))
    plan = case.plan(case.controller(solver=name))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(soft * cost, rel=1e-6))
    np.testing.assert_allclose(plan.inputs, inputs, atol=1e-5)


def test_large_soft_price_is_paid_in_full_by_the_gradient_and_the_parametric_nlp():
    case = cart(weights=None, x0=np.array([0, 2.0]), limits={"u_min": -1, "x_max": np.array([np.inf, 1])})
    mpc = replace(case, limits=case.limits | {"soft": 1e12}).controller(solver="ipopt")
    # After one step of full braking the speed is still 0.5 too high.
    x = ca.MX.sym("x", 2)
    slope = ca.Function("slope", [x], [ca.gradient(mpc.to_function()(x=x)["cost"], x)])
    assert float(slope([0, 1.9])[1]) == pytest.approx(1e12, rel=1e-6)
    nlp = mpc.to_nlp()
    w, p, f, g = (nlp.problem[key] for key in "xpfg")
    price, relief = (
        ca.Function("by_slack", [w, p], [ca.jacobian(value, w)])(0, 0).full()[:, nlp.variables["x_box_slack"]]
        for value in (f, g)
    )
    assert price.max() / -relief.min() == pytest.approx(1e12)


def test_soft_price_outbids_even_an_enormous_effort():
    # The input hardly moves the first state, and meeting its bound takes 1e5 of it.
    A, B = np.diag([1.0, 0]), np.array([[1e-5], [1]])
    limits = {"x_max": np.array([0, np.inf]), "soft": 1e12}
    case = Case([A], [B], [{"R": 1}], np.array([1.0, 0]), 1, limits=limits)
    plan = case.plan(case.controller(solver="ipopt"))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(1e10, rel=1e-6))


@pytest.mark.parametrize("terminal", [1e6, 1e10])
@pytest.mark.parametrize("weight", [1, 1e-8])
def test_zero_l1_term_beside_a_large_terminal_weight(terminal, weight):
    case = cart(
        weights=None, costs=[{"R": weight, "terminal": terminal, "input_l1": 0}], limits={"x_max": 50}
    )
    # No bound is active, so this is least squares in the inputs.
    free = case.rollout(np.zeros((10, 1)))[-1]
    reach = np.array([case.rollout(unit[:, None])[-1] - free for unit in np.eye(10)]).T
    cost = free @ np.linalg.solve(np.eye(2) / terminal + reach @ reach.T / weight, free)
    plan = case.plan(case.controller(solver="ipopt"))
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(cost, rel=1e-6, abs=0))


@pytest.mark.parametrize("kind", ["l1", "bounds", "soft", "tracking"])
def test_random_weights(kind):
    optimal = 0
    for seed in (4, 5, 21, 25, 27):
        case = extreme_case(kind, seed)
        plan = case.plan(case.controller(solver="ipopt"))
        assert_sound(case, plan)
        if plan.status == "optimal":
            optimal += 1
            assert overcharge(case, plan) <= 1e-6
    assert optimal >= 4


def test_riccati_solver_keeps_the_ratios_of_large_soft_prices():
    limits = fm.Constraints(state_polytope=([[1], [1], [-10]], [-1, -1, 0]), soft=1e6)
    plan = fm.StandardMPC(fm.LinearSystem(1, 1), fm.Cost(R=1e-3), 1, limits).solve([1])
    assert (plan.solver, plan.status) == ("riccati", "optimal")
    assert (plan.inputs.item(), plan.cost) == pytest.approx((-1, 2e6), rel=1e-6)


def test_soft_bound_holds_although_that_costs_more_than_the_capped_price():
    system, limits = fm.LinearSystem(np.eye(2), [1, 1e-6]), fm.Constraints(x_max=[None, 0], soft=1e15)
    plan = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 1, limits).solve([0, 1])
    assert plan.inputs.item() == pytest.approx(-1e6, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "seed"), [("switched", 109), ("l1", 110), ("quadratic", 1000661), ("rates", 1002226)]
)
def test_default_solver_loses_no_small_weight(kind, seed):
    case = extreme_case(kind, seed)
    plan = case.plan(case.controller())
    assert plan.status == "optimal"
    assert overcharge(case, plan) <= 1e-6


def test_input_price_that_outweighs_a_vanishing_state_is_no_extreme(solver):
    system = fm.LinearSystem([[0.9, 0.5], [0, 0.8]], [0.125, 0.5])
    mpc = fm.StandardMPC(system, fm.Cost(Q=1, input_l1=1), 8, solver=solver)
    for size in 10.0 ** np.arange(-20, -5):
        plan = mpc.solve([3 * size, size])
        assert (plan.solver, plan.status) == (solver, "optimal")
