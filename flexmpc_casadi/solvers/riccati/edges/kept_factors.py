"""Where the dual method has found the optimum with no row held, its kept factors spare a factorisation."""

from __future__ import annotations

import casadi as ca

from ....problem.sizes import INPUTS
from ....problem.stage import Stage
from ....program.logic import all_of, either, equal, not_
from ....program.state import Place, State, Writes, flag, single
from ....program.statements import Body, Forward, If, Once, Pick
from ..condensed.state import ActiveRows, Dynamics, Feedback
from ..form import Form
from ..recursion import Iterate
from .first_input import First, Reduced, review_rows, solve_reduced


class _Shortcut(State, private=True):
    applies = flag("an edge is violated, and no row is held")
    root = single("that of stage 0", INPUTS, INPUTS)


def on_kept_factors() -> Body:
    """Statements that follow `review_edges`, and may set `Solution.converged` again."""
    shortcut = [
        Pick(_Shortcut.root, Feedback.root, First.zero, __name__),
        Once(_take_kept_factors),
        *solve_reduced(),
        Forward(_follow_kept_feedback),
        Forward(review_rows),
    ]
    return [Once(_try_shortcut), If(_Shortcut.applies, shortcut)]


def _try_shortcut(first: First, rows: ActiveRows, shortcut: Writes[_Shortcut]) -> None:
    shortcut.applies = all_of(first.is_cut_off, not_(rows.is_guide))


def _take_kept_factors(stage: Stage, shortcut: _Shortcut, reduced: Writes[Reduced]) -> None:
    """root' = D^-1/2 L^-1, for a largest weight of 1."""
    diagonal = ca.diag(shortcut.root)
    reduced.L_inverse = ca.repmat(1 / diagonal, 1, stage.problem.p) * shortcut.root.T
    reduced.pivot_inverse = diagonal**2 / (stage.scaled.quadratic_gain * stage.data.quadratic_unit)


def _follow_kept_feedback(
    place: Place, form: Form, feedback: Feedback, dynamics: Dynamics, first: First, point: Writes[Iterate]
) -> None:
    change = either(equal(place.index, 0), first.u - form.inputs_of(first.v), 0)
    step = ca.vertcat(point.z, feedback.K @ point.z + change)
    point.v, point.z, point.barrier = point.v + step, dynamics.G @ step, 0
