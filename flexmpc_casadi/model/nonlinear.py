"""Nonlinear systems, in discrete time or sampled from an ODE."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias, cast

import casadi as ca
import numpy as np

from .equilibrium import Equilibria, Point
from .labels import as_input, as_state
from .systems import LinearSystem, Names, System
from .tracing import probe, trace
from .types import Numbers, ParametricFunction, StateInputFunction
from .validation import MAX_DIMENSION, Array, as_choice, as_integer, as_positive, as_vector

Dynamics: TypeAlias = StateInputFunction | ParametricFunction
Method = Literal["rk4", "collocation", "cvodes"]
# (x, u), as a tuple or a list.
PointLike: TypeAlias = tuple[Numbers, Numbers] | Sequence[Numbers]

# Without an operating point, the origin counts as a rough one if an equilibrium lies this near;
_NEAR_ORIGIN = 1e-2
# and as an exact one if a step from it misses by no more than this.
_AT_ORIGIN = 1e-9
# A rough point keeps its input if that moves no state by more than this share.
_SMALL_CORRECTION = 0.1
_GIVE_POINT = "give operating_point=(x, u) if the model is not meant to rest there"


class NonlinearSystem(System):
    """x+ = f(x, u).

    Parameters
    ----------
    f
        A Python function of CasADi symbols, or a casadi.Function. With `parameters` it is
        ``f(x, u, parameters)``.
    parameters
        Values that ``mpc.update(parameters=...)`` can change between solves.
    operating_point
        (x, u) at or near an equilibrium, by default the origin. It is refined, and is then the default
        reference and where `linearize` works.
    """

    f: ca.Function
    parameters: Array
    # The operating point before any change of the parameters.
    _first_point: Point | None = None

    def __init__(
        self,
        f: Dynamics,
        n_states: int,
        n_inputs: int,
        dt: float | None = None,
        *,
        parameters: Numbers | None = None,
        operating_point: PointLike | None = None,
        state_names: Names = None,
        input_names: Names = None,
    ) -> None:
        function, values = _trace_dynamics(f, n_states, n_inputs, parameters)
        self._describe(function.numel_in(0), function.numel_in(1), dt, state_names, input_names)
        self._set(f=function, parameters=values)
        self._settle(self._near_origin() if operating_point is None else self._refined(operating_point))

    @property
    def operating_point(self) -> tuple[Array, Array]:
        """The state and the input of the equilibrium that is the default reference."""
        return self._default_point()

    @classmethod
    def from_ode(
        cls,
        f: Dynamics,
        n_states: int,
        n_inputs: int,
        dt: float,
        *,
        method: Method = "rk4",
        substeps: int = 1,
        parameters: Numbers | None = None,
        operating_point: PointLike | None = None,
        state_names: Names = None,
        input_names: Names = None,
    ) -> NonlinearSystem:
        """Sample dx/dt = f(x, u) every `dt`, with the input held in between.

        `method` is ``"rk4"`` (`substeps` Runge-Kutta steps) or, for stiff models, one of CasADi's
        integrators: ``"collocation"`` (`substeps` implicit Radau steps) or the much slower ``"cvodes"``.
        """
        method = as_choice(method, "method", ("rk4", "collocation", "cvodes"))
        substeps, dt = as_integer(substeps, "substeps", 1, 10_000), as_positive(dt, "dt")
        rate, values = _trace_dynamics(f, n_states, n_inputs, parameters)
        if operating_point is None:
            _probe(rate, values)
        step = _runge_kutta(rate, dt, substeps) if method == "rk4" else _integrate(rate, dt, substeps, method)
        return cls(
            step if values.size else lambda x, u: step(x, u, values),
            n_states,
            n_inputs,
            dt,
            parameters=parameters if values.size else None,
            operating_point=operating_point,
            state_names=state_names,
            input_names=input_names,
        )

    def linearize(self) -> LinearSystem:
        """The linearisation at the operating point. Its state and input are the deviations from there."""
        x, u, _ = self.f.mx_in()
        successor = self.f(x, u, self.parameters)
        slopes = ca.Function("slopes", [x, u], [ca.jacobian(successor, x), ca.jacobian(successor, u)])
        A, B = slopes(*self.operating_point)
        return LinearSystem(A, B, self.dt, state_names=self.state_names, input_names=self.input_names)

    def _with_parameters(self, parameters: Numbers) -> NonlinearSystem:
        """The operating point keeps its state if an input can hold that, and else moves little."""
        point = self._first_point or self.operating_point
        values = as_vector(parameters, "parameters", self.parameters.size)
        changed = self._replaced(parameters=values, _first_point=point)
        equilibria = changed._equilibria()
        if not np.concatenate(point).any() and np.abs(equilibria.miss(point)).max() <= _AT_ORIGIN:
            return changed._replaced(_rest=None)
        moved = equilibria.nearest(point, keeps_state=True) or equilibria.nearest(point)
        if moved is None:
            raise ValueError(
                "parameters leave no equilibrium near the operating point; pass system= with a new one"
            )
        changed._settle(moved)
        return changed

    def _equilibria(self) -> Equilibria:
        return Equilibria([(self.f, self.parameters)])

    def _near_origin(self) -> Point:
        origin, miss = self.operating_point, _probe(self.f, self.parameters)
        if np.abs(miss).max() <= _AT_ORIGIN:
            return origin
        equilibria = self._equilibria()
        # Parameters may move the equilibrium anywhere. Without any, a far one is more likely a mistake.
        at_origin = equilibria.nearest(origin, keeps_state=True) if self.parameters.size else None
        found = at_origin or equilibria.nearest(origin)
        if found and (self.parameters.size or max(np.abs(part).max() for part in found) <= _NEAR_ORIGIN):
            return found
        hint = f". There is an equilibrium at x = {found[0]}, u = {found[1]}" if found else ""
        raise ValueError(
            f"f(0, 0) must be 0 at the origin, got {np.array2string(miss, precision=3)}; {_GIVE_POINT}{hint}"
        )

    def _refined(self, given: PointLike) -> Point:
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise TypeError("operating_point must be a pair (x, u)")
        rough = (
            as_state(given[0], "x of operating_point", self),
            as_input(given[1], "u of operating_point", self),
        )
        probe(self.f, "f", [*rough, self.parameters], free=2)
        equilibria = self._equilibria()
        found = equilibria.nearest(rough, keeps_input=True)
        if (
            found is None
            or (np.abs(found[0] - rough[0]) > _SMALL_CORRECTION * np.abs(rough[0]) + 1e-12).any()
        ):
            found = equilibria.nearest(rough) or found
        if found is None:
            raise ValueError(
                f"operating_point is near no equilibrium: one step from it moves the state by "
                f"{np.array2string(equilibria.miss(rough), precision=3)}; "
                "give a point at which the model can rest"
            )
        return found

    def _settle(self, point: Point) -> None:
        for part in point:
            part.flags.writeable = False
        self._set(_rest=point if any(part.any() for part in point) else None)


def _probe(function: ca.Function, parameters: Array) -> Array:
    origin = [np.zeros(function.numel_in(index)) for index in range(2)]
    return probe(function, "f(0, 0)", [*origin, parameters], free=2, fix=f"{_GIVE_POINT}; or ")


def _trace_dynamics(f: Dynamics, n: int, p: int, parameters: Numbers | None) -> tuple[ca.Function, Array]:
    """f as a function of (x, u, parameters), the last possibly empty, and the parameters' values."""
    n, p = as_integer(n, "n_states", 1, MAX_DIMENSION), as_integer(p, "n_inputs", 1, MAX_DIMENSION)
    values = np.zeros(0) if parameters is None else as_vector(parameters, "parameters")
    shapes = {"x": (n, 1), "u": (p, 1), "parameters": (values.size, 1)}
    if parameters is None and not (isinstance(f, ca.Function) and f.n_in() == 3 and not f.numel_in(2)):
        plain = trace(f, "f", {"x": (n, 1), "u": (p, 1)}, n)
        function = trace(lambda x, u, _: plain(x, u), "f", shapes, n)
    else:
        function = trace(f, "f", shapes, n)
    return function, values


