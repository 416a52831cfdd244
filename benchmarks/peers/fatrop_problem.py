"""A nonlinear case as an NLP in Fatrop's order of stages, with its functions compiled."""

from __future__ import annotations

import hashlib
import os
import shlex
import subprocess
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from harness.machine import processor_flags
from harness.nonlinear_cases import NonlinearCase
from harness.options import RESULTS

from .base import UnavailableError

_OPTIONS = ("-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC")
# Beyond this many operations the unrolled functions take many minutes to compile.
MOST_UNROLLED = 60_000


class Formulation(NamedTuple):
    """Without `has_sum`, an ADC on the last state alone is stated there. Unless `is_unrolled`, the
    Jacobian and the Hessian call one function for each stage."""

    has_sum: bool
    is_unrolled: bool

    def __str__(self) -> str:
        return ("unrolled" if self.is_unrolled else "by stages") + ", ADC's sum as a state" * self.has_sum


class FatropProblem:
    """The variables are u_0, then x_j (with the ADC's sum) and u_j, then x_N.

    The parameters are x_0 and the units of the states, of the inputs and of the cost.
    """

    def __init__(self, case: NonlinearCase, formulation: Formulation) -> None:
        assert not (case.stage or case.path or np.isfinite(case.x_limit).any())
        self.case, self.formulation = case, formulation
        self.width, p, N = case.plant.n + formulation.has_sum, case.plant.p, case.horizon
        self.stages = [self._stage(j) for j in range(N + 1)]
        self.sizes = {"N": N, "nx": [0, *[self.width] * N], "nu": [*[p] * N, 0]}
        self.sizes["ng"] = [*[0] * N, int(not case.is_standard)]
        self.nlp = self._nlp(ca.SX if formulation.is_unrolled else ca.MX)
        self.functions = _compiled(self._functions())

    def solver(self, options: dict[str, Any]) -> ca.Function:
        return self._nlpsol({"fatrop": {"print_level": 0} | options, "cache": self.functions})

    def _nlpsol(self, options: dict[str, Any]) -> ca.Function:
        skipped = (
            "print_time",
            "calc_lam_p",
            "calc_lam_x",
            "calc_f",
            "calc_g",
            "inputs_check",
            "error_on_fail",
        )
        lean = dict.fromkeys((*skipped, "bound_consistency", "show_eval_warnings"), False)
        structure = {"structure_detection": "manual", **self.sizes}
        return ca.nlpsol("peer", "fatrop", self.nlp, lean | structure | options)

    def _stage(self, j: int) -> ca.Function:
        """The cost and the next state, or at the end the ADC. Equal stages are the same function."""
        weight = 0.0 if self.case.is_standard or not j else float(self.case.weights[j - 1])
        return _stage(self.case, self.formulation.has_sum, j == 0, j == self.case.horizon, weight)

    def _pieces(self, variables: Any) -> list[Any]:
        return ca.vertsplit(variables, np.cumsum([0, *(s.numel_in(0) for s in self.stages)]).tolist())

    def _nlp(self, kind: Any) -> dict[str, Any]:
        variables = kind.sym("z", sum(stage.numel_in(0) for stage in self.stages))
        given, pieces = kind.sym("p", self.case.plant.n + 3), self._pieces(variables)
        costs, results = zip(*(s(z, given) for s, z in zip(self.stages, pieces, strict=True)), strict=True)
        gaps = [z[: self.width] - successor for z, successor in zip(pieces[1:], results, strict=False)]
        return {"x": variables, "p": given, "f": sum(costs), "g": ca.vertcat(*gaps, results[-1])}

    def _functions(self) -> dict[str, ca.Function]:
        plain = self._nlpsol({})
        functions = {name: plain.get_function(name) for name in plain.get_function()}
        # nlpsol calls this after every solve, for results that nobody reads here.
        afterwards = functions.pop("nlp_grad")
        nothing = [ca.MX(*afterwards.size_out(i)) for i in range(afterwards.n_out())]
        if not self.formulation.is_unrolled:
            functions |= self._by_stages(functions)
        elif sum(function.n_instructions() for function in functions.values()) > MOST_UNROLLED:
            raise UnavailableError("too long to unroll")
        else:
            functions = {name: _like(f, f.sx_in()) for name, f in functions.items()}
        return functions | {"nlp_grad": _like(afterwards, afterwards.mx_in(), nothing)}

    def _by_stages(self, functions: dict[str, ca.Function]) -> dict[str, ca.Function]:
        """CasADi would differentiate each call with seeds, which takes several times the operations."""
        z, given, factor, duals = functions["nlp_hess_l"].mx_in()
        rows = np.cumsum([0, *(stage.numel_out(1) for stage in self.stages)]).tolist()
        signs = [*[-1] * self.case.horizon, 1]
        slopes, curvatures, values = [], [], []
        for stage, piece, dual, sign in zip(
            self.stages, self._pieces(z), ca.vertsplit(duals, rows), signs, strict=True
        ):
            first, second, gradient = _derivatives(stage, sign)
            slopes.append(first(piece, given))
            curvatures.append(second(piece, given, factor, dual))
            values.append(gradient(piece, given))
        # The next state enters each gap linearly.
        starts = np.cumsum([stage.numel_in(0) for stage in self.stages[:-1]])
        columns = (starts[:, None] + np.arange(self.width)).ravel().tolist()
        link = ca.DM(ca.Sparsity.triplet(rows[-1], z.numel(), list(range(len(columns))), columns), 1)
        (g, jacobian), (gradient, hessian), (costs, cost_slope) = (
            zip(*parts, strict=True) for parts in (slopes, curvatures, values)
        )
        results = {
            "nlp_jac_g": [ca.vertcat(*g) + link @ z, ca.diagcat(*jacobian) + link],
            "nlp_hess_l": [ca.vertcat(*gradient) + link.T @ duals, ca.diagcat(*hessian)],
            "nlp_grad_f": [sum(costs), ca.vertcat(*cost_slope)][-functions["nlp_grad_f"].n_out() :],
        }
        symbols = [z, given, factor, duals]
        return {
            name: _like(functions[name], symbols[: functions[name].n_in()], outputs)
            for name, outputs in results.items()
        }


