"""What all systems share, and the linear ones with one mode."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from .labels import (
    DISTURBANCE_MATRIX,
    INPUT_MATRIX,
    OUTPUT_MATRIX,
    PER_INPUT,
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
from .statespace import ForeignSystem, realised, time_base
from .types import Numbers, Signal
from .validation import MAX_DIMENSION, Array, Frozen, as_array, as_positive, as_vector, brief, spread

Names = Sequence[str] | None

_MATRIX_LAYOUTS = {"A": STATE_MATRIX, "B": INPUT_MATRIX}


class _Ordering(NamedTuple):
    """The names that put a system's own matrices in order."""

    state_names: Axis
    input_names: Axis
    output_names: Axis = ()
    disturbance_names: Axis = ()


class System(Frozen):
    """What all systems have: sizes, an optional sampling time and names for plots."""

    n_states: int
    n_inputs: int
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    n_outputs: int = 0
    n_disturbances: int = 0
    output_names: tuple[str, ...] = ()
    disturbance_names: tuple[str, ...] = ()
    # The state and input of the default reference, where that is not the origin.
    _rest: tuple[Array, Array] | None = None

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

    def _describe_signals(
        self, outputs: int, disturbances: int, output_names: Names, disturbance_names: Names
    ) -> None:
        if max(outputs, disturbances) > MAX_DIMENSION:
            raise ValueError(
                f"C and E may have up to {MAX_DIMENSION} outputs and disturbances; reduce the model"
            )
        self._set(
            n_outputs=outputs,
            n_disturbances=disturbances,
            output_names=_as_names(output_names, "output_names", outputs, "y"),
            disturbance_names=_as_names(disturbance_names, "disturbance_names", disturbances, "d"),
        )

    def _default_point(self) -> tuple[Array, Array]:
        return self._rest or (np.zeros(self.n_states), np.zeros(self.n_inputs))

    def _names(self) -> dict[str, tuple[str, ...]]:
        return {name: getattr(self, name) for name in _Ordering._fields}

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
    """x+ = A x + B u + E d, with the outputs y = C x.

    Parameters
    ----------
    A, B
        Shapes (n, n) and (n, p). A flat B is one input; ``B=None`` is none, for analysis.
    dt
        Sampling time, used for the time axis of results.
    C
        Shape (outputs, n): what is measured, and what ``y_ref`` and ``Cost(output=)`` refer to.
    E
        Shape (n, disturbances): how the measured disturbances ``d`` act.
    state_names, input_names, output_names, disturbance_names
        Labels for plots and exports, and the order into which a labelled Series or DataFrame is put.
    """

    A: Array
    B: Array
    C: Array | None = None
    E: Array | None = None

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = {
        **_MATRIX_LAYOUTS,
        "C": OUTPUT_MATRIX,
        "E": DISTURBANCE_MATRIX,
    }

    def __init__(
        self,
        A: Numbers,
        B: Numbers | None,
        dt: float | None = None,
        *,
        C: Numbers | None = None,
        E: Numbers | None = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
        disturbance_names: Names = None,
    ) -> None:
        matrices = linear_pair(A, B)
        n, p = matrices[1].shape
        ordering = self._describe_pair(A, B, n, p, dt, state_names, input_names)
        outputs, effects = _as_output_matrix(C, n), _as_columns(E, "E", n, "disturbances")
        self._describe_signals(len(outputs), effects.shape[1], output_names, disturbance_names)
        self._set(
            A=matrices[0],
            B=matrices[1],
            C=outputs if outputs.size else None,
            E=effects if effects.size else None,
        )
        self._keep_labels({"A": A, "B": B, "C": C, "E": E})
        ordering = ordering._replace(
            output_names=self.output_names if output_names else (None,) * self.n_outputs,
            disturbance_names=self.disturbance_names if disturbance_names else (None,) * self.n_disturbances,
        )
        self._set(**vars(aligned_with(self, ordering)))

    @classmethod
    def from_continuous(
        cls,
        A: Numbers,
        B: Numbers | None,
        dt: float,
        *,
        C: Numbers | None = None,
        E: Numbers | None = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
        disturbance_names: Names = None,
    ) -> LinearSystem:
        """Sample dx/dt = A x + B u + E d every `dt`, with u and d held in between."""
        from scipy.linalg import expm

        model = cls(
            A,
            B,
            as_positive(dt, "dt"),
            C=C,
            E=E,
            state_names=state_names,
            input_names=input_names,
            output_names=output_names,
            disturbance_names=disturbance_names,
        )
        n, p, driving = model.n_states, model.n_inputs, np.hstack([model.B, disturbance_matrix(model)])
        step = expm(
            np.block([[model.A, driving], [np.zeros((driving.shape[1], n + driving.shape[1]))]]) * model.dt
        )
        return cls(step[:n, :n], step[:n, n : n + p], dt, C=model.C, E=step[:n, n + p :], **model._names())

    @classmethod
    def from_statespace(cls, sys: ForeignSystem, dt: float | None = None) -> LinearSystem:
        """From a python-control or scipy.signal model, also a transfer function. A continuous one needs `dt`.

        Its outputs are kept unless it has a feedthrough D. A python-control system with ``dt=None`` is
        taken as discrete, which is how that library simulates it.
        """
        arguments = realised(sys)
        arguments["dt"], is_continuous = time_base(sys, dt)
        return cls.from_continuous(**arguments) if is_continuous else cls(**arguments)

    def with_delay(self, steps: Numbers) -> LinearSystem:
        """The same system with its inputs delayed by whole `steps`: one number, or one for each input.

        The inputs that are under way become further states, for each input the newest first.
        """
        n, p = self.B.shape
        delays = spread(as_vector(aligned(steps, "steps", PER_INPUT, self), "steps"), "steps", p)
        if (delays < 0).any() or (delays % 1).any() or n + delays.sum() > MAX_DIMENSION:
            raise ValueError(
                f"steps must be whole numbers from 0 on, with up to {MAX_DIMENSION} states in all, "
                f"got {brief(steps)}"
            )
        added, names = int(delays.sum()), list(self.state_names)
        A, B = np.pad(self.A, (0, added)), np.pad(self.B, ((0, added), (0, 0)))
        for column in np.flatnonzero(delays):
            line = len(names) + np.arange(int(delays[column]))
            A[:n, line[-1]], A[line[1:], line[:-1]] = self.B[:, column], 1
            B[:n, column], B[line[0], column] = 0, 1
            names += [f"{self.input_names[column]}[k-{age + 1}]" for age in range(len(line))]
        C = None if self.C is None else np.pad(self.C, ((0, 0), (0, added)))
        E = np.pad(disturbance_matrix(self), ((0, added), (0, 0)))
        return LinearSystem(A, B, self.dt, C=C, E=E, **{**self._names(), "state_names": tuple(names)})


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
    names = _Ordering(
        ordering(states, mode.state_names, "x"),
        ordering(inputs, mode.input_names, "u"),
        (None,) * mode.n_outputs,
        (None,) * mode.n_disturbances,
    )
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
    return A, _as_columns(B, f"B{suffix}", len(A), "p")


def disturbance_matrix(system: LinearSystem) -> Array:
    """E, without columns if there is none."""
    return np.zeros((system.n_states, 0)) if system.E is None else system.E


def _as_columns(value: object, name: str, n: int, width: str) -> Array:
    matrix = np.zeros((n, 0)) if value is None else as_array(value, name)
    if matrix.ndim <= 1 and (matrix.size == n or n == 1):
        matrix = matrix.reshape(n, -1)
    if matrix.ndim != 2 or len(matrix) != n:
        raise ValueError(
            f"{name} must have one row per state, shape ({n}, {width}), got shape {matrix.shape}"
        )
    return matrix


def _as_output_matrix(value: object, n: int) -> Array:
    C = np.zeros((0, n)) if value is None else as_array(value, "C")
    if C.ndim <= 1 and (C.size == n or n == 1):
        C = C.reshape(-1, n)
    if C.ndim != 2 or C.shape[1] != n:
        raise ValueError(f"C must have one column per state, shape (outputs, {n}), got shape {C.shape}")
    return C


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
