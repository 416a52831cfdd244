"""What a solve leaves behind: the checked plan, in the user's units."""

from __future__ import annotations

from ..problem.sizes import DISTURBANCES, INPUTS, OUTPUTS, STATES
from ..program.flow import procedure
from ..program.state import State, Writes, flag, per_stage, single


class Outcome(State, owner="algorithm", packed=True):
    """A Plan is a copy of the fields from `ok` to `target`. Arrays change only with a checked plan."""

    ok = flag("the last call has a plan")
    status = single("how the last solve ended, as a Status")
    steps = single("how many inputs to apply")
    cost = single("of the whole plan")
    iterations = single("of the solver")
    solve_time = single("in seconds")
    is_certified = flag("the premises of a certificate hold")
    reason = single("if not, the first that fails, as a Reason")
    missed = flag("V has not fallen as the plans before this one required")
    has_deadline = flag("it is the start of a longer plan into the certified sublevel set")
    has_target = flag("its reference is a steady state that the program has worked out")
    is_limited = flag("that is not the one asked for")
    is_unexpected = flag("the switching class has ruled out the mode that this sample has revealed")
    inputs = per_stage("u_j; the last is not used", INPUTS)
    states = per_stage("x_j", STATES)
    mode = per_stage("the modes that the plan was made for")
    target = single("the outputs of that steady state", OUTPUTS)

    x_ref = per_stage("the reference that it was made for", STATES)
    u_ref = per_stage("with its inputs", INPUTS)
    correction = single("the set-point that was given, minus that reference", STATES)
    y_ref = single("the outputs that were asked for", OUTPUTS)
    d = single("the measured disturbances", DISTURBANCES)
    is_provisional = flag("the next sample solves again, whatever it brings")
    scale = single("the scale of its instance")
    residue = single("by how many units it may have passed a hard bound on the states, within its tolerance")
    V = per_stage("V(x_j) / V(x_0)")
    descends = per_stage("1 at the steps that a rule may pick")
    has_descent = flag("V has fallen at the end of its steps")
    meets_constraint = flag("it meets the stability constraint")
    keeps_old_plan = flag("no new plan was better than the last, which goes on")
    is_undecided = flag("another solver may do better")


class Optimum(State, owner="algorithm"):
    """What the solver's own state is good for."""

    was_warm = flag("a warm start for this solve")
    starts_next = flag("a warm start for the next")
    is_differentiable = flag("derivatives of the plan, from its optimality conditions")


class Stopwatch(State):
    start = single("the time at which the last solve began")
    stop = single("and that at which it ended")


class Variation(State, owner="embedding"):
    """Zeros that carry the derivatives of the plan. Only a casadi.Function has them."""

    inputs = per_stage("of Outcome.inputs", INPUTS)
    states = per_stage("of Outcome.states", STATES)
    cost = single("of Outcome.cost")


@procedure
def add_variation(variation: Variation, outcome: Writes[Outcome]) -> None:
    outcome.inputs += variation.inputs
    outcome.states += variation.states
    outcome.cost += variation.cost
