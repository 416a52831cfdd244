"""Nonlinear plants that rest at the origin. Each formula takes `casadi` or `numpy` as its `math`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np

import flexmpc_casadi as fm

GRAVITY = 9.81
HOVER_THRUST = GRAVITY / 4

Formula = Callable[[Any, Any, ModuleType], Any]


@dataclass(frozen=True, eq=False)
class Plant:
    """`rate` is dx/dt as a list. A step of `dt` is one of Runge-Kutta, or of Euler if `is_euler`."""

    title: str
    n: int
    p: int
    dt: float
    rate: Formula
    is_euler: bool = False

    def step(self, x: Any, u: Any, math: ModuleType = np) -> Any:
        """Written out here, so that neither the check nor the peer depends on the package."""

        def slope(point: Any) -> Any:
            entries = self.rate(point, u, math)
            return np.array(entries) if math is np else ca.vertcat(*entries)

        h, k1 = self.dt, slope(x)
        if self.is_euler:
            return x + h * k1
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))

    @cached_property
    def system(self) -> fm.NonlinearSystem:
        if self.is_euler:
            return fm.NonlinearSystem(lambda x, u: self.step(x, u, ca), self.n, self.p, self.dt)
        return fm.NonlinearSystem.from_ode(lambda x, u: self.rate(x, u, ca), self.n, self.p, self.dt)


def _cart_pole(x: Any, u: Any, math: ModuleType) -> list[Any]:
    """States: the cart's position, the pole's angle from upright, and their rates. Input: the force in N."""
    cart, bob, length = 1.0, 0.1, 0.8
    sin, cos = math.sin(x[1]), math.cos(x[1])
    acceleration = (u[0] + bob * sin * (length * x[3] ** 2 - GRAVITY * cos)) / (cart + bob * sin**2)
    return [x[2], x[3], acceleration, (GRAVITY * sin - cos * acceleration) / length]


def _quadrotor(x: Any, u: Any, math: ModuleType) -> list[Any]:
    """1 kg in plus configuration. Inputs: each rotor's thrust above hover, in N.

    States: position; roll, pitch and yaw; velocity; and the rates about the body's axes.
    """
    arm, drag_per_thrust, air_damping, (jx, jy, jz) = 0.2, 0.02, 0.1, (0.01, 0.01, 0.018)
    (sr, sp, sy), (cr, cp, cy) = ([wave(x[i]) for i in (3, 4, 5)] for wave in (math.sin, math.cos))
    p, q, r = x[9], x[10], x[11]
    thrust, turn = GRAVITY + u[0] + u[1] + u[2] + u[3], q * sr + r * cr
    return [
        *(x[6], x[7], x[8]),
        *(p + turn * sp / cp, q * cr - r * sr, turn / cp),
        thrust * (cr * sp * cy + sr * sy) - air_damping * x[6],
        thrust * (cr * sp * sy - sr * cy) - air_damping * x[7],
        thrust * cr * cp - GRAVITY - air_damping * x[8],
        (arm * (u[1] - u[3]) + (jy - jz) * q * r) / jx,
        (arm * (u[2] - u[0]) + (jz - jx) * p * r) / jy,
        (drag_per_thrust * (u[0] - u[1] + u[2] - u[3]) + (jx - jy) * p * q) / jz,
    ]


def _nonholonomic(x: Any, u: Any, math: ModuleType) -> list[Any]:
    return [u[0], u[1], x[0] * u[1] - x[1] * u[0]]


def _pendulum(x: Any, u: Any, math: ModuleType) -> list[Any]:
    """The angle is from upright."""
    return [x[1], GRAVITY * math.sin(x[0]) - 0.1 * x[1] + u[0]]


def _van_der_pol(x: Any, u: Any, math: ModuleType) -> list[Any]:
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


def _reactor(x: Any, u: Any, math: ModuleType) -> list[Any]:
    """An exothermic stirred tank about its unstable rest: conversion and temperature, and the cooling."""
    reaction = (1 - 2 * x[0]) * math.exp(x[1] / (1 + x[1] / 20)) / 2 - 0.5
    return [reaction - x[0], 8 * reaction - 1.3 * x[1] + u[0]]


def _vehicle(x: Any, u: Any, math: ModuleType) -> list[Any]:
    """A bicycle relative to a point that runs along the lane at 2 m/s: along, across, heading and speed."""
    speed = 2 + x[3]
    return [speed * math.cos(x[2]) - 2, speed * math.sin(x[2]), speed * math.tan(u[1]), u[0]]


CART_POLE = Plant("Cart-pole", 4, 1, 0.05, _cart_pole)
QUADROTOR = Plant("Nonlinear quadrotor", 12, 4, 0.1, _quadrotor)
NONHOLONOMIC = Plant("Nonholonomic integrator", 3, 2, 0.1, _nonholonomic, is_euler=True)
PENDULUM = Plant("Pendulum", 2, 1, 0.1, _pendulum)
VAN_DER_POL = Plant("Van der Pol oscillator", 2, 1, 0.2, _van_der_pol)
REACTOR = Plant("Reactor", 2, 1, 0.1, _reactor)
VEHICLE = Plant("Vehicle", 4, 2, 0.2, _vehicle)
