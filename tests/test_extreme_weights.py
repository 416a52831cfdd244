"""A plan that the NLP calls optimal has the least cost, however far apart the weights are."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from extreme_weights import extreme_case, overcharge
from oracle import Case, assert_sound, optimum
from plants import cart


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
