"""The exact test and the test of given gains."""

import subprocess
import sys

import numpy as np
import pytest
from design_oracles import (
    all_windows,
    brute_force_ratio,
    cart,
    dropouts,
    least_squares_value,
    parrilo_jadbabaie,
    random_plant,
)

import flexmpc_casadi as fm
from flexmpc_casadi.paper import problem1, problem2

EQUAL = fm.AverageDecrease(weights=[0.25] * 4)


def last_step(order, **options):
    return fm.AverageDecrease(weights=np.eye(order)[-1], **options)


@pytest.mark.parametrize(
    ("problem", "with_gains", "switching", "ratio", "sequences"),
    [
        (problem1(), True, "arbitrary", 0.935450, 1),
        (problem1(), False, "arbitrary", 0.640949, 1),
        (problem2(), True, "constant", 0.962065, 2),
        (problem2(), False, "arbitrary", 0.770984, 1024),
        (problem2(), False, "schedule", 0.770984, 2),
    ],
)
def test_the_papers_weights(problem, with_gains, switching, ratio, sequences):
    certificate = fm.certify(
        problem.system, problem.decrease, problem.gains if with_gains else None, switching
    )
    assert certificate.holds
    assert certificate.ratio == pytest.approx(ratio, abs=1e-6)
    assert certificate.sequences == sequences
    assert certificate.decay**10 == pytest.approx(1 - problem.decrease.epsilon, abs=1e-14)
    assert certificate.level == np.inf
    assert certificate.counterexample_modes is None


def test_the_papers_gains_fail_under_switching_at_the_reported_counterexample():
    problem = problem2()
    certificate = fm.certify(problem.system, problem.decrease, problem.gains)
    x, average = certificate.counterexample_state, 0.0
    assert x @ x == pytest.approx(1)
    for weight, index in zip(problem.decrease.weights, certificate.counterexample_modes, strict=True):
        mode = problem.system.modes[index]
        x = (mode.A + mode.B @ problem.gains[index]) @ x
        average += weight * x @ x
    assert not certificate
    assert certificate.decay is None
    assert average == pytest.approx(certificate.ratio)
    assert average > 1
    assert "does not hold" in str(certificate)


def test_the_coupled_lmi_says_that_it_covers_no_switching():
    problem = problem2()
    assert "no switching" in str(fm.certify(problem.system, problem.decrease, problem.gains, "constant"))


@pytest.mark.parametrize(("order", "ratio"), [(3, 1.0629), (4, 0.8609)])
def test_modes_without_inputs(order, ratio):
    certificate = fm.certify(parrilo_jadbabaie(0.9), last_step(order))
    assert certificate.ratio == pytest.approx(ratio, abs=5e-5)
    assert certificate.holds == (ratio < 1)


@pytest.mark.parametrize("seed", range(0, 64, 3))
def test_ratio_and_counterexample_agree_with_least_squares(seed):
    system, switching = random_plant(seed)
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(system.n_states, system.n_states))
    decrease = fm.AverageDecrease(weights=rng.dirichlet(np.ones(4)), P=root @ root.T + np.eye(len(root)))
    certificate = fm.certify(system, decrease, switching=switching)
    windows = all_windows(system, 4, switching)
    assert certificate.ratio == pytest.approx(brute_force_ratio(system, decrease, switching), 1e-6, 1e-9)
    assert certificate.sequences == len(windows)
    if not certificate.holds:
        assert tuple(certificate.counterexample_modes) in windows
        best = least_squares_value(system, decrease, certificate.counterexample_modes)
        assert np.sum((best @ certificate.counterexample_state) ** 2) == pytest.approx(certificate.ratio)


def test_dwell_time_and_transitions_together():
    switching = fm.Switching(min_dwell=2, transitions={0: [0, 1], 1: [1, 2], 2: {2, 0}})
    system, _ = random_plant(8)
    decrease = last_step(6)
    autonomous = fm.SwitchedSystem([fm.LinearSystem(mode.A, None) for mode in system.modes])
    certificate = fm.certify(system, decrease, np.zeros_like(system.modes[0].B.T), switching)
    assert certificate.sequences == len(all_windows(system, 6, switching))
    assert certificate.ratio == pytest.approx(brute_force_ratio(autonomous, decrease, switching))


