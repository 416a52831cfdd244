"""A certificate belongs to the model, the ADC and the constraints' rows. The rest is judged at run time."""

import numpy as np
import pytest
from usual_loops import BALL, BALL_COST, BOILER

import flexmpc_casadi as fm

LIMITS = fm.Constraints(-1, 1)


def designed():
    return fm.FlexMPC(
        BALL, BALL_COST, fm.design_weights(BALL, cost=BALL_COST, constraints=LIMITS), 20, LIMITS
    )


def test_new_bounds_are_judged_by_each_solve():
    mpc = designed()
    mpc.update(u_min=-2)
    assert mpc.certified and mpc.solve([1.5, 0]).certified
    mpc.update(u_min=-0.1, u_max=0.1)
    assert mpc.certified and mpc.solve([0.05, 0]).certified
    with pytest.raises(fm.InfeasibleError, match="too far"):
        mpc.solve([0.5, 0])


def test_an_error_names_the_certificate_that_a_new_model_has_voided():
    mpc = designed()
    mpc.update(A=1.0001 * BALL.A)
    with pytest.raises(fm.InfeasibleError, match="certificate was made for another system"):
        mpc.solve([0.8, 0.25])


def test_an_equal_certificate_keeps_the_cycle():
    decrease = fm.certify(BOILER, fm.AverageDecrease(weights=np.eye(6)[-1], epsilon=0.3)).decrease
    mpc = fm.FlexMPC(BOILER, fm.Cost(output=1, R=1e-4), decrease)
    run = mpc.simulate([1, 0.7], 30)
    for x, u in zip(run.states, run.inputs, strict=False):
        mpc.update(decrease=fm.certify(BOILER, decrease).decrease)
        assert mpc.step(x) == pytest.approx(u, abs=1e-6)


def test_each_set_point_is_judged_by_its_own_steady_input():
    system = fm.SwitchedSystem([fm.LinearSystem([[0.95]], [0.2]), fm.LinearSystem([[0.95]], [0.1])], [0, 1])
    mpc = fm.FlexMPC(system, fm.Cost(1, 0.1), fm.design_weights(system, constraints=LIMITS), 6, LIMITS)
    assert mpc.solve([0.1], x_ref=[0]).certified
    assert "another input in each mode" in mpc.solve([1.01], x_ref=[1]).why_uncertified


def test_coverage_knows_a_set_point_that_no_one_input_holds():
    system = fm.SwitchedSystem([fm.LinearSystem([[0.8]], [1]), fm.LinearSystem([[0.8]], [0.4])])
    mpc = fm.FlexMPC(system, fm.Cost(1, 1), fm.design_weights(system, preview=0), 4, compile=False)
    assert mpc.coverage([-1], [1]) and not mpc.coverage([-1], [1], x_ref=[2])


@pytest.mark.parametrize("reach", [3, 4, 5, 6])
def test_a_longer_reach_covers_no_less(reach):
    modes = [fm.LinearSystem([[1]], [1]), fm.LinearSystem([[4]], None), fm.LinearSystem([[0.25]], None)]
    system, cost = fm.SwitchedSystem(modes, [0, 1, 2]), fm.Cost(1, 1)
    decrease = fm.design_weights(system, 3, cost=cost, switching="schedule", constraints=LIMITS, reach=reach)
    mpc = fm.FlexMPC(system, cost, decrease, 3, LIMITS, compile=False)
    edge = np.sqrt(decrease.certificate.level / decrease.P.item()) + 0.9
    assert mpc.solve([edge], k=1).certified
    assert mpc.coverage([-edge], [edge]).steps == 3


def test_a_run_tells_of_modes_that_the_certificate_does_not_cover():
    system = fm.SwitchedSystem([BALL, fm.LinearSystem(BALL.A, 0.5 * BALL.B)])
    decrease = fm.design_weights(system, 2, switching=fm.Switching(max_dwell={1: 1}))
    mpc, modes = (
        fm.FlexMPC(system, BALL_COST, decrease, 2, compile=False),
        [0, 1, 0, 0, 1, 1, 1, 0, 0, 0, 0, 0],
    )
    run = mpc.simulate([0.1, 0], 10, modes=modes, disturbance=[0.1, 0.1])
    expected = [modes[k : k + 2] != [1, 1] for k in run.solve_instants]
    assert run.certified.tolist() == expected and not all(expected)
    assert "these modes" in run.why_uncertified[expected.index(False)]
