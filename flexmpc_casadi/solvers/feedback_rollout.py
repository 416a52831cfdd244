"""A plan without optimisation: a linear feedback about a nominal trajectory, rolled through the model."""

from __future__ import annotations

from ..problem.instance import Instance
from ..problem.sizes import INPUTS, STATES
from ..problem.stage import Stage
from ..program.flow import forward, procedure
from ..program.state import State, Writes, per_stage, single
from .interface import Solution


class Nominal(State, owner="algorithm.stability"):
    """u = nominal u + K (x - nominal x), on the scale of the instance."""

    x = per_stage("the nominal states", STATES)
    u = per_stage("the nominal inputs", INPUTS)
    K = per_stage("the gains", INPUTS, STATES)


class _ClosedLoop(State, private=True):
    x = single("the state that the sweep carries", STATES)


@procedure
def roll_out_feedback(scaled: Instance, loop: Writes[_ClosedLoop], solution: Writes[Solution]) -> None:
    """Fill Solution. It leaves `limit`, which tells why the solver before it has stopped."""
    loop.x, solution.multiplier, solution.converged, solution.refuted = scaled.start, 0, False, False
    forward(_take_step)


def _take_step(stage: Stage, nominal: Nominal, loop: Writes[_ClosedLoop], solution: Writes[Solution]) -> None:
    solution.x, solution.u = loop.x, stage.clipped(nominal.u + nominal.K @ (loop.x - nominal.x))
    loop.x = stage.successor(solution.x, solution.u)
