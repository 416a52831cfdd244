"""What problems must have in common to share a program, and how large that may be."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import casadi as ca

if TYPE_CHECKING:
    from .problem import Problem

# horizon * (states + inputs + constraint rows)**2; the solvers' memory is a few doubles for each.
MAX_SIZE = 30_000_000


def signature(problem: Problem) -> Hashable:
    """Equal for two problems whose parts differ only in numbers."""
    system, limits = problem.system, problem.limits
    sizes = (
        problem.n,
        problem.p,
        problem.horizon,
        problem.length,
        len(problem.modes),
        problem.decrease is None,
    )
    signals = (system.n_outputs, system.n_disturbances, problem.varying is None)
    terms = tuple(map(problem.has_term, ("state_l1", "input_l1", "input_rate", "terminal", "output")))
    rows = tuple((r.name, r.upper.size, r.soft) for r in problem.rows)
    bounds = (problem.has_bounds_by_mode, limits.has_timetable, limits.has_uneven_limits)
    own = None if problem.is_convex else (problem.order, problem.q, *map(fingerprint, problem.functions))
    tables = (problem.preview, problem.n_successors, problem.most_transitions, problem.most_entries)
    varying, backup = (problem.timed_l1, problem.has_moving_path), (problem.has_backup, problem.backup_phases)
    return sizes, signals, terms, rows, bounds, own, varying, tables, backup


def require_moderate_size(problem: Problem) -> None:
    width = problem.n + problem.p * (2 if problem.has_rate else 1)
    size = problem.length * width * (width + sum(r.upper.size for r in problem.rows if r.matrix is not None))
    if size > MAX_SIZE:
        raise ValueError(
            f"horizon={problem.horizon} with {problem.n} states and {problem.p} inputs is beyond the size "
            f"limit; use a horizon of at most {problem.length * MAX_SIZE // size}, or a smaller model"
        )


def padded(count: int, least: int) -> int:
    """To a power of two, so that similar certificates share a program."""
    return max(1 << (count - 1).bit_length(), least) if count else 0


def fingerprint(function: ca.Function | None) -> Hashable:
    try:
        return None if function is None else function.serialize()
    except RuntimeError:
        return hash(function)
