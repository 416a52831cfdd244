"""2,000 seeded nonlinear instances that IPOPT solves, each plan checked on a rollout in NumPy."""

from collections import Counter
from itertools import islice
from typing import NamedTuple

from harness.nonlinear_cases import SOLVER, TOLERANCE
from harness.nonlinear_instances import KINDS, mixed_trials, prepare

import flexmpc_casadi as fm

INSTANCES = 2000


class Outcome(NamedTuple):
    kind: str
    name: str
    is_warm: bool
    faults: list[str]
    # The solver of the plan, or None without one.
    solver: str | None
    # The cost over IPOPT's, less 1.
    excess: float


def outcomes(kind, count):
    mpc = kind.controller(solver=SOLVER)
    for case, x, k, continues, reference in islice(mixed_trials(kind), count):
        if not continues:
            prepare(mpc, case)
        try:
            plan = mpc.solve(x, k)
            result = case.faults(x, plan), plan.solver, plan.cost / reference.cost - 1
        except fm.SolverError:
            result = [], None, 0.0
        yield Outcome(kind.name, f"{case.name} at k = {k}", continues, *result)


def by_kind(part):
    kinds = ", ".join(f"{kind} {count}" for kind, count in Counter(each.kind for each in part).most_common())
    return f"{kinds}; {sum(each.is_warm for each in part)} of them warm" if part else ""


def test_reliability(results):
    counts = [len(range(place, INSTANCES, len(KINDS))) for place in range(len(KINDS))]
    found = [each for kind, count in zip(KINDS, counts, strict=True) for each in outcomes(kind, count)]
    name = f"{len(found):,} seeded nonlinear instances of {len(KINDS)} kinds"
    wrong = [f"{each.name} ({', '.join(each.faults)})" for each in found if each.faults]
    facts = f"{sum(each.is_warm for each in found):,} are warm"
    results.at_most(f"{name}: plans that fail the check", len(wrong), 0, "", ", ".join(wrong[:20]) or facts)
    unsolved = [each for each in found if each.solver is None]
    results.at_most(f"{name}: without a plan", len(unsolved), 0, "", by_kind(unsolved))
    handed = [each for each in found if each.solver not in (SOLVER, None)]
    results.at_most(f"{name}: handed over", 100 * len(handed) / len(found), 2, "%", by_kind(handed))
    for word, sign in (("cheaper", -1), ("dearer", 1)):
        part = [each for each in found if sign * each.excess > TOLERANCE]
        most = f"; by up to {max(abs(each.excess) for each in part):.2%}" if part else ""
        results.note(
            f"{name}: {word} than IPOPT's plan", 100 * len(part) / len(found), "%", by_kind(part) + most
        )
    assert not wrong
