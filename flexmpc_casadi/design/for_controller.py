"""The weights that FlexMPC designs for itself, knowing the cost, the constraints and the horizon."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np

from ..errors import DesignError
from ..model.constraint_set import ConstraintSet
from ..model.cost import Cost, cost_weights, in_states
from ..model.decrease import AverageDecrease
from ..model.switched import as_switched
from ..model.systems import System, TimeVaryingSystem
from ..model.validation import Array
from .certificate import Certificate
from .claim import Claim, examine
from .design_weights import default_design
from .envelope import (
    LEAST_GAIN,
    Envelope,
    UserLoop,
    converges,
    fit_envelope,
    input_decay,
    input_weight,
    own_decrease,
)
from .free_directions import without_free_directions
from .order_search import SHORT_ORDER
from .plant import Limits, Plant, as_plant, as_reach, hard_limits
from .stabilisability import slowest_fixed_eigenvalue

# An eigenvalue this near to the unit circle neither decays nor grows.
_MARGINAL = 1e-7
_STATED_SHARE = 0.75


def design_for_controller(
    system: System, costs: Sequence[Cost], constraints: ConstraintSet, horizon: int
) -> AverageDecrease:
    """`costs` are traced, and one for all modes or one for each.

    Raises
    ------
    DesignError
        With the reason, where no weights exist or they would have no meaning.
    """
    if isinstance(system, TimeVaryingSystem) and system.period is None:
        raise DesignError(
            "The matrices are functions of k, so no weights hold for all steps; give a repeating stack."
        )
    switched = as_switched(system)
    plant = as_plant(system, "schedule" if isinstance(switched.schedule, tuple) else "arbitrary")
    limits, quadratic = hard_limits(constraints, plant.n, plant.p), quadratic_costs(system, costs)
    reduced = without_free_directions(plant, quadratic, limits)
    _require_weighted_states(reduced.plant, reduced.costs)

    # Where the ADC sets the pace, a faster one leaves more to spare for errors of the model.
    share = 0.5 if converges(reduced.plant, reduced.costs, horizon) else 1.0

    def designed(plant: Plant, most: int) -> Certificate:
        claim = Claim(plant, *default_design(plant, quadratic, limits, most, share), limits, is_designed=True)
        # The envelope is fitted to the norm in which it will be used, which its presence decides.
        claim = replace(claim, envelope=Envelope(0, 1, True))
        reach = 0 if claim.holds_everywhere else as_reach(None, plant, limits)
        claim = replace(claim, reach=reach, envelope=envelope_for(claim, system, costs, constraints, horizon))
        if claim.envelope and not (claim.envelope.gain or claim.envelope.is_needed) and len(plant.A) == 1:
            # The ADC never binds, so it may as well state what the user's MPC achieves.
            achieved = own_decrease(UserLoop(plant, quadratic, horizon, True, False), claim.P)
            claim = replace(claim, epsilon=max(claim.epsilon, min(_STATED_SHARE * achieved, 0.5)))
        return Certificate(claim, examine(claim))

    # The steady input meets any bounds on the inputs, so a stable plant is certified from every state.
    idle = replace(plant, gains=np.zeros_like(plant.B).swapaxes(1, 2))
    if Claim(idle, np.ones(1), 0, np.eye(plant.n), limits, envelope=Envelope(0, 1, True)).holds_everywhere:
        assert limits is not None
        with suppress(DesignError):
            if certificate := designed(idle, 1 if limits.has_rates(plant.p) else min(horizon, SHORT_ORDER)):
                return certificate.decrease
    if certificate := designed(plant, horizon):
        return certificate.decrease
    raise DesignError("The weights that were found do not survive the rounding; scale the model's states.")


def for_any_cost(decrease: AverageDecrease) -> AverageDecrease:
    """Weights from `design_for_controller`, with an envelope that leaves other costs some slack too."""
    certificate = decrease.certificate
    envelope = None if certificate is None else certificate._claim.envelope
    if certificate is None or envelope is None or envelope.gain >= LEAST_GAIN or envelope.is_needed:
        return decrease
    wider = replace(certificate._claim, envelope=replace(envelope, gain=LEAST_GAIN))
    return Certificate(wider, certificate._findings).decrease


def envelope_for(
    claim: Claim, system: System, costs: Sequence[Cost], constraints: ConstraintSet, horizon: int
) -> Envelope:
    """For a controller with the claim's weights."""
    plant, rows = claim.plant, constraints.rows
    has_rate = any(cost.input_rate is not None for cost in costs) or any(each.signal == "du" for each in rows)
    S = input_weight(plant, claim.P, time_for_input(claim, claim.limits)) if has_rate else None
    has_other_terms = any(
        callable(cost.stage)
        or callable(cost.terminal)
        or cost.state_l1 is not None
        or cost.input_l1 is not None
        for cost in costs
    )
    is_linear = not (rows or constraints.has_functions or has_other_terms or plant.local)
    loop = UserLoop(
        plant, quadratic_costs(system, costs), horizon, is_linear, any(each.soft for each in rows)
    )
    return fit_envelope(loop, claim.P, S, (1 - claim.epsilon) * (len(claim.weights) == 1))


def time_for_input(claim: Claim, limits: Limits | None) -> float:
    """`input_decay` where the proof rests on it, and else 1."""
    return input_decay(limits, claim.plant.n, claim.plant.p) if claim.holds_everywhere else 1.0


def quadratic_costs(system: System, costs: Sequence[Cost]) -> list[Cost]:
    """One for each mode, with the user's functions as their second-order terms at the reference."""
    n, p, count, plain = system.n_states, system.n_inputs, len(as_switched(system).modes), []
    x, u = ca.MX.sym("x", n), ca.MX.sym("u", p)
    for mode, cost in enumerate(list(costs) * (count // len(costs))):
        cost = in_states(cost, system, mode)
        if isinstance(cost.stage, ca.Function):
            weights, added = (
                cost_weights(cost, n, p),
                _second_order(cost.stage.call([x, u])[0], ca.vertcat(x, u)),
            )
            cost = cost._replaced(Q=weights["Q"] + added[:n, :n], R=weights["R"] + added[n:, n:], stage=None)
        if isinstance(cost.terminal, ca.Function):
            cost = cost._replaced(terminal=_second_order(cost.terminal.call([x])[0], x))
        plain.append(cost)
    return plain


def _second_order(term: ca.MX, variables: ca.MX) -> Array:
    function = ca.Function("derivatives", [variables], list(ca.hessian(term, variables)))
    hessian, gradient = (part.full() for part in function.call([ca.DM(0)]))
    sizes, directions = np.linalg.eigh(np.nan_to_num(hessian))
    size = np.abs(sizes).max()
    if not (
        np.isfinite(hessian).all() and np.abs(gradient).max() <= 1e-9 * size and sizes.min() >= -1e-9 * size
    ):
        raise DesignError("The cost is not least at the reference, so there is no reason for V to fall.")
    return np.asarray(directions * sizes.clip(min=0) @ directions.T / 2)


def _require_weighted_states(plant: Plant, costs: Sequence[Cost]) -> None:
    """To bring a state to rest that the user leaves free would be another task."""
    if len(plant.A) > 1:
        return
    weights = cost_weights(costs[0], plant.n, plant.p)
    seen = weights["Q"] + weights["terminal"] + np.diag(weights["state_l1"])
    if abs(abs(slowest_fixed_eigenvalue(plant.A[0].T, seen)) - 1) < _MARGINAL:
        raise DesignError(
            "The cost leaves a state free that does not decay by itself; weigh it, if it is to come to rest."
        )
