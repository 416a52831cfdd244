"""Integers beyond a float, and lists nested beyond Python's stack."""

from functools import reduce

import numpy as np
import pytest

import flexmpc_casadi as fm

SYSTEM, COST = fm.LinearSystem([[1, 1], [0, 1]], [0, 1]), fm.Cost(Q=1, R=1)
DEEP = reduce(lambda inner, _: [inner], range(5000), 1.0)
HUGE = {"400 digits": 10**400, "too long to print": -(10**5000)}
# 2**50 numbers, if anyone were to walk it.
DOUBLING = reduce(lambda inner, _: [inner, inner], range(50), 1.0)
ARRAYS = {name: [number, 1] for name, number in HUGE.items()}
ARRAYS |= {"deep": DEEP, "deep later": [1, DEEP], "doubling": DOUBLING}

TAKE_ARRAYS = {
    "A": lambda mpc, value: fm.LinearSystem(value, None),
    "state_names": lambda mpc, value: fm.LinearSystem(np.eye(3), None, state_names=value),
    "Q": lambda mpc, value: fm.Cost(Q=value),
    "x_max": lambda mpc, value: fm.Constraints(x_max=value),
    "schedule": lambda mpc, value: fm.SwitchedSystem([SYSTEM], value),
    "x": lambda mpc, value: mpc.solve(value),
    "noise": lambda mpc, value: mpc.simulate([1, 0], 1, noise=value),
}
TAKE_INTEGERS = {
    "steps": lambda mpc, value: mpc.simulate([1, 0], value),
    "k": lambda mpc, value: mpc.step([1, 0], k=value),
    "horizon": lambda mpc, value: fm.StandardMPC(SYSTEM, COST, value),
    "workers": lambda mpc, value: fm.simulate_batch(mpc, [[1, 0]], 1, workers=value),
    "dt": lambda mpc, value: fm.LinearSystem(1, 1, value),
}


@pytest.fixture(scope="module")
def mpc():
    return fm.StandardMPC(SYSTEM, COST, 3, compile=False)


@pytest.mark.parametrize("kind", ARRAYS)
@pytest.mark.parametrize("name", TAKE_ARRAYS)
def test_arrays(name, kind, mpc):
    with pytest.raises(ValueError, match=f"^{name} .{{,150}}$"):
        TAKE_ARRAYS[name](mpc, ARRAYS[kind])


@pytest.mark.parametrize("kind", HUGE)
@pytest.mark.parametrize("name", TAKE_INTEGERS)
def test_integers(name, kind, mpc):
    with pytest.raises(ValueError, match=f"^{name} .{{,150}}$"):
        TAKE_INTEGERS[name](mpc, HUGE[kind])


def test_a_step_beyond_int64_holds_the_end_of_a_trajectory(mpc):
    plan = mpc.solve([2, 0], 10**30, x_ref=fm.Trajectory([[0, 2], [2, 0]]))
    np.testing.assert_allclose(plan.states, [[2, 0]] * 4)
