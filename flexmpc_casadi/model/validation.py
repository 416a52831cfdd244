"""Turn what users pass into clean read-only arrays, or say which argument is wrong."""

from __future__ import annotations

import math
import numbers
import reprlib
import sys
from collections.abc import Collection
from typing import NoReturn, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ..pickling import PickledByName

Array = NDArray[np.float64]
Choice = TypeVar("Choice", bound=str)
_Copied = TypeVar("_Copied")

MAX_DIMENSION = 300
MAX_HORIZON = 2000
# No argument has more than three axes.
_DEEPEST_NESTING = 8
_FLOAT = np.dtype(float)
PLAIN_NUMBERS = frozenset({float, int, np.float64})


def shallow_copy(original: _Copied) -> _Copied:
    """As `copy.copy` for plain attributes, in a fifth of its time."""
    copy = object.__new__(type(original))
    object.__setattr__(copy, "__dict__", original.__dict__.copy())
    return copy


class Frozen(PickledByName):
    """An object whose attributes are set once, in its constructor."""

    def _set(self, **attributes: object) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(attributes)

    def _replaced(self, **attributes: object) -> Self:
        copy = shallow_copy(self)
        copy._set(**attributes)
        return copy

    def __setstate__(self, state: dict[str, object]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            f"{type(self).__name__} is frozen; make a new one, or change {name} with mpc.update(...)"
        )


def as_array(value: object, name: str, *, allow_infinite: bool = False, allow_missing: bool = False) -> Array:
    """A new float array from lists, integers, np.matrix, casadi.DM or a sparse matrix.

    With `allow_missing`, an entry may be NaN or None.
    """
    if isinstance(value, float) and math.isfinite(value):
        return np.array(value, dtype=float)
    if type(value) is np.ndarray and value.dtype is _FLOAT and 0 not in np.isfinite(value).tobytes():
        return value.copy()
    if isinstance(value, (list, tuple)):
        require_shallow(value, name)
    elif callable(dense := getattr(value, "full", None)) or callable(
        dense := getattr(value, "toarray", None)
    ):
        value = dense()
    if type(value).__name__ in ("SX", "MX"):
        raise TypeError(f"{name} must hold numbers, not CasADi symbols; for symbols use mpc.to_function()")
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(raw, dtype=float, order="C")
    except TypeError:
        raise TypeError(f"{name} must hold real numbers, got {brief(value)}") from None
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers, got {brief(value)}") from None
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for a float; the limit is about 1.8e308") from None
    if np.count_nonzero(np.isfinite(array)) == array.size:
        return array
    if not allow_missing and np.isnan(array).any():
        raise ValueError(f"{name} contains NaN; every entry must be a number")
    if not allow_infinite and np.isinf(array).any():
        raise ValueError(f"{name} contains inf; every entry must be finite")
    return array


def require_shallow(value: object, name: str) -> None:
    """Refuse deep lists before NumPy walks them. It takes the depth from the first entries."""
    for _ in range(_DEEPEST_NESTING + 1):
        if not isinstance(value, (list, tuple)) or not value:
            return
        value = value[0]
    raise ValueError(f"{name} must be an array of numbers, got lists nested over {_DEEPEST_NESTING} deep")


def as_vector(value: object, name: str, size: int | None = None) -> Array:
    """A flat vector from a flat, row or column one."""
    return flattened(as_array(value, name), name, size)


def flattened(array: Array, name: str, size: int | None = None) -> Array:
    """`as_vector` for an array whose entries have been checked."""
    is_vector = array.ndim <= 1 or (array.ndim == 2 and 1 in array.shape)
    if not is_vector or (size is not None and array.size != size):
        expected = "a vector" if size is None else f"a vector of shape ({size},)"
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}")
    return array.reshape(-1)


def as_rows(value: object, name: str, width: int) -> Array:
    """A time-first array with `width` columns. A flat array is one column if `width` is 1."""
    return in_rows(as_array(value, name), name, width)


def in_rows(array: Array, name: str, width: int) -> Array:
    """`as_rows` for an array whose entries have been checked."""
    if array.ndim == 1 and width == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(f"{name} must have one row per step, shape (steps, {width}), got {array.shape}")
    return array


def spread(vector: Array, name: str, size: int) -> Array:
    """Repeat a single entry `size` times, or check the length."""
    if vector.size not in (1, size):
        raise ValueError(f"{name} must be a scalar or have {size} entries, got {vector.size}")
    return vector.copy() if vector.shape == (size,) else vector.repeat(size)


