"""The controllers of the sample pickles. Run this file to save those of a new format version."""

import pickle
from pathlib import Path

import numpy as np
from design_oracles import pendulum as lossy_pendulum
from plants import cart, pendulum
from tracking import COST, plant
from usual_loops import BOILER, BOILER_COST

import flexmpc_casadi as fm
from flexmpc_casadi import paper

SAMPLES = Path(__file__).parents[1] / "samples"
SAMPLES_BEFORE_SAVING = 2


def certified():
    parts = cart(costs=[{"Q": 1, "R": 1, "input_rate": 1}]).parts()
    own = fm.AverageDecrease(weights=[0.01] * 9 + [0.91], epsilon=0.1)
    decrease = fm.certify(parts["system"], own, constraints=parts["constraints"]).decrease
    return fm.FlexMPC(**parts | {"decrease": decrease}), [0.3, 0]


def nonlinear():
    own = fm.AverageDecrease(weights=np.eye(8)[-1], epsilon=0.1)
    return fm.FlexMPC(pendulum(), fm.Cost(Q=1, R=1), own), [0.3, 0]


def switched():
    problem = paper.problem2()
    return problem.controller(rule="last_descent"), problem.x0


CONTROLLERS = {"certified": certified, "nonlinear": nonlinear, "switched": switched}


def mid_plan(name):
    """The controller after its first samples, and the run that it is part of."""
    mpc, x0 = CONTROLLERS[name]()
    run = mpc.simulate(x0, 20)
    for x in run.states[:SAMPLES_BEFORE_SAVING]:
        mpc.step(x)
    return mpc, run


def observed():
    """A loop just after a missing sample, and the run that it is part of."""
    own = fm.AverageDecrease(weights=np.full(5, 0.2), epsilon=0.1)
    loop = fm.OutputFeedback(fm.FlexMPC(plant(0), COST, own, 10), load_noise=2)
    noise = np.zeros((20, 2))
    noise[SAMPLES_BEFORE_SAVING - 1] = np.nan
    run = loop.simulate(np.ones(4), 20, y_ref=[3, 5], d=0.1, noise=noise)
    for y in run.measurements[:SAMPLES_BEFORE_SAVING]:
        loop.step(y, [3, 5], d=0.1)
    return loop, run


def self_designed():
    """A controller without weights whose ADC acts, and the run that it is part of."""
    mpc = fm.FlexMPC(BOILER, BOILER_COST, horizon=6, constraints=fm.Constraints(-2, 2, du_min=-1, du_max=1))
    run = mpc.simulate([1, 0.7], 20, disturbance=[0.01, 0])
    for x in run.states[:SAMPLES_BEFORE_SAVING]:
        mpc.step(x)
    return mpc, run


def unannounced():
    """A controller without preview in the middle of a cycle, and the run that it is part of."""
    decrease = fm.load_certificate(SAMPLES.parent / "design/samples/certificate_v3.json").decrease
    mpc = fm.FlexMPC(lossy_pendulum(), fm.Cost(1, 1000), decrease, 8, compile=False)
    run = mpc.simulate([0.01, 0], 12, modes=[0, 1] * 6)
    mpc.step(run.states[0])
    mpc.step(run.states[1], last_mode=0)
    return mpc, run


if __name__ == "__main__":
    for make in (unannounced, self_designed):
        mpc = make()[0]
        (SAMPLES / f"{make.__name__}_v{mpc.__getstate__()['version']}.pickle").write_bytes(pickle.dumps(mpc))
    loop = observed()[0]
    (SAMPLES / f"observed_v{loop.mpc.__getstate__()['version']}.pickle").write_bytes(pickle.dumps(loop))
    for name in CONTROLLERS:
        mpc = mid_plan(name)[0]
        (SAMPLES / f"{name}_v{mpc.__getstate__()['version']}.pickle").write_bytes(pickle.dumps(mpc))
