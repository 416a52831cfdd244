"""IPOPT and Fatrop behind one call: their options, and how to read their reports."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

import casadi as ca

from ...model.tracing import is_plain
from ...native.cache import compiled_library
from ...native.unavailable import CompileUnavailableError
from ...problem.stage import called
from ...program.logic import either
from ...program.state import Field
from ..interface import Status
from .kkt_error import kkt_error
from .quadratic import QuadraticForm
from .return_status import Report, code_of
from .transcription import Transcription

# The options and statistics of CasADi's plugins have no types.
Options = dict[str, Any]

# The problem comes scaled, so IPOPT's own scaling is off; and bounds are not relaxed, so plans meet them.
_COLD: dict[str, Options] = {
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",
        "tol": 1e-9,
        "constr_viol_tol": 1e-10,
        "acceptable_tol": 1e-4,
        "acceptable_iter": 3,
        "acceptable_compl_inf_tol": 1e-8,
        "acceptable_constr_viol_tol": 1e-9,
        "bound_relax_factor": 0.0,
        "nlp_scaling_method": "none",
        "max_iter": 300,
    },
    "fatrop": {"print_level": 0, "tol": 1e-9, "constr_viol_tol": 1e-10, "mu_init": 0.1, "max_iter": 150},
}
# A warm start that takes long is given up for a cold one.
_WARM: dict[str, Options] = {
    "ipopt": {
        "warm_start_init_point": "yes",
        "mu_init": 1e-6,
        "warm_start_bound_push": 1e-4,
        "warm_start_slack_bound_push": 1e-4,
        "warm_start_mult_bound_push": 1e-4,
        # A step is still refined if its residual is large.
        "min_refinement_steps": 0,
        "max_iter": 50,
    },
    "fatrop": {"mu_init": 1e-5, "max_iter": 50},
}
# Large multipliers loosen IPOPT's `tol`, but a convex problem's gap is judged without them.
_CONVEX: Options = {"compl_inf_tol": 1e-8, "jac_c_constant": "yes"}
# On a convex problem every path leads to the optimum, so the barrier may fall quickly and steps may go
# unchecked. Where that fails, as with weights far apart, the cold start follows.
_QUICK: Options = {
    "mu_init": 3.0,
    "mu_linear_decrease_factor": 0.05,
    "mu_superlinear_decrease_power": 1.9,
    "barrier_tol_factor": 100.0,
    "constr_mult_init_max": 0.0,
    "fast_step_computation": "yes",
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
    "max_iter": 50,
}
_WARM_AND_CONVEX: Options = {"mu_init": 1e-10}
_IPOPT_LIMITS = {
    "Maximum_Iterations_Exceeded": (Status.ITERATION_LIMIT, "max_iter"),
    "Maximum_WallTime_Exceeded": (Status.TIME_LIMIT, "max_wall_time"),
    "Maximum_CpuTime_Exceeded": (Status.TIME_LIMIT, "max_cpu_time"),
}
# Options of `nlpsol` itself that usually come with those of its solver.
_FOR_CASADI = ("print_time", "expand")
_FATROP_MOST_ITERATIONS, _FATROP_WIDENING, _FATROP_AT_LIMIT = 1000, 1e-8, 1


@dataclass(frozen=True)
class NlpSettings:
    """The user's choices for the NLP solver."""

    options: Mapping[str, object] = field(default_factory=dict)
    compile: bool = False
    restarts: int = 8
    max_iterations: int | None = None
    time_limit: float | None = None


