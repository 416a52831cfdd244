"""Drawing one panel. The signals of a single run differ in colour; compared runs do instead."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypedDict, Unpack

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import DrawStyleType, LineStyleType
from numpy.typing import NDArray

from ..model.validation import Array
from .run import Run


class Style(TypedDict, total=False):
    """The properties of a Line2D that the panels set."""

    alpha: float
    color: str
    drawstyle: DrawStyleType
    linestyle: LineStyleType
    linewidth: float
    marker: str
    markeredgewidth: float
    markersize: float
    markerfacecolor: str
    rasterized: bool


Legend = dict[str, Style]

_MAX_POINTS = 20_000
# A run that diverges further would overflow the axis limits.
_MAX_VALUE = 1e150
_MAX_LEGEND_ENTRIES = 24
_LEGEND_ROWS = 8
_DASHES: tuple[LineStyleType, ...] = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)))
_NEUTRAL: Style = {"color": "grey"}
_BOUND: Style = {"linestyle": ":", "linewidth": 1.2}
_REFERENCE: Style = {"linewidth": 4, "alpha": 0.25}
_RELAXED: Style = {"linestyle": "", "marker": "x", "markersize": 5, "color": "black"}
_MISSED: Style = {
    "linestyle": "",
    "marker": "^",
    "markersize": 6,
    "color": "crimson",
    "markerfacecolor": "none",
}
_TITLES = {"lyapunov": "V", "plan_steps": "steps applied", "solve_times": "solve time (s)"}


@dataclass(frozen=True)
class _Layer:
    """One run on one panel."""

    axes: Axes
    run: Run
    period: float
    colour: str
    compared: bool

    def draw(self, steps: NDArray[np.int64], values: Array, **style: Unpack[Style]) -> None:
        values = np.where(np.abs(values) < _MAX_VALUE, values, np.nan)
        # Thinned dots would misstate how the values are spread, so many dots become an image instead.
        dotted = style.get("linestyle") == ""
        kept = slice(None) if dotted else _extremes(values)
        style.setdefault("rasterized", dotted and len(values) > _MAX_POINTS)
        style.setdefault("color", self.colour)
        self.axes.plot(self.period * steps[kept], values[kept], **style)

    @property
    def dots(self) -> Style:
        size = 4 if len(self.run.solve_instants) <= 100 else 2.5
        return {"linestyle": "", "marker": "o", "markersize": size, "markeredgewidth": 0}


def draw_panel(axes: Axes, panel: str, runs: dict[str, Run], timed: bool, *, name_runs: bool) -> None:
    """Draw `panel` of all `runs`, against time if `timed` and against the step otherwise."""
    compared = len(runs) > 1
    names: Legend = {}
    symbols: Legend = {}
    for index, run in enumerate(runs.values()):
        layer = _Layer(axes, run, run.dt if timed and run.dt else 1.0, f"C{index}", compared)
        if panel == "lyapunov":
            _draw_lyapunov(layer, symbols)
        elif panel in _TITLES:
            _draw_instances(layer, getattr(run, panel), symbols)
        else:
            _draw_signals(layer, panel, names, symbols)
    _scale(axes, panel, timed)
    _plain(axes.set_ylabel(""), _TITLES.get(panel, panel))
    axes.grid(True, alpha=0.3)
    colours: Legend = {
        label: {"color": f"C{index}"} for index, label in enumerate(runs) if compared and name_runs
    }
    # Names help only while each has a look of its own.
    distinct = len(names) <= (len(_DASHES) if compared else _MAX_LEGEND_ENTRIES)
    groups = (colours if len(colours) <= _MAX_LEGEND_ENTRIES else {}, names if distinct else {}, symbols)
    _add_legend(axes, [entry for group in groups for entry in group.items()])


def _draw_signals(layer: _Layer, panel: str, names: Legend, symbols: Legend) -> None:
    """All states, all inputs, or the one that is named `panel`, with bounds and references."""
    run, steps = layer.run, np.arange(len(layer.run.states))
    # An input holds until the next sample, so the last one is drawn up to the end of the run.
    held = np.vstack([run.inputs, run.inputs[-1:]])
    groups = (
        ("states", run.state_names, run.states, run.references, (run.x_min, run.x_max)),
        ("inputs", run.input_names, held, None, (run.u_min, run.u_max)),
    )
    marker = "" if run.steps else "o"
    for group, group_names, values, references, bounds in groups:
        drawstyle: DrawStyleType = "steps-post" if group == "inputs" else "default"
        columns = [column for column, name in enumerate(group_names) if panel in (group, name)]
        for position, column in enumerate(columns):
            colour = layer.colour if layer.compared else f"C{position}"
            dashes = _DASHES[(position if layer.compared else position // 10) % len(_DASHES)]
            look: Style = {"color": colour, "linestyle": dashes}
            line = look | Style(drawstyle=drawstyle, marker=marker)
            layer.draw(steps[: len(values)], values[:, column], **line)
            if panel == group and (len(columns) > 1 or not layer.compared):
                names[group_names[column]] = look | (_NEUTRAL if layer.compared else {})
            if references is not None:
                band = _REFERENCE | Style(color=colour, drawstyle="steps-post")
                layer.draw(steps, references[:, column], **band)
                symbols["reference"] = _REFERENCE
            for bound in bounds:
                if bound is not None and np.isfinite(bound[column]):
                    layer.axes.axhline(bound[column], color=colour, **_BOUND)
                    symbols["bound"] = _BOUND


def _draw_lyapunov(layer: _Layer, symbols: Legend) -> None:
    values, instants = layer.run.lyapunov, layer.run.solve_instants
    if values is not None:
        layer.draw(np.arange(len(values)), values, linewidth=1)
        symbols["solve instant"] = layer.dots | ({} if layer.compared else {"color": layer.colour})
        _draw_instances(layer, values[instants], symbols)
        if (missed := layer.run.missed_promises) is not None and missed.size:
            layer.draw(missed, values[missed], **_MISSED)
            symbols["promise missed"] = _MISSED


def _draw_instances(layer: _Layer, values: Array, symbols: Legend) -> None:
    instants, relaxed = layer.run.solve_instants, layer.run.statuses == "relaxed"
    layer.draw(instants, values, **layer.dots)
    if relaxed.any():
        layer.draw(instants[relaxed], values[relaxed], **_RELAXED)
        symbols["relaxed"] = _RELAXED


def _scale(axes: Axes, panel: str, timed: bool) -> None:
    if not timed:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    if panel == "plan_steps":
        axes.update_datalim([(0, 0)])
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    # V reaches 0 by underflow, or is 0 throughout; a logarithmic axis can show neither.
    elif panel in _TITLES and any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")
        # Whole decades, since on a shorter range the labels of the minor ticks collide.
        low, high = np.log10([axes.dataLim.minposy, axes.dataLim.ymax])
        if high - low < 3:
            axes.update_datalim([(0, 10 ** np.floor(low)), (0, 10 ** np.ceil(high))], updatex=False)
            axes.tick_params(axis="y", which="minor", labelleft=False)
    axes.autoscale_view()


def _extremes(values: Array) -> slice | NDArray[np.int64]:
    """An index that thins a long signal to the lowest and highest point of each short stretch."""
    if len(values) <= _MAX_POINTS:
        return slice(None)
    length = math.ceil(2 * len(values) / _MAX_POINTS)
    stretches = np.pad(values, (0, -len(values) % length), mode="edge").reshape(-1, length)
    starts = length * np.arange(len(stretches))
    ends = [0, len(values) - 1]
    return np.unique(np.concatenate([ends, starts + stretches.argmin(1), starts + stretches.argmax(1)]))


def _add_legend(axes: Axes, entries: list[tuple[str, Style]]) -> None:
    """Beside the panel, where it hides no data and needs no slow search for a free spot."""
    if not entries:
        return
    legend = axes.legend(
        [Line2D([], [], **(_NEUTRAL | style)) for _, style in entries],
        # Labels are set afterwards, since matplotlib drops those that begin with an underscore.
        ["label"] * len(entries),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(entries) / _LEGEND_ROWS),
        fontsize="small",
        labelspacing=0.3,
        columnspacing=1,
        borderpad=0,
        frameon=False,
    )
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        _plain(text, label)


def _plain(text: Text, content: str) -> None:
    text.set(text=content, parse_math=False, usetex=False)
