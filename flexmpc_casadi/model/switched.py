"""Systems that switch between modes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from .nonlinear import NonlinearSystem
from .systems import LinearSystem, Names, System, TimeVaryingSystem, in_order_of
from .types import Signal
from .validation import Array, as_modes

Mode = LinearSystem | NonlinearSystem


class SwitchedSystem(System):
    """x+ = f_i(x, u), where the mode i depends on the step.

    Parameters
    ----------
    modes
        Linear or nonlinear systems of equal size. A linear mode without inputs ignores u, one without
        E ignores d, and one without C has that of the first mode with one.
    schedule
        Mode indices, repeated for ever, or a function of the step k. Without one, pass
        ``modes=`` to each solve.
    """

    modes: tuple[Mode, ...]
    schedule: tuple[int, ...] | Callable[[int], int] | None

    def __init__(
        self,
        modes: Sequence[Mode],
        schedule: Signal | None = None,
        *,
        state_names: Names = None,
        input_names: Names = None,
    ) -> None:
        if not isinstance(modes, Sequence) or not all(isinstance(mode, Mode) for mode in modes):
            raise TypeError("modes must be a list of LinearSystem or NonlinearSystem objects")
        if not modes:
            raise ValueError("modes is empty; give at least one system")
        widest = max(modes, key=lambda mode: mode.n_inputs)
        n, p = widest.n_states, widest.n_inputs
        for index, mode in enumerate(modes):
            if mode.n_states != n or mode.n_inputs not in (0, p):
                raise ValueError(
                    f"modes must all have {n} states and {p} inputs, "
                    f"but modes[{index}] has {mode.n_states} and {mode.n_inputs}"
                )
        periods = {mode.dt for mode in modes} - {None}
        if len(periods) > 1:
            raise ValueError(f"modes must share one sampling time dt, got {periods}")
        dt = periods.pop() if periods else None
        self._describe(n, p, dt, state_names or widest.state_names, input_names or widest.input_names)
        self._take_signals(modes)
        if schedule is not None and not callable(schedule):
            schedule = tuple(as_modes(schedule, "schedule", len(modes)).tolist())
        self._set(modes=tuple(_as_mode_of(self, mode) for mode in modes), schedule=schedule)
        self._set(_rest=next((mode._rest for mode in modes if mode._rest), None))
        if callable(schedule):
            self.mode_sequence(0, 1)

    def mode_sequence(self, start: int, count: int) -> NDArray[np.int64]:
        """The scheduled modes of `count` steps from step `start` on."""
        if self.schedule is None:
            raise ValueError("modes is needed: this SwitchedSystem has no schedule, so pass modes=[...]")
        if callable(self.schedule):
            scheduled = [self.schedule(k) for k in range(start, start + count)]
            return as_modes(scheduled, "schedule", len(self.modes))
        period = len(self.schedule)
        return np.array(self.schedule)[(start % period + np.arange(count)) % period]

    def _take_signals(self, modes: Sequence[Mode]) -> None:
        """Modes whose outputs do not match are fine for state feedback, and leave the whole without any."""
        is_linear = all(isinstance(mode, LinearSystem) for mode in modes)
        outputs = next((mode.output_names for mode in modes if mode.n_outputs), ())
        if not is_linear or any(mode.n_outputs not in (0, len(outputs)) for mode in modes):
            outputs = ()
        disturbances = next((mode.disturbance_names for mode in modes if mode.n_disturbances), ())
        if disturbances and not (
            is_linear and all(m.n_disturbances in (0, len(disturbances)) for m in modes)
        ):
            raise ValueError(f"modes must all be linear, with no E or one of {len(disturbances)} column(s)")
        self._describe_signals(len(outputs), len(disturbances), outputs, disturbances)


def as_switched(system: object) -> SwitchedSystem:
    """Any system with finitely many modes, as a SwitchedSystem."""
    if isinstance(system, SwitchedSystem):
        return system
    if isinstance(system, Mode):
        # Without the constructor's checks, which would take as long as a short simulation.
        switched, shared = object.__new__(SwitchedSystem), System.__annotations__
        switched._set(modes=(system,), schedule=(0,), **{name: getattr(system, name) for name in shared})
        return switched
    if not isinstance(system, TimeVaryingSystem):
        hint = "; convert it with LinearSystem.from_statespace" if hasattr(system, "A") else ""
        raise TypeError(
            "system must be a LinearSystem, SwitchedSystem, TimeVaryingSystem or NonlinearSystem, "
            f"got {type(system).__name__}{hint}"
        )
    if system.period is None:
        raise ValueError("system has matrices that are functions of k; give them as stacks over one period")
    modes = [LinearSystem(*system.matrices(k), system.dt) for k in range(system.period)]
    return SwitchedSystem(
        modes, range(system.period), state_names=system.state_names, input_names=system.input_names
    )


def output_matrices(system: System, user: str) -> Array:
    """The C of each mode. `user` is what needs them."""
    if not system.n_outputs:
        raise ValueError(
            f"{user} needs a linear system with outputs: LinearSystem(..., C=), with as many in each mode. "
            "A model with a feedthrough D has none; add a state that holds the input"
        )
    given = [getattr(mode, "C", None) for mode in getattr(system, "modes", [system])]
    first = next(C for C in given if C is not None)
    return np.array([first if C is None else C for C in given])


def disturbance_matrices(system: SwitchedSystem) -> Array:
    """The E of each mode."""
    given = [getattr(mode, "E", None) for mode in system.modes]
    return np.array([np.zeros((system.n_states, system.n_disturbances)) if E is None else E for E in given])


def as_plant_of(model: System, plant: System) -> SwitchedSystem:
    """A plant of the model's size as a SwitchedSystem, with labelled matrices in the model's order."""
    switched = as_switched(plant)
    return switched._replaced(modes=tuple(_as_mode_of(model, mode) for mode in switched.modes))


def _as_mode_of(whole: System, mode: Mode) -> Mode:
    if not isinstance(mode, LinearSystem):
        return mode
    ordered = in_order_of(whole, mode)
    if mode.n_inputs != whole.n_inputs:
        return LinearSystem(
            ordered.A, np.zeros((mode.n_states, whole.n_inputs)), mode.dt, C=ordered.C, E=ordered.E
        )
    return ordered
