"""Time per solve: our solvers and the peers on the same instances."""

from collections import Counter
from functools import partial

import pytest
from harness.footprint import our_footprint, peer_footprint
from harness.options import plant_file
from harness.plants import CHAIN, PAPER_CASES, QUADROTOR, plant_from_file, standard_quadrotor
from harness.results import Entrant
from harness.timing import replay_ours, replay_peer, sample_passes
from harness.tuning import best_setup, configured
from harness.workloads import WORKLOADS, shared_controller
from peers import FLEXIBLE_STEP_PEERS, STANDARD_PEERS
from peers.base import UnavailableError

OUR_TITLES = {"auto": "flexmpc", "fatrop": "flexmpc, Fatrop", "ipopt": "flexmpc, IPOPT"}
CASES = [*PAPER_CASES, QUADROTOR, CHAIN, standard_quadrotor()]
if plant_file():
    CASES.append(plant_from_file(plant_file()))


def contests():
    """Solvers that are compared run next to each other, so that a drifting machine treats them alike."""
    for case in CASES:
        peers = STANDARD_PEERS if case.weights is None else FLEXIBLE_STEP_PEERS
        for workload in WORKLOADS:
            for solver in [*OUR_TITLES, *peers]:
                key = getattr(solver, "key", solver)
                yield pytest.param(case, workload, solver, id=f"{case.name}-{workload}-{key}")


@pytest.mark.filterwarnings(r"ignore:\s*casadi. a numpy function:FutureWarning")  # raised inside do-mpc
@pytest.mark.parametrize(("case", "workload_name", "solver"), list(contests()))
def test_solve(benchmark, results, case, workload_name, solver):
    workload = WORKLOADS[workload_name](case)
    results.add_workload(case, workload_name, workload)
    benchmark.group = f"{case.name}-{workload_name}: wall time of a pass over all instances"
    if solver in OUR_TITLES:
        measured = measure_ours(benchmark, case, workload, solver)
    else:
        measured = measure_peer(benchmark, results, case, workload, solver)
    results.add_row(case, workload_name, *measured)


def measure_ours(benchmark, case, workload, solver):
    mpc = shared_controller(case, solver)
    samples = sample_passes(benchmark, partial(replay_ours, case, mpc), workload)
    counts = Counter(sample.solver for sample in samples)
    shares = ", ".join(f"{name} {count / len(samples):.1%}" for name, count in counts.most_common())
    entrant = Entrant(solver, OUR_TITLES[solver], f"{mpc.backend}; solved by {shares}", is_ours=True)
    return entrant, samples, our_footprint(case, solver)


def measure_peer(benchmark, results, case, workload, kind):
    try:
        setup, obstacles = best_setup(kind, case, workload)
    except UnavailableError as error:
        results.leave_out(f"{kind.title} on {case.title}: {error}")
        pytest.skip(str(error))
    for obstacle in obstacles:
        results.leave_out(f"{kind.title} on {case.title}: {obstacle}")
    peer = configured(kind, case, setup)
    samples = sample_passes(benchmark, partial(replay_peer, case, peer), workload)
    entrant = Entrant(kind.key, kind.title, str(setup), is_ours=False)
    return entrant, samples, peer_footprint(kind, case, setup.formulation)
