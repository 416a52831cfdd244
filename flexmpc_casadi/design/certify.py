"""The test of given weights."""

from __future__ import annotations

from ..model.constraint_set import ConstraintSet, ConstraintsLike
from ..model.decrease import AverageDecrease, lyapunov_matrix
from ..model.labels import aligned_with
from ..model.systems import System
from ..model.types import Numbers
from .certificate import Certificate
from .claim import Claim, examine
from .lmi import LmiSolver
from .path_dependent_lyapunov import path_lyapunov_functions
from .plant import as_plant, as_reach, hard_limits
from .switching import Switching, SwitchingName


def certify(
    system: System,
    decrease: AverageDecrease,
    gains: Numbers | None = None,
    switching: SwitchingName | Switching = "arbitrary",
    *,
    constraints: ConstraintsLike = None,
    progress: bool = False,
    reach: int = 0,
    preview: int | None = None,
) -> Certificate:
    """Test whether sum_j w_j V(x_j) <= (1 - epsilon) V(x_0) can be met from every state.

    Parameters
    ----------
    system
        Nonlinear modes are linearised, and the certificate is then local.
    gains
        None is the exact test, with the best inputs for each mode sequence. One K, or a list with
        one per mode, tests u = K x instead.
    switching
        ``"arbitrary"``, ``"schedule"`` (the system's own), ``"constant"`` (no switching: the paper's
        coupled LMI) or a ``Switching``. A ``TimeVaryingSystem`` always follows its schedule by default.
    constraints
        Adds a level c, such that every solve is feasible from V(x) <= c.
    reach
        With constraints: outside the level, a controller plans a way into it of up to this many steps.
        With 0 it keeps to the average decrease constraint there too, uncertified.
    preview
        The controller knows this many modes from the present one on; with 0 it learns a mode only after
        the step. The test is then sufficient, not exact. None means all m modes of a cycle.
    progress
        Show a progress bar.
    """
    plant = as_plant(system, switching, gains, preview)
    require_decrease(decrease)
    if decrease.V is not None or decrease.epsilon is None:
        raise ValueError("decrease has its own V or alpha, which certify cannot prove; use check_decrease")
    limits = hard_limits(ConstraintSet(constraints, system), plant.n, plant.p)
    claim = Claim(
        plant,
        decrease.weights,
        decrease.epsilon,
        lyapunov_matrix(aligned_with(decrease, system), plant.n),
        limits,
        as_reach(reach, plant, limits),
    )
    plant.require_order(decrease.order)
    functions = [] if plant.preview is None else path_lyapunov_functions(plant, LmiSolver("clarabel"))
    return Certificate(claim, examine(claim, progress, functions))


def require_decrease(decrease: object) -> None:
    if not isinstance(decrease, AverageDecrease):
        raise TypeError(f"decrease must be an AverageDecrease(weights=...), got {type(decrease).__name__}")
