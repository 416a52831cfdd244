"""The parametric NLP, for users who build a problem of their own."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..algorithm.arguments import Arguments
from ..algorithm.playback import Playback
from ..control.blueprint import Blueprint
from ..model.validation import Array
from ..problem.data import ProblemData
from ..problem.instance import Instance, Parameters, Stability
from ..problem.stage import called
from ..program.machine import BUILD_LOCK
from ..solvers.interface import Goal
from ..solvers.nlp.shooting import Block, Gains
from ..solvers.nlp.transcription import Transcription, indices
from .graph import Graph

_ONES = (
    *(
        Instance.scale,
        Instance.inverse_scale,
        Instance.quadratic_gain,
        Instance.linear_gain,
        Instance.V_gain,
    ),
    *(ProblemData.state_unit, ProblemData.input_unit, ProblemData.row_unit),
    *(Goal.adc_scale, Goal.wants_cost, Gains.objective),
)


@dataclass(frozen=True)
class ParametricNLP:
    """The regulation problem in the user's own units: no scaling, no tightening of the ADC, no check.

    With an operating point, its variables are the deviations from that.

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


def parametric_nlp(blueprint: Blueprint) -> ParametricNLP:
    """See ``to_nlp``."""
    if blueprint.problem.has_limited_preview:
        raise ValueError(
            "with a limited preview the constraints change with the cycle and the past modes, which one NLP "
            "cannot hold; use to_step_function"
        )
    with BUILD_LOCK:
        graph, problem = Graph(blueprint), blueprint.problem
        graph.declare_state()
        if len(problem.modes) > 1:
            graph.declare_modes()
        graph.declare_history()
        x_ref, u_ref = problem.system._default_point()
        state = graph[Arguments.state] - x_ref
        graph.values |= {field: ca.MX.ones(*graph.layout.whole_shape(field)) for field in _ONES}
        graph.values |= {
            Parameters.mode: graph[Arguments.mode],
            Stability.weight: graph[ProblemData.weight],
            Instance.start: state,
            Instance.start_input: graph[Playback.last_input] - u_ref,
        }
        if problem.system._rest:
            graph.values[Parameters.x_ref] = graph.values[Parameters.x_ref_successor] = graph.at_all_stages(
                x_ref
            )
            graph.values[Parameters.u_ref] = graph.at_all_stages(u_ref)
        if problem.decrease:
            graph.values[Goal.target] = problem.decrease._allowed(
                state, graph[Playback.carried] - u_ref[:, None].repeat(problem.q, 1)
            )

        nlp = Transcription(problem, graph.layout)
        arguments = ca.veccat(*graph.arguments.values())
        own = ca.Function("parameters", [arguments], [nlp.parameters(graph.__getitem__)])
        w, p = ca.MX.sym("w", nlp.nlp.size1_in(0)), ca.MX.sym("p", arguments.numel())
        objective, g = nlp.nlp.call([w, called(own, p)])
        bounds = nlp.bounds.call(own.call([ca.DM.zeros(p.numel())]))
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


def _slices(blocks: list[Block]) -> dict[str, slice]:
    places = {kind: indices(blocks, kind) for kind in dict.fromkeys(block.kind for block in blocks)}
    return {kind: slice(found[0], found[-1] + 1) for kind, found in places.items()}
