"""The contents of ProblemData, in pieces that each say what they depend on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import hypot, inf
from operator import add, lt

import numpy as np
from numpy.typing import ArrayLike

from ..model.cost import L1_TERMS
from ..model.rows import LinearRows
from ..model.systems import LinearSystem
from ..model.validation import Array
from ..problem.data import WEIGHT_FIELDS, ProblemData, StageData, nonlinear_parameters
from ..problem.problem import Problem
from ..program.state import Field
from .units import Units, prefers_origin, rounding_noise

Values = dict[Field, ArrayLike]

# What can differ between two problems of one structure. "model" is the system and the ADC, and
# "rows" are the constraints but for their bounds.
ASPECTS = frozenset({"model", "bounds", "rows", "output", "units", *WEIGHT_FIELDS})

_RANK_TOLERANCE = 1e-13
_is_positive = partial(lt, 0.0)


def changed_aspects(before: Problem, after: Problem) -> set[str]:
    """All but "units". Parts are frozen, so what is the same object holds the same numbers."""
    has_same_model = (
        after.system is before.system
        and after.decrease is before.decrease
        and after.own_design is before.own_design
    )
    changed = set() if has_same_model else {"model"}
    if after.cost_set is not before.cost_set:
        changed |= after.cost_set.differences(before.cost_set)
    if after.limits is not before.limits:
        changed |= {"bounds"} if after.limits.has_rows_of(before.limits) else {"bounds", "rows"}
    return changed


def problem_values(problem: Problem, units: Units, changed: set[str]) -> Values:
    """Those that depend on an aspect that has changed."""
    values: Values = {}
    for name in changed.intersection(WEIGHT_FIELDS):
        stack = [weights[name] for weights in problem.weights]
        values[WEIGHT_FIELDS[name]] = np.array(stack * (len(problem.modes) // len(stack)))
    for piece, aspects in _PIECES.items():
        if not changed.isdisjoint(aspects):
            values |= piece(problem, units)
    return values


def pseudo_inverse(matrices: Array, tolerance: float) -> Array:
    """Of a stack, as `np.linalg.pinv`, which on small ones spends half its time on other things."""
    left, sizes, right = np.linalg.svd(matrices, full_matrices=False)
    inverses = [[1 / size if size > tolerance * row[0] else 0.0 for size in row] for row in sizes.tolist()]
    return np.asarray((left * np.array(inverses)[:, None]) @ right).transpose(0, 2, 1)


def steady_gain(B: Array, state_unit: Array) -> Array:
    """For a stack of B, the pseudo-inverses that measure a miss in the states' units."""
    scaled = B.transpose(0, 2, 1) / state_unit
    if B.shape[2] == 1:
        lengths = np.array([[[hypot(*row) or inf]] for (row,) in scaled.tolist()])
        return scaled / lengths / (lengths * state_unit)
    return pseudo_inverse(scaled, _RANK_TOLERANCE).transpose(0, 2, 1) / state_unit


def _system(problem: Problem, units: Units) -> Values:
    blank = np.zeros((problem.n, problem.n))
    return {
        ProblemData.A: np.array([m.A if isinstance(m, LinearSystem) else blank for m in problem.modes]),
        ProblemData.B: units.B,
        ProblemData.model_parameters: nonlinear_parameters(problem),
    }


def _decrease(problem: Problem, units: Units) -> Values:
    weights = np.zeros(problem.length + 1)
    if problem.decrease:
        weights[1 : problem.order + 1] = problem.decrease.weights
    return {
        ProblemData.P: problem.P,
        ProblemData.epsilon: (problem.decrease and problem.decrease.epsilon) or 0.0,
        ProblemData.order: problem.order,
        ProblemData.counts_shortfall: not problem.is_safeguard,
        ProblemData.weight: weights,
        ProblemData.last_weighted: np.flatnonzero(weights).max(initial=0),
    }


