"""FlexMPC keeps the promises of its certificate."""

import numpy as np
import pytest
from design_oracles import cart, on_level_set, random_plant, random_signal

import flexmpc_casadi as fm


def assert_promised_decay(run, decrease):
    certificate = decrease.certificate
    V = np.einsum("ki,ij,kj->k", run.states, decrease.P, run.states)
    instants = np.asarray(run.solve_instants)
    assert (V[instants] <= certificate.decay**instants * V[0] * (1 + 1e-9)).all()
    at_last_solve = V[instants[np.searchsorted(instants, np.arange(len(V)), side="right") - 1]]
    assert (certificate.overshoot * at_last_solve * (1 + 1e-9) >= V).all()


@pytest.mark.parametrize("seed", range(0, 64, 7))
def test_decay_under_random_admissible_switching(seed):
    system, switching = random_plant(seed)
    rng, cost = np.random.default_rng(seed), fm.Cost(1, 10)
    decrease = fm.design_weights(system, cost=cost, switching=switching)
    signal = random_signal(system, switching, 40, rng)
    driven = fm.SwitchedSystem(system.modes, lambda k: signal[k % len(signal)])
    rule = ("max_descent", "first_descent", "last_descent")[seed % 3]
    mpc = fm.FlexMPC(driven, cost, decrease, horizon=decrease.order + 2, rule=rule, solver="ipopt")
    assert_promised_decay(mpc.simulate(rng.normal(size=system.n_states), steps=15), decrease)


@pytest.mark.parametrize(("order", "horizon", "rate"), [(None, None, 0.5), (None, 10, None), (4, 11, 0.5)])
def test_no_solve_fails_from_the_edge_of_the_level_set(order, horizon, rate):
    cost, constraints = fm.Cost([1, 0], 1e-3), fm.Constraints(-1, 2, x_max=[None, 0.5], du_max=rate)
    decrease = fm.design_weights(cart(), order, cost=cost, constraints=constraints)
    mpc = fm.FlexMPC(cart(), cost, decrease, horizon or decrease.order, constraints, solver="ipopt")
    assert mpc.certified
    rng = np.random.default_rng(0)
    for _ in range(2):
        run = mpc.simulate(on_level_set(decrease.P, decrease.certificate.level, rng), steps=10)
        assert_promised_decay(run, decrease)
