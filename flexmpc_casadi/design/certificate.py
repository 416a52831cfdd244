"""The result of a design or a test, as the user holds it."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from ..files import PathLike
from ..model.decrease import AverageDecrease
from ..model.types import Numbers
from ..model.validation import Array, Frozen, as_modes
from . import json_files
from .certificate_summary import assumptions, summary
from .claim import Claim, Findings, peaks, proof_feedback, reexamine
from .disturbance_gain import disturbance_gain
from .plant import Limits
from .preview_proof import Tables
from .saved_format import VERSION, Fields, from_fields, to_fields
from .sublevel_set import Peaks, overshoot, why_never_a_level
from .switching import Indices, WindowTree


class Certificate(Frozen):
    """Whether the average decrease constraint can always be met, and what follows from that.

    It comes from ``certify``, ``design_weights`` or ``load_certificate``. Print it for a summary.

    Attributes
    ----------
    holds
        Whether ratio <= 1 - epsilon.
    ratio
        The worst sum_j w_j V(x_j) / V(x_0) over all states and covered mode sequences, with the
        best inputs or the given gains. With a preview it is an upper bound.
    preview
        How many modes must be known at each sample, from the present one on. None for all m of a cycle.
    decay
        At the start k of every cycle, V(x_k) <= decay**k V(x_0). None if the certificate fails. A cycle is
        a plan, together with those that replace it early. For the weights that a controller has designed
        itself, V(x_k) <= overshoot decay**k V(x_0) at every step instead.
    overshoot
        Within a cycle, V stays below this multiple of its value at the start.
    disturbance_gain
        Without hard constraints, disturbances with |w| <= W leave limsup |x| <= disturbance_gain W.
    level
        From every state with V(x) <= level, every solve is feasible. It is inf without constraints,
        and 0 where nothing is proven for the origin. Other set-points have levels of their own.
    reach
        Outside the level, a controller plans a way into it of up to this many steps.
    covers, assumptions
        The switching that is covered, and what else the guarantee rests on, in words.
    sequences
        The number of mode sequences of length m that are covered.
    local
        Whether it is about a linearisation, and so holds only near the origin.
    counterexample_modes, counterexample_state
        A mode sequence and a state with V = 1 that attain the ratio. None if the certificate holds.
        With a preview, they fail even if all modes are known, and are None if no such pair was found.
    """

    holds: bool
    ratio: float
    decay: float | None
    overshoot: float
    level: float
    covers: str
    sequences: int
    local: bool
    counterexample_modes: Indices | None
    counterexample_state: Array | None
    _claim: Claim
    _findings: Findings
    _from_file: bool

    def __init__(self, claim: Claim, findings: Findings, *, from_file: bool = False) -> None:
        order, holds = len(claim.weights), bool(findings.ratio <= 1 - claim.epsilon)
        is_refuted = not holds and findings.worst_modes.size > 0
        decay, peak = _rates(claim)
        self._set(
            _claim=claim,
            _findings=findings,
            _from_file=from_file,
            holds=holds,
            ratio=findings.ratio,
            decay=decay if holds else None,
            overshoot=peak,
            level=findings.level,
            covers=claim.plant.graph.description,
            sequences=claim.plant.graph.window_count(order),
            local=claim.plant.local,
            counterexample_modes=findings.worst_modes if is_refuted else None,
            counterexample_state=findings.worst_state if is_refuted else None,
        )

    @property
    def decrease(self) -> AverageDecrease:
        """The constraint that was tested, carrying this certificate: ready for ``FlexMPC``."""
        claim = self._claim
        return AverageDecrease(weights=claim.weights, epsilon=claim.epsilon, P=claim.P, certificate=self)

    @property
    def reach(self) -> int:
        return self._claim.reach

    @property
    def preview(self) -> int | None:
        return self._claim.plant.preview

    @cached_property
    def disturbance_gain(self) -> float:
        return disturbance_gain(self._claim, self._findings.tables) if self.holds else np.inf

    @property
    def assumptions(self) -> tuple[str, ...]:
        return assumptions(self, self._claim, self._peaks is not None)

    def gains(self, modes: Numbers | None = None) -> Array:
        """The feedback behind the proof, shape (m, p, n): u_j = gains[j] x_j for these next m modes.

        It meets the average decrease constraint and, from V(x_0) <= level, the constraints.
        `modes` may be omitted if there is only one sequence.

        With a preview r, gains[j] depends only on modes[:j + r], so r > 1 needs m + r - 1 modes. The
        constraints are then met until V first falls to (1 - epsilon) V(x_0), where a new cycle starts.
        """
        claim, order = self._claim, len(self._claim.weights)
        length = order + max((self.preview or 0) - 1, 0)
        if modes is None and (self.sequences > 1 or self.preview is not None):
            raise ValueError(f"modes is needed: give the next {length} mode indices")
        window = self._findings.worst_modes if modes is None else as_modes(modes, "modes", len(claim.plant.A))
        if len(window) != length or not claim.plant.graph.allows(window):
            raise ValueError(f"modes must be {length} mode indices that obey {self.covers}")
        if (tables := self._findings.tables) is not None:
            return tables.K[np.arange(order), tables.automaton.walk(window.tolist())[:order]]
        tree, gains = self._witness
        return np.array([K[entry] for K, entry in zip(gains, tree.entries(window), strict=True)])

    def verify(self) -> bool:
        """Repeat the proof with NumPy alone. True if it holds and bears out the stated ratio and level."""
        again = reexamine(self._claim, self._findings)
        return bool(
            self.holds
            and again.ratio <= 1 - self._claim.epsilon
            and np.isclose(again.ratio, self.ratio, rtol=1e-6, atol=1e-6)
            and self.level <= again.level * (1 + 1e-6)
        )

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, for ``load_certificate``."""
        json_files.write(path, self._claim, self._findings)

    @cached_property
    def _witness(self) -> tuple[WindowTree, list[Array]]:
        """The feedback behind the proof, under the name that pickles of version 1 have for it."""
        return proof_feedback(self._claim, self._findings.penalties)

    @cached_property
    def _peaks(self) -> Peaks | None:
        return peaks(self._claim, self._findings)

    @cached_property
    def _table_sizes(self) -> tuple[int, int, int]:
        """The most edges of a node; all edges and all ways to start; and the pairs of a step and a node."""
        if (tables := self._findings.tables) is None:
            return 0, 0, 0
        automaton, width = tables.automaton, tables.automaton.edges[0].shape[1]
        starts = len(automaton.starts) if self.preview else width
        return width, automaton.edge_count + starts, len(tables.K) * len(automaton)

    @cached_property
    def _is_genuine(self) -> bool:
        """A file may have been edited, so its proof is repeated once before a controller relies on it."""
        return not self._from_file or self.verify()

    def __getstate__(self) -> dict[str, object]:
        # The verdict on a file goes along, so that no worker of a batch has to repeat the proof.
        return {
            "fields": to_fields(self._claim, self._findings),
            "from_file": self._from_file,
            "genuine": vars(self).get("_is_genuine"),
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        if "fields" not in state:  # Older pickles hold the attributes themselves.
            super().__setstate__(state)
            return
        fields = cast(Fields, state["fields"])
        if fields["version"] > VERSION:
            raise ValueError("this certificate was pickled by a newer flexmpc_casadi; upgrade the package")
        Certificate.__init__(self, *from_fields(fields), from_file=bool(state["from_file"]))
        if state["genuine"] is not None:
            self._set(_is_genuine=state["genuine"])

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        preview = "" if self.preview is None else f", preview={self.preview}"
        return f"Certificate(holds={self.holds}, ratio={self.ratio:.6g}, covers={self.covers!r}{preview})"

    def __str__(self) -> str:
        return summary(self, self._claim, self._peaks is not None, why_no_level(self))


def load_certificate(path: PathLike) -> Certificate:
    """Read what ``Certificate.save`` wrote. Call ``verify()`` on the result to repeat the proof."""
    return Certificate(*json_files.read(path), from_file=True)


def _rates(claim: Claim) -> tuple[float, float]:
    """The decay and the overshoot."""
    order, envelope = len(claim.weights), claim.envelope
    decay, peak = (1 - claim.epsilon) ** (1 / order), overshoot(claim.weights, claim.epsilon)
    if envelope is None:
        return decay, peak
    decay = max(claim.contraction ** (2 / order), envelope.decay**2 if envelope.gain else 0.0)
    return decay, max(envelope.gain**2 / (1 - claim.epsilon), 1) * peak / decay**order


def why_no_level(certificate: Certificate, limits: Limits | None = None) -> str | None:
    """For a certificate that holds: why it proves no level about the origin, if that is so.

    `limits` are its own rows with other bounds.
    """
    claim, peaks = certificate._claim, certificate._peaks
    if (limits := limits or claim.limits) is None or (peaks and peaks.levels(limits.bounds).min() > 0):
        return None
    place = "violates the constraints" if (limits.bounds < 0).any() else "lies on a bound"
    never = None if peaks else why_never_a_level(claim.plant, claim.weights, limits)
    return never or f"the origin {place}"


def first_gains(certificate: Certificate) -> Array:
    """For each mode, the first gain of the proof's feedback. At order 1 that is all of it."""
    (tree, gains), plant = certificate._witness, certificate._claim.plant
    by_mode = dict(zip(tree.modes[0].tolist(), gains[0], strict=True))
    return np.array([by_mode.get(mode, np.zeros((plant.p, plant.n))) for mode in range(len(plant.A))])


def limit_peaks(certificate: Certificate) -> Peaks | None:
    """What the levels about all set-points follow from; None if it proves none."""
    return certificate._peaks


def preview_tables(certificate: Certificate) -> Tables | None:
    """What a controller follows under a limited preview; None exactly if `certificate.preview` is."""
    return certificate._findings.tables
