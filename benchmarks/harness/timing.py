"""Solve a workload in order, time each solve, and check each answer outside the timer."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from peers import Peer

from .cases import Case
from .reference import TOLERANCE, cost_error, require_correct
from .workloads import Workload

_SECONDS_PER_SOLVER = 0.5
_MOST_PASSES = 20


class Sample(NamedTuple):
    """One solve. Times are in seconds."""

    wall_time: float
    own_time: float
    iterations: int
    is_right: bool
    solver: str


def replay_ours(case: Case, mpc: Any, workload: Workload) -> Iterator[Sample]:
    """Solves everything at once. Each answer is checked when its sample is taken; a wrong one fails."""
    solve, clock, timed = mpc.solve, time.perf_counter, []
    for instance, _ in workload:
        if not instance.continues:
            mpc.reset()
        x, k = instance.x, instance.k
        start = clock()
        plan = solve(x, k)
        timed.append((clock() - start, plan))

    def samples() -> Iterator[Sample]:
        for (instance, optimum), (seconds, plan) in zip(workload, timed, strict=True):
            require_correct(case, instance, plan, optimum)
            yield Sample(seconds, plan.solve_time, plan.iterations, True, plan.solver)

    return samples()


def replay_peer(case: Case, peer: Peer, workload: Workload) -> Iterator[Sample]:
    """Like `replay_ours`, but a wrong answer is only marked."""
    timed = []
    for instance, _ in workload:
        if not instance.continues:
            peer.reset()
        start = time.perf_counter()
        answer = peer.solve(instance)
        timed.append((time.perf_counter() - start, answer))

    def samples() -> Iterator[Sample]:
        for (instance, optimum), (seconds, answer) in zip(workload, timed, strict=True):
            is_right = cost_error(case, instance, answer.path, optimum) <= TOLERANCE
            yield Sample(seconds, answer.own_time, answer.iterations, is_right, peer.key)

    return samples()


def sample_passes(
    benchmark: Any, replay: Callable[[Workload], Iterable[Sample]], workload: Workload
) -> list[Sample]:
    """Warm up, then as many passes as fit the time allowed. pytest-benchmark times whole passes."""
    gc.collect()
    gc.freeze()  # or the worst time would be that of the garbage collector on pytest's own objects
    seconds_per_pass = len(workload) * median_wall_time(replay(first_few(workload)))
    passes = int(np.clip(_SECONDS_PER_SOLVER / seconds_per_pass, 1, _MOST_PASSES))
    unchecked: list[Iterable[Sample]] = []
    benchmark.pedantic(lambda: unchecked.append(replay(workload)), rounds=passes)
    return [sample for one_pass in unchecked for sample in one_pass]


def first_few(workload: Workload) -> Workload:
    return workload[: max(2, len(workload) // 10)]


def median_wall_time(samples: Iterable[Sample]) -> float:
    return float(np.median([sample.wall_time for sample in samples]))


def median_own_time(samples: Iterable[Sample]) -> float:
    return float(np.median([sample.own_time for sample in samples]))
