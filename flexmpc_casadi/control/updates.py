"""A problem with some of its parts changed."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from ..model.constraints import Constraints
from ..model.cost import Cost
from ..model.decrease import AverageDecrease
from ..model.nonlinear import NonlinearSystem
from ..model.switched import SwitchedSystem
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from ..model.tracing import require_zero_at_origin
from ..model.validation import as_vector
from ..solvers.problem import Problem

_KINDS: dict[str, Any] = {
    "system": System,
    "cost": Cost | list | tuple,
    "constraints": Constraints | None,
    "decrease": AverageDecrease,
}
_FIELDS = {
    "system": ("A", "B", "parameters"),
    "cost": tuple(inspect.signature(Cost).parameters),
    "constraints": tuple(inspect.signature(Constraints).parameters),
    "decrease": ("weights", "sigma", "epsilon", "P"),
}


def updated(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """`changes` holds whole parts, by their names, or single arguments of their constructors."""
    known = {name: fields for name, fields in _FIELDS.items() if problem.decrease or name != "decrease"}
    for key in changes:
        if key not in known and not any(key in fields for fields in known.values()):
            choices = ", ".join(name for part, fields in known.items() for name in (part, *fields))
            raise TypeError(f"update() cannot change {key!r}; it takes {choices}")
    parts = problem.parts | {name: changes[name] for name in known if name in changes}
    for name, kinds in _KINDS.items():
        if name in changes and not isinstance(changes[name], kinds):
            raise TypeError(
                f"{name} must be as in the controller's constructor, got {type(changes[name]).__name__}"
            )
    rebuilders = {"system": _system, "cost": _cost, "constraints": _constraints, "decrease": _decrease}
    for name, fields in known.items():
        if own := {key: changes[key] for key in fields if key in changes}:
            parts[name] = rebuilders[name](parts[name], own)
    result = Problem(**parts)
    if (result.n, result.p) != (problem.n, problem.p):
        raise ValueError(
            f"system must keep its {problem.n} states and {problem.p} inputs, got {result.n} and {result.p}; "
            "make a new controller"
        )
    return result


def _system(system: Any, changes: dict[str, Any]) -> System:
    names = {"state_names": system.state_names, "input_names": system.input_names}
    if isinstance(system, SwitchedSystem):
        count = len(system.modes)
        for key, values in changes.items():
            if not hasattr(values, "__len__") or len(values) != count:
                raise ValueError(
                    f"{key} must be a list with one entry per mode, {count} in all; None keeps one"
                )
        per_mode = [
            {key: v[index] for key, v in changes.items() if v[index] is not None} for index in range(count)
        ]
        modes: Any = [
            _system(mode, own) if own else mode for mode, own in zip(system.modes, per_mode, strict=True)
        ]
        return SwitchedSystem(modes, system.schedule, **names)
    if isinstance(system, LinearSystem | TimeVaryingSystem) and "parameters" not in changes:
        changed = type(system)(changes.get("A", system.A), changes.get("B", system.B), system.dt)
        if (changed.n_states, changed.n_inputs) != (system.n_states, system.n_inputs):
            raise ValueError(f"A and B must keep {system.n_states} states and {system.n_inputs} inputs")
        return changed._replaced(**names)
    if isinstance(system, NonlinearSystem) and list(changes) == ["parameters"]:
        values = as_vector(changes["parameters"], "parameters", system.parameters.size)
        require_zero_at_origin(system.f, "f(0, 0)", "choose parameters that keep the equilibrium", [values])
        return system._replaced(parameters=values)
    raise ValueError(
        f"{' and '.join(changes)} cannot be set on a {type(system).__name__}; pass system= instead"
    )


def _cost(cost: Any, changes: dict[str, Any]) -> Any:
    if isinstance(cost, Cost):
        return Cost(**(vars(cost) | changes))
    return [_cost(entry, changes) for entry in cost]


def _constraints(constraints: Constraints | None, changes: dict[str, Any]) -> Constraints:
    return Constraints(**(vars(constraints or Constraints()) | changes))


def _decrease(decrease: AverageDecrease, changes: dict[str, Any]) -> AverageDecrease:
    # The certificate stays attached; the controller sees that it no longer fits, and says so.
    kept = {key: value for key, value in vars(decrease).items() if key != "weights" or "sigma" not in changes}
    return AverageDecrease(**(kept | changes))
