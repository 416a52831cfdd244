import os
import subprocess
import sys

import pytest

from flexmpc_casadi import paper
from flexmpc_casadi.native.cache import compiled_library, load_library

CODE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXMPC_CACHE", str(tmp_path / "a cache"))
    return tmp_path / "a cache"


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


@pytest.mark.parametrize("fault", ["no compiler", "failing compiler", "no cache"])
def test_virtual_machine_takes_over(fault, cache, monkeypatch, capfd):
    if fault == "no cache":
        cache.write_text("a file where the folder should be")
    else:
        monkeypatch.setenv("CC", "no-such-compiler" if fault == "no compiler" else "cc -lno_such_library")
    mpc = paper.problem2().controller()
    reason = {
        "no compiler": "no working C compiler",
        "failing compiler": "compiler failed",
        "no cache": "cannot write",
    }
    assert mpc.backend.startswith("virtual machine")
    assert reason[fault] in mpc.backend
    run = mpc.simulate([4, 5], 9)
    assert run.plan_steps.tolist() == [1, 1, 1, 1, 2, 3]
    assert set(run.solvers) == {"riccati"}
    assert capfd.readouterr() == ("", "")
