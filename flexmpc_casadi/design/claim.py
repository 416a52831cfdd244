"""What is to be proven, and what the tests find."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..model.validation import Array
from .feedback import Windows
from .level import LevelProof, Peaks, obstacle
from .plant import Limits, Plant
from .switching import Indices, WindowTree


@dataclass(frozen=True, eq=False)
class Claim:
    """The plant can meet sum_j w_j V(x_j) <= (1 - epsilon) V(x_0) with V = x'Px, within its limits.

    Outside the level, a controller looks up to `reach` steps ahead for a way into it.
    """

    plant: Plant
    weights: Array
    epsilon: float
    P: Array
    limits: Limits | None
    reach: int = 0

    def windows(self, progress: bool = False) -> Windows:
        return Windows(self.plant, self.P, len(self.weights), progress)


@dataclass(frozen=True, eq=False)
class Findings:
    """The ratio, where it is attained, and the level with the penalties that define its feedback."""

    ratio: float
    worst_modes: Indices
    worst_state: Array
    level: float
    penalties: Array | None = None


def examine(claim: Claim, progress: bool = False) -> Findings:
    """Run the exact test, and search for a level if there are limits."""
    windows = claim.windows(progress)
    findings = _exact_test(claim, windows)
    if proof := _level_proof(claim, windows, findings):
        return _with_level(findings, proof, proof.search())
    return findings


def reexamine(claim: Claim, penalties: Array | None) -> Findings:
    """Run the exact test, and compute the level of one known feedback."""
    windows = claim.windows()
    findings = _exact_test(claim, windows)
    proof = _level_proof(claim, windows, findings)
    return _with_level(findings, proof, penalties) if proof else findings


def peaks(claim: Claim, findings: Findings) -> Peaks | None:
    """Of the feedback behind the level; None where no level is proven about any set-point."""
    proof = _level_proof(claim, claim.windows(), findings)
    return proof.peaks(findings.penalties) if proof else None


def witness(claim: Claim, penalties: Array | None) -> tuple[WindowTree, list[Array]]:
    """The feedback behind the proof: a tree, and per step the gains on x of its entries."""
    windows = claim.windows()
    if penalties is None or claim.limits is None:
        feedback = windows.best_feedback(claim.weights)[0]
    else:
        feedback = LevelProof(windows, claim.weights, claim.epsilon, claim.limits).feedback(penalties)
    return windows.tree, [gains @ windows.to_z for gains in feedback.gains]


def _with_level(findings: Findings, proof: LevelProof, penalties: Array | None) -> Findings:
    found = proof.peaks(penalties)
    level = float(found.levels(proof.limits.bounds).min()) if found else 0.0
    return replace(findings, level=level, penalties=penalties)


def _exact_test(claim: Claim, windows: Windows) -> Findings:
    feedback, rollout = windows.best_feedback(claim.weights)
    worst = int(rollout.ratios.argmax())
    total = np.tensordot(claim.weights, windows.grams(feedback, worst), axes=1)
    state = windows.to_x @ np.linalg.eigh(total)[1][:, -1]
    level = np.inf if claim.limits is None else 0.0
    return Findings(rollout.ratio, windows.tree.window(worst), state, level)


def _level_proof(claim: Claim, windows: Windows, findings: Findings) -> LevelProof | None:
    if claim.limits is None or findings.ratio > 1 - claim.epsilon:
        return None
    if obstacle(claim.plant, claim.weights, claim.limits):
        return None
    return LevelProof(windows, claim.weights, claim.epsilon, claim.limits)
