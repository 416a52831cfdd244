"""When there is no compiled code: the reason, and the one warning that tells the user."""

from __future__ import annotations

import inspect
import threading
import traceback
import warnings
from itertools import takewhile

_NOT_THE_USER = (__name__.partition(".")[0], "contextlib")
_warned = threading.Event()


class CompileUnavailableError(Exception):
    """Why there is no compiled code; the virtual machine runs instead."""

    def __init__(self, reason: str, cure: str = "") -> None:
        super().__init__(reason)
        self.cure = cure


def warn_once(error: CompileUnavailableError) -> None:
    """Warn at the user's own line, unless this process has been told."""
    if _warned.is_set():
        return
    _warned.set()
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    own_frames = len(list(takewhile(lambda module: module.partition(".")[0] in _NOT_THE_USER, modules)))
    warnings.warn(
        f"The solver is not compiled and runs many times slower: {error}. {error.cure} "
        "To do without compiling, and without this warning, pass compile=False.",
        RuntimeWarning,
        stacklevel=own_frames + 1,
    )


def skip_warning() -> None:
    """For a worker process, whose parent has given the warning if one is due."""
    _warned.set()
