"""The automaton of a certificate as the list that `knowledge` searches."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ...design.automaton import OUTSIDE, Automaton
from ...model.validation import Array
from ...program.state import Field
from ...solvers.problem import Problem
from ...solvers.values import steady_gain
from .knowledge import Transitions
from .steady import stacked, stacks_of


def transition_values(
    problem: Problem, automaton: Automaton, effect: Array, state_unit: Array
) -> dict[Field, ArrayLike]:
    """The contents of Transitions. `effect` is that of the forces in each mode."""
    nodes, modes = np.nonzero(automaton.successors != OUTSIDE)
    targets = automaton.successors[nodes, modes]
    is_default = np.append(True, nodes[1:] != nodes[:-1])
    if problem.preview:
        firsts = automaton.starts
        labels = automaton.known[np.concatenate([targets, firsts])]
    else:
        from_start = nodes == automaton.starts[0]
        firsts, labels = targets[from_start], np.concatenate([modes, modes[from_start]])[:, None]

    def padded(entries: np.ndarray) -> Array:
        table = np.full((problem.most_transitions, *entries.shape[1:]), -1.0)
        table[: len(entries)] = entries
        return table

    A, B = stacks_of(problem)
    moves = np.concatenate([A - np.eye(problem.n), B, effect], axis=2)
    if problem.preview:
        moves = moves - B @ steady_gain(B, state_unit) @ moves
    return {
        Transitions.source: padded(np.concatenate([nodes + 1, 0 * firsts])),
        Transitions.target: padded(np.concatenate([targets, firsts]) + 1),
        Transitions.seen: padded(labels),
        Transitions.key: padded((nodes + 1) * len(problem.modes) + modes),
        Transitions.default_source: padded(np.where(is_default, nodes + 1, -1)),
        Transitions.moves: stacked(moves),
    }
