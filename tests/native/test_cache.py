import os
import re
import shutil
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from flexmpc_casadi import paper
from flexmpc_casadi.native import processor, unavailable
from flexmpc_casadi.native.cache import compiled_library, load_library
from flexmpc_casadi.native.unavailable import CompileUnavailableError

CODE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXMPC_CACHE", str(tmp_path / "a cache"))
    monkeypatch.setattr(unavailable, "_warned", threading.Event())
    return tmp_path / "a cache"


def remove_compilers(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "/nowhere")
    monkeypatch.setitem(sys.modules, "ziglang", None)


def assert_refused(reason):
    with pytest.warns(RuntimeWarning, match=reason), pytest.raises(CompileUnavailableError, match=reason):
        load_library(CODE, ["-O2"])


def test_entries_are_reused_and_keyed_by_content_compiler_and_cpu(cache, monkeypatch):
    library = compiled_library(CODE)
    inode = library.stat().st_ino
    assert compiled_library(CODE).stat().st_ino == inode
    others = [compiled_library(CODE + " "), compiled_library(CODE, ["-O0"])]
    # The same command, whose compiler now reports another processor.
    wrapper = cache.parent / "wrapped-cc"
    for index in range(2):
        wrapper.write_text(f'#!/bin/sh\nexec cc -D__PROCESSOR_{index}__ "$@"\n')
        wrapper.chmod(0o755)
        monkeypatch.setenv("CC", str(wrapper))
        monkeypatch.setenv("PATH", os.environ["PATH"] + os.pathsep)
        others.append(compiled_library(CODE))
    assert len({library, *others}) == 5 == len(list(cache.iterdir()))


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:999] + b"?" + b[1000:]]
)
def test_damaged_entry_is_compiled_again(damage, cache):
    library = compiled_library(CODE)
    whole = library.read_bytes()
    library.write_bytes(damage(whole))
    assert load_library(CODE, ["-O2"]).answer() == 42
    assert library.read_bytes() == whole


def test_concurrent_first_uses_share_one_entry_and_write_nowhere_else(cache, tmp_path):
    script = (
        "from flexmpc_casadi import paper; m = paper.problem2().controller(); "
        "print(m.backend, m.solve([4, 5]).cost)"
    )
    processes = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, cwd=tmp_path)
        for _ in range(3)
    ]
    for process in processes:
        assert process.communicate()[0].startswith("compiled 748.251")
    assert len(list(cache.iterdir())) == 1
    assert list(tmp_path.iterdir()) == [cache]


@pytest.mark.parametrize(
    ("fault", "reason", "cure"),
    [
        ("no compiler", "no working C compiler", "pip install ziglang"),
        ("CC=no-such-compiler", "no working C compiler", "Correct CC"),
        ("CC=cc 'unclosed", "no working C compiler", "Correct CC"),
        ("CC=cc -lno_such_library", "compiler failed", "Correct CC"),
        ("no cache", "cannot write", "FLEXMPC_CACHE"),
        ("open cache", "can be written by all users", "FLEXMPC_CACHE"),
    ],
)
def test_virtual_machine_takes_over_and_warns_once(fault, reason, cure, cache, monkeypatch, capfd):
    if fault == "no compiler":
        remove_compilers(monkeypatch)
    elif fault == "no cache":
        cache.write_text("a file where the folder should be")
    elif fault == "open cache":
        cache.mkdir()
        cache.chmod(0o1777)
    else:
        monkeypatch.setenv(*fault.split("="))
    with pytest.warns(RuntimeWarning, match=f"{reason}.*{cure}.*compile=False") as caught:
        mpc = paper.problem2().controller()
        paper.problem2().controller()
    assert [warning.filename for warning in caught] == [__file__]
    assert mpc.backend.startswith("virtual machine")
    assert reason in mpc.backend
    run = mpc.simulate([4, 5], 9)
    assert run.plan_steps.tolist() == [1, 1, 1, 1, 2, 3]
    assert set(run.solvers) == {"riccati"}
    assert capfd.readouterr() == ("", "")


def test_only_those_who_want_compiled_code_are_warned(cache, monkeypatch, recwarn):
    remove_compilers(monkeypatch)
    paper.problem2().controller(compile=False)
    paper.problem2().controller(solver="ipopt")
    assert not recwarn
    assert not cache.exists()
    with pytest.warns(RuntimeWarning, match="no working C compiler"):
        paper.problem2().controller(solver="ipopt", compile=True)


def test_workers_of_a_batch_do_not_repeat_the_warning(cache):
    script = (
        "import flexmpc_casadi as fm; from flexmpc_casadi import paper; "
        "print(len(fm.simulate_batch(paper.problem2().controller(), [[4, 5]], 1, workers=2)[0].inputs))"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"CC": "missing"}, capture_output=True, text=True
    )
    assert (result.stdout, result.stderr.count("not compiled")) == ("1\n", 1)


