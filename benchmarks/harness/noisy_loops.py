"""Seeded families of closed loops with noise, whose plants differ from their models.

Each physical parameter of a plant is up to 10% off. Every set-point is a steady state that the bounds admit.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import solve_discrete_are

import flexmpc_casadi as fm

STEPS = 300
FORMS = {
    "standard": fm.StandardMPC,
    "usual": lambda system, cost, horizon, limits, **options: fm.FlexMPC(
        system, cost, horizon=horizon, constraints=limits, **options
    ),
    "designed": lambda system, cost, horizon, limits, **options: fm.FlexMPC(
        system, cost, fm.design_weights(system, cost=cost, constraints=limits), horizon, limits, **options
    ),
}


@dataclass
class Loop:
    """`weights` and `bounds` are the keywords of Cost and Constraints, and `given` those of `simulate`."""

    system: Any
    weights: dict[str, Any]
    horizon: int
    bounds: dict[str, Any]
    x0: np.ndarray
    given: dict[str, Any] = field(default_factory=dict)
    has_observer: bool = False

    def controller(self, form: str, **options: Any) -> Any:
        limits = fm.Constraints(**self.bounds) if self.bounds else None
        mpc = FORMS[form](self.system, fm.Cost(**self.weights), self.horizon, limits, **options)
        return fm.OutputFeedback(mpc) if self.has_observer else mpc

    def run(self, form: str, **options: Any) -> fm.Run:
        return self.controller(form, **options).simulate(self.x0, STEPS, **self.given)

    def errors(self, run: fm.Run) -> np.ndarray:
        """Of the outputs or the states, whichever has the set-point."""
        if "y_ref" in self.given:
            return run.outputs[:-1] - self.given["y_ref"]
        return run.states[:-1] - self.given.get("x_ref", 0)

    def cost(self, run: fm.Run) -> float:
        """The sum of the controller's stage costs, with the price of soft bounds."""
        weight = self.weights.get
        total = (
            np.sum(weight("output", weight("Q")) * self.errors(run) ** 2)
            + np.sum(weight("R", 0) * (run.inputs - self.given.get("u_ref", 0)) ** 2)
            + np.sum(weight("input_rate", 0) * moves(run) ** 2)
        )
        return total + self.bounds.get("soft", 0) * self._excess("x", run.states[1:]).sum()

    def violation(self, run: fm.Run) -> float:
        """The largest of any bound, hard or soft, as a share of the bound."""
        signals = {"u": run.inputs, "du": moves(run), "x": run.states[1:]}
        return max(
            np.max(self._excess(name, values) / self.bounds.get(f"{name}_max", 1))
            for name, values in signals.items()
        )

    def _excess(self, name: str, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(values) - self.bounds.get(f"{name}_max", np.inf), 0)


def moves(run):
    return np.diff(run.inputs, axis=0, prepend=0 * run.inputs[:1])


def within(**sizes):
    """Symmetric bounds."""
    sides = (("min", -1), ("max", 1))
    return {f"{name}_{side}": sign * np.array(size) for name, size in sizes.items() for side, sign in sides}


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def off(rng, values):
    return values * rng.uniform(0.9, 1.1, np.shape(values))


def noises(rng, n, measured=None):
    """White, with a deviation of 0.0003 to 0.003 where states and set-points are of order 1."""
    sizes = {"disturbance": n, "noise": measured or n}
    return {name: log_uniform(rng, 3e-4, 3e-3) * rng.normal(size=(STEPS, m)) for name, m in sizes.items()}


def in_turn(*set_points):
    return np.repeat(set_points, STEPS // len(set_points), axis=0)


def lqr_terminal(system, Q, R):
    return solve_discrete_are(system.A, system.B, np.diag(Q), R * np.eye(system.n_inputs))


def random_system(rng, n, p, radius):
    A = rng.normal(size=(n, n))
    return fm.LinearSystem(A * radius / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, p)) / 2)


def perturbed(rng, system):
    """For a model without physical parameters: A is up to 2% off in each entry, and B up to 10%."""
    return fm.LinearSystem(system.A * rng.uniform(0.98, 1.02, system.A.shape), off(rng, system.B))


