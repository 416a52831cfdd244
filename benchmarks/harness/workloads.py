"""The instances that every solver gets, each with its reference optimum."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np

from .cases import Case, Instance
from .reference import Optimum, Reference

Workload = list[tuple[Instance, Optimum]]

_SEED = 0
_MOST_DRAWS = 1000


@cache
def shared_controller(case: Case, solver: str) -> Any:
    """Large controllers take seconds to build. Whoever uses one resets it first."""
    return case.controller(solver=solver)


@cache
def closed_loops(case: Case) -> Workload:
    """What our default controller meets in closed loops, in order. A loop ends if it turns infeasible."""
    mpc, reference = shared_controller(case, "auto"), Reference(case)
    starts = chain([case.x0], (instance.x for instance, _ in _random_feasible(case, reference, _SEED)))
    workload = []
    for x in islice(starts, case.loops):
        mpc.reset()
        k = 0
        while k < case.loop_steps and np.linalg.norm(x) > 0:
            instance = Instance(case, x, k, continues=k > 0)
            if (optimum := reference.optimum(instance)) is None:
                break
            workload.append((instance, optimum))
            plan = mpc.solve(x, k)
            x, k = case.roll_out(x, k, plan.inputs[: plan.steps])[-1], k + plan.steps
    return workload


@cache
def cold_starts(case: Case) -> Workload:
    """Unrelated random states, at every place in the schedule."""
    return list(islice(_random_feasible(case, Reference(case), _SEED + 1), case.cold_instances))


WORKLOADS = {"loop": closed_loops, "cold": cold_starts}


def _random_feasible(case: Case, reference: Reference, seed: int) -> Iterator[tuple[Instance, Optimum]]:
    random = np.random.default_rng(seed)
    for draw in range(_MOST_DRAWS):
        instance = Instance(case, random.uniform(-case.spread, case.spread), draw % len(case.modes))
        if (optimum := reference.optimum(instance)) is not None:
            yield instance, optimum
    raise ValueError(f"too few of {_MOST_DRAWS} random states of {case.title} are feasible")
