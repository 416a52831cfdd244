"""The program language: its three ways to run agree, and a part cannot touch what is another's."""

import ast
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import flexmpc_casadi
from flexmpc_casadi.algorithm.outcome import Outcome
from flexmpc_casadi.native.cache import load_library
from flexmpc_casadi.native.source import program_source
from flexmpc_casadi.program.flow import (
    ask_host,
    at,
    backward,
    break_if,
    forward,
    local,
    otherwise,
    procedure,
    repeat,
    return_if,
    shift,
    when,
)
from flexmpc_casadi.program.graph import as_function
from flexmpc_casadi.program.layout import Layout, Program
from flexmpc_casadi.program.logic import equal
from flexmpc_casadi.program.machine import interpret
from flexmpc_casadi.program.memory import Memory
from flexmpc_casadi.program.state import AccessError, Bundle, Flow, State, Writes, per_stage, single
from flexmpc_casadi.program.tracer import entry_points, resumption, statements_of
from flexmpc_casadi.solvers.riccati.recursion import Iterate


class Collatz(State):
    mode = per_stage("not used")
    number = single("the present one")
    count = single("steps so far")
    before = single("the number at the start")
    sums = per_stage("running sums of the count, from the end")
    total = single("carried")
    picked = single("one of the sums")


@procedure
def collatz_step(state: Writes[Collatz]):
    state.count += 1
    with when(ca.fmod(state.number, 2)):
        state.number = 3 * state.number + 1
        return_if(True)
    state.number /= 2


def sum_up(state: Writes[Collatz]):
    state.sums = state.total = state.total + state.count


@procedure
def collatz(most, state: Writes[Collatz]):
    start = local(2 * state.number)
    with repeat(most):
        break_if(equal(state.number, 1))
        collatz_step()
        return_if(state.number > 10_000)
    with when(equal(state.number, 1)):
        backward(sum_up)
    with otherwise():
        forward(sum_up)
    state.picked, state.before = at(Collatz.sums, state.number - 1), start / 2


def traced(entry, *arguments):
    layout = Layout(3, 1, Collatz.mode, scalar_code=True)
    return Program(layout, entry_points("main", statements_of(layout, entry, *arguments)))


def run_in_c(program, memory, entry="main"):
    code = f"#include <math.h>\n{program_source(program, [entry], has_host=True).code}\n"
    library = load_library(code + f"void run(program_state *w) {{ {entry}_program(w); }}", ["-O1"])
    library.run(np.ctypeslib.as_ctypes(memory.flat))


def run_as_graph(program, memory):
    reads, writes = program.layout.accesses(program.entries["main"])
    function = as_function(program.entries["main"], program.layout, reads, writes)
    for field, value in zip(writes, function.call([memory.whole(field) for field in reads]), strict=True):
        memory[field] = value.full()


def run_in_machine(program, memory, entry="main"):
    interpret(program.entries[entry], memory)()


@pytest.mark.parametrize("run", [run_in_c, run_as_graph, run_in_machine])
@pytest.mark.parametrize(
    ("number", "most", "expected"),
    [
        (1, 128, (1, 0, 0, 1)),
        (6, 128, (1, 8, 24, 6)),
        (27, 128, (1, 111, 333, 27)),
        (27, 11, (107, 11, 33, 27)),
        (6, 1, (3, 1, 3, 6)),
        (3335, 128, (10_006, 1, 0, 0)),
    ],
)
def test_branches_loops_calls_and_returns(run, number, most, expected):
    program = traced(collatz, most)
    memory = Memory(program, scratch=1)
    memory[Collatz.number] = number
    run(program, memory)
    assert (
        tuple(map(memory.scalar, (Collatz.number, Collatz.count, Collatz.picked, Collatz.before))) == expected
    )
    assert not memory.scalar(Flow.exit)


@procedure
def ask_about_odd(state: Writes[Collatz]):
    with when(ca.fmod(state.number, 2)):
        ask_host(7)
        return_if(state.number < 0)
    state.count += 1


@procedure
def ask_twice(state: Writes[Collatz]):
    ask_about_odd()
    state.count += 10
    ask_host(8)
    state.count += 100


