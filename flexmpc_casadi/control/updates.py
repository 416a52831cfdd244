"""A problem with some of its parts changed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypedDict, cast

from ..model.constraints import Constraints, PolytopeLike
from ..model.cost import Cost
from ..model.decrease import AverageDecrease
from ..model.labels import INPUT_MATRIX, STATE_MATRIX, aligned, rebuilt
from ..model.nonlinear import NonlinearSystem
from ..model.switched import Mode, SwitchedSystem
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from ..model.tracing import require_zero_at_origin
from ..model.types import Bounds, Numbers, Signal, StateFunction, StateInputFunction
from ..model.validation import as_vector
from ..solvers.problem import Problem


class _SystemChanges(TypedDict, total=False):
    """For a switched system each is a list with one entry per mode."""

    A: Signal
    B: Signal
    parameters: Numbers


class _CostChanges(TypedDict, total=False):
    Q: Numbers | None
    R: Numbers | None
    state_l1: Numbers | None
    input_l1: Numbers | None
    input_rate: Numbers | None
    terminal: Numbers | StateFunction | None
    stage: StateInputFunction | None


class _ConstraintChanges(TypedDict, total=False):
    u_min: Bounds | None
    u_max: Bounds | None
    x_min: Bounds | None
    x_max: Bounds | None
    du_min: Bounds | None
    du_max: Bounds | None
    state_polytope: PolytopeLike | None
    input_polytope: PolytopeLike | None
    C: Numbers | None
    D: Numbers | None
    y_min: Bounds | None
    y_max: Bounds | None
    output_polytope: PolytopeLike | None
    terminal_set: PolytopeLike | StateFunction | None
    path: StateInputFunction | None
    soft: float | None


class _DecreaseChanges(TypedDict, total=False):
    weights: Numbers
    sigma: Numbers
    epsilon: float | None
    P: Numbers | None


class Changes(_SystemChanges, _CostChanges, _ConstraintChanges, _DecreaseChanges, total=False):
    """What ``update`` takes: whole parts, or single arguments of their constructors."""

    system: System
    cost: Cost | Sequence[Cost]
    constraints: Constraints | None
    decrease: AverageDecrease


_KINDS = {
    "system": (System,),
    "cost": (Cost, list, tuple),
    "constraints": (Constraints, type(None)),
    "decrease": (AverageDecrease,),
}
_FIELDS = {
    "system": tuple(_SystemChanges.__annotations__),
    "cost": tuple(_CostChanges.__annotations__),
    "constraints": tuple(_ConstraintChanges.__annotations__),
    "decrease": tuple(_DecreaseChanges.__annotations__),
}


def updated(problem: Problem, changes: Changes) -> Problem:
    """The problem with these changes, which the constructors check."""
    given: Mapping[str, object] = changes
    _require_known(given, [part for part in _FIELDS if problem.decrease or part != "decrease"])
    own = {part: {key: given[key] for key in keys if key in given} for part, keys in _FIELDS.items()}
    system, decrease = changes.get("system", problem.system), changes.get("decrease", problem.decrease)
    cost, constraints = (
        changes.get("cost", problem.parts["cost"]),
        changes.get("constraints", problem.constraints),
    )
    result = Problem(
        _system(system, cast(_SystemChanges, own["system"]), system) if own["system"] else system,
        _cost(cost, own["cost"], system) if own["cost"] else cost,
        _decrease(decrease, own["decrease"], system) if decrease and own["decrease"] else decrease,
        rebuilt(Constraints, constraints or Constraints(), own["constraints"], system)
        if own["constraints"]
        else constraints,
        problem.horizon,
    )
    if (result.n, result.p) != (problem.n, problem.p):
        raise ValueError(
            f"system must keep its {problem.n} states and {problem.p} inputs, got {result.n} and {result.p}; "
            "make a new controller"
        )
    return result


def _require_known(changes: Mapping[str, object], parts: list[str]) -> None:
    choices = [name for part in parts for name in (part, *_FIELDS[part])]
    for key, value in changes.items():
        if key not in choices:
            raise TypeError(f"update() cannot change {key!r}; it takes {', '.join(choices)}")
        if key in _KINDS and not isinstance(value, _KINDS[key]):
            raise TypeError(f"{key} must be as in the controller's constructor, got {type(value).__name__}")


def _system(system: System, changes: _SystemChanges, whole: System) -> System:
    """`whole` has the names that count: it is the system itself, or the one of which that is a mode."""
    if isinstance(system, SwitchedSystem):
        return _switched(system, cast(Mapping[str, Sequence[object]], changes))
    if isinstance(system, LinearSystem | TimeVaryingSystem) and "parameters" not in changes:
        constructor: Callable[..., System] = type(system)
        A = aligned(changes.get("A", system.A), "A", STATE_MATRIX, whole)
        B = aligned(changes.get("B", system.B), "B", INPUT_MATRIX, whole)
        changed = constructor(A, B, system.dt)
        if (changed.n_states, changed.n_inputs) != (system.n_states, system.n_inputs):
            raise ValueError(f"A and B must keep {system.n_states} states and {system.n_inputs} inputs")
        return changed._replaced(state_names=system.state_names, input_names=system.input_names)
    if isinstance(system, NonlinearSystem) and list(changes) == ["parameters"]:
        values = as_vector(changes["parameters"], "parameters", system.parameters.size)
        require_zero_at_origin(system.f, "f(0, 0)", "choose parameters that keep the equilibrium", [values])
        return system._replaced(parameters=values)
    raise ValueError(
        f"{' and '.join(changes)} cannot be set on a {type(system).__name__}; pass system= instead"
    )


def _switched(system: SwitchedSystem, changes: Mapping[str, Sequence[object]]) -> SwitchedSystem:
    count = len(system.modes)
    for key, values in changes.items():
        if not hasattr(values, "__len__") or len(values) != count:
            raise ValueError(f"{key} must be a list with one entry per mode, {count} in all; None keeps one")
    modes = list(system.modes)
    for index, mode in enumerate(system.modes):
        if own := {key: values[index] for key, values in changes.items() if values[index] is not None}:
            modes[index] = cast(Mode, _system(mode, cast(_SystemChanges, own), system))
    return SwitchedSystem(
        modes, system.schedule, state_names=system.state_names, input_names=system.input_names
    )


def _cost(cost: Cost | Sequence[Cost], changes: dict[str, object], system: System) -> Cost | list[Cost]:
    if isinstance(cost, Cost):
        return rebuilt(Cost, cost, changes, system)
    return [rebuilt(Cost, entry, changes, system) for entry in cost]


def _decrease(decrease: AverageDecrease, changes: dict[str, object], system: System) -> AverageDecrease:
    # The certificate stays attached; the controller sees that it no longer fits, and says so.
    replaced = {"weights": None} if "sigma" in changes else {}
    return rebuilt(AverageDecrease, decrease, {**replaced, **changes}, system)
