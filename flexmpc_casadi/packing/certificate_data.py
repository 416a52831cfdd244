"""What a certificate says of the constraints, as the numbers that the stability constraints read."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.stability.sublevel_set import CertificateData
from ..algorithm.stability.terminal_set import Schedule, horizons_of
from ..design.certificate import Certificate, limit_peaks
from ..design.plant import per_row
from ..model.systems import LinearSystem
from ..problem.problem import Problem
from ..program.state import Field


def certificate_values(problem: Problem, certificate: Certificate | None) -> dict[Field, ArrayLike]:
    """What Proof takes from a certificate that fits the problem."""
    has_limits = certificate is not None and any(
        np.count_nonzero(np.isfinite(bound))
        for rows in problem.hard_rows
        for bound in (rows.upper, rows.lower)
        if bound is not None
    )
    if certificate is None or not has_limits or (peaks := limit_peaks(certificate)) is None:
        return {
            CertificateData.has_limits: False,
            CertificateData.total_peak: 0.0,
            CertificateData.own_peak: 0.0,
            CertificateData.reach: 0,
        }
    return {
        CertificateData.has_limits: True,
        CertificateData.total_peak: per_row(peaks.total, problem.rows),
        CertificateData.own_peak: per_row(peaks.own, problem.rows),
        CertificateData.reach: problem.reach,
    }


def input_values(problem: Problem) -> dict[Field, ArrayLike]:
    """What Proof takes from the system."""
    modes = [mode for mode in problem.modes if isinstance(mode, LinearSystem)]
    is_known = bool(problem.hard_rows) and problem.has_linear_dynamics and not problem.varying
    may_be_proven = is_known and problem.decrease is not None and problem.decrease.certificate is not None
    return {
        CertificateData.has_one_steady_input: may_be_proven and _has_one_steady_input(modes),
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


def _has_one_steady_input(modes: list[LinearSystem]) -> bool:
    if len(modes) == 1:
        return True
    drifts = [np.eye(mode.n_states) - mode.A for mode in modes]
    inputs = np.array([np.linalg.pinv(mode.B) @ drift for mode, drift in zip(modes, drifts, strict=True)])
    misses = np.vstack([drift - mode.B @ u for mode, drift, u in zip(modes, drifts, inputs, strict=True)])
    _, sizes, directions = np.linalg.svd(misses, full_matrices=False)
    set_points = directions[sizes <= 1e-9 * np.abs(drifts).max()].T
    return bool(np.abs((inputs - inputs[0]) @ set_points).max(initial=0) <= 1e-9 * np.abs(inputs).max())
