"""Summaries and plots of runs."""

import dataclasses
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from results_samples import bare_run, empty_output_run, full_run, long_run, output_run

import flexmpc_casadi as fm

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", lambda *_, **__: pytest.fail("plots must not call show"))
    yield
    pyplot.close("all")


def curves(axes):
    return [(list(line.get_xdata()), list(line.get_ydata())) for line in axes.lines]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def styled(axes, **style):
    """The points of each line that has this style."""
    lines = [line for line in axes.lines if all(pyplot.getp(line, key) == style[key] for key in style)]
    return [line.get_xydata().tolist() for line in lines]


def test_summary():
    assert str(full_run()).splitlines() == [
        "Run of 4 steps of 0.5 with 3 solves",
        "  |x - x_ref|     5 -> 0.5",
        "  V               25 -> 0.25",
        "  largest input   2",
        "  steps per plan  mean 1.33, from 1 to 2",
        "  solve time      median 30 us, worst 4 ms",
        "  iterations      median 8, worst 21",
        "  solvers         2 riccati, 1 ipopt",
        "  statuses        2 optimal, 1 relaxed",
        "  no guarantee    1 relaxed plan, the first at k = 1",
    ]


def test_summary_of_an_empty_run_and_of_a_tiny_state():
    assert long_run(0).summary().startswith("Run of 0 steps with 0 solves")
    assert "5e-200 -> 5e-200" in bare_run(states=np.full((5, 2), [3e-200, 4e-200])).summary()
    assert repr(full_run()) == "Run(steps=4, solves=3, n_states=2, n_inputs=1)"


def test_summary_of_outputs():
    lines = output_run().summary().splitlines()
    assert lines[1:3] == ["  |y - y_ref|     5 -> 0.25", "  |x - x_ref|     5 -> 0.5"]
    assert lines[-1] == "  target limited  y_ref out of reach in 2 solves, the first at k = 0"
    quiet = output_run(output_references=None, limited_targets=np.array([], np.int64))
    assert quiet.summary().splitlines() == [lines[0], *lines[2:-1]]


def test_outputs_come_first_with_references_bounds_and_limited_targets():
    run = output_run(dt=None)
    outputs, *others = run.plot().axes
    assert [one.get_ylabel() for one in (outputs, *others[:2])] == ["outputs", "states", "inputs"]
    assert legend(outputs) == ["Σ", "height", "reference", "bound", "measurement", "target limited"]
    for column in (*run.outputs.T, *run.output_references.T):
        assert ([0, 1, 2, 3, 4], list(column)) in curves(outputs)
    assert ([0, 1], [0.125, 0.125]) in curves(outputs)
    assert styled(outputs, marker="D") == [[[0, 8], [1, 3.1]], [[0, 2], [1, 1.5]]]


def test_measurements_show_only_where_they_differ_from_the_outputs():
    run = output_run()
    assert styled(run.plot("outputs").axes[0], marker="o") == [[[0, 8.25], [1.5, 1.5]]]
    rounded = output_run(measurements=np.nextafter(run.outputs[:-1], 0))
    assert "measurement" not in legend(rounded.plot("outputs").axes[0])


def test_states_show_estimates_and_leave_references_to_the_outputs():
    run = output_run()
    (states,) = run.plot("states").axes
    assert legend(states) == ["θ", "rate", "bound", "estimate"]
    assert styled(states, linestyle="--") == [np.c_[run.times[:-1], one].tolist() for one in run.estimates.T]
    assert "reference" in legend(output_run(output_references=None).plot("states").axes[0])


def test_bound_tables_are_dotted_steps_with_gaps():
    axes = output_run(dt=None).plot(["outputs", "states", "inputs"]).axes
    outputs, states, inputs = (styled(one, linestyle=":", drawstyle="steps-post") for one in axes)
    np.testing.assert_equal(outputs, [[[0, 9], [2, np.nan], [3, 2.5], [4, 2.5]]])
    np.testing.assert_equal(states, [[[0, -0.75], [3, 0], [4, 0]]])
    np.testing.assert_equal(inputs, [[[0, 1], [1, np.nan], [2, 1.5], [4, 1.5]]])


