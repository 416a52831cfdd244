"""Certificates as JSON files. A file may have been edited, so every field is checked."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from ..files import PathLike, as_path, replacing
from ..model.decrease import AverageDecrease
from ..model.validation import (
    Array,
    as_array,
    as_integer,
    as_modes,
    as_positive,
    as_vector,
    as_weight,
    brief,
    weight_matrix,
)
from .claim import Claim, Findings
from .plant import MAX_PREVIEW, as_reach
from .saved_format import (
    FORMAT,
    VERSION,
    ConstraintFields,
    EnvelopeFields,
    Fields,
    SwitchingFields,
    from_fields,
    to_fields,
)

# What the json module returns, before any check.
Unchecked = dict[str, Any]


def write(path: PathLike, claim: Claim, findings: Findings) -> None:
    lines = (
        f'  "{key}": {json.dumps(value, default=np.ndarray.tolist, allow_nan=False)}'
        for key, value in to_fields(claim, findings).items()
    )
    with replacing(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read(path: PathLike) -> tuple[Claim, Findings]:
    file_path = as_path(path)
    try:
        # Given bytes, json detects UTF-16 and byte-order marks.
        fields = json.loads(file_path.read_bytes(), object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise ValueError(f"path: {path} is not valid JSON ({error}); save the certificate again") from None
    except RecursionError:
        raise ValueError(
            f"path: {path} is nested too deeply to be a certificate; give a file that Certificate.save wrote"
        ) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"path: {path} is not a certificate; give a file that Certificate.save wrote")
    version = fields.get("version")
    if isinstance(version, bool) or not isinstance(version, int | float):
        raise ValueError(
            f"path: {path} is damaged: version must be a number, got {brief(version)}. Certify and save again"
        )
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"path: {path} has format version {brief(version)}, and this release reads the "
            f"numbers 1 to {VERSION}; upgrade flexmpc_casadi or certify again"
        )
    try:
        claim, findings = from_fields(_checked(fields))
        claim.plant.require_order(len(claim.weights))
        as_reach(claim.reach, claim.plant, claim.limits)
        if (tables := findings.tables) is not None and len(tables.S[0]) != len(tables.automaton):
            raise ValueError(
                f"S and K must have {len(tables.automaton)} nodes for this switching and preview"
            )
        return claim, findings
    except (KeyError, TypeError, ValueError) as error:
        problem = f"the field {error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"path: {path} is damaged: {problem}. Certify and save again") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """json would keep the last of two values, and a reader of the file may see only the first."""
    fields: dict[str, object] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the field {brief(key)} occurs twice")
        fields[key] = value
    return fields


def _checked(fields: Unchecked) -> Fields:
    B = as_array(fields["B"], "B")
    if B.ndim != 3:
        raise ValueError(f"B must have shape (modes, n, p), got {B.shape}")
    n_modes, n, p = B.shape
    epsilon = as_positive(fields["epsilon"], "epsilon")
    decrease = AverageDecrease(weights=fields["weights"], epsilon=epsilon)
    P = weight_matrix(as_weight(_shaped(fields, "P", n, n), "P", definite=fields["version"] < 4), "P", n)
    if not P.any():
        raise ValueError("P is zero")
    constraints = None if fields["constraints"] is None else _checked_constraints(fields["constraints"], n, p)
    has_preview = fields["version"] == 3
    if not has_preview and "preview" in fields:
        raise ValueError(f"version {fields['version']} has no preview")
    has_worst_case = not has_preview or fields["worst_modes"] != []
    checked: Fields = {
        "format": FORMAT,
        "version": VERSION,
        "A": _shaped(fields, "A", n_modes, n, n),
        "B": B,
        "local": _flag(fields, "local"),
        "gains": None if fields["gains"] is None else _shaped(fields, "gains", n_modes, p, n),
        "switching": _checked_switching(fields["switching"], n_modes),
        "weights": decrease.weights,
        "epsilon": epsilon,
        "P": P,
        "constraints": constraints,
        "ratio": None if fields["ratio"] is None else _shaped(fields, "ratio").item(),
        "worst_modes": as_modes(fields["worst_modes"], "worst_modes", n_modes)
        if has_worst_case
        else np.zeros(0, dtype=np.int64),
        "worst_state": _shaped(fields, "worst_state", n if has_worst_case else 0),
        "level": None if fields["level"] is None else _shaped(fields, "level").item(),
        "penalties": _checked_penalties(fields, constraints),
        "reach": 0 if fields["version"] == 1 else as_integer(fields["reach"], "reach", 0),
    }
    if has_preview:
        S = as_array(fields["S"], "S")
        if S.ndim != 4:
            raise ValueError(f"S must have shape (order + 1, nodes, n, n), got {S.shape}")
        checked["preview"] = as_integer(fields["preview"], "preview", 0, MAX_PREVIEW)
        checked["S"] = _shaped(fields, "S", decrease.order + 1, len(S[0]), n, n)
        checked["K"] = _shaped(fields, "K", decrease.order, len(S[0]), p, n)
    if fields["version"] == 4:
        checked["is_designed"] = _flag(fields, "is_designed")
        checked["envelope"] = None if fields["envelope"] is None else _checked_envelope(fields["envelope"])
    return checked


def _checked_envelope(fields: Unchecked) -> EnvelopeFields:
    gain, decay = _shaped(fields, "gain").item(), _shaped(fields, "decay").item()
    if gain < 0 or not 0 < decay < 1:
        raise ValueError("the envelope needs a gain of at least 0 and a decay between 0 and 1")
    return {"gain": gain, "decay": decay, "is_needed": _flag(fields, "is_needed")}


def _checked_switching(fields: Unchecked, n_modes: int) -> SwitchingFields:
    modes = tuple(as_modes(fields["modes"], "modes", n_modes).tolist())
    successors = tuple(tuple(as_modes(to, "successors", len(modes)).tolist()) for to in fields["successors"])
    if len(successors) != len(modes):
        raise ValueError(f"successors must have {len(modes)} entries, got {len(successors)}")
    description = fields["description"]
    if not (isinstance(description, str) and description.strip() and description.isascii()):
        raise ValueError(f"description must name the switching in ASCII text, got {brief(description)}")
    return {"description": description.strip(), "modes": modes, "successors": successors}


def _checked_constraints(fields: Unchecked, n: int, p: int) -> ConstraintFields:
    bounds = as_vector(fields["bounds"], "bounds")
    rows = _shaped(fields, "rows", len(bounds), n + 2 * p)
    return {"rows": rows, "bounds": bounds, "functions": _flag(fields, "functions")}


def _checked_penalties(fields: Unchecked, constraints: ConstraintFields | None) -> Array | None:
    if fields["penalties"] is None or constraints is None:
        return None
    penalties = _shaped(fields, "penalties", len(constraints["bounds"]))
    if (penalties < 0).any():
        raise ValueError("penalties must not be negative")
    return penalties


def _shaped(fields: Unchecked, key: str, *shape: int) -> Array:
    array = as_array(fields[key], key)
    # JSON cannot tell the shape of an empty array.
    if array.shape != shape and (array.size or 0 not in shape):
        raise ValueError(f"{key} must have shape {shape}, got {array.shape}")
    return array.reshape(shape)


def _flag(fields: Unchecked, key: str) -> bool:
    if not isinstance(fields[key], bool):
        raise ValueError(f"{key} must be true or false, got {brief(fields[key])}")
    return fields[key]
