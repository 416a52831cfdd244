"""Names for what users may pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

# A scalar, a vector or a matrix. To mypy, [[1, 0.5], [0, 1]] is a list of objects and no ArrayLike.
Numbers: TypeAlias = ArrayLike | ca.DM | Sequence[object]
# Numbers that may depend on the step k.
Signal: TypeAlias = Numbers | Callable[[int], Numbers]
# The next state of a plant, from the state and the input.
PlantFunction: TypeAlias = Callable[[NDArray[np.float64], NDArray[np.float64]], Numbers]
# Numbers in which None stands for no bound.
Bounds: TypeAlias = Numbers | Sequence[float | None]
ScheduledBounds: TypeAlias = Bounds | Callable[[int], Bounds | None]

Symbolic: TypeAlias = ca.SX | ca.MX | ca.DM
# What a user's function of symbols may return, which includes lists of expressions.
Expression: TypeAlias = Symbolic | Numbers

# A user's function is traced with SX or with MX, and may be annotated for either. A casadi.Function fits too.
StateFunction: TypeAlias = Callable[[ca.SX], Expression] | Callable[[ca.MX], Expression]
StateInputFunction: TypeAlias = Callable[[ca.SX, ca.SX], Expression] | Callable[[ca.MX, ca.MX], Expression]
ParametricFunction: TypeAlias = (
    Callable[[ca.SX, ca.SX, ca.SX], Expression] | Callable[[ca.MX, ca.MX, ca.MX], Expression]
)
