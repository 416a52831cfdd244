"""Our IPOPT path against IPOPT under Opti, in closed loop on every linear case."""

from functools import partial

import numpy as np
import pytest
from harness.results import against, duration
from harness.timing import replay_ours, replay_peer, take_turns
from harness.tuning import best_setup, configured
from harness.variants import FLEXIBLE_CASES, STANDARD_CASES
from harness.workloads import closed_loops
from peers import Opti

SOLVES = 60


@pytest.mark.parametrize("case", [*STANDARD_CASES, *FLEXIBLE_CASES], ids=lambda case: case.name)
def test_ipopt_against_opti(results, case):
    workload = closed_loops(case)[:SOLVES]
    setup = best_setup(Opti, case, workload)[0]
    replays = {
        "ours": partial(replay_ours, case, case.controller(solver="ipopt")),
        "opti": partial(replay_peer, case, configured(Opti, case, setup)),
    }
    ours, opti = take_turns(replays, workload).values()
    own, with_python = (np.median([each.wall_time for each in samples]) for samples in (ours, opti))
    alone = np.median([each.own_time for each in opti])
    detail = f"{against(own, alone)}; with Opti's own work {duration(with_python)}; {setup}"
    results.at_most(f'{case.title}: solver="ipopt" over IPOPT under Opti', own / alone, 1, detail=detail)
