"""The order in which the methods are tried."""

from __future__ import annotations

from ....program.flow import procedure, when
from ....program.logic import any_of, not_
from ...interface import Goal, Solution
from ..dual_active_set.state import ActiveRows
from ..lq_problem import Shape
from ..lq_setup import set_up_matrices
from .first_input import check_successors, solve_on_cached_factors, solve_without_rows
from .with_rows import solve_with_rows


@procedure
def solve_with_successor_constraints(shape: Shape, goal: Goal, rows: ActiveRows, solution: Solution) -> None:
    """After the dual method, which knows nothing of them."""
    # An l1 term always has active rows.
    may_ignore_rows = not shape.has_l1
    with when(solution.converged):
        check_successors()
        if may_ignore_rows:
            with when(not_(any_of(solution.converged, rows.is_guide))):
                solve_on_cached_factors()
    with when(not_(solution.converged)):
        set_up_matrices()
        if may_ignore_rows:
            with when(goal.wants_cost):
                solve_without_rows()
        with when(not_(solution.converged)):
            solve_with_rows()
