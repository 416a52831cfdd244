"""A plant with nonlinear modes as machine code, which the closed loop of any library can call."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..model.switched import Mode
from ..model.systems import LinearSystem
from ..model.validation import Array
from ..program.machine import BUILD_LOCK
from ..program.scalar import as_scalar_code
from .cache import load_library
from .plant_code import linear_code, nonlinear_code
from .unavailable import CompileUnavailableError

# Without fused operations the code rounds as CasADi does, so an equilibrium stays exactly one.
_OPTIMISATION = ("-O1", "-ffp-contract=off")
# A longer function takes seconds to compile, which few simulations would win back.
_MOST_INSTRUCTIONS = 5_000
_MOST_CACHED = 256
_Move = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class _Code(NamedTuple):
    """A loaded `move` of plant.c, and the numbers that it reads."""

    address: int
    numbers: Array


_BY_FUNCTION: WeakKeyDictionary[ca.Function, _Code | None] = WeakKeyDictionary()


class CompiledSteps:
    """Consecutive steps of a plant. `table` has a `plant_step` of library.c for each."""

    def __init__(self, codes: Sequence[_Code], sequence: NDArray[np.int64]) -> None:
        # The table only points to their numbers.
        self._codes = codes
        by_mode = np.array([(code.address, code.numbers.ctypes.data) for code in codes], dtype=np.uintp)
        self.table = by_mode.take(sequence, 0)

    def __call__(self, x: Array, u: Array, row: int) -> Array:
        """The next state, for a step that the library has left to Python."""
        address, numbers = self.table[row].tolist()
        x, u = np.array(x, dtype=float), np.array(u, dtype=float)
        _Move(address)(x.ctypes.data, u.ctypes.data, numbers)
        return x


def compiled_steps(modes: Sequence[Mode], sequence: NDArray[np.int64]) -> CompiledSteps | None:
    """Steps in the modes of `sequence`, or None if some mode cannot be compiled."""
    codes = []
    for mode in modes:
        if not (code := _code_of(mode)):
            return None
        codes.append(code)
    return CompiledSteps(codes, sequence)


def runs_natively(modes: Sequence[Mode]) -> bool:
    """Whether a library's closed loop can move a plant with these modes."""
    return all(isinstance(mode, LinearSystem) for mode in modes) or all(map(_code_of, modes))


def _code_of(mode: Mode) -> _Code | None:
    if isinstance(mode, LinearSystem):
        address = _linear_address(mode.n_states, mode.n_inputs)
        return _Code(address, np.hstack([mode.A, mode.B]).ravel()) if address else None
    if mode.f not in _BY_FUNCTION:
        with BUILD_LOCK:
            _BY_FUNCTION[mode.f] = _compiled(mode.f)
    code = _BY_FUNCTION[mode.f]
    return code and _Code(code.address, np.concatenate([mode.parameters, code.numbers]))


def _compiled(f: ca.Function) -> _Code | None:
    scalar = as_scalar_code(f)
    if scalar is None or scalar.n_instructions() > _MOST_INSTRUCTIONS:
        return None
    return _by_text(scalar.serialize())


@lru_cache(_MOST_CACHED)
def _by_text(serialized: str) -> _Code | None:
    """A worker process gets a new copy of the function with every task."""
    code, constants = nonlinear_code(ca.Function.deserialize(serialized))
    address = _address(code)
    return _Code(address, np.array(constants)) if address else None


@cache
def _linear_address(n: int, p: int) -> int | None:
    with BUILD_LOCK:
        return _address(linear_code(n, p))


@lru_cache(_MOST_CACHED)
def _address(code: str) -> int | None:
    """It stays valid, since ctypes never unloads a library."""
    try:
        return ctypes.cast(load_library(code, _OPTIMISATION).move, ctypes.c_void_p).value
    except CompileUnavailableError:
        return None
