"""One stage of the problem as CasADi expressions, shared by the solvers and the check.

x and u are deviations from the reference, divided by `Instance.scale`; `change` is u_j - u_{j-1} on
the same scale. Costs are divided by scale * cost_scale, and V by its present value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca

from ..model.rows import LinearRows
from ..model.systems import LinearSystem
from ..program.logic import all_of, either, equal
from ..program.state import Bundle, Expression, Place
from .constraint_functions import FunctionRows
from .data import ProblemData, StageData
from .instance import Instance, Parameters, Stability
from .problem import Problem

# How far a constraint may be passed: this share of its bound, plus this many units of the scale.
BOUND_TOLERANCE, UNIT_TOLERANCE = 1e-8, 1e-9


@dataclass(frozen=True)
class Stage(Bundle):
    """The problem as one stage sees it. Of `problem` only the structure may be used, not its numbers."""

    problem: Problem
    data: ProblemData
    stage_data: StageData
    given: Parameters
    scaled: Instance
    stability: Stability
    place: Place

    @property
    def index(self) -> ca.MX:
        return self.place.index

    def within(self, first: Expression, last: Expression) -> ca.MX:
        """Whether this is one of the stages first..last."""
        return all_of(self.index >= first, self.index <= last)

    @property
    def has_running_cost(self) -> ca.MX:
        return self.within(0, self._extended(self.problem.horizon - 1))

    @property
    def has_terminal_cost(self) -> ca.MX:
        return equal(self.index, self._extended(self.problem.horizon))

    @property
    def weight(self) -> ca.MX:
        """That of the stage's V in the ADC."""
        return self.stability.weight

    @property
    def least_weight(self) -> ca.MX:
        """The least weight above 0 as a share of the largest, or inf.

        Quadratic terms fade beside l1 terms as the state does. That does not count, since they then
        change the plan by less than its rounding.
        """
        data = self.data
        return ca.fmin(
            data.least_quadratic / data.quadratic_unit, self.scaled.linear_gain * data.least_linear
        )

    @property
    def affine_term(self) -> ca.MX:
        """On the scale of the problem."""
        return self.given.affine_term * self.scaled.inverse_scale

    def has_rows(self, rows: LinearRows) -> ca.MX:
        first, last = self.problem.stages_of(rows)
        return self.within(first, self._extended(last))

    def dynamics(self, x: ca.MX, u: ca.MX) -> ca.MX:
        """f(x, u), in absolute terms."""
        data = self.data
        if self.problem.has_linear_dynamics:
            return data.A @ x + data.B @ u
        successors, used = [], 0
        for mode in self.problem.modes:
            if isinstance(mode, LinearSystem):
                successors.append(data.A @ x + data.B @ u)
            else:
                count = mode.parameters.size
                successors.append(
                    called(mode.f, x, u, part(data.model_parameters, slice(used, used + count)))
                )
                used += count
        return self._by_mode(successors)

    def successor(self, x: ca.MX, u: ca.MX) -> ca.MX:
        """The next state."""
        if self.problem.has_linear_dynamics:
            moved = self.dynamics(x, u)
        else:
            moved = self.dynamics(*self._absolute(x, u)) - self.given.x_ref_successor
            moved *= self.scaled.inverse_scale
        return moved + self.affine_term if self.problem.has_affine_term else moved

    def next_previous_input(self, u: ca.MX) -> ca.MX:
        """u as a deviation from the next stage's reference, for that stage's rate terms."""
        return u + self.given.u_ref_drop * self.scaled.inverse_scale if self.problem.has_rate else u

    def own_cost(self, x: ca.MX, u: ca.MX) -> ca.MX:
        """The user's cost functions at unscaled deviations."""

        def term(function: object, *arguments: ca.MX) -> ca.MX:
            return called(function, *arguments) if isinstance(function, ca.Function) else ca.MX(0)

        costs = self.problem.costs
        running = _only_if(self.has_running_cost, lambda: self._by_mode([term(c.stage, x, u) for c in costs]))
        last = _only_if(self.has_terminal_cost, lambda: self._by_mode([term(c.terminal, x) for c in costs]))
        return running + last

    def own_cost_at_reference(self) -> ca.MX:
        return self.own_cost(ca.MX.zeros(self.problem.n), ca.MX.zeros(self.problem.p))

    def smooth_cost(self, x: ca.MX, u: ca.MX, change: ca.MX) -> ca.MX:
        """The cost without its l1 terms and penalties, and without its value at the reference."""
        problem, data, scaled = self.problem, self.data, self.scaled

        def running() -> ca.MX:
            rate = quadratic(data.input_rate, change) if problem.has_term("input_rate") else 0
            return quadratic(data.Q, x) + quadratic(data.R, u) + rate

        cost = _only_if(self.has_running_cost, running)
        if problem.has_term("terminal"):
            cost += _only_if(self.has_terminal_cost, lambda: quadratic(data.terminal, x))
        cost *= scaled.quadratic_gain
        if problem.has_term("output"):
            cost += ca.dot(self.given.linear_cost, x) * scaled.linear_gain
        return cost + self.scaled_own_cost(x, u) if problem.has_own_cost else cost

    def scaled_own_cost(self, x: ca.MX, u: ca.MX) -> ca.MX:
        scaled = self.scaled
        own = self.own_cost(scaled.scale * x, scaled.scale * u) - self.own_cost_at_reference()
        return own * scaled.linear_gain * scaled.inverse_scale

    def l1_weights(self) -> dict[str, ca.MX]:
        """The weights on |x| and |u|, for those of the two that the cost has."""
        gain = either(self.has_running_cost, self.scaled.linear_gain, 0)
        terms = {"x": "state_l1", "u": "input_l1"}
        return {
            signal: gain * self.given_l1(term)
            for signal, term in terms.items()
            if self.problem.has_term(term)
        }

    def given_l1(self, term: str) -> ca.MX:
        """The unscaled weights of an l1 term."""
        if term in self.problem.timed_l1:
            return self.stage_data.state_l1 if term == "state_l1" else self.stage_data.input_l1
        return self.data.state_l1 if term == "state_l1" else self.data.input_l1

    def own_function(self, function: ca.Function, x: ca.MX, window: ca.MX) -> ca.MX:
        """The user's V or alpha at unscaled deviations."""
        return called(function, x, window) if self.problem.q else called(function, x)

    def lyapunov(self, x: ca.MX, window: ca.MX) -> ca.MX:
        """V, where `window` holds the next q inputs."""
        V, scale = self.problem.V, self.scaled.scale
        value = quadratic(self.data.P, x) if V is None else self.own_function(V, scale * x, scale * window)
        return self.scaled.V_gain * value

    def successor_residuals(self, first_input: ca.MX) -> ca.MX:
        stability = self.stability
        return stability.safe_residuals + stability.successor_slopes @ (first_input - stability.safe_input)

    def successor_values(self, first_input: ca.MX) -> ca.MX:
        """For each successor, a bound on the rest of the average whatever comes after it."""
        return self.squares_by_successor(self.successor_residuals(first_input))

    def squares_by_successor(self, residuals: ca.MX) -> ca.MX:
        return ca.vertcat(*(ca.dot(each, each) for each in ca.vertsplit(residuals, self.problem.n)))

    def row_matrix(self, rows: LinearRows) -> ca.MX:
        """Only for rows that have one."""
        return ca.reshape(self.data.row_matrices[self.problem.matrix_span(rows)], rows.upper.size, -1)

    def row_unit(self, rows: LinearRows) -> ca.MX:
        return self.data.row_unit[self.problem.row_span(rows)]

    def row_bounds(self, rows: LinearRows, loosest: bool = False) -> dict[int, ca.MX]:
        """The upper bound, at +1, and the lower one if there is one, at -1; of this stage, or of any."""
        span, data = self.problem.row_span(rows), self.data
        if self.problem.limits.has_timetable and not loosest:
            lower, upper = self.stage_data.lower, self.stage_data.upper
        elif self.problem.has_bounds_by_mode and not loosest:
            lower, upper = data.mode_lower, data.mode_upper
        else:
            lower, upper = data.row_lower, data.row_upper
        return {1: upper[span]} if rows.lower is None else {1: upper[span], -1: lower[span]}

    def row_values(self, rows: LinearRows, x: ca.MX, u: ca.MX, change: ca.MX) -> ca.MX:
        """What the rows bound."""
        signal = ca.vertcat(x, u) if rows.signal == "xu" else {"x": x, "u": u, "du": change}[rows.signal]
        return signal if rows.matrix is None else self.row_matrix(rows) @ signal

    def row_slack(self, rows: LinearRows, reference: tuple[ca.MX, ca.MX] | None = None) -> dict[int, ca.MX]:
        """For each side, +1 or -1, the unscaled b in  side * row_values <= b; by default at this stage."""
        bounds = self.row_bounds(rows, loosest=reference is not None)
        x_ref, u_ref = reference or (self.given.x_ref, self.given.u_ref)
        at_reference = self.row_values(rows, x_ref, u_ref, ca.MX.zeros(self.problem.p))
        return {side: side * (bound - at_reference) for side, bound in bounds.items()}

    def row_limits(self, rows: LinearRows) -> dict[int, ca.MX]:
        """`row_slack` on the scale of the problem, and wider by the rounding of the reference.

        Each step adds its rounding to the state. So the nearer stages, which the next solve can do less
        about, get more slack than this solve has used of them.
        """
        rounding = self.scaled.row_rounding[self.problem.row_span(rows)]
        if "x" in rows.signal:
            rounding *= self._extended(self.problem.length + 1) - self.index
        return {
            side: slack * self.scaled.inverse_scale + rounding for side, slack in self.row_slack(rows).items()
        }

    def clipped(self, u: ca.MX) -> ca.MX:
        """Within the bounds on the inputs."""
        if (box := self.problem.input_box) is None:
            return u
        limits = self.row_limits(box)
        return ca.fmin(limits[1], ca.fmax(-limits[-1], u))

    def function_values(self, rows: FunctionRows, x: ca.MX, u: ca.MX) -> ca.MX:
        """The user's constraint function, relative to the scale or to its distance from the reference."""
        at_reference = self.function_at(rows, self.given.x_ref, self.given.u_ref)
        return self.function_at(rows, *self._absolute(x, u)) / (ca.fabs(at_reference) + self.scaled.scale)

    def function_at(self, rows: FunctionRows, x: ca.MX, u: ca.MX) -> ca.MX:
        """Its values in absolute terms. In the modes that do not have it, it is met."""
        values = called(rows.function, x, u, self.stage_data.path_parameters)
        return values if rows.mode is None else either(equal(self.given.mode, rows.mode), values, -1)

    def _extended(self, step: int) -> Expression:
        return step + self.stability.further_steps if self.problem.reach else step

    def _absolute(self, x: ca.MX, u: ca.MX) -> tuple[ca.MX, ca.MX]:
        return self.given.x_ref + self.scaled.scale * x, self.given.u_ref + self.scaled.scale * u

    def _by_mode(self, alternatives: Sequence[ca.MX]) -> ca.MX:
        """The alternative that belongs to the stage's mode."""
        if len(alternatives) == 1:
            return alternatives[0]
        terms = (either(equal(self.given.mode, mode), value, 0) for mode, value in enumerate(alternatives))
        return sum(terms, ca.MX(0))


def quadratic(weight: ca.MX, vector: ca.MX) -> ca.MX:
    return ca.dot(vector, weight @ vector)


def row_tolerance(limit: ca.MX, unit: ca.MX) -> ca.MX:
    return BOUND_TOLERANCE * ca.fabs(limit) + UNIT_TOLERANCE * unit


def part(vector: ca.MX, span: slice) -> ca.MX:
    """vector[span]. CasADi would make an empty slice of a scalar a row, not a column."""
    return vector[span] if span.stop > span.start else ca.MX(0, 1)


def called(function: ca.Function, *arguments: ca.MX) -> ca.MX:
    """The first result of a call."""
    return function.call(list(arguments))[0]


def _only_if(condition: ca.MX, term: Callable[[], ca.MX]) -> ca.MX:
    """In the NLP each stage knows its number, and leaves out the terms that it does not have."""
    if condition.is_constant():
        return ca.MX(0) if condition.is_zero() else term()
    return either(condition, term(), 0)
