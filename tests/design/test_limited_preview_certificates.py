"""Certificates for a controller that knows few modes ahead, or none."""

import numpy as np
import pytest
from design_oracles import cart, dropouts, on_level_set, parrilo_jadbabaie, pendulum, sequences
from limited_preview_loops import seeded

import flexmpc_casadi as fm
from flexmpc_casadi.design.automaton import OUTSIDE
from flexmpc_casadi.design.certificate import preview_tables
from flexmpc_casadi.paper import problem2

COST = fm.Cost(Q=[10, 1], R=1)
TWO_LOSSES = fm.Switching(max_dwell={1: 2})
LAST = fm.AverageDecrease(weights=[0, 0, 0, 1])


def assert_keeps_its_promise(system, decrease, switching):
    """Roll the gains through every admissible sequence, and see that they use no mode too early."""
    certificate, order, n = decrease.certificate, decrease.order, system.n_states
    start, seen = np.linalg.inv(np.linalg.cholesky(decrease.P).T), {}
    length = order + max(certificate.preview - 1, 0)
    for modes in sequences(len(system.modes), length, switching):
        states, total = start, np.zeros((n, n))
        for j, (K, weight) in enumerate(zip(certificate.gains(modes), decrease.weights, strict=True)):
            assert np.array_equal(seen.setdefault((j, modes[: j + certificate.preview]), K), K)
            mode = system.modes[modes[j]]
            states = (mode.A + mode.B @ K) @ states
            total += weight * states.T @ decrease.P @ states
        assert np.linalg.eigvalsh(total)[-1] <= certificate.ratio * (1 + 1e-9) + 1e-12
    assert certificate.ratio <= 1 - decrease.epsilon


def closed_loop(system, decrease, x, steps, rng, disturbance=0.0):
    """States, and the inputs that K proposes, under random modes and any inputs that keep the promise."""
    tables = preview_tables(decrease.certificate)
    automaton, weights, P = tables.automaton, decrease.weights, np.atleast_2d(decrease.P)
    node, j, budget, spent = rng.choice(automaton.starts), 0, (1 - decrease.epsilon) * x @ P @ x, 0.0
    for _ in range(steps):
        revealed = np.flatnonzero(automaton.successors[node] != OUTSIDE)
        edges = [(system.modes[automaton.played[node, s]], automaton.successors[node, s]) for s in revealed]
        own, push = tables.K[j, node] @ x, 100 * np.linalg.norm(x) * rng.normal(size=system.n_inputs)
        for u in [*(own + push * 0.7**k for k in range(40)), own]:
            after = [(mode.A @ x + mode.B @ u, to) for mode, to in edges]
            if all(spent + y @ tables.S[j + 1, to] @ y <= budget for y, to in after):
                break
        else:
            assert disturbance, "the certificate's own input breaks the promise"
        x, node = after[rng.integers(len(after))]
        x = x + disturbance * on_level_set(np.eye(len(x)), 1, rng)
        yield x, own
        j, spent = j + 1, spent + weights[j] * x @ P @ x
        assert disturbance or j < len(weights) or x @ P @ x <= budget
        if x @ P @ x <= budget or j == len(weights):
            j, budget, spent = 0, (1 - decrease.epsilon) * x @ P @ x, 0.0


@pytest.mark.parametrize("losses", [1, 2, 3, 4])
def test_the_pendulum_survives_unannounced_losses(losses):
    switching = fm.Switching(max_dwell={1: losses})
    decrease = fm.design_weights(pendulum(), cost=COST, switching=switching, preview=0)
    assert decrease.order == losses + 1
    assert len(preview_tables(decrease.certificate).automaton) == losses + 1
    assert "with preview 0: holds" in str(decrease.certificate)
    assert "each mode known after its step" in decrease.certificate.assumptions
    assert_keeps_its_promise(pendulum(), decrease, switching)
    assert fm.certify(pendulum(), decrease, switching=switching, preview=0).holds


def test_a_decay_near_the_best_rate_is_reached():
    """One matrix per node allows 0.51 at best."""
    decrease = fm.design_weights(pendulum(), switching=fm.Switching(max_dwell={1: 4}), preview=0, decay=0.65)
    assert decrease.certificate.decay == pytest.approx(0.65)


def test_problem_2_needs_a_preview_of_two():
    system = problem2().system
    assert_keeps_its_promise(system, fm.design_weights(system, preview=2), fm.Switching())
    with pytest.raises(fm.DesignError, match=r"with preview=1: .* preview=2 would do"):
        fm.design_weights(system, preview=1)
    failed = fm.certify(system, problem2().decrease, preview=1)
    assert not failed.holds
    assert failed.counterexample_modes is failed.counterexample_state is None
    assert "no counterexample" in str(failed)


@pytest.mark.parametrize("seed", range(8))
def test_seeded_systems_keep_the_promise_under_every_sequence(seed):
    system, switching, preview = seeded(seed)
    decrease = fm.design_weights(system, cost=fm.Cost(1, 1), switching=switching, preview=preview)
    assert decrease.certificate.verify()
    assert_keeps_its_promise(system, decrease, switching)
    rng = np.random.default_rng(seed)
    assert len(list(closed_loop(system, decrease, rng.normal(size=system.n_states), 30, rng))) == 30


