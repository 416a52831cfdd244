"""Figures of runs: which panels, on which axes. matplotlib is imported on first use."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ..model.validation import as_choice
from .run import AxesLike, Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

PANELS = ("outputs", "states", "inputs", "lyapunov", "plan_steps", "solve_times")


def plot_runs(
    runs: Mapping[str, Run] | Iterable[Run],
    panels: str | Sequence[str] | None = None,
    *,
    axes: AxesLike | None = None,
) -> Figure:
    """Compare runs in one figure, one colour each, and return it without showing it.

    Parameters
    ----------
    runs
        A dictionary from label to run, or a list of runs.
    panels, axes
        As in ``Run.plot``.

    Notes
    -----
    The horizontal axis is time if every run has a sampling time, and the step k otherwise.
    """
    labelled = _labelled(runs)
    chosen = _chosen_panels(panels, list(labelled.values()))
    targets = _new_axes(len(chosen)) if axes is None else _given_axes(axes, chosen)

    from .panels import draw_panel

    timed = all(run.dt is not None for run in labelled.values())
    for panel, target in zip(chosen, targets, strict=True):
        draw_panel(target, panel, labelled, timed, name_runs=axes is not None or target is targets[0])
        if axes is not None or target is targets[-1]:
            target.set_xlabel("time" if timed else "step k")
    # The whole figure, also where the axes belong to a subfigure.
    return targets[0].figure.figure


def _labelled(runs: object) -> dict[str, Run]:
    if isinstance(runs, Mapping):
        labelled = {str(label): run for label, run in runs.items()}
    elif isinstance(runs, Iterable):
        labelled = {f"run {number}": run for number, run in enumerate(runs, start=1)}
    else:
        raise TypeError(
            f"runs must be a list of runs or a dictionary from label to run, got {type(runs).__name__}"
        )
    if not labelled:
        raise ValueError("runs is empty; give at least one run")
    for run in labelled.values():
        if not isinstance(run, Run):
            raise TypeError(f"runs must hold what simulate or load_run returns, got {type(run).__name__}")
    return labelled


def _chosen_panels(panels: str | Sequence[str] | None, runs: list[Run]) -> list[str]:
    has_lyapunov = any(run.lyapunov is not None for run in runs)
    has_outputs = any(run.outputs is not None for run in runs)
    offered = [panel for panel in PANELS if panel != "outputs" or has_outputs]
    if panels is None:
        return [panel for panel in offered if panel != "lyapunov" or has_lyapunov]
    if not isinstance(panels, Iterable):
        raise TypeError(f"panels must be a name or a list, got {type(panels).__name__}; give axes as axes=")
    names = [name for run in runs for name in (*run.state_names, *run.input_names, *(run.output_names or ()))]
    choices = dict.fromkeys([*offered, *names])
    listed = [panels] if isinstance(panels, str) else list(panels)
    if "outputs" not in choices and any(isinstance(panel, str) and panel == "outputs" for panel in listed):
        raise ValueError("panels holds 'outputs', but no run has outputs; leave it out")
    chosen = [as_choice(panel, "panels", choices) for panel in listed]
    if not chosen:
        raise ValueError("panels is empty; name at least one, or omit it for all")
    if "lyapunov" in chosen and not has_lyapunov:
        raise ValueError("panels holds 'lyapunov', but standard MPC has no V; leave it out")
    return chosen


def _new_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot

    size = (8, 1.6 + 1.6 * count)
    figure, grid = pyplot.subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")
    figure.align_ylabels()
    return list(grid[:, 0])


def _given_axes(axes: AxesLike, panels: list[str]) -> list[Axes]:
    from matplotlib.axes import Axes

    given = list(np.ravel(cast("ArrayLike", axes)))
    if not all(isinstance(target, Axes) for target in given):
        raise TypeError("axes must be a matplotlib Axes or a list of them, as pyplot.subplots returns")
    if len(given) != len(panels):
        raise ValueError(
            f"axes must have one entry for each of the panels {', '.join(panels)}, got {len(given)}; "
            "give more axes or choose with panels="
        )
    return given
