"""What a budget of SQP iterations costs in closed loop, and what it saves."""

import numpy as np
import pytest
from harness.nonlinear_cases import SOLVER, TIMED_CASES
from harness.results import duration

import flexmpc_casadi as fm

BUDGETS = (1, 2, 3, 5, 10)
LOOPS, STEPS, REPEATS = 20, 100, 3
# The starts, as a share of the case's spread; and the standard deviation of the pushes on each state.
NEARNESS, PUSH = 0.7, 0.003


def closed_loop(case, mpc, x0, pushes):
    """Its cost, and each solve's median time; or None if a solve has found no plan."""
    try:
        runs = [mpc.simulate(x0, STEPS, disturbance=pushes) for _ in range(REPEATS)]
    except fm.SolverError:
        return None
    return case.cost(runs[0].states, runs[0].inputs), np.median([run.solve_times for run in runs], axis=0)


@pytest.mark.parametrize("case", TIMED_CASES, ids=lambda case: case.name)
def test_real_time_mode(results, case):
    rng = np.random.default_rng(0)
    controllers = {
        budget: case.controller(solver=SOLVER, max_iterations=budget) for budget in (None, *BUDGETS)
    }
    loops = {budget: [] for budget in controllers}
    for _ in range(LOOPS):
        x0, pushes = (
            NEARNESS * rng.uniform(-case.spread, case.spread),
            PUSH * rng.normal(size=(STEPS, case.plant.n)),
        )
        for budget, mpc in controllers.items():
            loops[budget].append(closed_loop(case, mpc, x0, pushes))
    assert all(loops[None]), "a loop fails even without a budget"

    for budget, found in loops.items():
        ratios = [own[0] / full[0] for own, full in zip(found, loops[None], strict=True) if own]
        times = np.concatenate([own[1] for own in found if own] or [[np.nan]])
        detail = (
            f"worst loop {max(ratios, default=np.nan):.3f}; solves take {duration(np.median(times))}, "
            f"at worst {duration(times.max())}; {LOOPS - len(ratios)} of {LOOPS} loops end without a plan"
        )
        name = f"{case.title}, max_iterations={budget}: median cost of a loop over that without a budget"
        results.note(name, np.median(ratios or [np.nan]), detail=detail)
