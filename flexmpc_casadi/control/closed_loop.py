"""The closed loop around a runner: inside the compiled library where it can be, else step by step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..algorithm.arguments import Arguments
from ..algorithm.outcome import Outcome
from ..algorithm.playback import Playback
from ..algorithm.simulated_plant import LinearPlant
from ..errors import SolverError
from ..model.reference import Trajectory
from ..model.systems import System
from ..model.types import Numbers, PlantFunction, Signal
from ..model.validation import Array
from ..native.plant import CompiledSteps
from ..problem.problem import Problem
from ..program.state import Field, Flow
from .runner import Runner
from .signals.announcements import Announcement
from .signals.windows import Feeds, apply_feeds, by_columns, constant
from .state_transfer import restart

# The next state, from the state, the input and the row of the stretch.
Successor = Callable[[Array, Array, int], Array]

_OF_A_SOLVE = Outcome.fields[: Outcome.fields.index(Outcome.inputs)]
_COLUMNS = {field: column for column, field in enumerate(_OF_A_SOLVE)}


@dataclass(frozen=True)
class Experiment:
    """The arguments of ``simulate``, as the user gave them."""

    x0: Numbers
    steps: int
    x_ref: Signal | Trajectory | None
    u_ref: Signal | None
    y_ref: Signal | Trajectory | None
    d: Signal | None
    modes: Numbers | None
    plant: System | PlantFunction | None
    disturbance: Signal | None
    noise: Signal | None
    u_prev: Numbers | None
    estimate: Numbers | None = None


@dataclass(frozen=True)
class Stretch:
    """Consecutive steps from k on. A signal has a row for each, or is None.

    A linear `plant` is the stacks of A and B: one matrix for each step, or one for all.
    So is `C`, where there are outputs. Of other plants, only CompiledSteps run inside the library.
    """

    k: int
    announcement: Announcement
    plant: tuple[Array, Array] | Successor
    C: Array | None
    disturbance: Array | None
    noise: Array | None


class Log:
    """Tables with a row per step, of which the first `done` are filled.

    `states` are those after the step. `carried` holds the q inputs that it left, by columns.
    `targets` are the references that the program has worked out, and `estimates` those of an observer.
    """

    def __init__(self, problem: Problem, steps: int) -> None:
        self.done = 0
        self.handed_over: list[int] = []
        n, p = problem.n, problem.p
        self.solved, self.inputs, self.states = (
            np.empty((steps, 1)),
            np.empty((steps, p)),
            np.empty((steps, n)),
        )
        self.carried, self._solves = np.empty((steps, p * problem.q)), np.empty((steps, len(_OF_A_SOLVE)))
        self.targets = np.empty((steps, n * problem.has_targets))
        self.estimates = np.empty((steps, n * bool(problem.observer)))

    def of_solves(self, field: Field) -> Array:
        """A number of Outcome, at the steps that have solved."""
        return self._solves[:, _COLUMNS[field]]

    def records(self, k: int, count: int) -> dict[Field, Array]:
        """The rows of a stretch, each table by the field at which its row starts in memory."""
        tables = {
            Playback.due: self.solved,
            Playback.last_input: self.inputs,
            LinearPlant.state: self.states,
            Playback.carried: self.carried,
            Playback.last_x_ref: self.targets,
            Arguments.state: self.estimates,
            _OF_A_SOLVE[0]: self._solves,
        }
        return {field: table[k : k + count, None] for field, table in tables.items() if table.shape[1]}


class Loop:
    """All that `simulation` may use of a controller."""

    def __init__(self, runner: Runner) -> None:
        self.problem, self.solver, self.announcer = runner.problem, runner.solver, runner.announcer
        self.is_compiled, self.context = runner.engine.library is not None, runner.context
        self._runner, self._memory = runner, runner.memory

    @contextmanager
    def started(self, x0: Array, u_prev: Array, estimate: Array | None) -> Iterator[None]:
        """A fresh start. Afterwards the controller is as it was."""
        runner, memory = self._runner, self._memory
        before = memory.flat[runner.carried_places]
        restart(runner, u_prev, estimate)
        memory[LinearPlant.state] = x0
        try:
            yield
        finally:
            memory.flat[runner.carried_places] = before

    def run(self, stretch: Stretch, log: Log, report: Callable[[int], object]) -> None:
        """Run and log the steps, and tell `report` now and then how many more are done."""
        memory, library, count = self._memory, self._runner.engine.library, len(stretch.announcement.modes)
        feeds, records = self._feeds(stretch, count), log.records(stretch.k, count)
        native = None
        compiled = stretch.plant if isinstance(stretch.plant, CompiledSteps) else None
        if library and (compiled or isinstance(stretch.plant, tuple)):
            changing = {field: rows for field, rows in feeds.items() if rows.strides[0]}
            apply_feeds(memory, {field: rows for field, rows in feeds.items() if field not in changing}, 0)
            native = library.closed_loop(memory, changing, records, compiled)
        row = 0
        while row < count:
            first = row
            if native:
                row = native(row, count)
                log.done = stretch.k + row
            else:
                apply_feeds(memory, feeds, row)
                self._begin_step()
            if not native or memory.scalar(Flow.exit):
                self._finish_step(stretch, log, records, row)
                row += 1
                log.done = stretch.k + row
            report(row - first)

    def _feeds(self, stretch: Stretch, count: int) -> Feeds:
        feeds = self._runner.arguments.feeds(stretch.announcement)
        for field, rows in (
            (LinearPlant.disturbance, stretch.disturbance),
            (LinearPlant.noise, stretch.noise),
        ):
            if rows is None:
                self._memory[field].fill(0)
            else:
                feeds[field] = rows[:, None]
        stacks = {}
        if isinstance(stretch.plant, tuple):
            stacks[LinearPlant.A], stacks[LinearPlant.B] = stretch.plant
        if self.problem.observer and stretch.C is not None:
            stacks[LinearPlant.C] = stretch.C
        for field, stack in stacks.items():
            table = by_columns(stack)
            feeds[field] = constant(table, count) if len(table) == 1 else table[:, None]
        return feeds

    def _begin_step(self) -> None:
        self._runner.engine.run("measure_plant")
        self._runner.engine.run("sample")

    def _finish_step(self, stretch: Stretch, log: Log, records: dict[Field, Array], row: int) -> None:
        memory, k = self._memory, stretch.k + row
        if memory.scalar(Flow.exit) and not np.isfinite(memory[Arguments.state]).all():
            raise SolverError(f"The closed loop diverged: the plant's state is not finite at k = {k}.")
        if self._runner.serve_requests("sample", k).solver != self.solver:
            log.handed_over.append(k)
        if isinstance(stretch.plant, tuple):
            self._runner.engine.run("move_plant")
        else:
            successor = stretch.plant(memory[LinearPlant.state], memory[Playback.last_input], row)
            memory[LinearPlant.state] = successor + memory[LinearPlant.disturbance]
        for field, rows in records.items():
            offset = memory.offset(field)
            rows[row, 0] = memory.flat[offset : offset + rows.shape[2]]
