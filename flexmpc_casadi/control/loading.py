"""The numbers that Python gives a program once, and what a certificate says of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..design.certificate import Certificate, covers_any_modes, mismatch, objection
from ..program.state import Field
from ..solvers.parameters import ProblemData, problem_values
from ..solvers.problem import Problem
from .aim.steady import Steady, holds_any_forces, steady_values
from .aim.targeting import target_values
from .promise.approach import schedule_values
from .promise.level import proof_values
from .sensing.observer import Filter
from .sensing.tuning import filter_values
from .settings import Settings


class Loading:
    """What follows from the system alone is taken from a `previous` one with the same system.

    Attributes
    ----------
    values
        The numbers of the problem and of the settings, by field.
    certificate
        The one that fits the problem, if any.
    load_directions
        The effect of the observer's loads on the next state.
    """

    def __init__(self, problem: Problem, settings: Settings, previous: Loading | None = None) -> None:
        self._problem, self.certificate = problem, _fitting_certificate(problem)
        values: dict[Field, ArrayLike] = {**problem_values(problem), **settings.values()}
        self._units = np.asarray(values[ProblemData.state_unit]), np.asarray(values[ProblemData.input_unit])
        self.load_directions = np.zeros((problem.n, 0))
        if previous and previous._problem.system is problem.system:
            kept = (*Filter.fields, Steady.effect, Steady.correction)
            values |= {field: previous.values[field] for field in kept if field in previous.values}
            self.load_directions = previous.load_directions
        else:
            if problem.observer:
                of_filter, self.load_directions = filter_values(problem, problem.observer)
                values |= of_filter
            values |= steady_values(problem, self._units, self.load_directions)
        if problem.has_targets:
            values |= target_values(problem, np.asarray(values[Steady.effect]), self._units)
        if problem.decrease:
            values |= proof_values(problem, self.certificate) | schedule_values(problem)
        self.values: dict[Field, ArrayLike] = values

    def is_same_as(self, other: Loading) -> bool:
        """Of two problems of one structure."""
        return (
            self._problem.varying is other._problem.varying
            and self.certificate is other.certificate
            and all(_bytes(value) == _bytes(other.values[field]) for field, value in self.values.items())
        )

    @cached_property
    def objection(self) -> str | None:
        """Why no certificate covers the problem, or None."""
        problem = self._problem
        if problem.decrease is None:
            return "Standard MPC has no certificate."
        if (certificate := problem.decrease.certificate) is None:
            return "The weights carry no certificate; get one from design_weights or certify."
        if problem.observer and (reason := self._objection_to_observer()):
            return reason
        if self.certificate and not (self._has_schedule or covers_any_modes(certificate)):
            return (
                "The certificate covers only some switching, "
                "and modes arrive at run time; see plan.certified."
            )
        return objection(certificate, problem.system, problem.decrease, problem.limits, problem.horizon)

    @property
    def _has_schedule(self) -> bool:
        return isinstance(self._problem.switched.schedule, tuple)

    def _objection_to_observer(self) -> str | None:
        problem = self._problem
        if problem.hard_rows or problem.limits.has_functions:
            return (
                "The proof with an observer allows no hard constraints, not even on the inputs: "
                "a jump of the estimate can put the decrease out of their reach."
            )
        if len(problem.modes) > 1 and not self._has_schedule:
            return "The filter is proven to converge only under a repeating schedule."
        if self.values[Steady.is_average] or not holds_any_forces(
            problem, np.asarray(self.values[Steady.effect]), self._units
        ):
            return "For some outputs, loads or disturbances the modes have no steady state in common."
        if self.certificate and np.isinf(self.certificate.disturbance_gain):
            return "A weight before the last is 0, which lets errors of the estimate grow without bound."
        return None


def _bytes(value: ArrayLike) -> bytes:
    return np.asarray(value, dtype=float).tobytes()


def _fitting_certificate(problem: Problem) -> Certificate | None:
    """The certificate, if it can cover any plan."""
    if problem.decrease is None or (certificate := problem.decrease.certificate) is None:
        return None
    reason = mismatch(certificate, problem.system, problem.decrease, problem.limits, problem.horizon)
    return None if reason else certificate
