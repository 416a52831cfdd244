"""Build time and memory, each measured in a new process with an empty compile cache."""

from __future__ import annotations

import multiprocessing
import os
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from peers import Peer

from .cases import Case, Instance
from .tuning import configured, first_setup


class Footprint(NamedTuple):
    """From nothing to the first answer, in seconds and bytes, imports aside.

    `memory` is the growth of the process. `peak_memory` is the peak of the whole process plus that
    of its largest child, the compiler, and so an upper bound.
    """

    build_time: float
    memory: int
    peak_memory: int


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as process:
        result = process.submit(_with_cache, folder, function, *arguments).result()
        # What was compiled there need not be compiled again here.
        if own_cache := os.environ.get("FLEXMPC_CACHE"):
            shutil.copytree(folder, own_cache, dirs_exist_ok=True, copy_function=_copy_if_new)
    return result


@cache
def our_footprint(case: Case, solver: str) -> Footprint:
    return in_new_process(_first_use_of_ours, case, solver)


@cache
def peer_footprint(kind: type[Peer], case: Case, formulation: str) -> Footprint:
    return in_new_process(_first_use_of_peer, kind, case, formulation)


def memory_while_stepping(case: Case, steps: int) -> list[int]:
    """The size of the process after each tenth of `steps` calls of ``step``."""
    mpc, sizes, x = case.controller(), [], case.x0
    for k in range(steps):
        # Push the plant now and then, or most calls would meet the trivial state 0.
        x = case.x0 if k % case.loop_steps == 0 else x
        A, B = case.matrices(k)
        x = A @ x + B @ mpc.step(x)
        if (k + 1) % (steps // 10) == 0:
            assert np.linalg.norm(x) < np.linalg.norm(case.x0), "the loop does not converge"
            sizes.append(_resident())
    return sizes


def _copy_if_new(source: str, destination: str) -> None:
    """Writing over a library that is loaded would crash this process."""
    if not Path(destination).exists():
        shutil.copy2(source, destination)


def _with_cache(folder: str, function: Callable[..., Any], *arguments: Any) -> Any:
    os.environ["FLEXMPC_CACHE"] = folder
    return function(*arguments)


def _first_use_of_ours(case: Case, solver: str) -> Footprint:
    before, start = _resident(), time.perf_counter()
    mpc = case.controller(solver=solver)
    mpc.solve(case.x0)
    return Footprint(time.perf_counter() - start, _resident() - before, _peak())


def _first_use_of_peer(kind: type[Peer], case: Case, formulation: str) -> Footprint:
    kind.import_packages()
    before, start = _resident(), time.perf_counter()
    peer = configured(kind, case, first_setup(kind, formulation))
    peer.solve(Instance(case, case.x0, 0))
    return Footprint(time.perf_counter() - start + peer.cached_build_time, _resident() - before, _peak())


def _resident() -> int:
    return psutil.Process().memory_info().rss


def _peak() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    compiler = unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    # On Linux, getrusage would pass on the peak of the process that started this one.
    if sys.platform == "linux":
        status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
        return unit * int(status["VmHWM"].split()[0]) + compiler
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss + compiler
