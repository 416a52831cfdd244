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
# As a share of each input's largest value in the plan. Without it a shifted plan would be nearly exact.
_INPUT_NOISE = 0.02


@cache
def shared_controller(case: Case, solver: str, workload: str = "loop") -> Any:
    """Large controllers take seconds to build. Whoever uses one resets it first."""
    return case.controller(solver=solver, warm_start=workload != "cold")


@cache
def closed_loops(case: Case) -> Workload:
    """What our default controller meets in closed loops, in order. A loop ends if it turns infeasible."""
    mpc, reference = shared_controller(case, "auto"), _reference(case)
    starts = chain([case.x0], (instance.x for instance, _ in _random_starts(case, _SEED)))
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
def kicked_loop(case: Case) -> Workload:
    """One long loop with noise on the inputs, kicked to a random state whenever no bound would be active."""
    mpc, random = shared_controller(case, "auto"), np.random.default_rng(_SEED + 2)
    kicks = _random_starts(case, _SEED + 3, needs_bound=True)
    mpc.reset()
    workload = [next(kicks)]
    while len(workload) < case.kicked_solves:
        last = workload[-1][0]
        plan = mpc.solve(last.x, last.k)
        inputs, k = plan.inputs[: plan.steps], last.k + plan.steps
        noise = _INPUT_NOISE * np.abs(plan.inputs).max(axis=0) * random.normal(size=inputs.shape)
        instance = Instance(case, case.roll_out(last.x, last.k, inputs + noise)[-1], k, continues=True)
        optimum = _optimum_if_clear(case, instance)
        if optimum is None or not optimum.active_bounds:
            # The kick's optimum holds at any k, since only plants with one mode have bounds.
            kick, optimum = next(kicks)
            instance = Instance(case, kick.x, k, continues=True, is_kicked=True)
        workload.append((instance, optimum))
    return workload


@cache
def cold_starts(case: Case) -> Workload:
    """Unrelated random states, at every place in the schedule."""
    return list(islice(_random_starts(case, _SEED + 1), case.cold_instances))


WORKLOADS = {"loop": closed_loops, "kicked": kicked_loop, "cold": cold_starts}
WORKLOAD_TITLES = {"loop": "closed loop", "kicked": "kicked loop", "cold": "cold starts"}


def workload_names(case: Case) -> list[str]:
    return [name for name in WORKLOADS if name != "kicked" or case.kicked_solves]


_reference = cache(Reference)


def _optimum_if_clear(case: Case, instance: Instance) -> Optimum | None:
    """At the very edge of the feasible states the reference cannot tell, and another state is drawn."""
    try:
        return _reference(case).optimum(instance)
    except ArithmeticError:
        return None


def _random_starts(case: Case, seed: int, needs_bound: bool = False) -> Iterator[tuple[Instance, Optimum]]:
    random, found, misses = np.random.default_rng(seed), 0, 0
    while misses < _MOST_DRAWS:
        instance = Instance(case, random.uniform(-case.spread, case.spread), found % len(case.modes))
        optimum = _optimum_if_clear(case, instance)
        if (
            optimum is None
            or ((needs_bound or case.is_tight) and not optimum.active_bounds)
            or (case.is_tight and not case.is_standard and not optimum.decrease_is_active)
        ):
            misses += 1
        else:
            found, misses = found + 1, 0
            yield instance, optimum
    raise ValueError(f"none of {_MOST_DRAWS} random states of {case.title} is feasible and active as needed")
