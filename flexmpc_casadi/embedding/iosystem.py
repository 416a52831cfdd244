"""The controller as a python-control I/O system."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..control.base import ControllerBase
from ..errors import FlexMPCError
from ..model.validation import Array


def io_system(controller: ControllerBase, reference: bool, name: str | None) -> Any:
    """See ``to_iosystem``. Its state is the controller's memory, so calls may come in any order."""
    try:
        import control
    except ImportError as error:
        raise ImportError("to_iosystem needs python-control: install flexmpc_casadi[control]") from error

    if not isinstance(name, str | None):
        raise TypeError(f"name must be a string, got {type(name).__name__}")
    mpc, system = copy.copy(controller), controller.system
    runner = mpc._runner
    places = runner.carried_places
    last: dict[bytes, tuple[Array, Array]] = {}

    def sample(memory: Array, signals: Array) -> tuple[Array, Array]:
        """The input and the next memory. Output and update ask for the same sample, so it is kept."""
        key = np.concatenate([memory, signals]).tobytes()
        if key not in last:
            runner.memory.flat[places] = memory[1:]
            x_ref = signals[system.n_states :] if reference else None
            u = mpc.step(signals[: system.n_states], x_ref=x_ref, k=round(memory[0]))
            last.clear()
            last[key] = u, np.concatenate([[memory[0] + 1], runner.memory.flat[places]])
        return last[key]

    def output(t: float, memory: Array, signals: Array, params: Any) -> Array:
        # An interconnection first tries signals that have not settled. A real failure is raised by
        # the update of the same sample, before this zero reaches the plant's state.
        try:
            return sample(memory, signals)[0].copy()
        except FlexMPCError:
            return np.zeros(system.n_inputs)

    return control.nlsys(
        lambda t, memory, signals, params: sample(memory, signals)[1].copy(),
        output,
        inputs=[*system.state_names, *(f"ref_{state}" for state in system.state_names if reference)],
        outputs=list(system.input_names),
        states=1 + len(places),
        dt=system.dt or True,
        name=name,
    )
