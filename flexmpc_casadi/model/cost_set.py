"""A system's costs, checked: the weights of each mode at full size, tables of l1 weights, and functions."""

from __future__ import annotations

from itertools import compress
from operator import attrgetter, is_not

from .cost import L1_TERMS, TERMS, WEIGHTS, Cost, cost_of, cost_weights, in_states, l1_timetables, traced_cost
from .systems import System
from .timetables import Timetable
from .validation import Array

_FUNCTIONS = ("stage", "terminal")
_terms_of = attrgetter(*TERMS)


class CostSet:
    """The argument `cost`, checked against a system with this many modes.

    What an `earlier` one for the same system has made of a term that stays is taken as it is.

    Attributes
    ----------
    listed
        One Cost for all modes, or one for each, in the order of the system's names and traced.
    terms
        The names of the built-in terms that are given, even as zero.
    weights
        Those of `cost_weights`, for all modes or for each.
    l1_tables, timed_l1
        For each of `listed` the l1 terms that change with the step, and the names of all these.
    """

    listed: list[Cost]
    terms: set[str]
    weights: list[dict[str, Array]]
    l1_tables: list[dict[str, Timetable]]
    timed_l1: tuple[str, ...]
    _functions: list[list[object]]

    def __init__(self, costs: list[Cost], system: System, modes: int, earlier: CostSet | None = None) -> None:
        n, p = system.n_states, system.n_inputs
        listed = [cost_of(cost, system) for cost in costs]
        if earlier and len(earlier.listed) != len(listed):
            earlier = None
        changed = _changed_terms(listed, earlier.listed) if earlier else set(TERMS)
        if earlier and changed.isdisjoint(_FUNCTIONS):
            self._functions = earlier._functions
        else:
            listed = [traced_cost(cost, n, p) for cost in listed]
            self._functions = [[f if callable(f) else None for f in (c.stage, c.terminal)] for c in listed]
        self.listed = listed
        self.terms = earlier.terms - changed if earlier else set()
        for cost in listed:
            for name in changed:
                if (term := getattr(cost, name)) is not None and not (name in _FUNCTIONS and callable(term)):
                    self.terms.add(name)

        if earlier and changed.isdisjoint(L1_TERMS):
            self.l1_tables, self.timed_l1 = earlier.l1_tables, earlier.timed_l1
        else:
            self.l1_tables = [l1_timetables(cost, system) for cost in listed]
            self.timed_l1 = tuple(sorted({name for tables in self.l1_tables for name in tables}))

        if "output" in self.terms or self.timed_l1:
            per_mode = listed * (modes // len(listed) if "output" in self.terms else 1)
            listed = [in_states(cost, system, mode) for mode, cost in enumerate(per_mode)]
        if earlier and "output" not in changed:
            names = tuple(filter(changed.__contains__, WEIGHTS))
            self.weights = [
                earlier.weights[mode] | cost_weights(cost, n, p, names) for mode, cost in enumerate(listed)
            ]
        else:
            self.weights = [cost_weights(cost, n, p) for cost in listed]

    def differences(self, other: CostSet) -> set[str]:
        """The names of the weights that the two do not share, and "output" likewise."""
        if len(self.listed) != len(other.listed):
            return {*WEIGHTS, "output"}
        mine, theirs = self.weights[0], other.weights[0]
        names = {name for name in WEIGHTS if mine[name] is not theirs[name]}
        if "output" in self.terms and "output" in _changed_terms(self.listed, other.listed):
            names.add("output")
        return names

    def has_form_of(self, other: CostSet) -> bool:
        """Whether the two differ in numbers alone."""
        return (
            self.terms == other.terms
            and self.timed_l1 == other.timed_l1
            and self._functions == other._functions
        )


def _changed_terms(costs: list[Cost], earlier: list[Cost]) -> set[str]:
    """Parts are frozen, so a term that is the same object holds the same numbers."""
    changed: set[str] = set()
    for place, cost in enumerate(costs):
        changed.update(compress(TERMS, map(is_not, _terms_of(cost), _terms_of(earlier[place]))))
    return changed
