"""From the constructor to the first answer, in a new process with an empty compile cache."""

from dataclasses import replace

import pytest
from harness.footprint import our_footprint, peer_footprint
from harness.options import unwanted_solvers
from harness.variants import FLEXIBLE_CASES, STANDARD_CASES, STANDARD_QUADROTOR, TIGHT_QUADROTOR
from harness.workloads import cold_starts
from peers import FLEXIBLE_STEP_PEERS, STANDARD_PEERS
from peers.base import UnavailableError

MOST_STATES_WITH_GOAL = 12
PEERS = [(kind, STANDARD_QUADROTOR) for kind in STANDARD_PEERS if kind.key != "daqp_core"]
PEERS += [(kind, TIGHT_QUADROTOR) for kind in FLEXIBLE_STEP_PEERS if kind not in STANDARD_PEERS]


def feasible(case):
    """The start in a plant file need not be feasible under the ADC."""
    return replace(case, x0=cold_starts(case)[0][0].x)


def memory_of(footprint):
    growth, peak = footprint.memory / 1e6, footprint.peak_memory / 1e6
    return f"memory grew by {growth:.0f} MB; peak {peak:.0f} MB with any compiler"


@pytest.mark.parametrize("case", [*STANDARD_CASES, *FLEXIBLE_CASES], ids=lambda case: case.name)
def test_first_use(results, case):
    footprint, name = our_footprint(feasible(case), "auto"), f"{case.title}: first use"
    if case.n <= MOST_STATES_WITH_GOAL:
        results.at_most(name, footprint.build_time, 5, "s", memory_of(footprint))
    else:
        results.note(name, footprint.build_time, "s", memory_of(footprint))


@pytest.mark.parametrize(("kind", "case"), PEERS, ids=[kind.key for kind, _ in PEERS])
def test_first_use_of_peer(results, kind, case):
    if kind.key in unwanted_solvers():
        pytest.skip("named in BENCH_WITHOUT")
    try:
        kind.require_packages()
        footprint = peer_footprint(kind, feasible(case), kind.formulations(case)[0])
    except UnavailableError as error:
        pytest.skip(str(error))
    results.note(f"{case.title}: first use of {kind.title}", footprint.build_time, "s", memory_of(footprint))
