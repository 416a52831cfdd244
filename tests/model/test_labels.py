"""Series and DataFrames whose labels are a system's names. Each must act as the plain array in order does."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import flexmpc_casadi as fm

# Three states in a cycle, so that a permutation differs from its inverse.
X, U = ["level", "flow", "full"], ["pump", "valve"]
SHUFFLED = {"x": ["flow", "full", "level"], "u": ["valve", "pump"]}
NAMES = {"state_names": X, "input_names": U}
A = np.array([[0.9, 0.2, 0], [0, 0.8, 0.1], [0.1, 0, 0.7]])
B = np.array([[1, 0], [0.5, 0.2], [0, 1]])
Q, R = np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]), np.array([[2, 0.5], [0.5, 1]])
K = -0.3 * np.linalg.pinv(B) @ A
SYSTEM, COST = fm.LinearSystem(A, B, **NAMES), fm.Cost(Q=1, R=1)
X0, U0 = np.array([1, -2, 0.5]), np.array([0.2, -0.1])
REST = np.linalg.solve(np.eye(3) - A, B @ U0)
ROWS, INPUT_ROWS = np.outer([1, 0.5, -1], X0) / 10, np.outer([1, 2, 3], U0)
LAST = {"weights": [0, 0, 1]}


def plain(value, axes):
    return np.array(value, dtype=float)


def labelled(value, axes):
    """With each axis that `axes` calls x or u labelled and shuffled."""
    names = [{"x": X, "u": U}.get(axis) for axis in axes]
    frame = pd.Series(value, *names) if len(axes) == 1 else pd.DataFrame(value, *names)
    for number, axis in enumerate(axes):
        frame = frame.reindex(SHUFFLED[axis], axis=number) if axis in SHUFFLED else frame
    return frame


def controller(system=SYSTEM, cost=COST, constraints=None):
    return fm.StandardMPC(system, cost, 3, constraints, compile=False)


@pytest.fixture(scope="module")
def shared():
    return controller(cost=fm.Cost(Q=Q, R=R, input_rate=1))


@pytest.fixture
def mpc(shared):
    shared.reset()
    return shared


def after_reset(mpc, u_prev):
    mpc.reset(u_prev=u_prev)
    return mpc.step(X0)


def batch(mpc, states, **options):
    return [run.states for run in fm.simulate_batch(mpc, states, 2, workers=1, **options)]


def followed(form):
    states = [X0]
    for u in INPUT_ROWS:
        states.append(A @ states[-1] + B @ u)
    return fm.Trajectory(form(states, ".x"), form(INPUT_ROWS, ".u"))


CALLS = {
    "x": lambda mpc, f: mpc.solve(f(X0, "x")).inputs,
    "x as a column": lambda mpc, f: mpc.solve(f(X0[:, None], "x.")).inputs,
    "x as a row": lambda mpc, f: mpc.step(f(X0[None], ".x")),
    "x_ref": lambda mpc, f: mpc.step(X0, x_ref=f(REST, "x")),
    "u_ref": lambda mpc, f: mpc.solve(X0, x_ref=f(REST, "x"), u_ref=f(U0, "u")).inputs,
    "u_prev": lambda mpc, f: mpc.solve(X0, u_prev=f(U0, "u")).inputs,
    "reset": lambda mpc, f: after_reset(mpc, f(U0, "u")),
    "trajectory": lambda mpc, f: mpc.solve(0 * X0, x_ref=followed(f)).inputs,
    "x0": lambda mpc, f: mpc.simulate(f(X0, "x"), 2, u_prev=f(U0, "u")).states,
    "vectors": lambda mpc, f: mpc.simulate(X0, 2, x_ref=f(REST, "x"), u_ref=f(U0, "u")).states,
    "tables": lambda mpc, f: mpc.simulate(X0, 3, disturbance=f(ROWS, ".x"), noise=f(-ROWS, ".x")).states,
    "mixed rows": lambda mpc, f: mpc.simulate(X0, 2, disturbance=[f(ROWS[0], "x"), ROWS[1]]).states,
    "functions": lambda mpc, f: (
        mpc.simulate(X0, 2, x_ref=lambda k: f(REST, "x"), u_ref=lambda k: f(U0, "u")).states
    ),
    "plant function": lambda mpc, f: mpc.simulate(X0, 2, plant=lambda x, u: f(A @ x + B @ u, "x")).states,
    "plant system": lambda mpc, f: mpc.simulate(X0, 2, plant=fm.LinearSystem(f(A, "xx"), f(B, "xu"))).states,
    "batch": lambda mpc, f: batch(mpc, f(ROWS, ".x"), disturbance=f(ROWS[0], "x")),
    "each": lambda mpc, f: batch(mpc, ROWS, each={"noise": f(ROWS, ".x"), "u_prev": f(INPUT_ROWS, ".u")}),
}


@pytest.mark.parametrize("call", CALLS)
def test_arguments_of_calls(call, mpc):
    expected = CALLS[call](mpc, plain)
    mpc.reset()
    np.testing.assert_array_equal(CALLS[call](mpc, labelled), expected)


def test_guess(mpc):
    from flexmpc_casadi.algorithm.arguments import Arguments

    mpc.solve(X0, guess=labelled(INPUT_ROWS, ".u"))
    np.testing.assert_array_equal(mpc._runner.memory[Arguments.guess][:-1], INPUT_ROWS)


def test_time_solvers(mpc):
    timings = fm.time_solvers(
        mpc, labelled(X0, "x"), 1, x_ref=labelled(REST, "x"), solvers="riccati", repeats=1
    )
    assert np.isfinite(timings.times["riccati"]).all()


def cost_terms(f):
    return {
        "Q": f(Q, "xx"),
        "R": f(R, "uu"),
        "state_l1": f([1, 2, 3], "x"),
        "input_l1": f([1, 2], "u"),
        "input_rate": f([3, 4], "u"),
        "terminal": f([[4], [5], [6]], "x."),
    }


def limits(f):
    return {
        "x_min": f([-9, 3, -7], "x"),
        "x_max": [2, 8, 9],
        "u_min": f([-1, -2], "u"),
        "u_max": f([3, np.inf], "u"),
        "du_min": f([-5, -6], "u"),
        "du_max": f([7, 8], "u"),
        "state_polytope": (f(ROWS, ".x"), [1, 2, 3]),
        "input_polytope": (f(U0, "u"), 1),
        "terminal_set": [f(X0, "x"), 5],
        "C": f(ROWS, ".x"),
        "D": f(INPUT_ROWS, ".u"),
        "y_max": [4, 5, 6],
    }


def assert_holds(part, expected):
    for name in expected._arguments():
        np.testing.assert_equal(getattr(part, name), getattr(expected, name), err_msg=name)


@pytest.fixture(scope="module")
def with_parts():
    decrease = fm.AverageDecrease(**LAST, P=labelled(Q, "xx"))
    parts = fm.Cost(**cost_terms(labelled)), decrease, 3, fm.Constraints(**limits(labelled))
    return fm.FlexMPC(SYSTEM, *pickle.loads(pickle.dumps(parts)), solver="ipopt")


def assert_has_the_plain_parts(mpc):
    assert_holds(mpc.cost, fm.Cost(**cost_terms(plain)))
    assert_holds(mpc.constraints, fm.Constraints(**limits(plain)))
    np.testing.assert_array_equal(mpc.decrease.P, Q)
    np.testing.assert_array_equal(mpc._runner.problem.P, Q)


def test_parts_are_aligned_once(with_parts):
    assert_has_the_plain_parts(with_parts)
    assert_has_the_plain_parts(pickle.loads(pickle.dumps(with_parts)))
    assert repr(fm.Cost(Q=labelled(Q, "xx"))) == "Cost(Q)"


def test_update(with_parts):
    with_parts.update(**cost_terms(labelled), **limits(labelled), P=labelled(Q, "xx"))
    assert_has_the_plain_parts(with_parts)
    with_parts.update(
        cost=fm.Cost(**cost_terms(labelled)), R=R, x_max=labelled([2, 8, 9], "x"), sigma=[0, 0, 3]
    )
    assert_has_the_plain_parts(with_parts)
    with_parts.update(A=labelled(A.T, "xx"), B=labelled(2 * B, "xu"))
    assert_holds(with_parts.system, fm.LinearSystem(A.T, 2 * B, **NAMES))


def test_labels_follow_a_new_system():
    mpc = controller(cost=fm.Cost(Q=labelled([1, 2, 3], "x"), R=1))
    mpc.update(R=2)
    mpc.update(system=fm.LinearSystem(A, B, state_names=X[::-1]))
    assert mpc.cost.Q.tolist() == [3, 2, 1]
    mpc.update(system=fm.LinearSystem(A, B))
    assert mpc.cost.Q.tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    "weight",
    [
        labelled(Q, "xx")[X],
        labelled(Q, "xx").reset_index(drop=True),
        [row for _, row in labelled(Q, "xx").iterrows()],
    ],
)
def test_a_weight_takes_its_order_from_either_axis(weight):
    np.testing.assert_array_equal(controller(cost=fm.Cost(Q=weight, R=1)).cost.Q, Q)


def test_bounds_cross_by_name():
    crossed = fm.Constraints(x_min=labelled([3, 0, 0], "x"), x_max=pd.Series([2, 5, 5], X))
    with pytest.raises(ValueError, match="x_min exceeds x_max in entry 0"):
        controller(constraints=crossed)


SYSTEMS = {
    "linear": lambda f: fm.LinearSystem(f(A, "xx"), f(B, "xu"), **NAMES),
    "state names only": lambda f: fm.LinearSystem(f(A, "xx"), f(B[:, 0], "x"), state_names=X),
    "continuous": lambda f: fm.LinearSystem.from_continuous(f(A, "xx"), f(B, "xu"), 0.1, **NAMES),
    "mode": lambda f: fm.SwitchedSystem([SYSTEM, fm.LinearSystem(f(A, "xx"), f(B, "xu"))], **NAMES).modes[1],
    "mode without input": lambda f: fm.SwitchedSystem([SYSTEM, fm.LinearSystem(f(A, "xx"), None)]).modes[1],
    "stack": lambda f: fm.TimeVaryingSystem([A.T, f(A, "xx")], f(B, "xu"), **NAMES),
    "function": lambda f: fm.TimeVaryingSystem(lambda k: f(k * A, "xx"), lambda k: f(B, "xu"), **NAMES),
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_matrices(kind):
    def matrices(system):
        return system.matrices(1) if isinstance(system, fm.TimeVaryingSystem) else (system.A, system.B)

    np.testing.assert_equal(matrices(SYSTEMS[kind](labelled)), matrices(SYSTEMS[kind](plain)))


def test_update_of_a_mode_goes_by_the_names_of_the_whole():
    mpc = controller(fm.SwitchedSystem([fm.LinearSystem(A, B)] * 2, [0, 1], **NAMES))
    mpc.update(A=[None, labelled(A.T, "xx")])
    np.testing.assert_array_equal(mpc.system.modes[1].A, A.T)


@pytest.mark.parametrize(
    ("labels", "names"), [(["x0", "x1", "x2"], ("x1", "x2", "x3")), (["x3", "x1", "x2"], ("x3", "x1", "x2"))]
)
def test_matrices_without_names_keep_their_order(labels, names):
    mpc = controller(fm.LinearSystem(pd.DataFrame(A, labels, labels), B))
    np.testing.assert_array_equal(mpc._runner.problem.modes[0].A, A)
    assert mpc.system.state_names == names


def box(f):
    return fm.Constraints(f([-1, -2], "u"), f([3, 1], "u"), f([-9, -8, -7], "x"))


def proven(certificate):
    return [certificate.ratio, certificate.level, *certificate.decrease.P.ravel()]


def sampled(f):
    decrease = fm.AverageDecrease(**LAST, P=f(Q, "xx"))
    check = fm.check_decrease(SYSTEM, decrease, f(50 * ROWS[:1], ".x"), constraints=box(f))
    return [*check.states.ravel(), *check.ratios]


def sampled_with_inputs(f):
    decrease = fm.AverageDecrease(weights=[1], q=1, V=lambda x, U: x.T @ x + 9 * U[0] ** 2)
    return fm.check_decrease(SYSTEM, decrease, [X0], inputs=[f([U0], ".u")]).ratios


DESIGNS = {
    "certify": lambda f: proven(
        fm.certify(SYSTEM, fm.AverageDecrease(**LAST, P=f(Q, "xx")), f(K, "ux"), constraints=box(f))
    ),
    "gains by mode": lambda f: proven(
        fm.certify(fm.SwitchedSystem([SYSTEM] * 2), fm.AverageDecrease(**LAST), [f(K, "ux"), K / 2])
    ),
    "flat gain": lambda f: proven(
        fm.certify(fm.LinearSystem(A, B[:, 0], state_names=X), fm.AverageDecrease(**LAST), f(K[0], "x"))
    ),
    "P": lambda f: proven(fm.design_weights(SYSTEM, 2, P=f(Q, "xx"), constraints=box(f)).certificate),
    "cost": lambda f: proven(fm.design_weights(SYSTEM, 2, cost=fm.Cost(f(Q, "xx"), f(R, "uu"))).certificate),
    "check_decrease": sampled,
    "carried inputs": sampled_with_inputs,
}


@pytest.mark.parametrize("kind", DESIGNS)
def test_design(kind):
    np.testing.assert_array_equal(DESIGNS[kind](labelled), DESIGNS[kind](plain))


def test_coverage():
    decrease = fm.certify(SYSTEM, fm.AverageDecrease(**LAST), constraints=box(plain)).decrease
    mpc = fm.FlexMPC(SYSTEM, COST, decrease, 3, box(labelled), compile=False)
    found = mpc.coverage(*[labelled(X0, "x")] * 2, labelled([REST], ".x"), u_prev=labelled(U0, "u"))
    np.testing.assert_equal((found.state, found.x_ref, found.u_prev), (X0, REST, U0))


@pytest.mark.parametrize("labels", [None, [2, 0, 1], list("cab"), ["level", "other", "full"], [7, "flow", 7]])
def test_labels_that_contradict_no_name_are_read_by_position(labels, mpc):
    np.testing.assert_array_equal(mpc.solve(pd.Series(X0, labels)).states[0], X0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda mpc: mpc.solve(pd.Series(X0, ["flow", "level", "Full"])),
            r"^x has.*lack \['full'\].*add \['Full'\]",
        ),
        (lambda mpc: mpc.solve(X0, u_prev=pd.Series(U0, ["pump"] * 2)), r"^u_prev has.*repeat \['pump'\]"),
        (lambda mpc: mpc.simulate(X0, 3, noise=labelled(ROWS, ".x").assign(t=0)), r"^noise has.*add \['t'\]"),
        (lambda mpc: mpc.simulate(X0, 3, noise=labelled(ROWS, "x.")), "^noise.*transposed"),
        (lambda mpc: mpc.update(x_max=pd.Series({"level": 1})), "^x_max has.*lack"),
        (lambda mpc: mpc.update(A=labelled(A, ".x")), "^A has.*one axis only"),
        (lambda mpc: mpc.solve(X0, x_ref=fm.Trajectory(labelled(ROWS, ".x")[X[1:]])), "^x_ref.states has"),
    ],
)
def test_labels_that_leave_the_order_open_are_refused(call, words, mpc):
    with pytest.raises(ValueError, match=words):
        call(mpc)


def test_the_callers_frame_is_left_alone():
    weight = labelled(Q, "xx")[X]
    cost = fm.Cost(Q=weight, R=1)
    pd.testing.assert_frame_equal(weight, labelled(Q, "xx")[X])
    weight.iloc[:] = 0.0
    np.testing.assert_array_equal(controller(cost=cost).cost.Q, Q)


def test_a_labelled_part_loads_without_pandas():
    script = "import sys, pickle; sys.modules['pandas'] = None; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(box(labelled)), check=True)
