"""Saving, loading and exporting runs."""

import csv
import dataclasses
import io
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from results_samples import bare_run, certified_run, empty_output_run, full_run, long_run, output_run
from scipy.io import loadmat

import flexmpc_casadi as fm

SAMPLE = Path(__file__).parents[1] / "samples" / "run_v1.npz"
OUTPUT_SAMPLE = SAMPLE.with_name("run_v2_outputs.npz")
RUNS = {
    "full": full_run(),
    "bare": bare_run(),
    "empty": long_run(0),
    "one step": long_run(1),
    "outputs": output_run(),
    "empty with outputs": empty_output_run(),
    "other tables": output_run(u_min=np.zeros((4, 1)), x_max=np.ones((5, 2)), y_min=np.zeros((5, 2))),
    "estimates alone": bare_run(estimates=np.ones((4, 2))),
}
WRITERS = ["save", "to_csv", "to_mat"]


def assert_same_run(found, expected):
    for field in dataclasses.fields(fm.Run):
        value, wanted = getattr(found, field.name), getattr(expected, field.name)
        assert type(value) is type(wanted), field.name
        np.testing.assert_array_equal(value, wanted, err_msg=field.name, strict=True)


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("kind", RUNS)
def test_a_saved_run_loads_unchanged_from_exactly_the_given_path(kind, tmp_path):
    RUNS[kind].save(str(tmp_path / "run"))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert_same_run(fm.load_run(tmp_path / "run"), RUNS[kind])


def test_the_version_1_sample_opens_whole():
    assert_same_run(fm.load_run(SAMPLE), full_run())


def test_the_version_2_sample_opens_whole():
    assert_same_run(fm.load_run(SAMPLE.with_name("run_v2.npz")), full_run(missed_promises=np.array([3])))


def test_the_version_2_sample_with_outputs_opens_whole():
    assert_same_run(fm.load_run(OUTPUT_SAMPLE), output_run())


def test_the_version_4_sample_opens_whole():
    assert all(value is not None for value in vars(certified_run()).values())
    assert_same_run(fm.load_run(SAMPLE.with_name("run_v4.npz")), certified_run())


def test_reasons_are_saved_and_exported(tmp_path):
    run = certified_run()
    run.save(tmp_path / "run.npz")
    assert_same_run(fm.load_run(tmp_path / "run.npz"), run)
    run.to_csv(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text(encoding="utf-8-sig").splitlines()))
    solved = [(rows[k]["certified"], rows[k]["why_uncertified"]) for k in run.solve_instants]
    assert solved[:2] == [("1", ""), ("0", "'=Too far, by far.")]
    with np.load(tmp_path / "run.npz") as archive:
        np.savez(
            tmp_path / "wrong.npz", **dict(archive) | {"why_uncertified": archive["why_uncertified"] + 1}
        )
    with pytest.raises(ValueError, match="beyond the reasons"):
        fm.load_run(tmp_path / "wrong.npz")


def test_only_a_run_with_unexpected_modes_needs_version_3(tmp_path):
    run = output_run(unexpected_modes=np.array([2]))
    assert_same_run(fm.load_run(SAMPLE.with_name("run_v3.npz")), run)
    for saved, version in ((run, 3), (output_run(), 2)):
        saved.save(tmp_path / "run.npz")
        with np.load(tmp_path / "run.npz") as archive:
            assert archive["version"] == version
    run.to_csv(tmp_path / "run.csv")
    assert [row[-1] for row in read_csv(tmp_path / "run.csv")] == ["unexpected_mode", *"00100"]


