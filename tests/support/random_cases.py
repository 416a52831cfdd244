"""Seeded random problems that are feasible by construction: limits are drawn around a known trajectory."""

from dataclasses import replace

import numpy as np
from oracle import Case

# name: (states, inputs, horizon, modes, features). One compiled solver serves all cases of a kind.
KINDS = {
    "quadratic": (3, 1, 8, 1, "Q R terminal"),
    "switched": (2, 1, 10, 3, "Q R per_mode"),
    "l1": (3, 2, 8, 2, "R state_l1 input_l1"),
    "linear_program": (3, 1, 6, 1, "state_l1 input_l1 u"),
    "bounds": (4, 2, 10, 1, "Q R u x"),
    "switched_l1_bounds": (3, 2, 7, 2, "Q R state_l1 u x"),
    "rates": (2, 1, 8, 1, "Q input_rate du u"),
    "polytopes": (3, 2, 6, 1, "Q R state_polytope input_polytope terminal_set y"),
    "soft": (3, 1, 8, 1, "Q R u x state_polytope soft"),
    "tracking": (3, 2, 6, 2, "Q R input_l1 input_rate u x du trajectory"),
    "standard": (3, 2, 8, 1, "Q R terminal u x standard"),
    "large": (10, 3, 12, 1, "Q R state_l1 u x"),
}


def random_case(kind, seed):
    n, p, N, count, features = KINDS[kind]
    features = features.split()
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    while True:
        case = _random_plant(rng, n, p, N, count)
        inputs = _descending_inputs(case, 10 ** rng.uniform(-3, 0))
        levels = case.levels(case.rollout(inputs))
        average = case.weights @ levels[1 : len(case.weights) + 1]
        if average < 0.9 and levels.max() < 1e3:
            break
    case.epsilon = (1 - average) * rng.choice([1e-6, 1e-2, 0.5, 0.95])
    case.costs = [_random_cost(rng, n, p, features) for _ in range(count if "per_mode" in features else 1)]
    if "trajectory" in features:
        case.u_ref = rng.normal(size=(N, p))
        case.x_ref = replace(case, x0=rng.normal(size=n)).rollout(case.u_ref)
        case.x0, inputs = case.x0 + case.x_ref[0], inputs + case.u_ref
    case.u_prev = rng.normal(size=p)
    case.limits = _random_limits(rng, case, case.rollout(inputs), inputs, features)
    return replace(case, weights=None) if "standard" in features else case


def rescaled(case, size, units=1.0):
    """The same problem with all signals times `size`, and the states times `units` on top. The cost is
    size**2 times the original's."""
    units = np.broadcast_to(units, len(case.x0))
    into_old = np.diag(1 / units)
    factors = {"Q": into_old, "terminal": into_old}
    costs = [
        {name: factors[name] @ w @ factors[name] if name in factors else w for name, w in cost.items()}
        | {
            name: cost[name] * by
            for name, by in (("state_l1", size / units), ("input_l1", size))
            if name in cost
        }
        for cost in case.costs
    ]
    limits = {}
    for name, value in case.limits.items():
        if isinstance(value, tuple):
            limits[name] = (value[0] if name == "input_polytope" else value[0] @ into_old, size * value[1])
        elif name in ("C", "D"):
            limits[name] = value @ into_old if name == "C" else value
        else:
            limits[name] = value * size * (units if name.startswith("x_") else 1)
    return replace(
        case,
        A=[units[:, None] * A @ into_old for A in case.A],
        B=[units[:, None] * B for B in case.B],
        costs=costs,
        P=into_old @ case.P @ into_old,
        limits=limits,
        x0=size * units * case.x0,
        u_prev=size * case.u_prev,
        x_ref=None if case.x_ref is None else size * units * case.x_ref,
        u_ref=None if case.u_ref is None else size * case.u_ref,
    )


