"""500 loops with noise and model error, under standard MPC and both FlexMPC forms. `-s` shows the table."""

from typing import NamedTuple

import numpy as np
import pytest
from harness.noisy_loops import FAMILIES, FORMS, STEPS, drawn

import flexmpc_casadi as fm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SEEDS = range(50)
# Shares of the largest distance from the set-point that a loop is given, by its start or by a change.
DIVERGED, NEAR = 100, 0.25
HEADER = (
    "family            form      lost  raises  only it  cost: median  worst  violation  standard's  certified"
)


class Outcome(NamedTuple):
    """`lost` is how, or empty. `certified` is the share of the solves."""

    lost: str
    cost: float = np.nan
    violation: float = np.nan
    certified: float = 0


def outcome(loop, form):
    """A loop is lost if it raises, also in the design; if a state diverges; or if it is far, which is
    that the root mean square of its error over the last fifth is not near."""
    try:
        run = loop.run(form)
    except (fm.FlexMPCError, ValueError) as error:
        return Outcome(f"raises {type(error).__name__}")
    errors = np.linalg.norm(loop.errors(run), axis=1)
    set_points = np.atleast_2d(loop.given.get("y_ref", loop.given.get("x_ref", 0)))
    size = np.linalg.norm(np.diff(set_points, axis=0), axis=1).max(initial=errors[0])
    if not np.abs(run.states).max() <= DIVERGED * size:
        return Outcome("diverges")
    lost = "is far" if np.sqrt(np.mean(errors[-STEPS // 5 :] ** 2)) > NEAR * size else ""
    return Outcome(
        lost, loop.cost(run), loop.violation(run), 0 if form == "standard" else run.certified.mean()
    )


def print_rows(title, loops):
    """Costs, violations and the certified share are of the loops that the form and standard MPC both hold."""
    for form in FORMS:
        pairs = [(each[form], each["standard"]) for each in loops]
        held = [(own, standard) for own, standard in pairs if not own.lost and not standard.lost]
        ratios = [own.cost / standard.cost for own, standard in held] or [np.nan]
        violation, standards = (max((pair[i].violation for pair in held), default=np.nan) for i in (0, 1))
        print(
            f"{title:18}{form:9}{sum(bool(own.lost) for own, _ in pairs):5}"
            f"{sum(own.lost.startswith('raises') for own, _ in pairs):8}"
            f"{sum(bool(own.lost) and not standard.lost for own, standard in pairs):9}"
            f"{np.median(ratios):14.3f}{max(ratios):7.2f}{violation:11.1%}{standards:12.1%}"
            f"{np.mean([own.certified for own, _ in held] or [np.nan]):11.0%}"
        )


def test_lost_loops():
    print(f"\n{HEADER}")
    loops = {}
    for family in FAMILIES:
        found = [{form: outcome(drawn(family, seed), form) for form in FORMS} for seed in SEEDS]
        print_rows(family.__name__, found)
        loops |= {f"{family.__name__} {seed}": each for seed, each in zip(SEEDS, found, strict=True)}
    print_rows("all", loops.values())

    held = {
        name: (each["usual"], each["standard"]) for name, each in loops.items() if not each["standard"].lost
    }
    for name, (usual, standard) in held.items():
        ratio, added = usual.cost / standard.cost, usual.violation - standard.violation
        if usual.lost or ratio > 1.05 or added > 1e-3:
            print(f"{name}: the usual form {usual.lost or 'holds'}; cost {ratio:.2f}, violation {added:+.1%}")
    assert not [name for name, (usual, _) in held.items() if usual.lost]
