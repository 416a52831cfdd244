"""A problem with some of its parts changed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypedDict, cast

from ..model.constraint_set import ConstraintsLike
from ..model.constraints import Constraints, PolytopeLike
from ..model.cost import Cost
from ..model.decrease import AverageDecrease
from ..model.labels import DISTURBANCE_MATRIX, INPUT_MATRIX, STATE_MATRIX, aligned, rebuilt
from ..model.nonlinear import NonlinearSystem
from ..model.switched import Mode, SwitchedSystem
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from ..model.types import (
    Numbers,
    ParametricFunction,
    ScheduledBounds,
    Signal,
    StateFunction,
    StateInputFunction,
)
from ..problem.problem import Problem


class _SystemChanges(TypedDict, total=False):
    """For a switched system each is a list with one entry per mode."""

    A: Signal
    B: Signal
    E: Numbers
    parameters: Numbers


class _CostChanges(TypedDict, total=False):
    Q: Numbers | None
    R: Numbers | None
    output: Numbers | None
    state_l1: Signal | None
    input_l1: Signal | None
    input_rate: Numbers | None
    terminal: Numbers | StateFunction | None
    stage: StateInputFunction | None


class _ConstraintChanges(TypedDict, total=False):
    u_min: ScheduledBounds | None
    u_max: ScheduledBounds | None
    x_min: ScheduledBounds | None
    x_max: ScheduledBounds | None
    du_min: ScheduledBounds | None
    du_max: ScheduledBounds | None
    state_polytope: PolytopeLike | None
    input_polytope: PolytopeLike | None
    C: Numbers | None
    D: Numbers | None
    y_min: ScheduledBounds | None
    y_max: ScheduledBounds | None
    output_polytope: PolytopeLike | None
    terminal_set: PolytopeLike | StateFunction | None
    path: StateInputFunction | ParametricFunction | None
    path_parameters: Signal | None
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
    constraints: ConstraintsLike
    decrease: AverageDecrease


_KINDS = {
    "system": (System,),
    "cost": (Cost, list, tuple),
    "constraints": (Constraints, list, tuple, type(None)),
    "decrease": (AverageDecrease,),
}
_FIELDS = {
    "system": tuple(_SystemChanges.__annotations__),
    "cost": tuple(_CostChanges.__annotations__),
    "constraints": tuple(_ConstraintChanges.__annotations__),
    "decrease": tuple(_DecreaseChanges.__annotations__),
}
_PARTS = {key: part for part, keys in _FIELDS.items() for key in (part, *keys)}
_STANDARD_PARTS = {key: part for key, part in _PARTS.items() if part != "decrease"}


def changes_decrease(changes: Changes) -> bool:
    return any(_PARTS[key] == "decrease" for key in changes)


def updated(problem: Problem, changes: Changes) -> Problem:
    """The problem with these changes, which the constructors check."""
    own = _by_part(
        changes, problem.decrease is not None or (problem.own_design is not None and "decrease" in changes)
    )
    system, decrease = changes.get("system", problem.system), changes.get("decrease", problem.decrease)
    cost, constraints = changes.get("cost", problem.cost), changes.get("constraints", problem.constraints)
    result = problem.with_parts(
        _system(system, cast(_SystemChanges, own["system"]), system) if "system" in own else system,
        _cost(cost, own["cost"], system) if "cost" in own else cost,
        _decrease(decrease, own["decrease"], system) if decrease and "decrease" in own else decrease,
        _constraints(constraints, own["constraints"], system) if "constraints" in own else constraints,
    )
    if (result.n, result.p) != (problem.n, problem.p):
        raise ValueError(
            f"system must keep its {problem.n} states and {problem.p} inputs, got {result.n} and {result.p}; "
            "make a new controller"
        )
    return result


def _by_part(changes: Mapping[str, object], has_decrease: bool) -> dict[str, dict[str, object]]:
    """The single arguments among the changes."""
    known = _PARTS if has_decrease else _STANDARD_PARTS
    own: dict[str, dict[str, object]] = {}
    for key, value in changes.items():
        if key not in known:
            raise TypeError(f"update() cannot change {key!r}; it takes {', '.join(known)}")
        if key not in _KINDS:
            own.setdefault(known[key], {})[key] = value
        elif not isinstance(value, _KINDS[key]):
            raise TypeError(f"{key} must be as in the controller's constructor, got {type(value).__name__}")
    return own


def _system(system: System, changes: _SystemChanges, whole: System) -> System:
    """`whole` has the names that count: it is the system itself, or the one of which that is a mode."""
    if isinstance(system, SwitchedSystem):
        return _switched(system, cast(Mapping[str, Sequence[object]], changes))
    allowed = {"A", "B", "E"} if isinstance(system, LinearSystem) else {"A", "B"}
    if isinstance(system, LinearSystem | TimeVaryingSystem) and allowed.issuperset(changes):
        constructor: Callable[..., System] = type(system)
        A = aligned(changes.get("A", system.A), "A", STATE_MATRIX, whole)
        B = aligned(changes.get("B", system.B), "B", INPUT_MATRIX, whole)
        changed = constructor(A, B, system.dt)
        if (changed.n_states, changed.n_inputs) != (system.n_states, system.n_inputs):
            raise ValueError(f"A and B must keep {system.n_states} states and {system.n_inputs} inputs")
        if isinstance(system, LinearSystem) and (
            system.C is not None or system.E is not None or "E" in changes
        ):
            E = aligned(changes.get("E", system.E), "E", DISTURBANCE_MATRIX, whole)
            changed = LinearSystem(cast(Numbers, A), cast(Numbers, B), system.dt, C=system.C, E=E)
            if changed.n_disturbances != system.n_disturbances:
                raise ValueError(f"E must keep its {system.n_disturbances} column(s); pass system= instead")
        return changed._replaced(**system._names())
    if isinstance(system, NonlinearSystem) and list(changes) == ["parameters"]:
        return system._with_parameters(changes["parameters"])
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
        return rebuilt(cost, changes, system)
    return [rebuilt(entry, changes, system) for entry in cost]


def _constraints(constraints: ConstraintsLike, changes: dict[str, object], system: System) -> ConstraintsLike:
    if constraints is None or isinstance(constraints, Constraints):
        return rebuilt(constraints or Constraints(), changes, system)
    return [rebuilt(entry or Constraints(), changes, system) for entry in constraints]


def _decrease(decrease: AverageDecrease, changes: dict[str, object], system: System) -> AverageDecrease:
    # The certificate stays attached; the controller sees that it no longer fits, and says so.
    replaced = {"weights": None} if "sigma" in changes else {}
    return rebuilt(decrease, {**replaced, **changes}, system)
