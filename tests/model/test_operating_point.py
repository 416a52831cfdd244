"""Nonlinear models in their own units."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import fsolve

import flexmpc_casadi as fm

COST, JACKET = fm.Cost(Q=[100, 1], input_rate=0.01), fm.Constraints(250, 350)


def reacting(x, jacket):
    """The exothermic stirred tank of Henson and Seborg, Nonlinear Process Control (1997)."""
    rate = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + 5e4 / 23900 * (jacket - x[1])]


def reactor(point=([0.9, 324], 300)):
    return fm.NonlinearSystem.from_ode(reacting, 2, 1, 0.05, operating_point=point)


def room(**options):
    return fm.NonlinearSystem(
        lambda t, u, out: t + 0.1 * (out - t) + 5.5 * u, 1, 1, parameters=[5], **options
    )


def test_rough_point_is_refined_and_is_where_the_model_is_linearised():
    system = reactor()
    x, u = system.operating_point
    assert (x, u) == (pytest.approx(fsolve(reacting, [0.9, 324], (300,), xtol=1e-13)), 300)

    def step(x):
        return system.f(x, u, []).full().ravel()

    slopes = [(step(x + h) - step(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert system.linearize().A.T.tolist() == pytest.approx(np.array(slopes), rel=1e-5)


def test_rough_input_gives_way_where_the_state_is_right():
    x, u = reactor(([0.5, 350], 310)).operating_point
    assert np.array(reacting(x, u.item()), dtype=float) == pytest.approx(0, abs=1e-8)
    assert x == pytest.approx([0.5, 350], rel=0.02)
    hover = fm.NonlinearSystem.from_ode(lambda x, u: [x[1], u - 9.81], 2, 1, 0.1, operating_point=([2, 0], 9))
    assert np.concatenate(hover.operating_point) == pytest.approx([2, 0, 9.81])


@pytest.mark.parametrize("x_ref", [[0.5, 350], [None, 350]], ids=["typed", "open"])
@pytest.mark.parametrize("is_flexible", [False, True])
def test_reactor_goes_from_324_to_350_kelvin(is_flexible, x_ref):
    system = reactor()
    decrease = fm.design_weights(system, order=10, cost=COST)
    mpc = (
        fm.FlexMPC(system, COST, decrease, 20, JACKET)
        if is_flexible
        else fm.StandardMPC(system, COST, 20, JACKET)
    )
    run = mpc.simulate(system.operating_point[0], 120, x_ref=x_ref)
    assert run.states[-1] == pytest.approx([0.5, 350], abs=2e-3)
    assert 250 <= run.inputs.min() <= run.inputs.max() <= 350


def test_operating_point_is_the_default_reference_everywhere():
    system, x0 = reactor(), [0.85, 326]
    limits = fm.Constraints(250, 350, du_min=-5, du_max=5, path=lambda x, u: ca.log(x[1] / 400))
    mpc = fm.FlexMPC(system, COST, fm.design_weights(system, order=5, cost=COST), 8, limits)
    run = mpc.simulate(x0, 150)
    assert run.states[-1] == pytest.approx(system.operating_point[0], abs=1e-4)
    assert pickle.loads(pickle.dumps(mpc)).step(x0) == pytest.approx(run.inputs[0])
    assert float(mpc.to_step_function(derivatives=False)(x0, 0)[0]) == pytest.approx(run.inputs[0, 0])
    nlp = mpc.to_nlp()
    solver = ca.nlpsol(
        "own", "ipopt", nlp.problem, {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    )
    assert float(solver(p=[*x0, 300], **nlp.bounds)["f"]) == pytest.approx(run.costs[0], rel=1e-5)
    assert fm.check_decrease(system, mpc.decrease, radius=0.01, samples=5, constraints=JACKET)


def test_parameters_move_the_equilibrium():
    mpc = fm.StandardMPC(room(operating_point=(20, 0.3)), fm.Cost(Q=1, R=1), 5)
    (temperature,), _ = mpc.system.operating_point
    mpc.update(parameters=[-10])
    assert mpc.system.operating_point[0] == temperature
    run = mpc.simulate([15], 20)
    assert (run.states[-1, 0], run.inputs[-1, 0]) == pytest.approx((temperature, (temperature + 10) / 55))
    assert np.concatenate(room().operating_point) == pytest.approx([0, -1 / 11])


def test_far_equilibria_are_found_and_parameters_can_come_back(capfd):
    def levels(h, inflow, outlets):
        return [inflow - outlets[0] * ca.sqrt(h[0]), outlets[0] * ca.sqrt(h[0]) - outlets[1] * ca.sqrt(h[1])]

    tanks = fm.NonlinearSystem.from_ode(
        levels, 2, 1, 0.2, parameters=[0.4, 0.3], operating_point=([2.25, 4], 0.6)
    )
    mpc = fm.StandardMPC(tanks, fm.Cost(Q=1, R=1), 3)
    for level in (0.8, 0.05):
        reference = mpc.simulate([2.25, 4], 1, x_ref=[None, level]).references[0]
        assert reference == pytest.approx([level * (0.3 / 0.4) ** 2, level])
    mpc.update(parameters=[0.5, 0.3])
    mpc.update(parameters=[0.4, 0.3])
    assert mpc.system.operating_point[0] == pytest.approx([2.25, 4])
    assert capfd.readouterr() == ("", "")


def test_origin_stays_the_operating_point_while_it_is_one_up_to_rounding():
    system = fm.NonlinearSystem(lambda x, u, p: p * x + u + 1e-12, 1, 1, parameters=[0.5])
    mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 2)
    mpc.update(parameters=[0.6])
    assert not np.concatenate(mpc.system.operating_point).any()


def test_gross_miss_names_the_nearest_equilibrium():
    with pytest.raises(ValueError, match=r"no equilibrium.*nearest equilibrium is \[.* 3[45]\d\."):
        fm.StandardMPC(reactor(), COST, 5).solve([0.9, 324], x_ref=[0.52, 350])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: reactor(None), r"give operating_point=\(x, u\)"),
        (lambda: reactor(([1, 2, 3], 300)), "x of operating_point must be"),
        (
            lambda: fm.NonlinearSystem(lambda x, u: x + 1 + u**2, 1, 1, operating_point=(1, 1)),
            "near no equilibrium",
        ),
    ],
)
def test_bad_points_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
