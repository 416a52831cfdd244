"""What is kept of each step of a closed loop, and the Run made from it."""

from __future__ import annotations

import numpy as np

from ..control.announcements import Announcement
from ..control.loop import Log
from ..model.validation import Array
from ..solvers.interface import Status
from ..solvers.problem import Problem
from .run import Run

_STATUS_NAMES = np.array([status.name.lower() for status in Status if status <= Status.TIME_LIMIT])


class Recording:
    """The loop's log, and what was announced to it."""

    def __init__(self, problem: Problem, x0: Array, steps: int) -> None:
        self.problem, self.x0, self.log = problem, x0, Log(problem, steps)
        self._modes = np.zeros(steps, dtype=np.int64)
        self._references: Array | None = None

    def note(self, k: int, announcement: Announcement) -> None:
        """Keep the modes and references of the stretch from step k on."""
        problem, end = self.problem, k + len(announcement.modes)
        self._modes[k:end] = announcement.modes[:, 0, 0]
        if (x_ref := announcement.x_ref) is None:
            return
        if self._references is None:
            self._references = np.zeros((len(self._modes) + 1, problem.n))
            self._input_references = np.zeros((len(self._modes) + 1, problem.q, problem.p))
        self._references[k:end], self._references[end] = x_ref[:, 0], x_ref[-1, 1]
        if (u_ref := announcement.u_ref) is not None:
            self._input_references[k + 1 : end + 1] = u_ref[:, 1 : problem.q + 1]
            self._input_references[k] = u_ref[0, : problem.q]

    def as_run(self, solver: str) -> Run:
        problem, system, log, done = self.problem, self.problem.system, self.log, self.log.done
        instants = np.flatnonzero(log.solved[:done])
        solvers = np.array([solver], dtype="U7").repeat(len(instants))
        if log.handed_over:
            solvers[np.isin(instants, log.handed_over)] = "ipopt"
        if problem.reach:
            solvers[log.approaches[instants] > 0] = "riccati"
        states = np.concatenate([self.x0[None], log.states[:done]])
        references = None if self._references is None else self._references[: done + 1]
        (u_min, u_max), (x_min, x_max) = map(self._box, ("u_box", "x_box"))
        return Run(
            states=states,
            inputs=log.inputs[:done].copy(),
            solve_instants=instants,
            plan_steps=np.append(instants[1:], done)[: len(instants)] - instants,
            solve_times=log.solve_times[instants],
            iterations=log.iterations[instants].astype(np.int64),
            costs=log.costs[instants],
            statuses=_STATUS_NAMES.take(log.statuses[instants].astype(np.int64)),
            solvers=solvers,
            missed_promises=instants[log.missed[instants] > 0] if problem.decrease else None,
            lyapunov=self._lyapunov(states if references is None else states - references),
            references=references,
            modes=self._modes[:done] if problem.switched is system else None,
            dt=system.dt,
            state_names=system.state_names,
            input_names=system.input_names,
            u_min=u_min,
            u_max=u_max,
            x_min=x_min,
            x_max=x_max,
        )

    def _box(self, name: str) -> tuple[Array | None, Array | None]:
        boxes = ((np.array(rows.lower), rows.upper.copy()) for rows in self.problem.rows if rows.name == name)
        return next(boxes, (None, None))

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
                [np.zeros((1, problem.q * problem.p)), self.log.carried[: self.log.done]]
            )
            if self._references is not None:
                carried -= self._input_references[: self.log.done + 1].reshape(carried.shape)
            arguments.append(carried.reshape(-1, problem.p).T)
        return problem.V.call(arguments)[0].full().ravel()
