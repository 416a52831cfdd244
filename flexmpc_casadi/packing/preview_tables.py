"""The automaton and the tables of a certificate for a limited preview, as the program looks them up."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.stability.information_state import Transitions
from ..algorithm.stability.limited_preview import PreviewTables
from ..design.certificate import preview_tables
from ..design.preview_automaton import OUTSIDE, Automaton
from ..design.preview_proof import Tables
from ..model.decrease import lyapunov_matrix
from ..model.switched import output_matrices
from ..model.validation import Array
from ..problem.problem import Problem
from ..program.state import Field
from .problem_data import Values, steady_gain
from .steady_states import stacked, stacks_of


def require_followable(problem: Problem) -> None:
    """Other certificates only judge a plan. This one is part of the problem, so it must fit its form."""
    decrease, system = problem.decrease, problem.system
    assert decrease is not None and decrease.certificate is not None
    certificate = decrease.certificate
    own, tables = certificate.decrease, preview_tables(certificate)
    assert tables is not None
    again = "design again, and pass decrease="
    obstacles = {
        "does not hold; design_weights says what preview would do": not certificate.holds,
        f"needs a SwitchedSystem with linear modes; {again} without preview": not (
            problem.switched is system and problem.has_linear_dynamics
        ),
        f"is for other numbers of modes, states or inputs; {again}": (
            (tables.automaton.successors.shape[1], *tables.K.shape[2:])
            != (len(problem.modes), problem.p, problem.n)
        ),
        f"is for other weights or another V; {again}": not (
            problem.V is problem.alpha is None
            and np.array_equal(decrease.weights, own.weights)
            and np.array_equal(problem.P, lyapunov_matrix(own, tables.K.shape[3]))
        ),
        f"needs horizon={problem.preview} or more": problem.horizon < (problem.preview or 0),
        "cannot go with bounds or prices that depend on both the mode and the step": problem.has_timetable
        and (problem.limits.is_list or len(problem.costs) > 1),
        "cannot go with an observer if C differs by mode, which is unknown at the measurement": (
            problem.preview == 0 and problem.observer and np.ptp(output_matrices(system, ""), axis=0).any()
        ),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise ValueError(f"decrease has a certificate for preview={problem.preview}, which {obstacle}")


def preview_values(problem: Problem, effect: Array, state_unit: Array) -> Values:
    """`effect` is that of the disturbances in each mode."""
    assert problem.decrease is not None and problem.decrease.certificate is not None
    tables = preview_tables(problem.decrease.certificate)
    assert tables is not None
    return _transition_values(problem, tables.automaton, effect, state_unit) | _bound_tables(problem, tables)


def _transition_values(
    problem: Problem, automaton: Automaton, effect: Array, state_unit: Array
) -> dict[Field, ArrayLike]:
    """The contents of Transitions. `effect` is that of the disturbances in each mode."""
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


def _bound_tables(problem: Problem, tables: Tables) -> dict[Field, ArrayLike]:
    """For the controller's own A and B, so that K's input is feasible even if they are not certified."""
    played, successors = tables.automaton.edges
    A, B = (stack[played] for stack in stacks_of(problem))
    counts = np.count_nonzero(tables.automaton.successors != OUTSIDE, axis=1)
    is_own = np.arange(problem.n_successors) < counts[:, None]
    roots = _roots(tables.S[1:])[:, successors] * is_own[..., None, None]

    def columns(matrices: Array, rows: int) -> Array:
        entries = matrices.reshape(-1, rows, matrices.shape[-1]).transpose(2, 1, 0)
        table = np.zeros((entries.shape[0] * rows, problem.most_entries))
        table[:, : entries.shape[2]] = entries.reshape(len(table), -1)
        return table

    return {
        PreviewTables.nodes: len(played),
        PreviewTables.gains: columns(tables.K, problem.p),
        PreviewTables.loops: columns(
            roots @ (A + B @ tables.K[:, :, None]), problem.n * problem.n_successors
        ),
        PreviewTables.slopes: columns(roots @ B, problem.n * problem.n_successors),
    }


def _roots(S: Array) -> Array:
    """R with R' R = S. Balanced first, since the states' units may differ widely."""
    unit = np.sqrt(np.einsum("...ii->...i", S)).clip(min=1e-100)[..., None, :]
    values, vectors = np.linalg.eigh(S / unit / unit.swapaxes(-1, -2))
    return np.asarray(np.sqrt(values.clip(min=0))[..., None] * vectors.swapaxes(-1, -2) * unit)
