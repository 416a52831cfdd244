"""How far the ADC gives way to the user's own MPC, as the numbers that `certified_decrease` reads."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..algorithm.stability.backup import BackupGains
from ..algorithm.stability.certified_decrease import Safeguard
from ..algorithm.stability.envelope import EnvelopeData
from ..design.certificate import Certificate, first_gains
from ..design.envelope import Envelope, input_weight
from ..design.for_controller import envelope_for, time_for_input
from ..design.plant import hard_limits
from ..errors import DesignError
from ..model.validation import Array
from ..problem.problem import Problem
from .problem_data import Values


def envelope_of(problem: Problem, may_relax: bool) -> Envelope | None:
    """The certificate's own. Other designed weights get one for this controller, where they could do harm."""
    if not problem.is_designed:
        return None
    claim, limits = _certificate(problem)._claim, problem.limits
    may_lack_proof = may_relax or problem.has_targets or limits.has_uneven_limits
    has_use = _needs_slack(problem) or (problem.hard_rows and may_lack_proof)
    is_linear = problem.has_linear_dynamics and not problem.varying
    if claim.envelope is None and has_use and is_linear and len(claim.plant.A) == len(problem.modes):
        with suppress(DesignError):
            return envelope_for(claim, problem.system, problem.costs, limits, problem.horizon)
    return claim.envelope


def safeguard_values(problem: Problem, envelope: Envelope | None, fits: bool, may_relax: bool) -> Values:
    """`may_relax` is the user's setting."""
    certificate = _certificate(problem)
    claim, is_outdated = certificate._claim, problem.own_design is not None and problem.own_design.objection
    has_time = fits and problem.is_safeguard
    share = time_for_input(claim, hard_limits(problem.limits, problem.n, problem.p)) if has_time else 1.0
    has_shape = claim.plant.B.shape == (len(problem.modes), problem.n, problem.p)
    return {
        Safeguard.is_designed: problem.is_designed,
        Safeguard.is_optional: problem.is_safeguard,
        Safeguard.is_needed: bool(envelope and envelope.is_needed and not is_outdated),
        Safeguard.fits: fits,
        Safeguard.always_has_envelope: problem.is_safeguard
        or _needs_slack(problem)
        or (may_relax and not fits),
        EnvelopeData.gain: envelope.gain if envelope else 0.0,
        EnvelopeData.decay: envelope.decay if envelope else 0.0,
        EnvelopeData.S: input_weight(claim.plant, claim.P, share) if problem.has_rate and has_shape else 0.0,
        EnvelopeData.input_decay: share,
        BackupGains.first: first_gains(certificate) if has_shape and certificate.holds else 0.0,
        BackupGains.by_phase: _gains_by_phase(problem) if fits and problem.backup_phases else 0.0,
    }


def _needs_slack(problem: Problem) -> bool:
    """The plain ADC would override soft bounds, and ask a semidefinite V to fall below its rounding."""
    return any(rows.soft for rows in problem.rows) or _certificate(problem)._claim.is_semidefinite


def _gains_by_phase(problem: Problem) -> Array:
    """Side by side. Every m steps the feedback starts afresh."""
    order, stages, phases = problem.order, problem.length + 1, range(problem.backup_phases)
    modes = problem.switched.mode_sequence(0, len(phases) + order) if len(problem.modes) > 1 else [0] * order
    cycles = [_certificate(problem).gains(modes[phase : phase + order]) for phase in phases]
    return np.hstack(
        [cycles[(k + j - j % order) % len(phases)][j % order] for k in phases for j in range(stages)]
    )


def _certificate(problem: Problem) -> Certificate:
    assert problem.decrease is not None and problem.decrease.certificate is not None
    return problem.decrease.certificate
