"""The cost that a controller minimises."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import ClassVar

import numpy as np

from .labels import (
    INPUT_WEIGHT,
    OUTPUT_WEIGHT,
    PER_INPUT,
    PER_STATE,
    STATE_WEIGHT,
    Layout,
    aligned_with,
    with_columns_as_rows,
)
from .switched import output_matrices
from .systems import System
from .timetables import Scheduled, ScheduledPart, Timetable, changes_with_step
from .tracing import probe, trace, uses_absolute_value
from .types import Numbers, Signal, StateFunction, StateInputFunction, Symbolic
from .validation import Array, as_array, as_weight, spread, weight_matrix

L1_TERMS = ("state_l1", "input_l1")
WEIGHTS = ("Q", "R", *L1_TERMS, "input_rate", "terminal")
TERMS = ("Q", "R", "output", "input_rate", "terminal", "stage", *L1_TERMS)


class Cost(ScheduledPart):
    """The sum over j < N of the stage terms, plus the terminal term. An omitted term is zero.

    ::

        x_j' Q x_j + y_j' output y_j + u_j' R u_j + state_l1' |x_j| + input_l1' |u_j|
            + (u_j - u_{j-1})' input_rate (u_j - u_{j-1}) + stage(x_j, u_j)

    There is no factor 1/2, and the measured state x_0 counts. With a reference, x, y and u are the
    deviations from it; the rate term always weighs the change of the input itself.

    Parameters
    ----------
    Q, R, output, input_rate
        Scalar, diagonal or positive semidefinite matrix.
    state_l1, input_l1
        Scalar or vector, not negative. Weights that change with the step are a function of k, or a table
        with one row per step, whose last row holds from there on.
    terminal
        A weight like Q for x_N' terminal x_N, or a smooth function of x.
    stage
        A smooth function of (x, u), written with CasADi operations.
    """

    Q: Array | None
    R: Array | None
    output: Array | None = None
    state_l1: Scheduled | None
    input_l1: Scheduled | None
    input_rate: Array | None
    terminal: Array | Callable[..., Symbolic] | None
    stage: Callable[..., Symbolic] | None

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = {
        "Q": STATE_WEIGHT,
        "R": INPUT_WEIGHT,
        "output": OUTPUT_WEIGHT,
        "state_l1": PER_STATE,
        "input_l1": PER_INPUT,
        "input_rate": INPUT_WEIGHT,
        "terminal": STATE_WEIGHT,
    }

    def __init__(
        self,
        Q: Numbers | None = None,
        R: Numbers | None = None,
        *,
        output: Numbers | None = None,
        state_l1: Signal | None = None,
        input_l1: Signal | None = None,
        input_rate: Numbers | None = None,
        terminal: Numbers | StateFunction | None = None,
        stage: StateInputFunction | None = None,
    ) -> None:
        given = locals()
        self._take({name: given[name] for name in TERMS})

    def _take(self, given: Mapping[str, object]) -> None:
        for name, term in given.items():
            if name in L1_TERMS:
                self._schedule(name, term, _read_l1_weights)
            elif term is None or (name in ("stage", "terminal") and callable(term)):
                self._set(**{name: term})
            elif name == "stage":
                raise TypeError(
                    "stage must be a function of (x, u), as in stage=lambda x, u: casadi.sumsqr(x)"
                )
            else:
                term = with_columns_as_rows(term)
                self._set(**{name: as_weight(term, name)})
            self._keep_labels({name: term})


def cost_of(cost: Cost, system: System) -> Cost:
    """The cost in the order of the system's names, with its tables told from its vectors."""
    return aligned_with(cost, system)._with_sizes({"state_l1": system.n_states, "input_l1": system.n_inputs})


def l1_timetables(cost: Cost, system: System) -> dict[str, Timetable]:
    """The l1 terms of a result of `cost_of` that change with the step."""
    return {
        name: Timetable(name, source, size, _read_l1_weights, (cost._LAYOUTS[name], system))
        for name, size in zip(L1_TERMS, (system.n_states, system.n_inputs), strict=True)
        if changes_with_step(source := getattr(cost, name))
    }


def in_states(cost: Cost, system: System, mode: int) -> Cost:
    """A result of `cost_of` with its output term as a part of Q, and its l1 weights those of step 0."""
    plain = {name: table.rows(0, 1)[0] for name, table in l1_timetables(cost, system).items()}
    if cost.output is None:
        return cost._replaced(**plain) if plain else cost
    Q = weight_matrix(cost.Q, "Q", system.n_states) + output_part(cost, system, mode)
    return cost._replaced(Q=Q, output=None, **plain)


def output_part(cost: Cost, system: System, mode: int) -> Array:
    """C' output C."""
    C = output_matrices(system, "Cost(output=)")[mode]
    part = C.T @ weight_matrix(cost.output, "output", len(C)) @ C
    return np.asarray((part + part.T) / 2)


def cost_weights(cost: Cost, n: int, p: int, names: Collection[str] = WEIGHTS) -> dict[str, Array]:
    """The built-in weights of a result of `in_states` at full size, zero where omitted."""
    weights = {}
    for name in names:
        term, size = getattr(cost, name), n if name in ("Q", "state_l1", "terminal") else p
        if name in L1_TERMS:
            weights[name] = np.zeros(size) if term is None else spread(term, name, size)
        else:
            weights[name] = weight_matrix(None if callable(term) else term, name, size)
    return weights


def traced_cost(cost: Cost, n: int, p: int) -> Cost:
    """The cost with its functions probed and turned into casadi.Function objects."""
    traced = {}
    for name, shapes in (("stage", {"x": (n, 1), "u": (p, 1)}), ("terminal", {"x": (n, 1)})):
        term, label = getattr(cost, name), f"the cost's {name} function"
        if callable(term):
            traced[name] = trace(term, label, shapes, 1)
            if uses_absolute_value(traced[name]):
                raise ValueError(
                    f"{label} uses fabs or norm_1, on whose kink the solver stalls; "
                    "use the l1 terms, Cost(state_l1=..., input_l1=...)"
                )
            probe(traced[name], label)
    return cost._replaced(**traced) if traced else cost


def _read_l1_weights(value: object, name: str) -> Array:
    weights = as_array(value, name)
    if np.count_nonzero(weights < 0):
        raise ValueError(f"{name} must not be negative, got {weights.min():g}")
    return weights
