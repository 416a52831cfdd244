"""The program language: its three ways to run agree, and a part cannot touch what is another's."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest

from flexmpc_casadi.control.outcome import Outcome
from flexmpc_casadi.native.cache import load_library
from flexmpc_casadi.native.source import program_source
from flexmpc_casadi.program.graph import as_function
from flexmpc_casadi.program.layout import Layout, Program
from flexmpc_casadi.program.logic import cases, equal
from flexmpc_casadi.program.machine import interpret
from flexmpc_casadi.program.memory import Memory
from flexmpc_casadi.program.state import AccessError, Bundle, State, Writes, flag, per_stage, single
from flexmpc_casadi.program.statements import Backward, Forward, If, Once, Pick, Switch, While
from flexmpc_casadi.solvers.riccati.recursion import Iterate


class Collatz(State):
    mode = per_stage("not used")
    number = single("the present one")
    remainder = single("of it, by 2")
    go_on = flag("it is not 1")
    count = single("steps so far")
    sums = per_stage("running sums of the count, from the end")
    total = single("carried")


def look(state: Writes[Collatz]):
    state.remainder = state.number - 2 * ca.floor(state.number / 2)
    state.go_on = cases((equal(state.number, 1), False), otherwise=True)


def halve(state: Writes[Collatz]):
    state.number, state.count = state.number / 2, state.count + 1


def triple(state: Writes[Collatz]):
    state.number, state.count = 3 * state.number + 1, state.count + 1


def add_up(state: Writes[Collatz]):
    state.sums = state.total = state.total + state.count


def build(*body):
    return Program(Layout(3, 1, Collatz.mode, scalar_code=True), {"main": body})


def run_in_c(program, memory):
    code = f"#include <math.h>\n{program_source(program, ['main']).code}\n"
    library = load_library(code + "void run(program_state *w) { main_program(w); }", ["-O1"])
    library.run(np.ctypeslib.as_ctypes(memory.flat))


def run_as_graph(program, memory):
    reads, writes = program.layout.accesses(program.entries["main"])
    function = as_function(program.entries["main"], program.layout, reads, writes)
    for field, value in zip(writes, function.call([memory.whole(field) for field in reads]), strict=True):
        memory[field] = value.full()


@pytest.mark.parametrize(
    "run", [run_in_c, run_as_graph, lambda program, memory: interpret(program.entries["main"], memory)()]
)
@pytest.mark.parametrize(("number", "steps"), [(1, 0), (6, 8), (27, 111)])
def test_three_ways_to_run(run, number, steps):
    step = Switch(Collatz.remainder, {0: [Once(halve)], 1: [Once(triple)]})
    program = build(
        Once(look),
        While(Collatz.go_on, 128, [step, Once(look)]),
        If(Collatz.go_on, [Forward(add_up)], otherwise=[Backward(add_up)]),
        Pick(Collatz.sums, Collatz.sums, Collatz.number, __name__),
    )
    memory = Memory(program, scratch=1)
    memory[Collatz.number] = number
    run(program, memory)
    assert memory[Collatz.sums].ravel().tolist() == [2 * steps, steps, steps]


@dataclass
class Smuggled(Bundle):
    point: Iterate


def reads_private(point: Iterate): ...
def reads_private_in_a_bundle(bundle: Smuggled): ...
def writes_foreign(outcome: Writes[Outcome]): ...


def writes_undeclared(state: Collatz):
    state.count = 1


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        (Once(reads_private), "private to flexmpc_casadi.solvers.riccati"),
        (Forward(reads_private_in_a_bundle), "private to"),
        (Once(writes_foreign), "assigned only by flexmpc_casadi.control.publishing"),
        (Pick(Outcome.steps, Collatz.sums, Collatz.count, __name__), "assigned only by"),
        (Once(writes_undeclared), r"lacks Writes\[Collatz\]"),
    ],
)
def test_foreign_state_fails_when_the_program_is_built(statement, words):
    with pytest.raises(AccessError, match=words):
        build(statement)


def test_misspelt_field_and_wrong_shape_fail_too():
    def misspells(state: Writes[Collatz]):
        state.cuont = 1

    def misshapes(state: Writes[Collatz]):
        state.count = ca.DM.ones(2)

    with pytest.raises(AttributeError, match="cuont"):
        build(Once(misspells))
    with pytest.raises(ValueError, match=r"Collatz.count has shape \(1, 1\)"):
        build(Once(misshapes))
