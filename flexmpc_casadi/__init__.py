"""Flexible-step model predictive control."""

from .control.controllers import FlexMPC, StandardMPC
from .control.output_feedback import OutputFeedback
from .control.plan import Plan
from .design.certificate import Certificate, load_certificate
from .design.certify import certify
from .design.design_weights import design_weights
from .design.lyapunov_candidates import common_lyapunov
from .design.sampled import DecreaseCheck, check_decrease
from .design.switching import Switching
from .errors import DesignError, FlexMPCError, InfeasibleError, SolverError
from .model.constraints import Constraints
from .model.cost import Cost
from .model.decrease import AverageDecrease
from .model.nonlinear import NonlinearSystem
from .model.reference import Trajectory
from .model.switched import SwitchedSystem
from .model.systems import LinearSystem, TimeVaryingSystem
from .pickling import _blank as _blank
from .simulation.batch import simulate_batch
from .simulation.plots import plot_runs
from .simulation.run import Run
from .simulation.storage import load_run
from .simulation.timing import time_solvers

__all__ = [
    "AverageDecrease",
    "Certificate",
    "Constraints",
    "Cost",
    "DecreaseCheck",
    "DesignError",
    "FlexMPC",
    "FlexMPCError",
    "InfeasibleError",
    "LinearSystem",
    "NonlinearSystem",
    "OutputFeedback",
    "Plan",
    "Run",
    "SolverError",
    "StandardMPC",
    "SwitchedSystem",
    "Switching",
    "TimeVaryingSystem",
    "Trajectory",
    "certify",
    "check_decrease",
    "common_lyapunov",
    "design_weights",
    "load_certificate",
    "load_run",
    "plot_runs",
    "simulate_batch",
    "time_solvers",
]
