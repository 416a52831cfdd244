"""Outside the certified sublevel set: the user's own MPC, if its loop on the model leads into that set.

That loop is simulated, one solve for each step. It is a plan like any other with a deadline, and keeps the
user's tuning. While all goes as predicted, it need not be simulated again.
"""

from __future__ import annotations

from ...problem.instance import Parameters
from ...problem.scaling import scale
from ...problem.stage import Stage
from ...program.flow import (
    at,
    break_if,
    local,
    procedure,
    repeat,
    return_if,
    when,
    without_derivatives,
)
from ...program.logic import all_of, any_of, either, equal, every, not_
from ...program.state import State, Writes, flag, single
from ...solvers.interface import Budget, Goal, Solution, Solver
from ..certification import Objections
from ..check import Check, check_solution
from ..outcome import Optimum, Outcome
from ..target.validation import Start, take_start
from .certified_decrease import Safeguard, lift_adc
from .none import NoConstraint
from .pending_decrease import DecreaseStatus, History, Kind, Pending
from .sublevel_set import CertificateData, SublevelSet, find_sublevel_set

# A loop whose root of V has grown by this factor is given up.
_DIVERGED = 1e4


class NominalLoop(State):
    is_followed = flag("the pending deadline is that of this loop")
    is_current = flag("and the problem has not been updated since. Python clears it")
    enters = flag("it gets into the set in time")
    steps_left = single("until the deadline")


@procedure
def follow_nominal_loop(
    in_loop: bool,
    solver: Solver,
    stage: Stage,
    guard: Safeguard,
    budget: Budget,
    certificate: CertificateData,
    past: History,
    status: DecreaseStatus,
    loop: Writes[NominalLoop],
    objections: Writes[Objections],
    pending: Writes[Pending],
    outcome: Writes[Outcome],
) -> None:
    """Leaves `Outcome.ok` cleared if that loop does not enter, or a limit leaves no time to find out."""
    x_ref, u_ref = at(Outcome.x_ref, past.playback.position), at(Outcome.u_ref, past.playback.position)
    has_long_plan = all_of(status.keeps_deadline, not_(loop.is_followed))
    is_on_course = all_of(
        status.keeps_deadline,
        status.is_as_predicted,
        every(equal(stage.scaled.first_x_ref, x_ref)),
        every(equal(stage.scaled.first_u_ref, u_ref)),
    )
    # Otherwise later solves need not give the inputs of the simulation.
    is_repeatable = in_loop and not (stage.problem.has_timetable or stage.l1_weights())
    loop.enters = all_of(is_repeatable, is_on_course, loop.is_current)
    deadline = local(either(is_on_course, past.pending.deadline - past.playback.position, certificate.reach))
    loop.is_followed, loop.steps_left = False, deadline
    return_if(any_of(has_long_plan, guard.is_needed, budget.is_limited))

    lift_adc()
    with when(not_(loop.enters)):
        _simulate(solver)
    with when(loop.enters):
        NoConstraint().solve(in_loop)
    with when(outcome.ok):
        loop.is_followed, loop.is_current = True, True
        outcome.missed, outcome.is_undecided = status.missed, False
        objections.is_outside_region, objections.is_below_resolution = False, False
        pending.kind, pending.age, pending.deadline = Kind.DEADLINE, 0, deadline


@procedure
def _simulate(
    solver: Solver,
    stage: Stage,
    given: Parameters,
    check: Check,
    solution: Solution,
    region: SublevelSet,
    start: Writes[Start],
    goal: Writes[Goal],
    loop: Writes[NominalLoop],
    optimum: Writes[Optimum],
) -> None:
    """Afterwards the instance is the present one again."""
    scaled, state, u_prev = stage.scaled, local(given.state), local(given.u_prev)
    with without_derivatives():
        highest = local(_DIVERGED * scaled.root_unit)
        goal.wants_cost, goal.adc_scale, goal.target, goal.applied = True, 1, 1, 1
        goal.warm, goal.has_plan, goal.resumes, optimum.was_warm = False, False, False, False
        with repeat(stage.problem.reach):
            solver.optimise()
            check_solution()
            break_if(not_(all_of(check.feasible, solution.converged)))
            x, u = at(Check.x, 1), at(Check.u, 0)
            start.state = scaled.first_x_ref + scaled.scale * x
            start.u_prev = scaled.first_u_ref + scaled.scale * u
            _restate()
            loop.enters, loop.steps_left, goal.warm = region.is_inside, loop.steps_left - 1, True
            break_if(any_of(loop.enters, loop.steps_left <= 0, not_(scaled.root_unit < highest)))
    start.state, start.u_prev = state, u_prev
    _restate()


@procedure
def _restate() -> None:
    take_start()
    scale()
    with without_derivatives():
        find_sublevel_set()
