"""The fields that outlast a sample. Zeros in them are a fresh start.

Pickles store them under these names, which therefore stay when a field moves or is renamed.
"""

from __future__ import annotations

from .kalman_filter import Estimate
from .outcome import Optimum, Outcome
from .playback import Playback

LAST_INPUTS = {"previous_input": Playback.last_input, "carried_inputs": Playback.carried}
WARM_START = {"is_warm": Optimum.starts_next, "inputs_applied": Playback.position}
PLAN = {
    "plan_is_in_use": Playback.has_plan,
    "plan_is_stopgap": Playback.is_stopgap,
    "inputs_applied": Playback.position,
    "plan_steps": Outcome.steps,
    "plan_size": Outcome.scale,
    "plan_residue": Outcome.residue,
    "plan_inputs": Outcome.inputs,
    "plan_states": Outcome.states,
    "plan_modes": Outcome.mode,
    "plan_reference_states": Outcome.x_ref,
    "plan_reference_inputs": Outcome.u_ref,
    "plan_correction": Outcome.correction,
    "plan_has_target": Outcome.has_target,
    "plan_reference_outputs": Outcome.y_ref,
    "plan_disturbances": Outcome.d,
    "plan_is_provisional": Outcome.is_provisional,
}
ESTIMATE = {
    "estimate": Estimate.z,
    "filter_has_begun": Estimate.has_begun,
    "estimate_is_guess": Estimate.is_guess,
    "surplus_covariance": Estimate.surplus,
    "covariance_is_unsettled": Estimate.is_unsettled,
    "previous_mode": Estimate.mode,
    "previous_disturbances": Estimate.d,
}
