"""After any updates, a controller is one that was built from its parts."""

import pickle

import casadi as ca
import numpy as np
import pytest
from plants import assert_same_plan, halving, pendulum

import flexmpc_casadi as fm

A, B = np.array([[1, 0.5, 0], [0, 0.9, 0.2], [0, 0, 0.7]]), np.array([[0.1, 0], [0.5, 0.1], [0, 1]])
ONE = fm.LinearSystem(A, B)
SENSED = fm.LinearSystem(A, B, C=[[1, 0, 0], [0, 0, 1]], E=[0, 0.1, 0.2])
TWO = fm.SwitchedSystem([fm.LinearSystem(A, B[:, 1]), fm.LinearSystem(A.T, B[:, 0])], [0, 1, 1])
BOX = {"u_min": -2, "u_max": 2}
SOFT = {**BOX, "x_min": -5, "x_max": 5, "soft": 100}


def weight(rng, size):
    factor = rng.normal(size=(size, size))
    diagonal = 10 ** rng.uniform(-1, 1, size)
    sparse = diagonal * (np.arange(size) != 1)
    forms = [diagonal[0].item(), diagonal, sparse.tolist(), np.diag(sparse), factor @ factor.T + np.eye(size)]
    return forms[rng.integers(len(forms))]


def bound(rng, size):
    vector = rng.uniform(2, 6, size)
    forms = [2, vector[0].item(), vector, vector[:, None], np.where(np.arange(size) == 1, np.inf, vector)]
    return forms[rng.integers(len(forms))]


def draw(rng, name, mpc):
    n, p, modes = mpc.system.n_states, mpc.system.n_inputs, getattr(mpc.system, "modes", None)
    sizes = {
        "Q": n,
        "terminal": n,
        "R": p,
        "input_rate": p,
        "output": 2,
        "x": n,
        "u": p,
        "du": p,
        "y": 2,
    }
    letter, _, side = name.partition("_")
    if side in ("min", "max"):
        return bound(rng, sizes[letter]) * (1 if side == "max" else -1)
    if side == "l1":
        return rng.random(n if letter == "state" else p)
    if name in ("A", "B"):
        stack = [getattr(mode, name) * rng.uniform(0.95, 1.05) for mode in modes or [mpc.system]]
        return stack if modes else stack[0]
    others = {
        "P": lambda: rng.uniform(0.5, 2, n),
        "soft": lambda: rng.uniform(10, 100),
        "epsilon": lambda: rng.uniform(0.01, 0.1),
        "parameters": lambda: [rng.uniform(5, 10)],
        "path_parameters": lambda: [rng.uniform(5, 10)],
        "state_polytope": lambda: (rng.normal(size=(2, n)), rng.uniform(5, 9, 2)),
        "cost": lambda: [fm.Cost(weight(rng, n), weight(rng, p)) for _ in modes][: rng.choice([1, 2])],
        "constraints": lambda: [fm.Constraints(-2, rng.uniform(2, 3)) for _ in modes],
    }
    value = others[name]() if name in others else weight(rng, sizes[name])
    return value[0] if name == "cost" and len(value) == 1 else value


def certified():
    limits = fm.Constraints(**SOFT)
    return fm.FlexMPC(
        ONE, fm.Cost(1, 1), fm.design_weights(ONE, order=6, constraints=limits, reach=20), 8, limits
    )


def all_terms():
    cost = fm.Cost(1, 1, state_l1=0.1, input_l1=0.1, input_rate=1, terminal=1)
    limits = fm.Constraints(**SOFT, du_min=-3, du_max=3, state_polytope=(np.eye(3)[:2], 9))
    return fm.FlexMPC(ONE, cost, halving(), 10, limits)


def with_outputs():
    return fm.StandardMPC(SENSED, fm.Cost(0, 1, output=1), 6, fm.Constraints(**BOX, y_min=-4, y_max=4))


def nonlinear():
    cost = fm.Cost(1, 1, stage=lambda x, u: ca.sumsqr(x) ** 2)
    limits = fm.Constraints(**BOX, path=lambda x, u, most: ca.sumsqr(x) - most, path_parameters=[9])
    return fm.StandardMPC(pendulum(), cost, 5, limits)


