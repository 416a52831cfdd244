"""Whether a controller is certified from a whole box of states, for a range of set-points.

The states and set-points with a way into the level in K steps form a convex set, so the corners decide.
"""

from __future__ import annotations

import itertools
import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..algorithm.certification import Objections
from ..algorithm.stability.pending_decrease import Pending
from ..algorithm.stability.sublevel_set import CertificateData, SublevelSet
from ..algorithm.stability.terminal_set import LongPlan
from ..algorithm.target.validation import Validation
from ..model.labels import PER_INPUT, PER_STATE, aligned
from ..model.types import Numbers
from ..model.validation import Array, as_array, as_rows, as_vector, spread
from ..problem.instance import Instance
from ..solvers.interface import Status
from .runner import Runner

_MOST_CORNERS = 2**16


@dataclass(frozen=True, eq=False)
class Coverage:
    """What ``coverage`` found. ``bool(coverage)`` is `covered`.

    Attributes
    ----------
    steps
        The least `reach` that covers the box: 0 if it lies within the levels, None if it is not covered.
    state, x_ref, u_prev
        The corner that takes these steps, or one that is not covered.
    """

    steps: int | None
    state: Array
    x_ref: Array
    u_prev: Array

    @property
    def covered(self) -> bool:
        return self.steps is not None

    def __bool__(self) -> bool:
        return self.covered


@dataclass(frozen=True, eq=False)
class _Corner:
    state: Array
    x_ref: Array | None
    u_prev: Array
    k: int

    def needs(self, steps: int | None) -> Coverage:
        return Coverage(steps, self.state, 0 * self.state if self.x_ref is None else self.x_ref, self.u_prev)


def coverage(
    runner: Runner, x_min: Numbers, x_max: Numbers, x_ref: Numbers | None, u_prev: Numbers | None
) -> Coverage:
    """See ``coverage`` of FlexMPC."""
    runner = Runner(
        runner.problem,
        replace(runner.settings, solver="auto", solver_options=None, max_iterations=None, time_limit=None),
    )
    problem = runner.problem
    if runner.context.certificate is None:
        raise ValueError(f"coverage needs a certificate that fits the controller. {runner.packed.objection}")
    if not (problem.has_limited_preview or isinstance(problem.switched.schedule, tuple)):
        raise ValueError("coverage needs a system with one mode, or with a schedule that is a list of modes")
    corners = _corners(runner, x_min, x_max, x_ref, u_prev)
    outside = [corner for corner in corners if not _is_inside(runner, corner)]
    if not outside:
        return corners[0].needs(0)

    # All corners must be inside at the same step, so go round until none asks for more.
    reach, steps, farthest = int(runner.memory.scalar(CertificateData.reach)), 1, outside[0]
    unconfirmed, turns = len(corners), itertools.cycle(corners)
    while unconfirmed:
        corner = next(turns)
        if not _enters(runner, corner, steps):
            if steps >= reach or not _enters_by(runner, corner, reach):
                return corner.needs(None)
            steps = bisect_left(range(reach), True, steps + 1, key=partial(_enters_by, runner, corner))
            farthest, unconfirmed = corner, len(corners) + 1
        unconfirmed -= 1
    return farthest.needs(steps)


def _corners(
    runner: Runner, x_min: Numbers, x_max: Numbers, x_ref: Numbers | None, u_prev: Numbers | None
) -> list[_Corner]:
    n, p, system = runner.problem.n, runner.problem.p, runner.problem.system
    x_ref, u_prev = aligned(x_ref, "x_ref", PER_STATE, system), aligned(u_prev, "u_prev", PER_INPUT, system)
    low, high = (
        spread(as_vector(aligned(bound, name, PER_STATE, system), name), name, n)
        for bound, name in ((x_min, "x_min"), (x_max, "x_max"))
    )
    if (low > high).any():
        raise ValueError(f"x_min exceeds x_max in entry {(low > high).argmax()}; swap the two")
    edges = [np.unique(pair) for pair in zip(low, high, strict=True)]
    set_points = [None] if x_ref is None else list(_vertices(x_ref, "x_ref", n))
    inputs = _vertices(np.zeros(p) if u_prev is None else u_prev, "u_prev", p)
    phases = range(runner.problem.schedule_period or 1)
    if (count := math.prod(map(len, edges)) * len(set_points) * len(inputs) * len(phases)) > _MOST_CORNERS:
        raise ValueError(
            f"x_min and x_max give {count} corners to test, and the limit is {_MOST_CORNERS}; "
            "make them equal in the states that do not vary"
        )
    states = map(np.array, itertools.product(*edges))
    return [_Corner(*corner) for corner in itertools.product(states, set_points, inputs, phases)]


def _vertices(value: Numbers, name: str, width: int) -> Array:
    array = as_array(value, name)
    if not array.size:
        raise ValueError(f"{name} is empty; give one vector, or one per row")
    return as_vector(array, name, width)[None] if array.size == width else as_rows(array, name, width)


def _is_inside(runner: Runner, corner: _Corner) -> bool:
    # With a limited preview, the level is the same whatever the modes.
    modes = [0] * runner.problem.length if runner.problem.has_limited_preview else None
    runner.arguments.write(corner.state, corner.k, modes, corner.x_ref, u_prev=corner.u_prev)
    runner.engine.run("find_sublevel_set")
    if not runner.memory.scalar(Validation.passed):
        raise runner.failure(Status(int(runner.memory.scalar(Validation.refusal))), corner.k, runner.engine)
    has_equilibrium = not runner.memory.scalar(Objections.has_no_common_equilibrium)
    return has_equilibrium and bool(runner.memory.scalar(SublevelSet.is_inside))


def _enters_by(runner: Runner, corner: _Corner, steps: int) -> bool:
    """From within the set, the certificate's feedback is inside again at least every m steps."""
    return any(
        _enters(runner, corner, step) for step in range(steps, max(steps - runner.problem.order, 0), -1)
    )


def _enters(runner: Runner, corner: _Corner, steps: int) -> bool:
    if not steps or not runner.problem.reach:
        return False
    is_inside, memory = _is_inside(runner, corner), runner.memory
    if not memory.scalar(SublevelSet.root) > 0:
        return False
    # A corner at rest stays there, and has no scale to solve on.
    if not memory.scalar(Instance.moving):
        return is_inside
    memory[Pending.deadline] = steps
    runner.engine.run("try_deadline")
    return bool(memory.scalar(LongPlan.found))
