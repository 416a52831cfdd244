"""Systems with one mode: linear, linear time-varying and nonlinear."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from .tracing import require_zero_at_origin, trace
from .validation import (
    MAX_DIMENSION,
    Array,
    Frozen,
    as_array,
    as_choice,
    as_integer,
    as_positive,
    as_vector,
)

Names = Sequence[str] | None


class System(Frozen):
    """What all systems have: sizes, an optional sampling time and names for plots."""

    n_states: int
    n_inputs: int
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def _describe(self, n: int, p: int, dt: float | None, state_names: Names, input_names: Names) -> None:
        if max(n, p) > MAX_DIMENSION:
            raise ValueError(
                f"the system has {n} states and {p} inputs; the limit is {MAX_DIMENSION} of each, "
                "so reduce the model"
            )
        self._set(
            n_states=n,
            n_inputs=p,
            dt=None if dt is None else as_positive(dt, "dt"),
            state_names=_as_names(state_names, "state_names", n, "x"),
            input_names=_as_names(input_names, "input_names", p, "u"),
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_states={self.n_states}, n_inputs={self.n_inputs}, dt={self.dt})"


class LinearSystem(System):
    """x+ = A x + B u.

    Parameters
    ----------
    A, B
        Shapes (n, n) and (n, p). A flat B is one input; ``B=None`` is none, for analysis.
    dt
        Sampling time, used for the time axis of results.
    state_names, input_names
        Labels for plots and exports.
    """

    A: Array
    B: Array

    def __init__(
        self, A: Any, B: Any, dt: float | None = None, *, state_names: Names = None, input_names: Names = None
    ) -> None:
        A, B = linear_pair(A, B)
        self._describe(len(A), B.shape[1], dt, state_names, input_names)
        self._set(A=A, B=B)

    @classmethod
    def from_continuous(
        cls, A: Any, B: Any, dt: float, *, state_names: Names = None, input_names: Names = None
    ) -> LinearSystem:
        """Sample dx/dt = A x + B u every `dt`, with the input held in between."""
        from scipy.linalg import expm

        model = cls(A, B, as_positive(dt, "dt"))
        n, p = model.B.shape
        held = expm(np.block([[model.A, model.B], [np.zeros((p, n + p))]]) * model.dt)
        return cls(held[:n, :n], held[:n, n:], dt, state_names=state_names, input_names=input_names)

    @classmethod
    def from_statespace(cls, sys: Any, dt: float | None = None) -> LinearSystem:
        """From a python-control or scipy.signal state-space object. A continuous one needs `dt`."""
        if not all(hasattr(sys, attribute) for attribute in ("A", "B", "dt")):
            raise TypeError(
                f"sys must be a python-control or scipy.signal StateSpace, got {type(sys).__name__}; "
                "convert it with control.ss(sys) or sys.to_ss()"
            )
        names = {
            "state_names": getattr(sys, "state_labels", None),
            "input_names": getattr(sys, "input_labels", None),
        }
        if not sys.dt:
            if dt is None:
                raise ValueError("sys is continuous-time, so dt is needed: from_statespace(sys, dt=...)")
            return cls.from_continuous(sys.A, sys.B, dt, **names)
        if sys.dt is True:
            return cls(sys.A, sys.B, dt, **names)
        if dt is not None and not np.isclose(as_positive(dt, "dt"), sys.dt, rtol=1e-9, atol=0):
            raise ValueError(f"dt is {dt}, but sys is already sampled at {sys.dt}; omit dt")
        return cls(sys.A, sys.B, sys.dt, **names)


class TimeVaryingSystem(System):
    """x+ = A(k) x + B(k) u.

    Parameters
    ----------
    A, B
        Each a constant matrix, a function of the step k, or a stack of matrices with time first,
        which repeats like a schedule.
    """

    A: Array | Callable[[int], Any]
    B: Array | Callable[[int], Any]
    period: int | None

    def __init__(
        self, A: Any, B: Any, dt: float | None = None, *, state_names: Names = None, input_names: Names = None
    ) -> None:
        A, B = (M if callable(M) else as_array(M, name) for M, name in ((A, "A"), (B, "B")))
        lengths = {len(M) for M in (A, B) if not callable(M) and M.ndim == 3}
        if len(lengths) > 1 or 0 in lengths:
            raise ValueError(f"A and B must list the same number of steps, at least 1, got {sorted(lengths)}")
        self._set(A=A, B=B, period=None if callable(A) or callable(B) else max(lengths, default=1))
        n, p = self._pair(0)[1].shape
        self._describe(n, p, dt, state_names, input_names)

    def matrices(self, k: int) -> tuple[Array, Array]:
        """A(k) and B(k)."""
        A, B = self._pair(k)
        if B.shape != (self.n_states, self.n_inputs):
            raise ValueError(f"B({k}) must have shape {(self.n_states, self.n_inputs)}, got {B.shape}")
        return A, B

    def _pair(self, k: int) -> tuple[Array, Array]:
        A, B = (M(k) if callable(M) else M[k % len(M)] if M.ndim == 3 else M for M in (self.A, self.B))
        return linear_pair(A, B, f"({k})")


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
        f: Callable[..., Any],
        n_states: int,
        n_inputs: int,
        dt: float | None = None,
        *,
        parameters: Any = None,
        state_names: Names = None,
        input_names: Names = None,
    ) -> None:
        function, values = _trace_dynamics(f, n_states, n_inputs, parameters)
        self._describe(function.numel_in(0), function.numel_in(1), dt, state_names, input_names)
        self._set(f=function, parameters=values)

    @classmethod
    def from_ode(
        cls,
        f: Callable[..., Any],
        n_states: int,
        n_inputs: int,
        dt: float,
        *,
        method: str = "rk4",
        substeps: int = 1,
        parameters: Any = None,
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


def linear_pair(A: Any, B: Any, suffix: str = "") -> tuple[Array, Array]:
    """Clean copies of A, shape (n, n), and B, shape (n, p)."""
    A = as_array(A, f"A{suffix}")
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
        raise ValueError(f"A{suffix} must be a square matrix, shape (n, n), got shape {A.shape}")
    n = len(A)
    B = np.zeros((n, 0)) if B is None else as_array(B, f"B{suffix}")
    if B.ndim <= 1 and (B.size == n or n == 1):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n:
        raise ValueError(f"B{suffix} must have one row per state, shape ({n}, p), got shape {B.shape}")
    return A, B


def _as_names(names: Names, argument: str, count: int, letter: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{index + 1}" for index in range(count))
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{argument} must be {count} string(s), got {names}")
    return tuple(map(str, names))


def _trace_dynamics(f: Callable[..., Any], n: int, p: int, parameters: Any) -> tuple[ca.Function, Array]:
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


def _runge_kutta(rate: ca.Function, dt: float, substeps: int) -> ca.Function:
    start, u, parameters = rate.sx_in() if rate.is_a("SXFunction") else rate.mx_in()
    x, h = start, dt / substeps
    for _ in range(substeps):
        k1 = rate(x, u, parameters)
        k2 = rate(x + h / 2 * k1, u, parameters)
        k3 = rate(x + h / 2 * k2, u, parameters)
        k4 = rate(x + h * k3, u, parameters)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return ca.Function("runge_kutta", [start, u, parameters], [x])


def _integrate(rate: ca.Function, dt: float, substeps: int, method: str) -> ca.Function:
    x, u, parameters = rate.sx_in() if rate.is_a("SXFunction") else rate.mx_in()
    options: dict[str, Any] = {"show_eval_warnings": False}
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
