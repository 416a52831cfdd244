"""Runs as versioned .npz files, with no pickle."""

from __future__ import annotations

import dataclasses
import io
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from ..files import PathLike, as_path, replacing
from ..model.validation import brief
from .run import Run

FORMAT = "flexmpc_casadi.Run"
VERSION = 4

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
    "outputs": (np.float64, ("samples", "ny")),
    "output_names": (np.str_, ("ny",)),
    "output_references": (np.float64, ("samples", "ny")),
    "y_min": (np.float64, ("ny",)),
    "y_max": (np.float64, ("ny",)),
    "measurements": (np.float64, ("steps", "ny")),
    "estimates": (np.float64, ("steps", "n")),
    "limited_targets": (np.int64, ("limits",)),
    # Since version 3.
    "unexpected_modes": (np.int64, ("strays",)),
    # Since version 4. Each sentence of `why_uncertified` is stored once, and "" stands for None.
    "certified": (np.bool_, ("solves",)),
    "reasons": (np.str_, ("sentences",)),
    "why_uncertified": (np.int64, ("solves",)),
}
# A run is saved as the lowest version that holds it, so that earlier releases read as many as they can.
_SINCE = {"unexpected_modes": 3, "certified": 4, "why_uncertified": 4}
# A bound that changes with the step has this axis in front.
_TABLE_AXIS = {
    **dict.fromkeys(("u_min", "u_max"), "steps"),
    **dict.fromkeys(("x_min", "x_max", "y_min", "y_max"), "samples"),
}
_REQUIRED = [field.name for field in dataclasses.fields(Run) if field.default is dataclasses.MISSING]
_ABOUT_OUTPUTS = [name for name, (_, axes) in _LAYOUT.items() if "ny" in axes]
_NAMES = ("state_names", "input_names", "output_names")
_REASONS = ("reasons", "why_uncertified")
_INSTANTS = ("solve_instants", "missed_promises", "limited_targets", "unexpected_modes")
# No other entry bounds the width of a text: these do, for all names together and for a status or solver.
_MOST_NAME_CHARACTERS, _LONGEST_WORD = 1_000_000, 100
_ZIP_SIGNATURE = b"PK"
# NumPy reads a header of any declared length before it refuses one longer than this.
_HEADER_BYTES = 10_000
_SCALAR_BYTES = 1000


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]


class _Archive:
    """An open .npz file whose arrays can be judged by their headers before they are unpacked."""

    def __init__(self, file: BinaryIO) -> None:
        self._zip = zipfile.ZipFile(file)
        self._members = {member.filename.removesuffix(".npy"): member for member in self._zip.infolist()}
        self.names = list(self._members)

    def header(self, name: str) -> _Header:
        """What a member declares, which agrees with its unpacked size."""
        member = self._members[name]
        # zipfile unpacks the other methods without a limit, however little is asked for.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{brief(name)} is compressed by a method that NumPy does not write")
        with self._zip.open(member) as stream:
            start = io.BytesIO(stream.read(_HEADER_BYTES))
        if not start.getvalue().startswith(npy.MAGIC_PREFIX):
            raise ValueError(f"the entry {brief(name)} is unknown: it is no array")
        read = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read(start)
        if dtype.hasobject:
            raise ValueError(f"{brief(name)} holds a pickle")
        size = start.tell() + math.prod(shape) * dtype.itemsize
        if min(shape, default=0) < 0 or size != member.file_size:
            raise ValueError(f"{brief(name)} does not have the size that its shape {brief(shape)} needs")
        return _Header(shape, dtype)

    def scalar(self, name: str) -> object:
        """The member's value if it is one number or a short text, else None."""
        if name not in self._members or self._members[name].file_size > _SCALAR_BYTES:
            return None
        return None if self.header(name).shape else self.array(name).item()

    def require_checksums(self) -> None:
        """Tests them in little memory."""
        if len(self._members) < len(self._zip.infolist()):
            raise ValueError("an entry occurs twice")
        if (broken := self._zip.testzip()) is not None:
            raise ValueError(f"{broken} fails its checksum")

    def array(self, name: str) -> np.ndarray:
        with self._zip.open(self._members[name]) as stream:
            return npy.read_array(stream, allow_pickle=False)


def run_arrays(run: Run) -> dict[str, np.ndarray]:
    """Each attribute that is not None, as an array of its stored type."""
    values = {name: getattr(run, name) for name in _LAYOUT if name != "reasons"}
    if run.why_uncertified is not None:
        places: dict[str, int] = {}
        values["why_uncertified"] = [
            places.setdefault(text or "", len(places)) for text in run.why_uncertified
        ]
        values["reasons"] = list(places)
    return {name: np.asarray(value, _LAYOUT[name][0]) for name, value in values.items() if value is not None}


