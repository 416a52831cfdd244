"""The order in which the methods are tried."""

from __future__ import annotations

from ....program.state import Writes
from ....program.statements import Body, If, Once
from ...interface import Goal, Solution
from ..form import Shape
from ..lowering import LOWER_MATRICES
from .first_input import review_edges, without_rows
from .kept_factors import on_kept_factors
from .with_rows import with_rows


def edge_methods(shape: Shape) -> Body:
    """Statements that follow the dual method, which knows nothing of the edges."""
    # An l1 term always has active rows.
    quick = [] if shape.has_l1 else [If(Goal.wants_cost, without_rows())]
    stagewise = [*LOWER_MATRICES, *quick, If(Solution.converged, [], otherwise=with_rows())]
    return [
        Once(_begin_methods),
        If(Solution.converged, [*review_edges(), *([] if shape.has_l1 else on_kept_factors())]),
        If(Solution.converged, [], otherwise=stagewise),
    ]


def _begin_methods(solution: Writes[Solution]) -> None:
    solution.limit = 0
