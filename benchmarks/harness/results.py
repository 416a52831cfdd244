"""What a run has measured."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .cases import Case
from .timing import Sample
from .workloads import WORKLOAD_TITLES, Workload


@dataclass(frozen=True)
class Times:
    """In seconds."""

    median: float
    percentile_99: float
    worst: float

    @classmethod
    def of(cls, seconds: list[float]) -> Times:
        return cls(*np.percentile(seconds, [50, 99, 100]).tolist())


class Entrant(NamedTuple):
    key: str
    title: str
    setup: str
    is_ours: bool


@dataclass(frozen=True)
class Row:
    """One solver on one workload. Only right answers enter the times and the iterations."""

    case: str
    workload: str
    solver: str
    title: str
    setup: str
    is_ours: bool
    solves: int
    right_share: float
    solved_by: dict[str, int]
    wall_time: Times
    own_time: Times
    mean_iterations: float

    @property
    def compared_time(self) -> Times:
        """Ours is timed from Python, checks included; a peer by its own timer."""
        return self.wall_time if self.is_ours else self.own_time

    def speed_up_over(self, other: Row, statistic: str = "median") -> float:
        return getattr(other.compared_time, statistic) / getattr(self.compared_time, statistic)


@dataclass(frozen=True)
class Target:
    """`measured` should be at least `goal`, or at most if `is_ceiling`."""

    name: str
    measured: float
    goal: float
    unit: str
    detail: str
    is_ceiling: bool

    @property
    def is_met(self) -> bool:
        return bool(self.measured <= self.goal if self.is_ceiling else self.measured >= self.goal)


@dataclass(frozen=True)
class Measure:
    """A figure without a goal."""

    name: str
    measured: float
    unit: str
    detail: str


@dataclass(frozen=True)
class Heading:
    """What the report needs to know of a case."""

    title: str
    is_standard: bool
    is_tight: bool


@dataclass
class Results:
    machine: dict[str, Any]
    cases: dict[str, Heading] = field(default_factory=dict)
    workloads: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    measures: list[Measure] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def at_least(self, name: str, measured: float, goal: float, unit: str = "x", detail: str = "") -> None:
        self.targets.append(Target(name, float(measured), goal, unit, detail, is_ceiling=False))

    def at_most(self, name: str, measured: float, goal: float, unit: str = "x", detail: str = "") -> None:
        self.targets.append(Target(name, float(measured), goal, unit, detail, is_ceiling=True))

    def note(self, name: str, measured: float, unit: str = "x", detail: str = "") -> None:
        self.measures.append(Measure(name, float(measured), unit, detail))

    def leave_out(self, reason: str) -> None:
        if reason not in self.left_out:
            self.left_out.append(reason)

    def add_workload(self, case: Case, name: str, workload: Workload) -> None:
        self.cases[case.name] = Heading(case.title, case.is_standard, case.is_tight)
        sizes = [instance.size for instance, _ in workload]
        self.workloads[case.name, name] = {
            "instances": len(workload),
            "decrease_active": sum(optimum.decrease_is_active for _, optimum in workload),
            "bound_active": sum(optimum.active_bounds > 0 for _, optimum in workload),
            "mean_active_bounds": float(np.mean([optimum.active_bounds for _, optimum in workload])),
            "kicks": sum(instance.is_kicked for instance, _ in workload),
            "smallest_state": min(sizes),
            "largest_state": max(sizes),
        }

    def add_row(self, case: Case, workload: str, entrant: Entrant, samples: list[Sample]) -> None:
        right = [sample for sample in samples if sample.is_right]
        row = Row(
            case.name,
            workload,
            *entrant,
            solves=len(samples),
            right_share=len(right) / len(samples),
            solved_by=dict(Counter(sample.solver for sample in samples)),
            wall_time=Times.of([sample.wall_time for sample in right]),
            own_time=Times.of([sample.own_time for sample in right]),
            mean_iterations=float(np.mean([sample.iterations for sample in right])),
        )
        self.rows.append(row)

    def title_of(self, case: str, workload: str) -> str:
        return f"{self.cases[case].title}, {WORKLOAD_TITLES[workload]}"

    def contests(self, is_standard: bool) -> dict[tuple[str, str], dict[str, Row]]:
        """The rows of each case and workload of one kind in which our default solver was timed."""
        rows = {
            key: self.rows_of(*key) for key in self.workloads if self.cases[key[0]].is_standard == is_standard
        }
        return {key: by_solver for key, by_solver in rows.items() if "auto" in by_solver}

    def rows_of(self, case: str, workload: str) -> dict[str, Row]:
        """By solver, fastest first."""
        rows = [row for row in self.rows if (row.case, row.workload) == (case, workload)]
        return {row.solver: row for row in sorted(rows, key=lambda row: row.compared_time.median)}


def fastest_peer(rows: dict[str, Row]) -> Row | None:
    return next((row for row in rows.values() if not row.is_ours), None)


def against(seconds: float, other: float) -> str:
    return f"{duration(seconds)} against {duration(other)}"


def duration(seconds: float) -> str:
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{three_digits(seconds * factor)} {unit}"


def three_digits(value: float) -> str:
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")
