"""What FlexMPC and StandardMPC share: solving, stepping and changing the problem."""

from __future__ import annotations

import threading
from typing import TypeVar, Unpack
from weakref import WeakSet

from ..algorithm.playback import Playback
from ..model.constraints import Constraints
from ..model.cost import Cost
from ..model.labels import as_input
from ..model.reference import Trajectory
from ..model.systems import System
from ..model.types import Numbers, Signal
from ..model.validation import Array, as_integer
from ..pickling import PickledByName
from ..problem.problem import Problem
from .plan import Plan
from .runner import Runner
from .saving import Saved, restored, saved
from .settings import Settings, SolverName
from .state_transfer import restart, runner_after_update
from .updates import Changes, updated

_Part = TypeVar("_Part", Cost, Constraints)


class ControllerBase(PickledByName):
    """Calls from several threads take turns; separate controllers are independent."""

    _k: int
    _plan: Plan | None

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._prepare()
        self._adopt(Runner(problem, settings))
        self.reset()

    @property
    def system(self) -> System:
        return self._runner.problem.system

    @property
    def cost(self) -> Cost | list[Cost]:
        return _unshared(self._runner.problem.cost)

    @property
    def constraints(self) -> Constraints | list[Constraints]:
        return _unshared(self._runner.problem.constraints)

    @property
    def horizon(self) -> int:
        return self._runner.problem.horizon

    @property
    def solver(self) -> SolverName:
        """The solver in use: what ``"auto"`` picked."""
        return self._runner.solver

    @property
    def backend(self) -> str:
        """``"compiled"``, or ``"virtual machine"`` followed by the reason if compiling failed."""
        return self._runner.engine.backend

    @property
    def plan(self) -> Plan | None:
        """The plan that `step` last made; None after a reset, a failure, or an update that changes it."""
        return self._plan if self._runner.memory.scalar(Playback.has_plan) else None

    def solve(
        self,
        x: Numbers,
        k: int = 0,
        modes: Numbers | None = None,
        x_ref: Numbers | Trajectory | None = None,
        *,
        u_ref: Numbers | None = None,
        y_ref: Numbers | Trajectory | None = None,
        d: Signal | None = None,
        u_prev: Numbers | None = None,
        guess: Numbers | None = None,
        last_mode: int | None = None,
    ) -> Plan:
        """Solve one optimization instance. The next solve assumes that `plan.steps` inputs were applied.

        Parameters
        ----------
        x, k
            The state, and the step at which schedules and trajectories are read.
        modes
            The modes of the next N steps, in place of the system's schedule. With a limited preview r, the
            r known ones and then any number of guessed ones; the schedule, or else the last, goes on.
        x_ref, u_ref
            A set-point or a Trajectory; None is the origin, or the system's operating point. `u_ref` is
            computed if omitted, and so are entries of a set-point that are None.
        y_ref
            In place of `x_ref`, the outputs to reach: a vector, a row for each step from now on, or a
            Trajectory. If the constraints rule them out, the nearest admissible ones stand in.
        d
            The measured disturbances: a vector, a forecast with a row for each step from now on, or a
            function of k. The last row of a table holds from there on.
        u_prev
            The input before this one, for rate terms. By default the last one applied, at first 0.
        guess
            Inputs, one row per step, from which the SQP, IPOPT or Fatrop start.
        last_mode
            With preview 0, the mode of the step before. Only the first sample can do without.

        Raises
        ------
        InfeasibleError, SolverError
        """
        # A solve can take less time than a few Python calls. Hence no `with`, and the builtin.
        lock = self._lock
        lock.acquire()
        try:
            quick = self._quick_solve
            plan = (
                quick(x, k, modes, x_ref, u_ref, y_ref, d, u_prev, last_mode, self._context)
                if guess is None
                else None
            )
            if type(plan) is Plan:
                return plan
            runner = self._runner
            if plan is None:
                runner.arguments.write(x, k, modes, x_ref, u_ref, y_ref, d, u_prev, guess, last_mode)
                runner.engine.run("solve")
            context = runner.serve_requests("solve", k)
            return Plan(runner.plan_values.copy(), context)
        finally:
            lock.release()

    def step(
        self,
        x: Numbers,
        modes: Numbers | None = None,
        x_ref: Numbers | Trajectory | None = None,
        *,
        u_ref: Numbers | None = None,
        y_ref: Numbers | Trajectory | None = None,
        d: Signal | None = None,
        k: int | None = None,
        last_mode: int | None = None,
    ) -> Array:
        """The input for this sample.

        It plays the current plan out, and solves again when that has run out, the state strays from
        it, or the reference, the disturbances or the modes differ from those it was made for. Pass
        these at every call, as for `solve`. `k` counts the calls since `reset` unless you give it.
        With a limited preview it solves at every sample.
        """
        lock = self._lock
        lock.acquire()
        try:
            quick, k = self._quick_step, self._k if k is None else k
            plan = quick(x, k, modes, x_ref, u_ref, y_ref, d, None, last_mode, self._context)
            if plan is None:
                k = as_integer(k, "k", 0)
                self._runner.arguments.write(x, k, modes, x_ref, u_ref, y_ref, d, last_mode=last_mode)
            # A sample without an input is a sample all the same: the schedule moves on.
            self._k = k + 1
            if type(plan) is Plan:
                self._plan = plan
            elif not plan:
                runner = self._runner
                if plan is None:
                    runner.engine.run("sample")
                context = runner.serve_requests("sample", k)
                if runner.memory.scalar(Playback.due):
                    self._plan = Plan(runner.plan_values.copy(), context)
            return self._input.copy()
        finally:
            lock.release()

    def reset(self, *, u_prev: Numbers | None = None) -> None:
        """Forget the plan, the warm start and the step count. Updates stay.

        `u_prev` is the input before the first step, for rate terms; by default 0, or that of the
        operating point.
        """
        with self._lock:
            steady = self.system._default_point()[1]
            restart(self._runner, steady if u_prev is None else as_input(u_prev, "u_prev", self.system))
            self._k, self._plan = 0, None

    def update(self, **changes: Unpack[Changes]) -> None:
        """Change the problem between solves. If a change is refused, nothing changes.

        Takes whole parts (``system=``, ``cost=``, ``constraints=``, ``decrease=``) or single arguments
        of their constructors (``A=``, ``parameters=``, ``Q=``, ``u_max=``, ``weights=``, ...). New
        numbers need no rebuild; a new kind of cost term or constraint does. The next `step` solves, and
        V still falls by the old plan's deadline.
        """
        with self._lock:
            self._change_to(updated(self._runner.problem, changes))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.system!r}, horizon={self.horizon}, "
            f"solver={self.solver!r}, backend={self.backend!r})"
        )

    def __getstate__(self) -> Saved:
        with self._lock:
            return saved(self._runner, self._k, self._plan)

    def __setstate__(self, state: Saved) -> None:
        self._prepare()
        self._adopt(restored(state))
        self._k, self._plan = state["k"], state["plan"]

    def _prepare(self) -> None:
        """What no pickle holds. `_followers` are the controllers behind this one's observers."""
        self._lock, self._followers = threading.RLock(), WeakSet[ControllerBase]()

    def _change_to(self, problem: Problem) -> None:
        self._adopt(runner_after_update(self._runner, problem))

    def _adopt(self, runner: Runner) -> None:
        """Bind what `solve` and `step` touch, so that they look nothing up."""
        self._runner, self._context, self._input = runner, runner.context, runner.last_input
        self._quick_solve, self._quick_step = runner.builtins


def _unshared(part: _Part | list[_Part]) -> _Part | list[_Part]:
    """An update takes what is the same object for unchanged, so no one may change a list of the problem."""
    return list(part) if isinstance(part, list) else part
