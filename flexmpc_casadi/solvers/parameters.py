"""The registers that describe a problem, and their values. Changing these needs no rebuild."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.constraints import LinearRows
from ..model.nonlinear import NonlinearSystem
from ..model.systems import LinearSystem
from ..model.validation import Array
from ..program.language import Layout
from .problem import Problem
from .units import Units, estimate_units, prefers_origin, rounding_noise

# Above this many states and inputs, loops over matrices beat unrolled scalar code.
SCALAR_CODE_LIMIT = 7


def problem_layout(problem: Problem) -> Layout:
    """A layout with the problem's data, the arguments of a solve, and what solvers get and give."""
    n, p = problem.n, problem.p
    width = n + p + (p + 1) * problem.has_rate
    layout = Layout(problem.length + 1, len(problem.modes), problem.is_convex and width <= SCALAR_CODE_LIMIT)

    layout.declare("mode", A=(n, n), B=(n, p), steady_gain=(p, n), Q=(n, n), R=(p, p), terminal=(n, n))
    layout.declare("mode", state_l1=n, input_l1=p, input_rate=(p, p))
    layout.declare("once", "epsilon", "order", "soft", P=(n, n), parameters=len(_parameters(problem)))
    layout.declare("once", "quadratic_unit", "linear_unit", state_unit=n, input_unit=p)
    layout.declare("once", "noise", "least_scale")
    layout.declare("stage", "index", "weight")
    for rows in problem.rows:
        shapes: dict[str, Any] = {name: value.shape for name, value in _row_data(rows).items()}
        shapes = {name: shape if len(shape) == 2 else shape[0] for name, shape in shapes.items()}
        layout.declare("once", **shapes, **{f"{rows.name}_unit": rows.upper.size})

    layout.declare("once", "tracking", "u_ref_given", state=n, u_prev=p, carried=(p, problem.q))
    layout.declare("stage", "mode", x_ref=n, u_ref=p, u_ref_drop=p * problem.has_rate)
    layout.declare("stage", x_ref_successor=n * (not problem.has_linear_dynamics))

    layout.declare("once", "scale", "inverse_scale", "moving", "cost_scale", "quadratic_gain", "linear_gain")
    layout.declare(
        "once",
        "level_gain",
        "level_share",
        "adc_scale",
        "bound",
        "target",
        "wants_cost",
        start=n,
        start_input=p,
    )
    layout.declare("once", "warm", "applied", "warm_start", "max_iterations", "time_limit", "timed")
    layout.declare("once", "clock", "deadline", "spent", "limit", "converged", "refuted", "multiplier")
    layout.declare("once", "resumes", "guess_given", "objective_gain")
    layout.declare("stage", solution_x=n, solution_u=p, guess=p)
    return layout


def problem_values(problem: Problem) -> dict[str, Any]:
    """The values of the registers that hold the problem's data."""
    units = estimate_units(problem)
    weights = np.zeros(problem.length + 1)
    values: dict[str, Any] = {
        name: np.array(
            [entry[name] for entry in problem.weights] * (len(problem.modes) // len(problem.weights))
        )
        for name in problem.weights[0]
    }
    if problem.decrease:
        weights[1 : problem.order + 1] = problem.decrease.weights
        values["epsilon"] = problem.decrease.epsilon or 0.0
    blank = LinearSystem(np.zeros((problem.n, problem.n)), np.zeros((problem.n, problem.p)))
    linear = [mode if isinstance(mode, LinearSystem) else blank for mode in problem.modes]
    values |= dynamics_values(np.array([m.A for m in linear]), np.array([m.B for m in linear]), units.state)
    for rows in problem.rows:
        values |= _row_data(rows) | {f"{rows.name}_unit": _row_unit(rows, units)}
    return values | {
        "order": problem.order,
        "soft": problem.constraints.soft or 0.0,
        "P": problem.P,
        "parameters": _parameters(problem),
        "quadratic_unit": units.quadratic,
        "linear_unit": units.linear,
        "state_unit": units.state,
        "input_unit": units.input,
        "noise": 0.0 if problem.has_linear_dynamics else rounding_noise(problem, units),
        "least_scale": 0.0 if problem.decrease or problem.is_convex or prefers_origin(problem) else 1.0,
        "index": np.arange(problem.length + 1),
        "weight": weights,
    }


def dynamics_values(A: Array, B: Array, state_unit: Array) -> dict[str, Array]:
    """Stacks of A and B, and the gains that give the least input for a wanted B u."""
    return {"A": A, "B": B, "steady_gain": np.linalg.pinv(B / state_unit[:, None], 1e-13) / state_unit}


def _parameters(problem: Problem) -> Array:
    own = [mode.parameters for mode in problem.modes if isinstance(mode, NonlinearSystem)]
    return np.concatenate([np.zeros(0), *own])


def _row_data(rows: LinearRows) -> dict[str, Array]:
    parts = {"matrix": rows.matrix, "lower": rows.lower, "upper": rows.upper}
    return {f"{rows.name}_{name}": part for name, part in parts.items() if part is not None}


def _row_unit(rows: LinearRows, units: Units) -> Array:
    both = np.concatenate([units.state, units.input])
    unit = {"x": units.state, "xu": both}.get(rows.signal, units.input)
    if rows.matrix is not None:
        unit = np.abs(rows.matrix * unit).max(axis=1)
    return np.where(unit > 0, unit, 1.0)
