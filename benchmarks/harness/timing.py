"""Solve a workload in order, time each solve, and check each answer outside the timer."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
from peers import Peer

from .cases import Case
from .reference import TOLERANCE, cost_error, require_correct
from .workloads import Workload

_SECONDS_PER_SOLVER = 0.5
_ROUNDS = 15


class Sample(NamedTuple):
    """One solve. Times are in seconds."""

    wall_time: float
    own_time: float
    iterations: int
    is_right: bool
    solver: str


Key = TypeVar("Key")
Replay = Callable[[Workload], Iterable[Sample]]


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
            is_right = cost_error(case, instance, peer.path(instance, answer.solution), optimum) <= TOLERANCE
            yield Sample(seconds, answer.own_time, answer.iterations, is_right, peer.key)

    return samples()


def take_turns(replays: dict[str, Replay], workload: Workload) -> dict[str, list[Sample]]:
    """Passes over the workload, one solver after the other. Slow ones sit some rounds out."""
    samples: dict[str, list[Sample]] = {key: [] for key in replays}
    rounds = {}
    for key, replay in replays.items():
        seconds = len(workload) * median_wall_time(replay(first_few(workload)))
        passes = int(np.clip(_SECONDS_PER_SOLVER / seconds, 1, _ROUNDS))
        rounds[key] = {int((index + 0.5) * _ROUNDS / passes) for index in range(passes)}
    for current in range(_ROUNDS):
        for key, replay in replays.items():
            if current in rounds[key]:
                with without_collector():
                    replay(first_few(workload))  # the solver before has filled the caches
                    one_pass = replay(workload)
                samples[key] += one_pass
    return samples


def median_in_turns(timers: dict[Key, Callable[[], float]], seconds: float = 1) -> dict[Key, float]:
    """The median of what each timer returns, over at least five rounds."""
    rounds, end = [], time.perf_counter() + seconds
    while len(rounds) < 5 or time.perf_counter() < end:
        with without_collector():
            rounds.append([timer() for timer in timers.values()])
    return dict(zip(timers, np.median(rounds, axis=0).tolist(), strict=True))


@contextmanager
def without_collector() -> Iterator[None]:
    """Or the worst times would be those of Python's garbage collector on the answers that are kept."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def first_few(workload: Workload) -> Workload:
    return workload[: max(2, len(workload) // 10)]


def median_wall_time(samples: Iterable[Sample]) -> float:
    return float(np.median([sample.wall_time for sample in samples]))
