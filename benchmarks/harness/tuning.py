"""Find the formulation, setting and tolerance with which a peer is fastest and still right."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from peers import Peer
from peers.base import UnavailableError

from .cases import Case
from .timing import Sample, first_few, median_own_time, replay_peer
from .workloads import Workload

TOLERANCES = (1e-3, 1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8, 1e-9, 1e-10)
# A peer may fail on these shares of the instances. The first is so that one outlier does not force
# a tight tolerance on all the others; the second applies only if no setup achieves the first.
_WRONG_SHARES = (0.01, 0.1)
# A setup is not tuned if, at a loose tolerance, it is this much slower than the best one.
_HOPELESS = 1.5


class Setup(NamedTuple):
    formulation: str
    setting: str
    tolerance: float

    def __str__(self) -> str:
        return f"{self.formulation}, {self.setting}, tolerance {self.tolerance:g}"


def configured(kind: type[Peer], case: Case, setup: Setup) -> Peer:
    peer = _built(kind, case, setup.formulation)
    peer.configure(setup.setting, setup.tolerance)
    return peer


def best_setup(kind: type[Peer], case: Case, workload: Workload) -> tuple[Setup, list[str]]:
    """The best setup, and what kept any formulation from being tried."""
    kind.require_packages()
    kind.import_packages()
    trial = first_few(workload)
    probes, obstacles = {}, []
    for formulation in kind.formulations(case):
        try:
            for setting in kind.settings:
                setup = Setup(formulation, setting, 1e-5)
                probes[setup] = median_own_time(replay_peer(case, configured(kind, case, setup), trial))
        except UnavailableError as error:
            obstacles.append(f"{formulation} formulation {error}")
    if not probes:
        raise UnavailableError("; ".join(obstacles))

    for wrong_share in _WRONG_SHARES:
        right: dict[Setup, list[Sample]] = {}
        for probe in sorted(probes, key=probes.get):
            if any(probes[probe] > _HOPELESS * median_own_time(s[: len(trial)]) for s in right.values()):
                break
            for tolerance in TOLERANCES:
                setup = probe._replace(tolerance=tolerance)
                if samples := _samples_if_right(configured(kind, case, setup), case, workload, wrong_share):
                    right[setup] = samples
                    break
        if right:
            return min(right, key=lambda setup: median_own_time(right[setup])), obstacles
    raise UnavailableError(f"wrong on over {_WRONG_SHARES[-1]:.0%} of the instances in every setup")


@cache
def _built(kind: type[Peer], case: Case, formulation: str) -> Peer:
    return kind(case, formulation)


def _samples_if_right(peer: Peer, case: Case, workload: Workload, wrong_share: float) -> list[Sample] | None:
    samples: list[Sample] = []
    piece = len(first_few(workload))  # so that a wrong setup is dropped early
    for first in range(0, len(workload), piece):
        samples += replay_peer(case, peer, workload[first : first + piece])
        if sum(not sample.is_right for sample in samples) > wrong_share * len(workload):
            return None
    return samples
