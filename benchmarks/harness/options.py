"""What can be set from outside, through environment variables so that child processes see it too."""

from __future__ import annotations

import os
from pathlib import Path

RESULTS = Path(__file__).resolve().parents[2] / "bench_results"


def plant_files() -> list[Path]:
    """Further plants to compare the solvers on, separated as in PATH."""
    return [Path(name) for name in os.environ.get("BENCH_PLANT", "").split(os.pathsep) if name]


def unwanted_solvers() -> set[str]:
    """The keys of the solvers to leave out."""
    return set(os.environ.get("BENCH_WITHOUT", "").replace(",", " ").split())


def build_limit() -> float:
    """The seconds of processor time after which the build of one generated peer is given up."""
    return float(os.environ.get("BENCH_BUILD_LIMIT", 900))
