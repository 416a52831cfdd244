"""Slow, plain statements of what the design layer computes, and the plants to try it on."""

from itertools import groupby, pairwise, product

import numpy as np

import flexmpc_casadi as fm


def parrilo_jadbabaie(factor):
    """Parrilo and Jadbabaie, Linear Algebra Appl. 428 (2008), Example 2.8, times `factor`."""
    matrices = ([[1, 0], [1, 0]], [[0, 1], [0, -1]])
    return fm.SwitchedSystem([fm.LinearSystem(factor * np.array(A), None) for A in matrices])


def cart(dt=0.1):
    """A unit mass pushed by a force."""
    return fm.LinearSystem([[1, dt], [0, 1]], [dt**2 / 2, dt])


def dropouts(schedule=None):
    """An unstable plant whose input is lost in mode 1."""
    A = [[1.2, 0.5], [0, 1.1]]
    return fm.SwitchedSystem([fm.LinearSystem(A, [0, 1]), fm.LinearSystem(A, None)], schedule)


def pendulum():
    """That of examples/network_dropouts.py. Mode 1 is a lost packet."""
    connected = fm.LinearSystem.from_continuous([[0, 1], [9.81 / 0.5, 0]], [0, 4], 0.05)
    return fm.SwitchedSystem([connected, fm.LinearSystem(connected.A, None, 0.05)])


def modes_of(system):
    return getattr(system, "modes", [system])


def admissible(window, switching, schedule=None):
    if switching == "arbitrary":
        return True
    if switching == "constant":
        return len(set(window)) == 1
    if switching == "schedule":
        repeated = list(schedule) * (len(window) + 1)
        return any(list(window) == repeated[k : k + len(window)] for k in range(len(schedule)))
    inner_runs = [len(list(run)) for _, run in groupby(window)][1:-1]
    allowed = switching.transitions is None or all(b in switching.transitions[a] for a, b in pairwise(window))
    return allowed and all(length >= switching.min_dwell for length in inner_runs)


def obeys(sequence, switching):
    """As `admissible`, for all rules of a Switching. It does not ask whether the sequence can go on."""
    runs = [(mode, len(list(run))) for mode, run in groupby(sequence)]
    return (
        admissible(sequence, switching)
        and all(length <= (switching.max_dwell or {}).get(mode, length) for mode, length in runs)
        and all(
            sequence[k : k + j].count(mode) <= i
            for mode, (i, j) in (switching.at_most or {}).items()
            for k in range(len(sequence))
        )
    )


def sequences(n_modes, length, switching, beyond=0):
    """All that obey a Switching, and can do so for `beyond` more steps."""
    found = [()]
    for _ in range(length + beyond):
        found = [(*s, mode) for s in found for mode in range(n_modes) if obeys((*s, mode), switching)]
    return sorted({sequence[:length] for sequence in found})


def all_windows(system, length, switching="arbitrary"):
    windows = product(range(len(modes_of(system))), repeat=length)
    return [w for w in windows if admissible(w, switching, getattr(system, "schedule", None))]


def least_squares_value(system, decrease, window):
    """The matrix F with |F x_0|^2 = min over all inputs of sum_j w_j V(x_j), from one stacked problem."""
    n, p, m = system.n_states, system.n_inputs, decrease.order
    root = np.linalg.cholesky(lyapunov_matrix(decrease, n)).T
    state, rows = np.eye(n, n + m * p), []
    for j, mode in enumerate(modes_of(system)[index] for index in window):
        state = mode.A @ state
        state[:, n + j * p : n + (j + 1) * p] += mode.B
        rows.append(np.sqrt(decrease.weights[j]) * root @ state)
    free, forced = np.split(np.vstack(rows), [n], axis=1)
    forced = forced / np.maximum(np.linalg.norm(forced, axis=0), 1e-300)
    return free - forced @ np.linalg.lstsq(forced, free, rcond=1e-13)[0] if p else free


def brute_force_ratio(system, decrease, switching="arbitrary"):
    to_x = np.linalg.inv(np.linalg.cholesky(lyapunov_matrix(decrease, system.n_states)).T)
    windows = all_windows(system, decrease.order, switching)
    return max(np.linalg.norm(least_squares_value(system, decrease, w) @ to_x, 2) ** 2 for w in windows)


def lyapunov_matrix(decrease, n):
    return np.eye(n) if decrease.P is None else np.atleast_2d(decrease.P)


def on_level_set(P, level, rng):
    direction = rng.normal(size=len(P))
    return np.sqrt(level) * np.linalg.solve(np.linalg.cholesky(P).T, direction / np.linalg.norm(direction))


def random_plant(seed):
    """A system and its switching. By turns: unstable, badly scaled, rank-deficient B, a fixed stable part."""
    rng = np.random.default_rng(seed)
    kind, n_modes = seed % 4, 1 + seed // 4 % 4
    n = int(rng.integers(2, 5))
    p = 2 if kind == 2 else int(rng.integers(1, 3))
    units = 10 ** rng.uniform(-2, 2, n) if kind == 1 else np.ones(n)
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0]
    modes = []
    for _ in range(n_modes):
        A, B = rng.normal(size=(n, n)), rng.normal(size=(n, p))
        A *= rng.uniform(1, 1.6) / np.abs(np.linalg.eigvals(A)).max()
        if kind == 2:
            B[:, 1] = -2 * B[:, 0]
        if kind == 3:
            A[-1], B[-1] = 0, 0
            A[-1, -1] = rng.uniform(-0.9, 0.9)
        modes.append(
            fm.LinearSystem(mixing @ A @ mixing.T * units[:, None] / units, units[:, None] * mixing @ B)
        )
    ring = {mode: [mode, (mode + 1) % n_modes] for mode in range(n_modes)}
    switching = ["arbitrary", "schedule", fm.Switching(min_dwell=3), fm.Switching(transitions=ring)][
        seed // 16 % 4
    ]
    return fm.SwitchedSystem(modes, rng.integers(n_modes, size=5)), switching


def random_signal(system, switching, length, rng):
    """A random mode sequence that obeys `switching`."""
    if switching == "schedule":
        return system.mode_sequence(int(rng.integers(100)), length)
    signal = []
    while len(signal) < length:
        mode = int(rng.integers(len(system.modes)))
        if admissible([*signal[-8:], mode], switching):
            signal.append(mode)
    return np.array(signal)
