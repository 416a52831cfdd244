"""When a controller that designs its own weights does so, and what it does without any."""

from __future__ import annotations

from collections.abc import Hashable

from ..design.applicability import limits_mismatch
from ..design.certificate import Certificate
from ..design.for_controller import design_for_controller, for_any_cost
from ..design.plant import hard_limits
from ..errors import DesignError
from ..model.decrease import AverageDecrease
from ..problem.problem import OwnDesign, Problem

# After this many new models in a row, each within a horizon of the last, no more weights are designed.
_MOST_REDESIGNS = 2
_CHANGING_MODEL = (
    "The model changes from sample to sample, and no weights are known to hold for all. "
    "If it is one of a few, make them the modes of a SwitchedSystem. Once it stays, update or reset again."
)


def with_own_weights(problem: Problem) -> Problem:
    """A problem that has an ADC keeps it if no new one is found, which spares building another solver."""
    try:
        decrease = design_for_controller(problem.system, problem.costs, problem.limits, problem.horizon)
    except DesignError as error:
        return problem.with_own_design(OwnDesign(None, str(error)))
    assert decrease.certificate is not None
    certificate, envelope = decrease.certificate, decrease.certificate._claim.envelope
    objection = _why_never_certified(certificate, problem)
    if objection and not (envelope and envelope.is_needed):
        return problem.with_own_design(OwnDesign(decrease, objection))
    return _with_weights(problem, decrease)


class Redesigner:
    """Designs again after an update, unless such updates keep coming."""

    def __init__(self) -> None:
        self._last_sample, self._in_a_row = 0, 0

    def after_update(self, before: Problem, after: Problem, sample: int) -> Problem:
        """`sample` counts those of the controller and of its observers."""
        has_same_model = after.system is before.system and _rows(after) == _rows(before)
        if (
            has_same_model
            and after.cost is before.cost
            and (after.limits is before.limits or _still_fits(before, after))
        ):
            return after.with_own_design(before.own_design)
        if sample != self._last_sample:
            self._in_a_row = self._in_a_row + 1 if 0 < sample - self._last_sample <= before.horizon else 1
            self._last_sample = sample
        if self._in_a_row <= _MOST_REDESIGNS:
            return with_own_weights(after)
        if not has_same_model:
            return after.with_own_design(OwnDesign(None, _CHANGING_MODEL))
        design = before.own_design
        if design is None or design.objection or design.decrease is None:
            return after.with_own_design(design)
        return _with_weights(after, for_any_cost(design.decrease))

    def after_reset(self, problem: Problem) -> Problem:
        self._last_sample, self._in_a_row = 0, 0
        is_outdated = problem.own_design is not None and problem.own_design.objection == _CHANGING_MODEL
        return with_own_weights(problem) if is_outdated else problem


def _with_weights(problem: Problem, decrease: AverageDecrease) -> Problem:
    if decrease is not problem.decrease:
        problem = problem.with_parts(problem.system, problem.cost, decrease, problem.constraints)
    return problem.with_own_design(OwnDesign(decrease, None))


def _why_never_certified(certificate: Certificate, problem: Problem) -> str | None:
    if certificate.local:
        return (
            "For a nonlinear plant the weights hold only near the operating point, where your MPC converges "
            "by itself; test weights of your own with check_decrease."
        )
    return limits_mismatch(certificate, problem.system, problem.limits)


def _rows(problem: Problem) -> Hashable:
    """Equal for two problems whose constraints differ in the values of their bounds alone."""
    limits = hard_limits(problem.limits, problem.n, problem.p)
    soft = tuple(rows.name for rows in problem.rows if rows.soft)
    return soft, limits and (limits.rows.tobytes(), limits.functions)


def _still_fits(before: Problem, after: Problem) -> bool:
    """Whether new values of the bounds leave the weights as good as they were."""
    certificate = before.decrease.certificate if before.decrease else None
    return certificate is None or limits_mismatch(certificate, after.system, after.limits) is None
