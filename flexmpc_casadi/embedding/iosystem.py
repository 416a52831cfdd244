"""The controller as a python-control I/O system."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from ..control.interface import Sampler
from ..errors import FlexMPCError
from ..model.systems import System
from ..model.validation import Array

if TYPE_CHECKING:
    import control


def io_system(
    sampler: Sampler, system: System, reference: bool, name: str | None
) -> control.NonlinearIOSystem:
    """See ``to_iosystem``. Its state is the controller's memory, so calls may come in any order."""
    try:
        import control
    except ImportError as error:
        raise ImportError("to_iosystem needs python-control: install flexmpc_casadi[control]") from error

    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, got {type(name).__name__}")
    inputs = [*system.state_names, *(f"ref_{state}" for state in system.state_names if reference)]
    last: dict[bytes, tuple[Array, Array]] = {}

    def sample(memory: Array, signals: Array) -> tuple[Array, Array]:
        """The input and the next memory. Output and update ask for the same sample, so it is kept."""
        key = np.concatenate([memory, signals]).tobytes()
        if key not in last:
            x_ref = signals[system.n_states :] if reference else None
            result = sampler.step(memory, signals[: system.n_states], x_ref)
            last.clear()
            last[key] = result
        return last[key]

    def output(t: float, memory: Array, signals: Array, params: object) -> Array:
        # An interconnection first tries signals that have not settled. A real failure is raised by
        # the update of the same sample, before this zero reaches the plant's state.
        try:
            return sample(memory, signals)[0].copy()
        except FlexMPCError:
            return np.zeros(system.n_inputs)

    return control.nlsys(
        lambda t, memory, signals, params: sample(memory, signals)[1].copy(),
        output,
        inputs=_distinct(inputs),
        outputs=_distinct(system.input_names),
        states=sampler.size,
        dt=system.dt or True,
        name=name,
    )


def _distinct(names: Sequence[str]) -> list[str]:
    """python-control merges signals of one name, so those become name[0], name[1], ... as in a vector."""
    signals: list[str] = []
    for name in names:
        entries = (f"{name}[{index}]" for index in count())
        free = (entry for entry in entries if entry not in names and entry not in signals)
        signals.append(name if names.count(name) == 1 else next(free))
    return signals