def test_a_pickle_without_the_optional_attributes_loads_with_none():
    old = full_run()
    for name in [name for name, value in vars(old).items() if value is None]:
        del vars(old)[name]
    assert_same_run(pickle.loads(pickle.dumps(old)), full_run())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 5, "states": "a new layout"}, "version 5.*upgrade"),
        ({"version": None}, "damaged.*version"),
        ({"version": "one"}, "damaged.*version"),
        ({"format": None}, "not a saved run"),
        ({"format": "another program"}, "not a saved run"),
        ({"costs": None}, "damaged.*costs is missing"),
        ({"costs": np.zeros(7)}, r"damaged.*costs has shape \(7,\)"),
        ({"modes": np.zeros(4)}, "damaged.*modes is float64"),
        ({"inputs": np.zeros((5, 1)), "modes": None}, "damaged.*one more than inputs"),
        ({"solve_instants": [0, 1, 9]}, "damaged.*outside the run"),
        ({"limited_targets": [5]}, "damaged.*limited_targets lie outside the run"),
        ({"dt": -1.0}, "damaged.*dt"),
        ({"notes": 1.0}, "damaged.*unknown"),
        ({"states": np.array([{}], dtype=object)}, "damaged.*pickle"),
    ],
)
def test_an_altered_archive_is_refused_with_the_reason(changes, message, tmp_path):
    with np.load(SAMPLE) as archive:
        entries = {name: value for name, value in (dict(archive) | changes).items() if value is not None}
    np.savez(tmp_path / "run.npz", **entries)
    with pytest.raises(ValueError, match=message):
        fm.load_run(tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "damaged"),
        (SAMPLE.read_bytes()[:2000], "damaged"),
        (b"k,x1\n0,1\n", "not a saved run"),
        (pickle.dumps([1.0]), "not a saved run"),
    ],
    ids=["empty", "cut short", "csv", "pickle"],
)
def test_other_files_are_refused(content, message, tmp_path):
    (tmp_path / "run.npz").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        fm.load_run(tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs": np.zeros(10**5)}, "costs has shape"),
        ({"states": np.zeros((10**5, 2))}, r"has shape \(5,\), not \(100000,\)"),
        (
            dict.fromkeys(["modes", "u_max", "measurements", "estimates"]) | {"inputs": np.zeros((10**5, 1))},
            "one more than inputs",
        ),
        ({"notes": np.zeros(10**5)}, "'notes' is unknown"),
        ({"missed_promises": np.zeros(10**5, np.int64)}, "missed_promises has more entries"),
        ({"statuses": np.zeros(3, "U100000")}, "statuses is too large"),
        ({"state_names": np.zeros(2, "U1000000")}, "state_names is too large"),
        ({"format": np.zeros((), "U100000")}, "not a saved run"),
        ({"version": np.ones(10**5, int)}, "no valid version"),
        ({"outputs": np.zeros((10**5, 2))}, "outputs has shape"),
        ({"outputs": np.zeros((5, 10**5))}, "output_names has shape"),
        ({"outputs": None}, "outputs is missing"),
        ({"output_names": None}, "output_names is missing"),
        ({"outputs": None, "output_names": None}, "outputs is missing"),
        ({"output_names": np.zeros(2, "U1000000")}, "output_names is too large"),
        ({"output_references": np.zeros((4, 2))}, "output_references has shape"),
        ({"measurements": np.zeros((5, 2))}, "measurements has shape"),
        ({"estimates": np.zeros((4, 10**5))}, "estimates has shape"),
        ({"limited_targets": np.zeros(10**5, np.int64)}, "limited_targets has more entries"),
        ({"limited_targets": np.zeros(2)}, "limited_targets is float64"),
        ({"u_min": np.zeros((5, 1))}, r"u_min has shape \(5, 1\), not \(4, 1\)"),
        ({"x_max": np.zeros((4, 2))}, r"x_max has shape \(4, 2\), not \(5, 2\)"),
        ({"y_min": np.zeros(10**5)}, "y_min has shape"),
        ({"y_max": np.zeros((5, 2, 10**4))}, "y_max is float64 with 3 axes"),
    ],
)
def test_sizes_that_do_not_fit_are_refused_by_their_headers(changes, message, tmp_path, monkeypatch):
    with np.load(OUTPUT_SAMPLE) as archive:
        entries = {name: value for name, value in (dict(archive) | changes).items() if value is not None}
    np.savez_compressed(tmp_path / "run.npz", **entries)
    read_array, unpacked = np.lib.format.read_array, set()

    def noting(stream, **options):
        unpacked.add(stream.name.removesuffix(".npy"))
        return read_array(stream, **options)

    monkeypatch.setattr(np.lib.format, "read_array", noting)
    with pytest.raises(ValueError, match=message):
        fm.load_run(tmp_path / "run.npz")
    assert unpacked <= {"format", "version"} - changes.keys()