def _like(function: ca.Function, symbols: list[Any], outputs: list[Any] | None = None) -> ca.Function:
    """With the same signature. By default it has the function's own outputs, each subexpression once."""
    outputs = outputs or ca.cse(function.call(symbols))
    outputs = [ca.project(output, function.sparsity_out(i)) for i, output in enumerate(outputs)]
    return ca.Function(function.name(), symbols, outputs, function.name_in(), function.name_out())


@cache
def _stage(case: NonlinearCase, has_sum: bool, is_first: bool, is_last: bool, weight: float) -> ca.Function:
    n, given = case.plant.n, ca.SX.sym("p", case.plant.n + 3)
    x0, (x_unit, u_unit, cost_unit) = given[:n], ca.vertsplit(given[n:])
    state, inputs = (
        ca.SX.sym("x", (n + has_sum) * (not is_first)),
        ca.SX.sym("u", case.plant.p * (not is_last)),
    )
    x, u = x0 if is_first else x_unit * state[:n], u_unit * inputs
    total = (state[n] if has_sum and not is_first else 0) + weight * ca.sumsqr(x) * (1 / x_unit**2)
    if is_last:
        cost = 0 if case.terminal is None else ca.bilin(ca.DM(case.terminal), x, x)
        result = ca.SX(0, 1) if case.is_standard else total
    else:
        cost = ca.dot(ca.DM(case.Q), x**2) + ca.dot(ca.DM(case.R), u**2)
        result = ca.vertcat(case.plant.step(x, u, ca) * (1 / x_unit), *[total] * has_sum)
    return ca.Function("stage", [ca.vertcat(state, inputs), given], ca.cse([cost / cost_unit, result]))


@cache
def _derivatives(stage: ca.Function, sign: int) -> tuple[ca.Function, ca.Function, ca.Function]:
    """Of the constraint, of the Lagrangian and of the cost."""
    z, given = stage.sx_in()
    cost, result = stage(z, given)
    factor, dual = ca.SX.sym("factor"), ca.SX.sym("dual", result.numel())
    hessian, gradient = ca.hessian(factor * cost + sign * ca.dot(dual, result), z)
    return (
        ca.Function("first", [z, given], ca.cse([sign * result, ca.jacobian(sign * result, z)])),
        ca.Function("second", [z, given, factor, dual], ca.cse([gradient, hessian])),
        ca.Function("slope", [z, given], ca.cse([cost, ca.gradient(cost, z)])),
    )


def _compiled(functions: dict[str, ca.Function]) -> dict[str, ca.Function]:
    """What nlpsol's `jit` does, but kept between runs and shared by all options of the solver."""
    generator = ca.CodeGenerator("peer")
    for function in functions.values():
        generator.add(function)
    code, command = generator.dump(), [*shlex.split(os.environ.get("CC", "cc")), *_OPTIONS]
    key = hashlib.sha256(repr((code, command, sorted(processor_flags()))).encode()).hexdigest()[:24]
    library = RESULTS / "fatrop" / f"{key}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        unfinished = library.with_suffix(".part")
        command += ["-x", "c", "-", "-o", str(unfinished), "-lm"]
        try:
            subprocess.run(command, input=code, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            reason = " ".join(str(getattr(error, "stderr", error)).split())[-300:]
            raise UnavailableError(f"its functions failed to build: {reason}") from error
        unfinished.replace(library)
    return {name: ca.external(name, str(library)) for name in functions}
