"""A controller behind a Kalman filter."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from ..algorithm.kalman_filter import Estimate
from ..files import PathLike
from ..model.labels import (
    OUTPUT_WEIGHT,
    STATE_WEIGHT,
    Layout,
    aligned,
    as_input,
    as_state,
    with_columns_as_rows,
)
from ..model.observer import Observer
from ..model.reference import Trajectory
from ..model.switched import output_matrices
from ..model.systems import System
from ..model.types import Numbers, PlantFunction, Signal
from ..model.validation import Array, as_positive, as_weight, weight_matrix
from ..pickling import PickledByName
from .base import ControllerBase
from .closed_loop import Experiment
from .controllers import Controller, require_controller
from .interface import blueprint_of, function_blueprint_of, loop_of
from .plan import Plan
from .saving import Saved
from .settings import FunctionInput
from .state_transfer import restart

if TYPE_CHECKING:
    from pathlib import Path

    import casadi as ca

    from ..simulation.run import Run


class _SavedLoop(TypedDict):
    mpc: Controller
    controller: Saved


class OutputFeedback(PickledByName):
    """Control from measured outputs: a Kalman filter estimates the state, and `mpc` acts on the estimate.

    It has a plan of its own and leaves `mpc` as it is, but follows each ``mpc.update(...)``.

    Parameters
    ----------
    mpc
        A FlexMPC or a StandardMPC for a linear or switched linear system with outputs.
    process_noise, measurement_noise
        The covariances of what is added to each next state, and to each output: a scalar, a diagonal or
        a matrix. The defaults take the inputs for the main source of noise, and the sensors for good.
    offset_free
        Also estimate one constant load for each output. The outputs then settle on their targets although
        the model is wrong.
    load_noise
        A factor on how much a load is expected to change per step, as a variance. More removes an offset
        faster, and less bears a larger model error.
    """

    def __init__(
        self,
        mpc: Controller,
        process_noise: Numbers | None = None,
        measurement_noise: Numbers | None = None,
        offset_free: bool = True,
        *,
        load_noise: float = 1.0,
    ) -> None:
        require_controller(mpc)
        if not isinstance(offset_free, bool | np.bool_):
            raise TypeError(f"offset_free must be True or False, got {offset_free!r}")
        system, runner = mpc.system, mpc._runner
        outputs = output_matrices(system, "OutputFeedback").shape[1]
        observer = Observer(
            _covariance(process_noise, "process_noise", STATE_WEIGHT, system, system.n_states),
            _covariance(measurement_noise, "measurement_noise", OUTPUT_WEIGHT, system, outputs),
            as_positive(load_noise, "load_noise"),
            bool(offset_free),
        )
        self._mpc, self._followed = mpc, runner.problem
        self._controller = ControllerBase(self._followed.with_observer(observer), runner.settings)

    @property
    def mpc(self) -> Controller:
        return self._mpc

    @property
    def system(self) -> System:
        return self._mpc.system

    @property
    def plan(self) -> Plan | None:
        """The plan that `step` last made, from the estimate."""
        return self._current().plan

    @property
    def estimate(self) -> Array:
        """The state, as estimated at the last sample."""
        return self._current()._runner.memory[Estimate.z][: self.system.n_states].copy()

    @property
    def load(self) -> Array:
        """What is estimated to be added to each next state, beside the model; shape (n,)."""
        runner = self._current()._runner
        return runner.packed.integrating_directions @ runner.memory[Estimate.z][self.system.n_states :]

    @property
    def certified(self) -> bool:
        """Whether the outputs are proven to reach a constant target. See `why_uncertified`."""
        return self.why_uncertified is None

    @property
    def why_uncertified(self) -> str | None:
        """The reason that `certified` is False, or None."""
        return self._current()._runner.packed.objection

    def step(
        self,
        y: Numbers,
        y_ref: Numbers | Trajectory | None = None,
        *,
        d: Signal | None = None,
        modes: Numbers | None = None,
        x_ref: Numbers | Trajectory | None = None,
        u_prev: Numbers | None = None,
        k: int | None = None,
        last_mode: int | None = None,
    ) -> Array:
        """The input for this sample, from the measured outputs `y`. NaN in `y` is a missing measurement.

        `u_prev` is the input that the plant really got at the last sample, if that was not the one returned.
        The other arguments are those of the controller's ``step``.
        """
        controller = self._controller if self._mpc._runner.problem is self._followed else self._current()
        if u_prev is None:
            return controller.step(y, modes, x_ref, y_ref=y_ref, d=d, k=k, last_mode=last_mode)
        with controller._lock:
            controller._runner.last_input[:] = as_input(u_prev, "u_prev", self.system)
            return controller.step(y, modes, x_ref, y_ref=y_ref, d=d, k=k, last_mode=last_mode)

    def reset(self, *, estimate: Numbers | None = None, u_prev: Numbers | None = None) -> None:
        """Forget the estimate, the plan and the step count.

        `estimate` is a guess of the state at the next sample. Without one, the plant is taken to be at rest
        at the first measurement, under the input `u_prev`, by default 0.
        """
        controller = self._current()
        guess = None if estimate is None else as_state(estimate, "estimate", self.system)
        with controller._lock:
            controller.reset(u_prev=u_prev)
            restart(controller._runner, controller._input.copy(), guess)

    def simulate(
        self,
        x0: Numbers,
        steps: int,
        *,
        y_ref: Signal | Trajectory | None = None,
        d: Signal | None = None,
        modes: Numbers | None = None,
        x_ref: Signal | Trajectory | None = None,
        plant: System | PlantFunction | None = None,
        disturbance: Signal | None = None,
        noise: Signal | None = None,
        estimate: Numbers | None = None,
        u_prev: Numbers | None = None,
        progress: bool = False,
    ) -> Run:
        """The closed loop from the true state `x0`, as `step` would run it after `reset`.

        `noise` is added to the outputs, and NaN in it is a missing measurement. `estimate` is that of
        `reset`. The other arguments are those of the controller's ``simulate``.
        """
        from ..simulation.closed_loop import simulate

        controller = self._current()
        given = Experiment(
            x0, steps, x_ref, None, y_ref, d, modes, plant, disturbance, noise, u_prev, estimate
        )
        with controller._lock:
            return simulate(loop_of(controller), given, progress)

    def to_step_function(
        self,
        inputs: FunctionInput | Collection[FunctionInput] = "y_ref",
        *,
        estimate: bool = False,
        derivatives: bool = True,
        reach: int | None = None,
        compile: bool = False,
    ) -> ca.Function:
        """`step` as a casadi.Function of ``y``, ``memory`` and those named in `inputs`.

        Its outputs are ``u``, ``memory_next`` and ``ok``; `estimate` adds that of the state. A memory of
        zeros is a fresh start. The other arguments are those of the controller's ``to_function``.
        """
        from ..embedding.functions import step_function

        return step_function(
            partial(function_blueprint_of, self._current(), reach), inputs, derivatives, compile, estimate
        )

    def export_c(self, directory: PathLike, *, prefix: str = "flexmpc", reach: int | None = None) -> Path:
        """Write filter and controller as stand-alone C99, as the controller's ``export_c`` does."""
        from ..embedding.export import export_c

        return export_c(blueprint_of(self._current(), reach), directory, prefix)

    def __repr__(self) -> str:
        return f"OutputFeedback({self._mpc!r}, loads={self._controller._runner.problem.n_integrating})"

    def __getstate__(self) -> _SavedLoop:
        return _SavedLoop(mpc=self._mpc, controller=self._current().__getstate__())

    def __setstate__(self, state: _SavedLoop) -> None:
        self._mpc, self._followed = state["mpc"], state["mpc"]._runner.problem
        self._controller = object.__new__(ControllerBase)
        self._controller.__setstate__(state["controller"])

    def _current(self) -> ControllerBase:
        """The controller behind the filter, after it has caught up with the updates of `mpc`."""
        controller, problem = self._controller, self._mpc._runner.problem
        with controller._lock:
            if problem is not self._followed:
                before = controller._runner.problem
                if problem.system.n_outputs != before.system.n_outputs:
                    raise ValueError("mpc has got a system with other outputs; make a new OutputFeedback")
                controller._change_to(problem.with_observer(before.observer))
                self._followed = problem
        return controller


def _covariance(value: Numbers | None, name: str, layout: Layout, system: System, size: int) -> Array | None:
    if value is None:
        return None
    ordered = aligned(with_columns_as_rows(value), name, layout, system)
    return weight_matrix(as_weight(ordered, name, definite=layout is OUTPUT_WEIGHT), name, size)
