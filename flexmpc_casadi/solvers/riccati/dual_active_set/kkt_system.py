"""The sensitivities' KKT system on the dual method's factors. The C is in `condensed_kkt.c`."""

from __future__ import annotations

from ....program.flow import emit, forward, procedure
from ....program.state import Size, State, Writes, per_stage, single
from ....program.statements import Routine
from ..kkt_system import KktPoint, KktSystem
from ..lq_problem import LqProblem
from ..recursion import Iterate
from .state import ROW_STRIDE, Capacity, Condensed, Feedback, Sweeps
from .sweeps import roll_out_response

# Doubles that a working_set takes at most.
_SET = Size(Capacity, lambda capacity: capacity.working + 8)


class _FinalSet(State, private=True):
    set = single("the rows of the solution, as a C struct", _SET)
    duals = per_stage("of all rows", ROW_STRIDE)


@procedure
def factor_condensed_kkt() -> None:
    emit(Routine("factor_final_set", ("condensed_kkt.c",), {}, {}, (_FinalSet,)))
    forward(_take_feedback)


@procedure
def solve_condensed_kkt() -> None:
    forward(_pose)
    emit(Routine("answer_forces", ("condensed_kkt.c",), {}, {}, (_FinalSet,)))
    roll_out_response()
    forward(_take_answer)


def _take_feedback(feedback: Feedback, solved: Writes[KktPoint]) -> None:
    solved.K = feedback.K


def _pose(lq: LqProblem, condensed: Condensed, kkt: KktSystem, sweeps: Writes[Sweeps]) -> None:
    sweeps.force = kkt.force * (1 / condensed.curvature)
    if lq.shape.rows:
        sweeps.excess = kkt.miss


def _take_answer(
    lq: LqProblem, condensed: Condensed, point: Iterate, final: _FinalSet, kkt: Writes[KktSystem]
) -> None:
    kkt.step = point.v
    kkt.duals = condensed.curvature * final.duals
