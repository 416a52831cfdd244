"""The problem's numbers, as state of the program. Changing them needs no rebuild."""

from __future__ import annotations

import numpy as np

from ..model.nonlinear import NonlinearSystem
from ..model.validation import Array
from ..program.layout import Layout
from ..program.state import Size, State, flag, per_mode, per_stage, single
from .instance import Parameters
from .problem import Problem
from .sizes import INPUTS, LINEAR_ROWS, STATES

# Above this many states and inputs, loops over matrices beat unrolled scalar code.
SCALAR_CODE_LIMIT = 7

_PARAMETERS = Size(Problem, lambda problem: len(nonlinear_parameters(problem)))
_PATH_PARAMETERS = Size(Problem, lambda problem: problem.path_parameters_at(0, 1).size)
_ROW_ENTRIES = Size(Problem, lambda problem: sum(r.matrix.size for r in problem.rows if r.matrix is not None))
_ROWS_BY_MODE = Size(Problem, lambda problem: problem.n_rows * problem.has_bounds_by_mode)
_TIMED_ROWS = Size(Problem, lambda problem: problem.n_rows * problem.limits.has_timetable)
_TIMED_STATES = Size(Problem, lambda problem: problem.n * ("state_l1" in problem.timed_l1))
_TIMED_INPUTS = Size(Problem, lambda problem: problem.p * ("input_l1" in problem.timed_l1))


class ProblemData(State):
    """Set from Python by `packing/problem_data.py`. No kernel assigns them.

    What the dual method keeps between solves depends on the fields up to `weight`, and on no later one.
    """

    A = per_mode("x+ = A x + B u; zero in a nonlinear mode", STATES, STATES)
    B = per_mode("x+ = A x + B u", STATES, INPUTS)
    steady_gain = per_mode("the least input for a wanted B u", INPUTS, STATES)
    model_parameters = single("those of the nonlinear modes, one mode after the other", _PARAMETERS)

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
    soft = single("the penalty weight of a soft row")

    state_unit = single("a typical size of each state", STATES)
    input_unit = single("a typical size of each input", INPUTS)
    row_unit = single("a typical size of each row", LINEAR_ROWS)
    quadratic_unit = single("the largest quadratic cost term at one unit")
    linear_unit = single("the largest l1 cost term at one unit")
    least_quadratic = single("the smallest quadratic term above 0 at one unit, or inf")
    least_linear = single("the same of l1 terms and penalty weights")
    noise = single("the rounding error of nonlinear dynamics, in state units")
    counts_shortfall = flag("V need not fall near a target that the constraints have moved")
    least_scale = single("1 where solutions do not shrink with the state, else 0")


class StageData(State):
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
    layout = Layout(problem.length + 1, len(problem.modes), Parameters.mode, scalar_code=is_small)
    layout.constants[Problem] = problem
    return layout


def nonlinear_parameters(problem: Problem) -> Array:
    return np.concatenate(
        [np.zeros(0), *(m.parameters for m in problem.modes if isinstance(m, NonlinearSystem))]
    )
