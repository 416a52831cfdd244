"""Optimal costs that owe nothing to our solvers, and the checks of an answer against them."""

from __future__ import annotations

from typing import Any, NamedTuple

import clarabel
import numpy as np
from peers.cone_program import ConeProgram, formulations
from peers.conic import clarabel_solver

from .cases import FARTHEST_BOUND, Case, Instance, join_path

TOLERANCE = 1e-6
_REFERENCE_ACCURACY = 1e-8
_INFEASIBLE = (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible)


class Optimum(NamedTuple):
    cost: float
    decrease_is_active: bool
    active_bounds: int


class Reference:
    """Clarabel in units of the state's size, so that its accuracy is relative at every scale."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.programs = [
            [ConeProgram(case, formulation, phase) for formulation in formulations(case)]
            for phase in range(len(case.modes))
        ]

    def optimum(self, instance: Instance) -> Optimum | None:
        """None if the instance is infeasible.

        No status is trusted: the duality gap must be closed, and the path must obey the model.
        """
        for program in self.programs[instance.k % len(self.programs)]:
            vectors = program.vectors(instance)
            solution = clarabel_solver(program, instance.quadratic_weight * program.P, vectors, 1e-11).solve()
            if solution.status in _INFEASIBLE:
                return None
            path = program.path(solution.x, vectors)
            cost = self.case.cost(instance.x, instance.size * path)
            scaled_cost = cost * instance.quadratic_weight / instance.size**2
            gap = abs(solution.obj_val - solution.obj_val_dual) / scaled_cost
            errors = (
                gap,
                solution.r_dual,
                self._model_error(instance, path),
                violation(self.case, instance, path),
            )
            if max(errors) <= _REFERENCE_ACCURACY:
                assert np.abs(path).max() < FARTHEST_BOUND / 2, "cutting off far bounds changed the problem"
                usage = self.case.decrease_usage(instance.direction, path)
                room = np.minimum(instance.upper - path, path - instance.lower)
                return Optimum(cost, usage > 1 - TOLERANCE, int(np.sum(room < TOLERANCE)))
        raise ArithmeticError(f"no accurate reference for {self.case.name} at x = {instance.x}")

    def _model_error(self, instance: Instance, path: np.ndarray) -> float:
        states, inputs = self.case.split_path(path)
        previous = [instance.direction, *states]
        predicted = [self.case.roll_out(previous[j], instance.k + j, [u])[0] for j, u in enumerate(inputs)]
        return np.abs(states - predicted).max()


def violation(case: Case, instance: Instance, path: np.ndarray) -> float:
    """By how much a path, in units of the state's size, breaks the ADC or a bound."""
    beyond_bounds = np.maximum(path - instance.upper, instance.lower - path).max()
    return max(case.decrease_usage(instance.direction, path) - 1, beyond_bounds)


def cost_error(case: Case, instance: Instance, path: np.ndarray, optimum: Optimum) -> float:
    """The relative error in the cost of a path, given in units of the state's size."""
    error = abs(case.cost(instance.x, instance.size * path) / optimum.cost - 1)
    return error if np.isfinite(error) else np.inf


def require_correct(case: Case, instance: Instance, plan: Any, optimum: Optimum) -> None:
    """Our plans must pass more than the peers': cost, ADC and bounds on a rollout of the inputs alone."""
    path = join_path(case.roll_out(instance.x, instance.k, plan.inputs), plan.inputs) / instance.size
    where = f"{case.name} ({plan.solver}: {plan.status}) at x = {instance.x.tolist()}, k = {instance.k}"
    error = cost_error(case, instance, path, optimum)
    assert error <= TOLERANCE, f"the cost is off by {error:.1e} on {where}"
    excess = violation(case, instance, path)
    assert excess <= TOLERANCE, f"the ADC or a bound is broken by {excess:.1e} on {where}"
