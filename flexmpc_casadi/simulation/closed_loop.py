"""The closed loop: inside the compiled library where it can be, else step by step in Python."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np

from ..control.announcements import Feeds, apply_feeds
from ..control.runner import Runner
from ..errors import SolverError
from .recording import Recording
from .run import Run
from .scenario import Scenario

# Steps laid out at a time: as many as this, and no more than fill this many numbers.
_STRETCH, _STRETCH_NUMBERS = 16_384, 2_000_000


def simulate(runner: Runner, scenario: Scenario, progress: bool = False) -> Run:
    """Run the scenario from a fresh start, and put the runner back as it was."""
    before = runner.memory.flat[runner.carried_places]
    recording = Recording(runner.problem, scenario.x0, scenario.steps)
    problem, bar = runner.problem, _progress_bar(scenario.steps) if progress else None
    stretch = max(1, min(_STRETCH, _STRETCH_NUMBERS // (problem.n * (problem.n + problem.p))))
    runner.restore({"u_prev": scenario.u_prev})
    runner.engine.load({"plant_state": scenario.x0, "guess_given": 0})
    try:
        for k in range(0, scenario.steps, stretch):
            count = min(stretch, scenario.steps - k)
            _Stretch(runner, scenario, recording, k, count).run(bar.update if bar else lambda steps: None)
    except BaseException as error:
        with suppress(AttributeError):
            error.run = recording.as_run(runner.solver)  # type: ignore[attr-defined]
        raise
    finally:
        runner.memory.flat[runner.carried_places] = before
        if bar:
            bar.close()
    return recording.as_run(runner.solver)


class _Stretch:
    """Consecutive steps whose feeds are laid out together."""

    def __init__(self, runner: Runner, scenario: Scenario, recording: Recording, k: int, count: int) -> None:
        self.runner, self.scenario, self.recording, self.k, self.count = runner, scenario, recording, k, count
        self.feeds: Feeds = scenario.feeds(k, count)
        self.records = recording.begin(self.feeds, k, count)

    def run(self, report: Callable[[int], Any]) -> None:
        runner, memory = self.runner, self.runner.memory
        native = None
        if runner.engine.library and self.scenario.is_linear:
            apply_feeds(memory, self.feeds, 0)
            changing = {name: rows for name, rows in self.feeds.items() if rows.strides[0]}
            native = runner.engine.library.closed_loop(memory, changing, self.records)
        row = 0
        while row < self.count:
            start = row
            if native:
                row = native(row, self.count)
                self.recording.done = self.k + row
                if not memory.scalar("settled"):
                    self._conclude(row, perf_counter() - memory.scalar("solve_time"))
                    row = self._finish_step(row)
            else:
                self._begin_step(row)
                row = self._finish_step(row)
            report(row - start)

    def _begin_step(self, row: int) -> None:
        engine = self.runner.engine
        apply_feeds(engine.memory, self.feeds, row)
        engine.entry("measure")()
        engine.entry("review")()
        if engine.memory.scalar("due"):
            solve = engine.entry("solve")
            start = perf_counter()
            solve()
            self._conclude(row, start)

    def _conclude(self, row: int, start: float) -> None:
        k = self.k + row
        if not np.isfinite(self.runner.memory["state"]).all():
            raise SolverError(f"The closed loop diverged: the plant's state is not finite at k = {k}.")
        if self.runner.conclude(k, start).solver != self.runner.solver:
            self.recording.handed_over.append(k)

    def _finish_step(self, row: int) -> int:
        engine, memory = self.runner.engine, self.runner.memory
        engine.entry("advance")()
        if self.scenario.is_linear:
            engine.entry("plant")()
        else:
            successor = self.scenario.successor(memory["plant_state"], memory["input"], row)
            memory["plant_state"] = successor + memory["disturbance"]
        for name, rows in self.records.items():
            offset = engine.layout[name].offset
            rows[row, 0] = memory.flat[offset : offset + rows.shape[2]]
        self.recording.done = self.k + row + 1
        return row + 1


def _progress_bar(steps: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=steps, unit="step")
