"""From the status of a solve without a plan to the exception that says what to do."""

from __future__ import annotations

import numpy as np

from ..algorithm.arguments import Arguments
from ..algorithm.check import Check
from ..algorithm.stability.terminal_set import LongPlan
from ..algorithm.target.reference import Reference
from ..errors import Cause, InfeasibleError, SolverError
from ..packing.packed import Packed
from ..problem.instance import Instance, Parameters, Stability
from ..program.memory import Memory
from ..solvers.interface import Status
from ..solvers.nlp.return_status import explain_ending
from .infeasibility_causes import Causes, Retry, brief
from .signals.references import References

_LOCAL_ADVICE = (
    "The problem is not convex, so this is no proof that no plan exists. Try guess= or more restarts."
)


class Failure:
    """A solve that has ended without a plan.

    `memory` is that of the controller's own solver, and `decider` that of the one whose verdict stands.
    """

    def __init__(
        self, packed: Packed, memory: Memory, decider: Memory, solver: str, k: int, retry: Retry
    ) -> None:
        self._packed, self._problem, self._solver, self._k = packed, packed.problem, solver, k
        self._memory, self._decider, self._causes = memory, decider, Causes(packed.problem, memory, retry)
        self._place = f"at k = {k}, x = {brief(memory[Parameters.state])}"
        if memory.scalar(Arguments.has_x_ref):
            self._place += f", x_ref = {brief(memory[Parameters.x_ref][0])}"
        elif memory.scalar(Arguments.has_y_ref):
            self._place += f", y_ref = {brief(memory[Arguments.y_ref][0])}"

    def exception(self, status: Status, references: References) -> Exception:
        match status:
            case Status.BAD_STATE:
                if self._problem.observer:
                    return SolverError(f"The estimate is no longer finite at k = {self._k}; reset the loop.")
                return ValueError(f"x contains NaN or inf ({self._place}); every entry must be finite")
            case Status.BAD_MODES:
                return ValueError(
                    f"last_mode is needed at k = {self._k}: with preview=0, each sample but the first after "
                    "reset() must tell the mode of the step before"
                )
            case Status.BAD_REFERENCE:
                return ValueError(self._bad_reference(references))
            case Status.SET_POINT_OUT_OF_BOUNDS:
                reason = self._causes.set_point_beyond_bound()
                return InfeasibleError(f"No loop can settle {self._place}. {reason}", "decrease")
            case Status.ITERATION_LIMIT:
                return SolverError(self._limit("max_iterations"), "iteration_limit")
            case Status.TIME_LIMIT:
                return SolverError(self._limit("time_limit"), "time_limit")
            case _ if self._problem.alpha is not None and self._memory.scalar(Instance.bound) <= 0:
                finding = f"alpha is not below V {self._place}, so no plan can meet the decrease"
                return ValueError(f"{finding}; make alpha smaller")
            case Status.DECREASE_INFEASIBLE:
                least, bound = self._decider.scalar(Check.average), self._decider.scalar(Stability.bound)
                finding = f"the lowest average of V is {least:.6g} V(x), above {bound:.6g} V(x)"
                return self._infeasible("decrease", f"the average decrease constraint (ADC): {finding}")
            case Status.CONSTRAINTS_INFEASIBLE:
                return self._infeasible(
                    "constraints", "the constraints on states and inputs, whatever V does"
                )
        is_convex = self._problem.is_convex
        general = "Check the scaling of the model, or try another solver." if is_convex else _LOCAL_ADVICE
        advice = explain_ending(self._decider) or general
        return SolverError(f"{self._solver} found no plan that passes the check {self._place}. {advice}")

    def _bad_reference(self, references: References) -> str:
        memory, x_ref = self._memory, self._memory[Parameters.x_ref]
        for name, flag, field in (
            ("x_ref", Arguments.has_x_ref, Arguments.x_ref),
            ("y_ref", Arguments.has_y_ref, Arguments.y_ref),
            ("d", Arguments.has_d, Arguments.d),
        ):
            if memory.scalar(flag) and not np.isfinite(memory[field]).all():
                return f"{name} contains NaN or inf; every entry must be finite"
        if not memory.scalar(Reference.is_finite):
            return f"the model is NaN or infinite at the reference from k = {self._k} on; choose another"
        advice = (
            "Choose a state that can rest in every mode, ask for outputs with y_ref, or pass a Trajectory"
        )
        miss, nearest = references.nearest_equilibrium(x_ref[0].copy())
        near = "" if nearest is None else f" The nearest equilibrium is {brief(nearest, 8)}."
        near += (
            " Both are without d, under which it is none either." if memory.scalar(Arguments.has_d) else ""
        )
        if memory.scalar(Arguments.has_u_ref) and miss <= 1e-9 * np.abs(x_ref).max():
            return (
                f"x_ref = {x_ref[0]} is no equilibrium with u_ref = {memory[Parameters.u_ref][0]} (at k = "
                f"{self._k}), though it is with another input; omit u_ref. For a load that the model lacks, "
                "give the system an E and pass d, or use OutputFeedback"
            )
        return (
            f"x_ref = {x_ref[0]} is no equilibrium (at k = {self._k}): under the best input, one step "
            f"moves it by {miss:.3g}.{near} {advice}"
        )

    def _limit(self, option: str) -> str:
        if ending := explain_ending(self._decider):
            return (
                f"{self._solver} stopped {self._place} before it had a plan that passes the check. {ending}"
            )
        return (
            f"{self._solver} reached {option} {self._place} before it had a plan that passes the check; "
            f"raise {option}"
        )

    def _infeasible(self, cause: Cause, unmet: str) -> Exception:
        causes = self._causes
        if not self._problem.is_convex:
            hint = causes.set_point_beyond_bound() or _LOCAL_ADVICE + causes.rate_bounds()
            message = f"{self._solver} found no plan {self._place} that meets {unmet}. {hint}"
            return SolverError(message, "locally_infeasible")
        if cause == "constraints":
            otherwise = "Widen them, or make the state constraints soft with Constraints(soft=...)."
            reason = causes.previous_input() or otherwise + causes.rate_bounds()
        else:
            reason = (
                causes.set_point_beyond_bound()
                or self._void_certificate()
                or causes.previous_input()
                or causes.not_the_distance()
                or self._too_far_out()
            )
        return InfeasibleError(
            f"The problem is infeasible {self._place}. No plan meets {unmet}. {reason}", cause
        )

    def _void_certificate(self) -> str | None:
        decrease = self._problem.decrease
        certificate = decrease.certificate if decrease else None
        if certificate is None or self._packed.certificate is not None:
            return None
        # Weights for no constraints at all have never had a plan from far away.
        if self._packed.fits_model and certificate._claim.limits is None:
            return None
        return (
            f"The certificate of the weights does not apply. {self._packed.objection} Design them again, "
            "or omit decrease, so that FlexMPC does it at each update; or use on_failure='relax'."
        )

    def _too_far_out(self) -> str:
        if self._problem.has_limited_preview:
            return (
                "The state is too far out for the bounds, and a limited preview has no way into the level. "
                "Use a slower decay, a nearer set-point, or on_failure='relax'."
            )
        if self._problem.reach and self._memory.scalar(LongPlan.is_needed):
            steps = int(self._memory.scalar(LongPlan.most_steps))
            cure = "raise reach= in design_weights" if steps == self._problem.reach else "announce more modes"
            return (
                f"The state is too far out for the bounds: no way into the level of up to {steps} steps was "
                f"found. Choose a nearer set-point, {cure}, or use on_failure='relax'."
            )
        return (
            "The state is too far out for the bounds. Without decrease, or with weights from "
            "design_weights(..., constraints=), the controller plans a longer way in; or use a higher order, "
            "a nearer set-point, or on_failure='relax'."
        )
