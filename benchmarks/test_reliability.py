"""10,000 seeded feasible instances of mixed kinds, sizes of the state and units, on the compiled solver."""

from collections import Counter
from contextlib import suppress

import cvxpy
import loky
import numpy as np
from oracle import assert_sound, optimum
from random_cases import KINDS, random_case, rescaled

import flexmpc_casadi as fm

INSTANCES = 10_000
# IPOPT is the reference. The much slower cvxpy statement settles disagreements, and audits this share.
AUDITED = 0.02


def outcome(index):
    kind, rng = list(KINDS)[index % len(KINDS)], np.random.default_rng(index)
    case = random_case(kind, index)
    size = 10 ** rng.uniform(-12, 9) if rng.random() < 0.5 else 1
    units = 10 ** rng.uniform(-3, 3, len(case.x0)) if rng.random() < 0.3 and kind != "soft" else 1
    scaled = rescaled(case, size, units)
    try:
        plan = scaled.plan(scaled.controller())
        assert_sound(scaled, plan)
    except (fm.FlexMPCError, AssertionError) as error:
        return f"wrong: {kind} {index} ({type(error).__name__})"

    def agrees(reference):
        # Where the optimum is zero, both costs are solver noise.
        return abs(plan.cost / size**2 - reference) <= 1e-6 * reference + 1e-11

    right = agrees(case.plan(case.controller(solver="ipopt")).cost)
    if not right or rng.random() < AUDITED:
        # If Clarabel itself fails, IPOPT's verdict stands.
        with suppress(cvxpy.SolverError):
            right = agrees(optimum(case)[0])
    return plan.solver if right and plan.status == "optimal" else f"wrong: {kind} {index}"


def test_random_feasible_instances(results):
    with loky.ProcessPoolExecutor() as pool:
        counts = Counter(pool.map(outcome, range(INSTANCES), chunksize=250))
    wrong = [name for name in counts if name.startswith("wrong")]
    name = f"{INSTANCES:,} random feasible instances of {len(KINDS)} kinds"
    results.at_most(f"{name}: wrong", len(wrong), 0, "", ", ".join(wrong[:20]))
    handed_over = 100 * counts["ipopt"] / INSTANCES
    results.at_most(f"{name}: handed over to IPOPT", handed_over, 0.1, "%", f"{counts['ipopt']} instances")
    assert not wrong
