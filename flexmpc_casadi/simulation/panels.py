"""Drawing one panel. The signals of a single run differ in colour; compared runs do instead."""

from __future__ import annotations

import math
from collections.abc import Collection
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
    zorder: float


Legend = dict[str, Style]

_MAX_POINTS = 20_000
# A run that diverges further would overflow the axis limits.
_MAX_VALUE = 1e150
# Relative to an output's largest value: a measurement this close differs by rounding, not by noise.
_ROUNDING = 1e-12
_MAX_LEGEND_ENTRIES = 24
_LEGEND_ROWS = 8
_DASHES: tuple[LineStyleType, ...] = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)))
_NEUTRAL: Style = {"color": "grey"}
_BOUND: Style = {"linestyle": ":", "linewidth": 1.2}
_REFERENCE: Style = {"linewidth": 4, "alpha": 0.25}
_ESTIMATE: Style = {"linestyle": "--", "linewidth": 0.8}
_MEASUREMENT: Style = {"linestyle": "", "marker": "o", "markersize": 3, "markeredgewidth": 0, "alpha": 0.35}
_LIMITED: Style = {
    "linestyle": "",
    "marker": "D",
    "markersize": 4,
    "markeredgewidth": 0.7,
    "markerfacecolor": "none",
}
_RELAXED: Style = {"linestyle": "", "marker": "x", "markersize": 5, "color": "black"}
_MISSED: Style = {
    "linestyle": "",
    "marker": "^",
    "markersize": 6,
    "color": "crimson",
    "markerfacecolor": "none",
}
_UNEXPECTED: Style = _MISSED | {"marker": "s", "markersize": 9, "color": "darkorange"}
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
        drawn = slice(None) if dotted else _extremes(values)
        style.setdefault("rasterized", dotted and len(values) > _MAX_POINTS)
        style.setdefault("color", self.colour)
        self.axes.plot(self.period * steps[drawn], values[drawn], **style)

    @property
    def dots(self) -> Style:
        size = 4 if len(self.run.solve_instants) <= 100 else 2.5
        return {"linestyle": "", "marker": "o", "markersize": size, "markeredgewidth": 0}


@dataclass(frozen=True)
class _Signals:
    """A run's outputs, states or inputs, and what is drawn along with them. Each has a column per name."""

    panel: str
    names: tuple[str, ...]
    values: Array
    bounds: tuple[Array | None, Array | None]
    drawstyle: DrawStyleType = "default"
    references: Array | None = None
    estimates: Array | None = None
    measurements: Array | None = None
    limited_targets: NDArray[np.int64] | None = None


def draw_panel(axes: Axes, panel: str, runs: dict[str, Run], timed: bool, *, name_runs: bool) -> None:
    """Draw `panel` of all `runs`, against time if `timed` and against the step otherwise."""
    compared = len(runs) > 1
    names: Legend = {}
    symbols: Legend = {}
    signals_of = _outputs if _selects_outputs(panel, runs.values()) else _states_and_inputs
    for index, run in enumerate(runs.values()):
        layer = _Layer(axes, run, run.dt if timed and run.dt else 1.0, f"C{index}", compared)
        if panel == "lyapunov":
            _draw_lyapunov(layer, symbols)
        elif panel in _TITLES:
            _draw_instances(layer, getattr(run, panel), symbols)
        else:
            for signals in signals_of(run):
                _draw_signals(layer, signals, panel, names, symbols)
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


def _selects_outputs(panel: str, runs: Collection[Run]) -> bool:
    """An output's name yields to a panel, state or input of that name, in any of the runs."""
    if panel == "outputs":
        return any(run.outputs is not None for run in runs)
    return not any(panel in ("states", "inputs", *run.state_names, *run.input_names) for run in runs)


def _outputs(run: Run) -> list[_Signals]:
    if run.outputs is None:
        return []
    outputs = _Signals(
        "outputs",
        run.output_names or (),
        run.outputs,
        (run.y_min, run.y_max),
        references=run.output_references,
        measurements=run.measurements,
        limited_targets=run.limited_targets,
    )
    return [outputs]


def _states_and_inputs(run: Run) -> list[_Signals]:
    states = _Signals(
        "states",
        run.state_names,
        run.states,
        (run.x_min, run.x_max),
        # With output references, those of the states are the controller's choice and not the user's.
        references=run.references if run.output_references is None else None,
        estimates=run.estimates,
    )
    u_min, u_max = (
        bound if bound is None or bound.ndim == 1 else _with_last_repeated(bound)
        for bound in (run.u_min, run.u_max)
    )
    return [
        states,
        _Signals("inputs", run.input_names, _with_last_repeated(run.inputs), (u_min, u_max), "steps-post"),
    ]


