"""Which mode sequences may occur. Every kind of switching is the set of walks in one graph."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model.validation import Frozen, as_choice, as_integer, as_modes, brief
from .switching_rules import Rules

Indices = NDArray[np.int64]
Nodes = frozenset[int]
SwitchingName = Literal["arbitrary", "schedule", "constant"]

MAX_DWELL = 200


class Switching(Frozen):
    """Switching that obeys all of the given rules.

    Parameters
    ----------
    min_dwell
        A mode, once entered, lasts at least this many steps.
    transitions
        For each mode, the modes that may follow it: ``{0: [0, 1], 1: [0]}``. A mode may repeat
        only if it lists itself. None allows every transition.
    max_dwell
        ``{mode: steps}``: that mode lasts at most this many steps in a row.
    at_most
        ``{mode: (i, j)}``: that mode takes at most i of any j consecutive steps.
    """

    min_dwell: int
    transitions: dict[int, tuple[int, ...]] | None
    # Older pickles lack these two.
    max_dwell: dict[int, int] | None = None
    at_most: dict[int, tuple[int, int]] | None = None

    def __init__(
        self,
        *,
        min_dwell: int = 1,
        transitions: Mapping[int, Iterable[int]] | None = None,
        max_dwell: Mapping[int, int] | None = None,
        at_most: Mapping[int, tuple[int, int]] | None = None,
    ) -> None:
        dwell = as_integer(min_dwell, "min_dwell", 1, MAX_DWELL)
        longest = _by_mode(max_dwell, "max_dwell", "{1: 3}")
        shares = _by_mode(at_most, "at_most", "{1: (2, 5)}")
        self._set(
            min_dwell=dwell,
            transitions=None if transitions is None else _as_transitions(transitions, dwell),
            max_dwell={mode: _as_longest(steps, mode, dwell) for mode, steps in longest} or None,
            at_most={mode: _as_share(share, mode, dwell) for mode, share in shares} or None,
        )

    def __repr__(self) -> str:
        limits = {"max_dwell": self.max_dwell, "at_most": self.at_most}
        given = "".join(f", {name}={rule}" for name, rule in limits.items() if rule)
        return f"Switching(min_dwell={self.min_dwell}, transitions={self.transitions}{given})"


def _as_transitions(transitions: Mapping[int, Iterable[int]], min_dwell: int) -> dict[int, tuple[int, ...]]:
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
        if min_dwell > 1 and mode not in followers[mode]:
            raise ValueError(f"min_dwell makes mode {mode} repeat, so transitions[{mode}] must list it")
    return followers


def _by_mode(rule: Mapping[int, object] | None, name: str, example: str) -> list[tuple[int, object]]:
    if rule is None:
        return []
    if not isinstance(rule, Mapping):
        raise TypeError(f"{name} must map modes to their limits, as {example}, got {brief(rule)}")
    return sorted((as_integer(mode, f"each mode in {name}", 0), limit) for mode, limit in rule.items())


def _as_longest(steps: object, mode: int, min_dwell: int) -> int:
    if (longest := as_integer(steps, f"max_dwell[{mode}]", 1, MAX_DWELL)) < min_dwell:
        raise ValueError(f"max_dwell[{mode}] is {longest}, but min_dwell makes it last {min_dwell} steps")
    return longest


def _as_share(share: object, mode: int, min_dwell: int) -> tuple[int, int]:
    name, pair = f"at_most[{mode}]", share.tolist() if isinstance(share, np.ndarray) else share
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (i, j), for at most i of any j steps, got {brief(share)}")
    window = as_integer(pair[1], f"j in {name} = (i, j)", 1, MAX_DWELL)
    count = as_integer(pair[0], f"i in {name} = (i, j)", 0, window)
    if 0 < count < min(min_dwell, window):
        raise ValueError(f"{name} allows {count} of {window} steps, but min_dwell makes it last {min_dwell}")
    return count, window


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

    def allows(self, window: ArrayLike) -> bool:
        return bool(self.after(self.everywhere, np.ravel(window).tolist()))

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
        before = cache(self.before)
        while True:
            longer: Counter[Nodes | None] = Counter()
            for starts, count in counts.items():
                for earlier in before(starts).values():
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
    dwell, transitions = switching.min_dwell, switching.transitions
    max_dwell, at_most = switching.max_dwell or {}, switching.at_most or {}
    if transitions is not None and len(transitions) != n_modes:
        raise ValueError(f"switching has transitions for {len(transitions)} modes; list all {n_modes}")
    for name, rule in (("max_dwell", max_dwell), ("at_most", at_most)):
        if (mode := max(rule, default=0)) >= n_modes:
            raise ValueError(f"switching has {name} for mode {mode}; modes go from 0 to {n_modes - 1}")
    followers = [range(n_modes) if transitions is None else transitions[mode] for mode in range(n_modes)]
    rules = [f"a minimum dwell time of {dwell} steps"] if dwell > 1 else []
    rules += [f"the transitions {transitions}"] if transitions else []
    rules += [f"mode {mode} for at most {steps} step(s) in a row" for mode, steps in max_dwell.items()]
    rules += [f"mode {mode} in at most {i} of any {j} steps" for mode, (i, j) in at_most.items()]
    description = f"switching with {' and '.join(rules)}" if rules else "arbitrary switching"
    return ModeGraph(description, *Rules(dwell, followers, max_dwell, at_most).graph())
