"""Find the C compilers of this machine, and run them."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from .unavailable import CompileUnavailableError

# Zig keeps the runtime libraries that it builds on first use in this folder of the cache.
ZIG_FOLDER = "zig"

Command = tuple[str, ...]


@dataclass(frozen=True)
class Target:
    """How an operating system wants a shared library built."""

    suffix: str
    system_options: Command

    @property
    def options(self) -> Command:
        # GCC 12 rewrites some loops to count from address 0, then takes that for a null pointer and drops
        # the whole call. The last of these options keeps it from that conclusion.
        shared = (
            "-shared",
            "-g0",
            "-fno-math-errno",
            "-fno-trapping-math",
            "-fno-delete-null-pointer-checks",
        )
        return (*shared, *self.system_options)


def target_of(system: str) -> Target:
    """For a value of ``sys.platform``."""
    if system == "win32":
        return Target(".dll", ())
    return Target(".dylib" if system == "darwin" else ".so", ("-fPIC", "-lm"))


@dataclass(frozen=True)
class Compiler:
    """A command that takes GCC's options, and its predefined macros, which name its version."""

    command: Command
    macros: str = ""

    @contextmanager
    def built(self, code: str, optimisation: Sequence[str], target: Target, folder: Path) -> Iterator[Path]:
        """The library for `code`, in a temporary folder within `folder`."""
        name = f"code{target.suffix}"
        with _workplace(code, folder) as place:
            result = _run([*self.command, *optimisation, "code.c", "-o", name, *target.options], place)
            if result.returncode or not (place / name).is_file():
                report = " ".join(result.stderr.split())[-400:]
                raise CompileUnavailableError(f"the C compiler failed: {report}", _cure())
            yield place / name


def compilers(folder: Path) -> Iterator[Compiler]:
    """The one that CC names, else all that are installed, best first. They write only within `folder`."""
    for command in _commands():
        if compiler := _tuned(command, folder, os.environ.get("PATH")):
            yield compiler


def no_compiler() -> CompileUnavailableError:
    return CompileUnavailableError(
        f"no working C compiler found{f' (CC={_chosen()})' if _chosen() else ''}", _cure()
    )


def zig_command() -> Command | None:
    """Of the package ziglang, if it is installed."""
    spec = find_spec("ziglang")
    program = spec and spec.origin and shutil.which("zig", path=str(Path(spec.origin).parent))
    return (program, "cc") if program else None


def split_command(text: str, system: str = sys.platform) -> Command | None:
    """The program that `text` starts with, and its arguments. The program's path needs no quotes."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if system == "win32":
        lexer.escape, lexer.quotes = "", '"'
    try:
        words = list(lexer)
    except ValueError:
        words = []
    readings = [(text, []), *((" ".join(words[:end]), words[end:]) for end in range(len(words), 0, -1))]
    for name, arguments in readings:
        if program := shutil.which(name):
            return (str(Path(program).absolute()), *arguments)
    return None


def _chosen() -> str:
    return os.environ.get("CC", "").strip()


def _cure() -> str:
    if _chosen():
        return "Correct CC, or unset it; `pip install ziglang` gives a compiler that needs no CC."
    if zig_command():
        return "Install GCC or Clang, or name a working compiler in CC."
    return "Run `pip install ziglang`, which is the extra [compiler], or install GCC or Clang."


def _commands() -> Iterator[Command]:
    if _chosen():
        return filter(None, [split_command(_chosen())])
    return filter(None, [*map(split_command, ("cc", "gcc", "clang")), zig_command()])


@cache
def _tuned(command: Command, folder: Path, search_path: str | None) -> Compiler | None:
    """With its option for this processor, or None if it does not run. A wrapper may follow `search_path`."""
    with _workplace("", folder) as place:
        for tuning in (["-march=native"], ["-mcpu=native"], []):
            probe = _run([*command, *tuning, "-dM", "-E", "code.c"], place)
            if probe.returncode == 0:
                return Compiler((*command, *tuning), "\n".join(sorted(probe.stdout.splitlines())))
    return None


@contextmanager
def _workplace(code: str, folder: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=folder, prefix="build-") as name:
        Path(name, "code.c").write_text(code, encoding="utf-8")
        yield Path(name)


def _run(command: Sequence[str], place: Path) -> subprocess.CompletedProcess[str]:
    # All that the compiler writes stays in the cache, and is the user's alone.
    folders = dict.fromkeys(("TMPDIR", "TMP", "TEMP", "ZIG_LOCAL_CACHE_DIR"), str(place))
    folders["ZIG_GLOBAL_CACHE_DIR"] = str(place.parent / ZIG_FOLDER)
    try:
        return subprocess.run(
            command,
            cwd=place,
            env=os.environ | folders,
            umask=0o077,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
