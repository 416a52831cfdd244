"""Local weights from a linearisation, and the sampled check."""

import casadi as ca
import numpy as np
import pytest
from design_oracles import admissible, dropouts, least_squares_value, parrilo_jadbabaie

import flexmpc_casadi as fm
from flexmpc_casadi.design.applicability import objection

ONE_STEP = fm.AverageDecrease(weights=[1], epsilon=0.19)
DOUBLING = fm.NonlinearSystem(lambda x, u: 2 * x + u, 1, 1)


def pendulum(gravity=9.0):
    return fm.NonlinearSystem.from_ode(lambda x, u: [x[1], gravity * ca.sin(x[0]) + u[0]], 2, 1, 0.1)


@pytest.mark.parametrize("system", [pendulum(), fm.SwitchedSystem([pendulum(), pendulum(5).linearize()])])
def test_weights_from_the_linearisation_are_labelled_local_and_work_nearby(system):
    decrease = fm.design_weights(system, 4)
    assert decrease.certificate.local
    assert "holds locally" in str(decrease.certificate)
    assert "only local" in objection(decrease.certificate, system, decrease, None, 4)
    check = fm.check_decrease(system, decrease, radius=0.01, samples=5)
    assert check.passed
    assert check.ratios.max() <= decrease.certificate.ratio + 1e-4
    assert np.linalg.norm(check.states, axis=1).max() <= 0.01
    assert "evidence, not proof" in str(check)


def test_a_linearisation_proves_no_level_and_no_common_function():
    assert fm.certify(DOUBLING, ONE_STEP, constraints=fm.Constraints(-1, 1)).level == 0
    with pytest.raises(TypeError, match="linearize"):
        fm.common_lyapunov(DOUBLING)


def test_the_nonholonomic_integrator_has_no_linear_design_but_passes_the_check():
    system = fm.NonlinearSystem(lambda x, u: x + 0.1 * ca.vertcat(u, x[0] * u[1] - x[1] * u[0]), 3, 2)
    with pytest.raises(fm.DesignError, match=r"linearisation .* check_decrease"):
        fm.design_weights(system)
    decrease = fm.AverageDecrease(weights=np.eye(10)[-1], epsilon=0.5)
    assert fm.check_decrease(system, decrease, [[0, 0, 1], [1, 2, 3]])


@pytest.mark.parametrize("system", [dropouts(), parrilo_jadbabaie(0.9)])
def test_sampled_ratios_of_a_linear_system_are_the_least_squares_ones(system):
    decrease, switching = fm.AverageDecrease(weights=[0.2, 0.3, 0.5]), fm.Switching(min_dwell=2)
    check = fm.check_decrease(system, decrease, samples=12, radius=1e-6, switching=switching)
    for x, window, ratio, met in zip(check.states, check.modes, check.ratios, check.met, strict=True):
        assert admissible(window, switching)
        assert ratio == pytest.approx(
            np.sum((least_squares_value(system, decrease, window) @ x) ** 2) / (x @ x)
        )
        assert met == (ratio <= 0.999)
    assert 0 < check.met.sum() < 12


@pytest.mark.parametrize(
    "constraints",
    [
        fm.Constraints(u_min=-1.1),
        fm.Constraints(du_min=-1.1),
        fm.Constraints(x_min=0.9),
        fm.Constraints(path=lambda x, u: u**2 - 1.21),
        fm.Constraints(terminal_set=([[-1]], [-0.9])),
        fm.Constraints(terminal_set=lambda x: 0.9 - x),
        fm.Constraints(C=1, D=1, y_min=-0.1),
    ],
)
def test_the_check_respects_constraints(constraints):
    # From x = 1, each allows x+ = 0.9 at best.
    check = fm.check_decrease(
        DOUBLING, fm.AverageDecrease(weights=[1], epsilon=0.2), [1], constraints=constraints
    )
    assert check.ratios == pytest.approx([0.81])
    assert not check


def test_own_functions_that_depend_on_inputs():
    # With u_1 = 0 the average is min (2 + u_0)^2 = 1 under the bound; V(x_0, U) is 1 + U^2.
    decrease = fm.AverageDecrease(weights=[1], V=lambda x, U: x**2 + U**2, alpha=lambda x, U: x**4, q=1)
    check = fm.check_decrease(
        DOUBLING, decrease, [1, 1], inputs=[[[2]], [[0.5]]], constraints=fm.Constraints(-1, 1)
    )
    assert check.ratios == pytest.approx([1 / 5, 1 / 1.25])
    assert check.met.tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"states": [[1, 2]]}, "states must have"),
        ({"states": [0]}, "not the origin"),
        ({"samples": 0}, "samples"),
        ({"radius": -1}, "radius"),
        ({"inputs": [1]}, "q > 0"),
    ],
)
def test_bad_arguments_of_check_decrease(options, words):
    with pytest.raises(ValueError, match=words):
        fm.check_decrease(DOUBLING, ONE_STEP, **options)
