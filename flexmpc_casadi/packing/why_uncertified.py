"""Why no certificate covers a controller."""

from __future__ import annotations

import numpy as np

from ..algorithm.target.steady_state import Steady
from ..design.applicability import objection
from ..design.certificate import Certificate
from ..design.mode_sequences import covers_any_modes
from ..problem.data import ProblemData
from ..problem.problem import Problem
from .problem_data import Values
from .steady_states import rejects_any_disturbance


def find_objection(problem: Problem, fitting: Certificate | None, values: Values) -> str | None:
    """`fitting` is the certificate, if it was made for this problem."""
    if problem.own_design and problem.own_design.objection:
        return problem.own_design.objection
    if problem.decrease is None:
        return "Standard MPC has no certificate."
    if (certificate := problem.decrease.certificate) is None:
        return "The weights carry no certificate; get one from design_weights or certify."
    if problem.observer and (reason := _objection_to_observer(problem, fitting, values)):
        return reason
    # With a limited preview the controller itself watches over the switching.
    if fitting and not (
        problem.has_limited_preview or _has_schedule(problem) or covers_any_modes(certificate)
    ):
        return "The certificate covers only some switching, and modes arrive at run time; see plan.certified."
    return objection(certificate, problem.system, problem.decrease, problem.limits, problem.horizon)


def _has_schedule(problem: Problem) -> bool:
    return isinstance(problem.switched.schedule, tuple)


def _objection_to_observer(problem: Problem, fitting: Certificate | None, values: Values) -> str | None:
    if (problem.hard_rows or problem.limits.has_functions) and not (
        fitting and fitting._claim.holds_everywhere
    ):
        return (
            "With an observer the proof allows no hard constraints, but for those on the inputs of a stable "
            "plant. For such a plant, make the bounds on states and outputs soft, and omit decrease."
        )
    if problem.has_limited_preview or (len(problem.modes) > 1 and not _has_schedule(problem)):
        return "The filter is proven to converge only under a repeating schedule that is known ahead."
    if values[Steady.is_average] or not rejects_any_disturbance(
        problem,
        np.asarray(values[Steady.effect]),
        (np.asarray(values[ProblemData.state_unit]), np.asarray(values[ProblemData.input_unit])),
    ):
        return "For some outputs, loads or disturbances the modes have no steady state in common."
    if fitting and np.isinf(fitting.disturbance_gain):
        return "A weight before the last is 0, which lets errors of the estimate grow without bound."
    return None
