"""Other systems, other compilers, and the versions of CasADi that we allow."""

import os
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from flexmpc_casadi import paper
from flexmpc_casadi.native.cache import cache_directory
from flexmpc_casadi.native.compiler import Compiler, split_command, target_of
from flexmpc_casadi.native.library import library_source

# Zig takes a minute to build MinGW's start-up code, so the test links straight to Windows' own libraries.
C_LIBRARIES = [f"-lapi-ms-win-crt-{part}-l1-1-0" for part in ("math", "private", "string")]
WITHOUT_MINGW = ["-nostdlib", "-lkernel32", *C_LIBRARIES]
START_UP = """
int _tls_index;
int DllMainCRTStartup(void) { return 1; }
int _DllMainCRTStartup(void) { return 1; }
"""

BUILT_IN_A_THREAD = """
import threading, time
from flexmpc_casadi import paper

def run_in_thread(target, stack_size):
    threading.stack_size(stack_size)
    thread = threading.Thread(target=target)
    thread.start()
    thread.join()
    time.sleep(0.1)

def build():
    global mpc
    mpc = paper.problem2().controller(solver="ipopt", warm_start=False)
    mpc.solve([4, 5])

# glibc keeps a small stack for later, and with it the thread's variables.
run_in_thread(build, 64 << 20)
run_in_thread(int, 1 << 20)
print(mpc.solve([4, 5]).cost)
"""


@pytest.fixture(scope="module")
def program():
    return paper.problem2().controller(compile=False)._runner.engine.assembly.program


def cross_compiler(zig, triple, *options):
    return Compiler((zig, "cc", "-target", triple, "-fno-sanitize=undefined", "-Wall", "-Werror", *options))


@pytest.mark.parametrize(
    ("system", "triple", "suffix", "start", "processor"),
    [
        ("darwin", "aarch64-macos", ".dylib", b"\xcf\xfa\xed\xfe", (4, b"\x0c\0\0\1")),
        ("linux", "aarch64-linux-gnu", ".so", b"\x7fELF", (18, b"\xb7\0")),
    ],
    ids=["macOS", "ARM Linux"],
)
def test_library_builds_for_arm(system, triple, suffix, start, processor, zig, program):
    # The system's C library alone must do, which also spares zig from building its own runtime.
    compiler = cross_compiler(zig, triple, "-nostdlib", "-lc", *["-Wl,-z,defs"] * (system == "linux"))
    code = library_source(program).code
    with compiler.built(code, ["-O0"], target_of(system), cache_directory()) as library:
        content = library.read_bytes()
    assert library.suffix == suffix
    assert content.startswith(start)
    assert content[processor[0] :].startswith(processor[1])
    assert b"closed_loop\0" in content


def test_library_links_for_windows_and_exports_its_entry_points(zig, program, tmp_path):
    compiler, code = cross_compiler(zig, "x86_64-windows-gnu"), library_source(program).code + START_UP
    (tmp_path / "code.c").write_text(code)
    subprocess.run(
        [*compiler.command, "-O0", "-fno-stack-protector", "-c", "code.c", "-o", "code.obj"],
        cwd=tmp_path,
        check=True,
    )
    target = target_of("win32")
    library = tmp_path / f"code{target.suffix}"
    link = [*compiler.command, "code.obj", "-o", library, *target.options, *WITHOUT_MINGW]
    subprocess.run(link, cwd=tmp_path, check=True)
    assert library.suffix == ".dll"
    # Without debug information, only the tables of imports and exports hold names.
    names = {word.decode("latin-1") for word in library.read_bytes().split(b"\0")}
    assert {"closed_loop", "QueryPerformanceCounter", *(f"{name}_entry" for name in program.entries)} <= names
    assert "DllMainCRTStartup" not in names


@pytest.mark.parametrize(
    ("system", "name", "text", "arguments"),
    [
        ("win32", r"C:\tools\gcc.exe", "{}", ()),
        ("win32", r"C:\Program Files\zig\zig.exe", "{} cc", ("cc",)),
        ("win32", r"C:\Program Files\zig\zig.exe", r'"{}" cc -IC:\include', ("cc", r"-IC:\include")),
        ("win32", r"C:\Users\O'Brien\#1\zig.exe", "{} cc", ("cc",)),
        ("linux", "Bob's  tools", "{}", ()),
        ("linux", "my tools", "{} cc -DNAME='a b'", ("cc", "-DNAME=a b")),
        ("linux", "my tools", "'{}' cc", ("cc",)),
    ],
)
def test_path_in_cc_survives(system, name, text, arguments, tmp_path, monkeypatch):
    (tmp_path / name).touch(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert split_command(text.format(name), system) == (str(tmp_path / name), *arguments)


def test_relative_path_in_cc_works_from_the_build_folder(tmp_path, monkeypatch):
    (tmp_path / "my cc").touch(0o700)
    monkeypatch.chdir(tmp_path)
    assert split_command(shlex.quote("./my cc")) == (str(tmp_path / "my cc"),)


def test_ipopt_outlives_the_thread_that_built_it():
    poisoned = os.environ | {"MALLOC_PERTURB_": "165", "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    output = subprocess.check_output([sys.executable, "-c", BUILT_IN_A_THREAD], env=poisoned, text=True)
    assert float(output) == pytest.approx(748.251, abs=1e-3)


def test_versions_of_casadi_that_crash_there_are_excluded():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (casadi,) = (Requirement(line) for line in project["dependencies"] if line.startswith("casadi"))
    assert list(casadi.specifier.filter(["3.7.2", "3.8.0", "3.8.1", "3.8.2"])) == ["3.7.2", "3.8.2"]
