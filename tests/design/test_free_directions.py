"""Directions that no input moves and no cost weighs do not prevent a design."""

import casadi as ca
import numpy as np
import pytest

import flexmpc_casadi as fm


def with_free_direction(seed, eigenvalue=1.0, coupling=0.0):
    """A cart and a third state, in turned coordinates. Also the map back."""
    T = np.random.default_rng(seed).normal(size=(3, 3)) if seed else np.eye(3)
    A, back = np.array([[1, 0.1, 0], [0, 1, coupling], [0, 0, eigenvalue]]), np.linalg.inv(T)
    return fm.LinearSystem(T @ A @ back, T @ [0.005, 0.1, 0]), fm.Cost(back[:2].T @ back[:2], 0.1), back


@pytest.mark.parametrize("has_weights", [False, True])
@pytest.mark.parametrize(("seed", "eigenvalue"), [(0, 1), (1, 1), (2, -1), (3, 1.005)])
def test_the_rest_is_certified(seed, eigenvalue, has_weights, tmp_path):
    (system, cost, back), limits = with_free_direction(seed, eigenvalue), fm.Constraints(-1, 1)
    decrease = fm.design_weights(system, cost=cost, constraints=limits) if has_weights else None
    mpc = fm.FlexMPC(system, cost, decrease, 15, limits)
    run = mpc.simulate(np.linalg.solve(back, [3, 0, 2]), 400)
    assert run.certified.all()
    np.testing.assert_allclose(back @ run.states[-1], [0, 0, 2 * eigenvalue**400], atol=1e-6)
    mpc.decrease.certificate.save(tmp_path / "free.json")
    assert fm.load_certificate(tmp_path / "free.json").verify()


def test_a_direction_that_matters_is_not_left_out():
    system, cost, _ = with_free_direction(1)
    coupled = with_free_direction(1, coupling=1e-3)[0]
    for refused, weighed in ((system, fm.Cost(1, 1)), (coupled, cost)):
        with pytest.raises(fm.DesignError, match="uncontrollable"):
            fm.design_weights(refused, cost=weighed)
    assert not fm.certify(coupled, fm.design_weights(system, cost=cost))


def test_a_bound_on_that_direction_has_no_level():
    system, cost, _ = with_free_direction(0)
    with pytest.warns(UserWarning, match="certified only"):
        decrease = fm.design_weights(system, cost=cost, constraints=fm.Constraints(x_max=[None, None, 1]))
    assert decrease.certificate.level == 0


def test_the_norm_of_a_rotation():
    turn = fm.NonlinearSystem.from_ode(
        lambda z, rate: ca.vertcat(-z[1], z[0]) * rate, 2, 1, 0.1, operating_point=([1, 0], 0)
    )
    cost = fm.Cost([0, 1], 0.1)
    run = fm.FlexMPC(turn, cost, fm.design_weights(turn, cost=cost), 10).simulate([0.6, 0.8], 100)
    np.testing.assert_allclose(run.states[-1], [1, 0], atol=1e-4)
