"""A controller as plain, versioned data, for pickles and copies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NotRequired, TypedDict, cast

from ..model.observer import Observer
from ..model.validation import Array
from ..problem.problem import Parts, Problem
from .plan import Plan
from .runner import Runner
from .settings import Settings
from .state_transfer import restore, snapshot

VERSION = 2

# Version 1 stored the progress under the names that the program had for it then.
_NAMES_SINCE_VERSION_1 = {
    "has_plan": "plan_is_in_use",
    "position": "inputs_applied",
    "u_prev": "previous_input",
    "carried": "carried_inputs",
    "steps": "plan_steps",
    "scale": "plan_size",
    "inputs": "plan_inputs",
    "states": "plan_states",
    "planned_mode": "plan_modes",
    "planned_x_ref": "plan_reference_states",
    "planned_u_ref": "plan_reference_inputs",
    "has_solution": "is_warm",
    "multiplier": "decrease_dual",
    "solution_x": "primal_states",
    "solution_u": "primal_inputs",
    "bound_duals": "variable_duals",
    "row_duals": "constraint_duals",
    "last_scale": "state_size",
    "last_cost_scale": "cost_size",
    "dual_gain": "objective_factor",
    "last_gain": "next_objective_factor",
}


class Saved(TypedDict):
    """`progress` has the names of `Assembly.carried_over`; `k` and `plan` are those of `step`."""

    version: int
    parts: Parts
    settings: dict[str, object]
    progress: dict[str, Array]
    k: int
    plan: Plan | None
    observer: NotRequired[dict[str, object] | None]


def saved(runner: Runner, k: int, plan: Plan | None) -> Saved:
    return Saved(
        version=VERSION,
        parts=runner.problem.parts,
        settings=vars(runner.settings),
        progress=snapshot(runner),
        k=k,
        plan=plan,
        observer=vars(runner.problem.observer) if runner.problem.observer else None,
    )


def restored(state: Saved) -> Runner:
    """The solver is built again, and takes up where the saved one was."""
    if state["version"] > VERSION:
        raise ValueError("this controller was pickled by a newer flexmpc_casadi; upgrade the package")
    problem, observer = Problem(**state["parts"]), state.get("observer")
    problem = problem.with_observer(observer and Observer(**observer))  # type: ignore[arg-type]
    runner = Runner(problem, Settings(**state["settings"]))  # type: ignore[arg-type]
    restore(runner, _progress_of_version_1(state) if state["version"] == 1 else state["progress"])
    return runner


def _progress_of_version_1(state: Mapping[str, object]) -> dict[str, Array]:
    old = cast(Mapping[str, Array], state["registers"])
    return {name: old[then] for then, name in _NAMES_SINCE_VERSION_1.items() if then in old}
