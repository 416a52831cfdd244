"""Pickles and copies of everything but controllers."""

import copy
import dataclasses
import json
import pickle
import subprocess
import sys
from pathlib import Path

import casadi as ca
import cloudpickle
import numpy as np
import pytest
from pickled_parts import parts

import flexmpc_casadi as fm

SAMPLE = Path(__file__).parent / "samples" / "parts_v1.pickle"
CACHES = {"_peaks", "_witness", "_is_genuine", "everywhere", "_predecessors"}


def repickled(part):
    return pickle.loads(pickle.dumps(part))


def assert_identical(left, right):
    assert type(left) is type(right)
    if isinstance(left, np.ndarray | float):
        left, right = np.asarray(left), np.asarray(right)
        assert (left.dtype, left.shape, left.tobytes()) == (right.dtype, right.shape, right.tobytes())
    elif isinstance(left, ca.Function):
        assert_identical(left([0.1, 0.2], 0.3, []).full(), right([0.1, 0.2], 0.3, []).full())
    elif isinstance(left, tuple):
        for pair in zip(left, right, strict=True):
            assert_identical(*pair)
    elif isinstance(left, dict):
        assert left.keys() - CACHES == right.keys() - CACHES
        for key in left.keys() - CACHES:
            assert_identical(left[key], right[key])
    elif dataclasses.is_dataclass(left):
        for field in dataclasses.fields(left):
            assert_identical(getattr(left, field.name), getattr(right, field.name))
    elif hasattr(left, "__dict__"):
        assert str(left) == str(right)
        # An attribute that is newer than a pickle has its default on the class.
        names = (vars(left).keys() | vars(right).keys()) - CACHES
        assert_identical(*({name: getattr(side, name) for name in names} for side in (left, right)))
    else:
        assert left == right


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return parts(tmp_path_factory.mktemp("parts"))


@pytest.fixture
def old():
    return pickle.loads(SAMPLE.read_bytes())


@pytest.mark.parametrize(
    "duplicate", [repickled, copy.copy, copy.deepcopy, lambda part: pickle.loads(cloudpickle.dumps(part))]
)
def test_duplicates_are_identical(duplicate, new, old):
    for part in (*new.values(), *old.values()):
        assert_identical(duplicate(part), part)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_pickles_name_no_private_module(protocol, new, old):
    data = pickle.dumps((new, old), protocol)
    assert b"flexmpc_casadi." not in data
    assert_identical(pickle.loads(data), (new, old))


def test_pickles_load_in_a_fresh_process(new):
    program = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", program], input=pickle.dumps(new), check=True)


def test_parts_stay_frozen(new):
    assert not repickled(new["linear"]).A.flags.writeable
    assert not repickled(new["failed_certificate"]).counterexample_state.flags.writeable
    with pytest.raises(AttributeError, match="frozen"):
        repickled(new["cost"]).Q = 2


def test_old_pickles_hold_the_same_parts(new, old):
    assert {name: type(part) for name, part in old.items()} == {name: type(new[name]) for name in new}
    for name in ("linear", "switched", "time_varying", "cost", "constraints", "trajectory", "switching"):
        assert_identical(old[name], new[name])
    assert (str(old["infeasible"]), old["infeasible"].cause) == ("no plan", "decrease")
    assert old["infeasible"].run is old["run"]
    assert old["solver_error"].status == "time_limit"


def test_old_pickles_work(old, tmp_path):
    mpc = fm.FlexMPC(old["linear"], old["cost"], old["decrease"], 8, old["constraints"], solver="ipopt")
    assert mpc.certified
    assert np.allclose(mpc.simulate([0.3, 0], 5).states, old["run"].states, atol=1e-5)
    assert np.allclose(old["nonlinear"].linearize().B.ravel(), [0.005, 0.1], atol=1e-3)
    assert old["check"].passed and not old["failed_certificate"].holds
    for name in ("certificate", "constrained_certificate", "loaded_certificate"):
        old[name].save(tmp_path / "again.json")
        assert old[name].verify() and fm.load_certificate(tmp_path / "again.json").verify()


@pytest.mark.parametrize("judged_before", [False, True])
def test_a_pickle_does_not_clear_an_edited_file(judged_before, new, tmp_path):
    path = tmp_path / "edited.json"
    new["constrained_certificate"].save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"level": 1e9}))
    certificate = fm.load_certificate(path)

    def objection(certificate):
        return fm.FlexMPC(new["linear"], new["cost"], certificate.decrease, solver="ipopt").why_uncertified

    if judged_before:
        objection(certificate)
    assert "fails verify" in objection(repickled(certificate))


def test_pickles_of_a_newer_release_are_refused(new):
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(pickle.dumps(new["cost"]).replace(b"Cost", b"Gain"))
    state = new["certificate"].__getstate__()
    state["fields"]["version"] += 1
    with pytest.raises(ValueError, match="upgrade"):
        fm._blank("Certificate").__setstate__(state)


class Cost(fm.Cost):
    """A user's class, which even shares the name of its base."""


class OwnError(fm.SolverError):
    pass


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LabelledRun(fm.Run):
    label: str


def test_subclasses_pickle_by_their_own_path(new):
    for part in (Cost(Q=2), OwnError("slow", "time_limit"), LabelledRun(**vars(new["run"]), label="one")):
        assert_identical(repickled(part), part)
        assert_identical(copy.deepcopy(part), part)
    assert type(repickled(fm.Cost())) is fm.Cost


def test_cloudpickle_takes_lambdas_and_local_subclasses():
    class Local(fm.Cost):
        pass

    for kind in (fm.Cost, Local):
        cost = pickle.loads(cloudpickle.dumps(kind(terminal=lambda x: 3 * x)))
        assert type(cost) is kind and cost.terminal(2) == 6
