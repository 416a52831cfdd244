"""Controllers that any release has pickled go on where they stopped."""

import pickle
import pickletools

import numpy as np
import pytest
from plants import assert_same_plan, cart
from saved_controllers import (
    CONTROLLERS,
    SAMPLES,
    SAMPLES_BEFORE_SAVING,
    mid_plan,
    observed,
    self_designed,
    unannounced,
)

import flexmpc_casadi as fm


def test_pickle_of_version_1_opens():
    mpc = pickle.loads((SAMPLES / "controller_v1.pickle").read_bytes())
    fresh = cart().controller()
    run = fresh.simulate(cart().x0, 22)
    for x in run.states[:2]:
        fresh.step(x)
    assert_same_plan(mpc.plan, fresh.plan, 1e-6)
    np.testing.assert_allclose([mpc.step(x) for x in run.states[2:-1]], run.inputs[2:], atol=1e-6)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_sample_goes_on_in_the_middle_of_its_plan(name, version):
    mpc = pickle.loads((SAMPLES / f"{name}_v{version}.pickle").read_bytes())
    fresh, run = mid_plan(name)
    plan = mpc.plan
    assert plan.steps > SAMPLES_BEFORE_SAVING
    assert_same_plan(plan, fresh.plan, 1e-6)
    assert (plan.status, plan.certified, mpc.certified) == ("optimal", *[name == "certified"] * 2)
    assert plan.cost == pytest.approx(fresh.plan.cost)
    first, *later = run.states[SAMPLES_BEFORE_SAVING:-1]
    assert mpc.step(first) == plan.inputs[SAMPLES_BEFORE_SAVING]
    assert mpc.plan is plan
    np.testing.assert_allclose([mpc.step(x) for x in later], run.inputs[-len(later) :], atol=1e-5)


def test_sample_with_an_observer_goes_on():
    loop, run = pickle.loads((SAMPLES / "observed_v2.pickle").read_bytes()), observed()[1]
    inputs = [loop.step(y, [3, 5], d=0.1) for y in run.measurements[SAMPLES_BEFORE_SAVING:]]
    np.testing.assert_allclose(inputs, run.inputs[SAMPLES_BEFORE_SAVING:], atol=1e-6)


def test_sample_without_weights_goes_on_and_still_designs_its_own():
    mpc, run = pickle.loads((SAMPLES / "self_designed_v3.pickle").read_bytes()), self_designed()[1]
    inputs = [mpc.step(x) for x in run.states[SAMPLES_BEFORE_SAVING:-1]]
    np.testing.assert_allclose(inputs, run.inputs[SAMPLES_BEFORE_SAVING:], atol=1e-6)
    mpc.update(A=0.9 * mpc.system.A)
    assert mpc.certified


def test_sample_keeps_the_defaults_that_it_was_saved_with():
    mpc = pickle.loads((SAMPLES / "certified_v2.pickle").read_bytes())
    assert mpc.__getstate__()["settings"]["replan_tolerance"] == 0.01


def test_sample_with_a_limited_preview_goes_on_within_its_cycle():
    mpc, run = pickle.loads((SAMPLES / "unannounced_v2.pickle").read_bytes()), unannounced()[1]
    inputs = [mpc.step(run.states[k], last_mode=run.modes[k - 1]) for k in range(2, run.steps)]
    np.testing.assert_allclose(inputs, run.inputs[2:], rtol=1e-6, atol=1e-12)
    mpc.reset()
    assert mpc.step(run.states[2], last_mode=1) != pytest.approx(run.inputs[2], rel=1e-3)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_pickle_names_no_private_module_and_no_field(name):
    mpc = mid_plan(name)[0]
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(mpc)) if isinstance(word, str)}
    assert {word for word in words if word.startswith("flexmpc_casadi.")} == set()
    saved_as = mpc._runner.engine.assembly.carried_over
    assert all(name != field.name for name, field in saved_as.items())


def test_pickle_of_a_later_version_is_refused():
    state = cart().controller().__getstate__()
    with pytest.raises(ValueError, match="newer"):
        object.__new__(fm.FlexMPC).__setstate__(state | {"version": 99})
