"""What can be set from outside, through environment variables so that child processes see it too."""

from __future__ import annotations

import os
from pathlib import Path

RESULTS = Path(__file__).resolve().parents[2] / "bench_results"


def plant_file() -> Path | None:
    """A further plant to compare the solvers on."""
    name = os.environ.get("BENCH_PLANT")
    return Path(name) if name else None


def build_limit() -> float:
    """The seconds of processor time after which the build of one generated peer is given up."""
    return float(os.environ.get("BENCH_BUILD_LIMIT", 900))