class Backend:
    """One solver on the same functions: `cold`, `warm`, and for IPOPT on convex problems `quick`."""

    def __init__(self, name: str, nlp: Transcription, settings: NlpSettings) -> None:
        self.name, self.settings = name, settings
        self.description = "virtual machine"
        self.restarts = 0 if nlp.problem.is_convex else settings.restarts
        self.kkt_error = kkt_error(nlp)
        self._given = _flattened(name, settings.options)
        self._given_to_casadi = {key: self._given.pop(key) for key in _FOR_CASADI if key in self._given}
        options = self._options(nlp)
        if self._given:
            _try_options(name, self._given)
        # That has one curved row, and successor constraints are several.
        is_quadratic = nlp.problem.is_convex and not nlp.problem.has_limited_preview
        self._quadratic = QuadraticForm(nlp) if name == "ipopt" and is_quadratic else None
        posed, derivatives = (
            (self._quadratic.nlp, self._quadratic.derivatives) if self._quadratic else (nlp.nlp, {})
        )
        cold = _COLD[name] | (_CONVEX if self._quadratic else {})
        self.cold = ca.nlpsol("cold", name, posed, options(cold) | derivatives)
        functions = {key: self.cold.get_function(key) for key in self.cold.get_function()}
        if name == "fatrop":
            # With Fatrop, `nlpsol` insists on calling this after each solve, for results that are not read.
            idle = _without_results(functions.pop("nlp_grad"))
            functions = {key: _with_finite_derivatives(function) for key, function in functions.items()}
            functions["nlp_grad"] = idle
        if settings.compile:
            functions = self._compiled(functions)

        def instance(label: str, changes: Options) -> ca.Function:
            return ca.nlpsol(label, name, posed, options(cold | changes) | {"cache": functions})

        if name == "fatrop" or settings.compile:
            self.cold = instance("cold", {})
        self.warm = instance(
            "warm", _QUICK | _WARM[name] | _WARM_AND_CONVEX if self._quadratic else _WARM[name]
        )
        self.quick = instance("quick", _QUICK) if self._quadratic else None

    def parameters(self, p: ca.MX) -> ca.MX:
        """Those to pass for the parameters of the transcription."""
        return called(self._quadratic.coefficients, p) if self._quadratic else p

    def as_given(self, lower: ca.MX, upper: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The bounds to pass so that these hold. Fatrop widens each, and has no option against it."""
        if self.name != "fatrop":
            return lower, upper
        most = ca.fmin((upper - lower) / 4, 1)
        low, high = (ca.fmin(_FATROP_WIDENING * ca.fmax(ca.fabs(bound), 1), most) for bound in (lower, upper))
        return lower + low, upper - high

    def report(self, stats: Mapping[str, Any]) -> dict[Field, float]:
        """The contents of Report."""
        status = stats["return_status"]
        if self.name == "ipopt":
            # Where IPOPT does not start, the count is whatever was in memory.
            iterations = stats["iter_count"] if "iterations" in stats else 0
        else:
            # At its limit Fatrop also counts the iteration that it does not start.
            fatrop = stats["fatrop"]
            iterations = fatrop["iterations_count"] - (fatrop["return_flag"] == _FATROP_AT_LIMIT)
            # That of CasADi 3.7 counts none there, but it counts its Hessians.
            iterations = max(iterations, fatrop["eval_hess_count"])
        limit, option = _IPOPT_LIMITS.get(status, (0, None))
        # Our own iteration cap is no limit of the user's: other starts are still worth trying.
        is_own_cap = self.settings.max_iterations is None and "max_iter" not in self._given
        adds_nothing = limit and option not in self._given
        return {
            Report.iterations: iterations,
            Report.refuted: status == "Infeasible_Problem_Detected",
            Report.limit: 0 if limit == Status.ITERATION_LIMIT and is_own_cap else limit,
            Report.ending: 0 if adds_nothing else code_of(status),
        }

    def _options(self, nlp: Transcription) -> Callable[[Options], Options]:
        settings = self.settings
        own: Options = {}
        shared: Options = {"print_time": False, "error_on_fail": False, "show_eval_warnings": False}
        shared |= {"calc_lam_p": False, "no_nlp_grad": self.name == "ipopt"} | self._given_to_casadi
        if settings.max_iterations is not None:
            cap = _FATROP_MOST_ITERATIONS if self.name == "fatrop" else 2**31 - 1
            own["max_iter"] = min(settings.max_iterations, cap)
        if self.name == "fatrop":
            is_equality = [
                isinstance(b.lower, int) and b.lower == 0 for b in nlp.constraints for _ in range(b.size)
            ]
            shared |= {"structure_detection": "auto", "equality": is_equality}
        else:
            own |= {} if settings.time_limit is None else {"max_wall_time": settings.time_limit}
        return lambda defaults: shared | {self.name: defaults | own | self._given}

    def _compiled(self, functions: dict[str, ca.Function]) -> dict[str, ca.Function]:
        try:
            generator = ca.CodeGenerator("nlp")
            for function in functions.values():
                if not is_plain(function):
                    raise CompileUnavailableError("the model calls an integrator or a callback")
                generator.add(function)
            library = str(compiled_library(generator.dump(), ["-O1"]))
            compiled = {name: ca.external(name, library) for name in functions}
        except (CompileUnavailableError, RuntimeError) as error:
            self.description = f"virtual machine ({str(error).splitlines()[-1]})"
            return functions
        self.description = "compiled"
        return compiled


def _flattened(name: str, options: Mapping[str, object]) -> Options:
    """{"tol": ...} from that, or from CasADi's {"ipopt.tol": ...} or {"ipopt": {"tol": ...}}."""
    flat: Options = {}
    for key, value in options.items():
        if key == name and isinstance(value, Mapping):
            flat |= value
        else:
            flat[str(key).removeprefix(f"{name}.")] = value
    return flat


def _with_finite_derivatives(function: ca.Function) -> ca.Function:
    """With 0 for the others, which Fatrop would regularise for ever. The optimality error sees them."""
    symbols = function.mx_in()
    results = function.call(symbols)
    for index, name in enumerate(function.name_out()):
        # The line search must see values as they are.
        if name not in ("f", "g"):
            entries = results[index].nz[:]
            finite = either(ca.fabs(entries) < ca.inf, entries, 0)
            results[index] = ca.sparsity_cast(finite, function.sparsity_out(index))
    guarded = ca.Function(function.name(), symbols, results, function.name_in(), function.name_out())
    return guarded.expand() if function.is_a("SXFunction") else guarded


def _without_results(function: ca.Function) -> ca.Function:
    zeros = [ca.MX.zeros(function.sparsity_out(index)) for index in range(function.n_out())]
    return ca.Function(function.name(), function.mx_in(), zeros, function.name_in(), function.name_out())


def _try_options(name: str, options: Mapping[str, object]) -> None:
    """Fatrop reads its options only when it solves, so solve something small with them now."""
    x = ca.SX.sym("x")
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            given: Options = {"print_time": False, name: _COLD[name] | dict(options) | {"print_level": 0}}
            ca.nlpsol("trial", name, {"x": x, "f": x**2}, given)()
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"solver_options were refused by {name}: {str(error).splitlines()[-1]}") from None