def _symbols_of(function: ca.Function) -> list[ca.MX]:
    """SX where the function is scalar code. Either kind stays among itself, so mypy is told of one."""
    return cast(list[ca.MX], function.sx_in()) if function.is_a("SXFunction") else function.mx_in()


def _runge_kutta(rate: ca.Function, dt: float, substeps: int) -> ca.Function:
    start, u, parameters = _symbols_of(rate)
    x, h = start, dt / substeps
    for _ in range(substeps):
        k1 = rate(x, u, parameters)
        k2 = rate(x + h / 2 * k1, u, parameters)
        k3 = rate(x + h / 2 * k2, u, parameters)
        k4 = rate(x + h * k3, u, parameters)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return ca.Function("runge_kutta", [start, u, parameters], [x])


def _integrate(rate: ca.Function, dt: float, substeps: int, method: Method) -> ca.Function:
    x, u, parameters = _symbols_of(rate)
    options: dict[str, float | dict[str, float]] = {"show_eval_warnings": False}
    if method == "collocation":
        newton = {"abstol": 1e-300, "abstolStep": 1e-14, "max_iter": 50, "error_on_fail": False}
        options |= {"number_of_finite_elements": substeps, "rootfinder_options": newton}
    else:
        # Forward sensitivities only: adjoint ones are many times slower at these tolerances.
        options |= {
            "reltol": 1e-11,
            "abstol": 1e-16,
            "disable_internal_warnings": True,
            "enable_reverse": False,
        }
    ode = {"x": x, "p": ca.vertcat(u, parameters), "ode": rate(x, u, parameters)}
    integrator = ca.integrator("integrator", method, ode, 0.0, dt, options)
    x, u, parameters = rate.mx_in()
    return ca.Function("sampled", [x, u, parameters], [integrator(x0=x, p=ca.vertcat(u, parameters))["xf"]])
