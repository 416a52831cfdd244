"""What machine code may assume about this machine, found without a compiler."""

from __future__ import annotations

import platform
import re
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np

_CPUINFO = Path("/proc/cpuinfo")


@cache
def processor_identity() -> str:
    """Equal on two machines only if code tuned to one runs on the other."""
    return "\n".join(
        [sys.platform, platform.machine(), str(sys.maxsize), _system_report(), *_usable_features()]
    )


def _system_report() -> str:
    """The features where the system lists them, else the model, which implies them."""
    with suppress(OSError, subprocess.CalledProcessError):
        if sys.platform == "darwin":
            return subprocess.check_output(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"], text=True)
        lines = re.findall(
            r"^(?:flags|Features|features|isa|cpu)\s*:(.*)", _CPUINFO.read_text(), re.MULTILINE
        )
        return " ".join(sorted({word for line in lines for word in line.split()})) or platform.node()
    # Of an unknown processor we can only tell that it is the same machine.
    return platform.processor() if sys.platform == "win32" else platform.node()


def _usable_features() -> list[str]:
    """NumPy asks the processor itself, so it also sees what a hypervisor or an emulator withholds."""
    core = "_core" if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else "core"
    features = getattr(import_module(f"numpy.{core}._multiarray_umath"), "__cpu_features__", {})
    return sorted(name for name, present in features.items() if present)
