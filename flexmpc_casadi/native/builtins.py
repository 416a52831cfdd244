"""`solve` and `step` of a compiled library as built-in functions, which cost far less than a ctypes call."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..model.reference import Trajectory
from ..model.validation import Array
from ..program.memory import Memory

_Plan = TypeVar("_Plan")

# A function of (x, k, modes, x_ref, u_ref, y_ref, d, u_prev, last_mode, context). It returns a new plan,
# which has the attributes `_values` and `_context`; True if the old plan goes on; False if the program has
# a request for Python; or None, without having run anything, if an argument is not plain and sound.
Builtin: TypeAlias = Callable[..., _Plan | bool | None]

# In the order of python_api in builtins.c.
_FUNCTIONS = (
    "PyBool_FromLong",
    "PyBuffer_Release",
    "PyByteArray_FromStringAndSize",
    "PyBytes_AsString",
    "PyCFunction_NewEx",
    "PyErr_Clear",
    "PyEval_RestoreThread",
    "PyEval_SaveThread",
    "PyFloat_AsDouble",
    "PyLong_AsLongLongAndOverflow",
    "PyObject_GetAttr",
    "PyObject_GetBuffer",
    "PyObject_SetAttr",
    "PyObject_Size",
    "PyObject_Type",
    "PySequence_GetItem",
    "PyTuple_GetItem",
    "PyType_GenericAlloc",
    "Py_DecRef",
    "Py_IncRef",
)
_TYPES = (int, float, np.int64, np.float64, list, tuple, np.ndarray, Trajectory)
_OBJECTS = (None, *_TYPES, "states", "inputs", "_labels", "_values", "_context")


class Slot(NamedTuple):
    """As call_slot in builtins.c."""

    offset: int
    size: int
    stages: int
    read: int


class Binding(NamedTuple):
    """Where the arguments of a call go.

    `phases` has the modes and the phase for each place in a schedule of this `period`; it is None for one
    mode. A call must have `least_modes` modes, all below `known_modes`; or none and a `period` above 0.
    `slots` are those of x, modes, x_ref, u_ref, y_ref, d, u_prev and last_mode.
    """

    phases: Array | None
    period: int
    known_modes: int
    least_modes: int
    slots: tuple[Slot, ...]


def decline(*arguments: object) -> None:
    """The Builtin of a program that is not compiled."""


class Builtins:
    """Those of one library. Where the interpreter does not show its C functions, they decline every call."""

    def __init__(self, library: ctypes.CDLL) -> None:
        self._new: Callable[[bool, object], Builtin] = lambda *_: decline
        try:
            functions = [ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p).value for name in _FUNCTIONS]
        except AttributeError:
            return
        addresses = [*functions, *map(id, _OBJECTS)]
        ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("take_python", library))(
            (ctypes.c_void_p * len(addresses))(*addresses)
        )
        self._new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_int, ctypes.py_object)(
            ("new_builtin", library)
        )

    def bound(
        self, memory: Memory, binding: Binding, plan_type: type[_Plan], plan: slice
    ) -> tuple[Builtin[_Plan], Builtin[_Plan]]:
        """`solve` and `step`, which release the interpreter lock. `plan` is where a plan's values lie."""
        phases, period, known_modes, least_modes, slots = binding
        pointers = [memory.flat.ctypes.data, 0 if phases is None else phases.ctypes.data, id(plan_type)]
        numbers = [
            period,
            known_modes,
            least_modes,
            plan.start,
            plan.stop - plan.start,
            *(n for slot in slots for n in slot),
        ]
        packed = np.array(pointers, np.uintp).tobytes() + np.array(numbers, np.int64).tobytes()
        referenced = (packed, memory.flat, phases, plan_type, _OBJECTS)
        return self._new(False, referenced), self._new(True, referenced)
