"""The targets that compare our time per solve with the peers'. Each needs both sides to have been run."""

from __future__ import annotations

from statistics import geometric_mean

from .results import Results, Row, against, fastest_peer, three_digits
from .workloads import WORKLOAD_TITLES

_PAPER_GOALS = {"problem1": 12, "problem2": 12}
_TIGHT_GOALS = {"cold": 4, "loop": 15, "kicked": 15}


def add_solver_targets(results: Results) -> None:
    """They go first in the table."""
    others, results.targets = results.targets, []
    _add_standard_targets(results)
    for (case, workload), rows in results.contests(is_standard=False).items():
        goal = _TIGHT_GOALS[workload] if results.cases[case].is_tight else _PAPER_GOALS.get(case)
        if goal and (peer := fastest_peer(rows)):
            name = f"{results.title_of(case, workload)}: speed-up over the fastest peer"
            detail = f"{against(rows['auto'].compared_time.median, peer.compared_time.median)} ({peer.title})"
            results.at_least(name, rows["auto"].speed_up_over(peer), goal, detail=detail)
    results.targets += others


def tail_rival(rows: dict[str, Row]) -> Row | None:
    """Whichever of DAQP from Python and HPIPM has the better 99th percentile."""
    rivals = [rows[key] for key in ("daqp", "hpipm") if key in rows]
    return min(rivals, key=lambda row: row.compared_time.percentile_99, default=None)


def _add_standard_targets(results: Results) -> None:
    contests = results.contests(is_standard=True)
    medians = {
        key: rows["auto"].speed_up_over(rows["daqp"]) for key, rows in contests.items() if "daqp" in rows
    }
    tails = {
        key: rows["auto"].speed_up_over(rival, "percentile_99")
        for key, rows in contests.items()
        if (rival := tail_rival(rows))
    }
    if medians:
        _add_least(results, "Standard MPC: least speed-up over DAQP from Python", medians)
        means = [
            f"{title} {three_digits(geometric_mean(part))}"
            for workload, title in WORKLOAD_TITLES.items()
            if (part := [ratio for key, ratio in medians.items() if key[1] == workload])
        ]
        name = f"Standard MPC: geometric mean of {len(medians)} speed-ups over DAQP from Python"
        results.at_least(name, geometric_mean(medians.values()), 2, detail=", ".join(means))
    if tails:
        _add_least(results, "Standard MPC: least speed-up at the 99th percentile over DAQP or HPIPM", tails)


def _add_least(results: Results, name: str, ratios: dict[tuple[str, str], float]) -> None:
    worst, losses = min(ratios, key=ratios.get), sum(ratio < 1 for ratio in ratios.values())
    detail = f"{results.title_of(*worst)}; slower in {losses} of {len(ratios)}"
    results.at_least(name, ratios[worst], 1, detail=detail)
