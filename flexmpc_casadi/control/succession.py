"""What a runner keeps of the one before an update."""

from __future__ import annotations

import numpy as np

from ..solvers.problem import Problem
from .outcome import Outcome
from .playback import Playback
from .promise.terms import Tally
from .runner import Runner
from .sensing.observer import Estimate


def successor(old: Runner, problem: Problem) -> Runner:
    """It goes on without the old plan, but with its promise if V stays, and with the estimate."""
    new = Runner(problem, old.settings, old)
    memory, has_same_adc = new.memory, _have_same_adc(problem, old.problem)
    if new.engine is not old.engine:
        carried = [Playback.carried] if problem.q == old.problem.q else []
        has_same_signals = all(
            old.memory[field].shape == memory[field].shape for field in (Outcome.y_ref, Outcome.d)
        )
        plan = new.engine.assembly.plan_in_use.values() if has_same_adc and has_same_signals else ()
        memory.copy_from(old.memory, [Playback.last_input, *carried, *plan])
    if problem.observer:
        _keep_estimate(old, new)
    if new.engine is not old.engine or not new.loading.is_same_as(old.loading):
        memory[Playback.has_plan] = False
        if problem.decrease and not (has_same_adc and new.loading.certificate is old.loading.certificate):
            memory[Tally.is_open] = False
    return new


def _keep_estimate(old: Runner, new: Runner) -> None:
    """Another model has other directions for its loads, and another covariance."""
    if new.problem.system is old.problem.system:
        new.memory.copy_from(old.memory, Estimate.fields)
        return
    n, z = new.problem.n, old.memory[Estimate.z]
    load = old.loading.load_directions @ z[n:]
    kept = {
        Estimate.z: np.concatenate(
            [z[:n], np.linalg.lstsq(new.loading.load_directions, load, rcond=None)[0]]
        ),
        Estimate.mode: old.memory[Estimate.mode].clip(max=len(new.problem.modes) - 1),
        **{field: old.memory[field].copy() for field in (Estimate.has_begun, Estimate.is_guess)},
    }
    if old.memory[Estimate.d].shape == new.memory[Estimate.d].shape:
        kept[Estimate.d] = old.memory[Estimate.d].copy()
    new.memory.load({**dict.fromkeys(Estimate.fields, 0), **kept})


def _have_same_adc(first: Problem, second: Problem) -> bool:
    if first.decrease is None or second.decrease is None:
        return False
    return (
        np.array_equal(first.decrease.weights, second.decrease.weights)
        and np.array_equal(first.P, second.P)
        and (first.decrease.epsilon, first.q) == (second.decrease.epsilon, second.q)
        and first.own_adc == second.own_adc
    )
