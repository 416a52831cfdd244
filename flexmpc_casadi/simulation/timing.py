"""Time per optimization instance of one controller, on each solver that covers it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from ..control.controllers import Controller, require_controller
from ..control.interface import loop_of, with_solver
from ..control.settings import SOLVERS, SolverName, solvers_for
from ..errors import FlexMPCError
from ..model.labels import PER_STATE, aligned
from ..model.reference import Trajectory
from ..model.timetables import rows_from
from ..model.types import Numbers
from ..model.validation import Array, as_choice, as_integer, as_vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The arguments of one call of `solve`: x, k, modes, x_ref and last_mode.
_Instance = tuple[Array, int, Array | None, Numbers | Trajectory | None, int | None]

# A time counts only where the cost agrees this well with that of the controller's own solver.
_AGREEMENT = 1e-6
_MOST_REPEATS = 10_000_000


@dataclass(frozen=True)
class SolverTimings:
    """For each solver's name, one entry per optimization instance of a closed loop.

    Attributes
    ----------
    times
        Seconds of ``mpc.solve``, the median over the repeats. NaN where it failed or found another cost.
    iterations
        The iterations of those solves.
    build_times
        Seconds to build the controller; next to none for what this process has built before.
    """

    times: dict[str, Array]
    iterations: dict[str, Array]
    build_times: dict[str, float]

    def __repr__(self) -> str:
        columns = ("solver", "agree", "median us", "99% us", "worst us", "iterations", "build s")
        rows: list[Sequence[str]] = [columns]
        for name, times in self.times.items():
            counted = np.isfinite(times)
            figures = ["-"] * 4
            if counted.any():
                spread = 1e6 * np.percentile(times[counted], [50, 99, 100])
                figures = [f"{value:.1f}" for value in (*spread, self.iterations[name][counted].mean())]
            rows.append((name, f"{counted.sum()}/{len(times)}", *figures, f"{self.build_times[name]:.2f}"))
        return "\n".join(f"{row[0]:<8}" + "".join(f"{cell:>12}" for cell in row[1:]) for row in rows)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw time against instance on `ax`, or on new axes, and return those."""
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(layout="constrained")[1]
        for name, times in self.times.items():
            ax.semilogy(1e6 * times, ".-", label=name)
        ax.set(xlabel="optimization instance", ylabel="time per solve (µs)")
        ax.grid(alpha=0.3)
        ax.legend()
        return ax


def time_solvers(
    mpc: Controller,
    x0: Numbers,
    steps: int,
    *,
    solvers: SolverName | Sequence[SolverName] | None = None,
    x_ref: Numbers | Trajectory | None = None,
    modes: Numbers | None = None,
    repeats: int = 3,
) -> SolverTimings:
    """Run the closed loop, then solve its instances in order with each solver, timed from Python.

    `x_ref` is a set-point or a Trajectory. By default all solvers that cover the problem take part.
    """
    require_controller(mpc)
    problem, repeats = loop_of(mpc).problem, as_integer(repeats, "repeats", 1, _MOST_REPEATS)
    if solvers is None:
        solvers = solvers_for(problem)
    names = [
        as_choice(name, "solvers", SOLVERS) for name in ([solvers] if isinstance(solvers, str) else solvers)
    ]
    # Once, so that reading labels does not count as solving.
    x_ref = aligned(x_ref, "x_ref", PER_STATE, mpc.system)
    run = mpc.simulate(x0, as_integer(steps, "steps", 1), x_ref=x_ref, modes=modes)
    known = problem.length if problem.preview is None else problem.preview
    instances = [
        (
            run.states[k],
            int(k),
            None if modes is None or not known else rows_from(as_vector(modes, "modes"), k, known),
            x_ref,
            int(run.modes[k - 1]) if k and not known and run.modes is not None else None,
        )
        for k in run.solve_instants
    ]
    timings = SolverTimings({}, {}, {})
    for name in names:
        start = perf_counter()
        variant = with_solver(mpc, name)
        timings.build_times[name] = perf_counter() - start
        times, iterations, costs = np.median([_replay(variant, instances) for _ in range(repeats)], axis=0).T
        timings.times[name] = np.where(np.isclose(costs, run.costs, rtol=_AGREEMENT, atol=0), times, np.nan)
        timings.iterations[name] = iterations
    return timings


def _replay(mpc: Controller, instances: Sequence[_Instance]) -> list[tuple[float, float, float]]:
    mpc.reset()
    rows = []
    for x, k, modes, x_ref, last_mode in instances:
        try:
            start = perf_counter()
            plan = mpc.solve(x, k, modes, x_ref, last_mode=last_mode)
            rows.append((perf_counter() - start, float(plan.iterations), plan.cost))
        except FlexMPCError:
            rows.append((np.nan, np.nan, np.nan))
    return rows