def as_weight(value: object, name: str, *, definite: bool = False) -> Array:
    """A scalar or diagonal (returned flat) or a symmetric matrix, positive (semi)definite."""
    array = as_array(value, name)
    kind = "positive definite" if definite else "positive semidefinite"
    if array.size and (array.ndim <= 1 or (array.ndim == 2 and 1 in array.shape)):
        diagonal = array.reshape(-1)
        if (least := min(diagonal.tolist())) < 0 or (definite and least == 0):
            raise ValueError(f"{name} must be {kind}, but its diagonal holds {least:g}")
        return diagonal
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"{name} must be a scalar, a diagonal or a square matrix, got shape {array.shape}")
    if not definite and _is_plainly_semidefinite(array):
        return array
    # Judge with a unit diagonal, so that the verdict does not depend on the units of the states.
    diagonal = np.abs(np.diag(array))
    unit = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    balanced = array / np.outer(unit, unit)
    if np.abs(balanced - balanced.T).max() > 1e-8:
        raise ValueError(f"{name} must be symmetric; pass ({name} + {name}.T) / 2")
    if np.linalg.eigvalsh(balanced).min() <= (1e-14 if definite else -1e-10):
        smallest = np.linalg.eigvalsh(array).min()
        raise ValueError(f"{name} must be {kind}, but its smallest eigenvalue is {smallest:.3g}")
    return (array + array.T) / 2


def _is_plainly_semidefinite(matrix: Array) -> bool:
    """A quick test that passes the usual weights. Those that it fails need their eigenvalues."""
    diagonal = matrix.diagonal().tolist()
    if np.count_nonzero(matrix) == len(diagonal) - diagonal.count(0):
        return bool(min(diagonal) >= 0)
    if matrix.tobytes() != matrix.T.tobytes():
        return False
    try:
        return math.isfinite(np.linalg.cholesky(matrix)[-1, -1])
    except np.linalg.LinAlgError:
        return False


def weight_matrix(weight: Array | None, name: str, size: int) -> Array:
    """The full matrix of a result of `as_weight`; zero for an omitted one."""
    if weight is None:
        return np.zeros((size, size))
    if weight.ndim == 1:
        entries = np.zeros(size * size)
        entries[:: size + 1] = weight if len(weight) == size else spread(weight, name, size)
        return entries.reshape(size, size)
    if weight.shape != (size, size):
        raise ValueError(f"{name} must have shape ({size}, {size}), got {weight.shape}")
    return weight.copy()


def as_integer(value: object, name: str, low: int, high: int | None = None) -> int:
    """An integer in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, got {brief(value)}")
    try:
        is_whole = float(value).is_integer()
    except OverflowError:
        limit = f"{sys.float_info.max:.2g}" if high is None else high
        raise ValueError(f"{name} must be between {low} and {limit}, got over 300 digits") from None
    if not is_whole:
        raise ValueError(f"{name} must be an integer, got {value}")
    number = int(value)  # type: ignore[call-overload]
    if number < low or (high is not None and number > high):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, got {brief(number)}")
    return number


def as_positive(value: object, name: str) -> float:
    """A finite number above zero."""
    array = as_array(value, name)
    if array.size != 1 or array.item() <= 0:
        raise ValueError(f"{name} must be one positive number, got {brief(value)}")
    return array.item()


def as_choice(value: object, name: str, choices: Collection[Choice]) -> Choice:
    """One of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {brief(value)}")
    return cast(Choice, value)


def as_modes(value: object, name: str, count: int) -> NDArray[np.int64]:
    """A non-empty vector of indices of `count` modes."""
    modes = as_vector(value, name)
    if not modes.size:
        raise ValueError(f"{name} is empty; give mode indices from 0 to {count - 1}")
    unknown = (modes < 0) | (modes >= count) | (modes != np.round(modes))
    if unknown.any():
        raise ValueError(
            f"{name} holds the unknown mode {modes[unknown][0]:g}; modes are indices from 0 to {count - 1}"
        )
    return modes.astype(np.int64)


def brief(value: object) -> str:
    """For a message: short, however long or deep the value is."""
    shortener = reprlib.Repr()
    shortener.maxlevel, shortener.maxstring, shortener.maxother = 3, 60, 60
    try:
        text = shortener.repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits.
        return "a number too long to print"
    return text if len(text) <= 60 else f"{text[:57]}..."