def _bounds(problem: Problem, units: Units) -> Values:
    rows, by_mode = problem.rows, problem.limits.bounds
    values: Values = {
        ProblemData.row_lower: _joined(
            [np.zeros(r.upper.size) if r.lower is None else r.lower for r in rows]
        ),
        ProblemData.row_upper: _joined([r.upper for r in rows]),
    }
    if problem.has_bounds_by_mode:
        values |= {ProblemData.mode_lower: by_mode[:, 0], ProblemData.mode_upper: by_mode[:, 1]}
    return values


def _rows(problem: Problem, units: Units) -> Values:
    return {
        ProblemData.row_matrices: _joined(
            [r.matrix.ravel("F") for r in problem.rows if r.matrix is not None]
        ),
        ProblemData.soft: problem.limits.soft or 0.0,
        StageData.path_parameters: problem.path_parameters_at(0, 1).repeat(problem.length + 1, axis=0),
    }


def _least_scale(problem: Problem, units: Units) -> Values:
    shrinks = problem.decrease or problem.is_convex or prefers_origin(problem)
    return {ProblemData.least_scale: 0.0 if shrinks else 1.0}


def _in_units(problem: Problem, units: Units) -> Values:
    return {
        ProblemData.state_unit: units.state,
        ProblemData.input_unit: units.input,
        ProblemData.steady_gain: steady_gain(units.B, units.state),
        ProblemData.noise: 0.0 if problem.has_linear_dynamics else rounding_noise(problem, units),
    }


def _row_units(problem: Problem, units: Units) -> Values:
    return (
        {ProblemData.row_unit: _joined([_row_unit(r, units) for r in problem.rows])} if problem.rows else {}
    )


def _quadratic_sizes(problem: Problem, units: Units) -> Values:
    """A terminal or a rate term adds to that of Q or R, each at its largest of all modes."""
    sums: list[float] = []
    every: list[float] = []
    for running, other, unit in (("Q", "terminal", units.state), ("R", "input_rate", units.input)):
        squares = unit * unit
        largest = _term_sizes(problem, running, squares, every)
        sums += (
            map(add, largest, _term_sizes(problem, other, squares, every))
            if problem.has_term(other)
            else largest
        )
    least = min([inf, *filter(_is_positive, every)])
    return {ProblemData.quadratic_unit: max(sums), ProblemData.least_quadratic: least}


def _term_sizes(problem: Problem, name: str, squares: Array, every: list[float]) -> list[float]:
    """For each entry, the largest of all modes. Those of all modes are added to `every`."""
    largest: list[float] = []
    for weights in problem.weights:
        every += (sizes := (weights[name].diagonal() * squares).tolist())
        largest = list(map(max, largest, sizes)) if largest else sizes
    return largest


def _linear_sizes(problem: Problem, units: Units) -> Values:
    sizes: list[float] = []
    if not problem.cost_set.terms.isdisjoint(L1_TERMS):
        for weights in problem.weights:
            sizes += (weights["state_l1"] * units.state).tolist() + (
                weights["input_l1"] * units.input
            ).tolist()
    largest = max(sizes) if sizes else 0.0
    for rows in problem.rows:
        if rows.soft:
            sizes += ((problem.limits.soft or 0) * _row_unit(rows, units)).tolist()
    return {ProblemData.linear_unit: largest, ProblemData.least_linear: min([inf, *filter(None, sizes)])}


_PIECES: dict[Callable[[Problem, Units], Values], tuple[str, ...]] = {
    _system: ("model",),
    _decrease: ("model",),
    _bounds: ("bounds",),
    _rows: ("rows",),
    _least_scale: ("model", "rows"),
    _in_units: ("model", "units"),
    _row_units: ("rows", "units"),
    _quadratic_sizes: ("Q", "R", "terminal", "input_rate", "units"),
    _linear_sizes: ("state_l1", "input_l1", "rows", "units"),
}


def _joined(vectors: list[Array]) -> Array:
    return np.concatenate(vectors) if vectors else np.zeros(0)


def _row_unit(rows: LinearRows, units: Units) -> Array:
    unit = units.state if rows.signal == "x" else units.input
    if rows.matrix is None:
        return unit
    unit = np.concatenate([units.state, units.input]) if rows.signal == "xu" else unit
    largest = np.abs(rows.matrix * unit).max(axis=1)
    return np.where(largest > 0, largest, 1.0)
