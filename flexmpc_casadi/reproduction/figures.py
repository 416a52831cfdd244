"""The paper's five figures, and two of our own. None goes through pyplot, so no window opens."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..simulation.plots import plot_runs
from ..simulation.run import Run
from .experiments import PLOTTED_TERMINAL, FlexibleStudy, StandardStudy


def figures(
    linear: FlexibleStudy, switched: FlexibleStudy, standard: dict[str, StandardStudy], fast_label: str
) -> Iterator[tuple[str, Figure]]:
    """Each figure with the stem of its file name. The first five are numbered as in the paper."""
    first, second = linear.printed["riccati"], switched.printed["riccati"]
    yield "figure1_problem1_states", _states(first, "Problem 1: flexible-step MPC")
    yield "figure2_problem1_steps", _steps(first, "Problem 1: implemented steps")
    yield "figure3_problem2_states", _states(second, "Problem 2: flexible-step MPC")
    yield "figure4_problem2_steps", _steps(second, "Problem 2: implemented steps")
    title = f"Problem 2: standard MPC with the terminal weight {PLOTTED_TERMINAL}"
    yield "figure5_standard_mpc_states", _states(standard[PLOTTED_TERMINAL].run, title)
    studies = (linear, switched)
    weights = [
        {"printed weights": s.printed["riccati"], "designed weights": s.designed["riccati"]} for s in studies
    ]
    yield "lyapunov", _both_problems(weights, "lyapunov", "V and the solve instants")
    solvers = [{"IPOPT": s.printed["ipopt"], fast_label: s.printed["riccati"]} for s in studies]
    yield "solve_times", _both_problems(solvers, "solve_times", "time per optimization instance")


def _states(run: Run, title: str) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    return run.plot("states", axes=figure.add_subplot(title=title))


def _steps(run: Run, title: str) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="optimization instance", ylabel="implemented steps")
    # The end of the run may cut the last plan short.
    steps = run.plan_steps[:-1]
    axes.bar(np.arange(1, len(steps) + 1), steps, width=0.8 if len(steps) < 60 else 1.0)
    axes.margins(x=0.01)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10], integer=True))
    axes.set_axisbelow(True)
    axes.grid(axis="y", alpha=0.3)
    return figure


def _both_problems(comparisons: list[dict[str, Run]], panel: str, title: str) -> Figure:
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    for number, runs in enumerate(comparisons, start=1):
        axes = figure.add_subplot(len(comparisons), 1, number, title=f"Problem {number}: {title}")
        plot_runs(runs, panel, axes=axes)
    figure.align_ylabels()
    return figure