def header_only(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "method", "message"),
    [
        (header_only((10**12, 2)), zipfile.ZIP_DEFLATED, "does not have the size"),
        (header_only((5, 2)) + bytes(88), zipfile.ZIP_DEFLATED, "does not have the size"),
        (header_only((5, 2)) + bytes(80), zipfile.ZIP_BZIP2, "compressed by a method"),
        (b"states", zipfile.ZIP_STORED, "no array"),
    ],
    ids=["too short", "too long", "bzip2", "text"],
)
def test_a_member_that_is_not_what_it_declares_is_refused(content, method, message, tmp_path):
    with zipfile.ZipFile(SAMPLE) as sample, zipfile.ZipFile(tmp_path / "run.npz", "w") as archive:
        for name in sample.namelist():
            archive.writestr(name, *((content, method) if name == "states.npy" else (sample.read(name),)))
    with pytest.raises(ValueError, match=f"damaged.*'states'.*{message}"):
        fm.load_run(tmp_path / "run.npz")


def test_a_long_run_at_rest_loads_however_well_it_compresses(tmp_path):
    run = bare_run(states=np.zeros((500_001, 2)), inputs=np.zeros((500_000, 1)))
    run.save(tmp_path / "run.npz")
    assert (tmp_path / "run.npz").stat().st_size < run.states.nbytes / 400
    assert_same_run(fm.load_run(tmp_path / "run.npz"), run)


def test_a_changed_byte_never_gives_another_run(tmp_path):
    whole, refused = SAMPLE.read_bytes(), 0
    for position in np.random.default_rng(0).choice(len(whole), 150, replace=False):
        content = bytearray(whole)
        content[position] ^= 0x55
        (tmp_path / "run.npz").write_bytes(content)
        try:
            loaded = fm.load_run(tmp_path / "run.npz")
        except ValueError:
            refused += 1
        else:
            assert_same_run(loaded, full_run())
    assert refused > 50


