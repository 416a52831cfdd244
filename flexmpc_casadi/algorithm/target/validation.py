"""Check the arguments of a solve, and complete them. A refusal leaves the last plan as it is."""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.instance import Parameters
from ...problem.problem import Problem
from ...problem.sizes import STATES
from ...problem.stage import Stage
from ...program.layout import Layout
from ...program.logic import all_of, any_of, cases, either, equal, every, is_finite, not_
from ...program.state import Field, State, Writes, flag, single
from ...program.statements import Body, Forward, If, Once, Pick
from ...solvers.interface import Status
from ..arguments import Arguments, Source, is_mode
from ..outcome import Outcome
from ..playback import Playback
from ..stability.information_state import InformationState
from .projection import Target
from .reference import ROUNDING, Reference, find_reference


class Validation(State):
    passed = flag("the arguments are sound")
    refusal = single("if not, the Status that says why")
    is_provisional = flag("each sample brings news, or no level protects the plan's end: solve at the next")


class _Scan(State, private=True):
    predicted = single("the state that the last plan leads to", STATES)
    modes_known = flag("all modes so far exist")
    last_mode = single("the mode of the stage before")


def validation(problem: Problem, layout: Layout) -> Body:
    """Statements that fill Parameters, Aim and Admission."""
    residue = [Pick(_Scan.predicted, Outcome.states, Playback.position, __name__), Once(_inherit_residue)]
    return [
        Once(_take_arguments),
        *(residue if problem.bounds_states else []),
        Forward(_take_guessed_modes if problem.n_successors else _take_modes),
        *find_reference(problem, layout),
        If(Arguments.has_guess, [Forward(_take_guess)]),
        Once(_admit),
    ]


def follow_schedule(table: Field) -> Body:
    """Statements that take the modes of all stages from a table, for more stages than were announced."""
    return [Pick(Parameters.mode, table, Arguments.phase, __name__)]


def _take_arguments(
    call: Arguments, playback: Playback, given: Writes[Parameters], scan: Writes[_Scan]
) -> None:
    given.state, given.has_guess, given.carried = call.state, call.has_guess, playback.carried
    given.phase = call.phase
    given.u_prev, scan.modes_known = either(call.has_u_prev, call.u_prev, playback.last_input), True


def _inherit_residue(data: ProblemData, plan: Outcome, scan: _Scan, given: Writes[Parameters]) -> None:
    """What was within the tolerance of a large motion must not make a small one infeasible."""
    allowed = plan.residue * data.state_unit + 10 * ROUNDING * ca.fabs(scan.predicted)
    given.residue = either(every(ca.fabs(given.state - scan.predicted) <= allowed), plan.residue, 0)


def _take_modes(stage: Stage, call: Arguments, given: Writes[Parameters], scan: Writes[_Scan]) -> None:
    if len(stage.problem.modes) > 1:
        _take_mode(stage, call.mode, given, scan)


def _take_guessed_modes(
    stage: Stage, information: InformationState, given: Writes[Parameters], scan: Writes[_Scan]
) -> None:
    _take_mode(stage, information.guess, given, scan)


def _take_mode(stage: Stage, mode: ca.MX, given: Writes[Parameters], scan: Writes[_Scan]) -> None:
    mode = either(stage.within(0, stage.problem.length - 1), mode, scan.last_mode)
    is_known = is_mode(stage.problem, mode)
    scan.modes_known = all_of(scan.modes_known, is_known)
    given.mode = scan.last_mode = either(is_known, mode, 0)


def _take_guess(call: Arguments, given: Writes[Parameters]) -> None:
    given.guess = call.guess


def _admit(
    problem: Problem,
    call: Arguments,
    reference: Reference,
    target: Target,
    scan: _Scan,
    given: Writes[Parameters],
    validation: Writes[Validation],
) -> None:
    history = [given.u_prev] if problem.has_rate else []
    is_sound = is_finite(ca.vertcat(given.state, *history, ca.vec(given.carried)))
    has_target = equal(reference.source, Source.TARGET) if problem.has_targets else False
    # A set-point that is an equilibrium neither under constant disturbances nor without them is a mistake.
    is_pushed_off = all_of(
        reference.is_disturbed,
        any_of(reference.rests_undisturbed, not_(reference.is_steady), problem.n_integrating > 0),
    )
    may_miss = all_of(problem.has_affine_term, any_of(call.is_trajectory, has_target, is_pushed_off))
    validation.passed = all_of(
        is_sound, scan.modes_known, reference.is_finite, any_of(reference.fits, may_miss)
    )
    validation.refusal = cases(
        (not_(is_sound), Status.BAD_STATE),
        (not_(scan.modes_known), Status.BAD_MODES),
        otherwise=Status.BAD_REFERENCE,
    )
    given.misses_dynamics, given.is_set_point = (
        not_(reference.fits),
        all_of(reference.fits, reference.is_steady),
    )

    has_preview = all_of(not_(reference.is_steady), any_of(has_target, reference.is_disturbed))
    is_uneven = problem.limits.has_uneven_limits or problem.has_moving_path
    is_hemmed_in = any_of(given.misses_dynamics, is_uneven, all_of(has_target, target.touches_bound))
    given.has_no_sublevel_set = is_hemmed_in
    given.is_affine = (
        any_of(given.misses_dynamics, given.has_linear_cost)
        if problem.has_term("output")
        else given.misses_dynamics
    )
    is_unproven = any_of(
        has_preview,
        all_of(reference.passes_bound, not_(reference.is_steady)),
        problem.observer is not None,
        all_of(reference.is_disturbed, len(problem.modes) > 1),
    )
    given.may_relax = any_of(is_hemmed_in, all_of(bool(problem.hard_rows), is_unproven))
    validation.is_provisional = any_of(is_hemmed_in, has_preview, problem.has_timetable)
