"""The user's system, switching, gains and constraints, reduced to the arrays that a proof needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import isfinite

import numpy as np

from ..model.constraint_set import ConstraintSet
from ..model.labels import GAIN, aligned
from ..model.nonlinear import NonlinearSystem
from ..model.rows import LinearRows
from ..model.switched import as_switched
from ..model.systems import System, TimeVaryingSystem
from ..model.types import Numbers
from ..model.validation import Array, as_array, as_integer
from .preview_automaton import Automaton, automaton
from .switching import ModeGraph, Switching, SwitchingName, mode_graph

MAX_SEQUENCES = 2**20
_DEFAULT_REACH, MAX_REACH = 1000, 20_000
# A controller holds a few doubles for each of these.
_MAX_REACH_NUMBERS = 30_000_000
# Bounds the gains and Riccati factors in memory to a few hundred megabytes.
_MAX_STORED_NUMBERS = 2**26
MAX_PREVIEW = 200
# With a preview, each edge of the automaton is an LMI of size 2 n, whose time grows about as n^3.
_MAX_EDGES, _MAX_EDGE_WORK = 256, 32_000
_MAX_TABLE_NUMBERS = 2**19


@dataclass(frozen=True, eq=False)
class Plant:
    """Stacks of A and B, one entry per mode, and the mode sequences to cover.

    `gains` is a stack of K where the inputs are fixed as u = K x, and None where they are free.
    `local` says that some mode is the linearisation of a nonlinear one.
    `preview` is the number of modes known from the present one on; None for a whole window.
    """

    A: Array
    B: Array
    graph: ModeGraph
    gains: Array | None = None
    local: bool = False
    preview: int | None = None

    @property
    def n(self) -> int:
        return self.B.shape[1]

    @property
    def p(self) -> int:
        return self.B.shape[2]

    @property
    def max_edges(self) -> int:
        return min(_MAX_EDGES, _MAX_EDGE_WORK // self.n**3)

    @cached_property
    def automaton(self) -> Automaton:
        """For a plant with a preview. Refuses one that would take too long to design for."""
        assert self.preview is not None
        most = self.max_edges
        found = automaton(self.graph, len(self.A), self.preview)
        if found is None or found.edge_count > most:
            smaller = "a smaller preview, whose certificate holds for this one too, " if self.preview else ""
            raise ValueError(
                f"preview={self.preview} is beyond the size limit under {self.graph.description}: with "
                f"{self.n} state(s), what the controller knows may have {most} transitions, and it has "
                f"{found.edge_count if found else 'far more'}. Use {smaller}simpler switching, or no preview="
            )
        return found

    def reachable_order(self, order: int, max_sequences: int = MAX_SEQUENCES) -> int:
        """The largest order up to `order` whose mode sequences are few enough to test."""
        if self.preview is not None:
            return min(order, _MAX_TABLE_NUMBERS // (len(self.automaton) * self.n * (self.n + self.p)))
        stored = 0
        for shorter, count in enumerate(islice(self.graph.window_counts(), order)):
            stored += count * self.n * (self.p + 1)
            if count > max_sequences or stored + 2 * count * self.n**2 > _MAX_STORED_NUMBERS:
                return shorter
        return order

    def require_order(self, order: int) -> None:
        """Refuse a test that would not fit in time or memory."""
        if (largest := self.reachable_order(order)) < order and self.preview is not None:
            raise ValueError(f"order {order} is beyond the size limit with preview=; use at most {largest}")
        if largest < order:
            raise ValueError(
                f"order {order} has too many mode sequences to test under {self.graph.description} (the "
                f"limit is {MAX_SEQUENCES} sequences, fewer for large systems). Use an order of at most "
                f"{largest}, switching='schedule', or switching=Switching(min_dwell=, transitions=)"
            )


@dataclass(frozen=True, eq=False)
class Limits:
    """The hard constraints as rows @ (x, u, du) <= bounds.

    `functions`: there are nonlinear ones too, or bounds that differ between modes or steps.
    """

    rows: Array
    bounds: Array
    functions: bool

    def has_rows_of(self, other: Limits) -> bool:
        """A proof holds for any values of the bounds, which the controller judges as it runs."""
        return self.functions == other.functions and np.array_equal(self.rows, other.rows)

    def has_rates(self, p: int) -> bool:
        return bool(self.rows[:, self.rows.shape[1] - p :].any())


def as_reach(reach: int | None, plant: Plant, limits: Limits | None) -> int:
    """How many steps ahead to look for the level. None is the default, as far as the memory allows."""
    if reach is not None:
        reach = as_integer(reach, "reach", 0, MAX_REACH)
    if reach and plant.preview is not None:
        raise ValueError("reach must be 0 with preview=, since a way into the level needs known modes")
    if limits is None or plant.preview is not None:
        return 0
    width = plant.n + 2 * plant.p
    most = _MAX_REACH_NUMBERS // (width * (width + 4 * len(limits.bounds)))
    if reach is not None and reach > most:
        raise ValueError(f"reach={reach} is beyond the size limit for this system; use at most {most}")
    return min(_DEFAULT_REACH, most) if reach is None else reach


def as_plant(
    system: System,
    switching: SwitchingName | Switching,
    gains: Numbers | None = None,
    preview: int | None = None,
) -> Plant:
    """Validate the arguments and linearise nonlinear modes."""
    switched = as_switched(system)
    modes = [mode.linearize() if isinstance(mode, NonlinearSystem) else mode for mode in switched.modes]
    A, B = np.array([mode.A for mode in modes]), np.array([mode.B for mode in modes])
    local = any(isinstance(mode, NonlinearSystem) for mode in switched.modes)
    graph = graph_of(system, switching)
    K = None if gains is None else as_gains(aligned(gains, "gains", GAIN, system), *B.shape)
    if preview is not None:
        preview = as_integer(preview, "preview", 0, MAX_PREVIEW)
    if preview == 0 and K is not None and (K[0] != K).any():
        raise ValueError("gains must be one K for all modes with preview=0, where the mode is not yet known")
    # A single mode is always known.
    return Plant(A, B, graph, K, local, preview if len(modes) > 1 else None)


def graph_of(system: System, switching: SwitchingName | Switching) -> ModeGraph:
    """The mode sequences that `switching` means for this system."""
    switched = as_switched(system)
    if isinstance(system, TimeVaryingSystem) and isinstance(switching, str) and switching == "arbitrary":
        switching = "schedule"  # Its matrices can come in no other order.
    return mode_graph(switching, len(switched.modes), switched.schedule)


def as_gains(gains: Numbers, n_modes: int, n: int, p: int) -> Array:
    """One K of shape (p, n) per mode. A single K serves all modes; with one input, K may be flat."""
    K = as_array(gains, "gains")
    shared = [(p, n), *([(n,), (n, 1)] if p == 1 else []), *([(), (p,)] if n == 1 else [])]
    per_mode = [(n_modes, *shape) for shape in shared]
    if K.shape in shared and K.size == p * n:
        return np.repeat(K.reshape(1, p, n), n_modes, axis=0)
    if K.shape in per_mode and K.size == n_modes * p * n:
        return K.reshape(n_modes, p, n)
    raise ValueError(
        f"gains must be one K of shape ({p}, {n}) for u = K x, or a list of {n_modes}, got shape {K.shape}"
    )


def hard_limits(constraints: ConstraintSet, n: int, p: int) -> Limits | None:
    """The constraints that can make a problem infeasible, or None if there are none."""
    columns = {"x": slice(n), "u": slice(n, n + p), "xu": slice(n + p), "du": slice(n + p, None)}
    groups = [group for group in constraints.rows if not group.soft]
    sides = [
        (g, sign, bound) for g in groups for sign, bound in ((1, g.upper), (-1, g.lower)) if bound is not None
    ]
    bounds = np.array([sign * entry for _, sign, bound in sides for entry in bound.tolist()])
    rows, start = np.zeros((len(bounds), n + 2 * p)), 0
    for group, sign, bound in sides:
        block = rows[start : (start := start + len(bound)), columns[group.signal]]
        if group.matrix is None:
            block.flat[:: len(block) + 1] = sign
        else:
            block[...] = sign * group.matrix
    is_finite, functions = np.isfinite(bounds), constraints.has_functions or constraints.has_uneven_limits
    limits = Limits(rows.compress(is_finite, 0), bounds[is_finite], functions)
    return limits if functions or limits.bounds.size else None


def per_row(values: Array, groups: list[LinearRows]) -> Array:
    """From a value per limit of `hard_limits` to one per row of the groups: the larger, or 0."""
    rows, remaining = [], iter(values.tolist())
    for group in groups:
        own = [0.0] * len(group.upper)
        for bound in () if group.soft else (group.upper, group.lower):
            for row, entry in enumerate([] if bound is None else bound.tolist()):
                if isfinite(entry):
                    own[row] = max(own[row], next(remaining))
        rows += own
    return np.array(rows)
