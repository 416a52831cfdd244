"""Typical sizes of states, inputs and cost, so that tolerances do not depend on the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import casadi as ca
import numpy as np

from ..model.nonlinear import NonlinearSystem
from ..model.systems import LinearSystem
from ..model.validation import Array
from .problem import Problem

# Units are estimates: a few modes and steps tell enough.
_SAMPLE = 8


@dataclass(frozen=True)
class Units:
    """`quadratic` and `linear` are the largest cost terms at one unit of a state or an input."""

    state: Array
    input: Array
    quadratic: float
    linear: float


def estimate_units(problem: Problem) -> Units:
    """A state's unit is the amount of it that soon shows in V, and in the cost, as much as any other's."""
    modes = [m if isinstance(m, LinearSystem) else m.linearize() for m in problem.modes[:_SAMPLE]]
    weights = {name: np.max([w[name] for w in problem.weights], axis=0) for name in problem.weights[0]}
    in_cost = np.diag(weights["Q"]) + weights["state_l1"] ** 2
    by_cost = _influence(modes, in_cost)
    state = _influence(modes, np.diag(problem.P))
    if (seen := by_cost > 0).any():
        by_cost = np.where(seen, by_cost, state * np.median(by_cost[seen] / state[seen]))
        state = np.sqrt(state) * np.sqrt(by_cost) if problem.decrease else by_cost
    state = np.sqrt(state.min() / state)

    inputs = [m.B for m in problem.modes if isinstance(m, LinearSystem)] + [m.B for m in modes]
    reach = np.abs(np.array(inputs) / state[:, None]).max(axis=(0, 1))
    unit = 1 / np.where(reach > 0, reach, reach.max() or 1.0)
    quadratic = max(
        (np.diag(weights["Q"] + weights["terminal"]) * state**2).max(),
        (np.diag(weights["R"] + weights["input_rate"]) * unit**2).max(),
    )
    return Units(
        state, unit, quadratic, max((weights["state_l1"] * state).max(), (weights["input_l1"] * unit).max())
    )


def rounding_noise(problem: Problem, units: Units) -> float:
    """The absolute error of nonlinear dynamics at rest, as from (g + u) - g, in state units."""
    probe = 1e-12 * np.random.default_rng(0).uniform(-1, 1, (problem.n + problem.p, 8))
    x, u = probe[: problem.n] * units.state[:, None], probe[problem.n :] * units.input[:, None]
    noise = 0.0
    for mode in problem.modes:
        if isinstance(mode, NonlinearSystem):
            tangent, (x_0, u_0) = mode.linearize(), (part[:, None] for part in mode.operating_point)
            at_rest = mode.f(x_0 + 0 * x, u_0 + 0 * u, mode.parameters)
            change = (mode.f(x_0 + x, u_0 + u, mode.parameters) - at_rest).full()
            error = np.abs(change - tangent.A @ x - tangent.B @ u) / units.state[:, None]
            noise = max(noise, error.max())
    # Less than this is curvature, which fades with the state.
    return noise if noise > 1e-20 else 0.0


def prefers_origin(problem: Problem) -> bool:
    """Whether the user's functions let solutions shrink with the state, so that scaling by it is right."""
    x, u = ca.MX.sym("x", problem.n), ca.MX.sym("u", problem.p)
    terms = [cost.stage(x, u) for cost in problem.costs if callable(cost.stage)]
    terms += [cost.terminal(x) for cost in problem.costs if callable(cost.terminal)]
    faults = [ca.gradient(cast(ca.MX, term), ca.vertcat(x, u)) for term in terms]
    (x_0, u_0), parameters = problem.system._default_point(), problem.path_parameters_at(0, 1)[0]
    faults += [ca.fmax(rows.function(x + x_0, u + u_0, parameters), 0) for rows in problem.function_rows]
    return not faults or not ca.Function("faults", [x, u], [ca.vertcat(*faults)])(0, 0).full().any()


def _influence(modes: list[LinearSystem], diagonal: Array) -> Array:
    """For each state, the most that one unit of it adds to x' diag(diagonal) x within a few steps."""
    total = diagonal.copy()
    for mode in modes:
        A = mode.A / max(1.0, np.abs(np.linalg.eigvals(mode.A)).max())
        power = A
        for _ in range(min(len(A), _SAMPLE) - 1):
            total = np.maximum(total, diagonal @ power**2)
            power = power @ A
    return total
