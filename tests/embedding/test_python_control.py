"""Time bases and signal names, as python-control understands them."""

import control
import numpy as np
import pytest
import scipy.signal

import flexmpc_casadi as fm

MATRICES = np.array([[0.5, 1], [0, -0.3]]), np.array([[0.0], [1]]), np.eye(2), np.zeros((2, 1))


def test_unspecified_time_base_steps_as_in_python_control():
    plant = control.ss(*MATRICES, dt=None)
    expected = control.forced_response(plant, [0, 1], [3, 0], [1, 2]).states[:, 1]
    with pytest.warns(UserWarning, match="taken as discrete"):
        timed = fm.LinearSystem.from_statespace(plant, dt=0.1)
    for system, dt in ((fm.LinearSystem.from_statespace(plant), None), (timed, 0.1)):
        np.testing.assert_allclose(system.A @ [1, 2] + system.B @ [3], expected)
        assert system.dt == dt


def test_scipy_system_without_dt_is_continuous():
    plant = scipy.signal.StateSpace(*MATRICES)
    np.testing.assert_allclose(fm.LinearSystem.from_statespace(plant, 0.1).A, plant.to_discrete(0.1).A)
    with pytest.raises(ValueError, match="continuous-time"):
        fm.LinearSystem.from_statespace(plant)


@pytest.mark.parametrize(
    ("states", "signals"),
    [
        (["a", "a"], ["a[0]", "a[1]", "ref_a[0]", "ref_a[1]"]),
        (["a", "ref_a"], ["a", "ref_a[0]", "ref_a[1]", "ref_ref_a"]),
    ],
)
def test_repeated_names_stay_separate_signals(states, signals):
    system = fm.LinearSystem(np.eye(2), np.eye(2), state_names=states, input_names=["u", "u"])
    mpc = fm.StandardMPC(system, fm.Cost(Q=1, R=1), 2, compile=False)
    controller = mpc.to_iosystem(reference=True)
    assert (controller.input_labels, controller.output_labels) == (signals, ["u[0]", "u[1]"])
    assert controller.output(0, np.zeros(controller.nstates), [1, 4, 0, 0]) == pytest.approx([-0.5, -2])
