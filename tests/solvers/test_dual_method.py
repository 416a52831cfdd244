"""What the compiled solver keeps between solves must make it quicker, and never wrong."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from oracle import assert_sound, optimum
from plants import assert_same_plan, cart, paper_case
from random_cases import random_case

import flexmpc_casadi as fm
from flexmpc_casadi.solvers.riccati.dual_active_set.state import ActiveRows


def by_dual_method(mpc):
    return bool(mpc._runner.memory.scalar(ActiveRows.are_known))


@pytest.mark.parametrize(
    "kind", ["l1", "bounds", "switched_l1_bounds", "rates", "polytopes", "soft", "standard"]
)
def test_warm_starts_from_near_and_far_give_the_optimum(kind):
    solved = []
    for seed in range(4):
        case, rng = random_case(kind, seed), np.random.default_rng(seed)
        mpc = case.controller()
        for change in (0, 0.01, 0.3, -1.5):
            moved = replace(case, x0=case.x0 * (1 + change * rng.random(len(case.x0))))
            if (cost := optimum(moved)[0]) < np.inf:
                plan = moved.plan(mpc)
                assert plan.cost == pytest.approx(cost, rel=1e-6)
                assert_sound(moved, plan)
                solved.append(by_dual_method(mpc))
    assert len(solved) > 6
    assert np.mean(solved) > 0.8


def test_what_is_kept_changes_no_bit_of_a_plan():
    case, rng = random_case("switched_l1_bounds", 2), np.random.default_rng(0)
    used, patterns = case.controller(warm_start=False, on_failure="relax"), rng.integers(2, size=(40, 3))
    for index, pattern in enumerate(patterns):
        if index % 10 == 9:
            used.update(R=1 + index, u_max=3 + index)
        # More sequences than there are places for, and some that do not repeat.
        modes = np.resize(pattern if index % 3 else rng.integers(2, size=7), 7)
        fresh = fm.FlexMPC(used.system, used.cost, used.decrease, 7, used.constraints, on_failure="relax")
        x = 0.2 * case.x0 * rng.random()
        assert_same_plan(used.solve(x, modes=modes), fresh.solve(x, modes=modes))


def test_announced_modes_that_repeat_get_the_dual_method():
    mpc = paper_case(2).controller()
    for modes, is_kept in (
        ([1, 0] * 5, True),
        ([0, 1, 1, 0, 1, 1, 0, 1, 1, 0], True),
        ([1] + [0] * 9, False),
    ):
        assert mpc.solve([4, 5], modes=modes).cost == pytest.approx(
            optimum(paper_case(2, modes=modes))[0], rel=1e-6
        )
        assert by_dual_method(mpc) == is_kept


def test_active_rows_carry_over():
    case = cart(weights=None, horizon=30, modes=[0] * 30, x0=np.array([9.0, 0]))
    warm, cold = (case.controller(warm_start=flag).simulate(case.x0, 15) for flag in (True, False))
    np.testing.assert_allclose(warm.inputs, cold.inputs, atol=1e-9)
    assert warm.iterations[1:].max() == 2 < cold.iterations.max()


def test_rows_that_repeat_or_pin_an_input():
    polytope = (np.array([[0, 1], [0, -1], [0, -2], [0, -1.0]]), np.array([1, 1, 2, 1.0]))
    for limits in (
        {"state_polytope": polytope},
        {"input_polytope": (np.array([[1.0], [-1]]), np.array([-0.1, 0.1]))},
    ):
        case = cart(weights=None, limits=cart().limits | limits, x0=np.array([8.0, 0]))
        mpc = case.controller()
        for _ in range(2):
            assert case.plan(mpc).cost == pytest.approx(optimum(case)[0], rel=1e-7)
            assert by_dual_method(mpc)


@pytest.mark.parametrize("size", [1e-3, 1e-5, 1e-7])
def test_l1_terms_that_can_be_zeroed_leave_no_trace_in_a_tiny_cost(size):
    A, B = (
        np.array([[0.9, 0.7, 0.1], [0.3, 1.1, 0], [0.2, 0.4, 0.8]]),
        np.array([[1, 0], [0.3, 0.2], [0.1, 1]]),
    )
    cost = fm.Cost(Q=1, R=1, state_l1=[1, 0, 1])
    # The same problem at size 1, with l1 weights that suffice to make their terms 0.
    case = cart(
        A=[A],
        B=[B],
        costs=[{"Q": 1, "R": 1, "state_l1": [1e3, 0, 1e3]}],
        weights=None,
        limits={},
        u_prev=np.zeros(2),
    )
    case.x0, case.P = np.array([0, 1.0, 0]), np.eye(3)
    plan = fm.StandardMPC(fm.LinearSystem(A, B), cost, 10).solve(size * case.x0)
    assert plan.cost == pytest.approx(size**2 * optimum(case)[0], rel=1e-7, abs=0)


@pytest.mark.parametrize("size", [1e-12, 1e-16])
def test_tiny_state_of_an_unstable_plant_pays_only_for_its_inputs(size):
    # Beside the l1 term the quadratic ones are all but gone, until the state has grown by 1.25^60.
    weights = {"Q": 1, "R": 1, "input_l1": 1}
    case = cart(
        A=[np.diag([1.25, 0.5])], costs=[weights], weights=None, limits={}, horizon=60, modes=[0] * 60
    )
    case.x0 = size * np.array([1, 1])
    plan = case.plan(case.controller())
    # The optimum is one push at the start, which leaves a part of the state to grow.
    growth = np.sum(1.25 ** (2 * np.arange(59)))
    left = min(1 / (2 * 0.125 * growth), 1.25 * size)
    assert plan.cost == pytest.approx((1.25 * size - left) / 0.125 + growth * left**2, rel=1e-5, abs=0)


def test_more_active_rows_than_it_has_room_for():
    case = cart(weights=None, horizon=300, modes=[0] * 300, limits={"u_min": -0.1, "u_max": 0.1})
    case.A, case.x0 = [np.array([[0.999, 0], [0, 0.5]])], np.array([30.0, 0])
    mpc = case.controller()
    plan = case.plan(mpc)
    assert (plan.solver, by_dual_method(mpc)) == ("riccati", False)
    assert plan.cost == pytest.approx(optimum(case)[0], rel=1e-6)


def test_export_without_vector_types(tmp_path):
    case = random_case("large", 1)
    mpc = case.controller(on_failure="relax", compile=False)
    source = mpc.export_c(tmp_path) / "flexmpc.c"
    code = source.read_text()
    assert code.count("defined(__x86_64__) || defined(__aarch64__)") == 1
    source.write_text(code.replace("defined(__x86_64__) || defined(__aarch64__)", "0"))
    subprocess.run(
        ["make", "-s", "CFLAGS=-std=c99 -pedantic -Wall -Wextra -Werror"], cwd=tmp_path, check=True
    )
    printed = subprocess.check_output(["./flexmpc_example", "1", *map(str, case.x0)], cwd=tmp_path, text=True)
    np.testing.assert_allclose(np.array(printed.split(), float)[-3:], optimum(case)[1][0], atol=1e-5)