def lags(times, gains):
    """Two inputs and two outputs, with a first-order lag from each to each."""
    B = np.tile(np.eye(2), (2, 1)) * (gains / times)[:, None]
    return fm.LinearSystem.from_continuous(np.diag(-1 / times), B, 1, C=np.kron(np.eye(2), [1, 1]))


def second_order(stiffness, damping, gain):
    """Unstable with a negative stiffness."""
    return fm.LinearSystem.from_continuous([[0, 1], [-stiffness, -damping]], [0, gain], 0.1)


def two_masses(spring, damper, load):
    """States: the load's position and speed, and the spring's stretch and its rate."""
    both = 1 + 1 / load
    A = [
        [0, 1, 0, 0],
        [0, 0, spring / load, damper / load],
        [0, 0, 0, 1],
        [0, 0, -spring * both, -damper * both],
    ]
    return fm.LinearSystem.from_continuous(A, [0, 0, 0, 1], 0.2)


def process(rng):
    """A stable process behind an observer, with bounds on its valves and their rates."""
    times, gains = log_uniform(rng, 3, 25, 4), rng.uniform(1, 2, 4) * [1, 0.4, rng.choice([-0.4, 0.4]), 1]
    targets = rng.uniform(-0.75, 0.75, (2, 2)) @ gains.reshape(2, 2).T
    given = {"y_ref": in_turn(*targets), "plant": lags(off(rng, times), off(rng, gains)), **noises(rng, 4, 2)}
    weights = {"output": 1, "input_rate": log_uniform(rng, 0.1, 10)}
    bounds = within(u=1, du=log_uniform(rng, 0.03, 0.3))
    return Loop(lags(times, gains), weights, 20, bounds, np.zeros(4), given, has_observer=True)


def unstable(rng):
    """Two set-points that take 40% to 85% of the input to hold. A third have the LQR's terminal cost."""
    pull = log_uniform(rng, 0.5, 8)
    values, weights = (
        np.array([-pull, rng.uniform(0, 0.5), pull]),
        {"Q": [1, 0.1], "R": log_uniform(rng, 0.01, 1)},
    )
    system, x_ref = second_order(*values), in_turn(*[[side * rng.uniform(0.4, 0.85), 0] for side in (1, -1)])
    if rng.random() < 1 / 3:
        weights["terminal"] = lqr_terminal(system, **weights)
    given = {"x_ref": x_ref, "u_ref": -x_ref[:, :1], "plant": second_order(*off(rng, values))}
    return Loop(system, weights, 20, within(u=1), np.zeros(2), given | noises(rng, 2))


def hard_bounds(rng):
    """A carriage that travels at its speed limit, to a place shortly before the end of its rail."""
    values, way = np.array([0, rng.uniform(0, 0.3), rng.uniform(1, 3)]), rng.uniform(1, 8)
    bounds = within(u=1, x=[way * rng.uniform(1.05, 1.5), rng.uniform(0.5, 1.5)])
    given = {"x_ref": [way, 0], "plant": second_order(*off(rng, values)), **noises(rng, 2)}
    weights = {"Q": [1, log_uniform(rng, 0.01, 1)], "R": log_uniform(rng, 0.01, 1)}
    return Loop(second_order(*values), weights, 20, bounds, np.zeros(2), given)


def soft_bounds(rng):
    """A load that is moved through a spring, with soft bounds on its speed and on the stretch."""
    values = np.array([log_uniform(rng, 1, 10), rng.uniform(0.02, 0.3), rng.uniform(0.5, 2)])
    bounds = within(u=1, x=[np.inf, rng.uniform(0.4, 1), rng.uniform(0.2, 0.6) / values[0], np.inf])
    given = {"x_ref": [rng.uniform(1, 6), 0, 0, 0], "plant": two_masses(*off(rng, values)), **noises(rng, 4)}
    weights = {"Q": [1, 0.1, 0, 0], "R": log_uniform(rng, 0.01, 1)}
    return Loop(
        two_masses(*values), weights, 20, bounds | {"soft": log_uniform(rng, 30, 1e3)}, np.zeros(4), given
    )


