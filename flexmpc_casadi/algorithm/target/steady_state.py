"""The steady states of a linear system, as matrices that `packing` works out once."""

from __future__ import annotations

from ...model.rows import LinearRows
from ...problem.problem import Problem
from ...problem.sizes import ALL_DISTURBANCES, LINEAR_COST_STATES, OUTPUTS, STATES, TARGETED_STATES
from ...program.state import Size, State, flag, per_mode, single

FREEDOM = Size(Problem, lambda problem: degrees_of_freedom(problem))
LIMITS = Size(Problem, lambda problem: _row_count(problem))
TARGETED_INPUTS = Size(Problem, lambda problem: problem.p * problem.has_targets)
_ASKED = Size(
    Problem, lambda problem: problem.system.n_outputs + problem.system.n_disturbances + problem.n_integrating
)
_WEIGHED = Size(Problem, lambda problem: problem.system.n_outputs * problem.has_term("output"))
_SLOPES = Size(Problem, lambda problem: problem.n + _row_count(problem))
_ROUNDED = Size(
    Problem,
    lambda problem: (
        (problem.n + problem.system.n_disturbances + problem.n_integrating) * corrects_set_points(problem)
    ),
)


class Steady(State):
    """Set from Python by `steady_values`, `target_values` and `bound_values`."""

    effect = per_mode("of the disturbances on the next state", STATES, ALL_DISTURBANCES)
    correction = single(
        "from a state and the disturbances to that state minus the nearest steady one", STATES, _ROUNDED
    )

    C = per_mode("y = C x", OUTPUTS, STATES)
    tracked = single("the projection on the outputs that have a weight", OUTPUTS, OUTPUTS)
    best_state = single("the rows of `best` for x", TARGETED_STATES, _ASKED)
    best_input = per_mode("those for the mode's input", TARGETED_INPUTS, _ASKED)
    state_basis = single("the rows of `basis` for x", TARGETED_STATES, FREEDOM)
    input_basis = per_mode("those for the mode's input", TARGETED_INPUTS, FREEDOM)

    output_weight = per_mode("that of the cost", _WEIGHED, _WEIGHED)
    costate = single(
        "from the cost's slope and the rows' duals to the target's costate",
        LINEAR_COST_STATES,
        _SLOPES,
    )

    best_rows = single("the rows' values at phi = 0", LIMITS, _ASKED)
    normals = single("their change with phi, scaled to length 1", LIMITS, FREEDOM)
    row_scale = single("the factor for that", LIMITS)
    row_unit = single("a typical size of each row", LIMITS)
    bounds = single("the rows' bounds, unless they change with the step", LIMITS)
    ranks = single("which give way first", LIMITS)
    keeps_margin = single("1 for the hard rows on the inputs of an unstable system", LIMITS)
    half_range = single("half the distance to the opposite bound; 0 if there is none", LIMITS)
    is_average = flag("the modes can hold no such state in common, so it is steady only on average")


def corrects_set_points(problem: Problem) -> bool:
    """Whether the program does. For nonlinear systems Python does."""
    return problem.has_linear_dynamics and not problem.varying


def steady_rows(problem: Problem) -> list[tuple[LinearRows, int]]:
    """The rows that bound a target, each with its side."""
    groups = [rows for rows in problem.rows if rows.signal != "du" and problem.has_targets]
    return [(rows, side) for rows in groups for side in ((1,) if rows.lower is None else (1, -1))]


def degrees_of_freedom(problem: Problem) -> int:
    """The entries of phi, which moves a target among the steady states."""
    return min(len(problem.modes) * problem.p, problem.n + problem.p) * problem.has_targets


def _row_count(problem: Problem) -> int:
    return len(problem.modes) * sum(rows.upper.size for rows, _ in steady_rows(problem))