def test_a_bound_on_the_last_sample_alone_is_marked():
    run = bare_run(x_max=np.array([[np.inf, np.inf]] * 4 + [[2.0, np.inf]]))
    assert styled(run.plot("states").axes[0], marker="_") == [[[4, 2]]]


def test_a_long_bound_table_keeps_a_bound_of_one_step():
    u_max = np.full((100_000, 1), np.inf)
    u_max[54_321] = 2
    (bound,) = styled(
        dataclasses.replace(long_run(100_000), u_max=u_max).plot("inputs").axes[0], linestyle=":"
    )
    np.testing.assert_equal(bound[1:3], [[54_321, 2], [54_322, np.nan]])


@pytest.mark.parametrize(
    ("run", "panel", "expected"),
    [
        (output_run(), "height", [output_run().outputs[:, 1]]),
        (output_run(output_names=("rate", "torque")), "rate", [full_run().states[:, 1]]),
        (output_run(output_names=("rate", "torque")), "torque", [[-2, 0.5, 1.25, -0.125, -0.125]]),
        (output_run(output_names=("states", "height")), "states", full_run().states.T),
        (bare_run(state_names=("outputs", "rate")), "outputs", [full_run().states[:, 0]]),
    ],
    ids=["output", "also a state", "also an input", "also a panel", "a state named outputs"],
)
def test_a_name_selects_an_output_unless_it_has_another_meaning(run, panel, expected):
    lines = styled(run.plot(panel).axes[0], linestyle="-", linewidth=matplotlib.rcParams["lines.linewidth"])
    np.testing.assert_array_equal(np.array(lines)[..., 1], expected)


def test_runs_with_and_without_outputs_compare():
    runs = {"plain": bare_run(state_names=("height", "rate")), "tracking": output_run()}
    outputs = fm.plot_runs(runs).axes[0]
    assert legend(outputs)[:4] == ["plain", "tracking", "Σ", "height"]
    assert {line.get_color() for line in outputs.lines} == {"C1"}
    assert [line.get_color() for line in fm.plot_runs(runs, "height").axes[0].lines] == ["C0"]


def test_empty_and_diverged_outputs_draw_without_a_warning():
    diverged = np.array([[1, 1], [1e200, -1e308], [np.inf, np.inf], [np.nan, np.nan], [np.nan, np.nan]])
    for run in (empty_output_run(), output_run(outputs=diverged, measurements=np.abs(diverged[:-1]))):
        figure = run.plot()
        figure.draw_without_rendering()
        assert np.isfinite(figure.axes[0].get_ylim()).all()


def test_the_panels_show_the_run_against_time():
    run, times = full_run(), [0, 0.5, 1, 1.5, 2]
    states, inputs, lyapunov, plan_steps, solve_times = run.plot().axes
    assert (times, list(run.states[:, 1])) in curves(states)
    assert legend(states) == ["θ", "rate", "reference", "bound"]
    assert curves(inputs) == [(times, [-2, 0.5, 1.25, -0.125, -0.125]), ([0, 1], [-2, -2])]
    assert ([0, 0.5, 1.5], [25, 4.01, 0.3125]) in curves(lyapunov)
    assert curves(plan_steps) == [([0, 0.5, 1.5], [1, 2, 1]), ([0.5], [2])]
    assert legend(plan_steps) == ["relaxed"]
    assert curves(solve_times)[0] == ([0, 0.5, 1.5], list(run.solve_times))
    assert (lyapunov.get_yscale(), solve_times.get_xlabel()) == ("log", "time")


