"""What a solve leaves behind: the checked plan, in the user's units."""

from __future__ import annotations

from ..problem.sizes import DISTURBANCES, INPUTS, OUTPUTS, STATES
from ..program.state import State, flag, per_stage, single

# `solve` goes on with a promise if the state misses the end of the last plan by less than this share
# of that plan's motion. It may well be asked about a state that has nothing to do with that plan.
APPLIED = 0.1


class Outcome(State, owner="algorithm.publishing", packed=True):
    """A Plan is a copy of the fields from `ok` to `target`. Arrays change only with a checked plan."""

    ok = flag("the last solve has found a plan")
    status = single("how it ended, as a Status")
    steps = single("how many inputs to apply")
    cost = single("of the whole plan")
    iterations = single("of the solver")
    solve_time = single("in seconds; set by whoever has called the solve")
    is_proven = flag("it keeps its promise, from where a certificate speaks")
    missed = flag("the promise before this one has not come true")
    has_terminal_set = flag("it is the start of a longer way into the level")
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
    keeps_old_plan = flag("no new plan was better than the last, which goes on")
    is_undecided = flag("another solver may do better")
    settled = flag("there is a plan, and neither another solver nor the user's own rule has a say in it")


class Optimum(State, owner="algorithm.publishing"):
    """What the solver's own state is good for."""

    was_warm = flag("a warm start for this solve")
    starts_next = flag("a warm start for the next")
    is_differentiable = flag("derivatives of the plan, from its optimality conditions")