def scheduled(rng, schedule=(0, 0, 1)):
    """Two random modes, stable or not, with a bound on the input."""
    modes = [random_system(rng, 3, 1, rng.uniform(0.7, 1.15)) for _ in range(2)]
    given = {"plant": fm.SwitchedSystem([perturbed(rng, mode) for mode in modes], schedule), **noises(rng, 3)}
    weights = {"Q": 1, "R": log_uniform(rng, 0.1, 10)}
    return Loop(fm.SwitchedSystem(modes, schedule), weights, 10, within(u=2), rng.normal(size=3), given)


def announced(rng):
    """The same, but the mode changes at random, and is announced over the horizon."""
    loop = scheduled(rng, schedule=None)
    loop.given["modes"] = np.cumsum(rng.random(STEPS + loop.horizon) < rng.uniform(0.1, 0.5)) % 2
    return loop


def short_horizon(rng):
    """A mass on a spring that holds it or pushes it away, and a horizon of 2, 3 or 5."""
    values = np.array([rng.uniform(-2, 4), rng.uniform(0, 1), rng.uniform(2, 5)])
    weights = {"Q": [1, log_uniform(rng, 0.01, 1)], "R": log_uniform(rng, 0.003, 0.3)}
    given = {"plant": second_order(*off(rng, values)), **noises(rng, 2)}
    x0 = np.array([rng.uniform(0.4, 0.8), 0])
    return Loop(second_order(*values), weights, int(rng.choice([2, 3, 5])), within(u=1), x0, given)


def inverse_response(rng):
    """Two lags and a zero in the right half-plane, with a cost on the output and the input's moves."""

    def plant(first, second, zero):
        A, C = [[-1 / first, 0], [1 / second, -1 / second]], [-zero / second, 1 + zero / second]
        return fm.LinearSystem.from_continuous(A, [1 / first, 0], 1, C=C)

    values = log_uniform(rng, 2, 12, 3)
    given = {"y_ref": [rng.uniform(0.5, 1.5)], "plant": plant(*off(rng, values)), **noises(rng, 2)}
    weights = {"output": 1, "input_rate": log_uniform(rng, 0.01, 3)}
    return Loop(plant(*values), weights, int(rng.choice([10, 20])), within(u=2), np.zeros(2), given)


def with_lqr(rng):
    """The textbook's MPC on a random plant, stable or not, from a start at which the inputs saturate."""
    system = random_system(rng, 4, 2, rng.uniform(0.8, 1.15))
    weights = {"Q": log_uniform(rng, 0.1, 10, 4), "R": log_uniform(rng, 0.1, 10)}
    weights["terminal"] = lqr_terminal(system, **weights)
    given = {"plant": perturbed(rng, system), **noises(rng, 4)}
    return Loop(system, weights, 10, within(u=1), 2 * rng.normal(size=4), given)


def pendulum(rng):
    """Nonlinear, to be brought upright from up to 70 degrees by a bounded torque."""

    def plant(parameters):
        def swing(x, u, p):
            return [x[1], p[0] * ca.sin(x[0]) - p[1] * x[1] + p[2] * u[0]]

        return fm.NonlinearSystem.from_ode(swing, 2, 1, 0.1, parameters=parameters)

    values = log_uniform(rng, 1, 10) * np.array([1, rng.uniform(0, 0.1), rng.uniform(1, 2)])
    weights = {"Q": [1, 0.1], "R": log_uniform(rng, 0.01, 3)}
    given = {"plant": plant(off(rng, values)), **noises(rng, 2)}
    return Loop(plant(values), weights, 10, within(u=1), np.array([rng.uniform(0.4, 1.2), 0]), given)


FAMILIES = (
    process,
    unstable,
    hard_bounds,
    soft_bounds,
    scheduled,
    announced,
    short_horizon,
    inverse_response,
    with_lqr,
    pendulum,
)


def drawn(family, seed):
    return family(np.random.default_rng([seed, *family.__name__.encode()]))
