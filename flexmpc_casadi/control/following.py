"""The numbers with which a controller follows a certificate for a limited preview, if it can."""

from __future__ import annotations

import numpy as np

from ..design.certificate import preview_tables
from ..model.decrease import lyapunov_matrix
from ..model.switched import output_matrices
from ..model.validation import Array
from ..solvers.problem import Problem
from ..solvers.values import Values
from .aim.transitions import transition_values
from .promise.edges import bound_tables


def require_followable(problem: Problem) -> None:
    """Other certificates only judge a plan. This one is part of the problem, so it must fit its form."""
    decrease, system = problem.decrease, problem.system
    assert decrease is not None and decrease.certificate is not None
    certificate = decrease.certificate
    own, tables = certificate.decrease, preview_tables(certificate)
    assert tables is not None
    again = "design again, and pass decrease="
    obstacles = {
        "does not hold; design_weights says what preview would do": not certificate.holds,
        f"needs a SwitchedSystem with linear modes; {again} without preview": not (
            problem.switched is system and problem.has_linear_dynamics
        ),
        f"is for other numbers of modes, states or inputs; {again}": (
            (tables.automaton.successors.shape[1], *tables.K.shape[2:])
            != (len(problem.modes), problem.p, problem.n)
        ),
        f"is for other weights or another V; {again}": not (
            problem.V is problem.alpha is None
            and np.array_equal(decrease.weights, own.weights)
            and np.array_equal(problem.P, lyapunov_matrix(own, tables.K.shape[3]))
        ),
        f"needs horizon={problem.preview} or more": problem.horizon < (problem.preview or 0),
        "cannot go with bounds or prices that depend on both the mode and the step": problem.has_timetable
        and (problem.limits.is_list or len(problem.costs) > 1),
        "cannot go with an observer if C differs by mode, which is unknown at the measurement": (
            problem.preview == 0 and problem.observer and np.ptp(output_matrices(system, ""), axis=0).any()
        ),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise ValueError(f"decrease has a certificate for preview={problem.preview}, which {obstacle}")


def following_values(problem: Problem, effect: Array, state_unit: Array) -> Values:
    """`effect` is that of the forces in each mode."""
    assert problem.decrease is not None and problem.decrease.certificate is not None
    tables = preview_tables(problem.decrease.certificate)
    assert tables is not None
    return transition_values(problem, tables.automaton, effect, state_unit) | bound_tables(problem, tables)
