"""How conservative the disturbance gain is, and what a solve from far away takes. `-s` shows the figures."""

import numpy as np
import pytest
from harness.noisy_loops import Loop, log_uniform, random_system, second_order, within
from harness.plants import QUADROTOR

import flexmpc_casadi as fm
from flexmpc_casadi import paper

STEPS = 3000
# The opponent of a seeded plant has this many steps.
PUSHES = 400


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


def seeded_loop(seed, is_bounded):
    """A mass on a spring or a random plant. With input bounds it is stable, and else it may not be."""
    rng = np.random.default_rng(seed)
    if seed % 2:
        system = second_order(
            rng.uniform(0.5 if is_bounded else -4, 8), rng.uniform(0.3, 2), rng.uniform(1, 5)
        )
    else:
        system = random_system(rng, 4, 2, rng.uniform(0.7, 0.98 if is_bounded else 1.2))
    weights = {"Q": log_uniform(rng, 0.1, 10, system.n_states), "R": log_uniform(rng, 0.03, 3)}
    bounds = within(u=log_uniform(rng, 1, 10)) if is_bounded else {}
    return Loop(system, weights, 20, bounds, np.zeros(system.n_states))


def unit(vectors):
    """Never longer than 1, also where the squares underflow."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-150)


def worst_sequence(responses):
    """For the linear loop with x_k = responses[k] x_0: each push aims at one direction of the last state.

    That direction is found by ascent from 50 starts.
    """
    directions = unit(np.random.default_rng(0).normal(size=(50, responses.shape[1])))
    for _ in range(30):
        pushes = unit(directions @ responses)
        ends = (pushes @ responses.swapaxes(1, 2)).sum(axis=0)
        directions = unit(ends)
    return pushes[::-1, np.linalg.norm(ends, axis=1).argmax()]


def resonant_sequence(responses):
    """At the frequency of the largest gain. Frequency 0 is left to the constant push."""
    spectrum = np.fft.rfft(responses, axis=0)
    peak = 1 + np.linalg.norm(spectrum[1:], 2, axis=(1, 2)).argmax()
    waves = np.exp(2j * np.pi * peak * np.arange(PUSHES) / PUSHES)
    return unit(np.outer(waves, np.linalg.svd(spectrum[peak])[2][0].conj()).real)


def opponents_best(mpc):
    """The largest |x| under the greedy push, and under the worst, the resonant and the constant sequence
    for the loop near the origin. With bounds also under those for the open loop, as in saturation."""
    A, B, n = mpc.system.A, mpc.system.B, mpc.system.n_states
    models = [1e3 * np.stack([mpc.simulate(1e-3 * axis, PUSHES - 1).states for axis in np.eye(n)], axis=2)]
    if mpc.constraints is not None and np.abs(np.linalg.eigvals(A)).max() < 1:
        models.append(np.array([np.linalg.matrix_power(A, k) for k in range(PUSHES)]))
    trials = [{"plant": lambda x, u: (free := A @ x + B @ u) + unit(free + 1e-9)}]
    for responses in models:
        constant = np.linalg.svd(responses.sum(axis=0))[2][0]
        trials += [
            {"disturbance": w} for w in (worst_sequence(responses), resonant_sequence(responses), constant)
        ]
    return max(
        np.linalg.norm(mpc.simulate(np.zeros(n), PUSHES, **each).states, axis=1).max() for each in trials
    )


@pytest.mark.parametrize(("form", "is_bounded"), [("usual", False), ("usual", True), ("designed", False)])
def test_disturbance_gain_of_seeded_plants(form, is_bounded):
    controllers = [seeded_loop(seed, is_bounded).controller(form) for seed in range(40)]
    ratios = [mpc.decrease.certificate.disturbance_gain / opponents_best(mpc) for mpc in controllers]
    print(f"\n{form} form{', input bounds' * is_bounded}: gain over the largest |x|", end=" ")
    print(f"is {min(ratios):.3g} at least, {np.median(ratios):.3g} in the median, {max(ratios):.3g} at worst")
    assert min(ratios) >= 1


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
