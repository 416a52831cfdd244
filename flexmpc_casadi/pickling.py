"""Pickles that name a class by its public name, so that they still load after it has moved."""

from __future__ import annotations

from typing import SupportsIndex

_PACKAGE = "flexmpc_casadi"
_CLASSES: dict[str, type[PickledByName]] = {}


class PickledByName:
    """The package's subclasses pickle as their name and their `__getstate__`; a user's by their own path."""

    __slots__ = ()

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(f"{_PACKAGE}."):
            _CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        name = type(self).__name__
        if _CLASSES.get(name) is not type(self):
            return super().__reduce_ex__(protocol)
        return _blank, (name,), self.__getstate__()


def _blank(name: str) -> PickledByName:
    """An instance that has yet to get its state. Saved pickles call this as flexmpc_casadi._blank."""
    if name not in _CLASSES:
        raise ValueError(f"this {name} was pickled by a newer flexmpc_casadi; upgrade the package")
    cls = _CLASSES[name]
    return cls.__new__(cls)


_blank.__module__ = _PACKAGE
