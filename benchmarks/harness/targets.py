"""The targets that compare the time per solve of two solvers. Each needs both to have been run."""

from __future__ import annotations

from .results import Results, Row, duration

WORKLOAD_TITLES = {"loop": "closed loop", "cold": "cold starts"}

_OVER_FASTEST_PEER = {"problem1": 20, "problem2": 20, "quadrotor": 5, "plantfile": 5, "chain30": 1}
# On the paper's problems in closed loop: the faster solver, the slower one, the ratio and its name.
_PAIRS = [
    ("auto", "opti", 100, "speed-up over warm-started Opti with IPOPT"),
    ("auto", "ipopt", 50, "speed-up over our own warm-started IPOPT"),
]


def add_solver_targets(results: Results) -> None:
    """They go first in the table."""
    others, results.targets = results.targets, []
    for case, workload in results.workloads:
        rows = results.rows_of(case, workload)
        where = f"{results.titles[case]}, {WORKLOAD_TITLES[workload]}"
        peers = [row for row in rows.values() if not row.is_ours]
        if case in _OVER_FASTEST_PEER and peers and "auto" in rows:
            name = f"{where}: speed-up over the fastest correct peer"
            _add_ratio(results, name, rows["auto"], peers[0], _OVER_FASTEST_PEER[case])
        if case in ("problem1", "problem2") and workload == "loop":
            for faster, slower, goal, name in _PAIRS:
                if faster in rows and slower in rows:
                    _add_ratio(results, f"{where}: {name}", rows[faster], rows[slower], goal)
    results.targets += others


def _add_ratio(results: Results, name: str, faster: Row, slower: Row, goal: float) -> None:
    fast, slow = faster.compared_time.median, slower.compared_time.median
    detail = f"{duration(fast)} against {duration(slow)} ({slower.title})"
    results.at_least(name, slow / fast, goal, detail=detail)
