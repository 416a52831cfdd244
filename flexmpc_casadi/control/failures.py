"""From the status of a solve without a plan to the exception that says what to do."""

from __future__ import annotations

import numpy as np

from ..errors import Cause, InfeasibleError, SolverError
from ..program.memory import Memory
from ..solvers.instance import Instance, Situation
from ..solvers.interface import Status
from ..solvers.problem import Problem
from .arguments import Arguments
from .check import Check

_LOCAL_ADVICE = (
    "The problem is not convex, so this is no proof that no plan exists. Try guess= or more restarts."
)


def failure(problem: Problem, memory: Memory, status: Status, solver: str, k: int) -> Exception:
    """The exception for the solve whose state is in `memory`."""
    x_ref = memory[Situation.x_ref]
    place = f"at k = {k}, x = {np.array2string(memory[Situation.state], precision=4, threshold=12)}"
    if memory.scalar(Arguments.has_x_ref):
        place += f", x_ref = {np.array2string(x_ref[0], precision=4, threshold=12)}"
    if status == Status.BAD_STATE:
        return ValueError(f"x contains NaN or inf ({place}); every entry must be finite")
    if status == Status.BAD_REFERENCE:
        if not np.isfinite(x_ref).all():
            return ValueError("x_ref contains NaN or inf; every entry must be finite")
        is_given = memory.scalar(Arguments.has_u_ref)
        how = f"with u_ref = {memory[Situation.u_ref][0]}" if is_given else "with any input"
        if (x_ref == x_ref[0]).all():
            return ValueError(
                f"x_ref = {x_ref[0]} is no equilibrium {how} (at k = {k}); choose a state with "
                "x_ref = f(x_ref, u_ref) in every mode, or pass a Trajectory for a moving reference"
            )
        return ValueError(
            f"x_ref is a trajectory that the system cannot follow, within the horizon from k = {k}; "
            "make it by simulating the model, and let it end at rest or one horizon past the last step"
        )
    if status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
        is_time = status == Status.TIME_LIMIT
        option = "time_limit" if is_time else "max_iterations"
        message = (
            f"{solver} reached {option} {place} before it had a plan that passes the check; raise {option}"
        )
        return SolverError(message, "time_limit" if is_time else "iteration_limit")

    if problem.alpha is not None and memory.scalar(Instance.bound) <= 0:
        return ValueError(
            f"alpha is not below V {place}, so no plan can meet the decrease; make alpha smaller"
        )
    cause: Cause
    if status == Status.DECREASE_INFEASIBLE:
        cause = "decrease"
        excess = memory.scalar(Check.average), memory.scalar(Instance.bound)
        finding = (
            "the average decrease constraint (ADC): the lowest average of V is {:.6g} V(x), above {:.6g} V(x)"
        )
        finding = finding.format(*excess)
        advice = (
            "The state may be too far out for the bounds: use a higher order, a smaller epsilon, "
            "a nearer set-point, or on_failure='relax'."
        )
    elif status == Status.CONSTRAINTS_INFEASIBLE:
        cause, finding = "constraints", "the constraints on states and inputs, whatever V does"
        advice = "Widen them, or make the state constraints soft with Constraints(soft=...)."
    else:
        advice = (
            "Check the scaling of the model, or try another solver." if problem.is_convex else _LOCAL_ADVICE
        )
        return SolverError(f"{solver} found no plan that passes the check {place}. {advice}")
    if problem.is_convex:
        return InfeasibleError(f"The problem is infeasible {place}. No plan meets {finding}. {advice}", cause)
    return SolverError(
        f"{solver} found no plan {place} that meets {finding}. {_LOCAL_ADVICE}", "locally_infeasible"
    )
