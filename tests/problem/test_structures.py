"""Odd combinations of sizes and features: a single state, a single row, a horizon of one."""

import pytest
from oracle import assert_sound, optimum
from random_cases import KINDS, random_case

from flexmpc_casadi.problem import data as parameters

FEATURES = (
    "Q R terminal state_l1 input_l1 input_rate u x du y state_polytope input_polytope terminal_set soft"
)


@pytest.mark.parametrize(
    ("n", "p", "features"),
    [
        (1, 1, "input_l1"),
        (1, 1, "Q state_l1 u"),
        (1, 1, "R x soft"),
        (1, 1, "Q R terminal_set one_row"),
        (1, 1, "Q R state_polytope one_row soft"),
        (2, 1, "Q input_rate"),
        (1, 2, "Q R du input_polytope"),
        (1, 1, FEATURES),
        (2, 2, f"{FEATURES} per_mode trajectory"),
    ],
)
@pytest.mark.parametrize("scalar_limit", [0, 99])
def test_structure_solves_and_has_c_code(n, p, features, scalar_limit, monkeypatch):
    monkeypatch.setattr(parameters, "SCALAR_CODE_LIMIT", scalar_limit)
    # The horizons differ so that the two kinds of code do not share a program.
    monkeypatch.setitem(KINDS, "odd", (n, p, 2 + bool(scalar_limit), 2, features))
    case = random_case("odd", 1)
    if "one_row" in features:
        case.limits |= {name: (F[0][:1], F[1][:1]) for name, F in case.limits.items() if isinstance(F, tuple)}
    expected = optimum(case)[0]
    for compile, backend in ((True, "compiled"), (False, "virtual machine")):
        mpc = case.controller(compile=compile)
        plan = case.plan(mpc)
        assert (mpc.backend, plan.solver) == (backend, "riccati")
        assert plan.cost == pytest.approx(expected, rel=1e-6, abs=1e-9)
        assert_sound(case, plan)
