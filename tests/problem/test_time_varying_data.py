"""References, disturbances, bounds, prices and path parameters that change along the horizon."""

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
from tracking import COST, best_inputs, flexible, plant, tracking_cost

import flexmpc_casadi as fm
from flexmpc_casadi import paper

AXIS = fm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.1, C=[1, 0])
LAG = fm.LinearSystem(0.9, 0.2)
TIMES = 0.1 * np.arange(200)
RAMP = np.linspace(1, 0.2, 10)


@pytest.mark.parametrize("limit", [np.inf, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_plan_for_previewed_outputs_and_a_forecast_is_the_oracles(seed, limit, any_solver):
    system, rng = plant(seed), np.random.default_rng(seed)
    x0, y_ref, d = rng.normal(size=4), 0.02 * rng.normal(size=(10, 2)), 0.02 * rng.normal(size=(10, 1))
    mpc = fm.StandardMPC(system, COST, 10, fm.Constraints(-limit, limit, -30, 30), any_solver)
    plan = mpc.solve(x0, y_ref=y_ref, d=d)
    bounded = min(limit, 1e3)
    cost, inputs = best_inputs(
        [system] * 10, x0, tracking_cost(system, y_ref), lambda x, u: [cp.abs(u) <= bounded], d
    )
    assert (plan.status, plan.solver) == ("optimal", any_solver)
    assert plan.cost == pytest.approx(cost, rel=1e-6)
    assert plan.inputs == pytest.approx(inputs, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_preview_beyond_all_steady_states_has_the_cost_of_its_own_outputs(seed, any_solver):
    system, rng = plant(seed), np.random.default_rng(seed)
    y_ref, limits = (
        np.vstack([np.zeros((2, 2)), 20 * rng.normal(size=(8, 2))]),
        fm.Constraints(-1, 1, -30, 30),
    )
    plan = fm.StandardMPC(system, COST, 10, limits, any_solver).solve(np.ones(4), y_ref=y_ref)
    cost, inputs = best_inputs(
        [system] * 10, np.ones(4), tracking_cost(system, y_ref), lambda x, u: [cp.abs(u) <= 1]
    )
    assert (plan.target_limited, plan.cost) == (True, pytest.approx(cost, rel=1e-6))
    assert plan.inputs == pytest.approx(inputs, abs=1e-3)


@pytest.mark.parametrize("terms", [{"R": 0.3}, {"input_l1": 0.3}], ids=list)
def test_without_a_reference_the_cost_is_on_states_and_inputs_themselves(terms, solver):
    system, x0, d = plant(3), np.ones(4), np.sin(np.arange(6.0))[:, None]

    def cost(x, u):
        return cp.sum_squares(x[:-1]) + 0.3 * (cp.sum_squares(u) if "R" in terms else cp.sum(cp.abs(u)))

    plan = fm.StandardMPC(system, fm.Cost(Q=1, **terms), 6, solver=solver, compile=False).solve(x0, d=d)
    assert plan.cost == pytest.approx(best_inputs([system] * 6, x0, cost, d=d)[0], rel=1e-6)


@pytest.mark.parametrize(
    "path", [np.c_[np.sin(TIMES), np.cos(TIMES)], np.c_[TIMES > 3, 0 * TIMES]], ids=["sine", "step"]
)
@pytest.mark.parametrize("name", ["x_ref", "y_ref"])
@pytest.mark.parametrize("order", [None, 10])
def test_reference_that_cannot_be_followed_is_followed_as_by_standard_mpc(path, name, order):
    cost = fm.Cost(output=10, input_rate=0.01)
    reference = {name: fm.Trajectory(path if name == "x_ref" else path[:, :1])}
    mpc = fm.FlexMPC(AXIS, cost, fm.design_weights(AXIS, order=order, cost=cost), 20)
    runs = [each.simulate([0, 0], 150, **reference) for each in (mpc, fm.StandardMPC(AXIS, cost, 20))]
    errors = [np.sum((run.outputs[:, 0] - path[:151, 0]) ** 2) for run in runs]
    assert errors[0] <= 1.02 * errors[1]
    assert runs[0].outputs[-1, 0] == pytest.approx(path[150, 0], abs=5e-3)
    assert not runs[0].missed_promises.size
    assert not mpc.solve(runs[0].states[25], 25, **reference).certified


def test_coming_step_is_anticipated_and_certified_once_it_has_passed():
    mpc, y_ref = flexible(AXIS, horizon=20), fm.Trajectory(1.0 * (TIMES > 3))
    run = mpc.simulate([0, 0], 60, y_ref=y_ref)
    assert run.outputs[30, 0] > 0.2
    assert mpc.solve(run.states[40], 40, y_ref=y_ref).certified


def test_step_that_the_bounds_do_not_allow_raises_nothing():
    mpc = fm.FlexMPC(LAG, fm.Cost(Q=1, R=0.01), fm.design_weights(LAG, order=5), 10, fm.Constraints(-1, 1))
    run = mpc.simulate([0], 100, x_ref=fm.Trajectory(1.0 * (TIMES > 3)))
    assert run.states[-1] == pytest.approx(1, abs=1e-6)


def test_cheap_cost_stays_bounded_under_a_forecast():
    first = paper.problem1().system
    system = fm.LinearSystem(first.A, first.B, C=[1, 0, 0], E=[0.01, 0, 0])
    cost, d = fm.Cost(R=1), np.sin(0.3 * np.arange(620))
    run = fm.FlexMPC(system, cost, fm.design_weights(system, order=10)).simulate([1, 1, 1], 600, d=d)
    lost = fm.StandardMPC(system, cost, 10).simulate([1, 1, 1], 60, d=d)
    assert np.abs(run.states[300:]).max() < 100 < 1e-10 * np.abs(lost.states).max()


def test_nonlinear_model_follows_a_sampled_sine():
    pendulum = fm.NonlinearSystem.from_ode(lambda x, u: [x[1], u - ca.sin(x[0])], 2, 1, 0.1)
    path = np.c_[np.sin(TIMES), np.cos(TIMES)]
    mpc = fm.FlexMPC(pendulum, fm.Cost(Q=10, R=0.1), fm.design_weights(pendulum, order=5), 10)
    assert mpc.simulate([0, 0], 50, x_ref=fm.Trajectory(path)).states[-1] == pytest.approx(path[50], abs=0.01)


@pytest.mark.parametrize("given", [RAMP[:, None], lambda k: RAMP[k]], ids=["table", "function"])
def test_bound_and_price_of_each_step_are_the_oracles(given, any_solver):
    cost, limits = (
        fm.Cost(Q=1, input_l1=given),
        fm.Constraints(u_max=given, x_max=lambda k: -2 if k < 8 else 0),
    )
    plan = fm.StandardMPC(LAG, cost, 10, limits, any_solver).solve([-5])
    expected, inputs = best_inputs(
        [LAG] * 10,
        [-5],
        lambda x, u: cp.sum_squares(x[:-1]) + RAMP @ cp.abs(u[:, 0]),
        lambda x, u: [u[:, 0] <= RAMP, x[1:8] <= -2, x[8:] <= 0],
    )
    assert (plan.cost, plan.solver) == (pytest.approx(expected, rel=1e-6), any_solver)
    assert plan.inputs == pytest.approx(inputs, abs=1e-3)


def test_loop_keeps_to_the_bounds_of_each_step_and_records_them():
    limits = fm.Constraints(u_min=-1, u_max=RAMP[:, None])
    with pytest.warns(UserWarning, match="hard bounds that vary"):
        decrease = fm.design_weights(LAG, order=3, constraints=limits)
    mpc = fm.FlexMPC(LAG, fm.Cost(Q=1, R=0.01), decrease, 5, limits)
    run, bounds = mpc.simulate([-20], 15), np.append(RAMP, [0.2] * 5)
    assert run.inputs[:, 0] == pytest.approx(bounds, abs=1e-4)
    assert run.u_max[:, 0] == pytest.approx(bounds)
    assert [mpc.step(x).item() for x in run.states[:-1]] == pytest.approx(run.inputs[:, 0])
    assert not (mpc.certified or mpc.plan.certified)


def test_soft_bounds_and_prices_that_vary_keep_the_certificate():
    limits = fm.Constraints(x_max=lambda k: 1 + k % 2, soft=1)
    cost = fm.Cost(Q=1, input_l1=lambda k: 1 + k % 3)
    assert (
        fm.FlexMPC(LAG, cost, fm.design_weights(LAG, order=3, cost=cost), 5, limits, compile=False)
        .solve([3])
        .certified
    )


def test_new_tables_need_no_rebuild():
    mpc = fm.StandardMPC(
        LAG, fm.Cost(Q=1, input_l1=RAMP[:, None]), 5, fm.Constraints(u_max=RAMP[:, None]), compile=False
    )
    engine = mpc._runner.engine
    mpc.update(u_max=lambda k: 0.1 * k, input_l1=np.zeros((3, 1)))
    mpc.update(Q=2)
    assert mpc.solve([-9], k=2).inputs[:4, 0] == pytest.approx([0.2, 0.3, 0.4, 0.5], abs=1e-6)
    assert mpc._runner.engine is engine


def test_column_as_long_as_the_vector_is_still_a_vector():
    system = plant(0)
    costs = [
        fm.StandardMPC(system, fm.Cost(Q=1, R=1), 3, fm.Constraints(u_max=bound), compile=False)
        .solve(-np.ones(4))
        .cost
        for bound in ([[0.01], [0.02]], [0.01, 0.02])
    ]
    assert costs[0] == costs[1]


def test_constraints_of_each_mode_are_the_oracles(any_solver):
    modes, sequence = [plant(0), plant(1)], [0, 1, 1, 0, 1, 0]
    row = np.array([[1.0, 1, 0, 0]])
    limits = [fm.Constraints(-0.1, 0.1), fm.Constraints(-0.5, 0.5, state_polytope=(row, [0.2]))]
    mpc = fm.StandardMPC(fm.SwitchedSystem(modes, sequence), fm.Cost(Q=1, R=1), 6, limits, any_solver)

    def bounds(x, u):
        on_states = [row @ x[j] <= 0.2 for j in range(1, 6) if sequence[j]]
        return on_states + [cp.abs(u[j]) <= (0.1, 0.5)[mode] for j, mode in enumerate(sequence)]

    x0, steps = np.array([1.0, 0.5, -1, 1]), [modes[mode] for mode in sequence]
    expected = best_inputs(steps, x0, lambda x, u: cp.sum_squares(x[:-1]) + cp.sum_squares(u), bounds)[0]
    assert mpc.solve(x0).cost == pytest.approx(expected, rel=1e-6)
    assert float(mpc.to_function(derivatives=False)(x=x0)["cost"]) == pytest.approx(expected, rel=1e-6)
    assert mpc.simulate(x0, 6).u_max[:, 0].tolist() == [(0.1, 0.5)[mode] for mode in sequence]


def test_path_of_one_mode_binds_only_there():
    system = fm.SwitchedSystem([LAG, LAG], [0, 1])
    limits = [None, fm.Constraints(path=lambda x, u, p: u**2 - p, path_parameters=0.01)]
    inputs = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 4, limits).solve([-9]).inputs[:, 0]
    assert (inputs[1], inputs[0] > 1) == (pytest.approx(0.1, abs=1e-6), True)


@pytest.mark.parametrize("is_flexible", [False, True])
def test_obstacle_that_comes_by_is_dodged(is_flexible):
    def wall(k):
        return 1 - 1.5 * np.exp(-(((k - 15) / 3) ** 2))

    limits, cost = fm.Constraints(path=lambda x, u, p: x - p, path_parameters=wall), fm.Cost(Q=1, R=1)
    decrease = fm.design_weights(LAG, order=3)
    mpc = fm.FlexMPC(LAG, cost, decrease, 8, limits) if is_flexible else fm.StandardMPC(LAG, cost, 8, limits)
    states = mpc.simulate([0], 45).states[:, 0]
    assert (states <= wall(np.arange(46)) + 1e-7).all()
    assert (states[15], states[-1]) == pytest.approx((-0.5, 0), abs=1e-2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fm.Constraints(path=lambda x, u, p: x - p), "path_parameters="),
        (
            lambda: fm.Constraints(u_max=np.ones((3, 2))),
            r"u_max must have one row per step, shape \(steps, 1\)",
        ),
        (lambda: fm.Constraints(u_max=lambda k: [1, 2]), r"u_max\(0\) must be a scalar or have 1"),
        (lambda: fm.Constraints(u_max=lambda k: np.nan if k == 2 else 1), r"u_max\(2\) contains NaN"),
        (lambda: fm.Constraints(0, lambda k: 1 - k), "u_min exceeds u_max at k = 2"),
        (lambda: fm.Constraints(u_max=RAMP), "for one value per step, pass a column"),
        (lambda: fm.Constraints(y_max=1), "needs a linear system with outputs"),
        (lambda: [None, None], "one Constraints for each of the 1 modes"),
    ],
)
def test_bad_constraints_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        fm.StandardMPC(LAG, fm.Cost(Q=1), 5, make(), compile=False).solve([1])


def test_graphs_and_exports_refuse_what_changes_with_the_step(tmp_path):
    mpc = fm.StandardMPC(LAG, fm.Cost(Q=1), 5, fm.Constraints(u_max=RAMP[:, None]), compile=False)
    for call in (mpc.to_function, mpc.to_nlp, lambda: mpc.export_c(tmp_path)):
        with pytest.raises(ValueError, match="change with the step"):
            call()
