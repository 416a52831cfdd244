"""One call of IPOPT or Fatrop: from the guess in Attempt to Result."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ...problem.stage import Stage
from ...program.flow import otherwise, procedure, report_statistics, when
from ...program.logic import all_of, any_of, either, equal
from ...program.state import Writes
from ..interface import Goal, Solution
from ..multi_start import MultiStart, Start
from .backends import Backend
from .kkt_error import KKT_TOLERANCE, has_moved
from .objective_scaling import fit_gain_to_guess, is_underpenalised
from .shooting import Gains
from .state import Attempt, Duals, LastPlan, Result, Shifted
from .transcription import Transcription, fields_of, indices


@procedure
def call_backend(backend: Backend, starts: MultiStart, attempt: Attempt) -> None:
    with when(attempt.is_warm):
        _call(backend.warm)
    with otherwise():
        fit_gain_to_guess()
        if backend.quick is None:
            _call(backend.cold)
        else:
            with when(all_of(starts.is_at(Start.QUICK), equal(attempt.repeats, 0))):
                _call(backend.quick)
            with otherwise():
                _call(backend.cold)


@procedure
def _call(
    solver: ca.Function,
    nlp: Transcription,
    backend: Backend,
    stage: Stage,
    goal: Goal,
    gains: Gains,
    attempt: Attempt,
    last: LastPlan,
    shifted: Shifted,
    result: Writes[Result],
    duals: Writes[Duals],
    solution: Writes[Solution],
) -> None:
    p, adc = nlp.parameters(fields_of(stage, goal, gains)), indices(nlp.constraints, "decrease")
    bounds = nlp.bounds.call([p])
    given = {"p": backend.parameters(p), "x0": nlp.point(attempt.guess_x, attempt.guess_u, p)}
    given["lbx"], given["ubx"] = backend.as_given(bounds[0], bounds[1])
    given["lbg"], given["ubg"] = backend.as_given(bounds[2], bounds[3])
    if solver is backend.warm:
        rescaling = either(attempt.continues, last.cost_scale / stage.scaled.cost_scale, 1)
        carry_over = gains.objective / last.gain * rescaling
        given["lam_x0"] = carry_over * nlp.variable_table.stacked(shifted.bound_duals)
        given["lam_g0"] = carry_over * nlp.constraint_table.stacked(shifted.row_duals)
        if adc:
            given["lam_g0"][adc] = last.multiplier * gains.objective / gains.adc
    found = solver.call(given)

    point = [found["x"], p, found["lam_x"], found["lam_g"]]
    error, result.gap, result.objective, result.size = backend.kkt_error.call([*point, *bounds])
    result.is_solved = error <= KKT_TOLERANCE
    charges = nlp.charges.call([found["x"], p])
    result.is_underpenalised = all_of(
        goal.wants_cost, is_underpenalised(result.objective / gains.objective, *charges)
    )
    # A guess may well pass the check, but is no solution unless the solver has worked on it.
    result.has_worked = any_of(result.is_solved, has_moved(given["x0"], found["x"], *bounds[:2]))
    x, u = nlp.trajectory(either(result.has_worked, found["x"], np.nan))
    result.x, result.u = x * stage.data.state_unit, u * stage.data.input_unit
    result.bound_duals = nlp.variable_table.staged(found["lam_x"])
    result.row_duals = nlp.constraint_table.staged(found["lam_g"])
    solution.multiplier = found["lam_g"][adc] * gains.adc / gains.objective if adc else 0
    plain = found["lam_g"] / gains.objective
    if adc:
        plain[adc] = solution.multiplier
    duals.rows = nlp.constraint_table.staged(plain)
    report_statistics(backend.report)
