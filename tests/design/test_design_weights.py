"""design_weights and common_lyapunov."""

import cvxpy as cp
import numpy as np
import pytest
from design_oracles import (
    all_windows,
    brute_force_ratio,
    cart,
    dropouts,
    on_level_set,
    parrilo_jadbabaie,
    random_plant,
    random_signal,
)
from scipy.linalg import block_diag

import flexmpc_casadi as fm
from flexmpc_casadi.paper import problem1, problem2

ONE, TWO = problem1(), problem2()


@pytest.mark.parametrize(("order", "ratio"), [(6, 0.892193), (10, 0.080021)])
def test_best_ratio_with_the_papers_gain(order, ratio):
    decrease = fm.design_weights(ONE.system, order, ONE.gains, objective="margin")
    assert decrease.certificate.ratio == pytest.approx(ratio, abs=1e-6)


def test_a_failure_gives_the_best_ratio_and_what_to_try():
    with pytest.raises(fm.DesignError, match=r"best ratio is 1\.4560[56]\d* at order 5.*a larger order"):
        fm.design_weights(ONE.system, 5, ONE.gains)


@pytest.mark.parametrize(
    ("system", "gains", "order"),
    [(ONE.system, ONE.gains, 6), (ONE.system, None, 3), (parrilo_jadbabaie(0.9), None, 4)],
)
def test_smallest_order(system, gains, order):
    decrease = fm.design_weights(system, gains=gains)
    assert decrease.order == order
    assert np.array_equal(decrease.P, np.eye(system.n_states))
    with pytest.raises(fm.DesignError):
        fm.design_weights(system, order - 1, gains)


def test_the_search_finds_an_order_between_its_steps():
    # 0.9^(2m) <= 1 - epsilon first holds at m = 33.
    assert fm.design_weights(fm.LinearSystem(0.9, None), epsilon=0.999, P=1).order == 33


@pytest.mark.parametrize(("blocks", "n_modes", "order"), [(1, 2, 3), (2, 2, 3), (6, 1, 3)])
def test_largest_margin_agrees_with_the_lmi_written_out(blocks, n_modes, order):
    rng, n = np.random.default_rng(blocks), 2 * blocks

    def swing():
        """A damped rotation along an ellipse: V goes up and down, so no single step is best."""
        angle = rng.uniform(0.9, 1.4)
        return 0.9 * np.array([[np.cos(angle), 1.5 * np.sin(angle)], [-np.sin(angle) / 1.5, np.cos(angle)]])

    matrices = [block_diag(*(swing() for _ in range(blocks))) for _ in range(n_modes)]
    system = fm.SwitchedSystem([fm.LinearSystem(A, None) for A in matrices])
    weights, bound, inequalities = cp.Variable(order, nonneg=True), cp.Variable(), []
    for window in all_windows(system, order):
        Phi, total = np.eye(n), 0
        for j, mode in enumerate(window):
            Phi = matrices[mode] @ Phi
            total += weights[j] * (Phi.T @ Phi)
        inequalities.append(total << bound * np.eye(n))
    best = cp.Problem(cp.Minimize(bound), [cp.sum(weights) == 1, *inequalities]).solve(cp.CLARABEL)
    decrease = fm.design_weights(system, order, objective="margin")
    assert decrease.certificate.ratio == pytest.approx(best, rel=1e-6)
    assert decrease.weights.max() < 0.99


def test_the_coupled_lmi_is_solved_but_switching_is_refused_for_the_papers_gains():
    decrease = fm.design_weights(TWO.system, 10, TWO.gains, switching="constant")
    assert fm.certify(TWO.system, decrease, TWO.gains, "constant").holds
    with pytest.raises(fm.DesignError, match=r"modes \[0, 1\] has the closed-loop eigenvalue 1\.1055"):
        fm.design_weights(TWO.system, 10, TWO.gains)


