"""The flexmpc command, and the verdicts that it prints."""

import dataclasses
import re
import subprocess
import sys
from importlib.metadata import version

import pytest
from matplotlib.image import imread

import flexmpc_casadi as fm
from flexmpc_casadi import paper
from flexmpc_casadi.cli import main
from flexmpc_casadi.reproduction import claims, experiments, job

FIGURES = [
    "figure1_problem1_states.png",
    "figure2_problem1_steps.png",
    "figure3_problem2_states.png",
    "figure4_problem2_steps.png",
    "figure5_standard_mpc_states.png",
    "lyapunov.png",
    "solve_times.png",
]


def numbers(report, statement):
    """The decimal numbers in the values of the last row that holds `statement`."""
    row = [line for line in report.splitlines() if statement in line][-1]
    return [float(number) for number in re.findall(r"\d+\.\d+", row.split(statement)[1])]


def test_the_job_reproduces_the_paper(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["paper"]) == 0
    report, folder = capsys.readouterr().out, tmp_path / "paper_results"

    assert list(tmp_path.iterdir()) == [folder]
    assert sorted(path.name for path in folder.iterdir()) == ["claims.txt", *FIGURES]
    assert report.startswith((folder / "claims.txt").read_text())
    for name in FIGURES:
        red, _, blue, _ = imread(folder / name).T
        assert (blue - red > 0.3).sum() > 100, f"{name} shows no data"

    assert "FAILS" not in report
    assert report.count("holds") == 21
    assert re.search(r"smallest m +6 ", report)
    assert re.search(r"least preview +2\n", report)
    assert len(re.findall(r"time per instance +median +[\d.]+ [mu]?s +[\d.]+ [mu]?s", report)) == 2
    expected = {
        "solve the LMI": [0.935450],
        "solve the coupled LMI": [0.962065],
        "1024 sequences": [0.770984],
        "Flexible-step MPC stabilises": [0.0134] * 2,
        "terminal Riccati P(+1)": [1.01423] * 2,
        "terminal Riccati P(-1)": [1.01423] * 2,
        "terminal 480 I": [1.00955] * 2,
        "terminal 1e4 I": [0.93794] * 2,
        "Problem 1: both agree": [26991.7294] * 2,
        "Problem 2: both agree": [748.25125] * 2,
    }
    for statement, values in expected.items():
        assert numbers(report, statement) == pytest.approx(values, rel=1e-5), statement


def test_claims_fail_with_the_other_coupling_and_too_short_a_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(job, "LINEAR_STEPS", 20)
    monkeypatch.setattr(job, "SWITCHED_STEPS", 20)
    monkeypatch.setattr(job, "figures", lambda *studies: [])
    assert main(["paper", "--coupling", "0.5", "--output", str(tmp_path / "new" / "folder")]) == 0
    report = (tmp_path / "new" / "folder" / "claims.txt").read_text()
    assert report in capsys.readouterr().out
    assert re.search(r"terminal 480 I .*0\.99957 +0\.99957 +FAILS", report)
    assert re.search(r"terminal Riccati P\(\+1\) .*1\.00463 +holds", report)
    assert len(re.findall(r"stabilises? .*FAILS", report)) == 4


def test_wrong_weights_fail_the_lmi():
    wrong = dataclasses.replace(paper.problem1(), decrease=fm.AverageDecrease(weights=[0.1] * 10))
    run = paper.problem1().controller().simulate(wrong.x0, 25)
    runs = dict.fromkeys(experiments.SOLVERS, run)
    study = experiments.FlexibleStudy(wrong, wrong.decrease, runs, runs, "compiled")
    verdicts = {claim.statement: claim.holds for claim in claims.problem1_claims(study)}
    assert verdicts["K is stabilising"] is True
    assert verdicts["The printed weights solve the LMI"] is False
    assert verdicts["The number of steps is flexible"] is False  # 10, 10, and one cut short


def test_an_output_that_is_a_file_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "taken").write_text("notes")
    assert main(["paper", "--output", str(tmp_path / "taken")]) == 1
    assert capsys.readouterr().err.startswith("flexmpc: --output: cannot write")
    assert (tmp_path / "taken").read_text() == "notes"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [([], "required"), (["paper", "--coupling", "1"], "--coupling"), (["paper", "--output", ""], "is empty")],
)
def test_bad_arguments_are_named(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_module_runs_as_a_program():
    output = subprocess.check_output([sys.executable, "-m", "flexmpc_casadi", "--version"], text=True)
    assert output.split() == ["flexmpc", version("flexmpc_casadi")]
