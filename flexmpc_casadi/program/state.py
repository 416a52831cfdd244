"""Typed groups of state, each with one owner.

A group is a class whose attributes are fields. On the class, a field names a place in memory, for
statements and for Python. On the instance that a kernel gets, it is a CasADi expression.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Protocol, Self, TypeVar, overload

import casadi as ca

Expression = ca.MX | ca.DM | float
Extent = Literal["once", "stage", "mode"]

_PACKAGE = __name__.partition(".")[0]
_Constant = TypeVar("_Constant")


class Size:
    """A dimension that follows by `rule` from the layout's constant of this `kind`."""

    def __init__(self, kind: type[_Constant], rule: Callable[[_Constant], int]) -> None:
        self.value = lambda constants: int(rule(constants[kind]))


class Field:
    """A matrix in a group: one in all, one per stage, or one per mode."""

    group: type[State]
    name: str

    def __init__(self, per: Extent, meaning: str, rows: Size | int, columns: Size | int) -> None:
        self.per, self.meaning, self.rows, self.columns = per, meaning, rows, columns

    def __set_name__(self, group: type[State], name: str) -> None:
        self.group, self.name = group, name

    @overload
    def __get__(self, state: None, group: type[State]) -> Self: ...
    @overload
    def __get__(self, state: State, group: type[State]) -> ca.MX: ...
    def __get__(self, state: State | None, group: type[State]) -> Self | ca.MX:
        return self if state is None else state.scope.read(self)

    def __set__(self, state: State, value: Expression) -> None:
        if not state.is_writable:
            raise AccessError(f"{self} is assigned, but the signature lacks Writes[{self.group.__name__}]")
        state.scope.write(self, value)

    def __repr__(self) -> str:
        return f"{self.group.__name__}.{self.name}"


def single(meaning: str, rows: Size | int = 1, columns: Size | int = 1) -> Field:
    """One matrix, by default a number. What a sweep assigns to it, the next stage reads."""
    return Field("once", meaning, rows, columns)


def flag(meaning: str) -> Field:
    """A condition: 1 or 0."""
    return Field("once", meaning, 1, 1)


def per_stage(meaning: str, rows: Size | int = 1, columns: Size | int = 1) -> Field:
    return Field("stage", meaning, rows, columns)


def per_mode(meaning: str, rows: Size | int = 1, columns: Size | int = 1) -> Field:
    """A table, of which each stage sees the entry of its own mode."""
    return Field("mode", meaning, rows, columns)


class AccessError(TypeError):
    """A kernel touches state that is not its to touch."""


class Scope(Protocol):
    """Where the fields of a kernel's groups get their expressions."""

    def read(self, field: Field) -> ca.MX: ...
    def write(self, field: Field, value: Expression) -> None: ...


class State:
    """A group of fields, which lie in memory in the order of their definition.

    Only kernels of its owner may assign them. That is the module that defines the group, unless the
    class names another module or package as ``owner=``. With ``private=True`` only those may read them.
    With ``packed=True`` there are no gaps between them, for those who copy several at once.
    """

    fields: ClassVar[tuple[Field, ...]]
    owner: ClassVar[str]
    is_private: ClassVar[bool]
    is_packed: ClassVar[bool]
    label: ClassVar[str]
    scope: Scope
    is_writable: bool

    def __init_subclass__(cls, owner: str | None = None, private: bool = False, packed: bool = False) -> None:
        cls.is_packed = packed
        cls.fields = tuple(member for member in vars(cls).values() if isinstance(member, Field))
        cls.owner, cls.is_private = cls.__module__ if owner is None else f"{_PACKAGE}.{owner}", private
        cls.label = re.sub(r"(?<=.)([A-Z])", r"_\1", cls.__name__.lstrip("_")).lower()

    def __init__(self, scope: Scope, is_writable: bool = False) -> None:
        vars(self).update(scope=scope, is_writable=is_writable)

    # Hidden from mypy, which would otherwise accept an assignment to any name.
    if not TYPE_CHECKING:

        def __setattr__(self, name: str, value: Expression) -> None:
            if not isinstance(getattr(type(self), name, None), Field):
                raise AttributeError(f"{type(self).__name__} has no field {name!r}")
            super().__setattr__(name, value)


def group_of(name: str, fields: Mapping[str, Field]) -> type[State]:
    """A group whose fields are only known when a program is built."""
    return type(name, (State,), dict(fields))


class Place(State):
    """Where a sweep is. It takes no memory."""

    index = per_stage("the number of the stage")


class Flow(State):
    """What control flow needs."""

    exit = single("not 0 while a loop or a procedure is being left; after an entry point, its request, or 0")
    operand = single("the condition or index of the next statement")


class Bundle:
    """A dataclass of groups that are read together, with methods on them. A kernel may ask for one."""


_Group = TypeVar("_Group", bound=State)
# In a kernel's signature: the kernel assigns fields of this group. The others it only reads.
Writes = Annotated[_Group, "writes"]
