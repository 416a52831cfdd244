"""The record of a closed loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..files import PathLike
from ..model.validation import Array
from ..pickling import PickledByName

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# One Axes or several, as pyplot.subplots returns them.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | NDArray[np.object_]"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run(PickledByName):
    """A closed loop, as ``simulate`` and ``load_run`` return it. Arrays are time first.

    Attributes
    ----------
    states, inputs
        Shapes (steps + 1, n) and (steps, p).
    solve_instants, plan_steps
        Per optimization instance: its step k, and how many inputs of its plan were applied.
    solve_times, iterations, costs
        Per instance: the seconds and iterations it took, and the cost of its plan.
    statuses
        Per instance: "optimal", "feasible", "iteration_limit", "time_limit" or "relaxed".
        A relaxed plan carries no guarantee.
    solvers
        Per instance: "riccati", "sqp", "ipopt" or "fatrop".
    state_names, input_names
        Labels for plots and exports.
    lyapunov
        V of the deviation from the reference, shape (steps + 1,). None for standard MPC.
    missed_promises
        The steps at which it turned out that V had not fallen as promised. None for standard MPC.
    references, modes
        Shapes (steps + 1, n) and (steps,), or None.
    dt
        The sampling time, or None.
    u_min, u_max, x_min, x_max, y_min, y_max
        The bounds (inf where there is none), or None. Each is a vector or, if it changes with the
        step, a table in the shape of the signal that it bounds.
    outputs, output_names
        The plant's true outputs y = C x, shape (steps + 1, ny), and their labels. Both or neither
        are None, and the outputs' references, bounds and measurements need them.
    output_references
        The y_ref that was asked for, shape (steps + 1, ny), or None.
    measurements, estimates
        What an output-feedback loop was given (NaN where missing), and its filter's estimate of
        the state. Shapes (steps, ny) and (steps, n), or None.
    limited_targets
        The steps at which a solve aimed at the nearest admissible steady state, because y_ref was
        out of reach. Or None.
    unexpected_modes
        With a limited preview, the steps that revealed a mode outside the certified switching. Else None.
    certified, why_uncertified
        Per instance: whether its plan was certified, and the reason or None. Both are None for standard MPC.
    """

    states: Array
    inputs: Array
    solve_instants: NDArray[np.int64]
    plan_steps: NDArray[np.int64]
    solve_times: Array
    iterations: NDArray[np.int64]
    costs: Array
    statuses: NDArray[np.str_]
    solvers: NDArray[np.str_]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    lyapunov: Array | None = None
    references: Array | None = None
    modes: NDArray[np.int64] | None = None
    dt: float | None = None
    u_min: Array | None = None
    u_max: Array | None = None
    x_min: Array | None = None
    x_max: Array | None = None
    missed_promises: NDArray[np.int64] | None = None
    outputs: Array | None = None
    output_names: tuple[str, ...] | None = None
    output_references: Array | None = None
    y_min: Array | None = None
    y_max: Array | None = None
    measurements: Array | None = None
    estimates: Array | None = None
    limited_targets: NDArray[np.int64] | None = None
    unexpected_modes: NDArray[np.int64] | None = None
    certified: NDArray[np.bool_] | None = None
    why_uncertified: NDArray[np.object_] | None = None

    @property
    def steps(self) -> int:
        """The number of inputs applied."""
        return len(self.inputs)

    @property
    def times(self) -> Array:
        """The time of each state: k dt, or k if there is no sampling time."""
        return np.arange(len(self.states), dtype=float) * (self.dt or 1.0)

    def summary(self) -> str:
        """A few lines on where the state went and what the solves took. Also ``str(run)``."""
        duration = "" if self.dt is None else f" of {self.dt:g}"
        heading = f"Run of {_counted(self.steps, 'step')}{duration}"
        heading += f" with {_counted(len(self.solve_instants), 'solve')}"
        rows = self._signal_rows() | (self._solve_rows() if len(self.solve_instants) else {})
        return "\n".join([heading, *(f"  {label:<16}{text}" for label, text in rows.items())])

    def plot(self, panels: str | Sequence[str] | None = None, *, axes: AxesLike | None = None) -> Figure:
        """Draw the run and return the figure, without showing it.

        Parameters
        ----------
        panels
            Any of "outputs", "states", "inputs", "lyapunov", "plan_steps" and "solve_times", or the
            name of one state, input or output. By default, each of those six that the run has.
        axes
            One matplotlib Axes per panel. By default, those of a new pyplot figure.
        """
        from .plots import plot_runs

        return plot_runs([self], panels, axes=axes)

    def save(self, path: PathLike) -> None:
        """Write everything to the .npz file `path`, which ``load_run`` reads."""
        from .storage import save_run

        save_run(self, path)

    def to_csv(self, path: PathLike) -> None:
        """Write a table with one row per step. Each solve stands in the row of its instant."""
        from .exports import write_csv

        write_csv(self, path)

    def to_mat(self, path: PathLike) -> None:
        """Write a MATLAB file with one variable per attribute. Steps and modes count from 0."""
        from .exports import write_mat

        write_mat(self, path)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        sizes = f"n_states={len(self.state_names)}, n_inputs={len(self.input_names)}"
        return f"Run(steps={self.steps}, solves={len(self.solve_instants)}, {sizes})"

    def _signal_rows(self) -> dict[str, str]:
        rows: dict[str, str] = {}
        if self.outputs is not None and self.output_references is not None:
            rows["|y - y_ref|"] = _first_and_last_distance(self.outputs, self.output_references)
        label = "|x|" if self.references is None else "|x - x_ref|"
        rows[label] = _first_and_last_distance(self.states, self.references)
        if self.lyapunov is not None:
            rows["V"] = f"{self.lyapunov[0]:.4g} -> {self.lyapunov[-1]:.4g}"
        if self.inputs.size:
            rows["largest input"] = f"{np.abs(self.inputs).max():.4g}"
        return rows

    def _solve_rows(self) -> dict[str, str]:
        steps, times = self.plan_steps, self.solve_times
        rows = {
            "steps per plan": f"mean {steps.mean():.3g}, from {steps.min()} to {steps.max()}",
            "solve time": f"median {duration_text(np.median(times))}, worst {duration_text(times.max())}",
            "iterations": f"median {np.median(self.iterations):g}, worst {self.iterations.max()}",
            "solvers": _tally(self.solvers),
            "statuses": _tally(self.statuses),
        }
        if self.certified is not None:
            # Rounded down, so that 100% means all.
            rows["certified"] = f"{100 * int(self.certified.sum()) // len(self.certified)}% of the plans"
        if self.certified is not None and self.why_uncertified is not None and not self.certified.all():
            first = self.certified.argmin()
            rows["why not"] = f"at k = {self.solve_instants[first]}: {self.why_uncertified[first]}"
        relaxed = self.solve_instants[self.statuses == "relaxed"]
        if relaxed.size:
            rows["no guarantee"] = f"{_counted(relaxed.size, 'relaxed plan')}, the first at k = {relaxed[0]}"
        if (missed := self.missed_promises) is not None and missed.size:
            rows["V stayed high"] = f"{_counted(missed.size, 'promise')} missed, the first at k = {missed[0]}"
        if (strays := self.unexpected_modes) is not None and strays.size:
            rows["not certified"] = (
                f"{_counted(strays.size, 'unexpected mode')}, the first seen at k = {strays[0]}"
            )
        if (limited := self.limited_targets) is not None and limited.size:
            rows["target limited"] = (
                f"y_ref out of reach in {_counted(limited.size, 'solve')}, the first at k = {limited[0]}"
            )
        return rows


def duration_text(seconds: float | np.floating) -> str:
    """Three digits in s, ms or us. ASCII, so that any terminal prints it."""
    rounded = float(f"{seconds:.3g}")
    unit, size = ("s", 1.0) if rounded >= 1 else ("ms", 1e-3) if rounded >= 1e-3 else ("us", 1e-6)
    return f"{rounded / size:g} {unit}"


def _first_and_last_distance(signal: Array, references: Array | None) -> str:
    ends = signal[[0, -1]] if references is None else signal[[0, -1]] - references[[0, -1]]
    # hypot, because the squares of a signal that has all but vanished underflow.
    first, last = np.hypot.reduce(ends, axis=1, initial=0.0)
    return f"{first:.4g} -> {last:.4g}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _tally(labels: NDArray[np.str_]) -> str:
    names, counts = np.unique(labels, return_counts=True)
    return ", ".join(f"{counts[index]} {names[index]}" for index in np.argsort(-counts, kind="stable"))
