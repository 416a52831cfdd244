"""A simulation from its arguments to its Run."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress

from ..control.closed_loop import Experiment, Loop
from .recording import Recording
from .run import Run
from .scenario import Scenario

# Steps laid out at a time: as many as this, and no more than fill this many numbers.
_STRETCH, _STRETCH_NUMBERS = 16_384, 2_000_000


def simulate(loop: Loop, experiment: Experiment, progress: bool) -> Run:
    """See ``simulate`` of the controllers."""
    scenario = Scenario(loop.announcer, experiment, loop.is_compiled)
    problem, recording = loop.problem, Recording(loop.problem, loop.context, scenario.x0, scenario.steps)
    length = max(1, min(_STRETCH, _STRETCH_NUMBERS // (problem.n * (problem.n + problem.p))))
    with ExitStack() as stack:
        stack.enter_context(loop.started(scenario.x0, scenario.u_prev, scenario.estimate))
        report = _progress_bar(stack, scenario.steps) if progress else lambda steps: None
        try:
            for k in range(0, scenario.steps, length):
                stretch = scenario.stretch(k, min(length, scenario.steps - k))
                recording.note(stretch)
                loop.run(stretch, recording.log, report)
        except BaseException as error:
            with suppress(AttributeError):
                error.run = recording.as_run()  # type: ignore[attr-defined]
            raise
    return recording.as_run()


def _progress_bar(stack: ExitStack, steps: int) -> Callable[[int], object]:
    from tqdm.auto import tqdm

    return stack.enter_context(tqdm(total=steps, unit="step")).update
