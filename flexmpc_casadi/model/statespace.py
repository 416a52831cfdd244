"""Models of python-control and scipy.signal, as matrices."""

from __future__ import annotations

import warnings
from typing import Any, Protocol

import numpy as np

from .validation import Array, as_positive

_RANK_TOLERANCE = 1e-10


class ForeignSystem(Protocol):
    """A state-space model or a transfer function of python-control or scipy.signal."""

    @property
    def dt(self) -> float | bool | None:
        """0 in continuous time, and True for a sampling time that is not stated.

        None is continuous time in scipy.signal, and no time base at all in python-control.
        """


def realised(sys: ForeignSystem) -> dict[str, Any]:
    """Its matrices and names, as arguments of LinearSystem."""
    A, B, C, D = _matrices(sys)
    keeps_outputs = C is not None and not np.any(D)
    return {
        "A": A,
        "B": B,
        "C": C if keeps_outputs else None,
        "state_names": getattr(sys, "state_labels", None) if hasattr(sys, "A") else None,
        "input_names": getattr(sys, "input_labels", None),
        "output_names": getattr(sys, "output_labels", None) if keeps_outputs else None,
    }


def time_base(sys: ForeignSystem, dt: float | None) -> tuple[float | None, bool]:
    """The sampling time, and whether the model is continuous and yet to be sampled."""
    is_unspecified = sys.dt is None and hasattr(sys, "isdtime")
    if is_unspecified and dt is not None:
        warnings.warn(
            "sys has dt=None, which leaves its time base open, so A and B are taken as discrete and are "
            "not sampled; build it with dt=0 if it is continuous, or with its sampling time if not",
            stacklevel=3,
        )
    if is_unspecified or sys.dt is True:
        return dt, False
    if not sys.dt:
        if dt is None:
            raise ValueError("sys is continuous-time, so dt is needed: from_statespace(sys, dt=...)")
        return dt, True
    if dt is not None and not np.isclose(as_positive(dt, "dt"), sys.dt, rtol=1e-9, atol=0):
        raise ValueError(f"dt is {dt}, but sys is already sampled at {sys.dt}; omit dt")
    return sys.dt, False


def _matrices(sys: object) -> tuple[Array, Array, Array | None, Array]:
    if hasattr(sys, "dt") and hasattr(sys, "A") and hasattr(sys, "B"):
        return sys.A, sys.B, getattr(sys, "C", None), getattr(sys, "D", np.zeros(0))
    if hasattr(sys, "dt") and hasattr(sys, "to_tf") and not hasattr(sys, "isdtime"):
        ratio = sys.to_tf()
        return _realise([[(row, ratio.den)] for row in np.atleast_2d(ratio.num)])
    if hasattr(sys, "dt") and hasattr(sys, "num") and hasattr(sys, "den"):
        return _realise([list(zip(*rows, strict=True)) for rows in zip(sys.num, sys.den, strict=True)])
    raise TypeError(
        "sys must be a python-control or scipy.signal StateSpace or TransferFunction, "
        f"got {type(sys).__name__}"
    )


def _realise(entries: list[list[tuple[Array, Array]]]) -> tuple[Array, Array, Array, Array]:
    """A minimal model for a numerator and a denominator per output and input.

    python-control needs Slycot for several of each.
    """
    from scipy.linalg import block_diag, matrix_balance
    from scipy.signal import BadCoefficients, tf2ss

    outputs, inputs, parts = np.eye(len(entries)), np.eye(len(entries[0])), []
    for row, column in np.ndindex(len(outputs), len(inputs)):
        numerator, denominator = (np.trim_zeros(np.ravel(part), "f") for part in entries[row][column])
        if len(numerator) >= len(denominator):
            raise ValueError(
                "sys must be strictly proper, since outputs are y = C x; multiply it by a fast lag or a delay"
            )
        if numerator.size:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BadCoefficients)
                A, B, C, _ = tf2ss(numerator / np.abs(numerator).max(), denominator / denominator[0])
            A, (scales, _) = matrix_balance(A, permute=False, separate=True)
            B, C = B / scales[:, None], C * scales * np.abs(numerator).max() / denominator[0]
            share = np.sqrt(np.linalg.norm(C) / np.linalg.norm(B))
            parts.append((A, share * B * inputs[column], outputs[row][:, None] * C / share))
    if not parts:
        raise ValueError("sys is zero, so there is nothing to control")
    blocks, columns, rows = zip(*parts, strict=True)
    A, B, C = _reachable_part(block_diag(*blocks), np.vstack(columns), np.hstack(rows))
    A, C, B = (matrix.T for matrix in _reachable_part(A.T, C.T, B.T))
    return A, B, C, np.zeros(0)


def _reachable_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """A pole that several entries share must not become states that no input can move apart."""
    basis, fresh = np.zeros((len(A), 0)), B / np.linalg.norm(B, axis=0).clip(min=np.finfo(float).tiny)
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        reached = directions[:, strengths > _RANK_TOLERANCE]
        basis, fresh = np.hstack([basis, reached]), A @ reached / (np.linalg.norm(A, 2) or 1.0)
    return (A, B, C) if basis.shape[1] >= len(A) else (basis.T @ A @ basis, basis.T @ B, C @ basis)
