"""A certificate as plain, versioned data, for files and pickles. docs/certificates.md lists the fields."""

from __future__ import annotations

from typing import TypedDict

import numpy as np

from ..model.validation import Array
from .claim import Claim, Findings
from .plant import Limits, Plant
from .switching import Indices, ModeGraph

FORMAT = "flexmpc_casadi certificate"
VERSION = 2


class SwitchingFields(TypedDict):
    description: str
    modes: tuple[int, ...]
    successors: tuple[tuple[int, ...], ...]


class ConstraintFields(TypedDict):
    rows: Array
    bounds: Array
    functions: bool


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


def to_fields(claim: Claim, findings: Findings) -> Fields:
    plant, graph = claim.plant, claim.plant.graph
    constraints = None
    if (limits := claim.limits) is not None:
        constraints = ConstraintFields(rows=limits.rows, bounds=limits.bounds, functions=limits.functions)
    return {
        "format": FORMAT,
        "version": VERSION,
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


def from_fields(fields: Fields) -> tuple[Claim, Findings]:
    """The exact inverse of `to_fields`. It checks nothing, since checks also round and rescale."""
    plant = Plant(
        fields["A"], fields["B"], ModeGraph(**fields["switching"]), fields["gains"], fields["local"]
    )
    limits = None if fields["constraints"] is None else Limits(**fields["constraints"])
    ratio, level = (np.inf if value is None else value for value in (fields["ratio"], fields["level"]))
    return (
        Claim(plant, fields["weights"], fields["epsilon"], fields["P"], limits, fields["reach"]),
        Findings(ratio, fields["worst_modes"], fields["worst_state"], level, fields["penalties"]),
    )
