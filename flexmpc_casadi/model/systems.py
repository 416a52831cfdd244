"""What all systems share, and the linear ones with one mode."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from .labels import (
    INPUT_MATRIX,
    STATE_MATRIX,
    Axis,
    LabelledPart,
    Layout,
    Named,
    aligned,
    aligned_with,
    is_permutation,
    labels_of,
)
from .types import Numbers, Signal
from .validation import (
    MAX_DIMENSION,
    Array,
    Frozen,
    as_array,
    as_positive,
    brief,
)

Names = Sequence[str] | None

_MATRIX_LAYOUTS = {"A": STATE_MATRIX, "B": INPUT_MATRIX}


class StateSpace(Protocol):
    """What is read of a python-control or scipy.signal state-space object."""

    @property
    def A(self) -> Numbers: ...

    @property
    def B(self) -> Numbers: ...

    @property
    def dt(self) -> float | bool | None:
        """0 in continuous time, and True for a sampling time that is not stated.

        None is continuous time in scipy.signal, and no time base at all in python-control.
        """


class _Ordering(NamedTuple):
    """The names that put a system's own matrices in order."""

    state_names: Axis
    input_names: Axis


class System(Frozen):
    """What all systems have: sizes, an optional sampling time and names for plots."""

    n_states: int
    n_inputs: int
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def _describe(self, n: int, p: int, dt: float | None, state_names: Names, input_names: Names) -> None:
        if max(n, p) > MAX_DIMENSION:
            raise ValueError(
                f"the system has {n} states and {p} inputs; the limit is {MAX_DIMENSION} of each, "
                "so reduce the model"
            )
        self._set(
            n_states=n,
            n_inputs=p,
            dt=None if dt is None else as_positive(dt, "dt"),
            state_names=_as_names(state_names, "state_names", n, "x"),
            input_names=_as_names(input_names, "input_names", p, "u"),
        )

    def _describe_pair(
        self, A: object, B: object, n: int, p: int, dt: float | None, state_names: Names, input_names: Names
    ) -> _Ordering:
        """`_describe` for a system of matrices. Names that were not given do not order those."""
        states = _default_names_of(A, n, "x") if state_names is None else state_names
        inputs = _default_names_of(B, p, "u") if input_names is None else input_names
        self._describe(n, p, dt, states, inputs)
        return _Ordering(
            (None,) * n if states is None else self.state_names,
            (None,) * p if inputs is None else self.input_names,
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_states={self.n_states}, n_inputs={self.n_inputs}, dt={self.dt})"


class LinearSystem(System, LabelledPart):
    """x+ = A x + B u.

    Parameters
    ----------
    A, B
        Shapes (n, n) and (n, p). A flat B is one input; ``B=None`` is none, for analysis.
    dt
        Sampling time, used for the time axis of results.
    state_names, input_names
        Labels for plots and exports, and the order into which a labelled Series or DataFrame is put.
    """

    A: Array
    B: Array

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = _MATRIX_LAYOUTS

    def __init__(
        self,
        A: Numbers,
        B: Numbers | None,
        dt: float | None = None,
        *,
        state_names: Names = None,
        input_names: Names = None,
    ) -> None:
        matrices = linear_pair(A, B)
        n, p = matrices[1].shape
        ordering = self._describe_pair(A, B, n, p, dt, state_names, input_names)
        self._set(A=matrices[0], B=matrices[1])
        self._keep_labels(A=A, B=B)
        self._set(**vars(aligned_with(self, ordering)))

    @classmethod
    def from_continuous(
        cls, A: Numbers, B: Numbers | None, dt: float, *, state_names: Names = None, input_names: Names = None
    ) -> LinearSystem:
        """Sample dx/dt = A x + B u every `dt`, with the input held in between."""
        from scipy.linalg import expm

        model = cls(A, B, as_positive(dt, "dt"), state_names=state_names, input_names=input_names)
        n, p = model.B.shape
        held = expm(np.block([[model.A, model.B], [np.zeros((p, n + p))]]) * model.dt)
        return cls(
            held[:n, :n], held[:n, n:], dt, state_names=model.state_names, input_names=model.input_names
        )

    @classmethod
    def from_statespace(cls, sys: StateSpace, dt: float | None = None) -> LinearSystem:
        """From a python-control or scipy.signal state-space object. A continuous one needs `dt`.

        A python-control system with ``dt=None`` is taken as discrete, which is how that library simulates it.
        """
        if not all(hasattr(sys, attribute) for attribute in ("A", "B", "dt")):
            raise TypeError(
                f"sys must be a python-control or scipy.signal StateSpace, got {type(sys).__name__}; "
                "convert it with control.ss(sys) or sys.to_ss()"
            )
        names = {
            "state_names": getattr(sys, "state_labels", None),
            "input_names": getattr(sys, "input_labels", None),
        }
        is_unspecified = sys.dt is None and hasattr(sys, "isdtime")
        if is_unspecified and dt is not None:
            warnings.warn(
                "sys has dt=None, which leaves its time base open, so A and B are taken as discrete and are "
                "not sampled; build it with dt=0 if it is continuous, or with its sampling time if not",
                stacklevel=2,
            )
        if is_unspecified or sys.dt is True:
            return cls(sys.A, sys.B, dt, **names)
        if not sys.dt:
            if dt is None:
                raise ValueError("sys is continuous-time, so dt is needed: from_statespace(sys, dt=...)")
            return cls.from_continuous(sys.A, sys.B, dt, **names)
        if dt is not None and not np.isclose(as_positive(dt, "dt"), sys.dt, rtol=1e-9, atol=0):
            raise ValueError(f"dt is {dt}, but sys is already sampled at {sys.dt}; omit dt")
        return cls(sys.A, sys.B, sys.dt, **names)


