"""The level about the set-point: the V from which the certificate proves every later solve feasible."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...design.certificate import Certificate, limit_peaks
from ...design.plant import per_row
from ...model.rows import LinearRows
from ...model.systems import LinearSystem
from ...program.logic import all_of, any_of, either, equal, every, largest, not_
from ...program.state import Field, State, Writes, flag, single
from ...solvers.instance import LINEAR_ROWS
from ...solvers.problem import Problem
from ...solvers.stage import Stage
from ..aim.reference import Aim
from ..arguments import Source
from ..settings import Options

# A set-point this close to a bound, relative to the bound, lies on it.
ON_BOUND = 1e-8


class Proof(State):
    """What the certificate says about the constraints. Set from Python, by the functions below."""

    has_limits = flag("there are hard constraints, and a proof for them")
    total_peak = single("the most that its feedback takes of each row from V = 1", LINEAR_ROWS)
    own_peak = single("the same without the part of the previous input", LINEAR_ROWS)
    reach = single("the most steps that an approach may take; 0 for none")
    has_one_steady_input = flag("each set-point has the same least input in every mode")
    has_no_other_input = flag("no other input holds a set-point")


class Level(State):
    root = single("the root of the level, unscaled; inf without hard constraints, 0 where none is proven")
    is_inside = flag("the state lies within it, and the previous input is near enough")
    is_ruled_out = flag("a hard constraint forbids staying at the set-point, and plans may not be relaxed")


def proof_values(problem: Problem, certificate: Certificate | None) -> dict[Field, ArrayLike]:
    """What Proof takes from a certificate that fits the problem."""
    has_limits = certificate is not None and any(
        np.count_nonzero(np.isfinite(bound))
        for rows in problem.hard_rows
        for bound in (rows.upper, rows.lower)
        if bound is not None
    )
    if certificate is None or not has_limits or (peaks := limit_peaks(certificate)) is None:
        return {Proof.has_limits: False, Proof.total_peak: 0.0, Proof.own_peak: 0.0, Proof.reach: 0}
    return {
        Proof.has_limits: True,
        Proof.total_peak: per_row(peaks.total, problem.rows),
        Proof.own_peak: per_row(peaks.own, problem.rows),
        Proof.reach: problem.reach,
    }


def input_values(problem: Problem) -> dict[Field, ArrayLike]:
    """What Proof takes from the system."""
    modes = [mode for mode in problem.modes if isinstance(mode, LinearSystem)]
    is_known = bool(problem.hard_rows) and problem.has_linear_dynamics and not problem.varying
    may_be_proven = is_known and problem.decrease is not None and problem.decrease.certificate is not None
    return {
        Proof.has_one_steady_input: may_be_proven and _has_one_steady_input(modes),
        Proof.has_no_other_input: is_known and all(np.linalg.matrix_rank(m.B) == problem.p for m in modes),
    }


def find_level(stage: Stage, aim: Aim, options: Options, proof: Proof, level: Writes[Level]) -> None:
    problem, given, scaled = stage.problem, stage.given, stage.scaled
    root_of_start = scaled.root_unit * ca.sqrt(scaled.level)
    usage, rates_allow, ruled_out = ca.MX(0), [ca.MX(1)], [ca.MX(0)]
    for rows in problem.hard_rows:
        span, bounds = problem.row_span(rows), stage.row_bounds(rows, loosest=True)
        for side, room in stage.row_room(rows, (scaled.first_x_ref, scaled.first_u_ref)).items():
            # Capped, so that an infinite bound leaves infinite room.
            margin = ON_BOUND * ca.fmin(ca.fabs(bounds[side]), 1e300)
            peak = proof.total_peak[span]
            share = either(room > margin, peak / room, either(any_of(peak > 0, room < -margin), ca.inf, 0))
            usage = ca.fmax(usage, largest(share))
            ruled_out.append(all_of(_must_hold_at_rest(rows, proof), not_(every(room >= -margin))))
            if rows.signal == "du":
                first_change = (
                    ca.fabs(given.u_prev - scaled.first_u_ref) + proof.own_peak[span] * root_of_start
                )
                rates_allow.append(every(first_change <= room))
    has_one_input = either(aim.is_forced, len(problem.modes) == 1, proof.has_one_steady_input)
    is_proven = all_of(given.is_set_point, any_of(equal(aim.source, Source.ORIGIN), has_one_input))
    is_proven = all_of(any_of(is_proven, not_(proof.has_limits)), not_(given.has_no_level))
    level.root = either(is_proven, 1 / usage, 0)
    level.is_inside = all_of(level.root > 0, root_of_start <= level.root, *rates_allow)
    level.is_ruled_out = all_of(
        given.is_set_point, not_(any_of(options.relax, given.is_lenient)), any_of(*ruled_out)
    )


def _must_hold_at_rest(rows: LinearRows, proof: Proof) -> ca.MX:
    """Whether every loop that stays at the set-point has the reference's values in these rows."""
    return ca.MX(not rows.terminal) if rows.signal in ("x", "du") else proof.has_no_other_input


def _has_one_steady_input(modes: list[LinearSystem]) -> bool:
    if len(modes) == 1:
        return True
    drifts = [np.eye(mode.n_states) - mode.A for mode in modes]
    inputs = np.array([np.linalg.pinv(mode.B) @ drift for mode, drift in zip(modes, drifts, strict=True)])
    misses = np.vstack([drift - mode.B @ u for mode, drift, u in zip(modes, drifts, inputs, strict=True)])
    _, sizes, directions = np.linalg.svd(misses, full_matrices=False)
    set_points = directions[sizes <= 1e-9 * np.abs(drifts).max()].T
    return bool(np.abs((inputs - inputs[0]) @ set_points).max(initial=0) <= 1e-9 * np.abs(inputs).max())
