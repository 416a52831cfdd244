"""Outputs as targets, rounded set-points, and models with outputs."""

import pickle

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
from tracking import COST, best_inputs, flexible, nearest_outputs, plant, tracking_cost

import flexmpc_casadi as fm

BOX = fm.Constraints(-1, 1, -3, 3)
LAGS = fm.LinearSystem([[0.9, 0.07], [0, 0.7]], [0, 0.13], C=[1, 0])


@pytest.mark.parametrize("seed", range(4))
def test_plan_for_outputs_and_a_disturbance_is_the_oracles(seed, any_solver):
    system, rng = plant(seed), np.random.default_rng(seed)
    x0, y_ref, d = rng.normal(size=4), 0.1 * rng.normal(size=2), [0.05]
    plan = fm.StandardMPC(system, COST, 10, fm.Constraints(-1, 1, -30, 30), any_solver).solve(
        x0, y_ref=y_ref, d=d
    )
    cost, inputs = best_inputs(
        [system] * 10, x0, tracking_cost(system, y_ref), lambda x, u: [cp.abs(u) <= 1], [d] * 10
    )
    assert (plan.status, plan.target_limited) == ("optimal", False)
    assert plan.target == pytest.approx(y_ref)
    assert plan.cost == pytest.approx(cost, rel=1e-6)
    assert plan.inputs == pytest.approx(inputs, abs=1e-4)


def test_flexible_plan_for_outputs_is_the_oracles(solver):
    system, x0, y_ref = plant(1), np.array([1.0, -2, 0.5, 1]), np.array([3.0, 5])
    balance = np.block([[np.eye(4) - system.A, -system.B], [system.C, np.zeros((2, 2))]])
    rest = np.linalg.solve(balance, np.append(0.2 * system.E[:, 0], y_ref))[:4]
    mpc = fm.FlexMPC(system, COST, fm.AverageDecrease(weights=[0, 0, 1], epsilon=0.999), 10, solver=solver)

    def decrease(x, u):
        return [cp.norm(x[3] - rest) <= np.sqrt(1e-3) * np.linalg.norm(x0 - rest)]

    costs = [
        best_inputs([system] * 10, x0, tracking_cost(system, y_ref), limits, [[0.2]] * 10)[0]
        for limits in (decrease, lambda x, u: [])
    ]
    assert costs[0] > 1.01 * costs[1]
    assert mpc.solve(x0, y_ref=y_ref, d=0.2).cost == pytest.approx(costs[0], rel=1e-6)


@pytest.mark.parametrize(("p", "outputs"), [(2, 2), (3, 1), (1, 2)])
def test_target_out_of_reach_is_the_nearest_admissible(p, outputs):
    limited = 0
    for seed in range(40):
        system, rng = plant(seed, p=p, outputs=outputs), np.random.default_rng(seed)
        y_ref, d, weight = (
            5 * rng.normal(size=outputs),
            0.2 * rng.normal(size=1),
            rng.uniform(0.1, 10, outputs),
        )
        if (expected := nearest_outputs(system, y_ref, d, 1, 3, weight)) is None:
            continue
        mpc = fm.StandardMPC(system, fm.Cost(output=weight, input_rate=0.5), 10, BOX, compile=p == outputs)
        plan = mpc.solve(np.zeros(4), y_ref=y_ref, d=d)
        assert plan.target == pytest.approx(expected, abs=2e-3)
        misses = [np.linalg.norm(np.sqrt(weight) * (y - y_ref)) for y in (plan.target, expected)]
        assert misses[0] == pytest.approx(misses[1], abs=1e-5)
        assert plan.target_limited == (misses[1] > 1e-4)
        limited += plan.target_limited
    assert limited >= 10


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 37, 74])
def test_loop_settles_on_the_nearest_admissible_outputs(seed):
    system, y_ref = plant(seed), [30, -50]
    mpc = flexible(system, BOX) if seed % 2 else fm.StandardMPC(system, COST, 10, BOX)
    run = mpc.simulate(np.zeros(4), 400, y_ref=y_ref)
    assert run.outputs[-1] == pytest.approx(nearest_outputs(system, np.array(y_ref), [0], 1, 3), abs=2e-3)
    assert run.limited_targets.tolist() == run.solve_instants.tolist()
    assert set(run.solvers) == {"riccati"}
    assert np.abs(run.inputs).max() <= 1
    assert np.abs(run.states).max() <= 3 + 1e-7


