"""`solve` with a reference or with announced modes, against the plain solve of the same problem."""

import time
from functools import partial

import numpy as np
import pytest
from harness.plants import PAPER_CASES
from harness.reference import TOLERANCE
from harness.results import against
from harness.timing import median_in_turns
from harness.variants import STANDARD_QUADROTOR, TIGHT_QUADROTOR
from harness.workloads import WORKLOAD_TITLES, WORKLOADS, closed_loops

import flexmpc_casadi as fm

# Position and yaw. The quadrotor hovers at any of their values, and no bound holds them.
OUTPUTS = np.eye(12)[[0, 1, 2, 5]]
# A smaller deviation from a set-point of size 1 would lose the digits that the check needs.
SMALLEST_STATE = 1e-6


def median_time(mpc, calls):
    """A call is (x, k, the further arguments, whether it continues a loop, the right cost)."""
    solve, clock, times, plans = mpc.solve, time.perf_counter, [], []
    for x, k, arguments, continues, _ in calls:
        if not continues:
            mpc.reset()
        start = clock()
        plan = solve(x, k, **arguments)
        times.append(clock() - start)
        plans.append(plan)
    np.testing.assert_allclose([plan.cost for plan in plans], [call[-1] for call in calls], rtol=TOLERANCE)
    return np.median(times)


def plain_calls(workload):
    return [(each.x, each.k, {}, each.continues, optimum.cost) for each, optimum in workload]


def compare(results, title, mpc, plain, others):
    times = median_in_turns(
        {name: partial(median_time, mpc, calls) for name, calls in {"plain": plain, **others}.items()}
    )
    for name in others:
        detail = against(times[name], times["plain"])
        results.note(
            f"{title}: solve with {name} over the plain solve", times[name] / times["plain"], detail=detail
        )


@pytest.mark.parametrize("workload_name", ["loop", "kicked"])
@pytest.mark.parametrize("case", [STANDARD_QUADROTOR, TIGHT_QUADROTOR], ids=lambda case: case.name)
def test_reference_argument(results, case, workload_name):
    """The states move with the set-point, so the problem stays the same."""
    mpc = case.controller()
    mpc.update(system=fm.LinearSystem(*case.modes[0], C=OUTPUTS))
    plain = plain_calls(pair for pair in WORKLOADS[workload_name](case) if pair[0].size > SMALLEST_STATE)
    moving = np.random.default_rng(0).uniform(-1, 1, (len(plain), len(OUTPUTS)))
    others = {
        f"{kind} {name}": [
            (x + y @ OUTPUTS, k, {name: y @ OUTPUTS if name == "x_ref" else y.copy()}, *rest)
            for (x, k, _, *rest), y in zip(plain, targets, strict=True)
        ]
        for name in ("x_ref", "y_ref")
        for kind, targets in (("a fixed", [moving[0]] * len(plain)), ("an ever new", moving))
    }
    compare(results, f"{case.title}, {WORKLOAD_TITLES[workload_name]}", mpc, plain, others)


def test_modes_argument(results):
    case = PAPER_CASES[1]
    plain, count = plain_calls(closed_loops(case)), len(case.modes)
    scheduled = [(x, k, {"modes": (k + np.arange(case.horizon)) % count}, *rest) for x, k, _, *rest in plain]
    # Other modes make another problem, whose cost IPOPT supplies.
    ipopt, random = case.controller(solver="ipopt"), np.random.default_rng(0)
    drawn = [
        (x, k, {"modes": modes}, continues, ipopt.solve(x, k, modes).cost)
        for (x, k, _, continues, _), modes in zip(
            plain, random.integers(count, size=(len(plain), case.horizon)), strict=True
        )
    ]
    others = {"the schedule's modes announced": scheduled, "random modes announced": drawn}
    compare(results, f"{case.title}, closed loop", case.controller(), plain, others)
