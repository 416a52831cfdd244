"""The time per solve of every solver, one panel per case."""

from __future__ import annotations

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from .results import Results, Row, duration, three_digits
from .targets import WORKLOAD_TITLES

_DEFAULT_COLOUR, _OURS_COLOUR, _PEER_COLOUR = "#0b5cad", "#8fbce6", "#b5b5b5"


def plot_solve_times(results: Results, workload: str) -> Figure | None:
    """The suite's own flexible-step cases, or any others if those were not run."""
    measured = [case for case in results.titles if results.rows_of(case, workload)]
    shown = [case for case in measured if case not in ("standard", "plantfile")] or measured
    if not shown:
        return None
    columns = min(2, len(shown))
    lines = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(max(5.5 * columns, 8), 2.8 * lines + 0.9), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.1)
    for index, case in enumerate(shown, start=1):
        axes = figure.add_subplot(lines, columns, index)
        axes.set_title(f"{results.titles[case]}, {WORKLOAD_TITLES[workload]}", loc="left", fontsize=11)
        _draw_panel(axes, results.rows_of(case, workload))
    figure.suptitle("Median time per solve (logarithmic, shorter is better)", fontweight="bold")
    caption = "flexmpc: timed from Python, checks included. Others: their own timers, best setup found."
    figure.supxlabel(f"{caption} {results.machine['processor']}.", fontsize=9, color="0.3")
    return figure


def _draw_panel(axes: Axes, rows: dict[str, Row]) -> None:
    medians = [row.compared_time.median for row in rows.values()]
    colours = [
        _DEFAULT_COLOUR if key == "auto" else _OURS_COLOUR if row.is_ours else _PEER_COLOUR
        for key, row in rows.items()
    ]
    labels = [duration(median) for median in medians]
    if "auto" in rows:
        ours = rows["auto"].compared_time.median
        labels = [
            label if key == "auto" else f"{label} ({three_digits(float(f'{median / ours:.2g}'))}x)"
            for key, label, median in zip(rows, labels, medians, strict=True)
        ]
    bars = axes.barh([row.title for row in rows.values()], medians, color=colours, height=0.7, log=True)
    axes.bar_label(bars, labels, padding=4, fontsize=9)
    left = 10 ** math.floor(math.log10(min(medians) / 2))
    axes.set_xlim(left, max(medians) * (max(medians) / left) ** 0.42)  # room for the labels
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: duration(seconds * (1 + 1e-9))))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.invert_yaxis()
    axes.tick_params(labelsize=9)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(False)
