"""A case cut into stages of several steps each, with the states inside a stage condensed away.

Stages of one step give the sparse problem, and a single stage gives the dense one. An ADC that spans
stages is a running sum s, handed on as one more input and state: s_in + the stage's terms <= s_out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from harness.cases import Case

from .coordinates import coordinates, cost_root, decrease_root


@dataclass
class Stage:
    """path[entries] = basis v + response x_0, where v holds the stage's inputs and then its states.

    The next stage's states are transition v + drift x_0. The stage's part of the ADC is
    path[entries]' diag(weights) path[entries] + running_sum v <= 0, or <= 1 - epsilon if it `ends_sum`.
    """

    entries: np.ndarray
    inputs: int
    basis: np.ndarray
    response: np.ndarray
    transition: np.ndarray
    drift: np.ndarray
    weights: np.ndarray
    running_sum: np.ndarray
    ends_sum: bool = True

    @property
    def states(self) -> int:
        return self.basis.shape[1] - self.inputs

    @property
    def has_decrease(self) -> bool:
        return bool(self.weights.any() or self.running_sum.any())


def single_stage(case: Case, formulation: str, phase: int) -> list[Stage]:
    basis, response, _, _ = coordinates(case, formulation, phase)
    if case.is_standard:
        response = coordinates(case, "diagonal", phase).response  # a start at 0 is then the free optimum
    size, nothing = basis.shape[1], np.zeros((0, case.n))
    entries = np.arange(len(basis))
    return [
        Stage(entries, size, basis, response, np.zeros((0, size)), nothing, _weights(case), np.zeros(size))
    ]


def stages_of(case: Case, steps: int, phase: int) -> list[Stage]:
    """The first stage has no states, since x_0 is known, and the last has no inputs."""
    starts = [*range(0, case.horizon, steps), case.horizon]
    ends = [*starts[1:], case.horizon]
    stages = [_stage(case, phase, first, end) for first, end in zip(starts, ends, strict=True)]
    weighted = [index for index, stage in enumerate(stages) if stage.weights.any()]
    for index in range(weighted[0], weighted[-1]) if weighted else ():
        _hand_on_sum(stages[index], stages[index + 1])
    return stages


def cost_weight(case: Case, stage: Stage) -> np.ndarray:
    root = cost_root(case)[:, stage.entries]
    return (root.T @ root).toarray()


def _weights(case: Case) -> np.ndarray:
    return np.asarray(decrease_root(case).power(2).sum(axis=0)).ravel()


def _stage(case: Case, phase: int, first: int, end: int) -> Stage:
    """It holds the inputs and the states of the steps from `first` to before `end`; the last holds x_N."""
    state_places, input_places = case.split_path(np.arange(case.horizon * (case.n + case.p)))
    inputs = (end - first) * case.p
    u, x = np.split(np.eye(inputs + case.n), [inputs])
    entries, rows = [input_places[first:end].ravel()], [u]
    for step in range(first, max(end, first + 1)):
        if step > 0:
            entries.append(state_places[step - 1])
            rows.append(x)
        A, B = case.matrices(phase + step)
        x = A @ x + B @ u[(step - first) * case.p :][: case.p] if step < end else x[:0]
    entries, rows = np.concatenate(entries), np.vstack(rows)
    if first == 0:
        (basis, response), (transition, drift) = (np.hsplit(part, [inputs]) for part in (rows, x))
    else:
        basis, response, transition, drift = (
            rows,
            np.zeros((len(rows), case.n)),
            x,
            np.zeros((len(x), case.n)),
        )
    no_sum = np.zeros(basis.shape[1])
    return Stage(entries, inputs, basis, response, transition, drift, _weights(case)[entries], no_sum)


def _hand_on_sum(giver: Stage, taker: Stage) -> None:
    for stage, place, sign in ((giver, giver.inputs, -1), (taker, taker.basis.shape[1], 1)):
        stage.basis = np.insert(stage.basis, place, 0, axis=1)
        stage.transition = np.insert(stage.transition, place, 0, axis=1)
        stage.running_sum = np.insert(stage.running_sum, place, sign)
    giver.transition = np.vstack([giver.transition, np.eye(len(giver.running_sum))[giver.inputs]])
    giver.drift = np.vstack([giver.drift, np.zeros(giver.drift.shape[1])])
    giver.inputs, giver.ends_sum = giver.inputs + 1, False
