"""How far bounded disturbances can push a loop without hard constraints. docs/proofs.md has the proof."""

from __future__ import annotations

import numpy as np

from ..model.decrease import SURPRISE
from ..model.validation import Array
from .claim import Claim
from .preview_proof import Tables


def disturbance_gain(claim: Claim, tables: Tables | None) -> float:
    """The gain in  limsup |x| <= gain W,  for a claim that holds."""
    weights, order = claim.weights, len(claim.weights)
    if not (weights[:-1] if tables is None else weights).all() or claim.is_semidefinite:
        return np.inf
    # What a disturbance that enters x_j can add to the root of the average, and to that of a single V.
    if tables is None:
        growth = claim.windows().open_loop_growth()
        in_average = np.array([np.sqrt(weights[j:] @ growth[: order - j] ** 2) for j in range(order)])
    else:
        # Every input is chosen from a measured state, so no disturbance grows in open loop.
        growth = np.sqrt(np.linalg.norm(claim.P, 2)) * np.eye(1, order)[0]
        in_average = np.sqrt(np.linalg.norm(tables.S[1:], 2, axis=(2, 3)).max(axis=1))
    in_one_step = np.maximum.accumulate(growth)[::-1]
    last_weight = min(weights[weights > 0][-1], 1.0)

    contraction = claim.contraction
    loss = 1 - contraction**2 if contraction > np.sqrt(1 - claim.epsilon) else claim.epsilon
    per_cycle = np.maximum(in_average / last_weight, in_one_step).sum()
    at_starts = max(per_cycle * (1 + contraction) / loss, growth[:-1].sum() / SURPRISE)
    if claim.envelope:
        # A cycle's threshold may be the envelope, which follows the miss of up to m steps in open loop.
        at_starts = max(at_starts, (claim.envelope.gain * growth.sum() + per_cycle) / contraction)
    between = (contraction * at_starts + in_average[:-1].sum()) / np.sqrt(weights[:-1].min(initial=np.inf))
    gain = max(at_starts, between) * _largest_state(claim.P)
    return float(gain) if np.isfinite(gain) else np.inf


def _largest_state(P: Array) -> float:
    """The largest |x| with x'Px = 1. Balanced first, since the states' units may differ widely."""
    unit = np.sqrt(np.diag(P))
    return float(np.sqrt(np.linalg.norm(np.linalg.inv(P / np.outer(unit, unit)) / np.outer(unit, unit), 2)))