def test_filled_cache_serves_without_a_compiler(cache, monkeypatch, recwarn):
    compiled_library(CODE)
    remove_compilers(monkeypatch)
    assert load_library(CODE, ["-O2"]).answer() == 42
    monkeypatch.setenv("CC", "/bin/false")
    assert load_library(CODE, ["-O2"]).answer() == 42
    assert not recwarn


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/cpuinfo")
@pytest.mark.parametrize(("flags", "is_served"), [("avx2 sse2", True), ("sse2", False)])
def test_code_for_other_processor_features_is_not_loaded(flags, is_served, cache, tmp_path, monkeypatch):
    cpuinfo = tmp_path / "cpuinfo"
    monkeypatch.setattr(processor, "_CPUINFO", cpuinfo)
    monkeypatch.setattr(
        "flexmpc_casadi.native.cache.processor_identity", processor.processor_identity.__wrapped__
    )
    cpuinfo.write_text("cpu MHz\t: 2000\nflags\t: sse2 avx2\n" * 2)
    library = compiled_library(CODE)
    cpuinfo.write_text(f"cpu MHz\t: 3000\nflags\t: {flags}\n")
    remove_compilers(monkeypatch)
    if is_served:
        assert compiled_library(CODE) == library
    else:
        assert_refused("no working C compiler")


def test_zig_takes_over_from_a_broken_compiler_and_writes_only_to_the_cache(
    zig, cache, tmp_path, monkeypatch
):
    home = tmp_path / "home"
    home.mkdir()
    for name in ("HOME", "XDG_CACHE_HOME", "TMPDIR", "ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.chdir(home)
    # It preprocesses but cannot link, like a GCC without the C library's files.
    (tmp_path / "cc").write_text(
        f'#!/bin/sh\nPATH=/usr/bin exec {shutil.which("cc")} -lno_such_library "$@"\n'
    )
    (tmp_path / "cc").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    mpc = paper.problem2().controller()
    assert mpc.backend == "compiled"
    assert mpc.simulate([4, 5], 9).plan_steps.tolist() == [1, 1, 1, 1, 2, 3]
    assert mpc.solve([4, 5]).cost == pytest.approx(748.251, abs=1e-3)
    assert not list(home.iterdir())
    assert sorted(path.suffix or path.name for path in cache.iterdir()) == [".so", "zig"]


def test_library_is_stored_as_the_linker_left_it(cache, tmp_path, monkeypatch):
    """On macOS a library ends in its signature."""
    wrapper = tmp_path / "copying-cc"
    wrapper.write_text(f'#!/bin/sh\ncc "$@" && if [ -f code.so ]; then cp code.so "{tmp_path}"; fi\n')
    wrapper.chmod(0o700)
    monkeypatch.setenv("CC", str(wrapper))
    assert compiled_library(CODE).read_bytes() == (tmp_path / "code.so").read_bytes()


@pytest.mark.parametrize("place", ["library", "cache", "zig", "above"])
@pytest.mark.parametrize("fault", ["all users", "a group of users", "another user"])
def test_what_others_can_write_is_refused(place, fault, cache, monkeypatch):
    library = compiled_library(CODE)
    (cache / "zig").mkdir(mode=0o700)
    path = {"library": library, "cache": cache, "zig": cache / "zig", "above": cache.parent}[place]
    if fault == "another user":
        if os.geteuid():
            pytest.skip("only root can give a file away")
        os.chown(path, 12345, -1)
    else:
        path.chmod(0o757 if fault == "all users" else 0o775)
        monkeypatch.setattr("grp.getgrgid", lambda _: SimpleNamespace(gr_name="staff", gr_mem=[]))
    assert_refused(f"{re.escape(str(path))} [a-z ]+ {fault}")


def test_link_does_not_hide_an_open_folder(cache, tmp_path):
    (tmp_path / "open" / "own").mkdir(parents=True, mode=0o700)
    (tmp_path / "open").chmod(0o777)
    cache.symlink_to(tmp_path / "open" / "own")
    assert_refused("open can be written by all users")


@pytest.mark.parametrize("other", [None, "member", "access list"])
def test_group_may_write_if_it_is_the_user_alone(other, cache, monkeypatch):
    library = compiled_library(CODE)
    cache.chmod(0o775)
    os.chown(cache, -1, os.getegid() or 12345)
    group = SimpleNamespace(gr_name="ada", gr_mem=["bob"] if other == "member" else [])
    monkeypatch.setattr("grp.getgrgid", lambda _: group)
    monkeypatch.setattr("pwd.getpwuid", lambda _: SimpleNamespace(pw_name="ada"))
    monkeypatch.setattr("os.listxattr", lambda _: ["system.posix_acl_access"] * (other == "access list"))
    if other:
        assert_refused("a group of users")
    else:
        assert compiled_library(CODE) == library


def test_new_cache_is_private_whatever_the_umask(cache, monkeypatch):
    monkeypatch.setenv("FLEXMPC_CACHE", str(cache / "deeper"))
    before = os.umask(0)
    try:
        assert compiled_library(CODE) == compiled_library(CODE)
    finally:
        os.umask(before)
    assert not any(path.stat().st_mode & 0o022 for path in (cache, *cache.rglob("*")))
