"""From a system to weights with a certificate."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import tee

import numpy as np

from ..errors import DesignError
from ..model.constraint_set import ConstraintSet, ConstraintsLike
from ..model.cost import Cost, cost_of, in_states
from ..model.decrease import AverageDecrease, lyapunov_matrix
from ..model.labels import aligned_with
from ..model.systems import System
from ..model.types import Numbers
from ..model.validation import MAX_HORIZON, Array, as_choice, as_integer, as_positive
from .certificate import Certificate, limit_peaks, why_no_level
from .claim import Claim, examine
from .decrease_ratio import gram
from .free_directions import without_free_directions
from .lmi import LmiSolver, LmiSolverName
from .lqr_loop import lqr_candidate, lqr_decay_rate
from .lyapunov_candidates import (
    DEFAULT_DECAY,
    Candidate,
    bryson_rule,
    common_matrix,
    costs_per_mode,
    definite,
    riccati_candidates,
    stage_weights,
)
from .order_search import MAX_SEARCH_SEQUENCES, SHORT_ORDER, Objective, OrderSearch
from .plant import MAX_PREVIEW, Limits, Plant, as_plant, as_reach, hard_limits
from .stabilisability import require_stabilisable
from .sublevel_set import overshoot
from .switching import Switching, SwitchingName

# A P that lets V overshoot more is used only if no other does better.
_MILD_OVERSHOOT = 1e4
# After a failure, this many longer previews are tried.
_FURTHER_PREVIEWS = 8

Design = tuple[Array, float, Array]


def design_weights(
    system: System,
    order: int | None = None,
    gains: Numbers | None = None,
    epsilon: float | None = None,
    P: Numbers | None = None,
    cost: Cost | Sequence[Cost] | None = None,
    switching: SwitchingName | Switching = "arbitrary",
    *,
    constraints: ConstraintsLike = None,
    decay: float | None = None,
    objective: Objective = "spread",
    solver: LmiSolverName = "clarabel",
    progress: bool = False,
    reach: int | None = None,
    preview: int | None = None,
) -> AverageDecrease:
    """Find an average decrease constraint that can always be met. Its `.certificate` is the proof.

    Parameters
    ----------
    system, gains, switching, constraints, progress, preview
        As for ``certify``. With `gains`, the weights solve the paper's LMI.
    reach
        As for ``certify``, but by default 1000 steps: fewer for a very large system, 0 with `preview`.
    order
        The number of weights. None searches for the smallest.
    epsilon, decay
        At most one of the two. `decay` asks for V(x_k) <= decay**k V(x_0) at the solve instants.
        By default epsilon is half of the margin, at most 5% per step, and with `cost` no more than
        the loop that is optimal for that cost achieves.
    P, cost
        V = x'Px. Without `P`, a `cost` (or one per mode) gives a cost-to-go that suits the plant's
        units. Without either, P = I, unless order and gains are both left open: then a cost-to-go
        takes over if there are constraints, or if |x|^2 proves a poor V.
    objective
        ``"spread"`` puts weight on every step, which bounds the overshoot between solves.
        ``"margin"`` minimises the ratio, which tends to put all weight on the last step.
    solver
        For the LMIs: ``"clarabel"``, or ``"mosek"`` where it is installed and licensed.

    Raises
    ------
    DesignError
        With the eigenvalue that rules weights out, or the best ratio reached and what to try.
        With `preview`, it names the least longer one that would do.
    """
    plant = as_plant(system, switching, gains, preview)
    limits = hard_limits(ConstraintSet(constraints, system), plant.n, plant.p)
    if cost is not None:
        cost = [in_states(cost_of(c, system), system, i) for i, c in enumerate(costs_per_mode(cost, plant))]
    reach = as_reach(reach, plant, limits)
    objective = as_choice(objective, "objective", ("spread", "margin"))
    epsilon, decay = _as_fraction(epsilon, "epsilon"), _as_fraction(decay, "decay")
    if epsilon is not None and decay is not None:
        raise ValueError("give epsilon or decay, not both: 1 - epsilon is decay**order")
    if P is not None:
        P = lyapunov_matrix(aligned_with(AverageDecrease(weights=[1], P=P), system), plant.n)
    if order is not None:
        order = as_integer(order, "order", 1, MAX_HORIZON)
        plant.require_order(order)
    lmi_solver = LmiSolver(solver)
    reduced = without_free_directions(plant, cost if cost and P is None else [Cost(1)], limits)
    cost = cost if reduced.plant is plant else reduced.costs
    stage = stage_weights(cost, reduced.plant)
    require_stabilisable(reduced.plant, decay)

    def attempt(plant: Plant) -> tuple[OrderSearch, Design | None]:
        search = OrderSearch(plant, epsilon, decay, lmi_solver, progress)
        if P is None:
            candidates = _candidates(search, stage, cost, None if reach and cost else reduced.limits, order)
        else:
            candidates = iter([Candidate(P)])
        if cost is not None:
            rate = lqr_decay_rate(plant, cost)
            candidates = (replace(candidate, rate=max(candidate.rate, rate)) for candidate in candidates)
        if order is None:
            return search, _search(search, candidates, objective)
        return search, _at(search, candidates, order, objective)

    search, design = attempt(reduced.plant)
    if design is None:
        raise DesignError(_failure(search, order) + _longer_preview(reduced.plant, order, attempt))
    is_designed = epsilon is None and decay is None and plant.preview is None
    claim = Claim(plant, *design[:2], reduced.lifted(design[2]), limits, reach, is_designed)
    certificate = Certificate(claim, examine(claim, progress, search.path_lyapunov))
    if not certificate.holds:
        raise DesignError(_failure(search, order))
    if reason := why_no_level(certificate):
        where = "at set-points inside the constraints" if limit_peaks(certificate) else "without constraints"
        warnings.warn(f"The weights are certified only {where}, because {reason}", stacklevel=2)
    return certificate.decrease


def default_design(
    plant: Plant, costs: Sequence[Cost], limits: Limits | None, most: int, share: float
) -> Design:
    """What `design_weights` finds for a cost and constraints alone, at an order of at most `most`.

    It requires this `share` of the decay that moderate gains afford.
    """
    reduced = without_free_directions(plant, costs, limits)
    plant, costs, limits = reduced.plant, reduced.costs, reduced.limits
    require_stabilisable(plant, None)
    search = OrderSearch(plant, None, None, LmiSolver("clarabel"), False, most, share)
    rate = lqr_decay_rate(plant, costs)
    shaping = None if as_reach(None, plant, limits) else limits
    candidates = _candidates(search, stage_weights(costs, plant), costs, shaping, None)
    if design := _search(search, (replace(each, rate=max(each.rate, rate)) for each in candidates), "spread"):
        return *design[:2], reduced.lifted(design[2])
    raise DesignError(
        f"No weights of an order up to {search.largest_order} were found for {plant.graph.description}. "
        "A longer horizon, or a schedule for the modes, may have some."
    )


def _candidates(
    search: OrderSearch,
    stage: tuple[Array, Array],
    cost: Cost | Sequence[Cost] | None,
    limits: Limits | None,
    order: int | None,
) -> Iterator[Candidate]:
    """The choices of P, best first, each computed only when the earlier ones have failed.

    With `limits`, they are shaped for a wide level set.
    """
    plant, decay = search.plant, search.decay
    if order is not None and search.epsilon is not None:
        decay = (1 - search.epsilon) ** (1 / order)
    is_free = order is None and plant.gains is None
    has_units = cost is not None or (is_free and limits is not None)
    if has_units and limits is not None:
        stage = bryson_rule(plant, *stage, limits, decay)
    if cost is not None and limits is None and decay is None and search.epsilon is None:
        yield from lqr_candidate(plant, cost, *stage)
    if has_units:
        yield from riccati_candidates(plant, *stage, decay)
    yield Candidate(np.eye(plant.n))
    if is_free and not has_units:
        yield from riccati_candidates(plant, *stage, decay)
    if is_free and len(plant.A) > 1 and (P := common_matrix(plant, search.solver)) is not None:
        yield Candidate(P)
    if is_free and search.path_lyapunov:
        fast = (each for each in search.path_lyapunov if each.rate <= (decay or DEFAULT_DECAY) ** 2)
        if (P := definite(gram(next(fast, search.path_lyapunov[-1]).roots).mean(axis=0))) is not None:
            yield Candidate(P)


def _at(
    search: OrderSearch, candidates: Iterator[Candidate], order: int, objective: Objective
) -> Design | None:
    for candidate in candidates:
        if search.passes(trial := search.attempt(candidate, order)):
            return *search.finish(trial, objective), candidate.P
    return None


def _search(search: OrderSearch, candidates: Iterator[Candidate], objective: Objective) -> Design | None:
    """Try every P at short orders before any at long ones."""
    largest = search.largest_order
    short = min(SHORT_ORDER, largest)
    for choices, orders in zip(tee(candidates), ((1, short), (short + 1, largest)), strict=True):
        designs: list[Design] = []
        for candidate in choices:
            if trial := search.smallest_order(candidate, *orders):
                weights, epsilon = search.finish(trial, objective)
                if objective == "margin" or overshoot(weights, epsilon) <= _MILD_OVERSHOOT:
                    return weights, epsilon, candidate.P
                designs.append((weights, epsilon, candidate.P))
        if designs:
            return min(designs, key=lambda design: overshoot(*design[:2]))
    return None


def _failure(search: OrderSearch, order: int | None) -> str:
    plant = search.plant
    if not search.trials:
        return f"No weights found: the system has more than {MAX_SEARCH_SEQUENCES} modes; give order=1."
    best = min(search.trials, key=lambda trial: trial.decay)
    longest = max(trial.order for trial in search.trials)
    # No order and no P makes up for the lack of a path-dependent Lyapunov function.
    lacks_lyapunov = plant.preview is not None and not search.path_lyapunov
    ways_out = {
        "a larger order, or order=None to search": order is not None and not lacks_lyapunov,
        f"an order above {longest}, where the search stops": order is None and not lacks_lyapunov,
        "a smaller epsilon": search.epsilon is not None and best.ratio < 1,
        "a decay closer to 1": search.decay is not None and best.ratio < 1,
        "a longer preview": plant.preview is not None,
        "omitting gains": plant.gains is not None,
        "switching='schedule' or Switching(min_dwell=, transitions=)": plant.graph.window_count(2)
        > len(plant.graph.modes),
        "another P, or cost= to have one chosen": not lacks_lyapunov,
    }
    known = "" if plant.preview is None else f" with preview={plant.preview}"
    return (
        f"No weights found for {plant.graph.description}{known}: the best ratio is {best.ratio:.7g} at "
        f"order {best.order}, and it must be below {search.required_ratio(best.order):.7g}. "
        f"Try {'; or '.join(way for way, applies in ways_out.items() if applies)}."
    )


def _longer_preview(
    plant: Plant, order: int | None, attempt: Callable[[Plant], tuple[OrderSearch, Design | None]]
) -> str:
    """A sentence on the least preview with which the same request succeeds."""
    if (tried := plant.preview) is None:
        return ""

    def fits(other: Plant) -> bool:
        try:
            other.require_order(order or 1)
        except ValueError:
            return False
        return True

    # All attempts together may take as long as two of the largest size.
    edges_left = 2 * plant.max_edges
    for preview in range(tried + 1, min(tried + _FURTHER_PREVIEWS, order or MAX_PREVIEW) + 1):
        longer = replace(plant, preview=preview)
        if not fits(longer) or (edges_left := edges_left - longer.automaton.edge_count) < 0:
            break
        if attempt(longer)[1] is not None:
            return f" preview={preview} would do."
        tried = preview
    none = f" None are found for any preview up to {tried}"
    if not fits(informed := replace(plant, preview=None)):
        return f"{none}."
    if attempt(informed)[1] is None:
        return f"{none}, nor with all modes of a cycle known."
    return f"{none}, but knowing all modes of a cycle would: omit preview."


def _as_fraction(value: float | None, name: str) -> float | None:
    if value is None:
        return None
    if (number := as_positive(value, name)) >= 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {number:g}")
    return number