def test_the_ratio_does_not_depend_on_units():
    problem, units = problem1(), np.array([1e-6, 1, 1e6])
    rescaled = fm.LinearSystem(
        problem.system.A * units[:, None] / units, 1e-5 * units[:, None] * problem.system.B
    )
    decrease = fm.AverageDecrease(weights=problem.decrease.weights, P=units**-2)
    assert fm.certify(rescaled, decrease).ratio == pytest.approx(0.640949, abs=1e-6)


def test_a_cancellation_by_luck_of_rounding_is_not_certified():
    A, B = 1e17, 3.0
    assert A + B * (-A / B) == 0  # In exact arithmetic the closed loop is 4.
    assert not fm.certify(fm.LinearSystem(A, B), last_step(1), gains=-A / B).holds


@pytest.mark.filterwarnings("error")
def test_overflow_is_a_failed_certificate():
    certificate = fm.certify(fm.LinearSystem(np.diag([1e3, 1e3]), [1, 0]), last_step(200))
    assert certificate.ratio == np.inf
    assert not certificate.holds


def test_a_time_varying_system_follows_its_schedule():
    switched = dropouts([0, 0, 1])
    stacks = ([getattr(switched.modes[i], name) for i in switched.schedule] for name in "AB")
    certificate = fm.certify(fm.TimeVaryingSystem(*stacks), last_step(4))
    assert certificate.holds
    assert certificate.sequences == 3
    assert not fm.certify(switched, last_step(4)).holds


@pytest.mark.parametrize("form", [np.ravel, np.transpose, lambda K: K.tolist(), lambda K: [K]])
def test_gains_in_any_form(form):
    problem = problem1()
    ratio = fm.certify(problem.system, problem.decrease, form(problem.gains)).ratio
    assert ratio == pytest.approx(0.935450, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: fm.certify(dropouts(), last_step(21)), ValueError, "at most 20, switching='schedule'"),
        (lambda: fm.certify(dropouts(), last_step(2000)), ValueError, "too many mode sequences"),
        (lambda: fm.certify(dropouts(), EQUAL, switching="schedule"), ValueError, "list of modes"),
        (lambda: fm.certify(dropouts(), EQUAL, switching="any"), ValueError, "switching must be one of"),
        (lambda: fm.certify(dropouts(), EQUAL, switching=3), TypeError, "min_dwell"),
        (lambda: fm.certify(cart(), EQUAL, gains=[1, 2, 3]), ValueError, r"gains .* \(1, 2\)"),
        (lambda: fm.certify(cart(), EQUAL, gains=[1, np.nan]), ValueError, "gains contains NaN"),
        (lambda: fm.certify(cart(), [0.5, 0.5]), TypeError, "decrease must be"),
        (lambda: fm.certify(np.eye(2), EQUAL), TypeError, "system must be"),
        (lambda: fm.certify(cart(), last_step(2, V=lambda x: x.T @ x)), ValueError, "check_decrease"),
        (lambda: fm.certify(cart(), last_step(2, P=np.eye(3))), ValueError, "P must have shape"),
        (lambda: fm.certify(cart(), EQUAL, constraints={"u_max": 1}), TypeError, "constraints must be"),
        (lambda: fm.Switching(min_dwell=0), ValueError, "min_dwell"),
        (lambda: fm.Switching(transitions=[[0, 1], [1, 0]]), TypeError, "transitions must map"),
        (lambda: fm.Switching(transitions={0: [1], 2: [0]}), ValueError, "one key per mode"),
        (lambda: fm.Switching(transitions={0: [1], 1: []}), ValueError, r"transitions\[1\] is empty"),
        (lambda: fm.Switching(transitions={0: [2], 1: [0]}), ValueError, "unknown mode 2"),
        (lambda: fm.Switching(min_dwell=2, transitions={0: [1], 1: [1]}), ValueError, "must list it"),
        (
            lambda: fm.certify(dropouts(), EQUAL, switching=fm.Switching(transitions={0: [0]})),
            ValueError,
            "list all 2",
        ),
        (lambda: fm.certify(dropouts(), EQUAL).gains(), ValueError, "modes is needed"),
        (lambda: fm.certify(dropouts(), EQUAL, None, "constant").gains([0, 1, 0, 1]), ValueError, "obey"),
    ],
)
def test_bad_arguments_of_certify(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_import_and_certify_need_no_heavy_library():
    script = (
        "import sys, flexmpc_casadi as fm\n"
        "fm.certify(fm.LinearSystem(2, 1), fm.AverageDecrease(weights=[1]))\n"
        "print([name for name in ('scipy', 'cvxpy', 'matplotlib', 'tqdm') if name in sys.modules])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == ("[]\n", "")
