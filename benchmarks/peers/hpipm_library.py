"""Compile the driver against HPIPM on first use, and hold one of its solvers."""

from __future__ import annotations

import ctypes
import os
import shlex
import subprocess
import sys
import tempfile
import weakref
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_void_p
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import casadi
import numpy as np
from harness.machine import processor_flags

from .base import UnavailableError

_MODES = ("speed_abs", "speed", "balance", "robust")
# A name and a stage.
Key = tuple[str, int]


class _Field(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("stage", c_int), ("values", c_void_p))


_SIGNATURES = {
    "create": (c_void_p, c_int),
    "set_size": (None, c_void_p, c_char_p, c_int, c_int),
    "fix_sizes": (None, c_void_p),
    "set_data": (None, c_void_p, c_char_p, c_int, c_void_p),
    "set_mode": (None, c_void_p, c_int, c_int),
    "set_option": (None, c_void_p, c_char_p, c_void_p),
    "fix_options": (None, c_void_p),
    "solve": (c_double, c_void_p, POINTER(_Field), POINTER(_Field), c_int, POINTER(c_int)),
    "destroy": (None, c_void_p),
}


class HpipmSolver:
    """Each solve reads the arrays `given` anew, and fills the arrays `wanted`."""

    def __init__(
        self,
        family: str,
        sizes: dict[Key, int],
        data: dict[Key, np.ndarray],
        given: dict[Key, np.ndarray],
        wanted: dict[Key, np.ndarray],
    ) -> None:
        self._driver = driver = _driver(family)
        self._handle = driver.create(max(stage for _, stage in sizes))
        weakref.finalize(self, driver.destroy, self._handle)
        for (name, stage), size in sizes.items():
            driver.set_size(self._handle, name.encode(), stage, size)
        driver.fix_sizes(self._handle)
        for (name, stage), values in data.items():
            by_columns = np.asfortranarray(values, dtype=np.intc if name.startswith("idx") else float)
            driver.set_data(self._handle, name.encode(), stage, by_columns.ctypes.data)
        self._arrays, self._fields = (given, wanted), (_fields(given), _fields(wanted))

    def configure(self, mode: str, slack_start: int, options: dict[str, float | int]) -> None:
        self._driver.set_mode(self._handle, _MODES.index(mode), slack_start)
        for name, value in options.items():
            number = c_int(value) if isinstance(value, int) else c_double(value)
            self._driver.set_option(self._handle, name.encode(), byref(number))
        self._driver.fix_options(self._handle)

    def solve(self, warm_start: int) -> tuple[int, float]:
        """The iterations and the seconds."""
        iterations = c_int()
        seconds = self._driver.solve(self._handle, *self._fields, warm_start, byref(iterations))
        return iterations.value, seconds


@cache
def tuned_blasfeo() -> Path | None:
    """CasADi's BLASFEO is built for any processor, which slows HPIPM several times. PIQP's is for AVX2.

    Both store matrices in panels of four rows, so the few routines that PIQP's lacks can be CasADi's.
    """
    package = find_spec("piqp")
    if sys.platform != "linux" or package is None or not {"avx2", "fma"} <= set(processor_flags()):
        return None
    for file in Path(package.origin).parent.glob("piqp_python_avx2.*"):
        if hasattr(ctypes.CDLL(str(file)), "blasfeo_dgemm_nt"):
            return file
    return None


def _fields(arrays: dict[Key, np.ndarray]) -> ctypes.Array:
    fields = [_Field(name.encode(), stage, values.ctypes.data) for (name, stage), values in arrays.items()]
    return (_Field * (len(fields) + 1))(*fields)


@cache
def _driver(family: str) -> ctypes.CDLL:
    folder = Path(casadi.__file__).parent
    command = [*shlex.split(os.environ.get("CC", "cc")), "-O2", "-shared", "-fPIC", f"-I{folder / 'include'}"]
    command += [f"-DFAMILY={family}", f"-DIS_STAGED={int(family.startswith('ocp'))}"]
    command.append(Path(__file__).with_name("hpipm_driver.c"))
    if tuned_blasfeo():
        # The library that is named first supplies a routine.
        command += ["-Wl,--no-as-needed", tuned_blasfeo()]
    command += [f"-L{folder}", f"-Wl,-rpath,{folder}", "-lhpipm"]
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / f"{family}.so"
        try:
            subprocess.run([*command, "-o", file], check=True, capture_output=True, text=True)
            driver = ctypes.CDLL(str(file))
        except (OSError, subprocess.CalledProcessError) as error:
            reason = " ".join(str(getattr(error, "stderr", error)).split())[-300:]
            raise UnavailableError(f"its driver failed to build: {reason}") from error
    for name, (result, *arguments) in _SIGNATURES.items():
        getattr(driver, name).restype, getattr(driver, name).argtypes = result, arguments
    return driver