@pytest.mark.parametrize("seed", range(208))
def test_no_false_certificate(seed):
    system, switching = random_plant(seed)
    decrease = fm.design_weights(system, cost=fm.Cost(1, 1) if seed % 3 else None, switching=switching)
    certificate, P, m = decrease.certificate, decrease.P, decrease.order
    assert brute_force_ratio(system, decrease, switching) <= certificate.ratio + 1e-8 <= 1 - decrease.epsilon
    assert decrease.epsilon > 1e-3

    # A closed loop that takes the latest descent step, which is the worst for the decay per step.
    rng = np.random.default_rng(seed)
    signal, x, k = random_signal(system, switching, 12 + m, rng), on_level_set(P, 1, rng), 0
    while k < 12 and x @ P @ x > 1e-200:
        window, states = signal[k : k + m], [x]
        for index, K in zip(window, certificate.gains(window), strict=True):
            mode = system.modes[index]
            states.append(mode.A @ states[-1] + mode.B @ (K @ states[-1]))
        V = np.array([state @ P @ state for state in states])
        steps = np.flatnonzero((1 - decrease.epsilon) * V[0] >= V)[-1]
        k, x = k + steps, states[steps]
        assert V[steps] <= certificate.decay**k
        assert V[:steps].max() <= certificate.overshoot * V[0]


@pytest.mark.parametrize(
    "system",
    [
        fm.LinearSystem([[0.999999, 50], [0, 0.999999]], None),
        fm.LinearSystem([[0.9999, 0], [1, 2]], [0, 1]),
        fm.LinearSystem(np.zeros((2, 2)), [0, 0]),
        fm.LinearSystem(2, 1e-9),
        fm.LinearSystem([[1.1, 1e-9], [0, 1.2]], [0, 1e3]),
        fm.LinearSystem(np.eye(8) + 0.1 * np.eye(8, k=1), np.eye(8)[-1]),
        cart(dt=1e-4),
    ],
)
def test_awkward_stabilisable_systems_need_no_options(system):
    decrease = fm.design_weights(system)
    assert brute_force_ratio(system, decrease) <= 1 - decrease.epsilon
    assert decrease.order <= 7
    assert decrease.certificate.overshoot <= 1e4


def test_spread_weights_bound_the_overshoot_and_margin_weights_have_the_better_ratio():
    spread, margin = (fm.design_weights(ONE.system, 10, objective=name) for name in ("spread", "margin"))
    assert spread.weights.min() > 1e-3
    assert spread.weights.sum() == pytest.approx(1)
    assert margin.certificate.ratio < 1e-9 < spread.certificate.ratio


@pytest.mark.parametrize("options", [{}, {"order": 5}, {"cost": fm.Cost(1, 1)}])
def test_a_requested_decay_or_epsilon_is_delivered(options):
    assert fm.design_weights(cart(), decay=0.6, **options).certificate.decay == pytest.approx(0.6)
    decrease = fm.design_weights(cart(), epsilon=0.7, **options)
    assert decrease.epsilon == 0.7
    assert brute_force_ratio(cart(), decrease) <= 0.3


def test_a_cost_gives_the_same_design_in_any_units():
    system, units = ONE.system, np.array([1e3, 1, 1e-3])
    rescaled = fm.LinearSystem(system.A * units[:, None] / units, units[:, None] * system.B)
    plain = fm.design_weights(system, cost=fm.Cost(1, 1))
    other = fm.design_weights(rescaled, cost=fm.Cost(units**-2, 1))
    assert other.P * np.outer(units, units) == pytest.approx(plain.P)
    assert other.epsilon == pytest.approx(plain.epsilon)


