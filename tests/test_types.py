"""What a user's type checker says: it accepts what the docs allow, and reports what they do not."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import flexmpc_casadi as fm

PROGRAM = """
from typing import assert_type

import casadi as ca
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import flexmpc_casadi as fm
from flexmpc_casadi import paper

A = [[1, 0.5], [0, 1]]
cart = fm.LinearSystem(A, [0.125, 0.5], 0.5, state_names=["x", "v"])
fm.LinearSystem(np.matrix([[1.0]]), ca.DM([1]))
fm.LinearSystem([[1, 0.5], [0, 1]], None)
fm.LinearSystem.from_continuous(np.eye(2), np.ones((2, 1)), 0.1)
fm.LinearSystem(None, 1)  # wrong
fm.LinearSystem({"A": 1}, 1)  # wrong
fm.LinearSystem.from_statespace([[1]])  # wrong
fm.TimeVaryingSystem(lambda k: [[1, 0.1 * k], [0, 1]], [0, 1])
fm.TimeVaryingSystem(np.ones((3, 2, 2)), [0, 1])
fm.TimeVaryingSystem(lambda: 1, 1)  # wrong
fm.SwitchedSystem([cart, cart], np.array([0, 1]))
switched = fm.SwitchedSystem([cart, cart], lambda k: k % 2)
fm.SwitchedSystem([np.eye(2)])  # wrong


def with_sx(x: ca.SX, u: ca.SX) -> ca.SX:
    return x + u


def with_mx(x: ca.MX, u: ca.MX) -> list[ca.MX]:
    return [x[0] + u]


fm.NonlinearSystem(with_sx, 1, 1)
fm.NonlinearSystem(with_mx, 1, 1)
fm.NonlinearSystem(ca.Function(), 1, 1)
fm.NonlinearSystem(lambda x, u, p: p[0] * x + u, 1, 1, parameters=[0.5])
fm.NonlinearSystem.from_ode(lambda x, u: [x[1], 9.81 * ca.sin(x[0]) + u], 2, 1, 0.1, method="cvodes")
fm.NonlinearSystem.from_ode(with_sx, 1, 1, 0.1, method="rk5")  # wrong
fm.NonlinearSystem(lambda x: x, 1, 1)  # wrong

cost = fm.Cost(1, [1, 2.5], state_l1=np.ones(2), terminal=ca.DM.eye(2))
fm.Cost(terminal=lambda x: ca.sumsqr(x), stage=lambda x, u: x[0] ** 4 + u**2)
fm.Cost(stage=1)  # wrong
limits = fm.Constraints(-1, 1, x_min=(-np.inf, None), x_max=[None, 2], du_max=[[None], [0.5]])
fm.Constraints(state_polytope=(np.eye(2), [1, None]), input_polytope=[[[1]], [1]], soft=10)
fm.Constraints(terminal_set=lambda x: ca.sumsqr(x) - 1, path=lambda x, u: [u - 1, x[0] * u])
fm.Constraints(state_polytope=1.0)  # wrong
fm.Trajectory([[0, 0], [1, 0.5]], np.zeros(1))

fm.AverageDecrease(sigma=np.ones(3), V=lambda x, U: ca.sumsqr(x) + ca.sumsqr(U), q=1)
own = fm.AverageDecrease(weights=[0.5, 0.5], P=[1, 2], alpha=lambda x: ca.sumsqr(x) / 10)
assert_type(own.residual(ca.MX.sym("X", 2, 3)), ca.MX)
assert_type(own.residual([ca.SX.sym("x", 2)] * 3), ca.SX)

decrease = fm.design_weights(cart, 6, cost=cost, constraints=limits, objective="margin", solver="mosek")
fm.design_weights(cart, objective="sprad")  # wrong
fm.design_weights(cart, solver="scs")  # wrong
fm.design_weights(np.eye(2))  # wrong
certificate = fm.certify(switched, decrease, [[-1, -2]], fm.Switching(transitions={0: [1], 1: [0]}))
assert_type(certificate.verify(), bool)
certificate.gains([0, 1])
fm.certify(switched, decrease, switching="schedule")
fm.certify(switched, decrease, switching="any")  # wrong
fm.certify(switched, [0.5, 0.5])  # wrong
assert_type(fm.check_decrease(cart, decrease, [[1, 0]]).passed, bool)
assert_type(paper.problem1().controller(solver="ipopt", horizon=12), fm.FlexMPC)
paper.problem1().controller(horizn=12)  # wrong

run = fm.load_run("run.npz")
assert_type(run.plot("states", axes=pyplot.figure().add_subplot()), Figure)
fm.plot_runs({"one": run}, ["states", "inputs"], axes=pyplot.subplots(2)[1])
run.plot(axes="left")  # wrong
run.save(3)  # wrong
run.lyapunov.max()  # wrong
assert_type(fm.SolverError("failed").run, fm.Run | None)

mpc = fm.FlexMPC(cart, [cost], decrease, rule=lambda values, descents: int(descents[0]), solver="ipopt")
fm.FlexMPC(cart, cost, decrease, rule="max_decent")  # wrong
fm.StandardMPC(cart, cost, 10, solver="osqp")  # wrong
assert_type(mpc.solve([1, 0], x_ref=fm.Trajectory([[0, 0]]), u_prev=0.5).steps, int)
mpc.simulate([1, 0], 10, x_ref=lambda k: [k, 0], plant=lambda x, u: x + u, noise=np.zeros((10, 2)))
mpc.simulate([1, 0], 10, plant=lambda x: x)  # wrong
mpc.update(R=2, u_max=[None], A=np.eye(2))
mpc.update(r=2)  # wrong
mpc.to_function(["x_ref", "R"])
mpc.to_function(["xref"])  # wrong
fm.simulate_batch(mpc, [[1, 0]], 10, each={"noise": np.zeros((1, 10, 2))}, x_ref=[1, 0])
fm.simulate_batch(mpc, [[1, 0]], 10, xref=[1, 0])  # wrong

# For those who change the method.
from flexmpc_casadi.algorithm.outcome import Outcome
from flexmpc_casadi.program.state import Writes
from flexmpc_casadi.program.flow import at


def kernel(outcome: Writes[Outcome]) -> None:
    outcome.steps = outcome.steps + 1
    outcome.stpes = 1  # wrong
    outcome.steps = outcome.stpes  # wrong


at(Outcome.inputs, 0)
at(Outcome.input, 0)  # wrong
"""


def test_mypy_reports_exactly_the_wrong_lines(tmp_path):
    pytest.importorskip("mypy")
    pytest.importorskip("casadi", minversion="3.8")
    (tmp_path / "program.py").write_text(PROGRAM)
    # No configuration, as for a user: CasADi's own stubs are in force.
    command = ["-m", "mypy", "--config-file=", "--follow-imports=silent", "program.py"]
    environment = os.environ | {"MYPYPATH": str(Path(fm.__file__).parent.parent)}
    result = subprocess.run(
        [sys.executable, *command], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    reported = {int(number) for number in re.findall(r"^program\.py:(\d+): error", result.stdout, re.M)}
    wrong = {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert reported == wrong, result.stdout + result.stderr
