"""Compile C into shared libraries, and keep them in a per-user cache."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import platformdirs

_FLAGS = ("-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math")
_DIGEST_SIZE = hashlib.sha256().digest_size


class CompileUnavailableError(Exception):
    """Why there is no compiled code; the virtual machine runs instead."""


def cache_directory() -> Path:
    """FLEXMPC_CACHE, or the platform's cache folder for this user."""
    chosen = os.environ.get("FLEXMPC_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("flexmpc_casadi")


def compiled_library(code: str, optimisation: Sequence[str] = ("-O2",)) -> Path:
    """The library for `code`: from the cache if an intact one is there, else compiled now."""
    command, identity = _compiler(os.environ.get("CC", ""), os.environ.get("PATH", ""))
    command = (*command, *_FLAGS, *optimisation)
    key = hashlib.sha256("\0".join([code, *command, identity]).encode()).hexdigest()
    library = cache_directory() / f"{key[:40]}.so"
    if not _is_intact(library, key):
        try:
            _compile(code, command, library, key)
        except OSError as error:
            raise CompileUnavailableError(f"cannot write to the cache: {error}") from error
    return library


def load_library(code: str, optimisation: Sequence[str]) -> ctypes.CDLL:
    """Compile if need be, and load."""
    try:
        return ctypes.CDLL(str(compiled_library(code, optimisation)))
    except OSError as error:
        raise CompileUnavailableError(f"cannot load compiled code: {error}") from error


@cache
def _compiler(chosen: str, search_path: str) -> tuple[tuple[str, ...], str]:
    """The command, and the predefined macros, which name its version and the CPU's features."""
    candidates = [shlex.split(chosen)] if chosen.strip() else [["cc"], ["gcc"], ["clang"]]
    for name, *arguments in candidates:
        program = shutil.which(name, path=search_path)
        for tuning in (["-march=native"], ["-mcpu=native"], []) if program else ():
            command = (str(program), *arguments, *tuning)
            try:
                probe = _run([*command, "-dM", "-E", "-x", "c", os.devnull])
            except OSError:
                break
            if probe.returncode == 0:
                return command, "\n".join([platform.machine(), *sorted(probe.stdout.splitlines())])
    raise CompileUnavailableError(f"no working C compiler found{f' (CC={chosen})' if chosen else ''}")


def _run(command: Sequence[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    # The compiler's temporary files stay in the cache too.
    environment = None if folder is None else {**os.environ, "TMPDIR": str(folder)}
    return subprocess.run(
        command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
    )


def _seal(content: bytes, key: str) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_intact(library: Path, key: str) -> bool:
    """Loading a damaged library can crash the process, so each ends in a checksum."""
    try:
        content = library.read_bytes()
    except OSError:
        return False
    return content[-_DIGEST_SIZE:] == _seal(content[:-_DIGEST_SIZE], key)


def _compile(code: str, command: Sequence[str], library: Path, key: str) -> None:
    """Build in a private folder and rename, so that other processes see all or nothing."""
    library.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=library.parent, prefix="build-") as name:
        folder = Path(name)
        (folder / "code.c").write_text(code, encoding="utf-8")
        result = _run([*command, "code.c", "-o", "code.so", "-lm"], folder)
        if result.returncode:
            raise CompileUnavailableError(f"the C compiler failed: {result.stderr.strip()[-400:]}")
        built = folder / "code.so"
        content = built.read_bytes()
        built.write_bytes(content + _seal(content, key))
        built.replace(library)
