"""Check the arguments of a solve, and complete them. A refusal leaves the last plan as it is."""

from __future__ import annotations

import casadi as ca

from ...program.layout import Layout
from ...program.logic import all_of, any_of, cases, either, equal, every, is_finite, not_
from ...program.state import Field, State, Writes, flag, single
from ...program.statements import Body, Forward, If, Once, Pick
from ...solvers.instance import STATES, Situation
from ...solvers.interface import Status
from ...solvers.parameters import ProblemData
from ...solvers.problem import Problem
from ...solvers.stage import Stage
from ..arguments import Arguments, Source, is_mode
from ..outcome import Outcome
from ..playback import Playback
from .knowledge import Knowledge
from .reference import ROUNDING, Aim, reference
from .target import Target


class Admission(State):
    passed = flag("the arguments are sound")
    refusal = single("if not, the Status that says why")
    is_provisional = flag("each sample brings news, or no level protects the plan's end: solve at the next")


class _Scan(State, private=True):
    predicted = single("the state that the last plan leads to", STATES)
    modes_known = flag("all modes so far exist")
    last_mode = single("the mode of the stage before")


def admission(problem: Problem, layout: Layout) -> Body:
    """Statements that fill Situation, Aim and Admission."""
    residue = [Pick(_Scan.predicted, Outcome.states, Playback.position, __name__), Once(_inherit_residue)]
    return [
        Once(_take_arguments),
        *(residue if problem.bounds_states else []),
        Forward(_take_guessed_modes if problem.edges else _take_modes),
        *reference(problem, layout),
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
    given.phase = call.phase
    given.u_prev, scan.modes_known = either(call.has_u_prev, call.u_prev, playback.last_input), True


def _inherit_residue(data: ProblemData, plan: Outcome, scan: _Scan, given: Writes[Situation]) -> None:
    """What was within the tolerance of a large motion must not make a small one infeasible."""
    allowed = plan.residue * data.state_unit + 10 * ROUNDING * ca.fabs(scan.predicted)
    given.residue = either(every(ca.fabs(given.state - scan.predicted) <= allowed), plan.residue, 0)


def _take_modes(stage: Stage, call: Arguments, given: Writes[Situation], scan: Writes[_Scan]) -> None:
    if len(stage.problem.modes) > 1:
        _take_mode(stage, call.mode, given, scan)


def _take_guessed_modes(
    stage: Stage, knowledge: Knowledge, given: Writes[Situation], scan: Writes[_Scan]
) -> None:
    _take_mode(stage, knowledge.guess, given, scan)


def _take_mode(stage: Stage, mode: ca.MX, given: Writes[Situation], scan: Writes[_Scan]) -> None:
    mode = either(stage.within(0, stage.problem.length - 1), mode, scan.last_mode)
    is_known = is_mode(stage.problem, mode)
    scan.modes_known = all_of(scan.modes_known, is_known)
    given.mode = scan.last_mode = either(is_known, mode, 0)


def _take_guess(call: Arguments, given: Writes[Situation]) -> None:
    given.guess = call.guess


def _admit(
    problem: Problem,
    call: Arguments,
    aim: Aim,
    target: Target,
    scan: _Scan,
    given: Writes[Situation],
    admission: Writes[Admission],
) -> None:
    history = [given.u_prev] if problem.has_rate else []
    is_sound = is_finite(ca.vertcat(given.state, *history, ca.vec(given.carried)))
    has_target = equal(aim.source, Source.TARGET) if problem.has_targets else False
    # A set-point that is an equilibrium neither under constant disturbances nor without them is a mistake.
    is_pushed_off = all_of(aim.is_forced, any_of(aim.rests_unforced, not_(aim.is_steady), problem.loads > 0))
    may_drift = all_of(problem.can_drift, any_of(call.is_trajectory, has_target, is_pushed_off))
    admission.passed = all_of(is_sound, scan.modes_known, aim.is_finite, any_of(aim.fits, may_drift))
    admission.refusal = cases(
        (not_(is_sound), Status.BAD_STATE),
        (not_(scan.modes_known), Status.BAD_MODES),
        otherwise=Status.BAD_REFERENCE,
    )
    given.drifts, given.is_set_point = not_(aim.fits), all_of(aim.fits, aim.is_steady)

    has_preview = all_of(not_(aim.is_steady), any_of(has_target, aim.is_forced))
    is_uneven = problem.limits.has_uneven_limits or problem.has_moving_path
    is_hemmed_in = any_of(given.drifts, is_uneven, all_of(has_target, target.touches_bound))
    given.has_no_level = is_hemmed_in
    given.is_affine = any_of(given.drifts, given.is_pulled) if problem.has_term("output") else given.drifts
    is_unproven = any_of(
        has_preview,
        all_of(aim.passes_bound, not_(aim.is_steady)),
        problem.observer is not None,
        all_of(aim.is_forced, len(problem.modes) > 1),
    )
    given.is_lenient = any_of(is_hemmed_in, all_of(bool(problem.hard_rows), is_unproven))
    admission.is_provisional = any_of(is_hemmed_in, has_preview, problem.has_timetable)
