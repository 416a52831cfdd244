"""How far the ADC gives way to the user's own MPC, as the numbers that `certified_decrease` reads."""

from __future__ import annotations

from contextlib import suppress

from ..algorithm.stability.certified_decrease import Safeguard
from ..algorithm.stability.envelope import EnvelopeData
from ..design.certificate import Certificate, backup_gains
from ..design.envelope import Envelope, input_weight
from ..design.for_controller import envelope_for, quadratic_costs, time_for_input
from ..design.plant import hard_limits
from ..errors import DesignError
from ..problem.problem import Problem
from ..solvers.feedback_rollout import Nominal
from .problem_data import Values


def envelope_of(problem: Problem) -> Envelope | None:
    """The certificate's own. Other designed weights get one for this controller, if it can ever be of use."""
    if not problem.is_designed:
        return None
    claim = _certificate(problem)._claim
    has_use = problem.has_linear_dynamics and not problem.varying and (problem.rows or problem.has_targets)
    if claim.envelope is None and has_use and len(claim.plant.A) == len(problem.modes):
        with suppress(DesignError):
            return envelope_for(
                claim, quadratic_costs(problem.system, problem.costs), problem.limits, problem.horizon
            )
    return claim.envelope


def safeguard_values(problem: Problem, envelope: Envelope | None, fits: bool, may_relax: bool) -> Values:
    """`may_relax` is the user's setting."""
    certificate = _certificate(problem)
    claim, is_outdated = certificate._claim, problem.own_design is not None and problem.own_design.objection
    has_time = fits and problem.is_safeguard
    share = time_for_input(claim, hard_limits(problem.limits, problem.n, problem.p)) if has_time else 1.0
    has_shape = claim.plant.B.shape == (len(problem.modes), problem.n, problem.p)
    has_soft_rows = any(rows.soft for rows in problem.rows)
    return {
        Safeguard.is_designed: problem.is_designed,
        Safeguard.is_optional: problem.is_safeguard,
        Safeguard.is_needed: bool(envelope and envelope.is_needed and not is_outdated),
        Safeguard.fits: fits,
        Safeguard.always_has_envelope: problem.is_safeguard or has_soft_rows or (may_relax and not fits),
        EnvelopeData.gain: envelope.gain if envelope else 0.0,
        EnvelopeData.decay: envelope.decay if envelope else 0.0,
        EnvelopeData.S: input_weight(claim.plant, claim.P, share) if problem.has_rate and has_shape else 0.0,
        EnvelopeData.input_decay: share,
        Nominal.K: backup_gains(certificate) if has_shape and certificate.holds else 0.0,
    }


def _certificate(problem: Problem) -> Certificate:
    assert problem.decrease is not None and problem.decrease.certificate is not None
    return problem.decrease.certificate
