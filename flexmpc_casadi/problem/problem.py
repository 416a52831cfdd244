"""One optimal control problem: the user's parts, checked against each other."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypedDict

import casadi as ca
import numpy as np

from ..model.constraint_set import ConstraintSet, ConstraintsLike, path_parameters
from ..model.constraints import Constraints
from ..model.cost import Cost
from ..model.cost_set import CostSet
from ..model.decrease import AverageDecrease, lyapunov_matrix, traced_decrease
from ..model.labels import aligned_with
from ..model.nonlinear import NonlinearSystem
from ..model.observer import Observer
from ..model.rows import LinearRows
from ..model.switched import SwitchedSystem, as_switched, output_matrices
from ..model.systems import LinearSystem, System, TimeVaryingSystem
from ..model.timetables import changes_with_step
from ..model.validation import MAX_HORIZON, Array, as_integer, shallow_copy
from .constraint_functions import function_rows, if_traced
from .structure import padded, require_moderate_size, signature

_MOST_GAINS = 100_000


class Parts(TypedDict):
    """The arguments of Problem. With their functions traced they can be pickled, lambdas or not."""

    system: System
    cost: Cost | list[Cost]
    decrease: AverageDecrease | None
    constraints: Constraints | list[Constraints]
    horizon: int


@dataclass(frozen=True)
class OwnDesign:
    """The weights, if there are any, and why the controller does without them, if it does."""

    decrease: AverageDecrease | None
    objection: str | None


class Problem:
    """The parts of a controller, in the order of the system's names and with the user's functions traced.

    Attributes
    ----------
    length
        Inputs in a plan: the horizon, or order + q if that is more. Stages run from 0 to `length`.
    modes
        The system of each mode. If its matrices are functions of k, each stage is a mode.
    has_targets
        Whether the program can work out the steady state for outputs and disturbances.
    has_affine_term
        Whether it takes references that the model cannot follow.
    is_lean
        Whether the solver is to keep little between solves, to spare memory.
    general_part
        What takes the problem out of the convex class that the Riccati solver covers, or None.
    observer, n_integrating
        The filter that stands before the controller, if any, and its integrating disturbances.
    preview, n_successors
        That of the certificate, and the most successors of one of its nodes; None and 0 without one.
    is_safeguard
        Whether the ADC has an envelope, and acts only where the user's own MPC would not converge.
    own_design
        If the controller designs its weights itself, what has come of that.
    most_transitions, most_entries
        The capacity for its automaton and its tables.
    """

    def __init__(
        self,
        system: System,
        cost: Cost | Sequence[Cost],
        decrease: AverageDecrease | None,
        constraints: ConstraintsLike,
        horizon: int,
    ) -> None:
        self.decrease = decrease
        self.horizon = self.length = as_integer(horizon, "horizon", 1, MAX_HORIZON)
        self.order, self.q = (decrease.order, decrease.q) if decrease else (0, 0)
        if max(self.order, self.q) > self.horizon:
            part = f"order {self.order}" if self.order > self.horizon else f"q = {self.q}"
            raise ValueError(
                f"decrease has {part}, above horizon={self.horizon}; "
                f"use horizon={max(self.order, self.q)} or more"
            )
        self.length = max(self.horizon, self.order + self.q)

        self._take_system(system)
        n, p = self.n, self.p = system.n_states, system.n_inputs
        if not p:
            raise ValueError("system has no inputs, so there is nothing to control; give it a B")
        self.has_targets = bool(system.n_outputs or system.n_disturbances)
        self.has_affine_term, self.is_lean, self.n_integrating = True, False, 0
        self.observer: Observer | None = None
        self.own_design: OwnDesign | None = None

        self._take_cost(cost, None)
        self._take_constraints(constraints)
        if decrease:
            self.decrease = decrease = traced_decrease(aligned_with(decrease, system), n, p)
        self.P = lyapunov_matrix(decrease, n) if decrease else np.eye(n)
        self.V = if_traced(self.decrease.V) if self.decrease else None
        self.alpha = if_traced(self.decrease.alpha) if self.decrease else None

        self._find_structure()

    def with_parts(
        self,
        system: System,
        cost: Cost | Sequence[Cost],
        decrease: AverageDecrease | None,
        constraints: ConstraintsLike,
    ) -> Problem:
        """The problem of these parts. What was made of a cost or of constraints that stay is shared."""
        result, keeps_structure = shallow_copy(self), system is self.system
        if not keeps_structure:
            result._take_system(system)
        if decrease is not self.decrease or not (keeps_structure or result._suits_parts_of(self)):
            return Problem(system, cost, decrease, constraints, self.horizon)
        if cost is not self.cost:
            result._take_cost(cost, self.cost_set)
            keeps_structure &= result.cost_set.has_form_of(self.cost_set)
        if constraints is not self.constraints and not result._move_bounds(constraints):
            result._take_constraints(constraints)
            keeps_structure = False
        if not keeps_structure:
            result._find_structure()
        return result

    @property
    def parts(self) -> Parts:
        return Parts(
            system=self.system,
            cost=self.cost,
            decrease=self.decrease,
            constraints=self.constraints,
            horizon=self.horizon,
        )

    def with_reach(self, reach: int) -> Problem:
        """The same problem, looking no further than this for a plan into the sublevel set."""
        shorter = shallow_copy(self)
        shorter.reach = min(self.reach, reach)
        return shorter

    def for_set_points(self, is_lean: bool) -> Problem:
        """The same problem for those who cannot pass a Trajectory, which makes a smaller program."""
        plain = shallow_copy(self)
        plain.has_affine_term, plain.is_lean = self.has_targets, is_lean
        return plain

    def with_own_design(self, design: OwnDesign | None) -> Problem:
        designed = shallow_copy(self)
        designed.own_design = design
        return designed

    def with_observer(self, observer: Observer | None) -> Problem:
        """The same problem, with its state estimated from the outputs."""
        observed = shallow_copy(self)
        observed.observer, observed.n_integrating = (
            observer,
            observer.integrating_count(self.system) if observer else 0,
        )
        return observed

    def path_parameters_at(self, k: int, count: int) -> Array:
        """Those of all modes side by side, with a row for each step from k on."""
        return np.hstack([np.zeros((count, 0)), *(table.rows(k, count) for table in self._path_tables)])

    @property
    def settles(self) -> bool:
        """Whether a disturbed loop without a reference aims at y = 0, rather than only at the least cost."""
        return (self.decrease is not None and not self.is_safeguard) or (
            self.observer is not None and self._tracks
        )

    def has_term(self, name: str) -> bool:
        """Whether a built-in cost term is given, even as zero."""
        return name in self.cost_set.terms

    @property
    def is_convex(self) -> bool:
        return self.general_part is None

    @property
    def structure(self) -> Hashable:
        """Equal for two problems that differ only in numbers, and so can share a program."""
        variant = (
            self.reach,
            self.schedule_period,
            self.has_affine_term,
            self.is_lean,
            self.observer is None,
            self.n_integrating,
        )
        return self._structure_of_parts, self.settles, variant

    @property
    def functions(self) -> list[ca.Function | None]:
        """Each that the user can give, or None."""
        functions: list[object] = [self.V, self.alpha]
        functions += [function for each in self._traced for function in (each.path, each.terminal_set)]
        functions += [term for cost in self.costs for term in (cost.stage, cost.terminal)]
        functions += [mode.f if isinstance(mode, NonlinearSystem) else None for mode in self.modes]
        return list(map(if_traced, functions))

    @property
    def own_functions(self) -> list[ca.Function]:
        return [function for function in self.functions if function is not None]

    @property
    def schedule_period(self) -> int:
        """The period of the schedule, where plans beyond the horizon follow one; else 0."""
        schedule = self.switched.schedule
        return len(schedule) if self.reach and len(self.modes) > 1 and isinstance(schedule, tuple) else 0

    @property
    def has_limited_preview(self) -> bool:
        return self.preview is not None

    @property
    def has_backup(self) -> bool:
        """Whether the ADC comes with a certificate, whose feedback gives a plan without a solver."""
        is_quadratic = self.V is None and self.alpha is None and not self.q
        return (
            bool(self.decrease and self.decrease.certificate is not None)
            and is_quadratic
            and self.preview is None
        )

    @property
    def backup_phases(self) -> int:
        """For how many phases of the schedule that feedback is stored. At order 1 the mode tells it all."""
        schedule = self.switched.schedule
        phases = 1 if len(self.modes) == 1 else len(schedule) if isinstance(schedule, tuple) else 0
        is_small = phases * self.length * self.n * self.p <= _MOST_GAINS
        return phases if self.has_backup and self.order > 1 and is_small else 0

    @property
    def is_designed(self) -> bool:
        """Whether the design has chosen the ADC with its rate of decay, and the user has left it so."""
        decrease = self.decrease
        if decrease is None or decrease.certificate is None or not self.has_backup:
            return False
        claim = decrease.certificate._claim
        is_same = np.array_equal(decrease.weights, claim.weights) and np.array_equal(self.P, claim.P)
        return claim.is_designed and is_same and decrease.epsilon == claim.epsilon

    @property
    def n_rows(self) -> int:
        return sum(rows.upper.size for rows in self.rows)

    @property
    def hard_rows(self) -> list[LinearRows]:
        return [rows for rows in self.rows if not rows.soft]

    @property
    def input_box(self) -> LinearRows | None:
        return next((rows for rows in self.rows if rows.name == "u_box"), None)

    def row_span(self, rows: LinearRows) -> slice:
        """Where the rows lie in the stack of all."""
        return self._span(rows, [each.upper.size for each in self.rows])

    def matrix_span(self, rows: LinearRows) -> slice:
        """Where the entries of their matrix lie among those of all."""
        return self._span(rows, [0 if each.matrix is None else each.matrix.size for each in self.rows])

    def stages_of(self, rows: LinearRows) -> tuple[int, int]:
        """The first and the last stage at which the rows hold."""
        if rows.terminal:
            return self.horizon, self.horizon
        return (1, self.length) if rows.signal == "x" else (0, self.length - 1)

    def _take_system(self, system: System) -> None:
        self.system = system
        # The system, if its matrices are functions of k.
        self.varying = system if isinstance(system, TimeVaryingSystem) and system.period is None else None
        self.switched = _first_steps(self.varying, self.length) if self.varying else as_switched(system)
        self.modes = self.switched.modes
        self.has_linear_dynamics = all(isinstance(mode, LinearSystem) for mode in self.modes)

    def _suits_parts_of(self, other: Problem) -> bool:
        """Whether the other's cost and constraints mean the same with this system."""
        mine, theirs = self.system, other.system
        return (
            (type(mine), mine._names(), len(self.modes)) == (type(theirs), theirs._names(), len(other.modes))
            and not (self.varying or other.varying or other.limits.has_functions)
            and (not mine.n_outputs or np.array_equal(output_matrices(mine, ""), output_matrices(theirs, "")))
        )

    def _take_cost(self, cost: Cost | Sequence[Cost], earlier: CostSet | None) -> None:
        self.cost_set = checked = CostSet(_as_costs(cost, self), self.system, len(self.modes), earlier)
        self.costs, self.weights, self.timed_l1 = checked.listed, checked.weights, checked.timed_l1
        self.cost = self.costs[0] if isinstance(cost, Cost) else self.costs

    def _take_constraints(self, constraints: ConstraintsLike) -> None:
        self.limits = ConstraintSet(constraints, self.system)
        self.rows, self._traced = self.limits.rows, self.limits.traced()
        self.constraints = self._traced if self.limits.is_list else self._traced[0]
        self._path_tables = [table for each in self._traced if (table := path_parameters(each))]
        self.function_rows = (
            function_rows(self._traced, self.n, self.p, self.horizon, self.length)
            if self.limits.has_functions
            else []
        )
        self.has_bounds_by_mode = len(self.limits.bounds) > 1 and not self.limits.has_timetable
        self.has_moving_path = any(changes_with_step(each.path_parameters) for each in self._traced)

    def _move_bounds(self, constraints: ConstraintsLike) -> bool:
        """Returns whether that was all it took to arrive at these constraints."""
        if not (isinstance(self.constraints, Constraints) and isinstance(constraints, Constraints)):
            return False
        if (limits := self.limits.with_moved_bounds(self.constraints, constraints)) is None:
            return False
        self.limits, self.rows, self._traced, self.constraints = (
            limits,
            limits.rows,
            limits.listed,
            constraints,
        )
        return True

    def _find_structure(self) -> None:
        """All that follows from the kinds of terms and constraints, whatever their numbers."""
        limits, decrease = self.limits, self.decrease
        self.has_timetable = bool(limits.has_timetable or self.timed_l1 or self.has_moving_path)
        self.has_own_cost = any(callable(c.stage) or callable(c.terminal) for c in self.costs)
        self._tracks = self.has_own_cost or any(map(self.has_term, ("Q", "output", "state_l1", "terminal")))
        self.has_rate = self.has_term("input_rate") or any(rows.signal == "du" for rows in self.rows)
        self.bounds_states = any("x" in rows.signal for rows in self.hard_rows)
        general = {
            "nonlinear dynamics": not self.has_linear_dynamics,
            "a cost function of your own": self.has_own_cost,
            "a constraint function": bool(self.function_rows),
            "a V or alpha of your own": self.V is not None or self.alpha is not None,
        }
        self.general_part = next((part for part, present in general.items() if present), None)
        # How far the program can look for a plan into the sublevel set, should the certificate fit.
        certificate = decrease.certificate if decrease else None
        may_fit = self.is_convex and not (self.varying or limits.has_uneven_limits or self.q)
        self.reach = certificate.reach if certificate is not None and self.hard_rows and may_fit else 0
        require_moderate_size(self)
        self.preview = None if certificate is None else certificate.preview
        self.n_successors, transitions, entries = (
            (0, 0, 0) if certificate is None else certificate._table_sizes
        )
        self.most_transitions, self.most_entries = padded(transitions, 16), padded(entries, 32)

        self.is_safeguard = (
            certificate is not None and certificate._claim.envelope is not None and self.is_designed
        )
        self._structure_of_parts = signature(self)

    def _span(self, rows: LinearRows, sizes: list[int]) -> slice:
        place = [each.name for each in self.rows].index(rows.name)
        return slice(sum(sizes[:place]), sum(sizes[: place + 1]))


def _first_steps(system: TimeVaryingSystem, count: int) -> SwitchedSystem:
    return SwitchedSystem([LinearSystem(*system.matrices(k)) for k in range(count)], range(count))


def _as_costs(cost: object, problem: Problem) -> list[Cost]:
    if isinstance(cost, Cost):
        return [cost]
    if not isinstance(cost, Sequence) or not all(isinstance(entry, Cost) for entry in cost):
        raise TypeError(f"cost must be a Cost, or a list with one Cost per mode, got {type(cost).__name__}")
    count = 1 if problem.varying else len(problem.modes)
    if len(cost) != count:
        raise ValueError(f"cost must be one Cost or a list of {count}, one per mode, got {len(cost)}")
    return list(cost)
