"""Many closed loops, on all cores or on any executor."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import partial
from typing import Protocol, TypedDict, Unpack, cast, runtime_checkable

import numpy as np

from ..control.controllers import Controller, require_controller
from ..control.interface import loop_of
from ..control.output_feedback import OutputFeedback
from ..model.labels import PER_DISTURBANCE, PER_INPUT, PER_OUTPUT, PER_STATE, Layout, aligned, is_frame
from ..model.reference import Trajectory
from ..model.switched import Mode, SwitchedSystem, as_switched
from ..model.systems import System
from ..model.types import Numbers, PlantFunction, Signal
from ..model.validation import Array, as_integer, as_rows
from ..native.plant import runs_natively
from ..native.unavailable import skip_warning
from .run import Run


class _Options(TypedDict, total=False):
    """The arguments of ``simulate`` that describe a run."""

    x_ref: Signal | Trajectory | None
    u_ref: Signal | None
    y_ref: Signal | Trajectory | None
    d: Signal | None
    modes: Numbers | None
    plant: System | PlantFunction | None
    disturbance: Signal | None
    noise: Signal | None
    u_prev: Numbers | None
    estimate: Numbers | None


class _PerRun(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> object: ...


@runtime_checkable
class _DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


class _Job(_Options):
    x0: Array


_OPTIONS = list(_Options.__annotations__)
_LAYOUTS = {
    **dict.fromkeys(("x_ref", "disturbance", "noise", "estimate"), PER_STATE),
    "y_ref": PER_OUTPUT,
    "d": PER_DISTURBANCE,
    **dict.fromkeys(("u_ref", "u_prev"), PER_INPUT),
}
# Several tasks per worker even out runs of unequal length; each costs one copy of the controller.
_TASKS_PER_WORKER = 4
# A thread keeps its copy, so its tasks can be small: Ctrl-C waits for those that have begun.
_TASKS_IN_THREADS = 128
_MOST_WORKERS = 1_000_000


def simulate_batch(
    mpc: Controller | OutputFeedback,
    initial_states: Numbers,
    steps: int,
    *,
    each: Mapping[str, _PerRun] | None = None,
    workers: int | None = None,
    executor: Executor | _DaskClient | None = None,
    progress: bool = False,
    **shared: Unpack[_Options],
) -> list[Run | Exception]:
    """``mpc.simulate`` from each initial state. The results do not depend on how the work is split.

    Parameters
    ----------
    initial_states
        One row per run.
    each
        Arguments of ``simulate`` with one value per run, such as ``{"modes": [...], "disturbance": [...]}``.
    workers
        How many cores to use, by default all; with `executor`, how many it has.
    executor
        A ``concurrent.futures.Executor`` or a Dask client, in place of this machine's cores.
    **shared
        Arguments of ``simulate`` that are the same for all runs.

    Returns
    -------
    list
        In order, the Run, or the exception of a run that failed, with the part before as its ``run``.
    """
    import loky
    from tqdm.auto import tqdm

    observes = isinstance(mpc, OutputFeedback)
    require_controller(mpc.mpc if isinstance(mpc, OutputFeedback) else mpc)
    system, layouts = mpc.system, _LAYOUTS | ({"noise": PER_OUTPUT} if observes else {})
    options = [name for name in _OPTIONS if name != ("u_ref" if observes else "estimate")]
    states = as_rows(
        aligned(initial_states, "initial_states", PER_STATE, system), "initial_states", system.n_states
    )
    jobs = _jobs(
        states,
        {
            name: _per_run(values, name, layouts.get(name), system)
            for name, values in dict(each or {}).items()
        },
        shared,
        options,
    )
    steps = as_integer(steps, "steps", 0)
    count = loky.cpu_count() if workers is None else as_integer(workers, "workers", 1, _MOST_WORKERS)
    executor = executor.get_executor(pure=False) if isinstance(executor, _DaskClient) else executor
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}")
    in_threads = executor is None and (count == 1 or _releases_interpreter(mpc, jobs))
    # An executor of unknown size may be a cluster.
    tasks = _TASKS_PER_WORKER * (count if executor is None or workers else max(count, 64))
    parts = np.array_split(
        np.arange(len(jobs)), min(len(jobs), _TASKS_IN_THREADS if in_threads else tasks) or 1
    )

    results: dict[int, Run | Exception] = {}
    with ExitStack() as stack:
        bar = stack.enter_context(tqdm(total=len(jobs), unit="run")) if progress else None
        if in_threads:
            own = threading.local()
            executor = stack.enter_context(
                ThreadPoolExecutor(count, initializer=_keep_copy, initargs=(own, mpc))
            )
            task = partial(_simulate_in_thread, own)
        else:
            executor = executor or loky.get_reusable_executor(count, initializer=skip_warning)
            task = partial(_simulate_on_copy, mpc)
        futures = {executor.submit(task, [jobs[i] for i in part], steps): part for part in parts}
        try:
            for future in as_completed(futures):
                part = futures[future]
                try:
                    outcomes = future.result()
                except Exception as lost_worker:
                    outcomes = [lost_worker] * len(part)
                results.update(zip(part.tolist(), outcomes, strict=True))
                if bar is not None:
                    bar.update(len(part))
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    return [results[index] for index in range(len(jobs))]


def _per_run(values: _PerRun, name: str, layout: Layout | None, system: System) -> _PerRun:
    """Indexing a Series would go by label, and a DataFrame by column. A run takes the row at its position."""
    if not is_frame(values):
        return values
    if layout and len(values.axes) == 2:
        return list(np.asarray(aligned(values, f"each[{name!r}]", layout, system)))
    return list(np.asarray(values))


def _jobs(states: Array, each: Mapping[str, _PerRun], shared: _Options, options: list[str]) -> list[_Job]:
    for name in (*each, *shared):
        if name not in options or (name in each and name in shared):
            raise TypeError(
                f"{name!r} must be one of {', '.join(options)}, given in each= or as a keyword, not both"
            )
    for name, values in each.items():
        if not hasattr(values, "__len__") or len(values) != len(states):
            raise ValueError(
                f"each[{name!r}] must have one entry for each of the {len(states)} initial states"
            )
    return [
        cast(_Job, {"x0": x0, **shared, **{name: values[i] for name, values in each.items()}})
        for i, x0 in enumerate(states)
    ]


def _releases_interpreter(mpc: Controller | OutputFeedback, jobs: list[_Job]) -> bool:
    """Whether the runs happen in compiled code, so that threads can share the cores."""
    loop = loop_of(mpc.mpc if isinstance(mpc, OutputFeedback) else mpc)
    given = {id(plant): plant for plant in (job.get("plant") for job in jobs)}
    plants = [loop.problem.switched if plant is None else plant for plant in given.values()]
    return loop.is_compiled and all(
        isinstance(plant, Mode | SwitchedSystem) and runs_natively(as_switched(plant).modes)
        for plant in plants
    )


def _keep_copy(own: threading.local, mpc: Controller | OutputFeedback) -> None:
    own.mpc = copy.copy(mpc)


def _simulate_in_thread(own: threading.local, jobs: list[_Job], steps: int) -> list[Run | Exception]:
    return [_outcome(own.mpc, job, steps) for job in jobs]


def _simulate_on_copy(
    mpc: Controller | OutputFeedback, jobs: list[_Job], steps: int
) -> list[Run | Exception]:
    own = copy.copy(mpc)
    return [_outcome(own, job, steps) for job in jobs]


def _outcome(mpc: Controller | OutputFeedback, job: _Job, steps: int) -> Run | Exception:
    try:
        simulate: Callable[..., Run] = mpc.simulate
        return simulate(steps=steps, **job)
    except Exception as error:
        return error
