"""The Riccati solver: the active-set method first, then the interior-point method if that does not end."""

from __future__ import annotations

from typing import Any

import casadi as ca

from ...program.language import Layout, When
from ..interface import READ_CLOCK_IF_TIMED, Solver, limit_reached
from ..problem import Problem
from .active_set import ActiveSet
from .form import Form
from .interior_point import InteriorPoint
from .recursion import Recursion


def riccati_solver(problem: Problem, layout: Layout) -> Solver:
    """Declare the solver's registers and return its statements."""
    layout.declare("once", "constrained", "unsolved")
    form = Form(problem, layout)
    recursion = Recursion(form)

    def begin_riccati(s: Any) -> None:
        s.constrained = s.wants_cost if problem.decrease else 0
        s.multiplier = ca.if_else(s.wants_cost, ca.if_else(s.warm, s.multiplier, 0), 1)
        s.converged, s.refuted = 0, 0

    def review_riccati(s: Any) -> None:
        s.limit = ca.if_else(s.converged, 0, limit_reached(s))
        s.unsolved = ca.logic_not(s.converged + s.limit)

    def extract_solution(s: Any) -> None:
        s.solution_x, s.solution_u = s.v[: form.n], s.v[form.nz :]

    review = [READ_CLOCK_IF_TIMED, layout.once(review_riccati)]
    interior_point = [*InteriorPoint(recursion).statements(), *review]
    # Half the rows of an l1 term are active, too many to guess.
    method = (
        interior_point
        if form.has_l1
        else [*ActiveSet(recursion).statements(), *review, When("unsolved", interior_point)]
    )
    optimise = [layout.once(begin_riccati), *form.lowering(), *method, layout.forward(extract_solution)]
    return Solver(optimise, remembered=("multiplier",))
