"""The library's builtins write what Python would, and leave it all that they do not understand."""

import copy
import ctypes
import gc
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from plants import assert_same_plan

import flexmpc_casadi as fm
from flexmpc_casadi import paper
from flexmpc_casadi.native.builtins import Builtins, decline

X, REST = np.array([0.4, 0.1]), np.array([0.2, 0.0])
RAMP = np.linspace(0, 1, 12)[:, None]
MOVING = np.hstack([RAMP, 0.2 + 0 * RAMP])
MODES = [0, 1, 1, 0, 1]

PLAIN = [
    {},
    {"k": 2**62},
    {"x": [1, np.float64(-1)]},
    {"x": (-1, np.int64(2))},
    {"x": np.array([1, -1])},
    {"x": X[:, None]},
    {"x": X[None]},
    {"x": np.arange(6.0)[::-3]},
    {"x": np.broadcast_to(0.1, 2)},
    {"modes": MODES},
    {"modes": np.array(MODES * 3)},
    {"modes": np.array(MODES, float)},
    {"x_ref": REST},
    {"x_ref": [0.2, 0], "u_ref": 0},
    {"x_ref": np.ones(2)},
    *({"x_ref": fm.Trajectory(MOVING), "k": k} for k in (0, 8, 11, 2**62)),
    *({"x_ref": fm.Trajectory(MOVING, RAMP[:rows]), "k": k} for rows in (11, 12) for k in (0, 4)),
    {"y_ref": 0.3},
    {"y_ref": RAMP},
    {"y_ref": RAMP[:3], "d": RAMP[::-1]},
    {"y_ref": fm.Trajectory(RAMP), "k": 9},
    {"d": [0.1]},
    {"d": RAMP[:2], "u_prev": np.array([0.5])},
]
OTHER = [
    *({"k": k} for k in (-1, 1.0, True, 2**64, np.int64(3))),
    *({"x": x} for x in (None, "ab", 1.0, [1], [1, None], [True, 1], [10**400, 1], [[1, 2]], [np.nan, 1])),
    *({"x": X.astype(kind)} for kind in (np.float32, ">f8", complex, object, np.uint64, "M8[s]")),
    *({"x": x} for x in (np.zeros(()), np.zeros((2, 2)), np.zeros((0, 2)), np.zeros((0, 1)), X[None, None])),
    {"x": np.ma.array(X)},
    {"x": np.frombuffer(b"\0" + X.tobytes(), offset=1)},
    *({"modes": [*MODES, mode]} for mode in (2, -1, 0.5, np.nan, None)),
    *({"modes": modes} for modes in (MODES[:4], 1, np.array([MODES]))),
    {"x_ref": [0.2, None]},
    {"x_ref": MOVING},
    {"x_ref": REST, "y_ref": 1},
    {"u_ref": 0},
    {"x_ref": fm.Trajectory(MOVING), "u_ref": 0},
    {"x_ref": fm.Trajectory(RAMP)},
    {"x_ref": fm.Trajectory(MOVING, RAMP), "k": 6},
    {"y_ref": fm.Trajectory(RAMP, RAMP)},
    {"y_ref": np.zeros((0, 1))},
    {"d": np.vstack([RAMP, [np.inf]])},
    {"d": lambda k: 0.1},
    {"u_prev": [np.inf]},
]


@pytest.fixture(scope="module")
def original():
    modes = [fm.LinearSystem([[1, h], [0, 1]], [h * h / 2, h], C=[1, 0], E=[0, h]) for h in (0.5, 0.4)]
    return fm.StandardMPC(fm.SwitchedSystem(modes, [0, 1, 1]), fm.Cost(1, 1, input_rate=1), 5)


def without_builtins(mpc):
    plain = copy.copy(mpc)
    plain._quick_solve = plain._quick_step = decline
    return plain


