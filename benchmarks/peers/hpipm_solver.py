"""HPIPM, an interior-point solver: its QP solvers for standard MPC, and its QCQP solvers for the ADC."""

from __future__ import annotations

import numpy as np
from harness.cases import Case, Instance

from .base import Answer, Peer
from .coordinates import MOST_DENSE_VARIABLES
from .hpipm_library import tuned_blasfeo
from .hpipm_problem import HpipmProblem
from .stages import single_stage, stages_of

# The values of each choice, as HPIPM's options.
_STARTS = {"no warm start": 0, "primal warm start": 1, "primal-dual warm start": 2, "hot start": 3}
_SLACK_STARTS = {"default slacks": 2, "unit slacks": 1, "slacks at the root of mu0": 0}
_BARRIERS = {f"mu0 {mu0:g}": mu0 for mu0 in (10.0, 1.0, 0.1, 0.01, 1e-4, 100.0, 1e3, 1e4)}
_STEPS = {"split step": 1, "equal step": 0}
_CORRECTORS = {"conditional corrector": 1, "plain corrector": 0}
_RICCATI = {"square-root Riccati": 1, "classical Riccati": 0}
_TOLERANCES = ("tol_stat", "tol_eq", "tol_ineq", "tol_comp")


class Hpipm(Peer):
    key, title = "hpipm", "HPIPM"
    choices = (
        ("speed", "speed_abs", "balance"),
        *map(tuple, (_BARRIERS, _SLACK_STARTS, _STARTS, _STEPS, _CORRECTORS, _RICCATI)),
    )

    @staticmethod
    def describe_build() -> str:
        return "; BLASFEO for AVX2" if tuned_blasfeo() else "; generic BLASFEO"

    @staticmethod
    def formulations(case: Case) -> list[str]:
        dense = ["condensed", "diagonal"] if case.horizon * case.p <= MOST_DENSE_VARIABLES else []
        return [*dense, *(f"{steps}-step stages" for steps in (5, 10, 8, 3, 2, 1) if steps < case.horizon)]

    def __init__(self, case: Case, formulation: str) -> None:
        steps = formulation.removesuffix("-step stages")
        self.is_staged = steps.isdigit()
        self.problems = []
        for phase in range(len(case.modes)):
            stages = (
                stages_of(case, int(steps), phase) if self.is_staged else single_stage(case, steps, phase)
            )
            self.problems.append(HpipmProblem(case, stages))

    def configure(self, setting: str, tolerance: float) -> None:
        mode, barrier, slacks, start, step, corrector, riccati = setting.split(", ")
        if slacks == "default slacks" and not all(each.allows_default_slacks for each in self.problems):
            slacks = "unit slacks"
        self.warm_start = _STARTS[start]
        options = dict.fromkeys(_TOLERANCES, tolerance) | {
            "iter_max": 50,
            "mu0": _BARRIERS[barrier],
            "split_step": _STEPS[step],
            "cond_pred_corr": _CORRECTORS[corrector],
        }
        if self.is_staged:
            options["ric_alg"] = _RICCATI[riccati]
        for problem in self.problems:
            problem.solver.configure(mode, _SLACK_STARTS[slacks], options)
        self.reset()

    def reset(self) -> None:
        self.solved: set[HpipmProblem] = set()

    def solve(self, instance: Instance) -> Answer:
        problem = self._problem(instance)
        answer = Answer(*problem.solve(instance, self.warm_start if problem in self.solved else 0))
        self.solved = self.solved | {problem} if np.isfinite(answer.solution).all() else set()
        return answer

    def path(self, instance: Instance, solution: np.ndarray) -> np.ndarray:
        return self._problem(instance).path(instance, solution)

    def _problem(self, instance: Instance) -> HpipmProblem:
        return self.problems[instance.k % len(self.problems)]
