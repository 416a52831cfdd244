"""Write the results as Markdown, JSON and a plot."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path

from tabulate import tabulate

from .plot import plot_solve_times
from .results import Results, Row, Times, duration, fastest_peer, three_digits
from .targets import tail_rival


def write_report(results: Results, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    sections = ["# Benchmark results", _machine(results)]
    sections += _list("Failed", results.failures)
    if results.targets:
        sections += ["## Targets", target_table(results)]
    if results.measures:
        sections += ["## Other figures", measure_table(results)]
    sections += _list("Left out", results.left_out)
    pictures = _write_plots(results, folder)
    if results.rows:
        sections += ["## Time per solve", *pictures, *summary_tables(results)]
        sections.append(
            "## Every solver\n\nTimes are median / 99th percentile / worst. The one in bold is compared."
        )
    for case, workload in results.workloads:
        sections += _workload_section(results, case, workload)
    (folder / "report.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")

    record = asdict(results) | {
        "workloads": [
            {"case": case, "workload": workload, **facts}
            for (case, workload), facts in results.workloads.items()
        ],
        "targets": [asdict(target) | {"is_met": target.is_met} for target in results.targets],
    }
    (folder / "results.json").write_text(json.dumps(record, indent=1) + "\n")


def target_table(results: Results) -> str:
    rows = [
        {
            "Target": target.name,
            "Goal": f"{'at most' if target.is_ceiling else 'at least'} {target.goal:g} {target.unit}",
            "Measured": f"{three_digits(target.measured)} {target.unit}",
            "Result": "met" if target.is_met else "**missed**",
            "From": target.detail,
        }
        for target in results.targets
    ]
    return _table(rows)


def measure_table(results: Results) -> str:
    rows = [
        {"Figure": each.name, "Measured": f"{three_digits(each.measured)} {each.unit}", "From": each.detail}
        for each in results.measures
    ]
    return _table(rows)


def summary_tables(results: Results) -> list[str]:
    """A line for each case and workload. Times are median / 99th percentile; speed-ups are ours."""
    tables = []
    for is_standard, peer_cells in ((True, _standard_cells), (False, _flexible_cells)):
        lines = []
        for key, rows in results.contests(is_standard).items():
            facts = results.workloads[key]
            line = {"Case": results.title_of(*key)}
            if not is_standard:
                line["ADC active"] = f"{facts['decrease_active'] / facts['instances']:.0%}"
            line["Bound active"] = f"{facts['bound_active'] / facts['instances']:.0%}"
            lines.append(line | {"Ours (median / 99%)": _median_and_tail(rows["auto"])} | peer_cells(rows))
        tables += [_table(lines)] if lines else []
    return tables


def _standard_cells(rows: dict[str, Row]) -> dict[str, str]:
    peers = {"daqp": "DAQP from Python", "daqp_core": "DAQP's C core", "hpipm": "HPIPM", "piqp": "PIQP"}
    return {title: _median_and_tail(rows.get(key)) for key, title in peers.items()} | {
        "Speed-up over DAQP from Python": _speed_up(rows["auto"], rows.get("daqp")),
        "At 99%, over it or HPIPM": _speed_up(rows["auto"], tail_rival(rows), "percentile_99"),
    }


def _flexible_cells(rows: dict[str, Row]) -> dict[str, str]:
    peer = fastest_peer(rows)
    return {
        "Fastest peer": f"{peer.title}, {_median_and_tail(peer)}" if peer else "",
        "Speed-up": _speed_up(rows["auto"], peer),
    }


def _median_and_tail(row: Row | None) -> str:
    return (
        f"{duration(row.compared_time.median)} / {duration(row.compared_time.percentile_99)}" if row else ""
    )


def _speed_up(ours: Row, peer: Row | None, statistic: str = "median") -> str:
    return three_digits(ours.speed_up_over(peer, statistic)) if peer else ""


def _write_plots(results: Results, folder: Path) -> list[str]:
    links = []
    for kind in ("standard", "flexible"):
        file = folder / f"solve_times_{kind}.png"
        file.unlink(missing_ok=True)  # one from an earlier run would not match the tables
        if figure := plot_solve_times(results, is_standard=kind == "standard"):
            figure.savefig(file, dpi=150)
            links.append(f"![Time per solve, {kind}]({file.name})")
    return links


def _machine(results: Results) -> str:
    versions = ", ".join(f"{name} {number}" for name, number in results.machine["versions"].items())
    return (
        "Measured {date} at commit {commit} on {processor}, {cores} cores, {memory_gib} GiB, {system}, "
        "with a load of {load_at_start} at the start. Compiler: {compiler}. "
    ).format(**results.machine) + f"{versions}."


def _workload_section(results: Results, case: str, workload: str) -> list[str]:
    facts = (
        "{instances} instances with norms of x from {smallest_state:.1e} to {largest_state:.1e}. "
        "The ADC is active in {decrease_active} of them, a bound in {bound_active}, and on average "
        "{mean_active_bounds:.1f} bounds are. {kicks} follow a kick."
    ).format(**results.workloads[case, workload])
    table = _table([_solver_line(row) for row in results.rows_of(case, workload).values()])
    return [f"### {results.title_of(case, workload)}", facts, table]


def _solver_line(row: Row) -> dict[str, str]:
    def cell(times: Times) -> str:
        text = " / ".join(map(duration, asdict(times).values()))
        return f"**{text}**" if times is row.compared_time else text

    return {
        "Solver": row.title,
        "Own timer": cell(row.own_time),
        "Wall time": cell(row.wall_time),
        "Mean iterations": f"{row.mean_iterations:.1f}",
        "Right": f"{row.right_share:.1%}",
        "Setup": row.setup,
    }


def _list(heading: str, items: list[str]) -> list[str]:
    return [f"## {heading}", "\n".join(f"- {item}" for item in items)] if items else []


def _table(rows: list[dict[str, str]]) -> str:
    return tabulate(rows, headers="keys", tablefmt="github", disable_numparse=True)
