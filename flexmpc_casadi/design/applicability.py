"""Whether a certificate applies to a controller, and if not, why."""

from __future__ import annotations

import numpy as np

from ..model.constraint_set import ConstraintSet, ConstraintsLike
from ..model.decrease import AverageDecrease, lyapunov_matrix
from ..model.switched import as_switched
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from .certificate import Certificate, why_no_level
from .envelope import input_decay
from .plant import Limits, hard_limits

_Constraints = ConstraintsLike | ConstraintSet


def objection(
    certificate: Certificate,
    system: System,
    decrease: AverageDecrease,
    constraints: _Constraints,
    horizon: int,
) -> str | None:
    """None if the certificate holds and covers this controller, else one sentence that says why not."""
    reason = model_mismatch(certificate, system, decrease, horizon)
    reason = reason or limits_mismatch(certificate, system, constraints)
    if (
        reason is None
        and (limits := _limits(constraints, system))
        and (cause := why_no_level(certificate, limits))
    ):
        return f"The certificate covers only other set-points, because {cause}; see plan.certified."
    return reason


def model_mismatch(
    certificate: Certificate, system: System, decrease: AverageDecrease, horizon: int
) -> str | None:
    """Why the certificate covers no plan of this controller, whatever the constraints; or None."""
    claim, plant = certificate._claim, certificate._claim.plant
    if not certificate.holds:
        return f"The certificate does not hold: its ratio {certificate.ratio:.6g} exceeds 1 - epsilon."
    if certificate.local:
        return "The certificate is only local: it was made for a linearisation."
    if isinstance(system, TimeVaryingSystem) and system.period is None:
        return "The certificate was made for another system: this one's matrices are functions of k."
    switched = as_switched(system)
    if len(switched.modes) != len(plant.A) or not all(
        isinstance(mode, LinearSystem) and np.array_equal(mode.A, A) and np.array_equal(mode.B, B)
        for mode, A, B in zip(switched.modes, plant.A, plant.B, strict=True)
    ):
        return "The certificate was made for another system."
    if decrease.V is not None or decrease.alpha is not None:
        return "The certificate is for V = x'Px and alpha = epsilon V, not for your own V or alpha."
    for name, given, certified in (
        ("other weights", decrease.weights, claim.weights),
        ("another epsilon", decrease.epsilon, claim.epsilon),
        ("another P", lyapunov_matrix(decrease, plant.n), claim.P),
    ):
        if not np.array_equal(np.asarray(given), certified):
            return f"The certificate was made for {name}."
    # With a limited preview the schedule is only a guess.
    schedule = switched.schedule if certificate.preview is None else None
    if isinstance(schedule, tuple) and not plant.graph.allows_forever(schedule):
        return f"The certificate covers {certificate.covers}, which the system's schedule does not obey."
    if horizon < len(claim.weights):
        return f"The certificate needs a horizon of at least its order, {len(claim.weights)}."
    return None


def limits_mismatch(certificate: Certificate, system: System, constraints: _Constraints) -> str | None:
    """Why a certificate that fits the model covers no plan under these constraints, or None."""
    claim, limits = certificate._claim, _limits(constraints, system)
    if limits is not None and (claim.limits is None or not claim.limits.has_rows_of(limits)):
        return "The certificate was not made for these constraints; pass them as constraints= to get one."
    if (
        limits is not None
        and claim.holds_everywhere
        and not input_decay(limits, claim.plant.n, claim.plant.p)
    ):
        return "The rate bounds do not let every input move both ways; keep du_min < 0 < du_max."
    if not certificate._is_genuine:
        return "The certificate was loaded from a file and fails verify()."
    if limits is not None and certificate._peaks is None:
        return f"The certificate proves no level for these constraints, because {why_no_level(certificate)}."
    return None


def _limits(constraints: _Constraints, system: System) -> Limits | None:
    checked = constraints if isinstance(constraints, ConstraintSet) else ConstraintSet(constraints, system)
    return hard_limits(checked, system.n_states, system.n_inputs)
