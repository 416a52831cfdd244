"""The compiled `casadi.Function` under `map`, alone and with a gradient, against `solve` from cold."""

import time
from functools import partial

import casadi as ca
import numpy as np
import pytest
from harness.plants import PAPER_CASES
from harness.reference import TOLERANCE
from harness.results import against
from harness.timing import median_in_turns, replay_ours
from harness.variants import STANDARD_QUADROTOR, TIGHT_QUADROTOR
from harness.workloads import cold_starts, shared_controller

# The call of a map has a fixed cost, which these repeats of the workload spread.
REPEATS = 5
# Differences cross a change of the active set on a few instances.
LEAST_SHARE_OF_RIGHT_GRADIENTS = 0.9


def effort(inputs):
    """The quantity that is differentiated. Unlike the cost, it needs the derivative of the solution."""
    return ca.sumsqr(inputs)


def with_gradient(function):
    symbols = dict(zip(function.name_in(), function.mx_in(), strict=True))
    value = effort(function(**symbols)["inputs"])
    outputs = {"effort": value, "gradient": ca.gradient(value, symbols["x"])}
    return ca.Function("with_gradient", symbols | outputs, list(symbols), list(outputs))


def slope_along(mpc, instance, direction):
    step = 1e-4 * instance.size
    above, below = (
        float(effort(mpc.solve(instance.x + h * direction, instance.k).inputs)) for h in (step, -step)
    )
    return (above - below) / (2 * step)


@pytest.mark.parametrize(
    "case", [*PAPER_CASES, STANDARD_QUADROTOR, TIGHT_QUADROTOR], ids=lambda case: case.name
)
def test_mapped_function(results, case):
    mpc, workload = shared_controller(case, "auto", "cold"), cold_starts(case) * REPEATS
    function = mpc.to_function(compile=True)
    values = {"x": [each.x for each, _ in workload], "k": [each.k for each, _ in workload]}
    arguments = {
        name: ca.DM(np.array(values[name], dtype=float).reshape(len(workload), -1).T)
        for name in function.name_in()
    }
    mapped = {"alone": function.map(len(workload)), "gradient": with_gradient(function).map(len(workload))}

    solved = mapped["alone"].call(arguments)
    assert solved["ok"].full().all()
    np.testing.assert_allclose(solved["cost"].full()[0], [best.cost for _, best in workload], rtol=TOLERANCE)
    gradients = mapped["gradient"].call(arguments)["gradient"].full().T
    direction = np.random.default_rng(0).normal(size=case.n) / np.sqrt(case.n)
    is_right = [
        abs(gradient @ direction - slope_along(mpc, instance, direction)) <= 1e-2 * np.linalg.norm(gradient)
        for (instance, _), gradient in zip(cold_starts(case), gradients, strict=False)
    ]
    assert np.mean(is_right) >= LEAST_SHARE_OF_RIGHT_GRADIENTS

    def seconds_per_call(name):
        mapped[name].call(arguments)  # the turn before has filled the caches
        start = time.perf_counter()
        mapped[name].call(arguments)
        return (time.perf_counter() - start) / len(workload)

    # A map has only a total time, so `solve` enters with its mean too.
    timers = {name: partial(seconds_per_call, name) for name in mapped}
    timers["solve"] = lambda: np.mean([sample.wall_time for sample in replay_ours(case, mpc, workload)])
    times = median_in_turns(timers)
    for name, words, goal in (("alone", "", 2), ("gradient", " with a gradient", 5)):
        title = f"{case.title}: the compiled function under map{words} over solve"
        results.at_most(
            title, times[name] / times["solve"], goal, detail=against(times[name], times["solve"])
        )
