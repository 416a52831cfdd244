"""Why a plan is not certified, in a sentence with the cure."""

from __future__ import annotations

from ..algorithm.certification import Reason

SENTENCES = {
    Reason.NO_CERTIFICATE: "No certificate fits the controller; its own why_uncertified says why.",
    Reason.UNCOVERED_MODES: "The certificate does not cover these modes; design weights for this switching.",
    Reason.UNEXPECTED_MODE: "A mode outside the certified switching has come; design weights for a wider class.",
    Reason.NO_COMMON_EQUILIBRIUM: "The set-point does not rest under one input in all modes; choose one that does.",
    Reason.INADMISSIBLE_REFERENCE: (
        "The reference violates a constraint, so V cannot fall to zero; give one within the constraints, "
        "or ask for outputs with y_ref."
    ),
    Reason.MOVING_REFERENCE: (
        "The model cannot follow the reference, or the target moves within the horizon; "
        "a set-point under constant disturbances is certified."
    ),
    Reason.NO_REGION: (
        "No level is proven about this reference, which moves, lies on a bound, or needs another input in each mode; "
        "choose a set-point inside the bounds."
    ),
    Reason.OUTSIDE_REGION: (
        "The state is too far from the set-point for the hard constraints, and no plan into the certified level was found; "
        "choose a nearer set-point, or make the bounds on states soft."
    ),
    Reason.BELOW_RESOLUTION: (
        "The state is so near to the reference, beside the motion that is forced on it, that V is not required to fall."
    ),
    Reason.DISTURBED: (
        "A disturbance has put the rest of the decrease out of reach; without hard constraints the proof allows for that."
    ),
    Reason.CONSTRAINT_NOT_MET: (
        "No plan was found that meets the average decrease constraint; raise max_iterations or time_limit if you "
        "have set them, or widen the bounds."
    ),
}
