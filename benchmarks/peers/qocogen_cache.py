"""Build each QOCOGEN solver once, within a limit on processor time, and keep it."""

from __future__ import annotations

import hashlib
import importlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness.machine import processor_name
from harness.options import RESULTS, build_limit
from scipy import sparse

from .base import UnavailableError
from .cone_program import ConeProgram

CACHE = RESULTS / "qocogen"
# QOCOGEN's own build uses these; CVXPYgen's would leave out the second.
_FLAGS = "-O3 -march=native"


def build_once(program: ConeProgram) -> tuple[str, float]:
    """The name of the built package and the processor time that it took.

    Running out of time is remembered, and rules out every solver that is at least as large.
    """
    problem = {key: getattr(program, key) for key in ("P", "A", "G", "orthant", "cones")}
    problem["weighs_hessian"] = bool(program.case.state_l1)
    name = f"solver{_fingerprint(problem)}"
    built_file, given_up_file = CACHE / f"{name}.json", CACHE / "given_up.json"
    if built_file.exists():
        return name, json.loads(built_file.read_text())["seconds"]

    work, limit = factorisation_work(program), build_limit()
    _require_prospect(work, limit)
    given_up = json.loads(given_up_file.read_text()) if given_up_file.exists() else []
    attempt = next((old for old in given_up if old["work"] <= work and old["limit"] >= limit), None)
    if attempt is None:
        if (seconds := _build(name, problem, limit)) is not None:
            built_file.write_text(json.dumps({"seconds": seconds, "work": work}))
            return name, seconds
        attempt = {"work": work, "limit": limit}
        given_up_file.write_text(json.dumps([*given_up, attempt]))
    raise UnavailableError(
        f"needs {work:,} unrolled multiplications per factorisation, and a build with "
        f"{attempt['work']:,} was given up after {attempt['limit']:g} s"
    )


def factorisation_work(program: ConeProgram) -> int:
    """The multiplications in one factorisation of the KKT matrix, in which each cone is a dense block."""
    import qdldl

    P, A, G = program.P, program.A, program.G
    cones = sparse.block_diag([sparse.identity(program.orthant), *(np.ones((q, q)) for q in program.cones)])
    pattern = sparse.bmat([[P, A.T, G.T], [None, sparse.identity(A.shape[0]), None], [None, None, cones]])
    dominant = sparse.triu(abs(pattern)) + 1e6 * sparse.identity(pattern.shape[0])
    factor = qdldl.Solver(dominant.tocsc(), upper=True).factors()[0]
    return int(np.sum(np.diff(factor.tocsc().indptr).astype(np.int64) ** 2))


def _require_prospect(work: int, limit: float) -> None:
    """Do not start a build that, in proportion to the largest so far, would take ten times the limit."""
    built = [json.loads(file.read_text()) for file in CACHE.glob("solver*.json")]
    largest = max(built, key=lambda record: record["work"], default=None)
    if largest and largest["seconds"] * work / largest["work"] > 10 * limit:
        raise UnavailableError(
            f"was not built: it needs {work:,} unrolled multiplications per factorisation, "
            f"and a build with {largest['work']:,} took {largest['seconds']:.0f} s"
        )


def _fingerprint(problem: dict[str, Any]) -> str:
    digest = hashlib.sha256(Path(__file__).with_name("qocogen_build.py").read_bytes())
    tools = [version("cvxpygen"), version("qocogen"), sys.version_info[:2], processor_name(), _FLAGS]
    digest.update(repr(tools).encode())
    for part in problem.values():
        # Single precision, so that rounding which differs between runs does not start a new build.
        arrays = [part.indptr, part.indices, part.data] if hasattr(part, "indptr") else [part]
        digest.update(b"".join(np.asarray(array, dtype=np.float32).tobytes() for array in arrays))
    return digest.hexdigest()[:12]


def _build(name: str, problem: dict[str, Any], limit: float) -> float | None:
    """The processor time taken, or None if it passed the limit. Unlike wall time, load does not alter it."""
    CACHE.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-P", str(Path(__file__).with_name("qocogen_build.py")), name]
    log_file, before = CACHE / f"{name}.log", os.times()
    with log_file.open("w") as log, tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"CFLAGS": _FLAGS, "CMAKE_BUILD_PARALLEL_LEVEL": "1", "TMPDIR": scratch}
        build = psutil.Popen(
            command, cwd=CACHE, env=environment, stdin=subprocess.PIPE, stdout=log, stderr=log
        )
        with build.stdin:
            pickle.dump(problem, build.stdin)
        while build.poll() is None:
            with suppress(psutil.NoSuchProcess):  # a step of the build ended just now
                family = [build, *build.children(recursive=True)]
                if sum(sum(process.cpu_times()[:4]) for process in family) > limit:
                    _stop(family)
                    return None
            time.sleep(0.5)
    # CVXPYgen ignores the exit code of the compiler.
    if not list((CACHE / name).glob("cpg_module.*")):
        raise UnavailableError(f"failed to build, see {log_file.relative_to(RESULTS.parent)}")
    importlib.invalidate_caches()
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def _stop(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    processes[0].wait()