def _with_last_repeated(table: Array) -> Array:
    """An input holds until the next sample, so the last row is drawn up to the end of the run."""
    return np.vstack([table, table[-1:]])


def _draw_signals(layer: _Layer, signals: _Signals, panel: str, names: Legend, symbols: Legend) -> None:
    """All of `signals` if `panel` is theirs, or else the one that is named `panel`."""
    steps, marker = np.arange(len(signals.values)), "" if layer.run.steps else "o"
    columns = [column for column, name in enumerate(signals.names) if panel in (signals.panel, name)]
    for position, column in enumerate(columns):
        colour = layer.colour if layer.compared else f"C{position}"
        dashes = _DASHES[(position if layer.compared else position // 10) % len(_DASHES)]
        look: Style = {"color": colour, "linestyle": dashes}
        line = look | Style(drawstyle=signals.drawstyle, marker=marker)
        layer.draw(steps, signals.values[:, column], **line)
        if panel == signals.panel and (len(columns) > 1 or not layer.compared):
            names[signals.names[column]] = look | (_NEUTRAL if layer.compared else {})
        _draw_companions(layer, signals, column, colour, symbols)


def _draw_companions(layer: _Layer, signals: _Signals, column: int, colour: str, symbols: Legend) -> None:
    """What goes with one signal, in its colour."""
    steps, values, tint = np.arange(len(signals.values)), signals.values[:, column], Style(color=colour)
    if signals.references is not None:
        layer.draw(
            steps, signals.references[:, column], **(_REFERENCE | tint | Style(drawstyle="steps-post"))
        )
        symbols["reference"] = _REFERENCE
    for bound in signals.bounds:
        if bound is not None and np.isfinite(bound[..., column]).any():
            _draw_bound(layer, bound[..., column], colour)
            symbols["bound"] = _BOUND
    if signals.estimates is not None and len(signals.estimates):
        layer.draw(steps[:-1], signals.estimates[:, column], **(_ESTIMATE | tint))
        symbols["estimate"] = _ESTIMATE
    if signals.measurements is not None:
        measured = signals.measurements[:, column]
        if (differing := _differing_steps(measured, values[:-1])).size:
            # Beneath the lines, which dense dots would hide.
            layer.draw(differing, measured[differing], **(_MEASUREMENT | tint | Style(zorder=1.8)))
            symbols["measurement"] = _MEASUREMENT
    if (limited := signals.limited_targets) is not None and limited.size:
        layer.draw(limited, values[limited], **(_LIMITED | tint))
        symbols["target limited"] = _LIMITED


def _draw_bound(layer: _Layer, bound: Array, colour: str) -> None:
    """One number, or one per sample."""
    if bound.ndim == 0:
        layer.axes.axhline(float(bound), color=colour, **_BOUND)
        return
    # The corners alone: thinning a long table would move them.
    changes = 1 + np.flatnonzero(bound[1:] != bound[:-1])
    corners = np.unique(np.concatenate([[0, len(bound) - 1], changes]))
    layer.draw(corners, bound[corners], **(_BOUND | Style(color=colour, drawstyle="steps-post")))
    # A bound that begins at the last sample has no length to show.
    if np.isfinite(bound[-1]) and not np.isfinite(bound[-2:-1]).any():
        layer.draw(corners[-1:], bound[-1:], color=colour, linestyle="", marker="_")


def _differing_steps(measured: Array, true: Array) -> NDArray[np.int64]:
    """Where a measurement exists and is not the true value."""
    largest = np.abs(true[np.isfinite(true)]).max(initial=0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.flatnonzero(np.abs(measured - true) > _ROUNDING * largest)


def _draw_lyapunov(layer: _Layer, symbols: Legend) -> None:
    values, instants = layer.run.lyapunov, layer.run.solve_instants
    if values is not None:
        layer.draw(np.arange(len(values)), values, linewidth=1)
        symbols["solve instant"] = layer.dots | ({} if layer.compared else {"color": layer.colour})
        _draw_instances(layer, values[instants], symbols)
        if (missed := layer.run.missed_promises) is not None and missed.size:
            layer.draw(missed, values[missed], **_MISSED)
            symbols["promise missed"] = _MISSED
        if (unexpected := layer.run.unexpected_modes) is not None and unexpected.size:
            layer.draw(unexpected, values[unexpected], **_UNEXPECTED)
            symbols["unexpected mode"] = _UNEXPECTED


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
