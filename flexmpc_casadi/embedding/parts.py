"""The parametric NLP, for users who build a problem of their own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..control.runner import Runner
from ..model.validation import Array
from ..program.machine import BUILD_LOCK
from ..solvers.nlp.shooting import Block
from ..solvers.nlp.transcription import Transcription, indices
from .functions import Graph

_ONES = (
    "scale",
    "inverse_scale",
    "quadratic_gain",
    "linear_gain",
    "level_gain",
    "adc_scale",
    "objective_gain",
    "wants_cost",
)


@dataclass(frozen=True)
class ParametricNLP:
    """The regulation problem in the user's own units: no scaling, no tightening of the ADC, no check.

    Attributes
    ----------
    problem
        The MX expressions ``x``, ``p``, ``f`` and ``g``, as ``casadi.nlpsol`` takes them.
    bounds
        ``lbx``, ``ubx``, ``lbg`` and ``ubg``.
    variables, constraints, parameters
        Where each named part lies in ``x``, ``g`` and ``p``. Within a part, stages follow each other.
    """

    problem: dict[str, ca.MX]
    bounds: dict[str, Array]
    variables: dict[str, slice]
    constraints: dict[str, slice]
    parameters: dict[str, slice]


def parametric_nlp(runner: Runner) -> ParametricNLP:
    """See ``to_nlp``."""
    with BUILD_LOCK:
        graph, problem = Graph(runner), runner.problem
        graph.declare_state()
        if len(problem.modes) > 1:
            graph.declare_modes()
        graph.declare_history()
        values = graph.values
        for name in values:
            if name in _ONES or name.endswith("_unit"):
                values[name] = ca.DM.ones(values[name].shape)
        values |= {"start": values["state"], "start_input": values["u_prev"]}
        if problem.decrease:
            values["target"] = problem.decrease._allowed(values["state"], values["carried"])

        nlp = Transcription(problem, graph.layout)
        own = nlp.parameters({name: ca.MX(value) for name, value in values.items()})
        w, p = (
            ca.MX.sym("w", nlp.nlp.size1_in(0)),
            ca.MX.sym("p", sum(a.numel() for a in graph.arguments.values())),
        )
        own = ca.Function("parameters", [ca.veccat(*graph.arguments.values())], [own])
        objective, g = nlp.nlp(w, own(p))
        bounds = nlp.bounds(own(np.zeros(p.numel())))
    ends = np.cumsum([0, *(symbol.numel() for symbol in graph.arguments.values())]).tolist()
    return ParametricNLP(
        problem={"x": w, "p": p, "f": objective, "g": g},
        bounds={
            name: bound.full().ravel()
            for name, bound in zip(("lbx", "ubx", "lbg", "ubg"), bounds, strict=True)
        },
        variables=_slices(nlp.variables),
        constraints=_slices(nlp.constraints),
        parameters={name: slice(ends[i], ends[i + 1]) for i, name in enumerate(graph.arguments)},
    )


def _slices(blocks: list[Block]) -> dict[str, Any]:
    places = {kind: indices(blocks, kind).tolist() for kind in dict.fromkeys(block.kind for block in blocks)}
    return {kind: slice(found[0], found[-1] + 1) for kind, found in places.items()}