def test_costs_per_mode_and_a_mode_that_cannot_be_stabilised_alone():
    switching = fm.Switching(transitions={0: [0, 1], 1: [0]})
    decrease = fm.design_weights(dropouts(), cost=[fm.Cost(1, 1), fm.Cost(state_l1=2)], switching=switching)
    assert brute_force_ratio(dropouts(), decrease, switching) <= 1 - decrease.epsilon


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (fm.LinearSystem(np.diag([1.5, 1.5]), [1, 1]), {}, "uncontrollable eigenvalue 1.5,"),
        (fm.LinearSystem([[0, -2], [2, 0]], None), {}, "eigenvalue 0.2j"),
        (dropouts(), {}, r"modes \[1\] has the uncontrollable eigenvalue 1.2,.*restrict the switching"),
        (fm.LinearSystem(np.diag([0.9, 2]), [0, 1]), {"decay": 0.5}, "faster than by 0.81"),
        (cart(), {"gains": [1, 1]}, "give stabilising gains"),
        (fm.LinearSystem(0.999, None), {"epsilon": 0.9, "P": 1}, "above 200.*a smaller epsilon"),
    ],
)
def test_a_failure_says_why(system, options, words):
    with pytest.raises(fm.DesignError, match=words):
        fm.design_weights(system, **options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"order": 0}, ValueError, "order must be between"),
        ({"order": 2.5}, ValueError, "order must be an integer"),
        ({"order": 40}, ValueError, "too many mode sequences"),
        ({"epsilon": 1}, ValueError, "epsilon must lie"),
        ({"decay": -1}, ValueError, "decay must be"),
        ({"decay": 0.5, "epsilon": 0.5}, ValueError, "not both"),
        ({"P": [[1, 2], [2, 1]]}, ValueError, "P must be positive definite"),
        ({"cost": np.eye(2)}, TypeError, "cost must be"),
        ({"cost": [fm.Cost(1)]}, ValueError, "each of the 2 modes"),
        ({"objective": "fast"}, ValueError, "objective must be one of"),
        ({"solver": "scs"}, ValueError, "solver must be one of"),
    ],
)
def test_bad_arguments_of_design_weights(options, error, words):
    with pytest.raises(error, match=words):
        fm.design_weights(TWO.system, **options)


@pytest.mark.parametrize("installed", [False, True])
def test_clarabel_takes_over_from_an_absent_or_unlicensed_mosek(monkeypatch, installed):
    solve = cp.Problem.solve

    def unlicensed(problem, solver, **options):
        if solver == cp.MOSEK:
            raise RuntimeError("no licence")
        return solve(problem, solver=solver, **options)

    monkeypatch.setattr(cp, "installed_solvers", lambda: [cp.CLARABEL] + [cp.MOSEK] * installed)
    monkeypatch.setattr(cp.Problem, "solve", unlicensed)
    with pytest.warns(UserWarning, match="no licence" if installed else "not installed") as caught:
        decrease = fm.design_weights(ONE.system, 6, ONE.gains, objective="margin", solver="mosek")
    assert len(caught) == 1
    assert decrease.certificate.ratio == pytest.approx(0.892193, abs=1e-6)


def test_progress_shows_only_when_asked_for(capfd):
    fm.design_weights(TWO.system)
    assert capfd.readouterr() == ("", "")
    fm.design_weights(TWO.system, progress=True)
    assert "orders" in capfd.readouterr().err


@pytest.mark.parametrize("system", [TWO.system, problem2(0.5).system, parrilo_jadbabaie(0.9), dropouts()])
def test_no_common_lyapunov_function(system):
    assert fm.common_lyapunov(system) is None


@pytest.mark.parametrize("seed", range(6))
def test_a_planted_common_lyapunov_function_is_found(seed):
    rng = np.random.default_rng(seed)
    T, modes = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-2, 2, (3, 1)), []
    for _ in range(1 + seed % 3):
        contraction = rng.normal(size=(3, 3))
        contraction *= 0.999 / np.linalg.norm(contraction, 2)
        B, K = rng.normal(size=(3, 1)), rng.normal(size=(1, 3))
        modes.append(fm.LinearSystem(T @ (contraction - B @ K) @ np.linalg.inv(T), T @ B))
    system = fm.SwitchedSystem(modes)
    P = fm.common_lyapunov(system)
    assert P is not None
    assert brute_force_ratio(system, fm.AverageDecrease(weights=[1], P=P)) < 1
