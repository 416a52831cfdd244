"""Mehrotra's rules for the centring and the step length, for all our interior-point methods.

`blocking` is the largest share of itself that a whole step takes off a slack or a dual. So the step meets
the boundary at the length 1 / blocking.
"""

from __future__ import annotations

import casadi as ca

# The least centring, and the least share by which a step stays off the boundary.
_LEAST = 1e-6


def longest_step(blocking: ca.MX) -> ca.MX:
    return 1 / ca.fmax(blocking, 1)


def centring(length: ca.MX, cross: ca.MX, gap: ca.MX, factor: float = 1) -> ca.MX:
    """sigma = factor (gap after the predictor / gap)^3, where `cross` is the sum of its d_slack * d_dual."""
    shrink = ca.fmin(1 - length + length**2 * cross / gap, 1)
    return ca.fmax(factor * shrink * shrink**2, _LEAST)


def trust(length: ca.MX) -> ca.MX:
    """The weight of the predictor's second-order terms. After a short one they are too large to believe."""
    return ca.fmin(3 * length, 1)


def step_length(blocking: ca.MX, sigma: ca.MX, widest_margin: float) -> ca.MX:
    """The less a step centres, the nearer it goes to the boundary."""
    return longest_step(blocking / (1 - ca.fmin(ca.fmax(sigma, _LEAST), widest_margin)))
