import shlex
import subprocess

import casadi as ca
import numpy as np
import pytest
from plants import cart, halving, paper_case, pendulum
from random_cases import random_case

import flexmpc_casadi as fm

CASES = {
    "first": paper_case(1),
    "second": paper_case(2),
    "bounded": cart(),
    "wide": random_case("tracking", 0),
}
FLAGS = "-Og -std=c99 -pedantic -Wall -Wextra -Werror -fsanitize=address,undefined -fno-sanitize-recover=all"

TWO_CONTROLLERS = r"""
#include <math.h>
#include <stdio.h>
#include "second.h"
#include "bounded.h"
static second_controller second;
static bounded_controller bounded;
int main(void) {
  const double x[] = {3, 0}, target[] = {1, 0}, moving[] = {1, 1};
  const double too_fast[] = {0, 2}, not_a_number[] = {NAN, 0};
  const int unknown[10] = {0, 1, 99};
  second_plan switched;
  bounded_plan plan;
  double u = 7;
  second_init(&second);
  bounded_init(&bounded);
  int ok = second_solve(&second, x, 3, NULL, NULL, &switched);
  ok &= bounded_solve(&bounded, x, 0, NULL, target, &plan);
  printf("%d %.17g %d %.17g %.17g", ok, switched.cost, switched.steps, plan.cost, plan.inputs[1][0]);
  ok = bounded_solve(&bounded, x, 0, NULL, NULL, &plan);
  printf(" %d %.17g", ok, plan.cost);
  ok = bounded_step(&bounded, too_fast, NULL, NULL, &u);
  ok |= bounded_step(&bounded, not_a_number, NULL, NULL, &u) || bounded_status(&bounded) != bounded_BAD_STATE;
  ok |= bounded_step(&bounded, x, NULL, moving, &u) || bounded_status(&bounded) != bounded_BAD_REFERENCE;
  ok |= second_step(&second, x, unknown, NULL, &u) || second_status(&second) != second_BAD_MODES;
  printf(" %d %g\n", ok, u);
  return 0;
}
"""


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def controller(name):
    if name != "wide":
        return CASES[name].controller()
    parts = CASES[name].parts() | {"constraints": fm.Constraints(-99, 99)}
    return fm.FlexMPC(**parts, horizon=6, on_failure="relax")


def assert_example_follows(mpc, x0, program, cwd):
    printed = np.loadtxt(run(program, "30", *map(str, x0), cwd=cwd).splitlines())
    expected = mpc.simulate(x0, 30)
    np.testing.assert_allclose(printed[:, 1:], np.hstack([expected.states[:-1], expected.inputs]), atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_example_runs_the_closed_loop_under_sanitizers(name, tmp_path):
    mpc = controller(name)
    mpc.export_c(tmp_path, prefix=name)
    run("make", "-s", f"CFLAGS={FLAGS}", cwd=tmp_path)
    assert_example_follows(mpc, CASES[name].x0, f"./{name}_example", tmp_path)


def test_two_controllers_link_together_and_refuse_bad_states(tmp_path):
    for name in ("second", "bounded"):
        CASES[name].controller().export_c(tmp_path, prefix=name)
    (tmp_path / "main.c").write_text(TWO_CONTROLLERS)
    run("cc", *FLAGS.split(), "main.c", "second.c", "bounded.c", "-lm", cwd=tmp_path)
    switched, mpc = CASES["second"].controller().solve([3, 0], 3), cart().controller()
    tracking = mpc.solve([3, 0], x_ref=[1, 0])
    expected = [
        1,
        switched.cost,
        switched.steps,
        tracking.cost,
        tracking.inputs[1, 0],
        1,
        mpc.solve([3, 0]).cost,
        0,
        7,
    ]
    assert [float(word) for word in run("./a.out", cwd=tmp_path).split()] == pytest.approx(expected, rel=1e-7)


def test_makefile_works_under_clang(zig, tmp_path):
    mpc = CASES["second"].controller()
    mpc.export_c(tmp_path)
    run("make", "-s", f"CC={shlex.quote(zig)} cc", cwd=tmp_path)
    assert_example_follows(mpc, CASES["second"].x0, "./flexmpc_example", tmp_path)


@pytest.mark.parametrize("name", ["first", "wide"])
@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_export_builds_as_cpp_without_warnings(compiler, name, request, tmp_path):
    mpc = controller(name)
    mpc.export_c(tmp_path)
    # Zig's sanitizer is on at -O0, and its library is not linked below.
    command = (
        ["g++"] if compiler == "g++" else [request.getfixturevalue("zig"), "c++", "-fno-sanitize=undefined"]
    )
    for file, standard in (("flexmpc", "c++11"), ("flexmpc_example", "c++20")):
        flags = f"-x c++ -std={standard} -O0 -pedantic -Wall -Wextra -c {file}.c -o {file}.o"
        run(*command, *flags.split(), cwd=tmp_path)
    run("g++", "-no-pie", "flexmpc.o", "flexmpc_example.o", cwd=tmp_path)
    assert_example_follows(mpc, CASES[name].x0, "./a.out", tmp_path)


TANK_PROGRAM = r"""
#include <stdio.h>
#include "tank.h"
static tank_controller tank;
int main(void) {
  const double x[] = {1.5}, target[] = {4}, inflow[] = {0.8};
  tank_plan plan;
  tank_init(&tank);
  int refused = !tank_solve(&tank, x, 0, NULL, target, &plan) && tank_status(&tank) == tank_BAD_REFERENCE;
  tank_set_steady_input(&tank, inflow);
  int ok = tank_solve(&tank, x, 0, NULL, target, &plan);
  printf("%d %d %.17g", refused, ok, plan.cost);
  ok = tank_solve(&tank, x, 0, NULL, NULL, &plan);
  printf(" %d %.17g\n", ok, plan.cost);
  return 0;
}
"""


def test_nonlinear_export_about_an_operating_point(tmp_path):
    tank = fm.NonlinearSystem.from_ode(
        lambda x, u, outlet: u - outlet * ca.sqrt(x), 1, 1, 0.5, parameters=[0.4], operating_point=(2.25, 0.6)
    )
    cost = fm.Cost(R=0.1, input_rate=0.5, stage=lambda x, u: ca.cosh(x) - 1)
    limits = fm.Constraints(0, 1, path=lambda x, u: x * u - 3.5)
    mpc = fm.FlexMPC(tank, cost, halving(), constraints=limits, compile=False)
    mpc.export_c(tmp_path, prefix="tank")
    run("make", "-s", f"CFLAGS={FLAGS}", cwd=tmp_path)
    assert_example_follows(mpc, [1.5], "./tank_example", tmp_path)

    (tmp_path / "main.c").write_text(TANK_PROGRAM)
    flags = "-x c++ -std=c++11 -pedantic -Wall -Wextra"
    run("g++", *flags.split(), "main.c", "tank.c", cwd=tmp_path)
    ipopt = fm.FlexMPC(tank, cost, halving(), constraints=limits, solver="ipopt")
    expected = [1, 1, ipopt.solve([1.5], x_ref=[4]).cost, 1, ipopt.solve([1.5]).cost]
    assert [float(word) for word in run("./a.out", cwd=tmp_path).split()] == pytest.approx(expected, rel=1e-6)


def test_example_of_a_linear_and_a_nonlinear_mode(tmp_path):
    coasting = fm.LinearSystem([[1, 0.1], [0.9, 1]], [0, 0], dt=0.1)
    system = fm.SwitchedSystem([pendulum(), coasting], [0, 0, 1])
    mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=0.1), 6, compile=False)
    mpc.export_c(tmp_path)
    run("make", "-s", "CFLAGS=-std=c99 -pedantic -Wall -Wextra", cwd=tmp_path)
    assert_example_follows(mpc, [0.5, 0], "./flexmpc_example", tmp_path)


