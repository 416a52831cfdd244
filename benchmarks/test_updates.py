"""`update` of a cost weight and of a bound, against the baseline commit. The two take turns."""

import time
from dataclasses import replace
from itertools import pairwise, product
from statistics import median

import pytest
from harness.cases import Instance
from harness.plants import PAPER_CASES
from harness.reference import TOLERANCE, Reference, require_correct
from harness.results import against
from harness.timing import median_in_turns
from harness.variants import STANDARD_QUADROTOR, TIGHT_QUADROTOR
from harness.workloads import cold_starts

import flexmpc_casadi as fm

CHANGES = [
    (PAPER_CASES[1], "R"),
    *((case, name) for case in (STANDARD_QUADROTOR, TIGHT_QUADROTOR) for name in ("R", "u_max")),
]
# More values than a cache of the last one or two would hold.
FACTORS = (1.1, 1.2, 1.3, 1.4, 1.5)


def variants_that_differ(case, name):
    """The changed cases, each with an instance at which an update that was ignored would show in the cost."""
    variants = [replace(case, **{name: factor * getattr(case, name)}) for factor in FACTORS]
    references = [Reference(variant) for variant in variants]
    for start, _ in cold_starts(case):
        instances = [Instance(variant, start.x, start.k) for variant in variants]
        optima = [reference.optimum(each) for reference, each in zip(references, instances, strict=True)]
        if all(abs(after.cost / before.cost - 1) > 100 * TOLERANCE for before, after in pairwise(optima)):
            return list(zip(variants, instances, optima, strict=True))
    raise ValueError(f"{name} does not matter at any cold start of {case.title}")


@pytest.mark.parametrize(("case", "name"), CHANGES, ids=lambda part: getattr(part, "name", part))
def test_update(baseline, results, case, name, pytestconfig):
    commit = pytestconfig.getoption("baseline")
    changed = variants_that_differ(case, name)

    def timer(package, includes_solve):
        """Work that an update puts off shows in the next solve."""
        mpc = case.controller(package)

        def seconds():
            times, plans = [], []
            for variant, instance, _ in changed:
                change = {name: getattr(variant, name)}
                start = time.perf_counter()
                mpc.update(**change)
                updated = time.perf_counter()
                plans.append(mpc.solve(instance.x, instance.k))
                times.append((time.perf_counter() if includes_solve else updated) - start)
            for (variant, instance, optimum), plan in zip(changed, plans, strict=True):
                require_correct(variant, instance, plan, optimum)
            return median(times)

        return seconds

    times = median_in_turns({key: timer(*key) for key in product((fm, baseline), (False, True))})
    now, before = times[fm, False], times[baseline, False]
    title = f"{case.title}: speed-up of update({name}=...)"
    results.note(f"{title} over {commit}", before / now, detail=against(now, before))
    now, before = times[fm, True], times[baseline, True]
    results.note(f"{title} with the next solve over {commit}", before / now, detail=against(now, before))
