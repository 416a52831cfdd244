"""What is to be proven, and what the tests find."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import sqrt

import numpy as np

from ..model.validation import Array, as_weight
from .decrease_ratio import Windows, independent_states
from .envelope import Envelope, input_decay
from .path_dependent_lyapunov import PathLyapunov
from .plant import Limits, Plant
from .preview_proof import Tables, proven_ratio, table_peaks
from .preview_riccati import PreviewRiccati
from .sublevel_set import LevelProof, Peaks, best_penalties, why_never_a_level
from .switching import Indices, WindowTree

_MAX_REFUTING_SEQUENCES = 2**14


@dataclass(frozen=True, eq=False)
class Claim:
    """The plant can meet sum_j w_j V(x_j) <= (1 - epsilon) V(x_0) with V = x'Px, within its limits.

    Outside the level, a controller looks up to `reach` steps ahead for a way into it. `is_designed` says
    that the design has chosen the rate of decay, not the user. V need not fall below an `envelope`.
    """

    plant: Plant
    weights: Array
    epsilon: float
    P: Array
    limits: Limits | None
    reach: int = 0
    is_designed: bool = False
    envelope: Envelope | None = None

    @cached_property
    def is_semidefinite(self) -> bool:
        """Whether V leaves out directions of the state; see `free_directions`."""
        return not independent_states(self.P).all()

    @property
    def holds_everywhere(self) -> bool:
        """Whether the steady input meets the ADC, so that bounds on the inputs can never be in its way.

        Under rate bounds the input must first get there, which only a controller with an envelope allows for.
        """
        plant, limits = self.plant, self.limits
        if plant.gains is None or plant.gains.any() or plant.local or plant.preview is not None:
            return False
        if limits is None or limits.functions or limits.rows[:, : plant.n].any():
            return False
        has_time = self.envelope is not None and len(self.weights) == 1
        return not limits.has_rates(plant.p) or (has_time and input_decay(limits, plant.n, plant.p) > 0)

    @property
    def contraction(self) -> float:
        """Of the root of V over a cycle. Under rate bounds, a proof for all states waits for the input."""
        has_rates = self.holds_everywhere and self.limits and self.limits.has_rates(self.plant.p)
        share = input_decay(self.limits, self.plant.n, self.plant.p) if has_rates else 1.0
        return max(sqrt(1 - self.epsilon), 1 - share / 4 if share < 1 else 0.0)

    def windows(self, progress: bool = False) -> Windows:
        return Windows(self.plant, self.P, len(self.weights), progress)


@dataclass(frozen=True, eq=False)
class Findings:
    """The ratio, where it is attained, and the level with the penalties that define its feedback.

    With a preview, `tables` are the proof, and the worst case is empty unless it defeats every preview.
    """

    ratio: float
    worst_modes: Indices
    worst_state: Array
    level: float
    penalties: Array | None = None
    tables: Tables | None = None


def examine(claim: Claim, progress: bool = False, functions: Sequence[PathLyapunov] = ()) -> Findings:
    """Run the exact test, or with a preview look for tables. Search for a level if there are limits."""
    if claim.plant.preview is not None:
        as_weight(claim.P, "with preview=, P", definite=True)
        return _find_tables(claim, PreviewRiccati(claim.plant, claim.P, functions), progress)
    windows = claim.windows(progress)
    findings = _exact_test(claim, windows)
    if proof := _level_proof(claim, windows, findings):
        return _with_level(findings, proof, proof.search())
    return findings


def reexamine(claim: Claim, stated: Findings) -> Findings:
    """Compute the ratio and the level of the stated proof again, without any search."""
    if stated.tables is not None:
        return _check_tables(claim, stated.tables)
    windows = claim.windows()
    findings = _exact_test(claim, windows)
    proof = _level_proof(claim, windows, findings)
    return _with_level(findings, proof, stated.penalties) if proof else findings


def peaks(claim: Claim, findings: Findings) -> Peaks | None:
    """Of the feedback behind the level; None where no level is proven about any set-point."""
    if claim.limits is not None and claim.holds_everywhere and findings.ratio <= 1 - claim.epsilon:
        return Peaks(*np.zeros((2, len(claim.limits.bounds))))
    if not _may_have_level(claim, findings.ratio):
        return None
    if findings.tables is not None:
        return _peaks_of(claim, findings.tables)
    proof = _level_proof(claim, claim.windows(), findings)
    return proof.peaks(findings.penalties) if proof else None


def proof_feedback(claim: Claim, penalties: Array | None) -> tuple[WindowTree, list[Array]]:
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
    gains = np.zeros(claim.plant.n) if claim.plant.gains is None else claim.plant.gains
    feedback, rollout = windows.best_feedback(claim.weights)
    worst = int(rollout.ratios.argmax())
    total = np.tensordot(claim.weights, windows.grams(feedback, worst), axes=1)
    state = windows.to_x @ np.linalg.eigh(total)[1][:, -1]
    is_global = claim.holds_everywhere and rollout.ratio <= 1 - claim.epsilon
    if not windows.is_blind(windows.to_z @ claim.plant.A).all() or not windows.is_blind(gains).all():
        return Findings(np.inf, windows.tree.window(worst), state, 0.0)
    level = np.inf if claim.limits is None or (is_global and (claim.limits.bounds >= 0).all()) else 0.0
    return Findings(rollout.ratio, windows.tree.window(worst), state, level)


def _level_proof(claim: Claim, windows: Windows, findings: Findings) -> LevelProof | None:
    if claim.limits is None or not _may_have_level(claim, findings.ratio):
        return None
    return LevelProof(windows, claim.weights, claim.epsilon, claim.limits)


def _may_have_level(claim: Claim, ratio: float) -> bool:
    if claim.limits is None or claim.holds_everywhere or ratio > 1 - claim.epsilon:
        return False
    return why_never_a_level(claim.plant, claim.weights, claim.limits) is None


def _find_tables(claim: Claim, sweep: PreviewRiccati, progress: bool) -> Findings:
    findings = _check_tables(claim, sweep.tables(claim.weights))
    if findings.ratio > 1 - claim.epsilon:
        return _with_counterexample(claim, findings, progress)
    if claim.limits is None or not _may_have_level(claim, findings.ratio):
        return findings
    rows = claim.limits.rows[:, : claim.plant.n + claim.plant.p]

    def penalised(penalties: Array | None) -> Tables:
        return sweep.tables(claim.weights, None if penalties is None else np.sqrt(penalties)[:, None] * rows)

    def judge(penalties: Array | None) -> tuple[float, Peaks]:
        tables = penalised(penalties)
        return proven_ratio(claim.plant, claim.weights, claim.P, tables), _peaks_of(claim, tables)

    return _check_tables(claim, penalised(best_penalties(judge, claim.limits, claim.epsilon)))


def _check_tables(claim: Claim, tables: Tables) -> Findings:
    ratio = proven_ratio(claim.plant, claim.weights, claim.P, tables)
    level = np.inf if claim.limits is None else 0.0
    if claim.limits is not None and _may_have_level(claim, ratio):
        level = float(_peaks_of(claim, tables).levels(claim.limits.bounds).min())
    return Findings(ratio, np.zeros(0, dtype=np.int64), np.zeros(0), level, tables=tables)


def _peaks_of(claim: Claim, tables: Tables) -> Peaks:
    assert claim.limits is not None
    return table_peaks(claim.weights, claim.epsilon, claim.P, claim.limits, tables)


def _with_counterexample(claim: Claim, findings: Findings, progress: bool) -> Findings:
    """Tables that fail refute nothing, but a sequence that fails although it is known does."""
    order = len(claim.weights)
    if replace(claim.plant, preview=None).reachable_order(order, _MAX_REFUTING_SEQUENCES) < order:
        return findings
    exact = _exact_test(claim, claim.windows(progress))
    if exact.ratio <= 1 - claim.epsilon:
        return findings
    return replace(findings, worst_modes=exact.worst_modes, worst_state=exact.worst_state)
