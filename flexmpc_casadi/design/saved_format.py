"""A certificate as plain, versioned data, for files and pickles. docs/certificates.md lists the fields."""

from __future__ import annotations

from dataclasses import asdict
from typing import NotRequired, TypedDict, cast

import numpy as np

from ..model.validation import Array
from .claim import Claim, Findings
from .envelope import Envelope
from .plant import Limits, Plant
from .preview_proof import Tables
from .switching import Indices, ModeGraph

FORMAT = "flexmpc_casadi certificate"
VERSION = 4


class SwitchingFields(TypedDict):
    description: str
    modes: tuple[int, ...]
    successors: tuple[tuple[int, ...], ...]


class ConstraintFields(TypedDict):
    rows: Array
    bounds: Array
    functions: bool


class EnvelopeFields(TypedDict):
    gain: float
    decay: float
    is_needed: bool


class Fields(TypedDict):
    """A `ratio` or `level` of None is infinite, which JSON cannot say."""

    format: str
    version: int
    A: Array
    B: Array
    local: bool
    gains: Array | None
    switching: SwitchingFields
    weights: Array
    epsilon: float
    P: Array
    constraints: ConstraintFields | None
    ratio: float | None
    worst_modes: Indices
    worst_state: Array
    level: float | None
    penalties: Array | None
    reach: int
    preview: NotRequired[int]
    S: NotRequired[Array]
    K: NotRequired[Array]
    is_designed: NotRequired[bool]
    envelope: NotRequired[EnvelopeFields | None]


def _version_for(claim: Claim) -> int:
    """The lowest that can hold the certificate, so that earlier releases read as many as they can."""
    if claim.is_designed or claim.is_semidefinite:
        return 4
    return 2 if claim.plant.preview is None else 3


def to_fields(claim: Claim, findings: Findings) -> Fields:
    plant, graph = claim.plant, claim.plant.graph
    constraints = None
    if (limits := claim.limits) is not None:
        constraints = ConstraintFields(rows=limits.rows, bounds=limits.bounds, functions=limits.functions)
    fields: Fields = {
        "format": FORMAT,
        "version": _version_for(claim),
        "A": plant.A,
        "B": plant.B,
        "local": plant.local,
        "gains": plant.gains,
        "switching": {"description": graph.description, "modes": graph.modes, "successors": graph.successors},
        "weights": claim.weights,
        "epsilon": claim.epsilon,
        "P": claim.P,
        "constraints": constraints,
        "ratio": None if findings.ratio == np.inf else findings.ratio,
        "worst_modes": findings.worst_modes,
        "worst_state": findings.worst_state,
        "level": None if findings.level == np.inf else findings.level,
        "penalties": findings.penalties,
        "reach": claim.reach,
    }
    if plant.preview is not None and (tables := findings.tables) is not None:
        fields.update({"preview": plant.preview, "S": tables.S, "K": tables.K})
    if fields["version"] == 4:
        fields["is_designed"] = claim.is_designed
        fields["envelope"] = cast(EnvelopeFields, asdict(claim.envelope)) if claim.envelope else None
    return fields


def from_fields(fields: Fields) -> tuple[Claim, Findings]:
    """The exact inverse of `to_fields`. It checks nothing, since checks also round and rescale."""
    graph, preview = ModeGraph(**fields["switching"]), fields.get("preview")
    plant = Plant(fields["A"], fields["B"], graph, fields["gains"], fields["local"], preview)
    tables = None if preview is None else Tables(plant.automaton, fields["S"], fields["K"])
    limits = None if fields["constraints"] is None else Limits(**fields["constraints"])
    envelope = Envelope(**numbers) if (numbers := fields.get("envelope")) else None
    ratio, level = (np.inf if value is None else value for value in (fields["ratio"], fields["level"]))
    return (
        Claim(
            plant,
            fields["weights"],
            fields["epsilon"],
            fields["P"],
            limits,
            fields["reach"],
            fields.get("is_designed", False),
            envelope,
        ),
        Findings(ratio, fields["worst_modes"], fields["worst_state"], level, fields["penalties"], tables),
    )
