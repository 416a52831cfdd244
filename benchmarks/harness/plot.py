"""The time per solve of every solver: a line for each case, and a panel for each workload."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from .results import Results, Row, duration, fastest_peer, three_digits
from .workloads import WORKLOAD_TITLES

_OURS = "#0b5cad"
# The marker and the colour of each solver that is shown. Those for general NLPs are far to the right.
_STYLES = {
    "auto": ("o", _OURS),
    "daqp": ("s", "#d9730d"),
    "daqp_core": ("x", "#d9730d"),
    "hpipm": ("^", "#2e8b57"),
    "piqp": ("d", "#8a8a8a"),
    "clarabel": ("v", "#8a8a8a"),
    "ecos": ("+", "#555555"),
    "qoco": ("p", "#b48ac9"),
    "qocogen": ("*", "#6a2c91"),
}


def plot_solve_times(results: Results, is_standard: bool) -> Figure | None:
    if not (contests := results.contests(is_standard)):
        return None
    cases = list(dict.fromkeys(case for case, _ in contests))
    workloads = [name for name in WORKLOAD_TITLES if any(name == workload for _, workload in contests)]
    figure = Figure(figsize=(5.5 + 2.4 * len(workloads), 2.2 + 0.42 * len(cases)), layout="constrained")
    panels = figure.subplots(1, len(workloads), sharex=True, sharey=True, squeeze=False)[0]
    for axes, workload in zip(panels, workloads, strict=True):
        for line, case in enumerate(cases):
            if rows := contests.get((case, workload)):
                _draw_line(axes, line, rows, rows.get("daqp") if is_standard else fastest_peer(rows))
        _dress(axes, WORKLOAD_TITLES[workload].capitalize())
    titles = [results.cases[case].title.replace(" (", "\n(").replace("standard, ", "") for case in cases]
    panels[0].set_yticks(range(len(cases)), titles)
    panels[0].set_ylim(len(cases) - 0.5, -0.5)

    markers = {marker.get_label(): marker for axes in panels for marker in axes.get_lines()}
    kind, rival = ("Standard", "DAQP from Python") if is_standard else ("Flexible-step", "the fastest peer")
    figure.suptitle(f"{kind} MPC: median time per solve, and our speed-up over {rival}", fontweight="bold")
    caption = "flexmpc: timed from Python, checks included. Peers: their own timers, unless from Python."
    figure.legend(
        markers.values(),
        markers.keys(),
        loc="outside lower center",
        ncols=len(markers),
        frameon=False,
        title=f"{caption} {results.machine['processor']}.",
        title_fontsize=9,
    )
    return figure


def _draw_line(axes: Axes, line: int, rows: dict[str, Row], rival: Row | None) -> None:
    for key, (marker, colour) in _STYLES.items():
        if row := rows.get(key):
            size, layer = (9, 3) if row.is_ours else (7, 4)
            axes.plot(
                row.compared_time.median, line, marker, color=colour, ms=size, zorder=layer, label=row.title
            )
    if rival:
        ratio = rows["auto"].speed_up_over(rival)
        text, colour = f" {three_digits(float(f'{ratio:.2g}'))}x", _OURS if ratio >= 1 else "#b3261e"
        axes.text(
            1, line, text, color=colour, va="center", weight="bold", transform=axes.get_yaxis_transform()
        )


def _dress(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(numticks=10))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda seconds, _: duration(seconds * (1 + 1e-9))))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(color="0.9")
    axes.tick_params(labelsize=8.5, length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
