"""The hardware and the versions that a run was measured with."""

from __future__ import annotations

import os
import platform
import shutil
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import cpuinfo  # comes with pytest-benchmark
import psutil

_PACKAGES = ["flexmpc_casadi", "casadi", "numpy", "scipy", "cvxpy", "clarabel"]
_PEER_PACKAGES = ["daqp", "piqp", "ecos", "qoco", "qocogen", "cvxpygen", "do-mpc"]
_processor = cache(cpuinfo.get_cpu_info)


def processor_name() -> str:
    return _processor().get("brand_raw", platform.machine())


def processor_flags() -> list[str]:
    return _processor().get("flags", [])


def describe_machine() -> dict[str, Any]:
    versions = {"Python": platform.python_version()}
    for package in _PACKAGES + _PEER_PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return {
        "date": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "commit": _first_line("git", "describe", "--always", "--dirty"),
        "processor": processor_name(),
        "cores": os.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30, 1),
        "system": f"{platform.system()} {platform.machine()}",
        "compiler": _first_line("cc", "--version"),
        "load_at_start": round(psutil.getloadavg()[0], 2),
        "versions": versions,
    }


def _first_line(*command: str) -> str:
    if shutil.which(command[0]) is None:
        return "none"
    output = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent, check=False)
    return output.stdout.partition("\n")[0] or "unknown"
