"""Saving, loading and verifying certificates."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from design_oracles import cart, dropouts, parrilo_jadbabaie

import flexmpc_casadi as fm
from flexmpc_casadi.design.applicability import objection

SAMPLE = Path(__file__).parent / "samples" / "certificate_v1.json"
WITH_PREVIEW = SAMPLE.with_name("certificate_v3.json")
BOUNDS = fm.Constraints(-1, 1, x_max=[2, None])
LAST = fm.AverageDecrease(weights=[0, 0, 0, 1])
RARE = fm.Switching(at_most={1: (1, 3)})


def edited(folder, sample=SAMPLE, **changes):
    path = folder / "edited.json"
    path.write_text(json.dumps(json.loads(sample.read_text()) | changes))
    return path


@pytest.mark.parametrize(
    "make",
    [
        lambda: fm.certify(parrilo_jadbabaie(0.9), LAST),
        lambda: fm.certify(parrilo_jadbabaie(1e100), LAST),
        lambda: fm.certify(dropouts(), LAST, constraints=BOUNDS),
        lambda: fm.certify(cart(), LAST, constraints=fm.Constraints(path=lambda x, u: u - 1)),
        lambda: fm.design_weights(cart(), gains=[-3, -3], constraints=BOUNDS).certificate,
        lambda: fm.design_weights(dropouts([0, 1]), switching="schedule", constraints=BOUNDS).certificate,
        lambda: fm.design_weights(dropouts(), switching=RARE, constraints=BOUNDS, preview=0).certificate,
        lambda: fm.certify(dropouts(), LAST, switching=RARE),
        lambda: fm.certify(dropouts(), LAST, preview=1),
        lambda: fm.certify(parrilo_jadbabaie(0.9), LAST, preview=0),
        lambda: fm.certify(parrilo_jadbabaie(1e100), LAST, preview=2),
    ],
)
def test_round_trip(make, tmp_path):
    certificate, path = make(), tmp_path / "certificate.json"
    certificate.save(path)
    for again in (
        fm.load_certificate(path),
        pickle.loads(pickle.dumps(certificate)),
        copy.deepcopy(certificate),
    ):
        assert str(again) == str(certificate)
        assert (again.ratio, again.level) == (certificate.ratio, certificate.level)
        assert np.array_equal(again.decrease.weights, certificate.decrease.weights)
        assert again.verify() == certificate.holds


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_version_1_sample_still_certifies_its_controller(encoding, tmp_path):
    path = tmp_path / "certificate.json"
    path.write_text(SAMPLE.read_text(), encoding=encoding, newline="\r\n")
    certificate = fm.load_certificate(path)
    assert certificate.level == json.loads(SAMPLE.read_text())["level"]
    assert objection(certificate, dropouts([0, 0, 1]), certificate.decrease, BOUNDS, 10) is None


@pytest.mark.parametrize(("version", "reach"), [(1, 0), (2, 50), (3, 0), (4, 0)])
def test_the_samples_keep_their_reach(version, reach):
    certificate = fm.load_certificate(SAMPLE.with_name(f"certificate_v{version}.json"))
    assert certificate.verify()
    assert certificate.reach == reach


@pytest.mark.parametrize("sample", [SAMPLE, WITH_PREVIEW])
def test_verifying_needs_numpy_alone(sample):
    script = (
        "import sys; sys.modules.update(scipy=None, cvxpy=None, clarabel=None, tqdm=None)\n"
        "import flexmpc_casadi as fm; print(fm.load_certificate(sys.argv[1]).verify())"
    )
    assert subprocess.check_output([sys.executable, "-c", script, sample], text=True) == "True\n"


@pytest.mark.parametrize(
    "changes",
    [
        {"ratio": 0.01},
        {"level": 1e9},
        {"level": None},
        {"weights": [1]},
        {"P": [[1, 0], [0, 1e6]]},
        {
            "switching": {
                "description": "arbitrary switching",
                "modes": [0, 1],
                "successors": [[0, 1], [0, 1]],
            }
        },
    ],
)
def test_an_edited_file_fails_verification_and_certifies_nothing(changes, tmp_path):
    certificate = fm.load_certificate(edited(tmp_path, **changes))
    assert not certificate.verify()
    assert "fails verify()" in objection(certificate, dropouts(), certificate.decrease, BOUNDS, 10)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 5}, "format version 5"),
        ({"preview": 0}, "version 1 has no preview"),
        ({"version": 2, "reach": -1}, "reach"),
        ({"version": 2, "reach": 10**9}, "reach"),
        ({"version": True}, "version must be a number, got True"),
        ({"version": "2"}, "version must be a number, got '2'"),
        ({"version": 2, "reach": 10**400}, "damaged: reach"),
        ({"P": [[10**400, 0], [0, 1]]}, "damaged: P holds a number too large"),
        ({"format": "other"}, "not a certificate"),
        ({"A": [[1, 2], [3, 4]]}, "damaged: A must have shape"),
        ({"P": [[1, 2], [2, 1]]}, "damaged: P must be positive definite"),
        ({"weights": [0.1]}, "damaged: weights must sum"),
        ({"switching": {}}, "'modes' is missing"),
        ({"switching": {"description": None, "modes": [0], "successors": [[0]]}}, "description must name"),
        ({"local": "no"}, "true or false"),
        ({"ratio": "small"}, "damaged: ratio"),
    ],
)
def test_a_damaged_file_is_refused(changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        fm.load_certificate(edited(tmp_path, **changes))


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("[" * 100_000 + "]" * 100_000, "nested too deeply"),
        ("[" * 500 + "]" * 500, "damaged: ratio.*nested"),
        ("9" * 5000, "not valid JSON"),
        ('0.1, "ratio": 0.2', "'ratio' occurs twice"),
    ],
    ids=["deeper than Python", "deeper than NumPy", "digits", "repeated"],
)
def test_unreasonable_json_is_refused(value, words, tmp_path):
    path = edited(tmp_path, ratio="VALUE")
    path.write_text(path.read_text().replace('"VALUE"', value))
    with pytest.raises(ValueError, match=words):
        fm.load_certificate(path)


@pytest.mark.parametrize("version", [2, 4])
def test_a_certificate_is_saved_as_the_lowest_version_that_holds_it(version, tmp_path):
    sample = SAMPLE.with_name(f"certificate_v{version}.json")
    fm.load_certificate(sample).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == sample.read_text()


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("ratio", lambda ratio: ratio / 2),
        ("level", lambda level: level * 1.01),
        ("epsilon", lambda _: 0.9),
        ("weights", lambda weights: weights[::-1]),
        ("A", lambda A: 1.001 * A),
        ("P", lambda P: 1.001 * P),
        ("K", lambda K: 0.5 * K),
        ("S", lambda S: 0.999 * S),
        ("S", lambda S: S[:, ::-1]),
        ("S", lambda S: S + np.array([[0, 1], [-1, 0]])),
        ("S", lambda S: 0 * S),
        ("S", lambda S: 1e300 * S),
        ("gains", lambda _: np.ones((2, 1, 2))),
    ],
)
def test_edited_tables_fail_verification(field, change, tmp_path):
    value = np.asarray(change(np.array(json.loads(WITH_PREVIEW.read_text())[field])))
    assert not fm.load_certificate(edited(tmp_path, WITH_PREVIEW, **{field: value.tolist()})).verify()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"preview": 2}, "S and K must have . nodes"),
        ({"preview": -1}, "damaged: preview"),
        ({"preview": 150}, "size limit"),
        ({"S": 1}, "S must have shape"),
        ({"K": [[1]]}, "K must have shape"),
        ({"reach": 5}, "reach must be 0"),
    ],
)
def test_damaged_tables_are_refused(changes, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        fm.load_certificate(edited(tmp_path, WITH_PREVIEW, **changes))


def test_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "cut.json"
    path.write_bytes(SAMPLE.read_bytes()[:200])
    with pytest.raises(ValueError, match="not valid JSON"):
        fm.load_certificate(path)
