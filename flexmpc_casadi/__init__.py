"""Flexible-step model predictive control."""

from .errors import DesignError, FlexMPCError, InfeasibleError, SolverError
from .model.constraints import Constraints
from .model.cost import Cost
from .model.decrease import AverageDecrease
from .model.reference import Trajectory
from .model.switched import SwitchedSystem
from .model.systems import LinearSystem, NonlinearSystem, TimeVaryingSystem

__all__ = [
    "AverageDecrease",
    "Constraints",
    "Cost",
    "DesignError",
    "FlexMPCError",
    "InfeasibleError",
    "LinearSystem",
    "NonlinearSystem",
    "SolverError",
    "SwitchedSystem",
    "TimeVaryingSystem",
    "Trajectory",
]
