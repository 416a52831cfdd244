"""What the user has asked of a Kalman filter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .switched import output_matrices
from .systems import System
from .validation import Array


@dataclass(frozen=True, eq=False)
class Observer:
    """Covariances at full size, or None for the defaults. `load_noise` is a factor on its default."""

    process_noise: Array | None
    measurement_noise: Array | None
    load_noise: float
    offset_free: bool

    def integrating_count(self, system: System) -> int:
        """One for each independent output: no more can be told apart at rest."""
        C = output_matrices(system, "OutputFeedback").mean(axis=0)
        for axis in (0, 1):
            C = C / np.linalg.norm(C, axis=axis, keepdims=True).clip(min=np.finfo(float).tiny)
        return int(np.linalg.matrix_rank(C, 1e-9)) if self.offset_free else 0