def save_run(run: Run, path: PathLike) -> None:
    """Write `run` to exactly `path`."""
    arrays = run_arrays(run)
    headers = {name: _Header(array.shape, array.dtype) for name, array in arrays.items()}
    if fault := _layout_fault(headers) or _value_fault(arrays, len(arrays["inputs"])):
        raise ValueError(f"this run could not be loaded again: {fault}; keep its arrays consistent")
    write: Callable[..., None] = np.savez_compressed
    with replacing(path) as file:
        # The version goes last, so that an archive whose index is cut short cannot pass for whole.
        write(file, format=FORMAT, **arrays, version=max(_SINCE.get(name, 2) for name in arrays))


def load_run(path: PathLike) -> Run:
    """Read a run that ``Run.save`` wrote. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved run, or comes from a newer version of the package.
    """
    with as_path(path).open("rb") as file:
        with _reading(path):
            archive = _Archive(file) if _ZIP_SIGNATURE.startswith(file.read(2)) else None
            is_run = archive is not None and archive.scalar("format") == FORMAT
            version = archive.scalar("version") if archive and is_run else None
        if archive is None or not is_run:
            raise ValueError(f"path: {path} is not a saved run; give a file that Run.save wrote")
        if type(version) is not int or version < 1:
            raise _damaged(path, "it has no valid version")
        if version > VERSION:
            raise ValueError(
                f"path: {path} has format version {version}, and this package reads up to {VERSION}; "
                "upgrade flexmpc_casadi"
            )
        with _reading(path):
            entries = _read_entries(archive)
    fields: dict[str, object] = {
        name: tuple(array.tolist()) if name in _NAMES else array for name, array in entries.items()
    }
    if "reasons" in entries:
        sentences = np.array([text or None for text in entries["reasons"].tolist()], dtype=object)
        fields["why_uncertified"] = sentences[entries["why_uncertified"]]
        del fields["reasons"]
    if "dt" in entries:
        fields["dt"] = float(entries["dt"])
    # The layout has vouched for the type of each entry.
    make: Callable[..., Run] = Run
    return make(**fields)


def _read_entries(archive: _Archive) -> dict[str, np.ndarray]:
    """A small file can unpack to a thousand times its size, so the headers are judged first."""
    headers = {name: archive.header(name) for name in archive.names if name not in ("format", "version")}
    if fault := _layout_fault(headers):
        raise ValueError(fault)
    archive.require_checksums()
    entries = {name: archive.array(name) for name in ("dt", *_INSTANTS, *_REASONS) if name in headers}
    if fault := _value_fault(entries, headers["inputs"].shape[0]):
        raise ValueError(fault)
    return entries | {name: archive.array(name) for name in headers if name not in entries}


def _layout_fault(headers: Mapping[str, _Header]) -> str | None:
    """What keeps arrays of these types and shapes from being a run, if anything."""
    has_outputs = any(name in headers for name in _ABOUT_OUTPUTS)
    required = [*_REQUIRED, "outputs", "output_names"] if has_outputs else _REQUIRED
    required = [*required, *_REASONS] if any(name in headers for name in _REASONS) else required
    if missing := [name for name in required if name not in headers]:
        return f"{missing[0]} is missing"
    sizes: dict[str, int] = {}
    for name, (shape, dtype) in headers.items():
        if name not in _LAYOUT:
            return f"the entry {brief(name)} is unknown"
        kind, axes = _LAYOUT[name]
        if name in _TABLE_AXIS and len(shape) > 1:
            axes = (_TABLE_AXIS[name], *axes)
        if not np.issubdtype(dtype, kind) or len(shape) != len(axes):
            return f"{name} is {dtype} with {len(shape)} axes, not {kind.__name__} with {len(axes)}"
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, shape, strict=True))
        if shape != expected:
            return f"{name} has shape {shape}, not {expected}"
        if kind is np.str_:
            width = max(dtype.itemsize // 4, 1)
            is_word = axes == ("solves",)
            if width > _LONGEST_WORD if is_word else width * shape[0] > _MOST_NAME_CHARACTERS:
                return f"{name} is too large, with {shape[0]} texts of {width} characters"
    if sizes["samples"] != sizes["steps"] + 1:
        return f"states has {sizes['samples']} rows, which is not one more than inputs"
    for name in (*_INSTANTS, "why_uncertified"):
        if name in headers and headers[name].shape[0] > sizes["samples"]:
            return f"{name} has more entries than states has rows"
    return None


def _value_fault(arrays: Mapping[str, np.ndarray], steps: int) -> str | None:
    for name in _INSTANTS:
        if name in arrays and ((arrays[name] < 0) | (arrays[name] > steps)).any():
            return f"{name} lie outside the run"
    if "reasons" in arrays and not np.isin(arrays["why_uncertified"], range(len(arrays["reasons"]))).all():
        return "why_uncertified points beyond the reasons"
    if not 0 < arrays.get("dt", 1.0) < np.inf:
        return "dt is not a positive number"
    return None


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # zipfile, zlib and NumPy's header parser each fail with exceptions of their own.
        raise _damaged(path, str(error) or type(error).__name__) from error


def _damaged(path: PathLike, reason: str) -> ValueError:
    return ValueError(f"path: {path} is damaged ({reason}); restore it from a copy or save the run again")
