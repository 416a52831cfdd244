"""Check the arguments of a solve, and complete them. A refusal leaves the last plan as it is."""

from __future__ import annotations

import casadi as ca

from ..program.logic import all_of, cases, either, equal, every, is_finite, largest, not_
from ..program.state import Field, State, Writes, flag, single
from ..program.statements import Backward, Body, Forward, If, Once, Pick
from ..solvers.instance import INPUTS, STATES, Situation
from ..solvers.interface import Status
from ..solvers.parameters import ProblemData
from ..solvers.problem import Problem
from ..solvers.stage import Stage
from .arguments import Arguments
from .outcome import Outcome
from .playback import Playback

# A reference may miss the dynamics by this share of the terms that must balance, or of its own size up to 1;
REFERENCE_TOLERANCE = 1e-8
# and by this share of its largest coordinate, as one that has been computed does.
_COMPUTED = 1e-13
_ROUNDING = 1e-15


class Admission(State):
    passed = flag("the arguments are sound")
    refusal = single("if not, the Status that says why")


class _Scan(State, private=True):
    predicted = single("the state that the last plan leads to", STATES)
    modes_known = flag("all modes so far exist")
    last_mode = single("the mode of the stage before")
    reference_fits = flag("the model can follow the reference, so far")
    next_x_ref = single("that of the stage after", STATES)
    next_u_ref = single("that of the stage after", INPUTS)


def admission(problem: Problem) -> Body:
    """Statements that fill Situation and Admission."""
    residue = [Pick(_Scan.predicted, Outcome.states, Playback.position, __name__), Once(_inherit_residue)]
    return [
        Once(_take_arguments),
        *(residue if problem.bounds_states else []),
        Forward(_take_modes),
        If(Arguments.has_x_ref, [Backward(_complete_reference)], otherwise=[Forward(_aim_at_origin)]),
        Forward(_advance_reference),
        If(Arguments.has_guess, [Forward(_take_guess)]),
        Once(_admit),
    ]


def follow_schedule(table: Field) -> Body:
    """Statements that take the modes of all stages from a table, for more stages than were announced."""
    return [Pick(Situation.mode, table, Arguments.phase, __name__)]


def _take_arguments(
    call: Arguments, playback: Playback, given: Writes[Situation], scan: Writes[_Scan]
) -> None:
    given.state, given.has_guess, given.carried = call.state, call.has_guess, playback.carried
    given.u_prev = either(call.has_u_prev, call.u_prev, playback.last_input)
    scan.modes_known, scan.reference_fits, given.is_set_point = True, True, True
    given.state_rounding, given.input_rounding = 0, 0


def _inherit_residue(data: ProblemData, plan: Outcome, scan: _Scan, given: Writes[Situation]) -> None:
    """What was within the tolerance of a large motion must not make a small one infeasible."""
    allowed = plan.residue * data.state_unit + 10 * _ROUNDING * ca.fabs(scan.predicted)
    given.residue = either(every(ca.fabs(given.state - scan.predicted) <= allowed), plan.residue, 0)


def _take_modes(stage: Stage, call: Arguments, given: Writes[Situation], scan: Writes[_Scan]) -> None:
    if (count := len(stage.problem.modes)) > 1:
        mode = either(stage.within(0, stage.problem.length - 1), call.mode, scan.last_mode)
        is_known = all_of(mode >= 0, mode < count, equal(mode, ca.floor(mode)))
        scan.modes_known = all_of(scan.modes_known, is_known)
        given.mode = scan.last_mode = either(is_known, mode, 0)


def _aim_at_origin(given: Writes[Situation]) -> None:
    given.x_ref, given.u_ref, given.u_ref_drop = 0, 0, 0


def _complete_reference(stage: Stage, call: Arguments, given: Writes[Situation], scan: Writes[_Scan]) -> None:
    problem, data = stage.problem, stage.data
    x_ref, u_ref, moves = call.x_ref, call.u_ref, stage.within(0, problem.length - 1)
    next_x_ref = either(moves, scan.next_x_ref, x_ref)
    given.is_set_point = all_of(given.is_set_point, every(equal(next_x_ref, x_ref)))
    if problem.has_linear_dynamics:
        u_ref = either(call.has_u_ref, u_ref, data.steady_gain @ (next_x_ref - data.A @ x_ref))
    miss = either(moves, ca.fabs(stage.dynamics(x_ref, u_ref) - next_x_ref), 0)
    terms, balanced = _terms(stage, x_ref, u_ref, next_x_ref)
    size = largest(ca.fmax(ca.fabs(x_ref), ca.fabs(next_x_ref)) / data.state_unit)
    in_units = REFERENCE_TOLERANCE * ca.fmin(size, 1) + _COMPUTED * size + 10 * data.noise
    fits = every(miss <= REFERENCE_TOLERANCE * balanced + in_units * data.state_unit)
    given.state_rounding = ca.fmax(given.state_rounding, _ROUNDING * terms + miss)
    given.input_rounding = ca.fmax(given.input_rounding, _ROUNDING * ca.fabs(u_ref))
    scan.reference_fits = all_of(scan.reference_fits, fits, is_finite(ca.vertcat(x_ref, u_ref)))
    if problem.has_rate:
        given.u_ref_drop = either(stage.within(0, problem.length - 2), u_ref - scan.next_u_ref, 0)
    given.x_ref = scan.next_x_ref = x_ref
    given.u_ref = scan.next_u_ref = u_ref


def _terms(stage: Stage, x: ca.MX, u: ca.MX, successor: ca.MX) -> tuple[ca.MX, ca.MX]:
    """For each state, the size of all terms of its step, and of those that must balance.

    A coordinate that stays where it is does not count for the second, however large: a place on a map
    must not excuse a speed.
    """
    data = stage.data
    if not stage.problem.has_linear_dynamics:
        terms = ca.fabs(successor) + largest(ca.fabs(u) / data.input_unit) * data.state_unit
        return terms, terms
    terms = ca.fabs(data.A) @ ca.fabs(x) + ca.fabs(data.B) @ ca.fabs(u)
    stays = all_of(equal(successor, x), ca.diag(data.A) > 0)
    return terms, terms - either(stays, (ca.diag(data.A) - ca.fabs(ca.diag(data.A) - 1)) * ca.fabs(x), 0)


def _advance_reference(stage: Stage, given: Writes[Situation]) -> None:
    if not stage.problem.has_linear_dynamics:
        given.x_ref_successor = stage.dynamics(given.x_ref, given.u_ref)


def _take_guess(call: Arguments, given: Writes[Situation]) -> None:
    given.guess = call.guess


def _admit(stage: Stage, scan: _Scan, admission: Writes[Admission]) -> None:
    given = stage.given
    history = [given.u_prev] if stage.problem.has_rate else []
    is_sound = is_finite(ca.vertcat(given.state, *history, ca.vec(given.carried)))
    admission.passed = all_of(is_sound, scan.modes_known, scan.reference_fits)
    admission.refusal = cases(
        (not_(is_sound), Status.BAD_STATE),
        (not_(scan.modes_known), Status.BAD_MODES),
        otherwise=Status.BAD_REFERENCE,
    )
