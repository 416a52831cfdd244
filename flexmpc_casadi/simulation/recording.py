"""What is kept of each step of a closed loop, and the Run made from it."""

from __future__ import annotations

import numpy as np

from ..algorithm.certification import Reason
from ..algorithm.outcome import Outcome
from ..control.closed_loop import Log, Stretch
from ..control.plan import PlanContext
from ..model.switched import output_matrices
from ..model.validation import Array
from ..problem.problem import Problem
from ..solvers.interface import Status
from .run import Run

_STATUS_NAMES = np.array([status.name.lower() for status in Status if status <= Status.TIME_LIMIT])


class Recording:
    """The loop's log, and what was announced to it."""

    def __init__(self, problem: Problem, context: PlanContext, x0: Array, steps: int) -> None:
        self._context, self._covers_modes = context, np.ones(steps, dtype=bool)
        self.problem, self.x0, self.log = problem, x0, Log(problem, steps)
        self._modes = np.zeros(steps, dtype=np.int64)
        self._references: Array | None = None
        self._output_references: Array | None = None
        # For each stretch its first step, its C and its noise.
        self._sensors: list[tuple[int, Array, Array | None]] = []

    def note(self, stretch: Stretch) -> None:
        """Keep what a stretch has announced, and how its outputs come about."""
        problem, k, announcement = self.problem, stretch.k, stretch.announcement
        end = k + len(announcement.modes)
        self._modes[k:end] = announcement.played
        if self._context.has_modes and not announcement.phases.all():
            self._covers_modes[k:end] = self._context.covers(announcement.modes.reshape(end - k, -1))
        if stretch.C is not None:
            self._sensors.append((k, stretch.C, stretch.noise))
        if (y_ref := announcement.y_ref) is not None:
            if self._output_references is None:
                self._output_references = np.zeros((len(self._modes) + 1, y_ref.shape[2]))
            self._output_references[k:end], self._output_references[end] = y_ref[:, 0], y_ref[-1, 1]
        if (x_ref := announcement.x_ref) is None:
            return
        if self._references is None:
            self._references = np.zeros((len(self._modes) + 1, problem.n))
            self._input_references = np.zeros((len(self._modes) + 1, problem.q, problem.p))
        self._references[k:end], self._references[end] = x_ref[:, 0], x_ref[-1, 1]
        if (u_ref := announcement.u_ref) is not None:
            self._input_references[k + 1 : end + 1] = u_ref[:, 1 : problem.q + 1]
            self._input_references[k] = u_ref[0, : problem.q]

    def as_run(self) -> Run:
        problem, system, log, done = self.problem, self.problem.system, self.log, self.log.done
        instants = np.flatnonzero(log.solved[:done])
        solvers = np.array([self._context.solver], dtype="U7").repeat(len(instants))
        if log.handed_over:
            solvers[np.isin(instants, log.handed_over)] = "ipopt"
        if problem.reach:
            solvers[log.of_solves(Outcome.has_deadline)[instants] > 0] = "riccati"
        states = np.concatenate([self.x0[None], log.states[:done]])
        references = None if self._references is None else self._references[: done + 1]
        if references is None and problem.has_targets and log.targets[:done].any():
            references = log.targets[np.minimum(np.arange(done + 1), done - 1)]
        bounds = self._bounds()
        (u_min, u_max), (x_min, x_max) = (
            self._box(bounds, "u_box", done),
            self._box(bounds, "x_box", done + 1),
        )
        has_own_outputs = system.n_outputs and all(each.C is None for each in problem.limits.listed)
        y_min, y_max = self._box(bounds, "y_box_x", done + 1) if has_own_outputs else (None, None)
        outputs, measurements = self._outputs(states)
        asked, context = self._output_references, self._context
        reasons = context.reasons(log.of_solves(Outcome.reason)[instants], self._covers_modes[instants])
        is_flexible = problem.decrease or problem.own_design
        return Run(
            states=states,
            inputs=log.inputs[:done].copy(),
            solve_instants=instants,
            plan_steps=np.append(instants[1:], done)[: len(instants)] - instants,
            solve_times=log.of_solves(Outcome.solve_time)[instants],
            iterations=log.of_solves(Outcome.iterations)[instants].astype(np.int64),
            costs=log.of_solves(Outcome.cost)[instants],
            statuses=_STATUS_NAMES.take(log.of_solves(Outcome.status)[instants].astype(np.int64)),
            solvers=solvers,
            missed_promises=instants[log.of_solves(Outcome.missed)[instants] > 0]
            if problem.decrease
            else None,
            unexpected_modes=instants[log.of_solves(Outcome.is_unexpected)[instants] > 0]
            if problem.has_limited_preview
            else None,
            certified=reasons == Reason.NONE.value if is_flexible else None,
            why_uncertified=context.sentences[reasons] if is_flexible else None,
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
            outputs=outputs,
            output_names=system.output_names or None,
            output_references=None if asked is None else asked[: done + 1],
            y_min=y_min,
            y_max=y_max,
            measurements=measurements,
            estimates=log.estimates[:done].copy() if problem.observer else None,
            limited_targets=None
            if asked is None
            else instants[log.of_solves(Outcome.is_limited)[instants] > 0],
        )

    def _bounds(self) -> Array:
        """Shape (steps + 1, 2, rows), or (1, 2, rows) if they are the same throughout."""
        limits, done = self.problem.limits, self.log.done
        if not done or not (limits.has_timetable or len(limits.bounds) > 1):
            return limits.bounds[:1]
        table, modes = limits.bounds_at(0, done), np.append(self._modes[:done], self._modes[done - 1])
        return table[np.arange(done + 1), modes % table.shape[1]]

    def _box(self, bounds: Array, name: str, count: int) -> tuple[Array | None, Array | None]:
        for rows in self.problem.rows:
            # Where C differs by mode, the rows of the outputs are no single box.
            if rows.name == name and (
                rows.matrix is None or len(rows.matrix) == self.problem.system.n_outputs
            ):
                own = bounds[: max(count, 1), :, self.problem.row_span(rows)]
                lower, upper = (
                    own[0] if len(own) == 1 or (own == own[0]).all() else own.swapaxes(0, 1)
                ).copy()
                return lower, upper
        return None, None

    def _outputs(self, states: Array) -> tuple[Array | None, Array | None]:
        """The true ones, and those that an observer has got."""
        system, done = self.problem.system, self.log.done
        if not system.n_outputs:
            return None, None
        outputs, noises = np.empty((done + 1, system.n_outputs)), np.zeros((done, system.n_outputs))
        with np.errstate(all="ignore"):
            for k, C, noise in self._sensors or [(0, output_matrices(system, "simulate")[:1], None)]:
                # Each stretch also gives the sample after its last step, until the next one knows better.
                own = states[k : k + 1 + (len(C) if len(C) > 1 else done)]
                matrices = C if len(C) == 1 else C[np.minimum(np.arange(len(own)), len(C) - 1)]
                outputs[k : k + len(own)] = (matrices @ own[:, :, None])[:, :, 0]
                if noise is not None and self.problem.observer:
                    noises[k : k + len(noise)] = noise[: done - k]
            return outputs, outputs[:-1] + noises if self.problem.observer else None

    def _lyapunov(self, deviations: Array) -> Array | None:
        problem = self.problem
        if problem.decrease is None:
            return None
        if problem.V is None:
            with np.errstate(all="ignore"):
                # Rounding can take a semidefinite V below 0.
                return np.maximum(np.einsum("ki,ki->k", deviations @ problem.P, deviations), 0)
        arguments = [deviations.T]
        if problem.q:
            # Before the first solve the carried inputs are those of the default reference.
            first = np.tile(problem.system._default_point()[1], problem.q)
            carried = np.concatenate([first[None], self.log.carried[: self.log.done]])
            if self._references is not None:
                carried -= self._input_references[: self.log.done + 1].reshape(carried.shape)
            arguments.append(carried.reshape(-1, problem.p).T)
        return problem.V.call(arguments)[0].full().ravel()