@pytest.mark.parametrize("run", [run_in_c, run_in_machine])
@pytest.mark.parametrize(
    ("number", "answer", "seen"),
    [(2, 0, [(8, 11), (0, 111)]), (3, 5, [(7, 0), (8, 11), (0, 111)]), (3, -5, [(7, 0), (8, 10), (0, 110)])],
)
def test_host_resumes_where_it_was_asked(run, number, answer, seen):
    program, entry = traced(ask_twice), "main"
    memory = Memory(program, scratch=1)
    memory[Collatz.number], memory[Flow.exit] = number, 8
    for request, count in seen:
        run(program, memory, entry)
        assert (memory.scalar(Flow.exit), memory.scalar(Collatz.count)) == (request, count)
        memory[Collatz.number], entry = answer, resumption("main", request)


def test_a_graph_has_no_host():
    program = traced(ask_twice)
    memory = Memory(program)
    memory[Collatz.number] = 3
    run_as_graph(program, memory)
    assert memory.scalar(Collatz.count) == 111


def test_a_procedure_is_written_once():
    def thrice():
        for _ in range(3):
            collatz_step()

    assert program_source(traced(thrice), ["main"]).code.count("if (w->flow.operand") == 1


def keeps_a_stale_value(state: Writes[Collatz]):
    doubled = 2 * state.number
    collatz_step()
    state.before = doubled


def keeps_a_local_of_a_branch(state: Writes[Collatz]):
    with when(state.count):
        doubled = local(2 * state.number)
    state.before = doubled


def branches_in_a_sweep():
    forward(lambda: break_if(True))


def breaks_without_a_loop():
    break_if(True)


def has_otherwise_alone(state: Writes[Collatz]):
    with when(state.count):
        state.count = 0
    state.number = 1
    with otherwise():
        state.count = 1


def asks_in_a_loop():
    with repeat(2):
        ask_about_odd()


def asks_the_same_twice():
    ask_about_odd()
    ask_about_odd()


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (keeps_a_stale_value, r"local\(\)"),
        (keeps_a_local_of_a_branch, r"local\(\)"),
        (branches_in_a_sweep, "belong in a @procedure"),
        (breaks_without_a_loop, "outside its loops"),
        (has_otherwise_alone, "follows no when"),
        (asks_in_a_loop, "resumed only"),
        (asks_the_same_twice, "two places"),
    ],
)
def test_control_flow_that_would_mislead_is_refused(function, words):
    with pytest.raises(TypeError, match=words):
        traced(procedure(function))


def test_no_block_is_left_by_pythons_own_return():
    """That would end the tracing, and silently drop what follows the block."""
    blocks = {"when", "otherwise", "repeat", "without_derivatives", "on_more_stages"}
    for path in Path(flexmpc_casadi.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.With) and ast.unparse(node.items[0]).partition("(")[0] in blocks:
                assert not any(isinstance(inner, ast.Return) for inner in ast.walk(node)), (path, node.lineno)


@dataclass
class Smuggled(Bundle):
    point: Iterate


def reads_private(point: Iterate): ...
def reads_private_in_a_bundle(bundle: Smuggled): ...
def writes_foreign(outcome: Writes[Outcome]): ...


def writes_undeclared(state: Collatz):
    state.count = 1


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (reads_private, "private to flexmpc_casadi.solvers.riccati"),
        (lambda: forward(reads_private_in_a_bundle), "private to"),
        (writes_foreign, "assigned only by flexmpc_casadi.algorithm"),
        (lambda: shift(Outcome.steps, Collatz.sums, 1), "assigned only by"),
        (writes_undeclared, r"lacks Writes\[Collatz\]"),
    ],
)
def test_foreign_state_fails_when_the_program_is_built(function, words):
    with pytest.raises(AccessError, match=words):
        traced(procedure(function))


def test_misspelt_field_and_wrong_shape_fail_too():
    def misspells(state: Writes[Collatz]):
        state.cuont = 1

    def misshapes(state: Writes[Collatz]):
        state.count = ca.DM.ones(2)

    with pytest.raises(AttributeError, match="cuont"):
        traced(procedure(misspells))
    with pytest.raises(ValueError, match=r"Collatz.count has shape \(1, 1\)"):
        traced(procedure(misshapes))