@pytest.mark.parametrize("u_max", [3, lambda k: 3 if k > 4 else 6], ids=["constant", "falling"])
def test_heater_that_cannot_reach_its_target_stays_on(u_max):
    room = fm.LinearSystem([[0.75, 0.2], [0.02, 0.96]], [0.4, 0], C=[1, 0])
    limits = fm.Constraints(0, u_max)
    for mpc in (flexible(room, limits, compile=False), fm.StandardMPC(room, COST, 10, limits, compile=False)):
        assert mpc.simulate([21, 16], 25, y_ref=21, u_prev=3).inputs.min() == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("y_ref", [5, 6, -100])
def test_limited_target_of_an_unstable_plant_leaves_input_to_spare(y_ref):
    system = fm.LinearSystem.from_continuous([[0, 1], [2, -1]], [0, 1], 0.1, C=[1, 0])
    limits = fm.Constraints(-10, 10)
    mpc = fm.FlexMPC(system, COST, fm.design_weights(system, cost=COST, constraints=limits), 20, limits)
    assert mpc.solve([0, 0], y_ref=y_ref).certified
    for controller in (mpc, fm.OutputFeedback(mpc)):
        run = controller.simulate([0, 0], 300, y_ref=y_ref)
        assert (run.outputs[-1, 0], run.limited_targets[0]) == (pytest.approx(np.sign(y_ref) * 4.5), 0)


@pytest.mark.parametrize(
    "other", [{"A": 0.99 * LAGS.A, "B": LAGS.B}, {"A": LAGS.A, "B": None}], ids=["poles", "dropout"]
)
def test_modes_without_a_common_steady_state_track_on_average(other):
    system = fm.SwitchedSystem([LAGS, fm.LinearSystem(**other)], [0, 0, 1])
    cost = fm.Cost(output=1, input_rate=0.01)
    mpc = fm.FlexMPC(system, cost, fm.design_weights(system, cost=cost, switching="schedule"), 15)
    assert mpc.simulate([0, 0], 200, y_ref=3).outputs[100:] == pytest.approx(3, abs=0.1)
    assert not (mpc.solve([0, 0], y_ref=3).certified or mpc.solve([0, 0], y_ref=3).target_limited)


def test_disturbance_excuses_only_the_miss_that_it_causes():
    system = fm.LinearSystem(LAGS.A, LAGS.B, E=[1, 0])
    mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 4, compile=False)
    assert (
        mpc.solve([0, 0], x_ref=[0.7, 1], d=0.5).status
        == mpc.solve([0, 0], x_ref=[1, 0], d=0.1).status
        == "optimal"
    )
    for d in (0, 0.5):
        with pytest.raises(ValueError, match=r"no equilibrium.*without d"):
            mpc.solve([0, 0], x_ref=[1, 0], d=d)


def test_soft_bound_gives_way_to_a_hard_one():
    room = fm.LinearSystem(0.9, 0.1, C=1, E=0.1)
    mpc = fm.StandardMPC(room, COST, 5, fm.Constraints(0, 10, y_min=20, soft=1), compile=False)
    assert mpc.solve([15], y_ref=18, d=15).target == pytest.approx(20)
    assert mpc.solve([15], y_ref=18, d=5).target == pytest.approx(15)


def test_load_that_no_input_can_hold_is_limited():
    tank = fm.LinearSystem(1, 1, C=1, E=-1)
    plan = flexible(tank, fm.Constraints(0, 1), compile=False).solve([0], y_ref=1, d=2)
    assert (plan.target_limited, plan.certified, plan.inputs[0, 0]) == (
        True,
        False,
        pytest.approx(1, abs=1e-4),
    )


def test_far_output_target_is_certified_and_reached():
    cart = fm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.1, C=[1, 0], E=[0, 1])
    cost, limits = fm.Cost(output=1, R=0.1), fm.Constraints(-1, 1, y_max=21)
    mpc = fm.FlexMPC(cart, cost, fm.design_weights(cart, cost=cost, constraints=limits), 10, limits)
    x = np.zeros(2)
    for _ in range(300):
        x = cart.A @ x + cart.B @ mpc.step(x, y_ref=20, d=0.3) + 0.3 * cart.E[:, 0]
        assert mpc.plan.certified
    assert x == pytest.approx([20, 0], abs=1e-6)


def test_slow_mode_that_the_outputs_do_not_show_is_not_hurried():
    system = fm.LinearSystem([[0.8, 0], [0.05, 0.9995]], [0.2, 0], C=[1, 0])
    limits, cost = fm.Constraints(-3, 3), fm.Cost(output=1, input_rate=0.01)
    mpc = fm.FlexMPC(system, cost, fm.design_weights(system, cost=cost, constraints=limits), 10, limits)
    assert mpc.simulate([0, 0], 200, y_ref=2.5).outputs[30:] == pytest.approx(2.5, abs=1e-3)


