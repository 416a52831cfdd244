"""A check of the average decrease constraint on sampled states. It is evidence, not proof."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ..model.constraint_set import ConstraintSet, path_parameters
from ..model.constraints import Constraints
from ..model.decrease import AverageDecrease, traced_decrease
from ..model.labels import PER_INPUT, PER_STATE, aligned, aligned_with
from ..model.switched import SwitchedSystem, as_switched
from ..model.systems import LinearSystem, System
from ..model.types import Numbers
from ..model.validation import Array, as_array, as_integer, as_positive, as_rows
from ..pickling import PickledByName
from .certify import require_decrease
from .decrease_ratio import progress_bar
from .plant import graph_of, hard_limits
from .switching import Indices, ModeGraph, Switching, SwitchingName

_GUESSES = 5
_FEASIBILITY = 1e-8
_IPOPT: dict[str, bool | dict[str, float | str]] = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 200, "tol": 1e-9, "bound_relax_factor": 0.0},
}


@dataclass(frozen=True, eq=False, repr=False)
class DecreaseCheck(PickledByName):
    """What ``check_decrease`` found, one entry per sample.

    Attributes
    ----------
    states, modes
        The samples, shapes (samples, n) and (samples, m + q).
    ratios
        The smallest sum_j w_j V(x_j) / V(x_0) found; inf where no inputs met the constraints.
    met
        Whether those inputs meet the average decrease constraint.
    """

    states: Array
    modes: Indices
    ratios: Array
    met: NDArray[np.bool_]

    @property
    def passed(self) -> bool:
        """Whether the constraint was met at every sample."""
        return bool(self.met.all())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        worst = int(np.lexsort((self.ratios, ~self.met))[-1])
        state = np.array2string(self.states[worst], precision=4, separator=", ")
        return (
            f"The average decrease was met at {self.met.sum()} of {len(self.met)} sampled states; the worst "
            f"has the ratio {self.ratios[worst]:.4g}, at x = {state}."
            "\nThis is evidence, not proof: other states may fail, and a local solver can miss good inputs."
        )


def check_decrease(
    system: System,
    decrease: AverageDecrease,
    states: Numbers | None = None,
    *,
    radius: float = 1.0,
    samples: int = 100,
    switching: SwitchingName | Switching = "arbitrary",
    constraints: Constraints | None = None,
    inputs: Numbers | None = None,
    seed: int = 0,
    progress: bool = False,
) -> DecreaseCheck:
    """Search, at each sampled state, for inputs that meet the average decrease constraint.

    Parameters
    ----------
    states
        Shape (samples, n). None draws `samples` states within `radius` of the operating point, uniform in the
        distance.
    switching
        As for ``certify``. Each sample gets one random mode sequence that obeys it.
    constraints
        The hard ones must hold over m + q steps, after the input of the operating point.
    inputs
        Needed if q > 0: the inputs that V(x_0, U) is evaluated at, shape (samples, q, p).
    seed
        For the states, the modes and the solver's first guesses.
    """
    graph, switched = graph_of(system, switching), as_switched(system)
    require_decrease(decrease)
    decrease, limits = aligned_with(decrease, system), ConstraintSet(constraints, system)
    if limits.has_uneven_limits or len(limits.listed) > 1:
        raise ValueError("constraints must be the same at all steps and in all modes here; pass the tightest")
    n, p, length = switched.n_states, switched.n_inputs, decrease.order + decrease.q
    x_0, u_0 = switched._default_point()
    rng = np.random.default_rng(as_integer(seed, "seed", 0))
    if states is None:
        directions = rng.normal(size=(as_integer(samples, "samples", 1, 10**6), n))
        distances = as_positive(radius, "radius") * (1 - rng.random((len(directions), 1)))
        states = x_0 + distances * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    states = as_rows(aligned(states, "states", PER_STATE, system), "states", n)
    if not len(states) or not (states != x_0).any(axis=1).all():
        raise ValueError("states must hold at least one state, and not the origin, where the ratio is 0/0")
    carried = _as_carried(aligned(inputs, "inputs", PER_INPUT, system), len(states), decrease.q, p)
    modes = np.array([_random_window(graph, length, rng) for _ in states])

    problem = _problem(switched, traced_decrease(decrease, n, p), limits)
    scaled, sample = problem.mx_in()
    ratio, _, violation = problem.call([scaled, sample])
    solver = ca.nlpsol("descent", "ipopt", {"x": scaled, "p": sample, "f": ratio, "g": violation}, _IPOPT)
    ratios, met = np.full(len(states), np.inf), np.zeros(len(states), dtype=bool)
    for index in progress_bar(range(len(states)), "states", progress):
        values = np.concatenate([states[index] - x_0, modes[index], (carried[index] - u_0).ravel()])
        for attempt in range(_GUESSES if p else 1):
            guess = attempt * rng.normal(size=p * length)
            found = solver(x0=guess, p=values, ubg=0)["x"] if p else guess
            reached, allowed, violations = (part.full() for part in problem(found, values))
            if (violations <= _FEASIBILITY).all() and reached.item() < ratios[index]:
                ratios[index], met[index] = reached.item(), reached.item() <= allowed.item()
            if met[index]:
                break
    return DecreaseCheck(states, modes, ratios, met)


def _problem(system: SwitchedSystem, decrease: AverageDecrease, limits: ConstraintSet) -> ca.Function:
    """(inputs / |x_0|, sample) -> (ratio, the ratio allowed, constraint values that must be <= 0).

    States and inputs are the deviations from the operating point.
    """
    x_0, u_0 = system._default_point()
    n, p, q, length = system.n_states, system.n_inputs, decrease.q, decrease.order + decrease.q
    scaled, sample = ca.MX.sym("inputs", p * length), ca.MX.sym("sample", n + length + p * q)
    start, modes, carried = ca.vertsplit(sample, [0, n, n + length, sample.numel()])
    U = ca.norm_2(start) * ca.reshape(scaled, p, length)
    step, states = _dynamics(system), [start]
    for j in range(length):
        states.append(step(modes[j], states[j] + x_0, U[:, j] + u_0) - x_0)

    carried, V = ca.reshape(carried, p, q), decrease._lyapunov
    initial = V(start, carried)
    average = sum(float(w) * V(states[j], U[:, j : j + q]) for j, w in enumerate(decrease.weights, start=1))
    if decrease.alpha is None:
        allowed = ca.MX(1 - (decrease.epsilon or 0))
    else:
        allowed = 1 - decrease._own(decrease.alpha, start, carried) / initial
    violations = ca.MX(0, 1)
    if hard_limits(limits, n, p):
        violations = _violations(limits, ca.horzcat(*states) + x_0, ca.horzcat(ca.MX(p, 1), U) + u_0)
    return ca.Function("problem", [scaled, sample], [average / initial, allowed, ca.densify(violations)])


def _violations(limits: ConstraintSet, X: ca.MX, inputs: ca.MX) -> ca.MX:
    """The hard constraints along a trajectory, as values that must not exceed 0. `inputs` start one early."""
    constraints, U = limits.traced()[0], inputs[:, 1:]
    signals = {"x": X[:, 1:], "u": U, "du": ca.diff(inputs, 1, 1)}
    signals["xu"] = ca.vertcat(X[:, :-1], U)
    parts = []
    for group in limits.rows:
        signal = X[:, -1] if group.terminal else signals[group.signal]
        values = signal if group.matrix is None else ca.DM(group.matrix) @ signal
        for sign, bound in ((1, group.upper), (-1, group.lower)):
            if bound is not None and not group.soft:
                parts += [
                    sign * (values[row, :] - bound[row])
                    for row in np.flatnonzero(np.isfinite(bound)).tolist()
                ]
    if constraints.path is not None:
        own = [table.rows(0, U.size2())] if (table := path_parameters(constraints)) else []
        parts += [constraints.path(X[:, j], U[:, j], *(rows[j] for rows in own)) for j in range(U.size2())]
    if callable(constraints.terminal_set):
        parts.append(constraints.terminal_set(X[:, -1]))
    return ca.veccat(*parts)


def _dynamics(system: SwitchedSystem) -> ca.Function:
    """(mode, x, u) -> x+."""
    x, u = ca.MX.sym("x", system.n_states), ca.MX.sym("u", system.n_inputs)
    steps = []
    for mode in system.modes:
        if isinstance(mode, LinearSystem):
            successor = ca.DM(np.hstack([mode.A, mode.B])) @ ca.vertcat(x, u)
        else:
            successor = mode.f(x, u, mode.parameters)
        steps.append(ca.Function("mode", [x, u], [successor]))
    return ca.Function.conditional("step", steps, steps[0])


def _as_carried(inputs: Numbers | None, samples: int, q: int, p: int) -> Array:
    if (inputs is None) == bool(q):
        raise ValueError("inputs goes together with q > 0: it holds the U of V(x_0, U), (samples, q, p)")
    carried = np.zeros((samples, 0, p)) if inputs is None else as_array(inputs, "inputs")
    if carried.shape != (samples, q, p):
        raise ValueError(f"inputs must have shape {(samples, q, p)}, got {carried.shape}")
    return carried


def _random_window(graph: ModeGraph, length: int, rng: np.random.Generator) -> list[int]:
    nodes = [int(rng.integers(len(graph.modes)))]
    while len(nodes) < length:
        nodes.append(int(rng.choice(graph.successors[nodes[-1]])))
    return [graph.modes[node] for node in nodes]
