"""What is kept of each step of a closed loop, and the Run made from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..control.announcements import Feeds
from ..control.solving import PLAN_SCALARS
from ..model.validation import Array
from ..solvers.interface import Status
from ..solvers.problem import Problem
from .run import Run

_STATUS_NAMES = np.array([status.name.lower() for status in Status if status <= Status.TIME_LIMIT])
_RECORDED = PLAN_SCALARS[: PLAN_SCALARS.index("solve_time") + 1]


class Recording:
    """Tables with a row per step, of which the first `done` are filled."""

    def __init__(self, problem: Problem, x0: Array, steps: int) -> None:
        self.problem, self.x0, self.done = problem, x0, 0
        self.handed_over: list[int] = []
        # Each table mirrors consecutive registers, from the one that names it on.
        widths = {
            "due": 1 + problem.p + problem.n,
            _RECORDED[0]: len(_RECORDED),
            "carried": problem.p * problem.q,
        }
        self._tables = {name: np.empty((steps, 1, width)) for name, width in widths.items() if width}
        self._modes = np.zeros(steps, dtype=np.int64)
        self._references: Array | None = None

    def begin(self, feeds: Feeds, k: int, count: int) -> dict[str, Array]:
        """Note what is announced for a stretch, and return its rows of the tables."""
        self._modes[k : k + count] = feeds["mode"][:, 0, 0]
        if feeds["tracking"][0, 0, 0]:
            if self._references is None:
                self._references = np.zeros((len(self._modes) + 1, self.problem.n))
                self._input_references = np.zeros((len(self._modes) + 1, self.problem.q, self.problem.p))
            self._references[k : k + count] = feeds["x_ref"][:, 0]
            self._references[k + count] = feeds["x_ref"][-1, 1]
            if "u_ref" in feeds:
                self._input_references[k + 1 : k + count + 1] = feeds["u_ref"][:, 1 : self.problem.q + 1]
                self._input_references[k] = feeds["u_ref"][0, : self.problem.q]
        return {name: table[k : k + count] for name, table in self._tables.items()}

    def as_run(self, solver: str) -> Run:
        problem, system, done = self.problem, self.problem.system, self.done
        samples = self._tables["due"][:done, 0]
        instants = np.flatnonzero(samples[:, 0])
        solves = dict(zip(_RECORDED, self._tables[_RECORDED[0]][:, 0].take(instants, 0).T, strict=True))
        solvers = np.array([solver], dtype="U7").repeat(len(instants))
        if self.handed_over:
            solvers[np.isin(instants, self.handed_over)] = "ipopt"
        states = np.concatenate([self.x0[None], samples[:, 1 + problem.p :]])
        references = None if self._references is None else self._references[: done + 1]
        bounds: dict[str, Any] = {}
        for rows in problem.rows:
            if rows.name in ("u_box", "x_box"):
                bounds |= {
                    f"{rows.signal}_min": np.array(rows.lower),
                    f"{rows.signal}_max": rows.upper.copy(),
                }
        return Run(
            states=states,
            inputs=samples[:, 1 : 1 + problem.p].copy(),
            solve_instants=instants,
            plan_steps=np.append(instants[1:], done)[: len(instants)] - instants,
            solve_times=solves["solve_time"].copy(),
            iterations=solves["iterations"].astype(np.int64),
            costs=solves["cost"].copy(),
            statuses=_STATUS_NAMES.take(solves["status"].astype(np.int64)),
            solvers=solvers,
            lyapunov=self._lyapunov(states if references is None else states - references),
            references=references,
            modes=self._modes[:done] if problem.switched is system else None,
            dt=system.dt,
            state_names=system.state_names,
            input_names=system.input_names,
            **bounds,
        )

    def _lyapunov(self, deviations: Array) -> Array | None:
        problem = self.problem
        if problem.decrease is None:
            return None
        if problem.V is None:
            with np.errstate(all="ignore"):
                return np.einsum("ki,ki->k", deviations @ problem.P, deviations)
        arguments = [deviations.T]
        if problem.q:
            # Before the first solve the carried inputs are zero.
            carried = np.concatenate(
                [np.zeros((1, problem.q * problem.p)), self._tables["carried"][: self.done, 0]]
            )
            if self._references is not None:
                carried -= self._input_references[: self.done + 1].reshape(carried.shape)
            arguments.append(carried.reshape(-1, problem.p).T)
        return problem.V(*arguments).full().ravel()
