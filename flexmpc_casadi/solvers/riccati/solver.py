"""The Riccati solver: the dual method, then the active-set method, then the interior-point method."""

from __future__ import annotations

from ...problem.problem import Problem
from ...program.flow import forward, procedure, return_if, when
from ...program.layout import Layout
from ...program.logic import any_of, cases, not_
from ...program.state import Writes
from ..interface import Goal, Solution, Solver
from .active_set import active_set
from .conditioning_guard import guard_conditioning
from .dual_active_set.method import try_dual_method
from .dual_active_set.state import ActiveRows, Capacity
from .interior_point import FurtherPairs, interior_point
from .lq_problem import Shape
from .lq_setup import set_up_matrices, set_up_vectors
from .recursion import FactoredLq, Iterate
from .successor_constraints.solver import solve_with_successor_constraints


def riccati_solver(problem: Problem, layout: Layout) -> Solver:
    """Add the solver's constants to the layout, and return it."""
    shape = layout.constants[Shape] = Shape(problem, layout.scalar_code)
    layout.constants[Capacity] = Capacity(problem, layout)
    remembered = {"decrease_dual": Iterate.multiplier}
    if shape.rows:
        remembered |= {"active_rows": ActiveRows.state, "has_active_rows": ActiveRows.is_guide}
    return Solver(_solve_convex, remembered)


@procedure
def _solve_convex(problem: Problem, goal: Goal, point: Writes[Iterate], solution: Writes[Solution]) -> None:
    # Where the average is the objective, its factor is 1 and stays so.
    point.multiplier = cases((not_(goal.wants_cost), 1), (goal.warm, point.multiplier), otherwise=0)
    solution.converged, solution.refuted, solution.limit = False, False, 0
    set_up_vectors()
    try_dual_method()
    if problem.has_limited_preview:
        solve_with_successor_constraints()
    else:
        with when(not_(solution.converged)):
            set_up_matrices()
            solve_stagewise()
    forward(_extract_solution)
    guard_conditioning()


@procedure
def solve_stagewise(lq: FactoredLq, solution: Solution) -> None:
    """Solve the LQ problem into Iterate. `Solution.converged` and `Solution.limit` tell how that ends."""
    # Half the rows of an l1 term are active, too many to guess.
    if not lq.shape.has_l1:
        active_set()
        return_if(any_of(solution.converged, solution.limit, lq.lacks_minimum))
    interior_point(FurtherPairs())


def _extract_solution(shape: Shape, point: Iterate, solution: Writes[Solution]) -> None:
    solution.x, solution.u = point.v[: shape.n], point.v[shape.nz :]
    if shape.has_adc:
        solution.multiplier = point.multiplier
