"""Set-points on bounds, and references whose coordinates differ widely in size."""

import numpy as np
import pytest

import flexmpc_casadi as fm

COST = fm.Cost(Q=[10, 1], R=0.1, terminal=100)


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_loop_comes_to_rest_on_a_bound(seed, flexible):
    rng = np.random.default_rng(seed)
    dt, wall = rng.uniform(0.1, 0.3), rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 6)
    spring = rng.choice([0, 0.1 / max(abs(wall), 1)])
    system = fm.LinearSystem([[1, dt], [-dt * spring, 1]], [0 if spring else rng.choice([0, dt**2 / 2]), dt])
    limits = fm.Constraints(-1, 1, x_max=[wall, None])
    if flexible:
        mpc = fm.FlexMPC(system, COST, fm.design_weights(system, order=20), 20, limits)
    else:
        mpc = fm.StandardMPC(system, COST, 20, limits)
    positions = mpc.simulate([wall - 0.1, 0], 800, x_ref=[wall, 0]).states[:, 0]
    assert positions.max() <= wall + 1e-10 + 1e-13 * abs(wall)
    assert positions[-1] == pytest.approx(wall, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("wall", [0.0, 0.02, 9.8])
def test_tolerance_of_a_large_motion_makes_no_small_one_infeasible(wall):
    decrease, limits = fm.AverageDecrease(weights=np.eye(20)[-1]), fm.Constraints(-1, 1, x_max=[wall, None])
    for dt in np.linspace(0.1, 0.3, 40):
        mpc = fm.FlexMPC(fm.LinearSystem([[1, dt], [0, 1]], [0, dt]), COST, decrease, 35, limits)
        positions = mpc.simulate([wall - 0.1, 0], 300, x_ref=[wall, 0]).states[:, 0]
        assert positions.max() <= wall + 1e-9
        assert positions[-1] == pytest.approx(wall, abs=1e-12)


def test_rounding_at_a_bound_is_no_infeasibility(solver):
    system, limits = fm.LinearSystem([[1, 0.1], [0, 1]], [0, 0.1]), fm.Constraints(-1, 1, x_max=[1, None])
    mpc = fm.StandardMPC(system, COST, 20, limits, solver)
    assert mpc.solve([1, 2e-16], x_ref=[1, 0]).inputs == pytest.approx(0, abs=1e-12)
    with pytest.raises(fm.InfeasibleError):
        mpc.solve([1, 1e-6], x_ref=[1, 0])


def test_loop_comes_to_rest_with_its_steady_input_on_a_bound():
    system = fm.LinearSystem(0.9, 0.03)
    mpc = fm.FlexMPC(
        system, fm.Cost(Q=1, R=1), fm.design_weights(system, order=3), 3, fm.Constraints(0, 7 / 0.3)
    )
    assert mpc.simulate([0], 800, x_ref=[7]).states[-1] == pytest.approx(7, rel=1e-12)


@pytest.mark.parametrize("place", [5e6, 5e9])
@pytest.mark.parametrize(
    "system",
    [
        fm.LinearSystem([[1, 0], [0, 0.5]], [1, 0]),
        fm.LinearSystem([[1, 0.1], [0, 1]], [0, 0.1]),
        fm.NonlinearSystem(lambda x, u: [x[0] + u, 0.5 * x[1]], 2, 1),
    ],
)
def test_large_coordinate_excuses_no_other(system, place):
    mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 5, fm.Constraints(x_min=[None, -0.03]), compile=False)
    with pytest.raises(ValueError, match="no equilibrium"):
        mpc.solve([place + 1, 0.04], x_ref=[place, 0.04])
    assert mpc.solve([place + 1, 0.04], x_ref=[place, 1e-12]).status == "optimal"


def test_compiler_drops_no_step_of_a_solve():
    """At these sizes GCC 12, tuned for AVX-512, would leave out the call that finds the first reference."""
    parts = fm.LinearSystem(0.5 * np.eye(8), np.ones((8, 2))), fm.Cost(Q=1, R=1), 5
    compiled, interpreted = (
        fm.StandardMPC(*parts, compile=compile).solve(np.zeros(8), x_ref=np.ones(8))
        for compile in (True, False)
    )
    assert (compiled.cost, interpreted.cost) == pytest.approx((8.117747, 8.117747))


def test_equilibrium_typed_to_nine_digits_is_accepted():
    system = fm.LinearSystem([[0.9, 0.07], [0.02, 0.95]], [0.3, 0])
    exact = np.linalg.solve(np.eye(2) - system.A, system.B[:, 0] * 1234.5)
    typed = [float(f"{value:.9g}") for value in exact]
    assert fm.StandardMPC(system, COST, 5, compile=False).solve(exact, x_ref=typed).inputs[
        0
    ] == pytest.approx(1234.5)
