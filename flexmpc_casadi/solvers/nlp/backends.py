"""IPOPT and Fatrop behind one call: their options, and how to read their reports."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

import casadi as ca

from ...model.tracing import is_plain
from ...native.cache import CompileUnavailableError, compiled_library
from ...program.state import Field, State, flag, single
from ..interface import Status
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
        "max_iter": 50,
    },
    "fatrop": {"mu_init": 1e-5, "max_iter": 50},
}
_IPOPT_LIMITS = {
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
}
_FATROP_MOST_ITERATIONS, _FATROP_WIDENING, _FATROP_AT_LIMIT = 1000, 1e-8, 1


@dataclass(frozen=True)
class NlpSettings:
    """The user's choices for the NLP solver."""

    options: Mapping[str, object] = field(default_factory=dict)
    compile: bool = False
    restarts: int = 8
    max_iterations: int | None = None
    time_limit: float | None = None


class Report(State):
    """What only the statistics of the last call tell. A graph has none, and leaves these at zero."""

    iterations = single("of that call")
    refuted = flag("the solver has found the problem infeasible")
    limit = single("the Status of the user's limit that it stopped at, or 0")


class Backend:
    """Two instances of one solver on the same functions: one for cold starts and one for warm ones."""

    def __init__(self, name: str, nlp: Transcription, settings: NlpSettings) -> None:
        self.name, self.settings = name, settings
        self.description = "virtual machine"
        options = self._options(nlp)
        if settings.options:
            _try_options(name, settings.options)
        self.cold = ca.nlpsol("cold", name, nlp.nlp, options(_COLD[name]))
        functions = {key: self.cold.get_function(key) for key in self.cold.get_function()}
        if settings.compile:
            functions = self._compiled(functions)
            self.cold = ca.nlpsol("cold", name, nlp.nlp, options(_COLD[name]) | {"cache": functions})
        self.warm = ca.nlpsol(
            "warm", name, nlp.nlp, options(_COLD[name] | _WARM[name]) | {"cache": functions}
        )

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
            iterations = stats["iter_count"]
        else:
            # At its limit Fatrop also counts the iteration that it does not start.
            fatrop = stats["fatrop"]
            iterations = fatrop["iterations_count"] - (fatrop["return_flag"] == _FATROP_AT_LIMIT)
        limit = _IPOPT_LIMITS.get(status, 0)
        # Our own iteration cap is no limit of the user's: other starts are still worth trying.
        is_own_cap = self.settings.max_iterations is None and "max_iter" not in self.settings.options
        return {
            Report.iterations: iterations,
            Report.refuted: status == "Infeasible_Problem_Detected",
            Report.limit: 0 if limit == Status.ITERATION_LIMIT and is_own_cap else limit,
        }

    def _options(self, nlp: Transcription) -> Callable[[Options], Options]:
        settings = self.settings
        own: Options = {}
        shared: Options = {"print_time": False, "error_on_fail": False, "show_eval_warnings": False}
        shared |= {"calc_lam_p": False}
        if settings.max_iterations is not None:
            cap = _FATROP_MOST_ITERATIONS if self.name == "fatrop" else 2**31 - 1
            own["max_iter"] = min(settings.max_iterations, cap)
        if self.name == "fatrop":
            is_equality = [
                isinstance(b.lower, int) and b.lower == 0 for b in nlp.constraints for _ in range(b.size)
            ]
            shared |= {"structure_detection": "auto", "equality": is_equality}
        elif settings.time_limit is not None:
            own["max_wall_time"] = settings.time_limit
        return lambda defaults: shared | {self.name: defaults | own | dict(settings.options)}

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


def _try_options(name: str, options: Mapping[str, object]) -> None:
    """Fatrop reads its options only when it solves, so solve something small with them now."""
    x = ca.SX.sym("x")
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            given: Options = {"print_time": False, name: _COLD[name] | dict(options) | {"print_level": 0}}
            ca.nlpsol("trial", name, {"x": x, "f": x**2}, given)()
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"solver_options were refused by {name}: {str(error).splitlines()[-1]}") from None
