"""One stage of the problem as CasADi expressions, shared by the solvers and the check.

x and u are deviations from the reference, divided by the register `scale`; `change` is
u_j - u_{j-1} on the same scale. Costs are divided by scale * cost_scale, and V by its present
value. The argument `s` holds the registers as the stage sees them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from ..model.constraints import LinearRows
from ..model.systems import LinearSystem
from .problem import FunctionRows, Problem

# How far a constraint may be passed: this share of its bound, plus this many units of the scale.
BOUND_TOLERANCE, UNIT_TOLERANCE = 1e-8, 1e-9


def total(values: Any) -> Any:
    """The sum of a vector."""
    return ca.dot(ca.DM.ones(values.shape), values) if values.numel() else 0


def every(conditions: Any) -> Any:
    """Whether all entries are true. Write conditions so that NaN makes them false."""
    return ca.eq(total(conditions), conditions.numel())


def is_finite(values: Any) -> Any:
    return every(ca.fabs(values) < ca.inf)


def largest(values: Any) -> Any:
    """The largest entry, and at least 0."""
    return ca.fmax(ca.mmax(values), 0) if values.numel() else 0


def within(s: Any, first: int, last: int) -> Any:
    """1 at the stages first..last, else 0."""
    return (s.index >= first) * (s.index <= last)


def quadratic(weight: Any, vector: Any) -> Any:
    return ca.dot(vector, weight @ vector)


def by_mode(s: Any, alternatives: Sequence[Any]) -> Any:
    """The alternative that belongs to the stage's mode."""
    if len(alternatives) == 1:
        return alternatives[0]
    return sum(ca.if_else(ca.eq(s.mode, mode), value, 0) for mode, value in enumerate(alternatives))


def dynamics(problem: Problem, s: Any, x: Any, u: Any) -> Any:
    """f(x, u), in absolute terms."""
    if problem.has_linear_dynamics:
        return s.A @ x + s.B @ u
    successors, used = [], 0
    for mode in problem.modes:
        if isinstance(mode, LinearSystem):
            successors.append(s.A @ x + s.B @ u)
        else:
            own = s.parameters[used : used + mode.parameters.size] if mode.parameters.size else ca.DM(0, 1)
            successors.append(mode.f(x, u, own))
            used += mode.parameters.size
    return by_mode(s, successors)


def successor(problem: Problem, s: Any, x: Any, u: Any) -> Any:
    """The next state."""
    if problem.has_linear_dynamics:
        return dynamics(problem, s, x, u)
    absolute = dynamics(problem, s, s.x_ref + s.scale * x, s.u_ref + s.scale * u)
    return (absolute - s.x_ref_successor) * s.inverse_scale


def _only_if(condition: Any, term: Callable[[], Any]) -> Any:
    if isinstance(condition, int):
        return term() if condition else 0
    return ca.if_else(condition, term(), 0)


def own_cost(problem: Problem, s: Any, x: Any, u: Any) -> Any:
    """The user's cost functions at unscaled deviations."""

    def stage() -> Any:
        return by_mode(s, [c.stage(x, u) if callable(c.stage) else 0 for c in problem.costs])

    def terminal() -> Any:
        return by_mode(s, [c.terminal(x) if callable(c.terminal) else 0 for c in problem.costs])

    N = problem.horizon
    return _only_if(within(s, 0, N - 1), stage) + _only_if(within(s, N, N), terminal)


def smooth_cost(problem: Problem, s: Any, x: Any, u: Any, change: Any) -> Any:
    """The cost without its l1 terms and penalties, and without its value at the reference."""

    def running() -> Any:
        rate = quadratic(s.input_rate, change) if problem.has_term("input_rate") else 0
        return quadratic(s.Q, x) + quadratic(s.R, u) + rate

    cost = _only_if(within(s, 0, problem.horizon - 1), running)
    if problem.has_term("terminal"):
        cost += _only_if(within(s, problem.horizon, problem.horizon), lambda: quadratic(s.terminal, x))
    cost *= s.quadratic_gain
    if problem.has_own_cost:
        at_reference = own_cost(problem, s, ca.DM.zeros(problem.n), ca.DM.zeros(problem.p))
        cost += (
            (own_cost(problem, s, s.scale * x, s.scale * u) - at_reference) * s.linear_gain * s.inverse_scale
        )
    return cost


def l1_weights(problem: Problem, s: Any) -> dict[str, Any]:
    """The weights on |x| and |u|, for those of the two that the cost has."""
    gain = within(s, 0, problem.horizon - 1) * s.linear_gain
    terms = {"x": "state_l1", "u": "input_l1"}
    return {signal: gain * s[term] for signal, term in terms.items() if problem.has_term(term)}


def own_function(problem: Problem, function: Callable[..., Any], x: Any, window: Any) -> Any:
    """The user's V or alpha at unscaled deviations."""
    return function(x, window) if problem.q else function(x)


def lyapunov(problem: Problem, s: Any, x: Any, window: Any = None) -> Any:
    """V, where `window` holds the next q inputs."""
    if problem.V is None:
        return s.level_gain * quadratic(s.P, x)
    return s.level_gain * own_function(
        problem, problem.V, s.scale * x, s.scale * window if problem.q else None
    )


def row_values(rows: LinearRows, s: Any, x: Any, u: Any, change: Any) -> Any:
    """What the rows bound."""
    signal = ca.vertcat(x, u) if rows.signal == "xu" else {"x": x, "u": u, "du": change}[rows.signal]
    return signal if rows.matrix is None else s[f"{rows.name}_matrix"] @ signal


def row_room(rows: LinearRows, s: Any) -> dict[int, Any]:
    """For each side, +1 or -1, the unscaled b in  side * row_values <= b."""
    at_reference = row_values(rows, s, s.x_ref, s.u_ref, 0)
    room = {1: s[f"{rows.name}_upper"] - at_reference}
    return room if rows.lower is None else room | {-1: at_reference - s[f"{rows.name}_lower"]}


def row_limits(rows: LinearRows, s: Any) -> dict[int, Any]:
    """`row_room` on the scale of the problem."""
    return {side: room * s.inverse_scale for side, room in row_room(rows, s).items()}


def row_tolerance(limit: Any, unit: Any) -> Any:
    return BOUND_TOLERANCE * ca.fabs(limit) + UNIT_TOLERANCE * unit


def function_values(rows: FunctionRows, s: Any, x: Any, u: Any) -> Any:
    """The user's constraint function, relative to the scale or to its distance from the reference."""
    values = rows.function(s.x_ref + s.scale * x, s.u_ref + s.scale * u)
    return values / (ca.fabs(rows.function(s.x_ref, s.u_ref)) + s.scale)
