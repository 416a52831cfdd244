"""The search for states at which a model can rest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .systems import LinearSystem, System
from .validation import Array

# A state, and the inputs that hold it in each mode, one mode after the other.
Point: TypeAlias = tuple[Array, Array]

# A step from an equilibrium may move a state by this share of the terms that make up the step.
_EXACT = 1e-12
_STEPS = 100


def mode_function(mode: System) -> tuple[ca.Function, Array]:
    """f(x, u, parameters) of a linear or a nonlinear mode, and its parameters."""
    if not isinstance(mode, LinearSystem):
        return vars(mode)["f"], vars(mode)["parameters"]
    x, u = ca.MX.sym("x", mode.n_states), ca.MX.sym("u", mode.n_inputs)
    successor = ca.DM(mode.A) @ x + ca.DM(mode.B) @ u
    return ca.Function("f", [x, u, ca.MX.sym("none", 0)], [successor]), np.zeros(0)


class Equilibria:
    """Those that some modes have in common. A mode is f(x, u, parameters) with its parameters."""

    def __init__(self, modes: Sequence[tuple[ca.Function, Array]]) -> None:
        self._n, p = modes[0][0].numel_in(0), modes[0][0].numel_in(1)
        w = ca.MX.sym("w", self._n + p * len(modes))
        x, inputs = w[: self._n], ca.vertsplit(w[self._n :], p)
        miss = ca.vertcat(*(f(x, u, values) - x for (f, values), u in zip(modes, inputs, strict=True)))
        self._miss = ca.Function("miss", [w], [miss])
        self._slope = ca.Function("slope", [w], [ca.jacobian(miss, w)])

    def miss(self, point: Point) -> Array:
        """How far a step in each mode moves the state."""
        return self._miss.call([np.concatenate(point)])[0].full().ravel()

    def holds(self, point: Point) -> bool:
        """Whether it is an equilibrium, up to rounding."""
        w, miss = np.concatenate(point), self.miss(point)
        terms = np.abs(self._slope.call([w])[0].full()) @ np.abs(w) + np.resize(np.abs(point[0]), len(miss))
        return bool((np.abs(miss) <= _EXACT * terms + 1e-15 * max(terms.max(), 1)).all())

    def with_entries(self, rest: Point, x: Array, is_given: NDArray[np.bool_]) -> Point | None:
        """One with these entries of x, or None. If a leap from `rest` fails, it goes there in steps."""
        for count in (1, _STEPS):
            point: Point | None = rest
            for share in np.linspace(0, 1, count + 1)[1:]:
                if point is not None:
                    between = np.where(is_given, (1 - share) * rest[0] + share * x, point[0])
                    point = self.nearest((between, point[1]), keeps_state=is_given)
            if point is not None:
                break
        return point

    def nearest(
        self,
        start: Point,
        keeps_state: bool | NDArray[np.bool_] = False,
        keeps_input: bool = False,
        units: Point | None = None,
    ) -> Point | None:
        """One near `start`, or None. By default an entry's unit is its own size, or 1 for a zero."""
        from scipy.optimize import least_squares

        if self.holds(start):
            return start[0].copy(), start[1].copy()
        w = np.concatenate(start)
        unit = np.where(w == 0, 1.0, np.abs(w)) if units is None else np.concatenate(units)
        free = ~np.concatenate([np.broadcast_to(keeps_state, self._n), np.full(len(start[1]), keeps_input)])
        weight = 1 / np.resize(unit[: self._n], self._miss.numel_out(0))

        def moved(change: Array) -> Point:
            whole = w.copy()
            whole[free] += unit[free] * change
            return whole[: self._n], whole[self._n :]

        def slope(change: Array) -> Array:
            whole = self._slope.call([np.concatenate(moved(change))])[0].full()
            if not np.isfinite(whole).all():
                raise ValueError("LAPACK would print a complaint")
            return weight[:, None] * whole[:, free] * unit[free]

        try:
            with np.errstate(all="ignore"):
                # Unlike the default method, this one takes least-norm steps where the solution is not unique.
                found = least_squares(
                    lambda change: weight * self.miss(moved(change)),
                    np.zeros(free.sum()),
                    slope,
                    method="dogbox",
                    xtol=1e-15,
                    ftol=1e-15,
                    gtol=None,
                    max_nfev=200,
                )
        except (ValueError, RuntimeError, np.linalg.LinAlgError):
            return None
        return point if self.holds(point := moved(found.x)) else None
