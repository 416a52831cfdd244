"""What a controller with a limited preview knows about the modes, as a deterministic automaton."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from .switching import Indices, ModeGraph
from .switching_rules import equivalents

OUTSIDE = -1
# Before equivalent nodes are merged.
_MAX_EXPLORED = 5000


@dataclass(frozen=True, eq=False)
class Automaton:
    """At sample k a node knows the modes of the steps k..k+r-1, and what earlier ones imply for later ones.

    After the step the mode of step k + r is revealed; for r = 0 that is the one just played.

    Attributes
    ----------
    known
        Shape (nodes, r): the modes that each node knows, the present one first.
    successors
        Shape (nodes, modes): the next node for each revealed mode, or OUTSIDE if the class forbids it.
    starts
        The nodes that assume nothing about the past: one for each admissible row of r modes, in
        lexicographic order. From there every sequence of the class can be followed.
    """

    known: Indices
    successors: Indices
    starts: Indices

    def __len__(self) -> int:
        return len(self.successors)

    @cached_property
    def played(self) -> Indices:
        """Shape (nodes, modes): the mode that acts on the way to each of `successors`."""
        present = self.known[:, :1] if self.known.size else np.arange(self.successors.shape[1])
        return np.broadcast_to(present, self.successors.shape)

    @cached_property
    def edges(self) -> tuple[Indices, Indices]:
        """`played` and `successors` without OUTSIDE. Nodes with fewer edges than others repeat some."""
        allowed = [np.flatnonzero(row != OUTSIDE) for row in self.successors]
        width = max(map(len, allowed))
        columns = np.array([np.resize(row, width) for row in allowed])
        return np.take_along_axis(self.played, columns, 1), np.take_along_axis(self.successors, columns, 1)

    @property
    def edge_count(self) -> int:
        return int(np.count_nonzero(self.successors != OUTSIDE))

    def walk(self, modes: Sequence[int]) -> list[int]:
        """The start node for the first r of these admissible modes, and the node after each further one."""
        preview = self.known.shape[1]
        nodes = [int(self.starts[(self.known[self.starts] == modes[:preview]).all(axis=1)][0])]
        for mode in modes[preview:]:
            nodes.append(int(self.successors[nodes[-1], mode]))
        return nodes


def automaton(graph: ModeGraph, n_modes: int, preview: int) -> Automaton | None:
    """The smallest automaton, numbered breadth first from its starts. None if it is too large to build.

    Saved tables rely on this numbering.
    """
    if any(count > _MAX_EXPLORED for count in islice(graph.window_counts(), preview)):
        return None
    # A node is the known modes, and where in the graph the first unknown one can be played.
    nodes: list[tuple[tuple[int, ...], frozenset[int]]] = [((), graph.everywhere)]
    for _ in range(preview):
        longer = (((*known, mode), graph.after(at, [mode])) for known, at in nodes for mode in range(n_modes))
        nodes = [(known, at) for known, at in longer if at]
    n_starts, index = len(nodes), {node: number for number, node in enumerate(nodes)}
    successors: list[list[int]] = []
    for known, at in nodes:  # The list grows as nodes are found.
        successors.append([OUTSIDE] * n_modes)
        for mode in sorted({graph.modes[place] for place in at}):
            node = ((*known, mode)[1:], graph.after(at, [mode]))
            if node not in index:
                index[node] = len(nodes)
                nodes.append(node)
            successors[-1][mode] = index[node]
        if len(nodes) > _MAX_EXPLORED:
            return None
    classes = np.array(equivalents([known for known, _ in nodes], successors))
    members = np.unique(classes, return_index=True)[1]
    return Automaton(
        np.array([nodes[member][0] for member in members], dtype=np.int64),
        np.append(classes, OUTSIDE)[np.array(successors)[members]],
        classes[:n_starts],
    )