def quick_solve(mpc, x=X, k=0, modes=None, x_ref=None, u_ref=None, y_ref=None, d=None, u_prev=None):
    return mpc._quick_solve(x, k, modes, x_ref, u_ref, y_ref, d, u_prev, None, mpc._context)


def outcome(call, arguments):
    try:
        result = call(**{"x": X, **arguments})
    except (TypeError, ValueError) as error:
        return repr(error)
    return getattr(result, "inputs", result).tolist()


def test_only_plain_arguments_are_taken(original):
    mpc = copy.copy(original)
    assert [arguments for arguments in PLAIN if quick_solve(mpc, **arguments) is None] == []
    assert [arguments for arguments in OTHER if quick_solve(mpc, **arguments) is not None] == []


@pytest.mark.parametrize("method", ["solve", "step"])
def test_any_sequence_of_calls_ends_as_in_python(original, method):
    quick, slow = copy.copy(original), without_builtins(original)
    calls = [arguments for arguments in PLAIN + OTHER if method == "solve" or "u_prev" not in arguments]
    for index in np.random.default_rng(0).permutation(3 * len(calls)) % len(calls):
        results = [outcome(getattr(mpc, method), calls[index]) for mpc in (quick, slow)]
        assert results[0] == results[1], calls[index]


def test_a_plan_is_played_out_as_in_python():
    quick = paper.problem2().controller(rule="last_descent")
    slow, x = without_builtins(quick), np.array([4.0, 5.0])
    for k in range(30):
        u, mode = quick.step(x), quick.system.modes[k % 2]
        np.testing.assert_array_equal(u, slow.step(x))
        assert_same_plan(quick.plan, slow.plan)
        assert 0 < quick.plan.solve_time < 10
        x = mode.A @ x + mode.B @ u + 0.3 * (k == 13)


def test_a_new_schedule_reaches_the_builtins(original):
    mpc = copy.copy(original)
    mpc.update(system=fm.SwitchedSystem(mpc.system.modes, [1, 0]))
    assert_same_plan(copy.copy(mpc).solve(X, modes=[0, 1, 0, 1, 0]), mpc.solve(X, k=1), 1e-12)


def test_calls_leave_no_references_and_no_memory_behind(original):
    mpc, calls = copy.copy(original), PLAIN + OTHER
    watched = [X, REST, MODES, fm.Plan, mpc._context, *(value for call in calls for value in call.values())]
    watched += [value.states for value in watched if isinstance(value, fm.Trajectory)]
    watched = [value for value in watched if not isinstance(value, int | float | None)]

    def counts_after(rounds):
        for arguments in calls * rounds:
            quick_solve(mpc, **arguments)
        gc.collect()
        return [sys.getrefcount(value) for value in watched], sys.getrefcount(None)

    before, nones = counts_after(1)
    tracemalloc.start()
    after, nones_after = counts_after(200)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert after == before
    assert abs(nones_after - nones) < 100
    assert held < 20_000


def test_a_builtin_keeps_its_memory_alive(original):
    mpc = copy.copy(original)
    expected, builtin, context = copy.copy(mpc).solve(X, 1), mpc._quick_solve, mpc._context
    del mpc
    gc.collect()
    assert_same_plan(builtin(X, 1, *[None] * 7, context), expected)


def test_threads_take_turns():
    mpc = paper.problem2().controller(warm_start=False)
    starts = np.random.default_rng(0).normal(size=(2000, 2))
    with ThreadPoolExecutor(4) as pool:
        plans = list(pool.map(mpc.solve, starts))
    np.testing.assert_allclose([plan.states[0] for plan in plans], starts, rtol=1e-12)


def test_an_interpreter_that_hides_its_functions_does_without(original, monkeypatch):
    runner = original._runner
    monkeypatch.delattr(ctypes, "pythonapi")
    builtins = Builtins(runner.engine.library._library)
    assert builtins.bound(runner.memory, runner.arguments.binding, fm.Plan, slice(0, 0)) == (decline, decline)
