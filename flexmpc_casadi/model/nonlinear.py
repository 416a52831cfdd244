"""Nonlinear systems, in discrete time or sampled from an ODE."""

from __future__ import annotations

from typing import Literal, TypeAlias, cast

import casadi as ca
import numpy as np

from .systems import LinearSystem, Names, System
from .tracing import require_zero_at_origin, trace
from .types import Numbers, ParametricFunction, StateInputFunction
from .validation import MAX_DIMENSION, Array, as_choice, as_integer, as_positive, as_vector

Dynamics: TypeAlias = StateInputFunction | ParametricFunction
Method = Literal["rk4", "collocation", "cvodes"]


class NonlinearSystem(System):
    """x+ = f(x, u), with f(0, 0) = 0.

    Parameters
    ----------
    f
        A Python function of CasADi symbols, or a casadi.Function. With `parameters` it is
        ``f(x, u, parameters)``.
    parameters
        Values that ``mpc.update(parameters=...)`` can change between solves.
    """

    f: ca.Function
    parameters: Array

    def __init__(
        self,
        f: Dynamics,
        n_states: int,
        n_inputs: int,
        dt: float | None = None,
        *,
        parameters: Numbers | None = None,
        state_names: Names = None,
        input_names: Names = None,
    ) -> None:
        function, values = _trace_dynamics(f, n_states, n_inputs, parameters)
        self._describe(function.numel_in(0), function.numel_in(1), dt, state_names, input_names)
        self._set(f=function, parameters=values)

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
        step = _runge_kutta(rate, dt, substeps) if method == "rk4" else _integrate(rate, dt, substeps, method)
        return cls(
            step if values.size else lambda x, u: step(x, u, values),
            n_states,
            n_inputs,
            dt,
            parameters=parameters if values.size else None,
            state_names=state_names,
            input_names=input_names,
        )

    def linearize(self) -> LinearSystem:
        """The linearisation at the origin."""
        x, u, _ = self.f.mx_in()
        successor = self.f(x, u, self.parameters)
        slopes = ca.Function("slopes", [x, u], [ca.jacobian(successor, x), ca.jacobian(successor, u)])
        A, B = slopes(np.zeros(self.n_states), np.zeros(self.n_inputs))
        return LinearSystem(A, B, self.dt, state_names=self.state_names, input_names=self.input_names)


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
    fix = "shift x and u so that an equilibrium lies at x = 0, u = 0"
    require_zero_at_origin(function, "f(0, 0)", fix, [values])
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
