"""The dimensions of the program's fields. A field that a problem does not need has a dimension of 0."""

from __future__ import annotations

from ..program.state import Size
from .problem import Problem

STATES = Size(Problem, lambda problem: problem.n)
INPUTS = Size(Problem, lambda problem: problem.p)
OUTPUTS = Size(Problem, lambda problem: problem.system.n_outputs)
DISTURBANCES = Size(Problem, lambda problem: problem.system.n_disturbances)
INTEGRATING = Size(Problem, lambda problem: problem.n_integrating)
ALL_DISTURBANCES = Size(Problem, lambda problem: problem.system.n_disturbances + problem.n_integrating)
CARRIED = Size(Problem, lambda problem: problem.q)
LINEAR_ROWS = Size(Problem, lambda problem: problem.n_rows)

RATE_INPUTS = Size(Problem, lambda problem: problem.p * problem.has_rate)
AFFINE_STATES = Size(Problem, lambda problem: problem.n * problem.has_affine_term)
TARGETED_STATES = Size(Problem, lambda problem: problem.n * problem.has_targets)
LINEAR_COST_STATES = Size(Problem, lambda problem: problem.n * problem.has_term("output"))
NONLINEAR_STATES = Size(Problem, lambda problem: problem.n * (not problem.has_linear_dynamics))

# Under a limited preview, one constraint on each possible successor state takes the place of the ADC.
SUCCESSORS = Size(Problem, lambda problem: problem.n_successors)
SUCCESSOR_ROWS = Size(Problem, lambda problem: problem.n * problem.n_successors)
SUCCESSOR_INPUTS = Size(Problem, lambda problem: problem.p * bool(problem.n_successors))
STABILITY_ROWS = Size(Problem, lambda problem: max(problem.n_successors, 1))