class TimeVaryingSystem(System):
    """x+ = A(k) x + B(k) u.

    Parameters
    ----------
    A, B
        Each a constant matrix, a function of the step k, or a stack of matrices with time first,
        which repeats like a schedule.
    """

    A: Array | Callable[[int], Numbers]
    B: Array | Callable[[int], Numbers]
    period: int | None

    def __init__(
        self,
        A: Signal,
        B: Signal,
        dt: float | None = None,
        *,
        state_names: Names = None,
        input_names: Names = None,
    ) -> None:
        given = A, B
        A, B = (M if callable(M) else as_array(M, name) for M, name in ((A, "A"), (B, "B")))
        lengths = {len(M) for M in (A, B) if isinstance(M, np.ndarray) and M.ndim == 3}
        if len(lengths) > 1 or 0 in lengths:
            raise ValueError(f"A and B must list the same number of steps, at least 1, got {sorted(lengths)}")
        self._set(A=A, B=B, period=None if callable(A) or callable(B) else max(lengths, default=1))
        first = self._at(0)
        n, p = linear_pair(*first, "(0)")[1].shape
        shown = [at_0 if callable(M) else M for M, at_0 in zip(given, first, strict=True)]
        ordering = self._describe_pair(shown[0], shown[1], n, p, dt, state_names, input_names)
        for (name, layout), M in zip(_MATRIX_LAYOUTS.items(), shown, strict=True):
            ordered = aligned(M, name, layout, ordering)
            if not callable(getattr(self, name)):
                self._set(**{name: as_array(ordered, name)})

    def matrices(self, k: int) -> tuple[Array, Array]:
        """A(k) and B(k)."""
        A, B = linear_pair(*self._at(k), f"({k})", self)
        if B.shape != (self.n_states, self.n_inputs):
            raise ValueError(f"B({k}) must have shape {(self.n_states, self.n_inputs)}, got {B.shape}")
        return A, B

    def _at(self, k: int) -> tuple[Numbers, Numbers]:
        A, B = (M(k) if callable(M) else M[k % len(M)] if M.ndim == 3 else M for M in (self.A, self.B))
        return A, B


def in_order_of(whole: System, mode: LinearSystem) -> LinearSystem:
    """A system made from labelled matrices, as a mode or the plant of one whose names count."""
    if not mode._labels:
        return mode

    def ordering(names: tuple[str, ...], own: tuple[str, ...], letter: str) -> Axis:
        return (None,) * len(names) if names == own == _default_names(len(names), letter) else names

    states, inputs = whole.state_names, whole.input_names
    names = _Ordering(ordering(states, mode.state_names, "x"), ordering(inputs, mode.input_names, "u"))
    return aligned_with(mode, names)._replaced(state_names=states, input_names=inputs)


def linear_pair(A: object, B: object, suffix: str = "", names: Named | None = None) -> tuple[Array, Array]:
    """Clean copies of A, shape (n, n), and B, shape (n, p), in the order of `names`."""
    if names is not None:
        A, B = aligned(A, f"A{suffix}", STATE_MATRIX, names), aligned(B, f"B{suffix}", INPUT_MATRIX, names)
    A = as_array(A, f"A{suffix}")
    if A.size == 1:
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
        raise ValueError(f"A{suffix} must be a square matrix, shape (n, n), got shape {A.shape}")
    n = len(A)
    B = np.zeros((n, 0)) if B is None else as_array(B, f"B{suffix}")
    if B.ndim <= 1 and (B.size == n or n == 1):
        B = B.reshape(n, -1)
    if B.ndim != 2 or len(B) != n:
        raise ValueError(f"B{suffix} must have one row per state, shape ({n}, p), got shape {B.shape}")
    return A, B


def _default_names(count: int, letter: str) -> tuple[str, ...]:
    return tuple(f"{letter}{index + 1}" for index in range(count))


def _default_names_of(matrix: object, count: int, letter: str) -> Names:
    """In the matrix's order if it is labelled with them, or later arguments would be aligned against it."""
    labels = labels_of(matrix)
    if labels and isinstance(labels, tuple) and is_permutation(labels[-1], _default_names(count, letter)):
        return tuple(map(str, labels[-1]))
    return None


def _as_names(names: Names, argument: str, count: int, letter: str) -> tuple[str, ...]:
    if names is None:
        return _default_names(count, letter)
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{argument} must be {count} string(s), got {brief(names)}")
    return tuple(map(str, names))
