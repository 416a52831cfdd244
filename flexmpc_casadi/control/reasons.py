"""Why a plan is not certified, in a sentence with the cure."""

from __future__ import annotations

from ..algorithm.certification import Reason

SENTENCES = {
    Reason.NO_CERTIFICATE: "No certificate fits the controller; its own why_uncertified says why.",
    Reason.UNCOVERED_MODES: "The certificate does not cover these modes; design weights for this switching.",
    Reason.UNEXPECTED_MODE: "A mode outside the certified switching has come; certify a wider class.",
    Reason.CHANGED_MODES: "The modes are not those that were announced; design weights with preview=.",
    Reason.NO_COMMON_EQUILIBRIUM: "No one input holds the set-point in all modes; choose another set-point.",
    Reason.INADMISSIBLE_REFERENCE: (
        "The reference violates a constraint, so V cannot fall to zero; "
        "give one within the constraints, or ask for outputs with y_ref."
    ),
    Reason.MOVING_REFERENCE: (
        "The model cannot follow the reference, or the target moves within the horizon; "
        "hold the set-point and the disturbances constant, or give a trajectory of the model."
    ),
    Reason.NO_REGION: (
        "No region of attraction is proven about this reference, which moves, lies on a bound, "
        "or needs another input in each mode; choose a set-point inside the bounds."
    ),
    Reason.OUTSIDE_REGION: (
        "The state is too far from the set-point for the hard constraints: the plan may end outside the "
        "certified level; choose a nearer set-point, or make the bounds on states soft."
    ),
    Reason.SEARCH_CUT_SHORT: (
        "The state is outside the certified level, and max_iterations or time_limit has ended the search for "
        "a way in; raise that limit."
    ),
    Reason.BELOW_RESOLUTION: (
        "A bound or the previous input forces a motion far larger than the state, so V cannot be seen to "
        "fall; give u_prev, or move the bound."
    ),
    Reason.DISTURBED: (
        "A disturbance has put the rest of the decrease out of reach; "
        "the guarantee allows for that if all weights are positive and all bounds on states are soft."
    ),
    Reason.CONSTRAINT_NOT_MET: (
        "No plan was found that meets the average decrease constraint; "
        "raise max_iterations or time_limit if you have set them, or widen the bounds."
    ),
}
