"""The cost that a controller minimises."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from .labels import (
    INPUT_WEIGHT,
    PER_INPUT,
    PER_STATE,
    STATE_WEIGHT,
    LabelledPart,
    Layout,
    with_columns_as_rows,
)
from .tracing import trace, uses_absolute_value, value_at_origin
from .types import Numbers, StateFunction, StateInputFunction, Symbolic
from .validation import Array, as_vector, as_weight, spread, weight_matrix

WEIGHTS = ("Q", "R", "state_l1", "input_l1", "input_rate", "terminal")


class Cost(LabelledPart):
    """The sum over j < N of the stage terms, plus the terminal term. An omitted term is zero.

    ::

        x_j' Q x_j + u_j' R u_j + state_l1' |x_j| + input_l1' |u_j|
            + (u_j - u_{j-1})' input_rate (u_j - u_{j-1}) + stage(x_j, u_j)

    There is no factor 1/2, and the measured state x_0 counts. With a reference, x and u are the
    deviations from it; the rate term always weighs the change of the input itself.

    Parameters
    ----------
    Q, R, input_rate
        Scalar, diagonal or positive semidefinite matrix.
    state_l1, input_l1
        Scalar or vector, not negative.
    terminal
        A weight like Q for x_N' terminal x_N, or a smooth function of x.
    stage
        A smooth function of (x, u), written with CasADi operations.
    """

    Q: Array | None
    R: Array | None
    state_l1: Array | None
    input_l1: Array | None
    input_rate: Array | None
    terminal: Array | Callable[..., Symbolic] | None
    stage: Callable[..., Symbolic] | None

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = {
        "Q": STATE_WEIGHT,
        "R": INPUT_WEIGHT,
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
        state_l1: Numbers | None = None,
        input_l1: Numbers | None = None,
        input_rate: Numbers | None = None,
        terminal: Numbers | StateFunction | None = None,
        stage: StateInputFunction | None = None,
    ) -> None:
        if stage is not None and not callable(stage):
            raise TypeError("stage must be a function of (x, u), as in stage=lambda x, u: casadi.sumsqr(x)")
        Q, R, input_rate = map(with_columns_as_rows, (Q, R, input_rate))
        terminal = with_columns_as_rows(terminal)
        self._set(
            Q=_quadratic(Q, "Q"),
            R=_quadratic(R, "R"),
            state_l1=_l1(state_l1, "state_l1"),
            input_l1=_l1(input_l1, "input_l1"),
            input_rate=_quadratic(input_rate, "input_rate"),
            terminal=terminal if callable(terminal) else _quadratic(terminal, "terminal"),
            stage=stage,
        )
        self._keep_labels(
            Q=Q, R=R, state_l1=state_l1, input_l1=input_l1, input_rate=input_rate, terminal=terminal
        )

    def __repr__(self) -> str:
        return f"Cost({', '.join(name for name, term in self._arguments().items() if term is not None)})"


def cost_weights(cost: Cost, n: int, p: int) -> dict[str, Array]:
    """All built-in weights at full size, zero where omitted."""
    terminal = None if callable(cost.terminal) else cost.terminal
    return {
        "Q": weight_matrix(cost.Q, "Q", n),
        "R": weight_matrix(cost.R, "R", p),
        "state_l1": np.zeros(n) if cost.state_l1 is None else spread(cost.state_l1, "state_l1", n),
        "input_l1": np.zeros(p) if cost.input_l1 is None else spread(cost.input_l1, "input_l1", p),
        "input_rate": weight_matrix(cost.input_rate, "input_rate", p),
        "terminal": weight_matrix(terminal, "terminal", n),
    }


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
            value_at_origin(traced[name], label)
    return cost._replaced(**traced) if traced else cost


def _quadratic(value: Numbers | None, name: str) -> Array | None:
    return None if value is None else as_weight(value, name)


def _l1(value: Numbers | None, name: str) -> Array | None:
    if value is None:
        return None
    weights = as_vector(value, name)
    if (weights < 0).any():
        raise ValueError(f"{name} must not be negative, got {weights.min():g}")
    return weights
