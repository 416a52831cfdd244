"""The numbers that Python gives a program once, and what a certificate says of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.options import Options
from ..algorithm.target.steady_state import Steady
from ..design.applicability import limits_mismatch, model_mismatch
from ..design.certificate import Certificate
from ..design.envelope import Envelope
from ..model.validation import Array
from ..problem.problem import Problem
from .certificate_data import certificate_values, input_values, schedule_values
from .kalman_gain import filter_values
from .preview_tables import preview_values, require_followable
from .problem_data import ASPECTS, Values, changed_aspects, problem_values
from .safeguard import envelope_of, safeguard_values
from .steady_states import steady_values
from .targets import bound_values, target_values
from .units import Units
from .why_uncertified import find_objection


class Packed:
    """It keeps all of a `previous` one that no change has touched.

    From another structure it takes only what follows from the system alone.

    Attributes
    ----------
    values
        The numbers of the problem and of the settings, by field.
    news
        Those that may differ from the ones of a `previous` packing of the same structure.
    certificate
        The one that fits the problem, if any.
    integrating_directions
        The effect of the observer's integrating disturbances on the next state.
    """

    units: Units
    values: Values
    news: Values
    certificate: Certificate | None
    integrating_directions: Array
    # The certificate, if it fits all but the constraints.
    _candidate: Certificate | None
    _of_system: Values
    _envelope: Envelope | None = None

    def __init__(self, problem: Problem, options: Values, previous: Packed | None = None) -> None:
        self.problem, self.structure = problem, problem.structure
        if problem.has_limited_preview:
            require_followable(problem)
        reusable = previous if previous and previous.structure == self.structure else None
        changed = changed_aspects(reusable.problem, problem) if reusable else set(ASPECTS)
        if reusable and "model" not in changed:
            reweighs = "Q" in changed or "state_l1" in changed
            self.units = reusable.units.for_cost_of(problem) if reweighs else reusable.units
            self._candidate, self.certificate = reusable._candidate, reusable.certificate
            self._of_system, self.integrating_directions = (
                reusable._of_system,
                reusable.integrating_directions,
            )
            self.news = {}
        else:
            self.units, self._candidate = Units(problem), _candidate(problem)
            self._take_system(previous)
            of_stability = (
                input_values(problem, self.units) | schedule_values(problem) if problem.decrease else {}
            )
            self.news = self._of_system | of_stability
            if problem.has_limited_preview:
                effect = np.asarray(self._of_system[Steady.effect])
                self.news |= preview_values(problem, effect, self.units.state)
        if reusable and self.units is not reusable.units:
            changed.add("units")

        self.news |= problem_values(problem, self.units, changed)
        if "model" in changed or "bounds" in changed:
            self.certificate = self._fitting_certificate()
            if problem.decrease:
                self.news |= certificate_values(problem, self.certificate)
        if problem.has_backup:
            self._take_safeguard(reusable, bool((reusable.values if reusable else options)[Options.relax]))
        if problem.has_targets and not changed.isdisjoint(("units", "output", "rows")):
            self.news |= target_values(problem, np.asarray(self._of_system[Steady.effect]), self._units)
        if problem.has_targets and "bounds" in changed:
            self.news |= bound_values(problem)
        self.values = (reusable.values if reusable else options) | self.news
        # Behind an observer the whole loop must be certified.
        has_certificate = self.certificate is not None and not (problem.observer and self.objection)
        self.values[Options.has_certificate] = self.news[Options.has_certificate] = has_certificate

    def is_same_as(self, previous: Packed) -> bool:
        """Of the one that it has followed, in one structure."""
        if self.problem.varying is not previous.problem.varying:
            return False
        return all(_bytes(value) == _bytes(previous.values[field]) for field, value in self.news.items())

    @property
    def fits_model(self) -> bool:
        """Whether the certificate does, whatever the constraints."""
        return self._candidate is not None

    @property
    def _units(self) -> tuple[Array, Array]:
        return self.units.state, self.units.input

    def _take_safeguard(self, previous: Packed | None, may_relax: bool) -> None:
        """Most updates leave all of it as it is."""
        problem, before = self.problem, previous and previous.problem
        is_same = before and before.system is problem.system and before.decrease is problem.decrease
        if previous and before and is_same and before.own_design is problem.own_design:
            self._envelope, fits_as_before = previous._envelope, self.certificate is previous.certificate
            is_fitted = self._envelope is not None and not problem.is_safeguard
            has_rates = problem.is_safeguard and problem.has_rate and before.limits is not problem.limits
            if fits_as_before and not has_rates and not (is_fitted and before.cost is not problem.cost):
                return
        self._envelope = envelope_of(problem, may_relax)
        self.news |= safeguard_values(problem, self._envelope, self.certificate is not None, may_relax)

    def _take_system(self, previous: Packed | None) -> None:
        problem = self.problem
        if previous and previous.problem.system is problem.system:
            self._of_system, self.integrating_directions = (
                previous._of_system,
                previous.integrating_directions,
            )
            return
        of_filter: Values = {}
        self.integrating_directions = np.zeros((problem.n, 0))
        if problem.observer:
            of_filter, self.integrating_directions = filter_values(problem, problem.observer)
        self._of_system = of_filter | steady_values(problem, self._units, self.integrating_directions)

    def _fitting_certificate(self) -> Certificate | None:
        """The certificate, if it can cover any plan."""
        if self._candidate is None or limits_mismatch(
            self._candidate, self.problem.system, self.problem.limits
        ):
            return None
        return self._candidate

    @cached_property
    def objection(self) -> str | None:
        """Why no certificate covers the problem, or None."""
        return find_objection(self.problem, self.certificate, self.values)


def _bytes(value: ArrayLike) -> bytes:
    return np.asarray(value, dtype=float).tobytes()


def _candidate(problem: Problem) -> Certificate | None:
    if problem.decrease is None or (certificate := problem.decrease.certificate) is None:
        return None
    if problem.own_design and problem.own_design.objection:
        return None
    return (
        None
        if model_mismatch(certificate, problem.system, problem.decrease, problem.horizon)
        else certificate
    )
