"""Find the formulation, options and tolerance with which a peer is fastest and still right."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from peers import Peer
from peers.base import UnavailableError

from .cases import Case
from .timing import Sample, first_few, median_in_turns, replay_peer
from .workloads import Workload

TOLERANCES = (0.1, 1e-2, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8, 1e-9, 1e-10)
# A peer may fail on these shares of the instances. The first is so that one outlier does not force
# a tight tolerance on all the others; the second applies only if no setup achieves the first.
_WRONG_SHARES = (0.01, 0.1)
# A setup is not tuned if, on a few instances, it is this much slower than the best one.
_HOPELESS = 1.4
_MOST_SWEEPS, _FINALISTS = 2, 3
# A pass of more seconds than this is not repeated.
_LONG_PASS = 0.1


class Setup(NamedTuple):
    """`options` are the formulation and then a value for each of the peer's choices."""

    options: tuple[str, ...]
    tolerance: float

    @property
    def formulation(self) -> str:
        return self.options[0]

    def __str__(self) -> str:
        return f"{', '.join(self.options)}, tolerance {self.tolerance:g}"


def first_setup(kind: type[Peer], formulation: str) -> Setup:
    return Setup((formulation, *(values[0] for values in kind.choices)), 1e-5)


def configured(kind: type[Peer], case: Case, setup: Setup) -> Peer:
    peer = _built(kind, case, setup.formulation)
    peer.configure(", ".join(setup.options[1:]), setup.tolerance)
    return peer


def best_setup(kind: type[Peer], case: Case, workload: Workload) -> tuple[Setup, list[str]]:
    """The best setup, and what kept any formulation from being tried."""
    kind.require_packages()
    kind.import_packages()
    formulations, obstacles = [], []
    for formulation in kind.formulations(case):
        try:
            _built(kind, case, formulation)
            formulations.append(formulation)
        except UnavailableError as error:
            obstacles.append(f"{formulation} formulation {error}")
    if not formulations:
        raise UnavailableError("; ".join(obstacles))
    for wrong_share in _WRONG_SHARES:
        if setup := _Search(kind, case, workload, wrong_share).best(formulations):
            return setup, obstacles
    raise UnavailableError(f"wrong on over {_WRONG_SHARES[-1]:.0%} of the instances in every setup")


@cache
def _built(kind: type[Peer], case: Case, formulation: str) -> Peer:
    return kind(case, formulation)


class _Search:
    """Varies one option at a time, each at the loosest tolerance that is right."""

    def __init__(self, kind: type[Peer], case: Case, workload: Workload, wrong_share: float) -> None:
        self.kind, self.case, self.workload = kind, case, workload
        self.most_wrong = wrong_share * len(workload)
        self.right: dict[Setup, list[Sample]] = {}

    def best(self, formulations: list[str]) -> Setup | None:
        leader, tried = first_setup(self.kind, formulations[0]), set()
        for _ in range(_MOST_SWEEPS):
            for place, values in enumerate([formulations, *self.kind.choices]):
                for value in values:
                    options = (*leader.options[:place], value, *leader.options[place + 1 :])
                    if options not in tried:
                        tried.add(options)
                        leader = self._challenge(leader, leader._replace(options=options))
        # Single passes are noisy, so the best few take turns.
        finalists = sorted(self.right, key=lambda setup: _score(self.right[setup]))[:_FINALISTS]
        if len(finalists) < 2 or self._is_slow(leader):
            return leader if self.right else None
        scores = median_in_turns({setup: partial(self._timed, setup) for setup in finalists}, seconds=0)
        return min(scores, key=scores.get)

    def _challenge(self, leader: Setup, rival: Setup) -> Setup:
        if leader in self.right:
            trial = first_few(self.workload)
            if _score(self._replay(rival, trial)) > _HOPELESS * _score(self.right[leader][: len(trial)]):
                return leader
        if tuned := self._loosest(rival):
            return min({leader, tuned} & set(self.right), key=lambda setup: _score(self.right[setup]))
        return leader

    def _loosest(self, setup: Setup) -> Setup | None:
        """From the setup's tolerance it loosens while the answers are right, or tightens until they are."""
        place, found = TOLERANCES.index(setup.tolerance), None
        loosens = None
        while 0 <= place < len(TOLERANCES):
            candidate = setup._replace(tolerance=TOLERANCES[place])
            samples = self._samples_if_right(candidate)
            found = (candidate, samples) if samples else found
            loosens = bool(samples) if loosens is None else loosens
            if bool(samples) != loosens:
                break
            place += -1 if loosens else 1
        if found is None:
            return None
        self.right[found[0]] = found[1]
        return found[0]

    def _samples_if_right(self, setup: Setup) -> list[Sample] | None:
        peer, samples = configured(self.kind, self.case, setup), []
        piece = len(first_few(self.workload))  # so that a wrong setup is dropped early
        for first in range(0, len(self.workload), piece):
            samples += replay_peer(self.case, peer, self.workload[first : first + piece])
            if sum(not sample.is_right for sample in samples) > self.most_wrong:
                return None
        return samples

    def _is_slow(self, setup: Setup) -> bool:
        return sum(sample.wall_time for sample in self.right[setup]) > _LONG_PASS

    def _timed(self, setup: Setup) -> float:
        return _score(self._replay(setup, self.workload))

    def _replay(self, setup: Setup, workload: Workload) -> Iterable[Sample]:
        return replay_peer(self.case, configured(self.kind, self.case, setup), workload)


def _score(samples: Iterable[Sample]) -> float:
    """The median. The mean breaks ties, as between setups that differ only where bounds are active."""
    times = [sample.own_time for sample in samples]
    return float(np.median(times) + 0.1 * np.mean(times))