def test_changed_target_or_disturbance_ends_the_plan():
    system = plant(0)
    mpc, x = flexible(system, rule="last_descent"), np.ones(4)
    for changed in ({}, {"y_ref": [1, 2]}, {"d": 0.2}, {"y_ref": None}):
        mpc.reset()
        mpc.step(x, y_ref=[1, 1], d=0.1)
        plan = mpc.plan
        mpc.step(plan.states[1], **{"y_ref": [1, 1], "d": 0.1} | changed)
        assert (mpc.plan is plan) == (not changed)


def test_function_of_the_target_and_its_derivatives():
    mpc = fm.StandardMPC(plant(2), COST, 10, BOX)
    function, x, d = mpc.to_function(["y_ref", "d"]), 0.1 * np.ones(4), 0.1
    y_ref = ca.MX.sym("y_ref", 2)
    first = function(x=x, y_ref=y_ref, d=d)["inputs"][:, 0]
    both = ca.Function("both", [y_ref], [first, ca.jacobian(first, y_ref), ca.gradient(first[0], y_ref)])
    for point in (np.array([0.1, 0.2]), np.array([9, 0.2])):

        def inputs(y):
            return mpc.solve(x, y_ref=y, d=d, u_prev=[0, 0]).inputs[0]

        slope = np.transpose([(inputs(point + h) - inputs(point - h)) / 2e-4 for h in 1e-4 * np.eye(2)])
        value, forward, reverse = (part.full() for part in both(point))
        assert value.ravel() == pytest.approx(inputs(point), abs=1e-7)
        assert forward == pytest.approx(slope, abs=1e-4)
        assert reverse.ravel() == pytest.approx(slope[0], abs=1e-4)


def test_weight_on_states_as_an_input_leaves_that_on_outputs():
    mpc = fm.StandardMPC(LAGS, fm.Cost(Q=1, output=5, R=1), 4, compile=False)
    found = mpc.to_function("Q", derivatives=False)(x=[1, 2], Q=2 * np.eye(2))["cost"]
    mpc.update(Q=2)
    assert float(found) == pytest.approx(mpc.solve([1, 2]).cost)


def test_plan_keeps_its_target_in_a_pickle():
    plan = fm.StandardMPC(LAGS, COST, 4, fm.Constraints(-1, 1), compile=False).solve([0, 0], y_ref=9)
    loaded = pickle.loads(pickle.dumps(plan))
    assert (loaded.target, loaded.target_limited) == (pytest.approx(0.07 * 0.13 / 0.03), True)


@pytest.mark.parametrize(
    "rounded", [lambda x: x.astype("f4"), lambda x: x.round(4)], ids=["float32", "typed"]
)
def test_rounded_equilibria_are_accepted_and_reached(rounded):
    for seed in range(50):
        system = plant(seed, p=1)
        bare, rest = (
            fm.LinearSystem(system.A, system.B),
            np.linalg.solve(np.eye(4) - system.A, system.B[:, 0]),
        )
        mpc = fm.FlexMPC(bare, fm.Cost(Q=1, R=1), fm.AverageDecrease(weights=np.eye(8)[-1], epsilon=0.9))
        for u_ref in (None, 1):
            run = mpc.simulate(np.zeros(4), 200, x_ref=rounded(rest), u_ref=u_ref)
            assert run.states[-1] == pytest.approx(rest, abs=2e-4)
            assert u_ref or len(run.solve_instants) < 200


def test_gross_miss_is_refused_with_its_size_and_the_nearest_equilibrium():
    mpc = fm.StandardMPC(LAGS, COST, 4, compile=False)
    with pytest.raises(
        ValueError, match=r"moves it by 0\.002\b.*nearest equilibrium is \[0\.9865\d* 1\.4093"
    ):
        mpc.solve([0, 0], x_ref=[1, 1.4])
    with pytest.raises(ValueError, match="no equilibrium"):
        mpc.solve([0, 0], x_ref=[1e-5, 1e-5])


def test_open_entries_of_a_set_point_are_worked_out():
    mpc = fm.StandardMPC(LAGS, fm.Cost(Q=1, R=0.01), 10, compile=False)
    assert mpc.solve([1, 1 / 0.7], x_ref=[1, None]).cost == pytest.approx(0, abs=1e-20)
    assert mpc.simulate([0, 0], 1, x_ref=lambda k: [1, None]).references[0] == pytest.approx([1, 1 / 0.7])


