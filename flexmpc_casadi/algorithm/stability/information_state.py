"""With a limited preview: which node of the certificate's automaton the controller is at, and its guess.

Each sample reveals a mode, which leads to the next node. If the switching class forbids it, the controller
forgets the past. The guess is then checked against the class too, so that the certificate covers the plan.
"""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.problem import Problem
from ...problem.sizes import ALL_DISTURBANCES, STATES
from ...program.flow import at, forward, procedure, without_derivatives
from ...program.logic import all_of, any_of, cases, either, equal, largest, not_, total
from ...program.state import Place, Size, State, Writes, flag, single
from ..arguments import NO_GUESS, Arguments, is_mode
from ..outcome import Outcome
from ..playback import APPLIED, Playback

_TRANSITIONS = Size(Problem, lambda problem: problem.most_transitions)
_LABEL = Size(Problem, lambda problem: max(problem.preview or 0, 1))
_MODE_STATES = Size(Problem, lambda problem: problem.n * len(problem.modes))
_MOVERS = Size(
    Problem, lambda problem: problem.n + problem.p + problem.system.n_disturbances + problem.n_integrating
)
_POSSIBLE_MODES = Size(Problem, lambda problem: 1 if problem.preview else len(problem.modes))

# A state this near to where the last input may have led, beside the motion, is no coincidence.
_EVIDENT = 1e-6


class Transitions(State):
    """Set from Python by `preview_values`. Nodes count from 1, and 0 knows nothing of the past."""

    source = single("the node that each leaves; -1 for padding", _TRANSITIONS)
    target = single("the node that it leads to", _TRANSITIONS)
    seen = single("the known modes after it; with preview 0, the last one", _TRANSITIONS, _LABEL)
    key = single("source * modes + the mode that it reveals", _TRANSITIONS)
    default_source = single(
        "`source` if no transition from there reveals a lower mode, else -1", _TRANSITIONS
    )
    moves = single(
        "from (x, u, disturbances) to the change of x in each mode; with a preview, the least change",
        _MODE_STATES,
        _MOVERS,
    )


class LastSample(State):
    """What the last sample leaves to the next. Zeros are a fresh start."""

    node = single("its node; 0 unless it has had an input")
    is_sure = flag("that input came from `step`; one from `solve` may never have been applied")
    state = single("its state", STATES)
    successors = single("the states that its input can lead to", STATES, _POSSIBLE_MODES)


class InformationState(State):
    """At this sample."""

    node = single("the present node")
    has_past = flag("it follows the last sample")
    is_unexpected = flag("the switching class rules out what has been revealed")
    is_unknown = flag("no node has the present mode")
    predicted = single("the state, as the last input and its true mode explain it", STATES)
    all_disturbances = single("the measured and the integrating ones", ALL_DISTURBANCES)


class _Walk(State, private=True):
    is_sound = flag("the last mode is one of the system's, or is not needed")
    node = single("after the stages so far")
    mode = single("of the stage before")


@procedure
def update_information(
    in_loop: bool,
    problem: Problem,
    data: ProblemData,
    call: Arguments,
    past: LastSample,
    information: Writes[InformationState],
    walk: Writes[_Walk],
) -> None:
    """Fill InformationState and `Arguments.assumed_mode`, once for each sample."""

    def surplus(successor: ca.MX, share: float) -> ca.MX:
        """By how much more than this share of the motion the state misses it."""
        miss, motion = (largest(ca.fabs(x - successor) / data.state_unit) for x in (call.state, past.state))
        return either(past.node > 0, miss - share * motion, ca.inf)

    with without_derivatives():
        walk.mode = 0 if problem.preview else either(is_mode(problem, call.played), call.played, 0)
        d, predicted = at(Arguments.d, 0), at(LastSample.successors, walk.mode)
        information.all_disturbances = ca.vertcat(
            either(call.has_d, d, 0) if d.numel() else d, call.integrating
        )
        information.predicted = predicted

        information.has_past, walk.is_sound = surplus(predicted, APPLIED) <= 0, True
        is_sure = all_of(in_loop, past.node > 0, past.is_sure)
        if not problem.preview:
            # A loop that never tells its modes would start a cycle at every sample, and finish none.
            is_looping = any_of(is_sure, *(surplus(x, _EVIDENT) < 0 for x in ca.horzsplit(past.successors)))
            is_told = is_mode(problem, call.played)
            information.has_past = all_of(information.has_past, is_told)
            walk.is_sound = any_of(is_told, all_of(equal(call.last_mode, 0), not_(is_looping)))
        information.has_past = any_of(is_sure, information.has_past)
        _find_node()
        forward(_walk_along_guess)


@procedure
def remember_sample(
    in_loop: bool,
    problem: Problem,
    call: Arguments,
    playback: Playback,
    table: Transitions,
    information: InformationState,
    past: Writes[LastSample],
) -> None:
    """Fill LastSample, once the sample has its input."""
    with without_derivatives():
        past.node, past.state, past.is_sure = information.node, call.state, in_loop
        if problem.preview:
            past.successors = at(Outcome.states, 1)
        else:
            changes = table.moves @ ca.vertcat(call.state, playback.last_input, information.all_disturbances)
            past.successors = ca.repmat(call.state, 1, len(problem.modes)) + ca.reshape(
                changes, problem.n, -1
            )


@procedure
def _find_node(
    problem: Problem,
    call: Arguments,
    table: Transitions,
    past: Writes[LastSample],
    information: Writes[InformationState],
    walk: Writes[_Walk],
) -> None:
    seen = [call.mode[j] for j in range(problem.preview)] if problem.preview else [call.played]
    agrees, agreement = ca.MX(1), ca.MX(0)
    for j, mode in enumerate(seen):
        agrees *= equal(table.seen[:, j], mode)
        agreement += agrees
    following = ca.dot(
        agrees * equal(table.source, either(information.has_past, past.node, -2)), table.target
    )
    # Without a past, the start that agrees longest. Of several such the first is taken, and else node 1.
    agreement *= equal(table.source, 0)
    longest = ca.mmax(agreement)
    start = -ca.mmax(either(equal(agreement, longest), -table.target, -ca.inf))
    information.node = walk.node = cases((following > 0, following), (longest > 0, start), otherwise=1)

    has_news = True if problem.preview else call.last_mode > 0
    is_expected = either(information.has_past, following > 0, equal(longest, len(seen)))
    information.is_unexpected = all_of(has_news, not_(is_expected))
    information.is_unknown = equal(longest, 0) if problem.preview else False
    # A sample that ends without an input breaks the chain. One that only lacks its last mode can be repeated.
    past.node = either(walk.is_sound, 0, past.node)


def _walk_along_guess(
    problem: Problem,
    place: Place,
    table: Transitions,
    call: Writes[Arguments],
    walk: Writes[_Walk],
) -> None:
    """Where the class forbids the guessed mode, the lowest that it allows stands in."""
    is_guess, count = place.index >= (problem.preview or 0), len(problem.modes)
    wanted = either(all_of(is_guess, equal(call.mode, NO_GUESS)), walk.mode, call.mode)
    following = ca.dot(equal(table.key, walk.node * count + wanted), table.target)
    default = equal(table.default_source, walk.node)
    is_replaced = all_of(is_guess, is_mode(problem, wanted), equal(following, 0))
    walk.mode = either(is_replaced, total(default * table.key) - walk.node * count, wanted)
    walk.node = cases(
        (is_replaced, ca.dot(default, table.target)), (is_guess, following), otherwise=walk.node
    )
    call.assumed_mode = either(walk.is_sound, walk.mode, -1)
