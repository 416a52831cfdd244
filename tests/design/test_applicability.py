"""Which controllers and mode windows a certificate covers."""

from itertools import product

import casadi as ca
import numpy as np
import pytest
from design_oracles import admissible, cart, dropouts, random_plant

import flexmpc_casadi as fm
from flexmpc_casadi.design.applicability import objection
from flexmpc_casadi.design.mode_sequences import covers_any_modes, covers_modes

BOUNDS = fm.Constraints(-1, 1)
WEIGHTS = [0, 0, 0, 1]
NO_TWO_LOSSES = fm.Switching(transitions={0: [0, 1], 1: [0]})


def complaint(system=None, constraints=BOUNDS, horizon=9, **changes):
    """What a certificate for the lossy plant has against a controller that differs from it as given."""
    stated = {"weights": WEIGHTS, "epsilon": 0.1}
    certificate = fm.certify(
        dropouts(), fm.AverageDecrease(**stated), None, NO_TWO_LOSSES, constraints=BOUNDS
    )
    decrease = fm.AverageDecrease(**(stated | changes))
    return objection(certificate, system or dropouts(), decrease, constraints, horizon)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"horizon": 4},
        {"P": 1},
        {"constraints": None},
        {"constraints": fm.Constraints(-1, 0.5)},
        {"constraints": fm.Constraints()},
        {"constraints": fm.Constraints([-1], [1], x_max=2, soft=1)},
        {"system": dropouts([0, 0, 1])},
        {"system": dropouts(lambda k: 1)},
    ],
)
def test_covered_controllers(changes):
    assert complaint(**changes) is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"system": cart()}, "another system"),
        ({"system": fm.SwitchedSystem(dropouts().modes[::-1])}, "another system"),
        ({"system": fm.TimeVaryingSystem(lambda k: np.eye(2), [0, 1])}, "another system"),
        ({"system": fm.SwitchedSystem([fm.NonlinearSystem(lambda x, u: x + u, 2, 1)] * 2)}, "another system"),
        ({"system": dropouts([1, 0, 0, 1])}, "schedule does not obey"),
        ({"weights": [0, 0, 0.5, 0.5]}, "other weights"),
        ({"epsilon": 0.2}, "another epsilon"),
        ({"P": [1, 2]}, "another P"),
        ({"V": ca.sumsqr}, "your own V"),
        ({"alpha": ca.sumsqr, "epsilon": None}, "your own V or alpha"),
        ({"horizon": 3}, "horizon"),
        ({"constraints": fm.Constraints(-1, 1, x_max=5)}, "not made for these constraints"),
        ({"constraints": fm.Constraints(-1, 1, du_max=1)}, "not made for these constraints"),
        ({"constraints": fm.Constraints(-1, 1, path=lambda x, u: u)}, "not made for these constraints"),
    ],
)
def test_controllers_that_are_not_covered(changes, words):
    assert words in complaint(**changes)


def test_a_failed_or_unconstrained_certificate_does_not_stretch():
    decrease = fm.AverageDecrease(weights=WEIGHTS)
    assert "does not hold" in objection(fm.certify(dropouts(), decrease), dropouts(), decrease, None, 4)
    assert "these constraints" in objection(fm.certify(cart(), decrease), cart(), decrease, BOUNDS, 4)


@pytest.mark.parametrize(
    ("schedule", "covered"),
    [([0, 1, 0], True), ([0, 0, 1] * 2, True), ([0, 0, 1, 0, 0, 1, 0], False), ([0], False)],
)
def test_a_schedule_covers_its_own_shifts_only(schedule, covered):
    decrease = fm.design_weights(dropouts([0, 0, 1]), switching="schedule")
    assert (objection(decrease.certificate, dropouts(schedule), decrease, None, 20) is None) == covered


@pytest.mark.parametrize(
    "switching",
    ["arbitrary", "constant", "schedule", fm.Switching(), fm.Switching(min_dwell=3), NO_TWO_LOSSES],
)
def test_covered_windows_are_the_admissible_ones(switching):
    system = fm.SwitchedSystem(random_plant(4)[0].modes, [0, 1, 1, 0, 1])
    certificate = fm.certify(system, fm.AverageDecrease(weights=WEIGHTS), switching=switching)
    windows = list(product(range(2), repeat=7))
    expected = [admissible(window, switching, system.schedule) for window in windows]
    assert [covers_modes(certificate, np.array(window)) for window in windows] == expected
    assert covers_any_modes(certificate) == all(expected)
