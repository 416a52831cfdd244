"""What the kernels around IPOPT and Fatrop hand to each other."""

from __future__ import annotations

from ...problem.sizes import INPUTS, STABILITY_ROWS, STATES
from ...program.state import Size, State, flag, per_stage, single
from .transcription import Transcription

VARIABLES = Size(Transcription, lambda nlp: nlp.variable_table.height)
CONSTRAINTS = Size(Transcription, lambda nlp: nlp.constraint_table.height)


class Attempt(State, owner="solvers.nlp", private=True):
    """One call of IPOPT or Fatrop, as it is prepared."""

    repeats = single("how often this start has been repeated with better Gains")
    from_last = flag("the guess is the last plan")
    is_warm = flag("and it has that plan's duals")
    continues = flag("that plan is shifted and rescaled")
    is_known = flag("the guess is that plan, or else the point in Solution")
    has_point = flag("an attempt at this goal has left one there")
    gain_limit = single("the largest gain on the objective")
    better_gain = single("the gain that would have given the objective its intended size")
    rollout = single("the state under the guessed inputs", STATES)
    guess_x = per_stage("the states to start from, in their units", STATES)
    guess_u = per_stage("the inputs to start from, in their units", INPUTS)


class Result(State, owner="solvers.nlp", private=True):
    """Where the call has ended."""

    x = per_stage("the states, or NaN if the solver has not worked on its guess", STATES)
    u = per_stage("the inputs, likewise", INPUTS)
    bound_duals = per_stage("of the variables' bounds", VARIABLES)
    row_duals = per_stage("of the constraints", CONSTRAINTS)
    objective = single("the value reached")
    size = single("its size, as far as the plan's rounding lets it be told from zero")
    gap = single("how much lower it may get")
    has_worked = flag("the point is more than the guess")
    is_solved = flag("it meets the KKT conditions, if only roughly for the objective's size")
    is_underpenalised = flag("it may depend on the cap on the soft rows' penalty")


class LastPlan(State, owner="solvers.nlp", private=True):
    """The last solution for the cost. A search for the least average leaves it alone."""

    x = per_stage("as in Solution", STATES)
    u = per_stage("likewise", INPUTS)
    multiplier = single("likewise", STABILITY_ROWS)
    bound_duals = per_stage("as in Result", VARIABLES)
    row_duals = per_stage("likewise", CONSTRAINTS)
    scale = single("the instance's scale")
    cost_scale = single("its cost scale")
    gain = single("the objective's gain, which the duals hold")
    better_gain = single("as in Attempt")


class Shifted(State, owner="solvers.nlp", private=True):
    """LastPlan without the stages that have been applied, if it continues."""

    x = per_stage("the states", STATES)
    u = per_stage("the inputs", INPUTS)
    bound_duals = per_stage("of the variables' bounds", VARIABLES)
    row_duals = per_stage("of the constraints", CONSTRAINTS)


class Duals(State, owner="solvers.nlp"):
    """For derivatives."""

    rows = per_stage("the multipliers of the constraints, as without Gains", CONSTRAINTS)
