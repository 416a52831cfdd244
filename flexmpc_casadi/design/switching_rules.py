"""The graph of the mode sequences that obey rules on dwell times, transitions and frequencies."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

MAX_NODES = 2000


class _History(NamedTuple):
    """What the rules need to know at a step.

    `age` is how long its mode has lasted. "At most i of j" asks for j - i other modes in any j steps, so
    `others` holds, per such rule, how many steps ago the last j - i of them were played.
    """

    mode: int
    age: int
    others: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Rules:
    """The arguments of Switching, with one entry of `followers` per mode."""

    min_dwell: int
    followers: Sequence[Sequence[int]]
    max_dwell: Mapping[int, int]
    at_most: Mapping[int, tuple[int, int]]

    def graph(self) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
        """The mode and the successors of each node."""
        edges = _without_dead_ends(self._explore())
        if not edges:
            raise ValueError(
                "switching allows no mode sequence that goes on for ever; relax max_dwell or at_most"
            )
        index = {history: node for node, history in enumerate(sorted(edges))}
        modes = [history.mode for history in index]
        successors = [[index[to] for to in edges[history]] for history in index]
        # Without these two rules, saved certificates have node mode * min_dwell + age - 1.
        merges = self.max_dwell or self.at_most
        classes = equivalents(modes, successors) if merges else list(index.values())
        members = {group: node for node, group in enumerate(classes)}.values()
        return (
            tuple(modes[node] for node in members),
            tuple(tuple(classes[to] for to in successors[node]) for node in members),
        )

    def _explore(self) -> dict[_History, list[_History]]:
        """All that can follow the most lenient past."""
        lenient = tuple(tuple(range(j - i)) for i, j in self.at_most.values())
        # The first mode may be cut short, as if it had already lasted a while.
        ages = range(1, self.min_dwell + 1)
        firsts = (self._play(mode, age, lenient) for mode in range(len(self.followers)) for age in ages)
        pending = [first for first in firsts if first]
        edges: dict[_History, list[_History]] = {}
        while pending:
            if (history := pending.pop()) in edges:
                continue
            if len(edges) >= max(MAX_NODES, len(self.followers) * self.min_dwell):
                raise ValueError(
                    f"switching needs a graph of more than {MAX_NODES} nodes; use shorter windows in "
                    "at_most, or fewer rules"
                )
            mode, age, others = history
            options = (
                self._play(to, age + 1 if to == mode else 1, others)
                for to in self.followers[mode]
                if to == mode or age >= self.min_dwell
            )
            edges[history] = [option for option in options if option]
            pending += edges[history]
        return edges

    def _play(self, mode: int, age: int, others: tuple[tuple[int, ...], ...]) -> _History | None:
        """The history after one more step, or None if that breaks a rule."""
        if age > self.max_dwell.get(mode, age):
            return None
        later = []
        for (limited, (_, window)), ages in zip(self.at_most.items(), others, strict=True):
            older = tuple(ago + 1 for ago in ages)
            later.append(older if mode == limited else (0, *older)[:-1])
            if window in later[-1]:
                return None
        return _History(mode, min(age, self.max_dwell.get(mode, self.min_dwell)), tuple(later))


def equivalents(labels: Sequence[Hashable], successors: Sequence[Sequence[int]]) -> list[int]:
    """Classes of nodes with the same label and equivalent successors, numbered as they first occur.

    A successor of -1 stands for none.
    """
    classes = _numbered(labels)
    while True:
        of = [*classes, -1]
        finer = _numbered([(of[node], *(of[to] for to in after)) for node, after in enumerate(successors)])
        if finer == classes:
            return classes
        classes = finer


def _numbered(keys: Sequence[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def _without_dead_ends(edges: dict[_History, list[_History]]) -> dict[_History, list[_History]]:
    while not all(edges.values()):
        edges = {at: [to for to in after if edges[to]] for at, after in edges.items() if after}
    return edges
