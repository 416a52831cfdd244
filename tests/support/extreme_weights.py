"""The random problems with weights from 1e-8 to 1e10, and a judge of plans that is sound at that spread."""

import contextlib
from dataclasses import replace

import cvxpy as cp
import numpy as np
from oracle import excesses, optimum
from random_cases import random_case


def extreme_case(kind, seed):
    """Each weight has a size of its own, or is zero. Half of the problems have no ADC."""
    case, rng = random_case(kind, seed), np.random.default_rng(seed)

    def resized(weight):
        size = 10 ** rng.uniform(-8, 10) * (rng.random() > 0.25)
        weight = np.diag(np.diag(weight)) if weight.ndim == 2 and rng.random() < 0.5 else weight
        return size * weight / (np.abs(weight).max() or 1)

    # Only a terminal weight can be far above the whole cost without being idle.
    terminal = {"terminal": np.eye(len(case.x0))}
    case.costs = [{name: resized(w) for name, w in (terminal | cost).items()} for cost in case.costs]
    if "soft" in case.limits:
        case.limits["soft"] = 10 ** rng.uniform(-8, 10)
    return replace(case, weights=None) if seed % 2 else case


def cost_and_rounding(case, inputs, offset=0.0):
    """The cost of the inputs, and by how much it changes if the signals are off by their rounding."""
    states, (x_ref, u_ref) = case.rollout(inputs), case.references()
    noise = 1e-13 * (max(np.abs(states).max(), np.abs(inputs).max()) + offset)
    x, u, changes = states - x_ref, inputs - u_ref, np.diff(inputs, axis=0, prepend=case.u_prev[None])
    cost = rounding = 0.0
    for j, mode in enumerate(case.modes):
        signals = {"Q": x[j], "R": u[j], "input_rate": changes[j], "state_l1": x[j], "input_l1": u[j]}
        signals |= {"terminal": x[-1]} if j == case.horizon - 1 else {}
        for name, weight in case.costs[mode % len(case.costs)].items():
            if (signal := signals.get(name)) is None:
                continue
            if name.endswith("l1"):
                cost, rounding = cost + weight @ np.abs(signal), rounding + noise * weight.sum()
            else:
                size = np.abs(signal) + noise
                cost += signal @ weight @ signal
                rounding += 1e-15 * size @ np.abs(weight) @ size + noise * np.abs(weight).sum() * noise
    for excess in excesses(case, states, inputs)[1]:
        cost += case.limits["soft"] * excess[excess > 1e4 * noise].sum()
    return cost, rounding


def overcharge(case, plan, offset=0.0):
    """By what share the plan costs more than the oracle's, beyond rounding.

    The oracle's own value is not reliable here, so only its inputs count, and only if they are allowed.
    `offset` is the size of a set-point about which the plan was made.
    """
    cost, rounding = cost_and_rounding(case, plan.inputs, offset)
    least = cost
    for unit in (cost, 1e3 * cost) if cost > rounding else ():
        # Its tolerances are absolute; and the product stays a little inside the ADC.
        normal = replace(
            case,
            costs=[{name: weight / unit for name, weight in each.items()} for each in case.costs],
            limits=case.limits | ({"soft": case.limits["soft"] / unit} if "soft" in case.limits else {}),
            epsilon=1 - (1 - case.epsilon) * (1 - 2e-8),
        )
        with contextlib.suppress(cp.SolverError):
            inputs = optimum(normal)[1]
            if inputs is not None and _is_allowed(case, inputs):
                least = min(least, sum(cost_and_rounding(case, inputs)))
    return max(cost - rounding - least, 0) / (cost or 1)


def _is_allowed(case, inputs):
    states = case.rollout(inputs)
    if any(excess.max() > 1e-11 for excess in excesses(case, states, inputs)[0]):
        return False
    if case.weights is None:
        return True
    return case.weights @ case.levels(states)[1 : len(case.weights) + 1] <= (1 - case.epsilon) * (1 - 1e-8)
