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


def chain_of_masses():
    """25 unit masses between unit springs, with a force on every fifth: 50 states, 5 inputs."""
    stiffness, zero = 2 * np.eye(25) - np.eye(25, k=1) - np.eye(25, k=-1), np.zeros((25, 25))
    A, B = np.block([[zero, np.eye(25)], [-stiffness, zero]]), np.vstack([zero, np.eye(25)])[:, ::5]
    return fm.LinearSystem.from_continuous(A, B, dt=0.5)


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
