"""The exceptions of the package. Bad arguments raise ValueError or TypeError instead."""

from __future__ import annotations

import inspect
import warnings
from typing import TYPE_CHECKING, Literal

from .pickling import PickledByName

if TYPE_CHECKING:
    from .simulation.run import Run

Cause = Literal["decrease", "constraints"]
FailureStatus = Literal["iteration_limit", "time_limit", "locally_infeasible", "failed"]


class FlexMPCError(PickledByName, Exception):
    """Base of every failure that is not a bad argument.

    Attributes
    ----------
    run
        The closed loop up to the failure if it happened inside ``simulate``, else None.
    """

    run: Run | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"args": self.args}


class InfeasibleError(FlexMPCError):
    """No input sequence satisfies the problem. Raised for convex problems only.

    Attributes
    ----------
    cause
        ``"decrease"`` if the constraints can be met but not together with the average
        decrease, ``"constraints"`` if they cannot be met at all.
    """

    def __init__(self, message: str, cause: Cause = "constraints") -> None:
        super().__init__(message)
        self.cause = cause


class SolverError(FlexMPCError):
    """The solver found no plan that passes the check. One may exist.

    Attributes
    ----------
    status
        ``"iteration_limit"``, ``"time_limit"``, ``"locally_infeasible"`` or ``"failed"``.
    """

    def __init__(self, message: str, status: FailureStatus = "failed") -> None:
        super().__init__(message)
        self.status = status


class DesignError(FlexMPCError):
    """No weights with a certificate were found."""


def warn_user(message: str) -> None:
    """At the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
