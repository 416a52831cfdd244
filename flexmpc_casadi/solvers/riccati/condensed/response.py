"""The sensitivities' `Equations` on the dual method's factors. The C is in `held_response.c`."""

from __future__ import annotations

from ....program.layout import Layout
from ....program.state import Size, State, Writes, per_stage, single
from ....program.statements import Body, Forward, Routine
from ..equations import Base, Equations
from ..form import Form
from ..recursion import Iterate
from .state import ROW_STRIDE, Feedback, Sweeps, Task, Work
from .sweeps import ROLL_RESPONSE

_SET = Size("doubles that a working_set takes at most")


class _Held(State, private=True):
    set = single("the rows of the solution, as a C struct", _SET)
    duals = per_stage("of all rows", ROW_STRIDE)


def routines(layout: Layout) -> tuple[Body, Body]:
    """Statements that take up the factors, and statements that solve the equations with them."""
    layout.sizes[_SET] = layout.size(Work.duals) + 8
    hold, answer = (
        Routine(name, ("held_response.c",), {}, {}, (_Held,)) for name in ("hold_solution", "answer_forces")
    )
    return [hold, Forward(_take_feedback)], [Forward(_pose), answer, *ROLL_RESPONSE, Forward(_take_answer)]


def _take_feedback(feedback: Feedback, base: Writes[Base]) -> None:
    base.K = feedback.K


def _pose(form: Form, task: Task, equations: Equations, sweeps: Writes[Sweeps]) -> None:
    sweeps.force = equations.force * (1 / task.curvature)
    if form.shape.rows:
        sweeps.excess = equations.miss


def _take_answer(form: Form, task: Task, point: Iterate, held: _Held, equations: Writes[Equations]) -> None:
    equations.step = point.v
    if form.shape.rows:
        equations.duals = task.curvature * held.duals
