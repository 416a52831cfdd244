"""Time per solve: our solvers and the peers take turns on the same instances."""

from collections import Counter
from functools import partial

import pytest
from harness.options import unwanted_solvers
from harness.plants import CHAIN, PAPER_CASES
from harness.results import Entrant
from harness.timing import replay_ours, replay_peer, take_turns
from harness.tuning import best_setup, configured
from harness.variants import FLEXIBLE_CASES, STANDARD_CASES, STANDARD_QUADROTOR, TIGHT_QUADROTOR
from harness.workloads import WORKLOADS, shared_controller, workload_names
from peers import FLEXIBLE_STEP_PEERS, STANDARD_PEERS
from peers.base import UnavailableError

OUR_TITLES = {"auto": "flexmpc", "fatrop": "flexmpc, Fatrop", "ipopt": "flexmpc, IPOPT"}
# These take milliseconds and are never the fastest, so they enter only a few contests.
NLP_SOLVERS, SLOW_ON_CHAIN = {"fatrop", "ipopt", "opti", "dompc"}, {"ecos", "qoco"}
NLP_CONTESTS = [(case, "loop") for case in (*PAPER_CASES, STANDARD_QUADROTOR, TIGHT_QUADROTOR)]
CONTESTS = [
    pytest.param(case, workload, id=f"{case.name}-{workload}")
    for case in [*STANDARD_CASES, *FLEXIBLE_CASES]
    for workload in workload_names(case)
]


@pytest.mark.filterwarnings(r"ignore:\s*casadi. a numpy function:FutureWarning")  # raised inside do-mpc
@pytest.mark.parametrize(("case", "workload_name"), CONTESTS)
def test_solve(results, case, workload_name):
    workload = WORKLOADS[workload_name](case)
    results.add_workload(case, workload_name, workload)
    absent = unwanted_solvers() | (SLOW_ON_CHAIN if case is CHAIN else set())
    if (case, workload_name) not in NLP_CONTESTS:
        absent |= NLP_SOLVERS
    ours = {key: shared_controller(case, key, workload_name) for key in OUR_TITLES if key not in absent}
    replays = {key: partial(replay_ours, case, mpc) for key, mpc in ours.items()}
    entrants = {}
    for kind in STANDARD_PEERS if case.is_standard else FLEXIBLE_STEP_PEERS:
        if kind.key in unwanted_solvers():
            results.leave_out(f"{kind.title}: named in BENCH_WITHOUT")
        if kind.key not in absent and (setup := tuned(results, kind, case, workload)):
            replays[kind.key] = partial(replay_peer, case, configured(kind, case, setup))
            entrants[kind.key] = Entrant(
                kind.key, kind.title, f"{setup}{kind.describe_build()}", is_ours=False
            )

    for key, samples in take_turns(replays, workload).items():
        entrant = our_entrant(key, ours[key], samples) if key in ours else entrants[key]
        results.add_row(case, workload_name, entrant, samples)


def our_entrant(key, mpc, samples):
    counts = Counter(sample.solver for sample in samples)
    shares = ", ".join(f"{name} {count / len(samples):.1%}" for name, count in counts.most_common())
    return Entrant(key, OUR_TITLES[key], f"{mpc.backend}; solved by {shares}", is_ours=True)


def tuned(results, kind, case, workload):
    """The peer's best setup, or None if it cannot take part."""
    try:
        setup, obstacles = best_setup(kind, case, workload)
    except UnavailableError as error:
        setup, obstacles = None, [error]
    for obstacle in obstacles:
        results.leave_out(f"{kind.title} on {case.title}: {obstacle}")
    return setup
