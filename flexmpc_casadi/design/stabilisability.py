"""Eigenvalues that no input can move, and that rule out every certificate."""

from __future__ import annotations

import numpy as np

from ..errors import DesignError
from ..model.validation import Array
from .plant import Plant

_RANK_TOLERANCE = 1e-11


def slowest_fixed_eigenvalue(A: Array, B: Array) -> complex:
    """The uncontrollable eigenvalue of largest magnitude, or 0 if (A, B) is controllable."""
    from scipy.linalg import null_space

    # Measure each state by how strongly the inputs reach it, so that its unit cannot hide a rank.
    spreading = np.abs(A) / (np.abs(np.linalg.eigvals(np.abs(A))).max() or 1.0)
    unit = wave = np.abs(B).sum(axis=1)
    for _ in A:
        wave = spreading @ wave
        unit = np.maximum(unit, wave)
    reached = unit > 0
    eigenvalues = [0.0, *np.linalg.eigvals(A[np.ix_(~reached, ~reached)])]
    if reached.any():
        unit = unit[reached]
        A, B = A[np.ix_(reached, reached)] * unit / unit[:, None], B[reached] / unit[:, None]
        scale = np.linalg.norm(A, 2) or 1.0
        B = scale * B / np.linalg.norm(B, axis=0).clip(min=np.finfo(float).tiny)
        # The staircase form: split off what B reaches; the rest is driven by the part split off.
        while len(A):
            directions, strengths, _ = np.linalg.svd(B, full_matrices=False)
            driven = directions[:, strengths > _RANK_TOLERANCE * scale]
            if not driven.size:
                break
            rest = null_space(driven.T)
            A, B = rest.T @ A @ rest, rest.T @ A @ driven
        eigenvalues += list(np.linalg.eigvals(A))
    return complex(max(eigenvalues, key=abs))


def require_stabilisable(plant: Plant, decay: float | None) -> None:
    """Raise DesignError if some allowed periodic switching has an eigenvalue that is too slow."""
    periods: list[tuple[int, ...]] = [(mode,) for mode in range(len(plant.A))]
    if len(plant.graph.modes) > 1:
        periods.append(plant.graph.modes)
    for period in filter(plant.graph.allows_forever, periods):
        A, B = _over_period(plant, period)
        if not (np.isfinite(A).all() and np.isfinite(B).all()):
            continue
        eigenvalue = slowest_fixed_eigenvalue(A, B)
        fastest_decay = abs(eigenvalue) ** (2 / len(period))
        if fastest_decay < (decay or 1 - 1e-12):
            continue
        where = "the system" if len(plant.A) == 1 else f"the allowed repetition of the modes {list(period)}"
        value = f"{eigenvalue:.6g}" if eigenvalue.imag else f"{eigenvalue.real:.6g}"
        if fastest_decay < 1 - 1e-12:
            fix = f"so V cannot shrink faster than by {fastest_decay:.6g} per step; ask for a larger decay"
        elif plant.gains is not None:
            fix = "which is unstable; give stabilising gains (the sign is u = +K x), or omit gains"
        elif plant.local:
            fix = "so it cannot give weights; choose them yourself and try them with check_decrease"
        else:
            fix = "which is unstable, so no controller can stabilise it; add an input that reaches it"
            fix += " or restrict the switching" if len(plant.A) > 1 else ""
            if abs(eigenvalue - 1) < 1e-9:
                fix += (
                    ". If it is a constant disturbance, take it out of the state: see E= and OutputFeedback"
                )
        kind = "uncontrollable" if plant.gains is None else "closed-loop"
        subject = f"the linearisation of {where}" if plant.local else where
        raise DesignError(f"No weights can be certified: {subject} has the {kind} eigenvalue {value}, {fix}.")


@np.errstate(over="ignore", invalid="ignore")
def _over_period(plant: Plant, period: tuple[int, ...]) -> tuple[Array, Array]:
    """The system whose one step is the whole period. Given gains leave it no inputs."""
    A, B = np.eye(plant.n), np.zeros((plant.n, 0))
    for mode in period:
        if plant.gains is None:
            A, B = plant.A[mode] @ A, np.hstack([plant.A[mode] @ B, plant.B[mode]])
        else:
            A = (plant.A[mode] + plant.B[mode] @ plant.gains[mode]) @ A
    return A, B