def test_a_bad_path_or_an_inconsistent_run_is_refused(tmp_path):
    with pytest.raises(TypeError, match="path"):
        fm.load_run(3)
    with pytest.raises(FileNotFoundError):
        fm.load_run(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match="costs has shape"):
        full_run(costs=np.zeros(1)).save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="output_names is missing"):
        output_run(output_names=None).save(tmp_path / "run.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("writer", WRITERS)
def test_a_failed_write_leaves_the_old_file_whole(writer, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "old"
    path.write_text("earlier results")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        getattr(full_run(), writer)(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier results"


def test_csv_has_a_row_per_state_and_each_solve_at_its_instant(tmp_path):
    full_run().to_csv(tmp_path / "run.csv")
    lines = [",".join(row) for row in read_csv(tmp_path / "run.csv")]
    assert lines == [
        "k,time,θ,rate,torque,θ_ref,rate_ref,mode,lyapunov,plan_steps,solve_time,iterations,cost,status,solver",
        "0,0.0,4.0,4.0,-2.0,1.0,0.0,0,25.0,1,2e-05,8,70.5,optimal,riccati",
        "1,0.5,3.0,0.1,0.5,1.0,0.0,1,4.01,2,0.004,21,20.25,relaxed,ipopt",
        f"2,1.0,2.0,{-1 / 3},1.25,1.0,0.0,1,{10 / 9},,,,,,",
        "3,1.5,1.5,0.25,-0.125,1.0,0.0,0,0.3125,1,3e-05,7,3.0,optimal,riccati",
        "4,2.0,1.0,0.5,,1.0,0.0,,0.25,,,,,,",
    ]


def test_csv_appends_outputs_estimates_and_changing_bounds(tmp_path):
    full_run().to_csv(tmp_path / "plain.csv")
    output_run().to_csv(tmp_path / "run.csv")
    plain, rows = read_csv(tmp_path / "plain.csv"), read_csv(tmp_path / "run.csv")
    width = len(plain[0])
    assert [row[:width] for row in rows] == plain
    assert [",".join(row[width:]) for row in rows] == [
        "Σ,height,Σ_ref,height_ref,Σ_measured,height_measured,θ_estimate,rate_estimate,target_limited,"
        "θ_min,rate_min,torque_max,Σ_max,height_max",
        "8.0,2.0,5.0,-2.0,8.25,2.0,3.5,0.0,1,,-0.75,1.0,9.0,",
        "3.1,1.5,5.0,-2.0,,1.5,2.75,0.5,1,,-0.75,,9.0,",
        f"{5 / 3},1.0,1.5,0.25,{5 / 3},1.0,2.0,-0.25,0,,-0.75,1.5,,",
        "1.75,0.75,1.5,0.25,1.5,0.75,1.5,0.125,0,,0.0,1.5,2.5,",
        "1.5,0.5,1.5,0.25,,,,,0,,0.0,,2.5,",
    ]


def test_csv_of_a_run_with_outputs_and_no_steps_has_one_row(tmp_path):
    empty_output_run().to_csv(tmp_path / "run.csv")
    header, row = read_csv(tmp_path / "run.csv")
    cells = dict(zip(header, row, strict=True))
    assert (cells["Σ"], cells["Σ_measured"], cells["torque_max"]) == ("8.0", "", "")


def test_output_names_stay_text_and_take_no_title_from_a_state(tmp_path):
    output_run(output_names=("=1+1", "rate")).to_csv(tmp_path / "run.csv")
    header, first, *_ = read_csv(tmp_path / "run.csv")
    cells = dict(zip(header, first, strict=True))
    assert len(cells) == len(header)
    assert [title for title in header if "=" in title] == [
        f"'=1+1{suffix}" for suffix in ("", "_ref", "_measured", "_max")
    ]
    assert [cells[title] for title in ("rate", "rate_2", "rate_ref", "rate_ref_2")] == [
        "4.0",
        "2.0",
        "0.0",
        "-2.0",
    ]


@pytest.mark.parametrize("steps", [0, 10_000, 10_003])
def test_csv_keeps_every_digit_at_any_length(steps, tmp_path):
    run = long_run(steps)
    run.to_csv(tmp_path / "run.csv")
    header, *rows = read_csv(tmp_path / "run.csv")
    assert [float(row[header.index("rate")]) for row in rows] == run.states[:, 1].tolist()
    costs = {int(row[0]): float(row[header.index("cost")]) for row in rows if row[header.index("cost")]}
    assert costs == dict(zip(run.solve_instants, run.costs, strict=True))


@pytest.mark.parametrize(
    ("name", "title"),
    [
        *((name, f"'{name}") for name in ("=1+1", "+x", "-x", "@x", "\t=1+1")),
        ('a,"b"\nc', 'a,"b"\nc'),
        ("k", "k_2"),
    ],
)
def test_names_stay_text_in_csv(name, title, tmp_path):
    bare_run(state_names=(name, "rate")).to_csv(tmp_path / "run.csv")
    assert read_csv(tmp_path / "run.csv")[0][:4] == ["k", title, "rate", "torque"]


@pytest.mark.parametrize("kind", RUNS)
def test_mat_holds_every_attribute(kind, tmp_path):
    run = RUNS[kind]
    run.to_mat(tmp_path / "run.mat")
    variables = loadmat(tmp_path / "run.mat")
    assert variables["states"].shape == run.states.shape
    for name, value in (vars(run) | {"times": run.times}).items():
        if value is None:
            assert name not in variables
        elif name.endswith("_names"):
            assert tuple(cell.item() for cell in variables[name].ravel()) == value
        elif name in ("statuses", "solvers"):
            assert [row.strip() for row in variables[name]] == value.tolist()
        else:
            assert np.ndim(value) < 2 or variables[name].shape == value.shape
            np.testing.assert_array_equal(variables[name].ravel(), np.ravel(value).astype(float), strict=True)
