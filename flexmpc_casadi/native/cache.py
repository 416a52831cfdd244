"""Shared libraries for C code, kept in a per-user cache.

An entry is named KEY-COMPILER-CHECKSUM. The key stands for the code and the processor, so a machine
without a compiler finds its entries too. The checksum is not in the file, whose signature on macOS
must be its last part.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from .compiler import ZIG_FOLDER, Compiler, compilers, no_compiler, target_of
from .permissions import require_private
from .processor import processor_identity
from .unavailable import CompileUnavailableError, warn_once

__all__ = ["CompileUnavailableError", "cache_directory", "compiled_library", "load_library"]

_TARGET = target_of(sys.platform)


def cache_directory() -> Path:
    """FLEXMPC_CACHE, or the platform's cache folder for this user."""
    chosen = os.environ.get("FLEXMPC_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("flexmpc_casadi")


def compiled_library(code: str, optimisation: Sequence[str] = ("-O2",)) -> Path:
    """The library for `code`: from the cache if an intact one is there, else compiled now."""
    with _warning_of_failure(), _blaming_the_folder("cannot write to the cache"):
        folder = cache_directory()
        _make_folder(folder)
        folder = require_private(folder)
        if (folder / ZIG_FOLDER).exists():
            require_private(folder / ZIG_FOLDER)
        key = _digest("\0".join([code, *optimisation, *_TARGET.options, processor_identity()]).encode())
        try:
            return _own_entry(code, optimisation, folder, key)
        except (CompileUnavailableError, OSError):
            # What any compiler has built for this processor will do.
            if library := _intact_entry(folder, key):
                return library
            raise


def load_library(code: str, optimisation: Sequence[str]) -> ctypes.CDLL:
    """Compile if need be, and load."""
    with _warning_of_failure(), _blaming_the_folder("cannot load compiled code"):
        return ctypes.CDLL(str(compiled_library(code, optimisation)))


@contextmanager
def _blaming_the_folder(reason: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = "Set FLEXMPC_CACHE to a folder where you can write and run programs."
        raise CompileUnavailableError(f"{reason}: {error}", cure) from error


@contextmanager
def _warning_of_failure() -> Iterator[None]:
    try:
        yield
    except CompileUnavailableError as error:
        warn_once(error)
        raise


def _make_folder(folder: Path) -> None:
    """Unlike ``mkdir(parents=True)``, this keeps new parents private too."""
    for part in (*reversed(folder.parents), folder):
        if not part.is_dir():
            part.mkdir(mode=0o700, exist_ok=True)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _own_entry(code: str, optimisation: Sequence[str], folder: Path, key: str) -> Path:
    """By the first compiler that can build it: one may run, yet lack its headers or its linker."""
    failures = []
    for compiler in compilers(folder):
        stem = f"{key}-{_digest(repr(compiler).encode())}"
        if library := _intact_entry(folder, stem):
            return library
        try:
            return _new_entry(compiler, code, optimisation, folder, stem)
        except CompileUnavailableError as failure:
            failures.append(failure)
    raise failures[0] if failures else no_compiler()


def _intact_entry(folder: Path, prefix: str) -> Path | None:
    """Loading a damaged library can crash the process, so each is held against its checksum."""
    for entry in sorted(folder.glob(f"{prefix}-*{_TARGET.suffix}")):
        with suppress(OSError):
            library = require_private(entry)
            if entry.stem.endswith(_digest(library.read_bytes())):
                return library
    return None


def _new_entry(compiler: Compiler, code: str, optimisation: Sequence[str], folder: Path, stem: str) -> Path:
    """Built elsewhere and renamed, so that other processes see all or nothing."""
    with compiler.built(code, optimisation, _TARGET, folder) as built:
        built.chmod(0o755)
        return built.replace(folder / f"{stem}-{_digest(built.read_bytes())}{_TARGET.suffix}")
