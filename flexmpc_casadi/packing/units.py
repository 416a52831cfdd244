"""Typical sizes of states, inputs and cost, so that tolerances do not depend on the user's units."""

from __future__ import annotations

from itertools import accumulate, zip_longest
from math import sqrt
from operator import mul
from statistics import median
from typing import cast

import casadi as ca
import numpy as np

from ..model.nonlinear import NonlinearSystem
from ..model.systems import LinearSystem
from ..model.validation import Array, shallow_copy
from ..problem.problem import Problem

# Units are estimates: a few modes and steps tell enough.
_SAMPLE = 8


class Units:
    """A state's unit is the amount of it that soon shows in V, and in the cost, as much as any other's.

    An input's unit is the amount that moves a state by one unit. `tangents` are the first modes,
    linearised, and `B` is the stack of all, with zeros for a nonlinear one.
    """

    state: Array
    input: Array

    def __init__(self, problem: Problem) -> None:
        modes = [m if isinstance(m, LinearSystem) else m.linearize() for m in problem.modes[:_SAMPLE]]
        self.tangents = modes
        self._growth = _squared_powers(modes)
        by_V = self._influence(problem.P.diagonal())
        self._by_V = [size or median(filter(None, by_V)) for size in by_V]
        blank = np.zeros((problem.n, problem.p))
        self.B = np.array([m.B if isinstance(m, LinearSystem) else blank for m in problem.modes])
        self._reach = np.abs([*self.B, *(mode.B for mode in modes)]).max(axis=0).T.copy()
        self._take(self._state_units(problem))

    def for_cost_of(self, problem: Problem) -> Units:
        """For a problem with the same system and the same V. It is this object if the units stay."""
        if (state := self._state_units(problem)) == self.state.tolist():
            return self
        units = shallow_copy(self)
        units._take(state)
        return units

    # On vectors as short as these, lists are several times quicker than arrays.
    def _state_units(self, problem: Problem) -> list[float]:
        in_cost = _largest([weights["Q"].diagonal() for weights in problem.weights])
        if problem.has_term("state_l1"):
            in_cost = in_cost + _largest([weights["state_l1"] for weights in problem.weights]) ** 2
        # Relative to the largest, so that a scalar Q gives the same units to the last bit, whatever it is.
        by_cost, sizes = self._influence(in_cost / (max(in_cost.tolist()) or 1.0)), self._by_V
        if any(by_cost):
            if min(by_cost) <= 0:
                ratio = median(
                    [cost / size for cost, size in zip(by_cost, sizes, strict=True) if cost > 0] or [1]
                )
                by_cost = [
                    cost if cost > 0 else size * ratio for cost, size in zip(by_cost, sizes, strict=True)
                ]
            sizes = list(map(mul, map(sqrt, sizes), map(sqrt, by_cost))) if problem.decrease else by_cost
        least = min(sizes)
        return [sqrt(least / size) for size in sizes]

    def _influence(self, diagonal: Array) -> list[float]:
        """For each state, the most that one unit of it adds to x' diag(diagonal) x within a few steps."""
        return np.maximum.reduce(self._growth.dot(diagonal).reshape(-1, len(diagonal))).tolist()

    def _take(self, state: list[float]) -> None:
        self.state = np.array(state)
        reach = np.maximum.reduce(self._reach / self.state, 1).tolist()
        self.input = np.array([1 / (each or max(reach) or 1.0) for each in reach])


def rounding_noise(problem: Problem, units: Units) -> float:
    """The absolute error of nonlinear dynamics at rest, as from (g + u) - g, in state units."""
    probe = 1e-12 * np.random.default_rng(0).uniform(-1, 1, (problem.n + problem.p, 8))
    x, u = probe[: problem.n] * units.state[:, None], probe[problem.n :] * units.input[:, None]
    noise = 0.0
    for mode, known in zip_longest(problem.modes, units.tangents):
        if isinstance(mode, NonlinearSystem):
            tangent, (x_0, u_0) = known or mode.linearize(), (part[:, None] for part in mode.operating_point)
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


def _largest(vectors: list[Array]) -> Array:
    return vectors[0] if len(vectors) == 1 else np.max(vectors, axis=0)


def _squared_powers(modes: list[LinearSystem]) -> Array:
    """The first powers of each A, slowed to a spectral radius of 1: transposed, stacked, squared by entry."""
    powers = [np.eye(modes[0].n_states)]
    for mode in modes:
        A = mode.A / max(1.0, np.abs(np.linalg.eigvals(mode.A)).max())
        powers += accumulate([A] * (min(len(A), _SAMPLE) - 1), np.matmul)
    return np.concatenate([power.T for power in powers]) ** 2
