"""What outlasts a sample: cleared for a fresh start, saved and restored, or kept through an update."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..algorithm.kalman_filter import Estimate
from ..algorithm.outcome import Outcome
from ..algorithm.playback import Playback
from ..algorithm.stability.envelope import Envelope
from ..algorithm.stability.information_state import LastSample
from ..algorithm.stability.pending_decrease import Accumulated
from ..model.validation import Array
from ..packing.packed import Packed
from ..problem.problem import Problem
from ..problem.structure import fingerprint
from ..program.memory import Memory
from .runner import Runner


def restart(runner: Runner, u_prev: Array, estimate: Array | None = None) -> None:
    """`estimate` is what the observer is to take for the state at the first sample."""
    memory, problem = runner.memory, runner.problem
    memory.flat[runner.carried_places], memory[Playback.last_input] = 0, u_prev
    if problem.q:
        memory[Playback.carried] = np.tile(problem.system._default_point()[1][:, None], problem.q)
    if estimate is not None:
        memory[Estimate.z][: problem.n], memory[Estimate.is_guess] = estimate, True


def snapshot(runner: Runner) -> dict[str, Array]:
    return {name: runner.memory[field].copy() for name, field in runner.engine.assembly.carried_over.items()}


def restore(runner: Runner, saved: Mapping[str, Array]) -> None:
    """Go back to a snapshot. What it lacks is as at a fresh start; another solver's part is dropped."""
    runner.memory.flat[runner.carried_places], fields = 0, runner.engine.assembly.carried_over
    runner.memory.load({fields[name]: value for name, value in saved.items() if name in fields})


def runner_after_update(runner: Runner, problem: Problem) -> Runner:
    """The runner itself if the structure stays, else a new one.

    It goes on without the old plan, but with its pending decrease if V stays, and with the estimate.
    """
    before, old_memory = runner.packed, runner.memory
    if problem.structure == before.structure:
        runner.renumber(problem)
    else:
        runner = Runner(problem, runner.settings, before)
        _keep_progress(before.problem, old_memory, runner)
    memory, after = runner.memory, runner.packed
    if problem.observer:
        _keep_estimate(before, old_memory, runner)
    if memory is not old_memory or not after.is_same_as(before):
        memory[Playback.has_plan][0] = False
        is_void = after.certificate is None and before.certificate is not None
        if problem.decrease and (is_void or not _have_same_adc(problem, before.problem)):
            memory[Accumulated.is_open][0] = False
            if problem.has_backup:
                memory[Envelope.root][0] = 0
    if problem.has_limited_preview and _certificate(problem) is not _certificate(before.problem):
        memory[LastSample.node][0] = 0
    return runner


def _keep_progress(before: Problem, old_memory: Memory, new: Runner) -> None:
    carried = [Playback.carried] if new.problem.q == before.q else []
    has_same_signals = all(
        old_memory[field].shape == new.memory[field].shape for field in (Outcome.y_ref, Outcome.d)
    )
    keeps_plan = (
        has_same_signals and _have_same_adc(new.problem, before) and new.problem.preview == before.preview
    )
    plan = [
        field
        for field in (new.engine.assembly.plan_in_use.values() if keeps_plan else ())
        if field in old_memory.spans and old_memory[field].shape == new.memory[field].shape
    ]
    new.memory.copy_from(old_memory, [Playback.last_input, *carried, *plan])


def _keep_estimate(before: Packed, old_memory: Memory, new: Runner) -> None:
    """Another model has other directions for its integrating disturbances, and another covariance."""
    if new.problem.system is before.problem.system:
        if new.memory is not old_memory:
            new.memory.copy_from(old_memory, Estimate.fields)
        return
    n, z = new.problem.n, old_memory[Estimate.z]
    load = before.integrating_directions @ z[n:]
    kept = {
        Estimate.z: np.concatenate(
            [z[:n], np.linalg.lstsq(new.packed.integrating_directions, load, rcond=None)[0]]
        ),
        Estimate.mode: old_memory[Estimate.mode].clip(max=len(new.problem.modes) - 1),
        **{field: old_memory[field].copy() for field in (Estimate.has_begun, Estimate.is_guess)},
    }
    if old_memory[Estimate.d].shape == new.memory[Estimate.d].shape:
        kept[Estimate.d] = old_memory[Estimate.d].copy()
    new.memory.load({**dict.fromkeys(Estimate.fields, 0), **kept})


def _certificate(problem: Problem) -> object:
    return problem.decrease and problem.decrease.certificate


def _have_same_adc(first: Problem, second: Problem) -> bool:
    if first.decrease is None or second.decrease is None:
        return False
    return first.decrease is second.decrease or (
        np.array_equal(first.decrease.weights, second.decrease.weights)
        and np.array_equal(first.P, second.P)
        and (first.decrease.epsilon, first.q) == (second.decrease.epsilon, second.q)
        and fingerprint(first.V) == fingerprint(second.V)
        and fingerprint(first.alpha) == fingerprint(second.alpha)
    )