KINDS = {
    "certified": (certified, "Q R u_max u_max x_min soft"),
    "all terms": (
        all_terms,
        "Q R terminal state_l1 input_l1 input_rate u_min x_max du_max soft state_polytope A B P epsilon",
    ),
    "outputs": (with_outputs, "Q R output u_max y_min y_max A B"),
    "switched": (
        lambda: fm.StandardMPC(TWO, fm.Cost(1, 1), 6, fm.Constraints(**BOX)),
        "Q R u_min cost constraints A B",
    ),
    "nonlinear": (nonlinear, "Q R u_max parameters path_parameters"),
}


def built_anew(mpc):
    if isinstance(mpc, fm.FlexMPC):
        return fm.FlexMPC(mpc.system, mpc.cost, mpc.decrease, mpc.horizon, mpc.constraints)
    return fm.StandardMPC(mpc.system, mpc.cost, mpc.horizon, mpc.constraints)


def assert_same_numbers(runner, fresh):
    assert runner.packed.values.keys() == fresh.packed.values.keys()
    for field in fresh.packed.values:
        # What follows from the system alone is kept, though other units would round it otherwise.
        tolerance = 1e-9 if field.name == "correction" else 0
        np.testing.assert_allclose(
            runner.memory[field], fresh.memory[field], 0, tolerance, err_msg=str(field)
        )


@pytest.mark.parametrize("kind", KINDS)
def test_any_updates_lead_to_the_controller_of_the_same_parts(kind):
    make, names = KINDS[kind]
    mpc, rng = make(), np.random.default_rng(list(KINDS).index(kind))
    for _ in range(10 if kind == "nonlinear" else 60):
        changes = {name: draw(rng, name, mpc) for name in rng.choice(names.split(), rng.choice([1, 1, 2, 3]))}
        if rng.random() < 0.2:
            with pytest.raises(ValueError, match="7"):
                mpc.update(**{**changes, "x_min": np.zeros(7)})
        else:
            mpc.update(**changes)
        fresh, x = built_anew(mpc), 0.1 * rng.normal(size=mpc.system.n_states)
        assert_same_numbers(mpc._runner, fresh._runner)
        assert getattr(mpc, "why_uncertified", None) == getattr(fresh, "why_uncertified", None)
        mpc.reset()
        plan, expected = mpc.solve(x), fresh.solve(x)
        assert_same_plan(plan, expected, 1e-8)
        assert plan.certified == expected.certified
    assert_same_numbers(mpc._runner, pickle.loads(pickle.dumps(mpc))._runner)


def test_output_feedback_catches_up_with_several_updates_at_once():
    mpc, rng = with_outputs(), np.random.default_rng(0)
    loop = fm.OutputFeedback(mpc)
    for _ in range(20):
        for name in rng.choice(KINDS["outputs"][1].split(), 2):
            mpc.update(**{name: draw(rng, name, mpc)})
        assert_same_numbers(loop._current()._runner, fm.OutputFeedback(built_anew(mpc))._current()._runner)


def test_the_fallback_gets_the_new_numbers():
    mpc = fm.StandardMPC(TWO, fm.Cost(1, 1), 6, fm.Constraints(**BOX), time_limit=10)
    mpc.update(R=3, u_max=1)
    fresh = fm.StandardMPC(TWO, mpc.cost, 6, mpc.constraints, time_limit=10)
    for field in fresh._runner.packed.values:
        np.testing.assert_array_equal(
            mpc._runner._fallback.memory[field], fresh._runner._fallback.memory[field]
        )


def test_a_list_that_the_controller_has_handed_out_can_be_changed_and_passed_back():
    mpc = fm.StandardMPC(TWO, [fm.Cost(1, 1)] * 2, 6, [fm.Constraints(**BOX)] * 2)
    costs, limits = mpc.cost, mpc.constraints
    costs[1], limits[1] = fm.Cost(2, 3), fm.Constraints(-3, 3)
    assert mpc.cost[1].R == 1
    mpc.update(cost=costs, constraints=limits)
    assert_same_numbers(mpc._runner, fm.StandardMPC(TWO, costs, 6, limits)._runner)


def test_the_callers_arrays_stay_the_callers():
    mpc, Q, u_max = certified(), np.eye(3) + 0.5, np.array([2.0, 3.0])
    mpc.update(Q=Q, u_max=u_max)
    Q[0, 0] = u_max[0] = 7
    assert (mpc.cost.Q[0, 0], mpc.constraints.u_max[0]) == (1.5, 2)
