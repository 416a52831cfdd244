"""Which mode sequences may occur. Every kind of switching is the set of walks in one graph."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..model.validation import Frozen, as_choice, as_integer, as_modes, brief

Indices = NDArray[np.int64]
Nodes = frozenset[int]
SwitchingName = Literal["arbitrary", "schedule", "constant"]

MAX_DWELL = 200


class Switching(Frozen):
    """Switching that obeys a minimum dwell time, a graph of transitions, or both.

    Parameters
    ----------
    min_dwell
        A mode, once entered, lasts at least this many steps.
    transitions
        For each mode, the modes that may follow it: ``{0: [0, 1], 1: [0]}``. A mode may repeat
        only if it lists itself. None allows every transition.
    """

    min_dwell: int
    transitions: dict[int, tuple[int, ...]] | None

    def __init__(self, *, min_dwell: int = 1, transitions: Mapping[int, Iterable[int]] | None = None) -> None:
        self._set(min_dwell=as_integer(min_dwell, "min_dwell", 1, MAX_DWELL), transitions=None)
        if transitions is None:
            return
        if not isinstance(transitions, Mapping):
            raise TypeError("transitions must map each mode to those that may follow, as {0: [0, 1], 1: [0]}")
        count = len(transitions)
        if not count or set(transitions) != set(range(count)):
            raise ValueError(f"transitions needs one key per mode, 0, 1, ..., got {brief(list(transitions))}")
        followers = {}
        for mode in range(count):
            listed = transitions[mode]
            listed = list(listed) if isinstance(listed, Iterable) else listed
            followers[mode] = tuple(np.unique(as_modes(listed, f"transitions[{mode}]", count)).tolist())
            if self.min_dwell > 1 and mode not in followers[mode]:
                raise ValueError(f"min_dwell makes mode {mode} repeat, so transitions[{mode}] must list it")
        self._set(transitions=followers)

    def __repr__(self) -> str:
        return f"Switching(min_dwell={self.min_dwell}, transitions={self.transitions})"


@dataclass(frozen=True)
class ModeGraph:
    """Node i plays `modes[i]` and leads to `successors[i]`. A walk may start anywhere and never ends."""

    description: str
    modes: tuple[int, ...]
    successors: tuple[tuple[int, ...], ...]

    @cached_property
    def everywhere(self) -> Nodes:
        return frozenset(range(len(self.modes)))

    @cached_property
    def _predecessors(self) -> list[list[int]]:
        predecessors: list[list[int]] = [[] for _ in self.modes]
        for node, successors in enumerate(self.successors):
            for successor in successors:
                predecessors[successor].append(node)
        return predecessors

    def allows_everything(self, n_modes: int) -> bool:
        """Whether every mode may follow every node."""
        return all(len({self.modes[node] for node in after}) == n_modes for after in self.successors)

    def after(self, nodes: Nodes, modes: Iterable[int]) -> Nodes:
        """Where the walks that start in `nodes` and play `modes` go next. Empty if there is none."""
        for mode in modes:
            nodes = frozenset(to for at in nodes if self.modes[at] == mode for to in self.successors[at])
        return nodes

    def allows_forever(self, period: Sequence[int]) -> bool:
        """Whether some walk repeats `period` without end."""
        nodes = self.everywhere
        while (remaining := self.after(nodes, period)) != nodes:
            nodes = remaining
        return bool(nodes)

    def before(self, starts: Nodes | None) -> dict[int, Nodes]:
        """For each mode that may precede a window with these start nodes, the new start nodes."""
        earlier = (
            self.everywhere if starts is None else {at for to in starts for at in self._predecessors[to]}
        )
        by_mode: dict[int, set[int]] = {}
        for node in sorted(earlier):
            by_mode.setdefault(self.modes[node], set()).add(node)
        return {mode: frozenset(nodes) for mode, nodes in by_mode.items()}

    def window_counts(self) -> Iterator[int]:
        """The number of distinct windows of length 1, 2, ..., without listing them."""
        counts: Mapping[Nodes | None, int] = {None: 1}
        while True:
            longer: Counter[Nodes | None] = Counter()
            for starts, count in counts.items():
                for earlier in self.before(starts).values():
                    longer[earlier] += count
            counts = longer
            yield longer.total()

    def window_count(self, length: int) -> int:
        return next(islice(self.window_counts(), length - 1, None))


class WindowTree:
    """All windows of one length, with shared suffixes stored once.

    Entry i of step j stands for the modes of steps j..m-1: `modes[j][i]`, followed by entry
    `rest[j][i]` of step j + 1. The entries of step 0 are the windows.
    """

    def __init__(self, graph: ModeGraph, length: int) -> None:
        self.modes: list[Indices] = []
        self.rest: list[Indices] = []
        groups: Mapping[Nodes | None, list[Indices]] = {None: [np.zeros(1, dtype=np.int64)]}
        for _ in range(length):
            modes, rest, size = [], [], 0
            longer: dict[Nodes | None, list[Indices]] = {}
            for starts, parts in groups.items():
                suffixes = np.concatenate(parts)
                for mode, earlier in graph.before(starts).items():
                    modes.append(np.full(len(suffixes), mode))
                    rest.append(suffixes)
                    longer.setdefault(earlier, []).append(size + np.arange(len(suffixes)))
                    size += len(suffixes)
            self.modes.insert(0, np.concatenate(modes))
            self.rest.insert(0, np.concatenate(rest))
            groups = longer

    def __len__(self) -> int:
        return len(self.modes[0])

    def window(self, index: int) -> Indices:
        """The modes of one window."""
        window = []
        for modes, rest in zip(self.modes, self.rest, strict=True):
            window.append(modes[index])
            index = rest[index]
        return np.array(window)

    def entries(self, window: Indices) -> list[int]:
        """The entry of each step for a window that the tree holds."""
        entries = [0]
        for j in reversed(range(len(window))):
            entries.insert(0, int(np.argmax((self.modes[j] == window[j]) & (self.rest[j] == entries[0]))))
        return entries[:-1]


def cycle(period: Sequence[int]) -> ModeGraph:
    """The graph of a repeating schedule."""
    listed = np.array2string(np.array(period), separator=", ", threshold=12, max_line_width=200)
    successors = tuple(((step + 1) % len(period),) for step in range(len(period)))
    return ModeGraph(f"the repeating schedule {listed}, from any phase", tuple(period), successors)


def mode_graph(
    switching: SwitchingName | Switching,
    n_modes: int,
    schedule: tuple[int, ...] | Callable[[int], int] | None,
) -> ModeGraph:
    """The graph of the `switching` argument."""
    if isinstance(switching, Switching):
        return _restricted_graph(switching, n_modes)
    if not isinstance(switching, str):
        raise TypeError(
            "switching must be 'arbitrary', 'schedule', 'constant' or Switching(min_dwell=, transitions=)"
        )
    as_choice(switching, "switching", ("arbitrary", "schedule", "constant"))
    modes = tuple(range(n_modes))
    if n_modes == 1:
        return ModeGraph("one mode, no switching", modes, (modes,))
    if switching == "arbitrary":
        return ModeGraph("arbitrary switching", modes, (modes,) * n_modes)
    if switching == "constant":
        return ModeGraph("each mode held constant, and no switching", modes, tuple((i,) for i in modes))
    if not isinstance(schedule, tuple):
        raise ValueError(
            "switching='schedule' needs a system whose schedule is a list of modes; "
            "otherwise use 'arbitrary' or Switching(min_dwell=, transitions=)"
        )
    return cycle(schedule)


def _restricted_graph(switching: Switching, n_modes: int) -> ModeGraph:
    """Node mode * dwell + age: the mode has lasted age + 1 steps, or longer at the last age."""
    dwell, transitions = switching.min_dwell, switching.transitions
    if transitions is not None and len(transitions) != n_modes:
        raise ValueError(f"switching has transitions for {len(transitions)} modes; list all {n_modes}")
    successors: list[tuple[int, ...]] = []
    for mode in range(n_modes):
        last = (mode + 1) * dwell - 1
        followers = range(n_modes) if transitions is None else transitions[mode]
        successors += [(node + 1,) for node in range(mode * dwell, last)]
        successors.append(tuple(last if follower == mode else follower * dwell for follower in followers))
    rules = [f"a minimum dwell time of {dwell} steps"] if dwell > 1 else []
    rules += [f"the transitions {transitions}"] if transitions else []
    description = f"switching with {' and '.join(rules)}" if rules else "arbitrary switching"
    return ModeGraph(description, tuple(node // dwell for node in range(n_modes * dwell)), tuple(successors))
