"""How conservative the disturbance gain is, and what a solve from far away takes. `-s` shows the figures."""

import numpy as np
import pytest
from harness.plants import QUADROTOR

import flexmpc_casadi as fm
from flexmpc_casadi import paper

STEPS = 3000


def largest_state(mpc, system, push):
    """Under disturbances of length 1, which `push` points from the state that would follow without."""
    mpc.reset()
    modes, x, largest = getattr(system, "modes", [system]), np.zeros(system.n_states), 0.0
    for k in range(STEPS):
        x = modes[k % len(modes)].A @ x + modes[k % len(modes)].B @ mpc.step(x)
        direction = push(x)
        x = x + direction / np.linalg.norm(direction)
        largest = max(largest, np.linalg.norm(x))
    return largest


@pytest.mark.parametrize("number", [1, 2])
def test_disturbance_gain(number):
    problem, rng = (paper.problem1, paper.problem2)[number - 1](), np.random.default_rng(0)
    system, n = problem.system, problem.system.n_states
    pushes = [
        lambda x: rng.normal(size=n),
        lambda x: x + 1e-9,
        *(lambda x, axis=axis: axis for axis in np.eye(n)),
    ]
    designs = {
        "printed": fm.certify(system, problem.decrease).decrease,
        "order 10": fm.design_weights(system, order=10),
    }
    for name, decrease in designs.items():
        gain, seen = decrease.certificate.disturbance_gain, []
        for tolerance in (0.01, np.inf):
            mpc = problem.controller(decrease=decrease, replan_tolerance=tolerance)
            seen.append(max(largest_state(mpc, system, push) for push in pushes))
        print(f"\nProblem {number}, {name}: gain {gain:.2g}; seen {seen[0]:.3g}, and {seen[1]:.3g} open loop")
        assert max(seen) <= gain


def cart():
    system = fm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.1)
    return system, fm.Cost([1, 0.1], 0.1), fm.Constraints(-1, 1, [None, -1], [None, 1]), np.array([30.0, 0])


def quadrotor():
    mpc = QUADROTOR.controller()
    return mpc.system, mpc.cost, mpc.constraints, 5 * QUADROTOR.x0


@pytest.mark.parametrize("task", [cart, quadrotor])
def test_far_away(task):
    system, cost, limits, x0 = task()
    mpc = fm.FlexMPC(system, cost, fm.design_weights(system, cost=cost, constraints=limits), 10, limits)
    runs = [mpc.simulate(x0, 500) for _ in range(7)]
    times = 1e6 * np.median([run.solve_times for run in runs], axis=0)
    is_far = runs[0].lyapunov[runs[0].solve_instants] > mpc.decrease.certificate.level
    far, near = np.median(times[is_far]), np.median(times[~is_far])
    print(f"\n{task.__name__}: inside after {runs[0].solve_instants[~is_far][0]} steps", end="; ")
    print(f"outside, median {far:.0f} us and worst {times.max():.0f} us; inside, median {near:.1f} us")
    assert set(runs[0].statuses) == {"optimal"}
