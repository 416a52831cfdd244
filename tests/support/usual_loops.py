"""Plants for the controller that designs its own weights, and the comparison with standard MPC."""

import numpy as np

import flexmpc_casadi as fm

OVEN = fm.LinearSystem.from_continuous([[-0.9, 0], [0.3, -0.12]], [1.5, 0], dt=0.4, C=[0, 1])
OVEN_COST, OVEN_LIMITS = fm.Cost(output=1, input_rate=0.3), fm.Constraints(0, 3, du_min=-0.2, du_max=0.2)
BALL = fm.LinearSystem.from_continuous([[0, 1], [2, -0.1]], [0, 2], dt=0.1)
BALL_COST, BALL_LIMITS = fm.Cost([1, 0.2], 0.02), fm.Constraints(-1, 1, du_min=-0.08, du_max=0.08)
# Its output has a zero at 1.2, which a cheap input cancels.
BOILER = fm.LinearSystem([[0.5, 1], [0, 0.3]], [0, 1], C=[-0.7, 1])
BOILER_COST = fm.Cost(output=1, R=1e-5)


def both(system, cost, horizon, limits=None, **options):
    flexible = fm.FlexMPC(system, cost, horizon=horizon, constraints=limits, **options)
    return flexible, fm.StandardMPC(system, cost, horizon, limits, **options)


def noise(steps, size, deviation, seed=0):
    return deviation * np.random.default_rng(seed).normal(size=(steps, size))