def test_a_run_without_v_or_dt_has_four_panels_against_the_step():
    axes = bare_run().plot().axes
    assert [one.get_ylabel() for one in axes] == ["states", "inputs", "steps applied", "solve time (s)"]
    assert axes[-1].get_xlabel() == "step k"


def test_chosen_panels_go_on_given_axes_and_nothing_else_changes():
    run, figure, settings = full_run(), Figure(), dict(matplotlib.rcParams)
    axes = figure.subfigures(2)[0].subplots(1, 2)
    assert run.plot(["rate", "plan_steps"], axes=axes) is figure
    assert curves(axes[0])[0][1] == list(run.states[:, 1])
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings
    np.testing.assert_equal(vars(run), vars(full_run()))


def test_compared_runs_keep_their_colour_and_share_one_kind_of_axis():
    figure = fm.plot_runs({"flexible": full_run(), "standard": bare_run()}, ["states", "solve_times"])
    states, solve_times = figure.axes
    assert legend(states)[:4] == ["flexible", "standard", "θ", "rate"]
    assert [line.get_color() for line in states.lines[-2:]] == ["C1", "C1"]
    assert [line.get_color() for line in solve_times.lines if line.get_marker() == "o"] == ["C0", "C1"]
    assert curves(solve_times)[0][0] == [0, 1, 3]
    assert solve_times.get_xlabel() == "step k"


def test_names_are_plain_text():
    run = bare_run(state_names=(r"$\nosuchsymbol$", "_hidden"))
    figure = fm.plot_runs({"$a^$": run, "_b": run}, ["states", run.state_names[0]])
    figure.draw_without_rendering()
    assert legend(figure.axes[0]) == ["$a^$", "_b", *run.state_names]


@pytest.mark.parametrize(
    ("run", "scale"),
    [
        (long_run(0), "log"),
        (full_run(lyapunov=np.zeros(5)), "linear"),
        (full_run(lyapunov=np.array([1e18, 1e-100, 5e-324, 0, 0])), "log"),
        (full_run(lyapunov=np.array([1, 1e100, 1e307, np.inf, np.nan])), "log"),
    ],
    ids=["no steps", "at the origin", "underflow", "overflow"],
)
def test_unusual_runs_draw_without_a_warning(run, scale):
    figure = run.plot()
    figure.draw_without_rendering()
    assert figure.axes[2].get_yscale() == scale


def test_a_long_run_is_thinned_but_keeps_its_peaks():
    run = long_run(1_000_000)
    run.states[123_457, 0], run.states[999_998, 0] = 50, -60
    points = dict(zip(*curves(run.plot("θ").axes[0])[0], strict=True))
    assert len(points) < 25_000
    assert (points[123_457], points[999_998], max(points)) == (50, -60, 1_000_000)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: full_run().plot("state"), ValueError, "panels must be one of 'states'.*'torque'"),
        (lambda: full_run().plot([]), ValueError, "panels is empty"),
        (lambda: full_run().plot(Figure().subplots()), TypeError, "axes="),
        (lambda: full_run().plot("outputs"), ValueError, "no run has outputs"),
        (lambda: output_run().plot("y"), ValueError, "panels must be one of 'outputs'.*'height'"),
        (lambda: bare_run().plot("lyapunov"), ValueError, "standard MPC has no V"),
        (lambda: full_run().plot(axes=Figure().subplots()), ValueError, "axes must have one entry for each"),
        (lambda: full_run().plot("states", axes=Figure()), TypeError, "axes must be"),
        (lambda: fm.plot_runs([]), ValueError, "runs is empty"),
        (lambda: fm.plot_runs(full_run()), TypeError, "runs must be a list"),
        (lambda: fm.plot_runs(["run.npz"]), TypeError, "runs must hold"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(call, error, message):
    with pytest.raises(error, match=message):
        call()
    assert not pyplot.get_fignums()


def test_importing_the_package_loads_neither_matplotlib_nor_scipy():
    script = "import sys, flexmpc_casadi; print([m for m in ('matplotlib', 'scipy') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
