"""The JSON form of a certificate. docs/certificates.md lists its fields."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from ..files import PathLike, as_path, replacing
from ..model.decrease import AverageDecrease, lyapunov_matrix
from ..model.validation import Array, as_array, as_modes, as_positive, as_vector
from .claim import Claim, Findings
from .plant import Limits, Plant
from .switching import ModeGraph

FORMAT = "flexmpc_casadi certificate"
VERSION = 1


def write(path: PathLike, claim: Claim, findings: Findings) -> None:
    plant, graph, limits = claim.plant, claim.plant.graph, claim.limits
    fields = {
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
        "constraints": None if limits is None else vars(limits),
        "ratio": None if findings.ratio == np.inf else findings.ratio,
        "worst_modes": findings.worst_modes,
        "worst_state": findings.worst_state,
        "level": None if findings.level == np.inf else findings.level,
        "penalties": findings.penalties,
    }
    lines = (
        f'  "{key}": {json.dumps(value, default=np.ndarray.tolist, allow_nan=False)}'
        for key, value in fields.items()
    )
    with replacing(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read(path: PathLike) -> tuple[Claim, Findings]:
    file_path = as_path(path)
    try:
        # Given bytes, json detects UTF-16 and byte-order marks.
        fields = json.loads(file_path.read_bytes())
    except ValueError as error:
        raise ValueError(f"path: {path} is not valid JSON ({error}); save the certificate again") from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(f"path: {path} is not a certificate; give a file that Certificate.save wrote")
    if fields.get("version") != VERSION:
        raise ValueError(
            f"path: {path} has format version {fields.get('version')!r}, and this release reads only the "
            f"number {VERSION}; upgrade flexmpc_casadi or certify again"
        )
    try:
        claim = _read_claim(fields)
        return claim, _read_findings(fields, claim)
    except (KeyError, TypeError, ValueError) as error:
        problem = f"the field {error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"path: {path} is damaged: {problem}. Certify and save again") from None


def _read_claim(fields: dict[str, Any]) -> Claim:
    B = as_array(fields["B"], "B")
    if B.ndim != 3:
        raise ValueError(f"B must have shape (modes, n, p), got {B.shape}")
    n_modes, n, p = B.shape
    plant = Plant(
        _shaped(fields, "A", n_modes, n, n),
        B,
        _read_graph(fields["switching"], n_modes),
        None if fields["gains"] is None else _shaped(fields, "gains", n_modes, p, n),
        _flag(fields, "local"),
    )
    epsilon = as_positive(fields["epsilon"], "epsilon")
    decrease = AverageDecrease(weights=fields["weights"], epsilon=epsilon, P=_shaped(fields, "P", n, n))
    plant.require_order(decrease.order)
    limits = None
    if (stated := fields["constraints"]) is not None:
        bounds = as_vector(stated["bounds"], "bounds")
        limits = Limits(_shaped(stated, "rows", len(bounds), n + 2 * p), bounds, _flag(stated, "functions"))
    return Claim(plant, decrease.weights, epsilon, lyapunov_matrix(decrease, n), limits)


def _read_graph(fields: dict[str, Any], n_modes: int) -> ModeGraph:
    modes = tuple(as_modes(fields["modes"], "modes", n_modes).tolist())
    successors = tuple(tuple(as_modes(to, "successors", len(modes)).tolist()) for to in fields["successors"])
    if len(successors) != len(modes):
        raise ValueError(f"successors must have {len(modes)} entries, got {len(successors)}")
    description = fields["description"]
    if not (isinstance(description, str) and description.strip() and description.isascii()):
        raise ValueError(f"description must name the switching in ASCII text, got {description!a}")
    return ModeGraph(description.strip(), modes, successors)


def _read_findings(fields: dict[str, Any], claim: Claim) -> Findings:
    ratio, level = (
        np.inf if fields[key] is None else _shaped(fields, key).item() for key in ("ratio", "level")
    )
    penalties = None
    if fields["penalties"] is not None and claim.limits is not None:
        penalties = _shaped(fields, "penalties", len(claim.limits.bounds))
        if (penalties < 0).any():
            raise ValueError("penalties must not be negative")
    modes = as_modes(fields["worst_modes"], "worst_modes", len(claim.plant.A))
    return Findings(ratio, modes, _shaped(fields, "worst_state", claim.plant.n), level, penalties)


def _shaped(fields: dict[str, Any], key: str, *shape: int) -> Array:
    array = as_array(fields[key], key)
    # JSON cannot tell the shape of an empty array.
    if array.shape != shape and (array.size or 0 not in shape):
        raise ValueError(f"{key} must have shape {shape}, got {array.shape}")
    return array.reshape(shape)


def _flag(fields: dict[str, Any], key: str) -> bool:
    if not isinstance(fields[key], bool):
        raise ValueError(f"{key} must be true or false, got {fields[key]!r}")
    return fields[key]
