"""The demand of a cycle where later modes are unknown: what is left of the ADC, whichever edge comes next.

The certificate's S_j+1 bounds the rest of the average from the next state on. So only the first input is
constrained, by  x_1' S_j+1(i') x_1 <= what is left  on each edge, and u = K_j x is known to meet that.
"""

from __future__ import annotations

import casadi as ca

from ...problem.instance import Stability
from ...problem.problem import Problem
from ...problem.sizes import INPUTS, STATES, SUCCESSOR_ROWS
from ...problem.stage import Stage
from ...program.logic import all_of, any_of, either, every, largest, not_
from ...program.state import Size, State, Writes, single
from ...program.statements import Body, Once, Pick
from ..outcome import Outcome
from ..target.reference import COMPUTED, REFERENCE_TOLERANCE
from .average_decrease import Cycle
from .information_state import InformationState, Transitions
from .pending import Pending
from .status import DecreaseStatus
from .sublevel_set import SublevelSet

# Each step of a cycle leaves this share of the budget to the next, whose inputs so have an interior.
_ROOM = 1e-7

_ENTRIES = Size(Problem, lambda problem: problem.most_entries)
_OF_GAIN = Size(Problem, lambda problem: problem.p * problem.n)
_OF_LOOP = Size(Problem, lambda problem: problem.n_successors * problem.n**2)
_OF_SLOPES = Size(Problem, lambda problem: problem.n_successors * problem.n * problem.p)


class Bounds(State):
    """Set from Python by `bound_tables`, with a column for each age and node. R' R = S on each edge."""

    nodes = single("how many there are")
    gains = single("K", _OF_GAIN, _ENTRIES)
    loops = single("R (A + B K), one edge below the other", _OF_LOOP, _ENTRIES)
    slopes = single("R B, likewise", _OF_SLOPES, _ENTRIES)


class _Entry(State, private=True):
    column = single("that of this solve")
    gain = single("its K", INPUTS, STATES)
    loop = single("its R (A + B K)", SUCCESSOR_ROWS, STATES)
    slopes = single("its R B", SUCCESSOR_ROWS, INPUTS)


def demand_of_edges() -> Body:
    """Statements that follow those of the cycle, and restate its Stability for the first input."""
    tables = {_Entry.gain: Bounds.gains, _Entry.loop: Bounds.loops, _Entry.slopes: Bounds.slopes}
    picks = [Pick(entry, table, _Entry.column, __name__) for entry, table in tables.items()]
    return [Once(_find_column), *picks, Once(_bound_edges)]


def _find_column(bounds: Bounds, cycle: Cycle, information: InformationState, entry: Writes[_Entry]) -> None:
    entry.column = cycle.age * bounds.nodes + information.node - 1


def _bound_edges(
    stage: Stage,
    table: Transitions,
    information: InformationState,
    level: SublevelSet,
    standing: DecreaseStatus,
    plan: Outcome,
    entry: _Entry,
    terms: Writes[Pending],
    cycle: Writes[Cycle],
    stability: Writes[Stability],
) -> None:
    scaled, left, budget = stage.scaled, stability.bound, stability.descent_V
    gain = either(information.is_unknown, 0, ca.sqrt(scaled.V_gain))
    stability.safe_input, stability.successor_slopes = entry.gain @ scaled.start, gain * entry.slopes
    stability.safe_residuals = gain * (entry.loop @ scaled.start)
    cycle.old_average = ca.mmax(stage.squares_by_successor(stability.safe_residuals))

    # After a disturbance the bound is what K achieves, on which the disturbance gain rests.
    within_reach = cycle.old_average * (1 + 2 * scaled.tightening) + _ROOM / 2 * budget
    bound = ca.fmax(left - _ROOM * budget * (stage.data.last_weighted - 1 - cycle.age), within_reach)
    stability.bound, stability.descent_V, stability.adc_scale, stability.last_step = (
        bound,
        bound,
        1 / bound,
        1,
    )

    has_recovered = any_of(not_(information.has_past), all_of(not_(cycle.is_resumed), level.is_inside))
    terms.violates_assumption = any_of(
        information.is_unexpected, all_of(terms.violates_assumption, not_(has_recovered))
    )
    cycle.violates_assumption = terms.violates_assumption
    is_off_by_rounding = either(cycle.is_resumed, all_of(standing.is_as_predicted, plan.is_proven), True)
    cycle.is_proven = all_of(
        cycle.is_proven,
        any_of(bound <= left, is_off_by_rounding),
        not_(cycle.violates_assumption),
        _rests_in_every_mode(stage, table, information),
    )


def _rests_in_every_mode(stage: Stage, table: Transitions, information: InformationState) -> ca.MX:
    """The reference has only been held against the modes of the guess."""
    scaled, unit = stage.scaled, stage.data.state_unit
    point = ca.vertcat(scaled.first_x_ref, scaled.first_u_ref, information.all_disturbances)
    size = largest(ca.fabs(scaled.first_x_ref) / unit) + largest(
        ca.fabs(scaled.first_u_ref) / stage.data.input_unit
    )
    allowed = REFERENCE_TOLERANCE * (ca.fabs(table.moves) @ ca.fabs(point))
    allowed += COMPUTED * size * ca.vertcat(*[unit] * len(stage.problem.modes))
    return all_of(stage.given.is_set_point, every(ca.fabs(table.moves @ point) <= allowed))
