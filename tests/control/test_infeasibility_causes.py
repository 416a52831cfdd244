"""An error names the real cause."""

import numpy as np
import pytest

import flexmpc_casadi as fm

TANK = fm.LinearSystem(0.8, 0.1)
CART = fm.LinearSystem([[1, 0.5], [0, 1]], [0.125, 0.5])
COST = fm.Cost(Q=1, input_rate=0.1)
RATES = fm.Constraints(5, 30, du_min=-0.5, du_max=0.5)


def controller(system, limits, **options):
    return fm.FlexMPC(system, COST, fm.design_weights(system, order=8), 12, limits, compile=False, **options)


@pytest.mark.parametrize(
    ("system", "limits", "x0", "x_ref", "u_prev", "words"),
    [
        (TANK, fm.Constraints(0, 30), 10, 16, 20, "steady input.*needs 32 where u_max is 30"),
        (TANK, fm.Constraints(0, 99, x_max=11), 10, 12, 20, "set-point lies beyond.*12 where x_max is 11"),
        (TANK, fm.Constraints(C=2, y_min=19), 10, 9, 20, "set-point lies beyond.*18 where y_min is 19"),
        (TANK, RATES, 10, 10, 19, r"rate bounds.*u_prev = \[19.\].*from u_prev = \[20.\]"),
        (TANK, RATES, 10, 10, None, r"rate bounds.*u_prev = \[0.\].*at first 0"),
        (CART, fm.Constraints(-1, 1, x_min=[None, 0]), [0.02, 0.01], None, 0, r"on the bound x_min\[1\] = 0"),
        (CART, fm.Constraints(-1, 1), [90, 0], None, 0, "too far out"),
    ],
)
def test_error_names_its_cause_at_once(system, limits, x0, x_ref, u_prev, words):
    with pytest.raises(fm.InfeasibleError, match=words) as caught:
        controller(system, limits).simulate(x0, 50, x_ref=x_ref, u_prev=u_prev)
    assert caught.value.run.steps == 0
    assert ("too far out" in str(caught.value)) == ("too far out" in words)


def test_weights_that_cannot_be_met_are_not_blamed_on_the_bounds():
    own = fm.AverageDecrease(weights=[1], epsilon=0.5)
    with pytest.raises(fm.InfeasibleError, match="whatever the bounds"):
        fm.FlexMPC(CART, COST, own, 12, fm.Constraints(-1, 1), compile=False).solve([1, 0])


def test_standard_mpc_names_the_previous_input():
    with pytest.raises(fm.InfeasibleError, match="u_prev"):
        fm.StandardMPC(TANK, COST, 12, RATES, compile=False).step([10], x_ref=[10])


def test_set_point_beyond_a_bound_is_still_served_where_that_was_asked_for():
    limits = fm.Constraints(0, 30)
    assert not controller(TANK, limits).solve([0], x_ref=[16]).certified
    relaxed = controller(TANK, limits, on_failure="relax").simulate([10], 80, x_ref=[16])
    assert relaxed.states[-1] == pytest.approx(15, abs=0.01)


def test_least_steady_input_beyond_a_bound_is_no_error_if_another_holds_the_set_point():
    two_valves = fm.LinearSystem(0.8, [[0.1, 0.1]])
    run = controller(two_valves, fm.Constraints(0, [5, 30])).simulate([0], 6, x_ref=[10])
    assert np.abs(run.states[-1] - 10) < 5