def _random_plant(rng, n, p, N, count):
    A = rng.normal(size=(count, n, n))
    A = [M * rng.uniform(0.6, 1.5) / np.abs(np.linalg.eigvals(M)).max() for M in A]
    order = rng.integers(2, N + 1)
    weights = rng.random(order) ** rng.choice([0, 1, 6]) * (rng.random(order) < rng.choice([0, 0.5, 1]))
    weights[-1] += rng.random() + 1e-3
    weights *= rng.choice([1, 1.3]) / weights.sum()
    P = _random_weight(rng, n) + 0.1 * np.eye(n)
    modes = rng.integers(count, size=N).tolist()
    return Case(A, list(rng.normal(size=(count, n, p))), [], rng.normal(size=n), N, weights, P=P, modes=modes)


def _descending_inputs(case, effort):
    """Least squares for the weighted V, a little of V at all other steps, and the inputs."""
    (n, p), N = case.B[0].shape, case.horizon
    free = case.rollout(np.zeros((N, p)))[1:]
    responses = np.array([case.rollout(unit.reshape(N, p))[1:] - free for unit in np.eye(N * p)])
    weights = np.pad(case.weights, (0, N - len(case.weights))) + 0.01 * effort
    metric = np.kron(np.diag(weights), case.P)
    forced = responses.reshape(N * p, N * n)
    return -np.linalg.solve(
        forced @ metric @ forced.T + effort * np.eye(N * p), forced @ metric @ free.ravel()
    ).reshape(N, p)


def _random_weight(rng, size, rank=None):
    factor = rng.normal(size=(size, rank or size))
    return factor @ factor.T / size


def _random_cost(rng, n, p, features):
    terms = {
        "Q": _random_weight(rng, n, rng.integers(1, n + 1)),
        "R": _random_weight(rng, p) + 0.05 * np.eye(p),
        "terminal": _random_weight(rng, n),
        "input_rate": _random_weight(rng, p) + 0.05 * np.eye(p),
        "state_l1": rng.random(n) * (np.arange(n) != rng.integers(2 * n)),
        "input_l1": rng.random(p),
    }
    return {name: term * 10 ** rng.uniform(-2, 2) for name, term in terms.items() if name in features}


def _random_limits(rng, case, x, u, features):
    (n, p), limits = case.B[0].shape, {}
    # Soft limits cut into the trajectory, so that some are violated at the optimum.
    margin = rng.choice([1e-3, 0.05, 1.0]) if "soft" not in features else rng.choice([-0.4, 0.05])

    def above(values, margin):
        bound = values.max(axis=0) + margin * rng.random(values.shape[1]) * np.abs(values).max(axis=0)
        return bound if margin > 0 else np.maximum(bound, 0)

    limits_outputs = {"C": rng.normal(size=(2, n)), "D": np.vstack([rng.normal(size=p), np.zeros(p)])}
    outputs = np.column_stack(
        [x[:-1] @ limits_outputs["C"][0] + u @ limits_outputs["D"][0], x[1:] @ limits_outputs["C"][1]]
    )
    signals = {"u": u, "du": np.diff(u, axis=0, prepend=case.u_prev[None]), "x": x[1:], "y": outputs}
    for letter, values in signals.items():
        if letter in features:
            own = margin if letter in "xy" else abs(margin)
            unbounded = np.where(rng.random((2, values.shape[1])) < 0.2, np.inf, 0)
            limits |= {
                f"{letter}_min": -above(-values, own) - unbounded[0],
                f"{letter}_max": above(values, own) + unbounded[1],
            }
    for name, values in (("state_polytope", x[1:]), ("input_polytope", u), ("terminal_set", x[-1:])):
        if name in features:
            F = rng.normal(size=(4, values.shape[1]))
            limits[name] = (F, above(values @ F.T, margin if name == "state_polytope" else abs(margin)))
    if "soft" in features:
        limits["soft"] = 10 ** rng.uniform(-1, 4)
    return limits | (limits_outputs if "y" in features else {})
