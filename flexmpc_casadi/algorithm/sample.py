"""Flexible-step MPC, from the top: Algorithm 1 of the paper.

Python, the native closed loop, the CasADi functions and exported C all run these procedures.
"""

from __future__ import annotations

from enum import IntEnum

from ..problem.scaling import scale
from ..program.flow import Procedure, ask_host, otherwise, procedure, read_clock, return_if, when
from ..program.logic import all_of, any_of, not_
from ..program.state import Writes
from ..solvers.interface import open_budget
from .certification import certify
from .kalman_filter import estimate_state
from .options import Options
from .outcome import Outcome, Stopwatch
from .playback import Playback, apply_next_input, apply_whole_plan, decide_whether_to_solve, drop_plan
from .stability.interface import StabilityConstraint
from .target.validation import Validation, refuse_arguments, validate


class Request(IntEnum):
    """What only Python can do."""

    FALL_BACK = 1  # Let IPOPT decide, and raise if there is no plan.
    APPLY_RULE = 2  # Call the user's own rule.


@procedure
def sample(
    differentiate: Procedure | None,
    stability: StabilityConstraint,
    playback: Playback,
    outcome: Writes[Outcome],
) -> None:
    """The input for one sample, in `Playback.last_input`; unless `Outcome.ok` is cleared."""
    outcome.ok = True
    estimate_state()
    stability.observe(True)
    decide_whether_to_solve()
    with when(playback.due):
        _optimization_instance(True, differentiate)
        return_if(not_(outcome.ok))
    apply_next_input()
    stability.record(True)


@procedure
def solve(differentiate: Procedure | None, stability: StabilityConstraint, outcome: Outcome) -> None:
    """One plan, for a caller who applies its steps and is not seen to."""
    stability.observe(False)
    _optimization_instance(False, differentiate)
    return_if(not_(outcome.ok))
    apply_whole_plan()
    stability.record(False)


@procedure
def find_plan(in_loop: bool, stability: StabilityConstraint, validation: Validation) -> None:
    """Constrain, solve and verify. Only `in_loop` does the controller see every sample."""
    validate()
    with when(validation.passed):
        drop_plan()
        open_budget()
        scale()
        stability.constrain(in_loop)
        stability.solve(in_loop)
        certify()
    with otherwise():
        refuse_arguments()


@procedure
def _optimization_instance(
    in_loop: bool,
    differentiate: Procedure | None,
    options: Options,
    watch: Stopwatch,
    outcome: Writes[Outcome],
) -> None:
    read_clock(Stopwatch.start)
    find_plan(in_loop)
    if differentiate:
        with when(outcome.ok):
            differentiate()
    with when(any_of(not_(outcome.ok), outcome.is_undecided)):
        ask_host(Request.FALL_BACK)
    with when(all_of(options.own_rule, not_(outcome.keeps_old_plan))):
        ask_host(Request.APPLY_RULE)
    read_clock(Stopwatch.stop)
    outcome.solve_time = watch.stop - watch.start
