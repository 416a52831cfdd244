"""The numbers of the Kalman filter: its integrating disturbances, default noises and steady gain."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..algorithm.kalman_filter import Filter
from ..design.stabilisability import slowest_fixed_eigenvalue
from ..model.observer import Observer
from ..model.switched import disturbance_matrices, output_matrices
from ..model.validation import Array
from ..problem.problem import Problem
from ..program.state import Field
from .steady_states import stacks_of

# An integrating disturbance may take a direction if at least this share of it shows in the outputs at rest.
_VISIBLE = 1e-4
# The default noises, as standard deviations beside that of an input: on a state, and on an integrator.
_STATE_NOISE, _INTEGRATING_NOISE = 0.3, 0.3
# A measurement is as uncertain as this share of what that noise does to it within some steps.
_MEASUREMENT_NOISE, _STEPS = 0.1, 10
# The unit of a state that the inputs hardly reach shows in the outputs by this share of theirs.
_UNREACHED = 0.1
_ROUNDS_OF_SWITCHING = 300
_TOO_QUIET = "process_noise leaves a filter that may not converge; give every state some noise"


def filter_values(problem: Problem, observer: Observer) -> tuple[dict[Field, ArrayLike], Array]:
    """The contents of Filter, and the effect of its integrating disturbances on the state."""
    from scipy.linalg import block_diag

    A, B = stacks_of(problem)
    C, E = output_matrices(problem.system, "OutputFeedback"), disturbance_matrices(problem.switched)
    schedule = problem.switched.schedule
    period = schedule if isinstance(schedule, tuple) else tuple(range(len(A)))
    _require_detectable(A, C, period, "add a sensor that sees it")

    n, count, units = problem.n, problem.n_integrating, _natural_units(A, B, C)
    directions = _integrating_directions(A, B, C, E, units[0], count)
    F = np.array([np.block([[each, directions], [np.zeros((count, n)), np.eye(count)]]) for each in A])
    G = np.pad(np.concatenate([B, E], axis=2), ((0, 0), (0, count), (0, 0)))
    H = np.pad(C, ((0, 0), (0, 0), (0, count)))
    _require_detectable(F, H, period, "it is that of a constant load, so use offset_free=False")

    process, measurement = _default_noises(A, B, C, units)
    Q = process if observer.process_noise is None else observer.process_noise
    R = measurement if observer.measurement_noise is None else observer.measurement_noise
    # The directions have the length of one unit, and follow the size of the process noise.
    size = (np.diag(Q) / units[0] ** 2).max() or (np.diag(process) / units[0] ** 2).max()
    Q = block_diag(Q, observer.load_noise * _INTEGRATING_NOISE**2 * size * np.eye(count))
    unit = np.concatenate([units[0], np.ones(count)])
    covariance, gain = _steady_filter(F, H, Q, R, unit, period)
    mean_F, mean_G, mean_H = (stack[list(period)].mean(axis=0) for stack in (F, G, H))
    balance = (np.eye(n) - mean_F[:n, :n]) * units[0] / units[0][:, None]
    resting = units[0][:, None] * np.linalg.pinv(balance, 1e-12) @ (mean_G[:n] / units[0][:, None])
    values: dict[Field, ArrayLike] = {
        Filter.F: F,
        Filter.G: G,
        Filter.H: H,
        Filter.Q: Q,
        Filter.R: R,
        Filter.covariance: covariance,
        Filter.gain: gain,
        Filter.at_rest: _at_rest(unit, mean_F, mean_G, mean_H),
        Filter.expected: mean_H[:, :n] @ resting,
    }
    return values, directions


def _require_detectable(F: Array, H: Array, period: tuple[int, ...], cure: str) -> None:
    over_period, seen = np.eye(F.shape[1]), []
    with np.errstate(over="ignore", invalid="ignore"):
        for mode in period:
            seen.append(H[mode] @ over_period)
            over_period = F[mode] @ over_period
    if not np.isfinite(over_period).all():
        return
    eigenvalue = slowest_fixed_eigenvalue(over_period.T, np.vstack(seen).T)
    if abs(eigenvalue) >= 1 - 1e-10:
        value = f"{eigenvalue:.6g}" if eigenvalue.imag else f"{eigenvalue.real:.6g}"
        where = "" if len(period) == 1 else f" over the modes {list(period)[:20]}"
        raise ValueError(
            f"mpc has a model that is not detectable: the outputs do not show its eigenvalue {value}{where}, "
            f"which does not decay; {cure}"
        )


def _natural_units(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """Those of states and inputs, from the model alone, so that the filter does not depend on the user's.

    Inputs count alike in the outputs, and their geometric mean is 1. A state's unit is the most that they
    soon do to it; or where they do nothing, as much of it as shows in the outputs like they do.
    """
    calmed, powers = _calmed(A), [np.broadcast_to(np.eye(A.shape[1]), A.shape)]
    for _ in range(min(max(A.shape[1], _STEPS), 3 * _STEPS) - 1):
        powers.append(calmed @ powers[-1])
    reach, sight = (
        np.max([np.abs(part) for part in parts], axis=(0, 1))
        for parts in ([P @ B for P in powers], [C @ P for P in powers])
    )
    gains, inputs = sight @ reach, np.ones(B.shape[2])
    for _ in range(_STEPS):
        outputs = _or_one(gains @ inputs)
        inputs = 1 / _or_one((gains / outputs[:, None]).sum(axis=0))
    inputs /= np.exp(np.log(inputs).mean())
    states = (reach * inputs).max(axis=1)
    shown = (sight / _or_one(sight @ states)[:, None]).max(axis=0)
    is_reached = states * shown > _VISIBLE
    return np.where(
        is_reached, states, np.where(shown > 0, np.fmax(states, _UNREACHED / _or_one(shown)), _or_one(states))
    ), inputs


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _calmed(A: Array) -> Array:
    return A / max(1.0, np.abs(np.linalg.eigvals(A)).max())


def _integrating_directions(A: Array, B: Array, C: Array, E: Array, unit: Array, count: int) -> Array:
    """Where the integrating disturbances act: as inputs do, else as d does, else on single states.

    Modes have inputs of their own, so with several d comes first.
    """
    n, column = len(unit), unit[:, None]
    unseen = np.linalg.svd(_with_unit_rows(C.mean(axis=0) * unit))[2][count:].T
    hidden = ((A.mean(axis=0) - np.eye(n)) * unit / column) @ unseen
    taken = np.linalg.qr(hidden / np.linalg.norm(hidden, axis=0).clip(min=np.finfo(float).tiny))[0]
    groups = [B.mean(axis=0) / column, E.mean(axis=0) / column][:: 1 if len(A) == 1 else -1]
    chosen: list[Array] = []
    for candidates in map(_with_unit_rows, (groups[0].T, groups[1].T, np.eye(n))):
        while len(chosen) < count and len(candidates):
            visible = candidates - candidates @ taken @ taken.T
            if (lengths := np.linalg.norm(visible, axis=1)).max() < _VISIBLE:
                break
            chosen.append(candidates[best := lengths.argmax()])
            taken = np.column_stack([taken, visible[best] / lengths[best]])
    return column * np.reshape(chosen, (count, n)).T


def _with_unit_rows(matrix: Array) -> Array:
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(min=np.finfo(float).tiny))


def _default_noises(A: Array, B: Array, C: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
    inputs = B * units[1]
    process = (inputs @ inputs.swapaxes(1, 2)).mean(axis=0) + np.diag((_STATE_NOISE * units[0]) ** 2)
    calmed, spread = _calmed(A), process
    for _ in range(_STEPS - 1):
        spread = (calmed @ spread @ calmed.swapaxes(1, 2)).mean(axis=0) + process
    variances = np.einsum("mij,jk,mik->i", C, spread, C) / len(C)
    return process, np.diag(_MEASUREMENT_NOISE**2 * _or_one(variances))


def _steady_filter(
    F: Array, H: Array, Q: Array, R: Array, unit: Array, period: tuple[int, ...]
) -> tuple[Array, Array]:
    """The covariance after a measurement and the gain. Under switching, those after many periods."""
    from scipy.linalg import solve_discrete_are

    size, deviation = np.sqrt((np.diag(Q) / unit**2).max() or 1.0), np.sqrt(np.diag(R))
    unit = size * unit
    F, H = F * unit / unit[:, None], H * unit / deviation[:, None]
    Q, R = Q / np.outer(unit, unit), R / np.outer(deviation, deviation)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spread = solve_discrete_are(F[0].T, H[0].T, Q, R) if len(F) == 1 else Q
    except (ValueError, np.linalg.LinAlgError) as error:
        raise ValueError(_TOO_QUIET) from error
    # With one mode these few rounds make it a fixed point to the last digits.
    for mode in period * (10 if len(F) == 1 else 1 + _ROUNDS_OF_SWITCHING // len(period)):
        gain = np.linalg.solve(H[mode] @ spread @ H[mode].T + R, H[mode] @ spread).T
        covariance = spread - gain @ H[mode] @ spread
        covariance = (covariance + covariance.T) / 2
        spread = F[mode] @ covariance @ F[mode].T + Q
    if len(F) == 1:
        converges = np.abs(np.linalg.eigvals(F[0] - gain @ H[0] @ F[0])).max() < 1
    else:
        converges = (
            np.linalg.eigvalsh(Q / np.sqrt(np.outer(np.diag(Q), np.diag(Q))).clip(min=1e-300)).min() > 0
        )
    if not converges:
        raise ValueError(_TOO_QUIET)
    return covariance * np.outer(unit, unit), gain * unit[:, None] / deviation


def _at_rest(unit: Array, F: Array, G: Array, H: Array) -> Array:
    """The outputs are met, and the rest as nearly as may be."""
    from scipy.linalg import null_space

    seen, balance = _with_unit_rows(H * unit), (np.eye(len(F)) - F) * unit / unit[:, None]
    lengths = np.linalg.norm(H * unit, axis=1).clip(min=np.finfo(float).tiny)
    from_outputs, unseen = np.linalg.pinv(seen, 1e-9) / lengths, null_space(seen, 1e-9)
    rest = unseen @ np.linalg.pinv(balance @ unseen, 1e-12)
    return unit[:, None] * np.hstack(
        [from_outputs - rest @ balance @ from_outputs, rest @ (G / unit[:, None])]
    )
