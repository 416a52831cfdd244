"""Which problems the method takes, and for which it is worth compiling."""

from __future__ import annotations

import casadi as ca

from ....model.nonlinear import NonlinearSystem
from ....problem.problem import Problem
from ....program.scalar import operation_count

# Operations of the user's functions, times the variables that they are differentiated by. Beyond the first,
# the Hessian of the dynamics costs more than the iterations that it saves. Beyond the second, the
# compiler takes over ten seconds.
_CHEAP_HESSIAN, _MODERATE = 3_000, 25_000


def why_not_sqp(problem: Problem) -> str | None:
    """What in the problem the method does not cover, or None."""
    if problem.has_limited_preview and not problem.is_convex:
        return f"{problem.general_part} under a limited preview"
    if problem.q:
        return "q > 0, where V couples stages"
    if _work(problem.own_functions) is None:
        return "functions that call an integrator, a root finder, a table or a callback"
    return None


def is_moderate(problem: Problem) -> bool:
    """Of a problem that the method covers."""
    return _derivative_work(problem, problem.own_functions) <= _MODERATE


def has_cheap_hessian(problem: Problem) -> bool:
    dynamics = [mode.f for mode in problem.modes if isinstance(mode, NonlinearSystem)]
    return _derivative_work(problem, dynamics) <= _CHEAP_HESSIAN


def _derivative_work(problem: Problem, functions: list[ca.Function]) -> int:
    return (_work(functions) or 0) * (problem.n + problem.p)


def _work(functions: list[ca.Function]) -> int | None:
    counts = [operation_count(function) for function in functions]
    return None if None in counts else sum(filter(None, counts))
