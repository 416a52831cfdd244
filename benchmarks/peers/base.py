"""What every peer offers."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from importlib import import_module
from importlib.util import find_spec
from typing import ClassVar, NamedTuple

import numpy as np
from harness.cases import Case, Instance


class Answer(NamedTuple):
    """What `Peer.path` makes a path of, and the time in seconds by the solver's own timer."""

    solution: np.ndarray
    iterations: int
    own_time: float


class UnavailableError(Exception):
    """A peer cannot run here, or not on this case. The message goes into the report."""


class Peer(ABC):
    """A solver built for one case in one formulation."""

    key: ClassVar[str]
    title: ClassVar[str]
    packages: ClassVar[tuple[str, ...]] = ()
    # For each of the solver's options the values worth trying, the likeliest first, as the report names them.
    choices: ClassVar[tuple[tuple[str, ...], ...]] = (("default",),)
    # Build time in seconds spent in an earlier run, whose result was cached.
    cached_build_time = 0.0

    @classmethod
    def require_packages(cls) -> None:
        if missing := [package for package in cls.packages if find_spec(package) is None]:
            raise UnavailableError(f"{', '.join(missing)} is not installed; the bench extra has it")

    @classmethod
    def import_packages(cls) -> None:
        """Keeps the imports out of the build time."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about optional features that are not installed
            for package in cls.packages:
                import_module(package)

    @staticmethod
    def describe_build() -> str:
        """What the report should add to the setup."""
        return ""

    @staticmethod
    def formulations(case: Case) -> list[str]:
        return ["sparse"]

    @abstractmethod
    def __init__(self, case: Case, formulation: str) -> None: ...

    @abstractmethod
    def configure(self, setting: str, tolerance: float) -> None:
        """Must be called before the first solve. `setting` has a value of each choice, joined by commas."""

    @abstractmethod
    def solve(self, instance: Instance) -> Answer: ...

    def path(self, instance: Instance, solution: np.ndarray) -> np.ndarray:
        """In units of the state's size. It is asked for after the pass, so it leaves the caches alone."""
        return solution

    def reset(self) -> None:  # noqa: B027
        """Forget the warm start. Interior-point conic solvers have none."""
