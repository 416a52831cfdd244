"""The two controllers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Unpack

from ..errors import warn_user
from ..files import PathLike
from ..model.constraint_set import ConstraintsLike
from ..model.cost import Cost
from ..model.decrease import AverageDecrease
from ..model.reference import Trajectory
from ..model.systems import System
from ..model.types import Numbers, PlantFunction, Signal
from ..problem.problem import Problem
from .base import ControllerBase
from .closed_loop import Experiment
from .coverage import Coverage, coverage
from .interface import Sampler, blueprint_of, function_blueprint_of, loop_of
from .own_design import Redesigner, with_own_weights
from .settings import FunctionInput, OnFailure, Rule, Settings, SolverChoice
from .updates import Changes, changes_decrease, updated

if TYPE_CHECKING:
    from pathlib import Path

    import casadi as ca
    import control

    from ..embedding.parametric_nlp import ParametricNLP
    from ..simulation.run import Run


class Controller(ControllerBase):
    """The ways out of a controller. They come later in the flow of data, so each is imported on use."""

    def simulate(
        self,
        x0: Numbers,
        steps: int,
        *,
        x_ref: Signal | Trajectory | None = None,
        u_ref: Signal | None = None,
        y_ref: Signal | Trajectory | None = None,
        d: Signal | None = None,
        modes: Numbers | None = None,
        plant: System | PlantFunction | None = None,
        disturbance: Signal | None = None,
        noise: Signal | None = None,
        u_prev: Numbers | None = None,
        progress: bool = False,
    ) -> Run:
        """The closed loop from k = 0, as `step` would run it after `reset`. The controller is left as it was.

        Parameters
        ----------
        x_ref, u_ref, y_ref
            A set-point: a vector, one row per step, or a function of k. The controller does not see its
            changes coming, unless `x_ref` or `y_ref` is a Trajectory.
        d
            The measured disturbances, in the same forms. The controller sees them over its horizon.
        modes
            The mode of each step, in place of the schedule. The last is assumed to last. With a limited
            preview the controller learns each only when that allows, and the schedule is its guess.
        plant
            The true system, or a function (x, u) -> next x. By default the model. A switched one
            follows its own schedule, or without one the modes that the controller is told. Where it has no
            C or E, the model's count.
        disturbance, noise
            Added to the next state, and to the measured one: a vector, one row per step, or a function of k.
        u_prev
            The input before the first step, for rate terms; by default 0.
        progress
            Show a progress bar.

        An exception, also from Ctrl-C, carries the run so far as its attribute ``run``.
        """
        from ..simulation.closed_loop import simulate

        given = Experiment(x0, steps, x_ref, u_ref, y_ref, d, modes, plant, disturbance, noise, u_prev)
        with self._lock:
            return simulate(loop_of(self), given, progress)

    def to_function(
        self,
        inputs: FunctionInput | Collection[FunctionInput] = (),
        *,
        warm_start: bool = False,
        derivatives: bool = True,
        reach: int | None = None,
        compile: bool = False,
    ) -> ca.Function:
        """One solve as a casadi.Function with the outputs ``inputs`` (p, N), ``steps``, ``cost`` and ``ok``.

        Its inputs are ``x``; ``k`` or ``modes`` for a switched system; ``u_prev`` and ``carried`` where
        the problem has rate terms or q > 0; and those named in `inputs`: ``"x_ref"``, ``"u_ref"``,
        ``"y_ref"``, ``"d"``, ``"modes"``, ``"parameters"`` and the cost's weights. `warm_start` adds the
        input ``warm`` and the output ``warm_next``; zeros are a cold start. Without `derivatives` it runs
        faster. `reach` limits the certificate's.

        With `compile` the function calls the compiled solver, which lives in this machine's cache. By default
        it is a graph that loads wherever CasADi does, many times slower, and with a reach that fits a few
        megabytes.
        """
        from ..embedding.functions import solve_function

        return solve_function(
            partial(function_blueprint_of, self, reach), inputs, warm_start, derivatives, compile
        )

    def to_step_function(
        self,
        inputs: FunctionInput | Collection[FunctionInput] = (),
        *,
        derivatives: bool = True,
        reach: int | None = None,
        compile: bool = False,
    ) -> ca.Function:
        """`step` as a casadi.Function (``x``, ``memory``) -> (``u``, ``memory_next``, ``ok``).

        A memory of zeros is a fresh controller. The arguments are those of `to_function`.
        """
        from ..embedding.functions import step_function

        return step_function(partial(function_blueprint_of, self, reach), inputs, derivatives, compile)

    def to_nlp(self) -> ParametricNLP:
        """The unscaled parametric NLP, for building a problem of your own."""
        from ..embedding.parametric_nlp import parametric_nlp

        return parametric_nlp(blueprint_of(self, reach=0, is_graph=True))

    def to_iosystem(self, *, reference: bool = False, name: str | None = None) -> control.NonlinearIOSystem:
        """A copy of the controller as a discrete python-control system from x (and x_ref) to u."""
        from ..embedding.iosystem import io_system

        return io_system(Sampler(self), self.system, reference, name)

    def export_c(self, directory: PathLike, *, prefix: str = "flexmpc", reach: int | None = None) -> Path:
        """Write the controller as stand-alone C99, with an example and a Makefile. Returns the folder.

        `reach` limits the certificate's, and with it the memory; ``coverage`` tells how much is needed.
        """
        from ..embedding.export import export_c

        return export_c(blueprint_of(self, reach), directory, prefix)


class FlexMPC(Controller):
    """Flexible-step MPC: minimise the cost subject to the average decrease of V, apply inputs up to a
    step at which V has fallen, and solve again.

    Parameters
    ----------
    system, cost, constraints
        The model, what to minimise over the horizon, and the bounds. `cost` and `constraints` may be lists
        with one for each mode.
    decrease
        Usually omitted. The controller then designs its own weights, and is your MPC wherever that converges.
        Where the decrease has no meaning or cannot be met, it does without, uncertified, and warns once.
        Weights that you pass are imposed. If they were designed with ``preview=``, each plan is applied for
        one step, and keeps the guarantee whatever modes follow.
    horizon
        N. With `decrease` it is at least its order, which is the default.
    rule
        Which of the steps at which V falls to go to: ``"max_descent"``, ``"first_descent"``,
        ``"last_descent"``, or ``rule(values, descents)``, which gets V(x_j) / V(x_0) for j = 0..m
        and those steps, and returns one of them. The default is the first; without `decrease`, the second.
    solver
        ``"riccati"``, ``"sqp"``, ``"ipopt"``, ``"fatrop"``, or ``"auto"``: the first of these that suits.
    on_failure
        Where no plan meets the `decrease` that you have passed, ``"relax"`` applies one without it if the
        design has chosen its rate, and else the one that breaks it least.
    warm_start
        Start each solve from the last.
    replan_tolerance
        `step` and `simulate` solve early if the state misses its prediction by more than this share
        of the prediction's distance from the reference. By default that is 0.01, and 0 without `decrease`
        or with bounds on states. V still falls by the same deadline.
    max_iterations, time_limit
        Limits per solve; the time is in seconds. A few iterations of the SQP are its real-time mode.
    solver_options
        Passed on to IPOPT or Fatrop.
    compile
        Whether to compile. By default the Riccati solver and the SQP are, and the NLP's functions are not.
    restarts
        How many seeded guesses to try after a failure on a nonconvex problem.
    """

    def __init__(
        self,
        system: System,
        cost: Cost | Sequence[Cost],
        decrease: AverageDecrease | None = None,
        horizon: int | None = None,
        constraints: ConstraintsLike = None,
        rule: Rule | None = None,
        solver: SolverChoice = "auto",
        on_failure: OnFailure = "raise",
        *,
        warm_start: bool = True,
        replan_tolerance: float | None = None,
        max_iterations: int | None = None,
        time_limit: float | None = None,
        solver_options: Mapping[str, object] | None = None,
        compile: bool | None = None,
        restarts: int = 8,
    ) -> None:
        if not isinstance(decrease, AverageDecrease | None):
            raise TypeError(
                f"decrease must be an AverageDecrease, got {type(decrease).__name__}; omit it and name the "
                "other arguments, as in FlexMPC(system, cost, horizon=20), or use design_weights(system)"
            )
        if decrease is None and horizon is None:
            raise TypeError("horizon is needed, as in FlexMPC(system, cost, horizon=20)")
        rule = ("max_descent" if decrease else "first_descent") if rule is None else rule
        limits = (max_iterations, time_limit, solver_options, compile, restarts)
        settings = Settings(solver, rule, on_failure, warm_start, replan_tolerance, *limits)
        problem = Problem(
            system, cost, decrease, constraints, _least_horizon(decrease) if horizon is None else horizon
        )
        settings.warns = decrease is None or problem.is_safeguard
        super().__init__(problem if decrease else with_own_weights(problem), settings)
        self._warn_if_uncertified()

    @property
    def decrease(self) -> AverageDecrease | None:
        """The weights that you have passed, or else the controller's own; None if it has found none."""
        problem = self._runner.problem
        return problem.own_design.decrease if problem.own_design else problem.decrease

    def update(self, **changes: Unpack[Changes]) -> None:
        with self._lock:
            before = self._runner.problem
            after = updated(before, changes)
            if before.own_design and not changes_decrease(changes):
                sample = self._k + sum(follower._k for follower in self._followers)
                after = self._redesigner.after_update(before, after, sample)
            elif after.own_design:
                after = after.with_own_design(None)
            self._change_to(after)
            self._warn_if_uncertified()

    def reset(self, *, u_prev: Numbers | None = None) -> None:
        with self._lock:
            super().reset(u_prev=u_prev)
            if (problem := self._redesigner.after_reset(self._runner.problem)) is not self._runner.problem:
                self._change_to(problem)

    def _prepare(self) -> None:
        super()._prepare()
        self._redesigner = Redesigner()

    def _warn_if_uncertified(self) -> None:
        if (design := self._runner.problem.own_design) and design.objection:
            self._runner.warn(design.objection)

    @property
    def certified(self) -> bool:
        """Whether a certificate covers the controller as it is now. See `why_uncertified`."""
        return self.why_uncertified is None

    @property
    def why_uncertified(self) -> str | None:
        """The reason that `certified` is False, or None."""
        return self._runner.packed.objection

    def coverage(
        self, x_min: Numbers, x_max: Numbers, x_ref: Numbers | None = None, *, u_prev: Numbers | None = None
    ) -> Coverage:
        """Whether every start in the box from `x_min` to `x_max` is certified, and how many steps that takes.

        `x_ref` is a set-point, or several as rows; then all between them count too. So is `u_prev`, the
        input before the start, by default 0.
        """
        return coverage(self._runner, x_min, x_max, x_ref, u_prev)


