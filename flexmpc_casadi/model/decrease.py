"""The average decrease constraint (ADC)."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import casadi as ca
import numpy as np

from .labels import STATE_WEIGHT, LabelledPart, Layout, with_columns_as_rows
from .tracing import probe, trace
from .types import Numbers, StateFunction, StateInputFunction, Symbolic
from .validation import MAX_HORIZON, Array, as_integer, as_positive, as_vector, as_weight, weight_matrix

if TYPE_CHECKING:
    from ..design.certificate import Certificate

Symbol = TypeVar("Symbol", ca.DM, ca.SX, ca.MX)

DEFAULT_EPSILON = 1e-3
# A state that misses its prediction by this share of its distance from the reference starts a new count
# of m steps: it is then mostly disturbance, and no pending decrease condition speaks of it.
SURPRISE = 0.5
# What weights can lose in total by being printed to four digits.
_PRINTING_LOSS = 1e-3


class AverageDecrease(LabelledPart):
    """The constraint  sum_{j=1..m} w_j V(x_j) <= V(x_0) - alpha(x_0).

    By default V = x'Px and alpha = epsilon V. With a reference, x is the deviation from it.

    Parameters
    ----------
    weights, sigma
        One of the two: w_1..w_m, which must sum to at least 1, or sigma_j = m w_j.
    epsilon
        Between 0 and 1; 0.001 if neither it nor `alpha` is given.
    P
        Scalar, diagonal or positive definite matrix. None is the identity.
    V, alpha
        Your own functions of x, written with CasADi operations. With `q` > 0 they take (x, U),
        where the q columns of U are the next inputs.

    Attributes
    ----------
    order
        m, the number of weights.
    certificate
        The guarantee that ``design_weights`` found, or None.
    """

    weights: Array
    epsilon: float | None
    P: Array | None
    V: Callable[..., Symbolic] | None
    alpha: Callable[..., Symbolic] | None
    q: int
    certificate: Certificate | None

    _LAYOUTS: ClassVar[Mapping[str, Layout]] = {"P": STATE_WEIGHT}

    def __init__(
        self,
        *,
        weights: Numbers | None = None,
        sigma: Numbers | None = None,
        epsilon: float | None = None,
        P: Numbers | None = None,
        V: StateFunction | StateInputFunction | None = None,
        alpha: StateFunction | StateInputFunction | None = None,
        q: int = 0,
        certificate: Certificate | None = None,
    ) -> None:
        self._set(weights=_as_weights(weights, sigma), q=as_integer(q, "q", 0, MAX_HORIZON))
        for name, function in (("V", V), ("alpha", alpha)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of x, or of (x, U) if q > 0")
        if V is not None and P is not None:
            raise ValueError("give V or P, not both: P only defines the default V = x'Px")
        if self.q and V is None:
            raise ValueError("q > 0 needs your own V(x, U), since the default V does not depend on inputs")
        if alpha is not None and epsilon is not None:
            raise ValueError("give alpha or epsilon, not both: epsilon only defines the default alpha")
        if alpha is None:
            epsilon = DEFAULT_EPSILON if epsilon is None else as_positive(epsilon, "epsilon")
            if epsilon >= 1:
                raise ValueError(f"epsilon must lie strictly between 0 and 1, got {epsilon:g}")
        if certificate is not None and not hasattr(certificate, "holds"):
            raise TypeError("certificate must come from certify, design_weights or load_certificate")
        P = with_columns_as_rows(P)
        weight = None if P is None else as_weight(P, "P", definite=certificate is None)
        self._set(epsilon=epsilon, P=weight, V=V, alpha=alpha, certificate=certificate)
        self._keep_labels({"P": P})

    def _take(self, given: Mapping[str, Any]) -> None:
        AverageDecrease.__init__(self, **{**self._arguments(), **given})

    @property
    def order(self) -> int:
        return len(self.weights)

    @property
    def sigma(self) -> Array:
        return self.order * self.weights

    def residual(
        self,
        states: Symbol | Array | Sequence[Symbol | Array],
        inputs: Symbolic | Array | None = None,
        carried: Symbolic | Numbers | None = None,
    ) -> Symbol:
        """The ADC as a CasADi expression that must not exceed 0, for ``opti.subject_to(... <= 0)``.

        `states` has the columns x_0..x_m or more. With q > 0, `inputs` has the columns u_0..u_{q+m-1},
        and `carried` the q inputs that the previous plan left.
        """
        columns: Symbol = (
            _side_by_side(*states) if isinstance(states, list | tuple) else _side_by_side(states)
        )
        if columns.size2() <= self.order:
            raise ValueError(
                f"states must have {self.order + 1} columns or more, one per step, got {columns.shape}"
            )
        if self.q and (inputs is None or carried is None or inputs.shape[1] < self.order + self.q):
            raise ValueError(
                f"q > 0 needs inputs with {self.order + self.q} columns and carried with {self.q}"
            )
        windows = [
            inputs[:, j : j + self.q] if self.q and inputs is not None else None
            for j in range(self.order + 1)
        ]
        terms = [
            w * self._lyapunov(columns[:, j], windows[j]) for j, w in enumerate(self.weights.tolist(), 1)
        ]
        average: Symbol = sum(terms[1:], terms[0])
        return average - self._allowed(columns[:, 0], carried)

    def _lyapunov(self, x: Symbol, window: Symbolic | Numbers | None) -> Symbol:
        if self.V is None:
            return ca.bilin(ca.DM(lyapunov_matrix(self, x.numel())), x, x)
        return self._own(self.V, x, window)

    def _allowed(self, x: Symbol, window: Symbolic | Numbers | None) -> Symbol:
        """V - alpha."""
        if self.alpha is None:
            return (1 - (self.epsilon or 0)) * self._lyapunov(x, window)
        return self._lyapunov(x, window) - self._own(self.alpha, x, window)

    def _own(self, function: Callable[..., object], x: Symbol, window: Symbolic | Numbers | None) -> Symbol:
        return cast(Symbol, function(x, window) if self.q else function(x))

    def __repr__(self) -> str:
        weights = np.array2string(self.weights, precision=4, separator=", ", threshold=20, max_line_width=999)
        own = "".join(f", {name}=..." for name in ("P", "V", "alpha") if getattr(self, name) is not None)
        own += f", q={self.q}" if self.q else ""
        return f"AverageDecrease(weights={weights}, epsilon={self.epsilon}{own})"


# Columns of any kind give a matrix of that kind, which CasADi's stubs cannot say.
_side_by_side: Callable[..., Any] = ca.horzcat


def lyapunov_matrix(decrease: AverageDecrease, n: int) -> Array:
    """P at full size."""
    return np.eye(n) if decrease.P is None else weight_matrix(decrease.P, "P", n)


def traced_decrease(decrease: AverageDecrease, n: int, p: int) -> AverageDecrease:
    """The constraint with V and alpha probed and turned into casadi.Function objects."""
    shapes = {"x": (n, 1), "U": (p, decrease.q)} if decrease.q else {"x": (n, 1)}
    traced = {}
    for name in ("V", "alpha"):
        if (function := getattr(decrease, name)) is not None:
            traced[name] = trace(function, name, shapes, 1)
            _require_definite(traced[name], name)
    return decrease._replaced(**traced) if traced else decrease


def _require_definite(function: ca.Function, name: str) -> None:
    """A probe at the origin and along each axis, which catches a wrong sign or a forgotten state."""
    if np.abs(at_origin := probe(function, name)).max() > 1e-9:
        got = np.array2string(at_origin, precision=3)
        raise ValueError(f"{name} must be 0 at the origin, got {got}; subtract its value there")
    n = function.numel_in(0)
    for x in 0.1 * np.vstack([np.eye(n), -np.eye(n)]):
        if not (value := float(function(x, *[0] * (function.n_in() - 1)))) > 0:
            raise ValueError(
                f"{name} must be positive away from the origin, got {value:g} at x = {x}; "
                "add a term in that state"
            )


def _as_weights(weights: Numbers | None, sigma: Numbers | None) -> Array:
    if (weights is None) == (sigma is None):
        raise TypeError("give exactly one of weights= (summing to at least 1) and sigma= (to at least m)")
    name = "weights" if sigma is None else "sigma"
    given = as_vector(weights if sigma is None else sigma, name)
    if not 1 <= given.size <= MAX_HORIZON:
        raise ValueError(f"{name} must have between 1 and {MAX_HORIZON} entries, got {given.size}")
    if given.min() < 0:
        raise ValueError(f"{name} must not be negative, got {given.min():g}")
    required = 1 if sigma is None else given.size
    total = given.sum() / required
    if total < 1 - _PRINTING_LOSS:
        raise ValueError(
            f"{name} must sum to at least {required}, got {given.sum():.6g}. Weights are w = sigma / m, and "
            "the values that the paper prints as sigma are already w: pass those as weights=, undivided."
        )
    if total < 1 - 1e-12:
        message = f"{name} sum to {given.sum():.6g}; scaled up to sum to {required}"
        warnings.warn(message, stacklevel=3)
    return given / required / (total if total < 1 - 1e-12 else 1.0)
