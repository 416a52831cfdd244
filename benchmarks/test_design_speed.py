"""Time and peak memory of the offline design: pytest benchmarks/test_design_speed.py"""

import tracemalloc

import numpy as np
import pytest

import flexmpc_casadi as fm
from flexmpc_casadi.paper import problem2


def measure(benchmark, job, seconds):
    """Time `job`, then run it once more under tracemalloc, which sees NumPy's arrays but slows Python."""
    result = benchmark.pedantic(job, rounds=3)
    tracemalloc.start()
    try:
        job()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    benchmark.extra_info["peak_megabytes"] = round(peak / 1e6, 1)
    print(f"\n{benchmark.name}: peak memory {peak / 1e6:.0f} MB")
    assert peak < 1e9
    assert benchmark.disabled or benchmark.stats["max"] < seconds
    return result


def chain_of_masses(count=25, spacing=5, dt=0.5):
    """Unit masses and springs, with a force on every `spacing`-th: by default 50 states, 5 inputs."""
    identity, zero = np.eye(count), np.zeros((count, count))
    stiffness = 2 * identity - np.eye(count, k=1) - np.eye(count, k=-1)
    A, B = np.block([[zero, identity], [-stiffness, zero]]), np.vstack([zero, identity])[:, ::spacing]
    return fm.LinearSystem.from_continuous(A, B, dt)


def test_certify_two_modes_at_order_16(benchmark):
    system, decrease = problem2().system, fm.AverageDecrease(weights=np.full(16, 1 / 16))
    certificate = measure(benchmark, lambda: fm.certify(system, decrease), seconds=5)
    assert certificate.holds
    assert certificate.sequences == 2**16


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 20, "cost": fm.Cost(1, 1), "constraints": fm.Constraints(-0.5, 0.5, -4, 4)}],
    ids=["no_options", "order_20_with_level"],
)
def test_design_for_50_states(benchmark, options):
    system = chain_of_masses()
    decrease = measure(benchmark, lambda: fm.design_weights(system, **options), seconds=30)
    assert decrease.certificate.verify()
    assert decrease.certificate.level > 0


def lossy_chain():
    """5 masses with a force on each, and all forces lost in mode 1: 10 states."""
    connected = chain_of_masses(5, 1, dt=0.1)
    return fm.SwitchedSystem([connected, fm.LinearSystem(connected.A, None, dt=0.1)])


@pytest.mark.parametrize(
    "options",
    [{}, {"cost": fm.Cost(1, 1), "constraints": fm.Constraints(-0.5, 0.5, -4, 4)}],
    ids=["no_options", "with_level"],
)
def test_design_for_10_states_and_8_nodes(benchmark, options):
    system, switching = lossy_chain(), fm.Switching(max_dwell={1: 7})
    decrease = measure(
        benchmark, lambda: fm.design_weights(system, switching=switching, preview=0, **options), seconds=30
    )
    assert decrease.certificate.verify()
    assert decrease.certificate.level > 0
