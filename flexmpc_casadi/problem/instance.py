"""One optimization instance: what it starts from, and the scales on which it is solved."""

from __future__ import annotations

from ..program.state import State, flag, per_stage, single
from .sizes import (
    AFFINE_STATES,
    CARRIED,
    INPUTS,
    LINEAR_COST_STATES,
    LINEAR_ROWS,
    NONLINEAR_STATES,
    RATE_INPUTS,
    STATES,
    SUCCESSOR_INPUTS,
    SUCCESSOR_ROWS,
)


class Parameters(State, owner="algorithm.target"):
    """The arguments of a solve, checked and completed, in the user's units."""

    state = single("x_0", STATES)
    u_prev = single("the input before u_0", INPUTS)
    carried = single("the q inputs that the last plan left", INPUTS, CARRIED)
    mode = per_stage("the mode of the step that starts here; the last stage repeats the one before")
    phase = single("1 + the place in the repeating schedule that the modes come from; 0 if there is none")
    x_ref = per_stage("the reference state, zero for the origin", STATES)
    u_ref = per_stage("the input that follows the reference", INPUTS)
    u_ref_drop = per_stage("u_ref of this stage minus that of the next", RATE_INPUTS)
    x_ref_successor = per_stage("f(x_ref, u_ref), with its rounding", NONLINEAR_STATES)
    affine_term = per_stage("where a step from the reference lands, minus the next reference", AFFINE_STATES)
    misses_dynamics = flag("that is not zero: the model cannot follow the reference")
    linear_cost = per_stage(
        "the cost's slope at the reference, where a target stands in for y_ref", LINEAR_COST_STATES
    )
    cost_of_target = single("the cost of that reference itself")
    has_linear_cost = flag("these are not zero")
    shortfall = single(
        "how far the constraints have moved the first target, if it has a linear cost", LINEAR_COST_STATES
    )
    is_affine = flag("there is an affine term or a linear cost, so that the reference is no solution")
    state_rounding = single(
        "how far a step from the reference can land from it: rounding, and its own miss", STATES
    )
    input_rounding = single("the rounding of its inputs", INPUTS)
    residue = single("that of the last plan, if this is the state that it has led to; else 0")
    is_set_point = flag("x_ref and the disturbances are the same at all stages, and the model follows it")
    has_no_sublevel_set = flag("the model cannot follow the reference, or that lies on a bound")
    may_relax = flag("nothing proves that the ADC can be met, so the nearest plan will do")
    has_guess = flag("the user has given `guess`")
    guess = per_stage("inputs to start from", INPUTS)


class Instance(State, owner="problem.scaling"):
    """The problem as deviations from the reference, in units of the present state's size."""

    moving = flag("the state, or what is forced on it, differs from the reference")
    is_in_noise = flag("the state differs from it by little more than its rounding")
    residue = single("the last plan's residue, where this solve would not tolerate as much; else 0")
    row_rounding = single("that and the rounding of the reference in each row, scaled", LINEAR_ROWS)
    scale = single("what deviations are divided by")
    inverse_scale = single("1 / scale")
    cost_scale = single("costs are divided by scale * cost_scale")
    quadratic_gain = single("the factor on quadratic cost terms of scaled deviations")
    linear_gain = single("the factor on l1 terms and penalties")
    V_gain = single("the factor on V that makes V(x_0) = 1")
    V_share = single("V(x_0) relative to V at the scale, roughly")
    is_near_other_zero = flag("the user's V is about to vanish, though the state is far from the reference")
    first_x_ref = single("the reference state of stage 0", STATES)
    first_u_ref = single("the reference input of stage 0", INPUTS)
    first_window_ref = single("the reference inputs of the first q stages", INPUTS, CARRIED)
    start = single("x_0, scaled", STATES)
    start_input = single("the previous input, scaled", INPUTS)
    initial_V = single("V(x_0): 1, or less where it lies below the resolution")
    root_unit = single("the root of the unscaled V that counts as 1")
    bound = single("V(x_0) - alpha(x_0), with V at least at the resolution")
    tightening = single("the share of the ADC's bound by which the solver stays inside")


class Stability(State, owner="algorithm.stability"):
    """The stability constraint, on the scale of the instance:  sum_j weight_j V(x_j) <= bound.

    With a limited preview the weights are 0, and the largest of `Stage.successor_values` is the sum.
    """

    weight = per_stage("of V at this stage")
    bound = single("what the weighted sum may reach; in a resumed cycle it can be negative")
    adc_scale = single("the factor that brings `bound` near 1")
    descent_V = single("inputs may be applied up to a step at which V is at most this")
    last_step = single("and up to this step at most")
    may_relax = flag("if no plan meets the bound, the nearest will do")
    further_steps = single("how far the problem reaches beyond its own horizon")
    safe_input = single("a first input that meets the bound for every successor", SUCCESSOR_INPUTS)
    safe_residuals = single("there, for each successor a vector whose square is its value", SUCCESSOR_ROWS)
    successor_slopes = single("their change with the first input", SUCCESSOR_ROWS, SUCCESSOR_INPUTS)


class StartPolicy(State, owner="algorithm.stability.search"):
    """Where a solver with several starts is to spend them. One with a single start may ignore this."""

    may_relax = flag("if the least average misses the bound, a relaxed plan is applied; so confirm it")
    skips_restarts = flag("no seeded starts for the cost: if the bound can be met, the search starts over")
    relaxed = single("how many solves in a row have found the cheapest relaxed plan; list it as remembered")
    relaxed_before = single("that count as this solve began, or 0 if it may not start from the last plan")
