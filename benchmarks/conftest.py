"""Supplies the baseline commit, collects what the benchmarks measure, and writes the report at the end."""

import os

import pytest
from harness.history import package_at

_RESULTS = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption(
        "--baseline",
        metavar="COMMIT",
        default=os.environ.get("BENCH_COMMIT"),
        help="the commit to compare this checkout with; by default BENCH_COMMIT",
    )


@pytest.fixture(scope="session")
def baseline(request, tmp_path_factory):
    """The package as it was at the baseline commit."""
    if not (commit := request.config.getoption("baseline")):
        pytest.skip("name the commit to compare with by --baseline")
    return package_at(commit, tmp_path_factory.mktemp("baseline"))


@pytest.fixture(scope="session")
def results(request, tmp_path_factory):
    """Where benchmarks record their figures. It also keeps them away from the user's compile cache."""
    # Imported here, so that the benchmarks which record nothing run without the bench extra.
    from harness.machine import describe_machine
    from harness.results import Results

    request.config.stash[_RESULTS] = Results(describe_machine())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLEXMPC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield request.config.stash[_RESULTS]


def pytest_terminal_summary(terminalreporter, config):
    if (results := config.stash.get(_RESULTS, None)) is None:
        return
    from harness.options import RESULTS
    from harness.report import measure_table, summary_tables, target_table, write_report
    from harness.targets import add_solver_targets

    outcomes = terminalreporter.stats
    results.failures = [report.nodeid for kind in ("failed", "error") for report in outcomes.get(kind, [])]
    add_solver_targets(results)
    write_report(results, RESULTS)
    terminalreporter.section("results")
    for table in filter(None, [*summary_tables(results), measure_table(results), target_table(results)]):
        terminalreporter.write_line(f"{table}\n")
    for reason in results.left_out:
        terminalreporter.write_line(f"Left out: {reason}")
    terminalreporter.write_line(f"The full report is {RESULTS / 'report.md'}")