def test_export_needs_only_libm_and_holds_no_text_of_the_user(tmp_path):
    system = fm.LinearSystem([[1, 1], [0, 1]], [0, 1], state_names=["*/ evil", "$prefix"])
    fm.StandardMPC(system, fm.Cost(Q=1, R=1), 5, fm.Constraints(-1, 1), compile=False).export_c(tmp_path)
    run("make", "-s", cwd=tmp_path)
    run("cc", "-std=c99", "-fno-stack-protector", "-c", "flexmpc.c", cwd=tmp_path)
    needed = set(run("nm", "-u", "flexmpc.o", cwd=tmp_path).split()) - {"U"}
    assert needed <= {"sqrt", "fabs", "floor", "memset", "memcpy"}
    assert not any("evil" in path.read_text() for path in tmp_path.glob("*.[ch]"))


@pytest.mark.parametrize("name", ["Makefile", "flexmpc.c"])
def test_foreign_and_edited_files_are_left_alone(name, tmp_path):
    mpc = cart().controller()
    (tmp_path / "notes.txt").write_text("mine")
    mpc.export_c(tmp_path)
    first = (tmp_path / "flexmpc.c").read_text()
    mpc.update(R=3)
    mpc.export_c(tmp_path)
    assert (tmp_path / "flexmpc.c").read_text() != first
    (tmp_path / name).write_text((tmp_path / name).read_text() + "\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(FileExistsError, match=name):
        cart().controller().export_c(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert before[tmp_path / "notes.txt"] == b"mine"


@pytest.mark.parametrize("prefix", ["", "2nd", "a-b", "../up", "ok\n", "größe", "int", None])
def test_prefix_must_be_a_c_identifier(prefix, tmp_path):
    with pytest.raises(ValueError, match="prefix must be a C identifier"):
        cart().controller().export_c(tmp_path / "new", prefix=prefix)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fm.FlexMPC(pendulum(method="cvodes"), fm.Cost(Q=1, R=0.1), halving()), "integrator"),
        (lambda: cart().controller(solver="ipopt"), "solver='riccati'"),
        (
            lambda: cart().controller(rule=lambda values, descents: 1, compile=False),
            "rule is a Python function",
        ),
    ],
)
def test_what_cannot_be_exported_says_why(make, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        make().export_c(tmp_path)
