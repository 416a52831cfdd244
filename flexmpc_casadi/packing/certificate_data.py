"""What a certificate says of the constraints, as the numbers that the stability constraints read."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.stability.sublevel_set import CertificateData
from ..algorithm.stability.terminal_set import Schedule, horizons_of
from ..design.certificate import Certificate, limit_peaks
from ..design.plant import per_row
from ..model.systems import LinearSystem
from ..model.validation import Array
from ..problem.problem import Problem
from ..program.state import Field
from .problem_data import steady_gain
from .steady_states import stacked
from .units import Units


def certificate_values(problem: Problem, certificate: Certificate | None) -> dict[Field, ArrayLike]:
    """What CertificateData takes from a certificate that fits the problem."""
    has_limits = certificate is not None and any(
        np.count_nonzero(np.isfinite(bound))
        for rows in problem.hard_rows
        for bound in (rows.upper, rows.lower)
        if bound is not None
    )
    peaks = limit_peaks(certificate) if certificate is not None and has_limits else None
    is_global = certificate is not None and has_limits and certificate._claim.holds_everywhere
    has_gain = (
        certificate is not None
        and certificate._claim.weights[: None if problem.has_limited_preview else -1].all()
    )
    return {
        CertificateData.has_limits: peaks is not None,
        CertificateData.total_peak: per_row(peaks.total, problem.rows) if peaks else 0.0,
        CertificateData.own_peak: per_row(peaks.own, problem.rows) if peaks else 0.0,
        CertificateData.reach: problem.reach if peaks else 0,
        CertificateData.is_global: is_global,
        CertificateData.allows_disturbances: bool(has_gain and (is_global or not has_limits)),
    }


def input_values(problem: Problem, units: Units) -> dict[Field, ArrayLike]:
    """What it takes from the system."""
    modes = [mode for mode in problem.modes if isinstance(mode, LinearSystem)]
    is_known = bool(problem.hard_rows) and problem.has_linear_dynamics and not problem.varying
    may_be_proven = is_known and problem.decrease is not None and problem.decrease.certificate is not None
    return {
        CertificateData.input_differences: _input_differences(modes, units)
        if may_be_proven and len(modes) > 1
        else 0.0,
        CertificateData.has_no_other_input: is_known
        and all(np.linalg.matrix_rank(m.B) == problem.p for m in modes),
    }


def schedule_values(problem: Problem) -> dict[Field, ArrayLike]:
    steps = problem.schedule_period + horizons_of(problem)[-1]
    return (
        {Schedule.modes: np.append(0, problem.switched.mode_sequence(0, steps))}
        if problem.schedule_period
        else {}
    )


def _input_differences(modes: list[LinearSystem], units: Units) -> Array:
    """From a state to how far it is, in units, from resting in every mode under one least input."""
    changes = np.array([np.eye(mode.n_states) - mode.A for mode in modes])
    B = np.array([mode.B for mode in modes])
    inputs = steady_gain(B, units.state) @ changes
    misses = [(changes - B @ inputs) / units.state[:, None], (inputs - inputs[0]) / units.input[:, None]]
    return np.asarray(np.linalg.qr(np.vstack([stacked(miss) for miss in misses]), mode="r"))
