"""The points that the method visits, and the merit by which it compares them."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ....problem.stage import Stage, row_tolerance
from ....program.algebra import stack
from ....program.logic import all_of, either, equal, total
from ....program.state import Bundle, State, flag, per_stage, single
from ...interface import Goal
from ..lq_problem import ROWS, V, Z
from ..recursion import FactoredLq

_SQP = "solvers.riccati.sqp"


class BuiltIn(State, owner=_SQP):
    """What is linear or quadratic in the problem itself, before the local model takes its place."""

    H = per_stage("the Hessian of the built-in cost terms", V, V)
    c = per_stage("their linear term", V)
    limit = per_stage("C v <= limit", ROWS)


class Point(State, owner=_SQP):
    """The present iterate. Its states need not follow from its inputs."""

    v = per_stage("the states and inputs", V)
    gap = per_stage("where the stage before leads, minus z", Z)
    dual = per_stage("of the rows", ROWS)
    multiplier = single("of the ADC")
    cost = single("the objective, with the penalties of soft rows")
    size = single("the sum of its terms' magnitudes")
    violation = single("of the hard rows beyond their tolerance, in units")
    average = single("the ADC's")
    gaps = single("the sum of all gaps, in units")


class StoredPoint(State, owner=_SQP):
    """The point that is in Solution. Later starts may have moved Point elsewhere."""

    v = per_stage("see Point", V)
    dual = per_stage("see Point", ROWS)


class Trial(State, owner=_SQP):
    """A candidate for the next point, with the same fields."""

    v = per_stage("see Point", V)
    gap = per_stage("see Point", Z)
    excess = per_stage("by how much each row is passed", ROWS)
    share = per_stage("the stage's part of the average")
    cost = single("see Point")
    size = single("see Point")
    violation = single("see Point")
    average = single("see Point")
    gaps = single("see Point")


class Weights(State, owner=_SQP):
    """What shapes the local model and the merit."""

    penalty = single("on violating the ADC or a row by one unit, in the local model")
    on_rows = single("the weight of their violation in the merit")
    on_adc = single("and that of the ADC's")
    damping = single("the weight of the step's square in units, in the local model")
    convexification = single("the share of the curvature that is left out; with 1 the model is convex")
    omits_functions = flag("the point is the reference, where constraint functions tell nothing")

    @property
    def has_curvature(self) -> ca.MX:
        return self.convexification < 1


@dataclass(frozen=True)
class NonlinearProblem(Bundle):
    """The nonlinear problem in the variables of the LQ problem."""

    stage: Stage
    goal: Goal
    lq: FactoredLq
    built_in: BuiltIn

    @property
    def unit(self) -> ca.MX:
        """Of each entry of v."""
        data = self.stage.data
        return ca.vertcat(data.state_unit, *[data.input_unit] * (1 + self.stage.problem.has_rate))

    @property
    def has_successor(self) -> ca.MX:
        return self.stage.index < self.stage.problem.length

    def split(self, v: ca.MX) -> tuple[ca.MX, ca.MX]:
        return v[: self.lq.shape.n], self.lq.inputs_of(v)

    def successor(self, v: ca.MX) -> ca.MX:
        """The next z."""
        x, u = self.split(v)
        previous = [self.stage.next_previous_input(u)] * self.stage.problem.has_rate
        return ca.vertcat(self.stage.successor(x, u), *previous)

    def own_cost(self, v: ca.MX) -> ca.MX:
        return either(self.goal.wants_cost, self.stage.scaled_own_cost(*self.split(v)), 0)

    def functions(self, v: ca.MX) -> ca.MX:
        """The user's constraint functions; 0 at the stages that do not have them."""
        stage, (x, u), rows = self.stage, self.split(v), self.stage.problem.function_rows
        return stack([either(stage.within(r.first, r.last), stage.function_values(r, x, u), 0) for r in rows])

    def weighted(self, v: ca.MX, costate: ca.MX, dual: ca.MX, of_dynamics: bool) -> ca.MX:
        """The nonlinear constraints' part of the Lagrangian."""
        value = ca.dot(self.lq.of_functions(dual), self.functions(v))
        if of_dynamics and not self.stage.problem.has_linear_dynamics:
            value += either(self.has_successor, ca.dot(costate, self.successor(v)), 0)
        return value

    def V(self, v: ca.MX) -> ca.MX:
        """V on the scale of the goal; 0 at the stages where it has no weight."""
        value = self.stage.lyapunov(self.split(v)[0], ca.MX(self.lq.shape.p, 0))
        return either(self.stage.weight > 0, self.goal.adc_scale * value, 0)

    def penalties(self, excess: ca.MX) -> ca.MX:
        """What the soft rows and the l1 terms cost."""
        lq = self.lq
        if not any(block.is_soft and not block.is_elastic for block in lq.shape.blocks):
            return ca.MX(0)
        return ca.dot(lq.data.penalty, lq.of_soft((1 - self.lq.is_elastic) * ca.fmax(excess, 0)))

    def violation(self, excess: ca.MX) -> ca.MX:
        """Of the hard rows, beyond half of what the check allows. NaN stays NaN."""
        if not any(block.is_elastic for block in self.lq.shape.blocks):
            return ca.MX(0)
        unit = self.lq.data.row_unit
        beyond = (excess - row_tolerance(self.built_in.limit, unit) / 2) / unit
        return total(self.lq.is_elastic * either(beyond <= 0, 0, beyond))

    def overrun(self, average: ca.MX) -> ca.MX:
        """The same of the ADC."""
        beyond = average - self.goal.target * (1 + self.stage.scaled.tightening / 2)
        return either(self.lq.data.constrained, either(beyond <= 0, 0, beyond), 0)

    def objective(self, cost: ca.MX, average: ca.MX) -> ca.MX:
        return either(self.goal.wants_cost, cost, average)

    def infeasibility(self, weights: Weights, violation: ca.MX, average: ca.MX) -> ca.MX:
        """What the merit adds to the objective."""
        return weights.on_rows * violation + weights.on_adc * self.overrun(average)

    def is_feasible(self, point: Point | Trial) -> ca.MX:
        violation = point.gaps + point.violation + self.overrun(point.average)
        return all_of(equal(violation, 0), point.size < ca.inf)
