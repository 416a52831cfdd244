"""Mixes of cost terms, constraints, units, offsets and weights from 1e-8 to 1e10, against the cvxpy oracle.

PROPERTY_CASES sets the number of cases, and ``-s`` shows how many had each outcome.
"""

import math
import os
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from extreme_weights import extreme_case, overcharge
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from oracle import excesses, optimum
from random_cases import KINDS, random_case, rescaled

import flexmpc_casadi as fm

CASES = int(os.environ.get("PROPERTY_CASES", 15 * len(KINDS)))
WORTH_COMPILING = 1000
# A SolverError is no wrong answer, but a solver that always gave up would pass. So this share of the cases
# of each kind, rounded up, may end in one.
NO_VERDICT, MOST_WITHOUT_VERDICT = "no verdict", 0.02


def widened(case, share):
    """Each bound moves away from 0 by this share of itself, and the ADC's too."""
    limits = dict(case.limits)
    for name, value in case.limits.items():
        if isinstance(value, tuple):
            limits[name] = value[0], value[1] + share * np.abs(value[1])
        elif name.endswith(("min", "max")):
            limits[name] = value * (1 + (share if name.endswith("max") else -share) * np.sign(value))
    for name in (name for name in limits if name.endswith("min")):
        limits[name] = np.minimum(limits[name], limits[name.replace("min", "max")])
    return replace(case, limits=limits, epsilon=min(1 - (1 - case.epsilon) * (1 + min(share, 0)), 0.999))


def shifted(case, size):
    """The same problem about a set-point of about this size, and the steady input there."""
    A, B = case.A[0], case.B[0]
    x = np.linalg.solve(np.eye(len(A)) - A, B @ np.ones(B.shape[1]))
    x, u = (size / max(np.abs(x).max(), 1) * part for part in (x, np.ones(B.shape[1])))
    offsets = {"x": x, "state": x, "terminal": x, "u": u, "input": u, "du": 0 * u}
    if "C" in case.limits:
        offsets["y"] = case.limits["C"] @ x + case.limits["D"] @ u
    limits = dict(case.limits)
    for name, value in case.limits.items():
        if (offset := offsets.get(name.partition("_")[0])) is not None:
            limits[name] = (
                (value[0], value[1] + value[0] @ offset) if isinstance(value, tuple) else value + offset
            )
    return replace(case, limits=limits, x0=case.x0 + x, x_ref=x, u_prev=case.u_prev + u), u


def is_feasible(case):
    plain = replace(
        case, costs=[{"R": 1}], limits=case.limits | ({"soft": 1} if "soft" in case.limits else {})
    )
    return optimum(plain)[1] is not None


def check(kind, seed, is_extreme, squeeze, size, unit_spread, offset):
    """The outcome of one case, which must bear scrutiny."""
    case = widened((extreme_case if is_extreme else random_case)(kind, seed), -squeeze)
    offset = offset if len(case.A) == 1 and case.x_ref is None else 0
    moved, steady = shifted(case, offset) if offset else (case, 0)
    # A soft price is per unit of each state, so there the units are part of the problem.
    exponents = np.random.default_rng(seed).uniform(-1, 1, len(case.x0)) * ("soft" not in case.limits)
    stated = rescaled(moved, size, unit_spread**exponents)
    try:
        plan = stated.plan(stated.controller(compile=CASES > WORTH_COMPILING))
    except fm.InfeasibleError:
        assert not is_feasible(widened(case, -1e-5))
        return "infeasible"
    except fm.SolverError:
        return NO_VERDICT
    if plan.status == "relaxed":
        assert not is_feasible(widened(case, -1e-5))
        return "relaxed, for a reference beyond the bounds"
    inputs = plan.inputs / size - steady
    states = case.rollout(inputs)
    tolerance = 1e-7 * (max(np.abs(states).max(), np.abs(inputs).max()) + 1e-4 * offset)
    assert all(excess.max() <= tolerance for excess in excesses(case, states, inputs)[0])
    if case.weights is not None:
        average = case.weights @ case.levels(states)[1 : len(case.weights) + 1]
        assert average <= (1 - case.epsilon) * (1 + 1e-10 * offset)
    if plan.status == "optimal":
        assert overcharge(case, SimpleNamespace(inputs=inputs), offset) <= 1e-5
    return f"{plan.status} by {plan.solver}"


@pytest.mark.parametrize("kind", KINDS)
def test_optimal_plans_and_verdicts_of_infeasibility_are_right(kind):
    outcomes = []

    @settings(
        max_examples=CASES // len(KINDS) + 1,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(
        seed=st.integers(0, 2**31),
        is_extreme=st.booleans(),
        squeeze=st.sampled_from([0, 0, 0.1, 0.6]),
        size=st.sampled_from([1, 1e-6, 1e5]),
        unit_spread=st.sampled_from([1, 1e3]),
        offset=st.sampled_from([0, 1, 1e3]),
    )
    def check_drawn(**drawn):
        outcomes.append(check(kind, **drawn))

    check_drawn()
    print(kind, Counter(outcomes))
    assert outcomes.count(NO_VERDICT) <= math.ceil(MOST_WITHOUT_VERDICT * len(outcomes))
