"""The ways to run a `Loop`. Each returns a record: the inputs, the error if any, and what else it can see."""

from __future__ import annotations

import ctypes
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .closed_loops import Loop, Record

_OF_A_RUN = (
    "solve_instants",
    "plan_steps",
    "statuses",
    "solvers",
    "iterations",
    "missed_promises",
    "limited_targets",
    "unexpected_modes",
)
_OF_A_PLAN = ("steps", "iterations", "certified", "promise_missed", "target_limited", "unexpected_mode")
# Of a controller in exported C, with plenty to spare.
_DOUBLES = 10**7


def by_simulate(fm: ModuleType, loop: Loop) -> Record:
    try:
        run, failure = loop.controller.simulate(loop.x0, loop.steps, **loop.signals), None
    except fm.FlexMPCError as error:
        run, failure = error.run, _described(error)
    lists = {name: np.asarray(getattr(run, name)).tolist() for name in _OF_A_RUN}
    return lists | {"inputs": run.inputs, "error": failure}


def by_step(fm: ModuleType, loop: Loop) -> Record:
    mpc, last_plan = loop.controller, None

    def sample(k: int, measured: np.ndarray, record: Record) -> np.ndarray:
        nonlocal last_plan
        if k in loop.updates:
            mpc.update(**loop.updates[k])
        u = mpc.step(measured, **arguments_at(loop, k))
        if mpc.plan is not last_plan:
            record["solve_instants"].append(k)
        last_plan = mpc.plan
        _note(mpc.plan, record)
        return u

    return _closed(fm, loop, sample)


def by_solve(fm: ModuleType, loop: Loop) -> Record:
    waiting: list[np.ndarray] = []

    def sample(k: int, x: np.ndarray, record: Record) -> np.ndarray:
        if not waiting:
            plan = loop.controller.solve(x, k, **arguments_at(loop, k))
            waiting.extend(plan.inputs[: plan.steps])
            _note(plan, record)
        return waiting.pop(0)

    return _closed(fm, loop, sample)


def by_step_function(fm: ModuleType, loop: Loop, compile: bool = False) -> Record:
    named = [name for name in ("x_ref", "y_ref", "d") if name in loop.signals]
    step, memory = loop.controller.to_step_function(named, derivatives=False, compile=compile), 0

    def sample(k: int, measured: np.ndarray, record: Record) -> np.ndarray:
        nonlocal memory
        given = {name: loop.signals[name][k] for name in named} | _modes_for(step, loop, k)
        result = step(**{step.name_in(0): measured}, memory=memory, **given)
        memory = result["memory_next"]
        record["ok"].append(float(result["ok"]))
        return result["u"].full().ravel()

    return _closed(fm, loop, sample)


def by_compiled_step_function(fm: ModuleType, loop: Loop) -> Record:
    return by_step_function(fm, loop, compile=True)


def by_warm_function(fm: ModuleType, loop: Loop) -> Record:
    solve, warm = loop.controller.to_function(warm_start=True, derivatives=False), 0
    waiting: list[np.ndarray] = []

    def sample(k: int, x: np.ndarray, record: Record) -> np.ndarray:
        nonlocal warm
        if not waiting:
            result = solve(x=x, warm=warm, **({"k": k} if "k" in solve.name_in() else {}))
            warm = result["warm_next"]
            waiting.extend(result["inputs"].full().T[: max(int(result["steps"]), 1)])
            record["ok"].append(float(result["ok"]))
            record["solve_instants"].append(k)
        return waiting.pop(0)

    return _closed(fm, loop, sample)


def by_exported_c(fm: ModuleType, loop: Loop) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        loop.controller.export_c(folder)
        subprocess.run(
            ["cc", "-shared", "-fPIC", "flexmpc.c", "-o", "loop.so", "-lm"], cwd=folder, check=True
        )
        library = ctypes.CDLL(str(Path(folder) / "loop.so"))
    pointer = np.ctypeslib.as_ctypes
    controller, references = pointer(np.zeros(_DOUBLES)), loop.signals.get("x_ref", loop.signals.get("y_ref"))
    library.flexmpc_init(controller)

    def sample(k: int, measured: np.ndarray, record: Record) -> np.ndarray:
        u = np.zeros(loop.controller.system.n_inputs)
        reference = None if references is None else pointer(references[k])
        record["ok"].append(library.flexmpc_step(controller, pointer(measured), None, reference, pointer(u)))
        record["statuses"].append(library.flexmpc_status(controller))
        return u

    return _closed(fm, loop, sample)


def arguments_at(loop: Loop, k: int) -> dict[str, Any]:
    """Those of ``step`` at sample k."""
    given = {name: loop.signals[name] for name in ("x_ref", "y_ref") if name in loop.signals}
    given = {name: signal[k] if isinstance(signal, np.ndarray) else signal for name, signal in given.items()}
    if "d" in loop.signals:
        given["d"] = loop.signals["d"][k:]
    if loop.preview:
        given["modes"] = loop.signals["modes"][k : k + loop.preview]
    elif loop.preview == 0 and k:
        given["last_mode"] = loop.signals["modes"][k - 1]
    return given


def _modes_for(function: Any, loop: Loop, k: int) -> dict[str, Any]:
    """What a step function is told of the modes. -1 stands for none."""
    told = arguments_at(loop, k)
    if "last_mode" in function.name_in():
        return {"last_mode": told.get("last_mode", -1)}
    return {"modes": told["modes"]} if loop.preview else {}


def _closed(fm: ModuleType, loop: Loop, sample: Callable[[int, np.ndarray, Record], np.ndarray]) -> Record:
    record: Record = defaultdict(list, error=None)
    system, x = loop.controller.system, np.array(loop.x0, float)
    for k in range(loop.steps):
        is_observed = isinstance(loop.controller, fm.OutputFeedback)
        try:
            u = sample(k, system.C @ x + loop.signals["noise"][k] if is_observed else x, record)
        except fm.FlexMPCError as error:
            record["error"] = _described(error)
            break
        record["inputs"].append(u)
        x = _successor(fm, system, loop.signals, k, x, u)
    return record


def _successor(
    fm: ModuleType, system: Any, signals: dict[str, Any], k: int, x: np.ndarray, u: np.ndarray
) -> np.ndarray:
    push = signals["disturbance"][k] if "disturbance" in signals else 0
    if isinstance(system, fm.NonlinearSystem):
        return system.f(x, u, system.parameters).full().ravel() + push
    if isinstance(system, fm.TimeVaryingSystem):
        return system.A(k) @ x + system.B(k) @ u + push
    if isinstance(system, fm.SwitchedSystem):
        system = system.modes[signals["modes"][k] if "modes" in signals else system.mode_sequence(k, 1)[0]]
    return system.A @ x + system.B @ u + push + (system.E @ signals["d"][k] if "d" in signals else 0)


def _note(plan: Any, record: Record) -> None:
    record["statuses"].append(plan.status)
    record["solvers"].append(plan.solver)
    for name in _OF_A_PLAN:
        record[name].append(getattr(plan, name))


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
