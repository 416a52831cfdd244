"""The problem's numbers, as state of the program. Changing them needs no rebuild."""

from __future__ import annotations

import numpy as np

from ..model.nonlinear import NonlinearSystem
from ..model.validation import Array
from ..program.layout import Layout
from ..program.state import Size, State, per_mode, per_stage, single
from .instance import (
    CARRIED,
    DEMANDED,
    DISTURBANCES,
    DRIFTING_STATES,
    EDGE_INPUTS,
    EDGE_ROWS,
    EDGES,
    INPUTS,
    LINEAR_ROWS,
    LOADS,
    NONLINEAR_STATES,
    OUTPUTS,
    PULLED_STATES,
    RATE_INPUTS,
    STATES,
    TARGETED_STATES,
    Situation,
)
from .problem import Problem

# Above this many states and inputs, loops over matrices beat unrolled scalar code.
SCALAR_CODE_LIMIT = 7

_PARAMETERS = Size("parameters of all nonlinear modes")
_ROW_ENTRIES = Size("entries of their matrices")
_ROWS_BY_MODE = Size("rows of all linear constraints if their bounds differ by mode alone, else 0")
_TIMED_ROWS = Size("rows of all linear constraints if a bound changes with the step, else 0")
_TIMED_STATES, _TIMED_INPUTS = Size("n if state_l1 changes with the step"), Size("p if input_l1 does")
_PATH_PARAMETERS = Size("parameters of the path constraints, one mode after the other")


class ProblemData(State):
    """Set from Python by `solvers/values.py`. No kernel assigns them.

    What the dual method keeps between solves depends on the fields up to `weight`, and on no later one.
    """

    A = per_mode("x+ = A x + B u; zero in a nonlinear mode", STATES, STATES)
    B = per_mode("x+ = A x + B u", STATES, INPUTS)
    steady_gain = per_mode("the least input for a wanted B u", INPUTS, STATES)
    parameters = single("those of the nonlinear modes, one mode after the other", _PARAMETERS)

    Q = per_mode("weight on the state", STATES, STATES)
    R = per_mode("weight on the input", INPUTS, INPUTS)
    terminal = per_mode("weight on the last state", STATES, STATES)
    state_l1 = per_mode("weights on |x|", STATES)
    input_l1 = per_mode("weights on |u|", INPUTS)
    input_rate = per_mode("weight on the input's change", INPUTS, INPUTS)

    row_matrices = single("the matrices of the linear constraints, each by columns", _ROW_ENTRIES)
    P = single("V = x'Px", STATES, STATES)
    epsilon = single("the share by which V must fall")
    order = single("m, the number of weights")
    last_weighted = single("the last step with a weight above 0")
    weight = per_stage("w_j for j = 1..m, else 0")

    row_lower = single(
        "the lower bounds of the linear constraints, the loosest of all modes and steps", LINEAR_ROWS
    )
    row_upper = single("their upper bounds", LINEAR_ROWS)
    mode_lower = per_mode("the lower bounds of each mode", _ROWS_BY_MODE)
    mode_upper = per_mode("its upper bounds", _ROWS_BY_MODE)
    soft = single("the price of violating a soft row")

    state_unit = single("a typical size of each state", STATES)
    input_unit = single("a typical size of each input", INPUTS)
    row_unit = single("a typical size of each row", LINEAR_ROWS)
    quadratic_unit = single("the largest quadratic cost term at one unit")
    linear_unit = single("the largest l1 cost term at one unit")
    least_quadratic = single("the smallest quadratic term above 0 at one unit, or inf")
    least_linear = single("the same of l1 terms and soft prices")
    noise = single("the rounding error of nonlinear dynamics, in state units")
    least_scale = single("1 where solutions do not shrink with the state, else 0")


class Outlook(State):
    """The numbers that change along the horizon. Set from Python before each solve."""

    lower = per_stage("the lower bounds of the linear constraints", _TIMED_ROWS)
    upper = per_stage("their upper bounds", _TIMED_ROWS)
    state_l1 = per_stage("weights on |x|", _TIMED_STATES)
    input_l1 = per_stage("weights on |u|", _TIMED_INPUTS)
    path_parameters = per_stage("those of the path constraints", _PATH_PARAMETERS)


WEIGHT_FIELDS = {
    "Q": ProblemData.Q,
    "R": ProblemData.R,
    "terminal": ProblemData.terminal,
    "state_l1": ProblemData.state_l1,
    "input_l1": ProblemData.input_l1,
    "input_rate": ProblemData.input_rate,
}


def problem_layout(problem: Problem, has_nlp: bool) -> Layout:
    """The sizes of a program for problems of this structure."""
    n, p = problem.n, problem.p
    can_unroll = problem.is_convex or not has_nlp
    is_small = can_unroll and n + p + (p + 1) * problem.has_rate <= SCALAR_CODE_LIMIT
    layout = Layout(problem.length + 1, len(problem.modes), Situation.mode, scalar_code=is_small)
    layout.constants[Problem] = problem
    row_count = sum(rows.upper.size for rows in problem.rows)
    layout.sizes |= {
        STATES: n,
        INPUTS: p,
        CARRIED: problem.q,
        RATE_INPUTS: p * problem.has_rate,
        NONLINEAR_STATES: n * (not problem.has_linear_dynamics),
        _PARAMETERS: len(nonlinear_parameters(problem)),
        DRIFTING_STATES: n * problem.can_drift,
        TARGETED_STATES: n * problem.has_targets,
        PULLED_STATES: n * problem.has_term("output"),
        OUTPUTS: problem.system.n_outputs,
        DISTURBANCES: problem.system.n_disturbances,
        LOADS: problem.loads,
        EDGES: problem.edges,
        EDGE_ROWS: n * problem.edges,
        EDGE_INPUTS: p * bool(problem.edges),
        DEMANDED: max(problem.edges, 1),
        LINEAR_ROWS: row_count,
        _ROWS_BY_MODE: row_count * problem.has_bounds_by_mode,
        _TIMED_ROWS: row_count * problem.limits.has_timetable,
        _TIMED_STATES: n * ("state_l1" in problem.timed_prices),
        _TIMED_INPUTS: p * ("input_l1" in problem.timed_prices),
        _PATH_PARAMETERS: problem.path_parameters_at(0, 1).size,
        _ROW_ENTRIES: sum(rows.matrix.size for rows in problem.rows if rows.matrix is not None),
    }
    return layout


def nonlinear_parameters(problem: Problem) -> Array:
    return np.concatenate(
        [np.zeros(0), *(m.parameters for m in problem.modes if isinstance(m, NonlinearSystem))]
    )