def test_sampling_holds_the_disturbance_too():
    system = fm.LinearSystem.from_continuous(-0.5, 2, 1.0, C=3, E=4, output_names=["level"])
    held = 2 * (1 - np.exp(-0.5))
    assert (system.B.item(), system.E.item(), system.C.item()) == pytest.approx((2 * held, 4 * held, 3))
    assert (system.output_names, system.disturbance_names) == (("level",), ("d1",))


def response(system, steps=12):
    return np.array([system.C @ np.linalg.matrix_power(system.A, k) @ system.B for k in range(steps)])


def test_delay_shifts_the_response_of_each_input():
    system = plant(0, p=3)
    delayed = system.with_delay([2, 0, 3])
    for column, delay in enumerate([2, 0, 3]):
        expected = np.pad(response(system)[:, :, column], ((delay, 0), (0, 0)))[:12]
        assert response(delayed)[:, :, column] == pytest.approx(expected)
    assert delayed.state_names[4:6] == ("u1[k-1]", "u1[k-2]")
    assert delayed.E[:4] == pytest.approx(system.E)


def test_transfer_functions_keep_their_response():
    control = pytest.importorskip("control")
    numerators, denominators = [[[1], [2, 1]], [[0], [3]]], [[[1, 1, 0], [5, 1, 0]], [[1], [20, 1]]]
    system = fm.LinearSystem.from_statespace(control.tf(numerators, denominators), dt=0.5)
    # The integrator that two entries share is one state.
    assert system.n_states == 4
    for row, column in ((0, 0), (0, 1), (1, 1)):
        entry = numerators[row][column], denominators[row][column]
        steps = scipy.signal.step(entry, T=0.5 * np.arange(13))[1]
        assert response(system)[:, row, column] == pytest.approx(np.diff(steps), abs=1e-9)
        own = fm.LinearSystem.from_statespace(scipy.signal.lti(*entry), dt=0.5)
        assert response(own)[:, 0, 0] == pytest.approx(np.diff(steps), abs=1e-9)


def test_state_space_keeps_its_outputs_unless_they_feed_through():
    control = pytest.importorskip("control")
    kept = fm.LinearSystem.from_statespace(control.ss(0.5, 1, 2, 0, dt=1, outputs=["level"]))
    assert (kept.C.tolist(), kept.output_names) == ([[2]], ("level",))
    with pytest.raises(ValueError, match="feedthrough"):
        fm.StandardMPC(fm.LinearSystem.from_statespace(control.ss(0.5, 1, 2, 1, dt=1)), COST, 3)
    with pytest.raises(ValueError, match="strictly proper"):
        fm.LinearSystem.from_statespace(control.tf([1, 1], [1, 2]), dt=1)


def test_labelled_outputs_are_aligned():
    pd = pytest.importorskip("pandas")
    bare = plant(0)
    system = fm.LinearSystem(bare.A, bare.B, C=bare.C, output_names=["level", "flow"])
    weight, y_ref = pd.Series({"flow": 3, "level": 1}), pd.Series({"flow": 2, "level": 1})
    labelled = fm.StandardMPC(system, fm.Cost(output=weight, R=1), 3, compile=False)
    plain = fm.StandardMPC(system, fm.Cost(output=[1, 3], R=1), 3, compile=False)
    expected = plain.solve(np.ones(4), y_ref=[1, 2]).cost
    for given in (y_ref, fm.Trajectory(y_ref.to_frame().T)):
        assert labelled.solve(np.ones(4), y_ref=given).cost == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y_ref": [1, 2, 3]}, r"y_ref must be a vector of shape \(2,\)"),
        ({"y_ref": [1, np.nan]}, "y_ref contains NaN"),
        ({"y_ref": [1, 10**400]}, "y_ref holds a number too large"),
        ({"d": np.inf}, "d contains NaN or inf"),
        ({"d": np.ones((3, 2))}, "d must have one row per step"),
        ({"d": []}, "d is empty"),
        ({"y_ref": [1, 2], "x_ref": np.zeros(4)}, "x_ref or y_ref, not both"),
        ({"x_ref": [1, None, None, None]}, "use y_ref"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        fm.StandardMPC(plant(0), COST, 10, BOX).solve(np.zeros(4), **arguments)


@pytest.mark.parametrize(("name", "words"), [("y_ref", "C="), ("d", "E=")])
def test_system_without_outputs_or_disturbances_says_so(name, words):
    with pytest.raises(ValueError, match=words):
        fm.StandardMPC(fm.LinearSystem(0.5, 1), fm.Cost(Q=1), 2, compile=False).solve([0], **{name: 1.0})
