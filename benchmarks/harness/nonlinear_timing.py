"""Replay nonlinear trials on our controllers and on the peer, and find the peer's best setup."""

from __future__ import annotations

import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from peers.base import UnavailableError
from peers.fatrop_problem import FatropProblem, Formulation
from peers.fatrop_solver import Answer, FatropDirect, Setup, choices

import flexmpc_casadi as fm

from .nonlinear_cases import TOLERANCE, NonlinearCase
from .nonlinear_instances import Trial
from .timing import median_wall_time, take_turns

# Seconds of processor time after which one solve of the peer counts as hanging.
_PEER_PATIENCE = 1
_FINALISTS = 3


class Solve(NamedTuple):
    """The cost is NaN where there is no answer that meets the constraints."""

    wall_time: float
    cost: float
    iterations: int
    solver: str


Replay = Callable[[Any, list[Trial]], Iterator[Solve]]


def replay_ours(mpc: Any, trials: list[Trial]) -> Iterator[Solve]:
    """Solves everything at once. Each plan is checked when it is taken; a wrong one fails."""
    solve, clock, timed = mpc.solve, time.perf_counter, []
    for _, x, k, continues, _ in trials:
        if not continues:
            mpc.reset()
        start = clock()
        try:
            plan = solve(x, k)
        except fm.SolverError:
            plan = None
        timed.append((clock() - start, plan))

    def solves() -> Iterator[Solve]:
        for trial, (seconds, plan) in zip(trials, timed, strict=True):
            if plan is None:
                yield Solve(seconds, np.nan, 0, "nobody")
                continue
            faults = trial.case.faults(trial.x, plan)
            assert not faults, f"{trial.case.name} at x = {trial.x.tolist()}: wrong {faults}"
            yield Solve(seconds, plan.cost, plan.iterations, plan.solver)

    return solves()


def replay_peer(peer: FatropDirect, trials: list[Trial]) -> Iterator[Solve]:
    """Like `replay_ours`, but a wrong answer is only marked."""
    answers = []
    for trial in trials:
        if not trial.continues:
            peer.reset()
        answers.append(peer.solve(trial.x, trial.k))
    return (
        Solve(answer.seconds, _cost(trial.case, answer), answer.iterations, "peer")
        for trial, answer in zip(trials, answers, strict=True)
    )


def _cost(case: NonlinearCase, answer: Answer) -> float:
    states, inputs = answer.states, answer.inputs
    with np.errstate(all="ignore"):
        gap = np.abs(case.plant.step(states[:-1].T, inputs.T).T - states[1:]).max() / np.abs(states).max()
        is_feasible = all(error <= TOLERANCE for error in (gap, *case.excesses(states, inputs).values()))
    return case.cost(states, inputs) if is_feasible else np.nan


def tuned_peer(case: NonlinearCase, trials: list[Trial]) -> tuple[FatropDirect, list[str]]:
    """Varies one field of the setup at a time until none helps. Also returns what could not be tried."""
    options, obstacles = choices(case), []
    problems: dict[Formulation, FatropProblem] = {}
    for formulation in options["formulation"]:
        try:
            problems[formulation] = FatropProblem(case, formulation)
        except UnavailableError as error:
            obstacles.append(f"{formulation}: {error}")
    if not problems:
        raise UnavailableError(obstacles[0])
    options["formulation"] = list(problems)

    scores: dict[Setup, tuple[float, float]] = {}
    best, before = Setup(**{field: values[0] for field, values in options.items()}), None
    while best != before:
        before = best
        for field, values in options.items():
            for setup in (best._replace(**{field: value}) for value in values):
                if setup not in scores:
                    scores[setup] = _score(FatropDirect(problems[setup.formulation], setup), trials)
            best = min(scores, key=scores.get)
    if hanging := sum(np.isinf(seconds) for _, seconds in scores.values()):
        obstacles.append(f"it hangs or crashes in {hanging} of {len(scores)} setups")
    if np.isinf(scores[best][1]):
        raise UnavailableError(obstacles[-1])
    # One pass each is too noisy to tell the best few apart.
    finalists = [setup for setup in sorted(scores, key=scores.get) if scores[setup][0] == scores[best][0]]
    peers = {setup: FatropDirect(problems[setup.formulation], setup) for setup in finalists[:_FINALISTS]}
    solves = take_turns({setup: partial(replay_peer, peer) for setup, peer in peers.items()}, trials)
    return peers[min(peers, key=lambda setup: median_wall_time(solves[setup]))], obstacles


def _score(peer: FatropDirect, trials: list[Trial]) -> tuple[float, float]:
    """Less is better: first whether it is right on 99% or on 90%, then the median time."""
    solves = guarded(replay_peer, peer, trials, _PEER_PATIENCE)
    if solves is None:
        return np.inf, np.inf
    limits = [(1 + TOLERANCE) * trial.reference.cost for trial in trials]
    wrong = 1 - np.mean(np.less_equal([each.cost for each in solves], limits))
    return 0 if wrong <= 0.01 else max(wrong, 0.1), median_wall_time(solves)


def guarded(replay: Replay, solver: Any, trials: list[Trial], patience: float) -> list[Solve] | None:
    """One pass in a child process, or None if a solve takes more than `patience` seconds of processor time.

    From some starts Fatrop never returns, and nothing can interrupt it.
    """

    def solve_or_die(x: np.ndarray, k: int) -> Any:
        signal.setitimer(signal.ITIMER_VIRTUAL, patience)
        return solver.solve(x, k)

    def send_solves() -> None:
        watched = SimpleNamespace(solve=solve_or_die, reset=solver.reset)
        solves = replay(watched, trials)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        sender.send(list(solves))

    context, solves = multiprocessing.get_context("fork"), None
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=send_solves)
    child.start()
    sender.close()
    with receiver, suppress(EOFError):
        solves = receiver.recv()
    child.join()
    # A wrong plan of ours must fail the run, and not pass for a hang.
    assert child.exitcode <= 0, "the replay raised an exception"
    return solves
