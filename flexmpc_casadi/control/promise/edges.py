"""The demand of a cycle where later modes are unknown: what is left of the ADC, whichever edge comes next.

The certificate's S_j+1 bounds the rest of the average from the next state on. So only the first input is
constrained, by  x_1' S_j+1(i') x_1 <= what is left  on each edge, and u = K_j x is known to meet that.
"""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ...design.automaton import OUTSIDE
from ...design.tables import Tables
from ...model.validation import Array
from ...program.logic import all_of, any_of, either, every, largest, not_
from ...program.state import Field, Size, State, Writes, single
from ...program.statements import Body, Once, Pick
from ...solvers.instance import EDGE_ROWS, INPUTS, STATES, Demand
from ...solvers.problem import Problem
from ...solvers.stage import Stage
from ..aim.knowledge import Knowledge, Transitions
from ..aim.reference import COMPUTED, REFERENCE_TOLERANCE
from ..aim.steady import stacks_of
from ..outcome import Outcome
from .cycle import Cycle
from .level import Level
from .standing import Standing
from .terms import Terms

# Each step of a cycle leaves this share of the budget to the next, whose inputs so have an interior.
_ROOM = 1e-7

_ENTRIES = Size("pairs of a cycle's age and a node, padded")
_OF_GAIN, _OF_LOOP, _OF_SLOPES = Size("p n"), Size("n n for each edge"), Size("n p for each edge")


class Bounds(State):
    """Set from Python by `bound_tables`, with a column for each age and node. R' R = S on each edge."""

    nodes = single("how many there are")
    gains = single("K", _OF_GAIN, _ENTRIES)
    loops = single("R (A + B K), one edge below the other", _OF_LOOP, _ENTRIES)
    slopes = single("R B, likewise", _OF_SLOPES, _ENTRIES)


class _Entry(State, private=True):
    column = single("that of this solve")
    gain = single("its K", INPUTS, STATES)
    loop = single("its R (A + B K)", EDGE_ROWS, STATES)
    slopes = single("its R B", EDGE_ROWS, INPUTS)


def edge_sizes(problem: Problem) -> dict[Size, int]:
    n, p, rows = problem.n, problem.p, problem.n * problem.edges
    return {_ENTRIES: problem.most_entries, _OF_GAIN: p * n, _OF_LOOP: rows * n, _OF_SLOPES: rows * p}


def bound_tables(problem: Problem, tables: Tables) -> dict[Field, ArrayLike]:
    """For the controller's own A and B, so that K's input meets the demand even if they are not certified."""
    played, successors = tables.automaton.edges
    A, B = (stack[played] for stack in stacks_of(problem))
    counts = np.count_nonzero(tables.automaton.successors != OUTSIDE, axis=1)
    is_own = np.arange(problem.edges) < counts[:, None]
    roots = _roots(tables.S[1:])[:, successors] * is_own[..., None, None]

    def columns(matrices: Array, rows: int) -> Array:
        entries = matrices.reshape(-1, rows, matrices.shape[-1]).transpose(2, 1, 0)
        table = np.zeros((entries.shape[0] * rows, problem.most_entries))
        table[:, : entries.shape[2]] = entries.reshape(len(table), -1)
        return table

    return {
        Bounds.nodes: len(played),
        Bounds.gains: columns(tables.K, problem.p),
        Bounds.loops: columns(roots @ (A + B @ tables.K[:, :, None]), problem.n * problem.edges),
        Bounds.slopes: columns(roots @ B, problem.n * problem.edges),
    }


def demand_of_edges() -> Body:
    """Statements that follow those of the cycle, and restate its Demand for the first input."""
    tables = {_Entry.gain: Bounds.gains, _Entry.loop: Bounds.loops, _Entry.slopes: Bounds.slopes}
    picks = [Pick(entry, table, _Entry.column, __name__) for entry, table in tables.items()]
    return [Once(_find_column), *picks, Once(_bound_edges)]


def _find_column(bounds: Bounds, cycle: Cycle, knowledge: Knowledge, entry: Writes[_Entry]) -> None:
    entry.column = cycle.age * bounds.nodes + knowledge.node - 1


def _bound_edges(
    stage: Stage,
    table: Transitions,
    knowledge: Knowledge,
    level: Level,
    standing: Standing,
    plan: Outcome,
    entry: _Entry,
    terms: Writes[Terms],
    cycle: Writes[Cycle],
    demand: Writes[Demand],
) -> None:
    scaled, left, budget = stage.scaled, demand.bound, demand.descent_level
    gain = either(knowledge.is_unknown, 0, ca.sqrt(scaled.level_gain))
    demand.safe_input, demand.edge_slopes = entry.gain @ scaled.start, gain * entry.slopes
    demand.safe_residuals = gain * (entry.loop @ scaled.start)
    cycle.old_average = ca.mmax(stage.squares_by_edge(demand.safe_residuals))

    # After a disturbance the bound is what K achieves, on which the disturbance gain rests.
    within_reach = cycle.old_average * (1 + 2 * scaled.tightening) + _ROOM / 2 * budget
    bound = ca.fmax(left - _ROOM * budget * (stage.data.last_weighted - 1 - cycle.age), within_reach)
    demand.bound, demand.descent_level, demand.adc_scale, demand.last_step = bound, bound, 1 / bound, 1

    has_recovered = any_of(not_(knowledge.has_past), all_of(not_(cycle.is_resumed), level.is_inside))
    terms.is_astray = any_of(knowledge.is_unexpected, all_of(terms.is_astray, not_(has_recovered)))
    cycle.is_astray = terms.is_astray
    is_off_by_rounding = either(cycle.is_resumed, all_of(standing.is_as_predicted, plan.is_proven), True)
    cycle.is_proven = all_of(
        cycle.is_proven,
        any_of(bound <= left, is_off_by_rounding),
        not_(cycle.is_astray),
        _rests_in_every_mode(stage, table, knowledge),
    )


def _rests_in_every_mode(stage: Stage, table: Transitions, knowledge: Knowledge) -> ca.MX:
    """The reference has only been held against the modes of the guess."""
    scaled, unit = stage.scaled, stage.data.state_unit
    point = ca.vertcat(scaled.first_x_ref, scaled.first_u_ref, knowledge.forces)
    size = largest(ca.fabs(scaled.first_x_ref) / unit) + largest(
        ca.fabs(scaled.first_u_ref) / stage.data.input_unit
    )
    allowed = REFERENCE_TOLERANCE * (ca.fabs(table.moves) @ ca.fabs(point))
    allowed += COMPUTED * size * ca.vertcat(*[unit] * len(stage.problem.modes))
    return all_of(stage.given.is_set_point, every(ca.fabs(table.moves @ point) <= allowed))


def _roots(S: Array) -> Array:
    """R with R' R = S. Balanced first, since the states' units may differ widely."""
    unit = np.sqrt(np.einsum("...ii->...i", S)).clip(min=1e-100)[..., None, :]
    values, vectors = np.linalg.eigh(S / unit / unit.swapaxes(-1, -2))
    return np.asarray(np.sqrt(values.clip(min=0))[..., None] * vectors.swapaxes(-1, -2) * unit)
