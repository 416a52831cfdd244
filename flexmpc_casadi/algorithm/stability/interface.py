"""What `sample` asks of a stability constraint."""

from __future__ import annotations

from ...program.flow import Procedure
from ...program.state import Field


class StabilityConstraint:
    """One kind. Its methods write parts of the program, in this order, and do nothing by default.

    `in_loop` says whether the controller sees every sample. If not, it is asked for one plan at a time.
    """

    def observe(self, in_loop: bool) -> None:
        """At every call, take in what it reveals."""

    def constrain(self, in_loop: bool) -> None:
        """Before a solve, fill Stability and Objections."""

    def solve(self, in_loop: bool) -> None:
        """Accept the best checked plan, if there is one, and give Outcome its status."""
        raise NotImplementedError

    def record(self, in_loop: bool) -> None:
        """After the next input, or else the whole plan, has been applied."""

    def carried_over(self) -> dict[str, Field]:
        """Its fields that outlast a sample, by the names that pickles use."""
        return {}

    def entry_points(self) -> dict[str, Procedure]:
        """Those that `coverage` needs."""
        return {}
