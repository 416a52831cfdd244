"""The certified sublevel set of V about the set-point: from within it, every later solve is feasible."""

from __future__ import annotations

import casadi as ca

from ...model.rows import LinearRows
from ...problem.problem import Problem
from ...problem.sizes import LINEAR_ROWS, STATES
from ...problem.stage import Stage
from ...program.flow import procedure
from ...program.logic import all_of, any_of, either, every, largest, not_
from ...program.state import Size, State, Writes, flag, single
from ..options import Options
from ..target.reference import Reference

# A set-point this close to a bound, relative to the bound, lies on it.
ON_BOUND = 1e-8
# So does one that misses a bound of 0 by this share of its size. Inputs this close are the same.
_ROUNDING, _SAME_INPUT = 1e-10, 1e-9


_SWITCHED_STATES = Size(
    Problem, lambda problem: problem.n * (len(problem.modes) > 1 and bool(problem.hard_rows))
)


class CertificateData(State):
    """What the certificate says about the constraints. Set from Python by `certificate_values`."""

    has_limits = flag("there are hard constraints, and a proof for them")
    total_peak = single("the most that its feedback takes of each row from V = 1", LINEAR_ROWS)
    own_peak = single("the same without the part of the previous input", LINEAR_ROWS)
    reach = single("the most steps that a plan into the set may take; 0 for none")
    is_global = flag("the proof holds for any state, and any set-point whose input is within its bounds")
    allows_disturbances = flag("and for any disturbance, as it does without hard constraints")
    input_differences = single(
        "0 on the set-points that have the same least input in every mode", _SWITCHED_STATES, STATES
    )
    has_no_other_input = flag("no other input holds a set-point")


class SublevelSet(State):
    root = single("the root of its V, unscaled; inf without hard constraints, 0 where none is proven")
    is_inside = flag("the state lies within it, and the previous input is near enough")
    is_ruled_out = flag("a hard constraint forbids staying at the set-point, and plans may not be relaxed")


@procedure
def find_sublevel_set(
    stage: Stage,
    reference: Reference,
    options: Options,
    certificate: CertificateData,
    region: Writes[SublevelSet],
) -> None:
    problem, given, scaled = stage.problem, stage.given, stage.scaled
    root_of_start = scaled.root_unit * ca.sqrt(ca.fmax(scaled.initial_V, 0))
    usage, rates_allow, ruled_out = ca.MX(0), [ca.MX(1)], [ca.MX(0)]
    for rows in problem.hard_rows:
        span, bounds = problem.row_span(rows), stage.row_bounds(rows, loosest=True)
        for side, slack in stage.row_slack(rows, (scaled.first_x_ref, scaled.first_u_ref)).items():
            margin = _margin(stage, rows, bounds[side], certificate.is_global)
            peak = certificate.total_peak[span]
            share = either(slack > margin, peak / slack, either(any_of(peak > 0, slack < -margin), ca.inf, 0))
            usage = ca.fmax(usage, largest(share))
            ruled_out.append(all_of(_must_hold_at_rest(rows, certificate), not_(every(slack >= -margin))))
            if rows.signal == "du":
                first_change = (
                    ca.fabs(given.u_prev - scaled.first_u_ref) + certificate.own_peak[span] * root_of_start
                )
                rates_allow.append(every(first_change <= slack))
    differences, in_units = (
        certificate.input_differences @ scaled.first_x_ref,
        scaled.first_x_ref / stage.data.state_unit,
    )
    has_one_input = largest(ca.fabs(differences)) <= _SAME_INPUT * largest(ca.fabs(in_units))
    has_one_input = either(reference.is_disturbed, len(problem.modes) == 1, has_one_input)
    is_proven = all_of(given.is_set_point, has_one_input)
    is_proven = all_of(
        any_of(is_proven, not_(certificate.has_limits)),
        any_of(not_(given.has_no_sublevel_set), all_of(certificate.is_global, given.is_set_point)),
    )
    region.root = either(is_proven, 1 / usage, 0)
    region.is_inside = all_of(
        region.root > 0, root_of_start <= region.root, any_of(certificate.is_global, all_of(*rates_allow))
    )
    region.is_ruled_out = all_of(
        given.is_set_point, not_(any_of(options.relax, given.may_relax)), any_of(*ruled_out)
    )


def violates(stage: Stage, rows: LinearRows) -> ca.MX:
    """Whether the reference of this stage lies beyond a bound of these rows."""
    bounds = stage.row_bounds(rows)
    is_within = [
        every(slack >= -_margin(stage, rows, bounds[side], True))
        for side, slack in stage.row_slack(rows).items()
    ]
    return all_of(stage.has_rows(rows), not_(all_of(*is_within)))


def _margin(stage: Stage, rows: LinearRows, bound: ca.MX, allows_rounding: ca.MX | bool) -> ca.MX:
    """Within this distance a reference lies on the bound. Capped, so that an infinite bound is never near."""
    data, scaled = stage.data, stage.scaled
    size = largest(
        ca.fabs(ca.vertcat(scaled.first_x_ref / data.state_unit, scaled.first_u_ref / data.input_unit))
    )
    return ON_BOUND * ca.fmin(ca.fabs(bound), 1e300) + either(
        allows_rounding, _ROUNDING * size, 0
    ) * stage.row_unit(rows)


def _must_hold_at_rest(rows: LinearRows, certificate: CertificateData) -> ca.MX:
    """Whether every loop that stays at the set-point has the reference's values in these rows."""
    return ca.MX(not rows.terminal) if rows.signal in ("x", "du") else certificate.has_no_other_input
