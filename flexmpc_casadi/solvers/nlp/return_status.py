"""What IPOPT or Fatrop has said of its last call, and what that means to the user."""

from __future__ import annotations

from ...program.memory import Memory
from ...program.state import State, flag, single

_ADVICE = {
    "Invalid_Option": (
        "it cannot use one of solver_options, such as a linear_solver whose library is not installed. "
        "Remove that option; 'print_level': 5 shows which it is"
    ),
    "Invalid_Number_Detected": (
        "one of the problem's functions, or its derivative, is NaN or infinite at this state or on the way "
        "from it, as that of sqrt is at 0. Smooth the function there, or keep the state away"
    ),
    "Maximum_Iterations_Exceeded": "raise max_iter in solver_options",
    "Maximum_WallTime_Exceeded": "raise max_wall_time in solver_options",
    "Maximum_CpuTime_Exceeded": "raise max_cpu_time in solver_options",
    "Diverging_Iterates": "the plan grows without bound. Weigh or bound the inputs, or shorten the horizon",
    "Not_Enough_Degrees_Of_Freedom": "there are more equalities than variables. Widen bounds that are equal",
    "Insufficient_Memory": "use a shorter horizon or a smaller model",
}
_GENERAL_ADVICE = "check the scaling of the model; if the problem is not convex, try guess= or more restarts"
_WITHOUT_CAUSE = (
    "Search_Direction_Becomes_Too_Small",
    "Restoration_Failed",
    "Error_In_Step_Computation",
    "Invalid_Problem_Definition",
    "User_Requested_Stop",
    "Unrecoverable_Exception",
    "NonIpopt_Exception_Thrown",
    "Internal_Error",
)
_ENDINGS = (None, *_ADVICE, *_WITHOUT_CAUSE)


class Report(State, owner="solvers.nlp"):
    """What only the statistics of the last call tell. A graph has none, and leaves these at zero."""

    iterations = single("of that call")
    refuted = flag("the solver has found the problem infeasible")
    limit = single("the Status of the user's limit that it stopped at, or 0")
    ending = single("the solver's own status, from `code_of`; 0 if it adds nothing")


def code_of(status: object) -> int:
    """For `Report.ending`."""
    return _ENDINGS.index(status) if status in _ENDINGS else 0


def explain_ending(memory: Memory) -> str | None:
    """Why IPOPT gave up in the failed solve that is in `memory`, or None if its status adds nothing."""
    if Report not in memory.program.groups or not (status := _ENDINGS[int(memory.scalar(Report.ending))]):
        return None
    return f"IPOPT's last attempt ended with {status}: {_ADVICE.get(status, _GENERAL_ADVICE)}."
