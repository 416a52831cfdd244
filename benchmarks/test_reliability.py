"""10,000 seeded feasible instances of mixed kinds, sizes of the state and units, on the compiled solver.

Some go on as a sequence of solves on the same controller, each warm-started from the one before.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import cvxpy
import loky
import numpy as np
from oracle import assert_sound, optimum
from random_cases import KINDS, random_case, rescaled

import flexmpc_casadi as fm

INSTANCES = 10_000
# IPOPT is the reference. The much slower cvxpy statement settles disagreements, and audits this share.
AUDITED = 0.02
SHARE_WITH_SEQUENCE, LATER_SOLVES = 0.15, 4


class Outcome(NamedTuple):
    name: str
    is_warm: bool
    has_l1: bool
    is_right: bool
    # The solver of the plan, "infeasible", or the name of the error.
    ending: str


def ipopt_for(kind, case):
    """One controller for each kind is updated, since building one takes as long as IPOPT's solve."""
    ipopt = _first_ipopt(kind)
    ipopt.update(**case.parts())
    ipopt.reset()
    return ipopt


@cache
def _first_ipopt(kind):
    return random_case(kind, 0).controller(solver="ipopt", warm_start=False)


def solved(mpc, case, k):
    """The plan, or None if the controller finds the instance infeasible."""
    x_ref = None if case.x_ref is None else fm.Trajectory(case.x_ref)
    try:
        plan = mpc.solve(case.x0, k, x_ref=x_ref, u_prev=case.u_prev)
    except fm.InfeasibleError:
        return None
    # Along a trajectory the controller says so by relaxing the ADC.
    return None if plan.status == "relaxed" else plan


def is_optimal(cost, case, k, ipopt, is_audited):
    """An infinite cost claims that the instance is infeasible."""

    def agrees(reference):
        if np.isinf(reference) or np.isinf(cost):
            return cost == reference
        # Where the optimum is zero, both costs are solver noise.
        return abs(cost - reference) <= 1e-6 * reference + 1e-11

    right = False
    with suppress(fm.SolverError):
        plan = solved(ipopt, case, k)
        right = agrees(plan.cost if plan else np.inf)
    if not right or is_audited:
        # If Clarabel itself fails, IPOPT's verdict stands.
        with suppress(cvxpy.SolverError):
            right = agrees(optimum(case)[0])
    return right


def following(case, inputs, steps, rng):
    """The next instance and the steps to it: along the plan, near the last state, or far from it.

    It may be infeasible, and the controller must then say so.
    """
    centre = case.references()[0][0]
    deviation = case.x0 - centre
    noise = rng.normal(size=len(deviation)) * 10 ** rng.uniform(-3, -1)
    move = rng.choice(["along", "along", "near", "far"])
    # A trajectory is only as long as the horizon.
    if move == "along" and inputs is not None and case.x_ref is None:
        x, modes = case.rollout(inputs)[steps] + noise, np.roll(case.modes, -steps).tolist()
        return replace(case, x0=x, modes=modes, u_prev=inputs[steps - 1]), steps
    factor = rng.uniform(-1, 1) if move == "far" else 1
    return replace(case, x0=centre + factor * deviation + noise), 0


def outcomes(index):
    kind, rng = list(KINDS)[index % len(KINDS)], np.random.default_rng(index)
    case = random_case(kind, index)
    size = 10 ** rng.uniform(-12, 9) if rng.random() < 0.5 else 1
    units = 10 ** rng.uniform(-3, 3, len(case.x0)) if rng.random() < 0.3 and kind != "soft" else 1
    mpc, ipopt = rescaled(case, size, units).controller(), ipopt_for(kind, case)
    found, k = [], 0
    for place in range(1 + LATER_SOLVES * (rng.random() < SHARE_WITH_SEQUENCE)):
        scaled, plan = rescaled(case, size, units), None
        try:
            if plan := solved(mpc, scaled, k):
                assert_sound(scaled, plan)
                assert plan.status == "optimal"
            # The first instance is feasible by construction.
            right = (plan is not None or place > 0) and is_optimal(
                plan.cost / size**2 if plan else np.inf, case, k, ipopt, rng.random() < AUDITED
            )
            ending = plan.solver if plan else "infeasible"
        except (fm.FlexMPCError, AssertionError) as error:
            right, ending = False, type(error).__name__
        found.append(Outcome(f"{kind} {index}.{place}", place > 0, "l1" in KINDS[kind][-1], right, ending))
        case, steps = following(case, plan.inputs / size if plan else None, plan.steps if plan else 0, rng)
        k += steps
    return found


def test_reliability(results):
    with loky.ProcessPoolExecutor() as pool:
        found = [
            each for sequence in pool.map(outcomes, range(INSTANCES), chunksize=250) for each in sequence
        ]
    wrong = [f"{each.name} ({each.ending})" for each in found if not each.is_right]
    warm = [each for each in found if each.is_warm]
    name = f"{INSTANCES:,} seeded instances of {len(KINDS)} kinds and {len(warm):,} warm solves after them"
    with_l1, warm_with_l1 = (sum(each.has_l1 for each in part) for part in (found, warm))
    infeasible = sum(each.ending == "infeasible" for each in warm)
    facts = (
        f"{with_l1:,} have l1 terms, {warm_with_l1:,} of them warm; {infeasible:,} warm ones are infeasible"
    )
    results.at_most(f"{name}: wrong", len(wrong), 0, "", ", ".join(wrong[:20]) or facts)
    results.note(f"{name}: handed over to IPOPT", sum(each.ending == "ipopt" for each in found), "")
    assert not wrong
