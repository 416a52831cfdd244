"""The Riccati solver: the active-set method first, then the interior-point method if that does not end."""

from __future__ import annotations

from ...problem.problem import Problem
from ...program.flow import emit
from ...program.layout import Layout
from ...program.logic import any_of, cases, either, not_
from ...program.state import State, Writes, flag
from ...program.statements import Body, Forward, If, Once
from ..interface import LOOK_AT_CLOCK, Budget, Goal, Solution, Solver
from .active_set import active_set
from .condensed.method import condensed
from .condensed.state import ActiveRows
from .doubt import doubt
from .edges.methods import edge_methods
from .form import Shape
from .interior_point import interior_point
from .lowering import LOWER_MATRICES, LOWER_VECTORS
from .recursion import Factors, Iterate, lacks_minimum


class _Methods(State, private=True):
    unsolved = flag("the last method has not converged, and the user's limits allow another")


def riccati_solver(problem: Problem, layout: Layout) -> Solver:
    """Add the solver's sizes to the layout, and return its statements."""
    shape = add_form(problem, layout)
    unless_solved = If(Solution.converged, [], otherwise=[*LOWER_MATRICES, *stagewise(shape)])
    optimise = [
        Once(_begin_riccati),
        *LOWER_VECTORS,
        *condensed(problem, layout),
        *(edge_methods(shape) if problem.n_successors else [unless_solved]),
        Forward(_extract_solution),
        *doubt(),
    ]
    remembered = (
        {"active_rows": ActiveRows.state, "has_active_rows": ActiveRows.is_guide} if shape.rows else {}
    )
    return Solver(lambda: emit(*optimise), remembered={"decrease_dual": Iterate.multiplier, **remembered})


def add_form(problem: Problem, layout: Layout) -> Shape:
    shape = layout.constants[Shape] = Shape(problem, layout.scalar_code)
    layout.sizes |= shape.sizes()
    return shape


def stagewise(shape: Shape) -> Body:
    """Statements that solve the form into Iterate, and say in `Solution.converged` if that has worked."""
    review = [LOOK_AT_CLOCK, Once(_review_method)]
    thorough = [*interior_point(), *review]
    # Half the rows of an l1 term are active, too many to guess.
    return thorough if shape.has_l1 else [*active_set(shape), *review, If(_Methods.unsolved, thorough)]


def _begin_riccati(goal: Goal, point: Writes[Iterate], solution: Writes[Solution]) -> None:
    # Where the average is the objective, its factor is 1 and stays so.
    point.multiplier = cases((not_(goal.wants_cost), 1), (goal.warm, point.multiplier), otherwise=0)
    solution.converged, solution.refuted = False, False


def _review_method(
    shape: Shape, factors: Factors, budget: Budget, methods: Writes[_Methods], solution: Writes[Solution]
) -> None:
    solution.limit = either(solution.converged, 0, budget.limit_reached())
    methods.unsolved = not_(any_of(solution.converged, solution.limit, lacks_minimum(shape, factors)))


def _extract_solution(shape: Shape, point: Iterate, solution: Writes[Solution]) -> None:
    solution.x, solution.u = point.v[: shape.n], point.v[shape.nz :]
    if shape.has_adc:
        solution.multiplier = point.multiplier
