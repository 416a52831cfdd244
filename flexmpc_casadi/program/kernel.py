"""Tracing straight-line code on groups of state into a casadi.Function."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import cast, get_args, get_type_hints

import casadi as ca

from .layout import Layout
from .state import AccessError, Bundle, Expression, Field, Scope, State
from .statements import Kernel


class KernelTrace:
    """Records what is read and what is assigned. `known` has symbols that outlast it."""

    def __init__(self, layout: Layout, in_sweep: bool, known: Mapping[Field, ca.MX]) -> None:
        self._layout, self._in_sweep, self._sees_horizon = layout, in_sweep, False
        self.symbols = dict(known)
        self.assigned: dict[Field, ca.MX] = {}

    def read(self, field: Field) -> ca.MX:
        if field in self.assigned:
            return self.assigned[field]
        if not self._layout.size(field):
            return ca.MX(*self._shape(field))
        if field not in self.symbols:
            self.symbols[field] = ca.MX.sym(field.name, *self._shape(field))
        return self.symbols[field]

    def write(self, field: Field, value: Expression) -> None:
        shape, value = self._shape(field), ca.MX(value)
        if not self._layout.size(field):
            return
        value = value if value.is_dense() else ca.densify(value)
        if (found := value.size()) not in (shape, (1, 1)):
            raise ValueError(f"{field} has shape {shape}, not {found}")
        self.assigned[field] = value if found == shape else ca.DM.ones(*shape) * value

    def kernel(self, name: str, groups: Collection[type[State]] = ()) -> Kernel:
        values = list(self.assigned.values())
        used = {hash(symbol): symbol for symbol in ca.symvar(ca.veccat(ca.MX(0, 1), *values))}
        reads = {field: s for field, s in self.symbols.items() if used.pop(hash(s), None) is not None}
        if used:
            raise AccessError(
                f"{name} uses {[*used.values()]} as read before a branch, a loop or a call; "
                "read it again, or keep the value with local()"
            )
        function = ca.Function(name, list(reads.values()), values)
        if self._layout.scalar_code and not self._sees_horizon:
            function = function.expand(name, {"cse": True})
        return Kernel(function, tuple(reads), tuple(self.assigned), tuple(groups))

    def _shape(self, field: Field) -> tuple[int, int]:
        if self._in_sweep or field.per == "once":
            return self._layout.shape(field)
        self._sees_horizon = True
        return self._layout.whole_shape(field)


def traced_kernel(function: Callable[..., None], layout: Layout) -> Kernel:
    """For a sweep."""
    trace = KernelTrace(layout, True, {})
    arguments, groups = state_arguments(function, layout, trace)
    function(**arguments)
    return trace.kernel(function.__name__.strip("_"), groups)


def state_arguments(
    function: Callable[..., None], layout: Layout, scope: Scope, given: Collection[str] = ()
) -> tuple[dict[str, object], list[type[State]]]:
    """What the annotations of all parameters but the `given` ones ask for, and the groups among that."""
    groups: list[type[State]] = []

    def argument(annotation: object) -> object:
        written = get_args(annotation)[:1]
        kind = written[0] if written else annotation
        if isinstance(kind, type):
            if issubclass(kind, State):
                require_access(function.__module__, function.__name__.strip("_"), kind, bool(written))
                groups.append(kind)
                return kind(scope, is_writable=bool(written))
            if issubclass(kind, Bundle):
                return kind(**{name: argument(part) for name, part in _annotations(cast(type, kind)).items()})
            if kind in layout.constants:
                return layout.constants[kind]
        raise TypeError(f"{annotation} is no group of state, no bundle and no constant of the layout")

    annotations = _annotations(function)
    wanted = [name for name in annotations if name != "return" and name not in given]
    return {name: argument(annotations[name]) for name in wanted}, groups


def require_access(module: str, user: str, group: type[State], writes: bool) -> None:
    """Refuse code of `module` what belongs to another part."""
    if (writes or group.is_private) and not f"{module}.".startswith(f"{group.owner}."):
        kind = "private to" if group.is_private else "assigned only by"
        raise AccessError(f"{user} in {module} may not use {group.__name__} so: it is {kind} {group.owner}")


@lru_cache(maxsize=1024)
def _annotations(annotated: Callable[..., object]) -> dict[str, object]:
    return get_type_hints(annotated, include_extras=True)