class StandardMPC(Controller):
    """MPC without the average decrease constraint, one input per solve. See FlexMPC for the arguments."""

    def __init__(
        self,
        system: System,
        cost: Cost | Sequence[Cost],
        horizon: int,
        constraints: ConstraintsLike = None,
        solver: SolverChoice = "auto",
        *,
        warm_start: bool = True,
        max_iterations: int | None = None,
        time_limit: float | None = None,
        solver_options: Mapping[str, object] | None = None,
        compile: bool | None = None,
        restarts: int = 8,
    ) -> None:
        settings = Settings(
            solver,
            warm_start=warm_start,
            max_iterations=max_iterations,
            time_limit=time_limit,
            solver_options=solver_options,
            compile=compile,
            restarts=restarts,
        )
        super().__init__(Problem(system, cost, None, constraints, horizon), settings)


def _least_horizon(decrease: AverageDecrease | None) -> int:
    assert decrease is not None
    preview = 0 if decrease.certificate is None else decrease.certificate.preview or 0
    if (horizon := max(decrease.order, decrease.q, preview)) == 1:
        warn_user("horizon defaults to the order of decrease, 1, so the cost sees one step; pass horizon=")
    return horizon


def require_controller(mpc: object) -> None:
    """Refuse anything else as the argument `mpc`."""
    if not isinstance(mpc, Controller):
        raise TypeError(f"mpc must be a FlexMPC or a StandardMPC, got {type(mpc).__name__}")
