"""Runs as versioned .npz files, with no pickle."""

from __future__ import annotations

import dataclasses
from typing import Any, BinaryIO

import numpy as np

from ..files import PathLike, as_path, replacing
from .run import Run

FORMAT = "flexmpc_casadi.Run"
VERSION = 2

# The type of each entry, and the size that each of its axes has.
_LAYOUT: dict[str, tuple[type, tuple[str, ...]]] = {
    "states": (np.float64, ("samples", "n")),
    "inputs": (np.float64, ("steps", "p")),
    "solve_instants": (np.int64, ("solves",)),
    "plan_steps": (np.int64, ("solves",)),
    "solve_times": (np.float64, ("solves",)),
    "iterations": (np.int64, ("solves",)),
    "costs": (np.float64, ("solves",)),
    "statuses": (np.str_, ("solves",)),
    "solvers": (np.str_, ("solves",)),
    "state_names": (np.str_, ("n",)),
    "input_names": (np.str_, ("p",)),
    "lyapunov": (np.float64, ("samples",)),
    "references": (np.float64, ("samples", "n")),
    "modes": (np.int64, ("steps",)),
    "dt": (np.float64, ()),
    "u_min": (np.float64, ("p",)),
    "u_max": (np.float64, ("p",)),
    "x_min": (np.float64, ("n",)),
    "x_max": (np.float64, ("n",)),
    # Since version 2.
    "missed_promises": (np.int64, ("misses",)),
}
_REQUIRED = [field.name for field in dataclasses.fields(Run) if field.default is dataclasses.MISSING]
_ZIP_SIGNATURE = b"PK"


def run_arrays(run: Run) -> dict[str, np.ndarray]:
    """Each attribute that is not None, as an array of its stored type."""
    values = {name: getattr(run, name) for name in _LAYOUT}
    return {name: np.asarray(value, _LAYOUT[name][0]) for name, value in values.items() if value is not None}


def save_run(run: Run, path: PathLike) -> None:
    """Write `run` to exactly `path`."""
    arrays: dict[str, Any] = run_arrays(run)
    if fault := _fault(arrays):
        raise ValueError(f"this run could not be loaded again: {fault}; keep its arrays consistent")
    with replacing(path) as file:
        # The version goes last, so that an archive whose index is cut short cannot pass for whole.
        np.savez_compressed(file, format=FORMAT, **arrays, version=VERSION)


def load_run(path: PathLike) -> Run:
    """Read a run that ``Run.save`` wrote. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved run, or comes from a newer version of the package.
    """
    file_path = as_path(path)
    with file_path.open("rb") as file:
        try:
            entries = _read_entries(file)
        except Exception as error:
            # zipfile, zlib and NumPy's header parser each fail with exceptions of their own.
            raise _damaged(path, str(error) or type(error).__name__) from error
    if str(entries.pop("format", None)) != FORMAT:
        raise ValueError(f"path: {path} is not a saved run; give a file that Run.save wrote")
    version = entries.pop("version", np.zeros(0))
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise _damaged(path, "it has no valid version")
    if version > VERSION:
        raise ValueError(
            f"path: {path} has format version {version}, and this package reads up to {VERSION}; "
            "upgrade flexmpc_casadi"
        )
    if fault := _fault(entries):
        raise _damaged(path, fault)
    # The layout has vouched for the type of each entry.
    fields: dict[str, Any] = entries | {
        name: tuple(entries[name].tolist()) for name in ("state_names", "input_names")
    }
    if "dt" in entries:
        fields["dt"] = float(entries["dt"])
    return Run(**fields)


def _read_entries(file: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays of a saved run. Of any other file, no more than it takes to tell."""
    if not _ZIP_SIGNATURE.startswith(file.read(2)):
        return {}
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        if "format" not in archive.files:
            return {}
        entries = {name: np.asarray(archive[name]) for name in ("format", "version") if name in archive.files}
        if str(entries["format"]) != FORMAT or entries.get("version", np.zeros(0)).tolist() not in range(
            1, VERSION + 1
        ):
            return entries
        if (broken := archive.zip.testzip()) is not None:
            raise ValueError(f"{broken} fails its checksum")
        return {name: np.asarray(archive[name]) for name in archive.files}


def _fault(arrays: dict[str, np.ndarray]) -> str | None:
    """What keeps `arrays` from being a run, if anything."""
    if missing := [name for name in _REQUIRED if name not in arrays]:
        return f"{missing[0]} is missing"
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        if name not in _LAYOUT:
            return f"the entry {name!r} is unknown"
        kind, axes = _LAYOUT[name]
        if not np.issubdtype(array.dtype, kind) or array.ndim != len(axes):
            return f"{name} is {array.dtype} with {array.ndim} axes, not {kind.__name__} with {len(axes)}"
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=True))
        if array.shape != expected:
            return f"{name} has shape {array.shape}, not {expected}"
    if sizes["samples"] != sizes["steps"] + 1:
        return f"states has {sizes['samples']} rows, which is not one more than inputs"
    for name in ("solve_instants", "missed_promises"):
        if name in arrays and ((arrays[name] < 0) | (arrays[name] > sizes["steps"])).any():
            return f"{name} lie outside the run"
    if not 0 < arrays.get("dt", 1.0) < np.inf:
        return "dt is not a positive number"
    return None


def _damaged(path: PathLike, reason: str) -> ValueError:
    return ValueError(f"path: {path} is damaged ({reason}); restore it from a copy or save the run again")