def test_room_for_rounding_does_not_grow_over_a_long_cycle():
    system, switching, preview = seeded(20)
    decrease = fm.AverageDecrease(weights=np.eye(60)[-1])
    assert fm.certify(system, decrease, switching=switching, preview=preview).ratio < 0.01


@pytest.mark.parametrize("preview", [0, 2])
def test_within_the_level_the_limits_hold_whatever_inputs_keep_the_promise(preview):
    limits, rng = fm.Constraints(-5, 5, x_max=[0.2, None]), np.random.default_rng(preview)
    decrease = fm.design_weights(
        pendulum(), cost=COST, switching=TWO_LOSSES, constraints=limits, preview=preview
    )
    assert decrease.certificate.reach == 0
    usage = 0.0
    for _ in range(60):
        start = on_level_set(decrease.P, decrease.certificate.level, rng)
        for x, u in closed_loop(pendulum(), decrease, start, 6, rng):
            usage = max(usage, x[0] / 0.2, abs(u[0]) / 5)
    assert 0.5 < usage <= 1


def test_rate_bounds_get_no_level():
    with pytest.warns(UserWarning, match="rate bounds are not analysed"):
        decrease = fm.design_weights(problem2().system, constraints=fm.Constraints(du_max=1), preview=2)
    assert decrease.certificate.level == 0


def test_the_disturbance_gain_is_tight_for_a_scalar_plant():
    system = fm.SwitchedSystem([fm.LinearSystem(a, 1) for a in (1.0, 2.0)])
    decrease, rng = fm.design_weights(system, epsilon=0.64, P=1, preview=0), np.random.default_rng(0)
    assert decrease.certificate.ratio == pytest.approx(0.25)
    assert decrease.certificate.disturbance_gain == pytest.approx(1 / (1 - 0.6))
    largest = max(abs(x[0]) for x, _ in closed_loop(system, decrease, np.zeros(1), 200, rng, disturbance=1))
    assert 2 < largest <= decrease.certificate.disturbance_gain


@pytest.mark.parametrize("preview", [3, 4])
def test_a_preview_of_a_whole_cycle_agrees_with_the_exact_test(preview):
    decrease = fm.AverageDecrease(weights=[0.2, 0.3, 0.5])
    exact, limited = (fm.certify(problem2().system, decrease, preview=r) for r in (None, preview))
    assert (exact.preview, limited.preview) == (None, preview)
    assert limited.ratio == pytest.approx(exact.ratio)


def test_a_counterexample_defeats_every_preview():
    failed, exact = fm.certify(dropouts(), LAST, preview=0), fm.certify(dropouts(), LAST)
    assert failed.counterexample_modes.tolist() == [1, 1, 1, 1]
    assert np.array_equal(failed.counterexample_state, exact.counterexample_state)
    assert "whatever the preview" in str(failed)


def test_given_gains_are_the_feedback():
    gains, switching = [-15.0, -4.0], fm.Switching(max_dwell={1: 1})
    decrease = fm.design_weights(pendulum(), gains=gains, cost=COST, switching=switching, preview=0)
    assert (decrease.certificate.gains([0] * decrease.order) == gains).all()
    assert_keeps_its_promise(pendulum(), decrease, switching)


def test_a_schedule_is_covered_from_an_unknown_phase():
    decrease = fm.design_weights(dropouts([0, 0, 1]), switching="schedule", objective="margin", preview=0)
    automaton = preview_tables(decrease.certificate).automaton
    assert OUTSIDE not in automaton.successors[automaton.starts]
    assert decrease.certificate.verify()


def test_one_mode_is_always_known():
    assert str(fm.design_weights(cart(), preview=0).certificate) == str(fm.design_weights(cart()).certificate)


def test_nonlinear_modes_get_a_local_certificate():
    modes = [fm.NonlinearSystem(lambda x, u, a=a: a * x + x**2 + u, 1, 1) for a in (1.0, 1.5)]
    certificate = fm.design_weights(fm.SwitchedSystem(modes), preview=0).certificate
    assert "with preview 0: holds locally" in str(certificate)


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (parrilo_jadbabaie(0.9), {"order": 2, "preview": 1}, "any preview up to 2, nor with all modes"),
        (problem2().system, {"order": 4, "preview": 0}, "preview=2 would do"),
    ],
)
def test_a_failure_says_what_preview_would_do(system, options, words):
    with pytest.raises(fm.DesignError, match=words):
        fm.design_weights(system, **options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"preview": -1}, ValueError, "preview must be between 0 and 200"),
        ({"preview": True}, TypeError, "preview must be an integer"),
        ({"preview": 8}, ValueError, "preview=8 is beyond the size limit.*has 512"),
        ({"preview": 200}, ValueError, "size limit.*smaller preview"),
        ({"preview": 7, "order": 1000}, ValueError, "order 1000 is beyond the size limit"),
        ({"preview": 0, "gains": problem2().gains}, ValueError, "gains must be one K"),
        ({"preview": 2, "reach": 9, "constraints": fm.Constraints(-1, 1)}, ValueError, "reach must be 0"),
    ],
)
def test_bad_requests_are_named(options, error, words):
    with pytest.raises(error, match=words):
        fm.design_weights(problem2().system, **options)
