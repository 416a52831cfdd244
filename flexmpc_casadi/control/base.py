"""What FlexMPC and StandardMPC share: solving, stepping and changing the problem."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from ..model.constraints import Constraints
from ..model.cost import Cost
from ..model.systems import System
from ..model.validation import Array, as_integer, as_vector
from ..solvers.problem import Problem
from .arguments import ArgumentWriter
from .plan import Plan
from .runner import Runner
from .settings import Settings
from .updates import updated

_FLOAT = np.dtype(float)
_PICKLE_VERSION = 1


class ControllerBase:
    """A controller is for one thread at a time; separate controllers are independent."""

    _plain: bool
    _k: int
    _plan: Plan | None
    _registers: Any

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._adopt(Runner(problem, settings))
        self.reset()

    @property
    def system(self) -> System:
        return self._runner.problem.system

    @property
    def cost(self) -> Cost | list[Cost]:
        return self._runner.problem.parts["cost"]

    @property
    def constraints(self) -> Constraints:
        return self._runner.problem.constraints

    @property
    def horizon(self) -> int:
        return self._runner.problem.horizon

    @property
    def solver(self) -> str:
        """The solver in use: what ``"auto"`` picked."""
        return self._runner.solver

    @property
    def backend(self) -> str:
        """``"compiled"``, or ``"virtual machine"`` followed by the reason if compiling failed."""
        return self._runner.engine.backend

    @property
    def plan(self) -> Plan | None:
        """The plan that `step` last made; None after a reset, an update or a failure."""
        return self._plan if self._runner.memory.scalar("has_plan") else None

    def solve(
        self,
        x: Any,
        k: int = 0,
        modes: Any = None,
        x_ref: Any = None,
        *,
        u_ref: Any = None,
        u_prev: Any = None,
        guess: Any = None,
    ) -> Plan:
        """Solve one optimization instance. The next solve assumes that `plan.steps` inputs were applied.

        Parameters
        ----------
        x, k
            The state, and the step at which schedules and trajectories are read.
        modes
            The modes of the next N steps, in place of the system's schedule.
        x_ref, u_ref
            A set-point or a Trajectory; None is the origin. `u_ref` is computed if omitted.
        u_prev
            The input before this one, for rate terms. By default the last one applied, at first 0.
        guess
            Inputs, one row per step, from which IPOPT or Fatrop start.

        Raises
        ------
        InfeasibleError, SolverError
        """
        # A solve can take less time than a few Python calls, hence the inlined tests.
        start = perf_counter()
        if x.__class__ is np.ndarray and x.shape == self._shape and x.dtype is _FLOAT:
            self._state[...] = x
        else:
            self._state[...] = as_vector(x, "x", len(self._state))
        if (
            modes is x_ref is u_ref is u_prev is guess is None
            and self._plain
            and k.__class__ is int
            and k >= 0
        ):
            if self._period > 1:
                self._mode[...] = self._mode_windows[k % self._period]
        else:
            self._plain = self._arguments.write(k, modes, x_ref, u_ref, u_prev, guess)
        self._solve_and_apply()
        registers = self._registers
        if registers[self._settled]:
            registers[self._solve_time] = perf_counter() - start
            return Plan(self._plan_values.copy(), self._context)
        try:
            plan = self._runner.conclude(k, start)
        except Exception:
            if u_prev is not None:
                self._arguments.take_back_u_prev()
            raise
        self._runner.engine.entry("apply_plan")()
        return plan

    def step(
        self, x: Any, modes: Any = None, x_ref: Any = None, *, u_ref: Any = None, k: int | None = None
    ) -> Array:
        """The input for this sample.

        It plays the current plan out, and solves again when that has run out, the state strays from
        it, or the reference or the modes differ from those it was made for. Pass `x_ref` at every
        call. `k` counts the calls since `reset` unless you give it.
        """
        if x.__class__ is np.ndarray and x.shape == self._shape and x.dtype is _FLOAT:
            self._state[...] = x
        else:
            self._state[...] = as_vector(x, "x", len(self._state))
        k = self._k if k is None else as_integer(k, "k", 0)
        if modes is x_ref is u_ref is None and self._plain:
            self._mode[...] = self._mode_windows[k % self._period]
        else:
            self._plain = self._arguments.write(k, modes, x_ref, u_ref)
        # A sample without an input is a sample all the same: the schedule moves on.
        self._k = k + 1
        self._review()
        if self._registers[self._due]:
            start = perf_counter()
            self._solve()
            if self._registers[self._settled]:
                self._registers[self._solve_time] = perf_counter() - start
                self._plan = Plan(self._plan_values.copy(), self._context)
            else:
                self._plan = self._runner.conclude(k, start)
        self._advance()
        return self._input.copy()

    def reset(self, *, u_prev: Any = None) -> None:
        """Forget the plan, the warm start and the step count. Updates stay.

        `u_prev` is the input before the first step, for rate terms; by default 0.
        """
        self._runner.restore(
            {} if u_prev is None else {"u_prev": as_vector(u_prev, "u_prev", len(self._input))}
        )
        self._k = 0
        self._plan = None

    def update(self, **changes: Any) -> None:
        """Change the problem between solves. If a change is refused, nothing changes.

        Takes whole parts (``system=``, ``cost=``, ``constraints=``, ``decrease=``) or single arguments
        of their constructors (``A=``, ``parameters=``, ``Q=``, ``u_max=``, ``weights=``, ...). New
        numbers need no rebuild; a new kind of cost term or constraint does.
        """
        old = self._runner
        new = Runner(updated(old.problem, changes), old.settings, old)
        if new.engine is not old.engine:
            kept = ("u_prev", "carried") if new.problem.q == old.problem.q else ("u_prev",)
            new.engine.copy_from(old.engine, kept)
        new.memory["has_plan"] = 0
        self._adopt(new)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.system!r}, horizon={self.horizon}, "
            f"solver={self.solver!r}, backend={self.backend!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        runner = self._runner
        described = {
            "version": _PICKLE_VERSION,
            "parts": runner.problem.parts,
            "settings": vars(runner.settings),
        }
        return described | {"registers": runner.snapshot(), "k": self._k, "plan": self._plan}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this controller was pickled by a newer flexmpc_casadi; upgrade the package")
        self._adopt(Runner(Problem(**state["parts"]), Settings(**state["settings"])))
        self._runner.restore(state["registers"])
        self._k, self._plan = state["k"], state["plan"]

    def _adopt(self, runner: Runner) -> None:
        """Bind what `solve` and `step` touch, so that they look nothing up."""
        self._runner, memory, engine = runner, runner.memory, runner.engine
        self._state, self._input, self._mode = memory["state"], memory["input"], memory["mode"][:, 0]
        self._shape, self._registers = self._state.shape, memory.flat.data
        self._settled, self._due, self._solve_time = (
            engine.layout[n].offset for n in ("settled", "due", "solve_time")
        )
        self._solve, self._solve_and_apply = engine.entry("solve"), engine.entry("solve_and_apply")
        self._review, self._advance = engine.entry("review"), engine.entry("advance")
        self._plan_values, self._context = runner.plan_values, runner.context

        self._arguments = ArgumentWriter(runner)
        self._mode_windows, self._period = self._arguments.mode_windows, len(self._arguments.mode_windows)
        # Whether the registers hold no reference, guess or modes from an earlier call.
        self._plain = bool(self._period) and self._arguments.write(0, None, None, None)

    def _registers_overwritten(self) -> None:
        self._plain = False
        self._arguments.forget()
