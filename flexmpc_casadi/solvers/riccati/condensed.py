"""The quick way: a dual active-set method on what is kept from earlier solves. Only compiled code has it.

With the factors of the unconstrained problem, the inputs  u_j = K_j z_j + root_j y_j  turn the cost into
|y|^2 / 2 plus a constant. That is condensing about the optimal feedback, so it suits unstable plants, and
nothing is stored that grows with the horizon squared: a rollout takes y to the rows, and a backward sweep
takes a force on the stages to its gradient in y. This module has those sweeps. The method is in
`native/templates/dual_method.c`.
"""

from __future__ import annotations

import casadi as ca

from ...program.layout import Layout
from ...program.logic import all_of, any_of, either, equal, every, is_finite, largest, not_
from ...program.state import Place, Size, State, Writes, flag, per_mode, per_stage, single
from ...program.statements import Backward, Body, Forward, If, Once, Routine
from ..instance import INPUTS
from ..interface import Budget, Goal, Solution
from ..parameters import ProblemData
from ..problem import Problem
from ..stage import Stage, row_tolerance
from .doubt import is_extreme
from .form import Form, Shape, V, Z
from .lowering import LOWER_UNIT_MATRICES
from .recursion import FACTOR, Factors, Iterate

_MOST_ROUNDS = 100
# It gives up after about twice the work of the interior-point method.
_EFFORT_PER_ITERATION = 40
# With more rows held than this, the interior-point method is quicker.
_MOST_HELD = 192
# Doubles that may be spent on the feedbacks, the normals and the bases.
_FEEDBACK_ROOM, _NORMAL_ROOM, _BASIS_ROOM = 200_000, 500_000, 100_000
# A schedule's length is not part of the structure. At least this many of its phases get a place.
_LEAST_PHASES = 8
# Beside l1 terms, quadratic ones count as at least this share of the least, which keeps y resolved.
_LEAST_CURVATURE = 1e-10
# A smaller pivot, on the problem's scale or beside the largest of its stage, leaves y too coarse.
_LEAST_PIVOT = 1e-10

_ROW_STRIDE = Size("rows at a stage, and at least 1")
_ALL_ROWS = Size("that many for each stage")
_WIDTH = Size("entries of y, padded")
_HELD = Size("rows that can be held and one more, padded")
_HELD_VECTORS, _HELD_COLUMNS = Size("entries of a y for each of them"), Size("entries of S")
_NUMBERS = Size("entries of ProblemData before the bounds")
_PLACES = Size("sequences of modes whose feedback is kept")
_PLACE_MODES, _PLACE_FEEDBACKS = Size("entries of their modes"), Size("entries of their feedbacks")
_NORMALS, _NORMAL_ENTRIES = Size("normals that are kept"), Size("their entries")
_STARTS, _BASIS_ENTRIES = Size("pairs of a place and a cycle's age"), Size("entries of the bases for them")


class ActiveRows(State):
    """Of the last solution, if this method has found it."""

    state = per_stage("1 for a row at its limit, 2 for a soft one beyond it, else 0", _ROW_STRIDE)
    is_guide = flag("any may be other than 0")


class _Task(State, private=True):
    """The instance, with the cost divided by `curvature` and the average as sum_j weight_j x_j' P x_j / 2."""

    is_tried = flag("the method suits it")
    place = single("where the feedback for its modes is kept; 0 for modes that follow no schedule")
    start = single("where the basis for its weights is kept, or -1")
    weighted_inputs = single("the entries of y that the ADC depends on")
    is_affine = flag("y = 0 is not the least cost, even without l1 terms")
    curvature = single("the factor from the unit gain to that of the instance")
    target = single("the bound on the average; inf if there is none")
    tolerance = single("the share by which it may be missed")
    multiplier = single("that of the last solution, or 0")
    multiplier_unit = single("the factor from this method's multiplier to the form's")
    form_multiplier = single("the form's, which factoring overwrites")
    applied = single("the steps since the last solution; -1 if that is no guide")
    deadline = single("the time at which to give up")
    inverse_unit = single("1 / the size of each row", _ROW_STRIDE)


class _Feedback(State, private=True):
    K = per_stage("the optimal feedback", INPUTS, Z)
    K_transposed = per_stage("stored too", Z, INPUTS)
    root = per_stage("root root' = F_uu^-1", INPUTS, INPUTS)
    is_sound = flag("the cost is clearly convex in the inputs")


class _Dynamics(State, private=True):
    """Lowered has them too, but those change with the other methods."""

    G = per_mode("z+ = G v", Z, V)
    G_transposed = per_mode("stored too", V, Z)


class _Sweeps(State, private=True):
    """What the sweeps and the C code hand each other."""

    y = per_stage("the point to roll out", INPUTS)
    z = single("what a sweep carries", Z)
    excess = per_stage("C v - limit", _ROW_STRIDE)
    urgency = per_stage("by how many units a row contradicts its state; -inf if it is absent", _ROW_STRIDE)
    worst = per_stage("the largest of these")
    worst_of_all = single("and of all stages")
    average = single("the ADC's")
    row_force = per_stage("on each row", _ROW_STRIDE)
    force = per_stage("on v", V)
    gradient = per_stage("of that force in y", INPUTS)
    cap = per_stage("the largest dual of each row", _ROW_STRIDE)
    is_whole = flag("the rollout has z_0 and the drift; else it is the response to y alone")
    rounds = single("rollouts so far")
    is_solved = flag("the last is the optimum")
    multiplier = single("the ADC's there")


class _Work(State, private=True):
    """Of one solve. `held_rows.c` states the problem in these terms."""

    y = single("the present point", _WIDTH)
    linear = single("the cost's gradient at y = 0", _WIDTH)
    slope = single("the average's", _WIDTH)
    values = single("the diagonal of its Hessian", _WIDTH)
    stretch = single("(1 + mu values)^-1/2", _WIDTH)
    direction = single("a spare vector", _WIDTH)
    gradient = single("another", _WIDTH)
    normals = single("of the held rows", _HELD_VECTORS)
    ortho = single("Q", _HELD_VECTORS)
    mix = single("S, by columns", _HELD_COLUMNS)
    duals = single("of the held rows", _HELD)
    rates = single("their change along a step", _HELD)
    parts = single("of a vector along Q", _HELD)
    mirror = single("the normal of a reflection of Q", _HELD)
    spare = single("a spare vector", _HELD)
    offsets = single("the excess of all rows at y = 0", _ALL_ROWS)
    last_state = single("ActiveRows.state of the last solution", _ALL_ROWS)


class _Kept(State, private=True):
    """Between solves. A stamp names one feedback, and a tag what an entry was worked out for; 0 is none."""

    numbers = single("those of ProblemData that the rest belongs to", _NUMBERS)
    last_stamp = single("the last one given out")
    stamp_in_use = single("that of _Feedback")
    stamps = single("of each place", _PLACES)
    modes = single("of each place", _PLACE_MODES)
    normal_tags = single("from the stamp and the row", _NORMALS)
    basis_tags = single("the stamp", _STARTS)
    feedback = single("of each place", _PLACE_FEEDBACKS)
    normals = single("the gradients of rows in y", _NORMAL_ENTRIES)
    bases = single("the eigenvalues and eigenvectors of the average's Hessian", _BASIS_ENTRIES)


class _Room:
    """How much the method keeps."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        shape, stages, p = layout.constant(Shape), problem.length + 1, problem.p
        freedom, row_stride = problem.length * p, max(shape.rows, 1)
        width, held = _padded(freedom), min(freedom, _MOST_HELD)
        feedback = stages * p * (2 * shape.nz + p) + 1
        phases = 0 if len(problem.modes) == 1 or problem.varying else max(len(problem.modes), _LEAST_PHASES)
        self.places = 1 + min(phases, _FEEDBACK_ROOM // feedback)
        starts = self.places * problem.length
        normals = max(1, min(self.places * stages * shape.rows, _NORMAL_ROOM // width))
        bases = min(starts * (held + 1) * _padded(held), _BASIS_ROOM) if shape.has_adc else 1
        before_bounds = ProblemData.fields[: ProblemData.fields.index(ProblemData.row_lower)]
        self.sizes = {
            _ROW_STRIDE: row_stride,
            _ALL_ROWS: stages * row_stride,
            _WIDTH: width,
            _HELD: _padded(held + 1),
            _HELD_VECTORS: (held + 1) * width,
            _HELD_COLUMNS: (held + 1) * _padded(held + 1),
            _NUMBERS: sum(layout.size(field) * layout.count(field) for field in before_bounds),
            _PLACES: self.places,
            _PLACE_MODES: self.places * stages,
            _PLACE_FEEDBACKS: self.places * feedback if self.places > 1 else 1,
            _NORMALS: normals,
            _NORMAL_ENTRIES: normals * width,
            _STARTS: starts,
            _BASIS_ENTRIES: bases,
        }
        self.numbers = {
            "STAGE_COUNT": stages,
            "INPUT_COUNT": p,
            "MODE_COUNT": len(problem.modes),
            "ROW_COUNT": shape.rows,
            "ROW_STRIDE": row_stride,
            "SOFT_COUNT": shape.soft,
            "L1_COUNT": shape.l1_rows,
            "MOST_EFFORT": min(_EFFORT_PER_ITERATION * stages * (400 + shape.nv**3 + 20 * shape.rows), 10**9),
            "HAS_ADC": shape.has_adc,
            "FREEDOM": freedom,
            "WIDTH": width,
            "MOST_HELD": held,
            "MOST_ROUNDS": _MOST_ROUNDS,
            "PLACE_COUNT": self.places,
            "NORMAL_COUNT": normals,
            "START_COUNT": starts,
            "BASIS_ROOM": bases,
        }


def condensed(problem: Problem, layout: Layout) -> Body:
    """Statements that may leave the optimum in Iterate, and then set `Solution.converged`."""
    room = layout.constants[_Room] = _Room(problem, layout)
    layout.sizes |= room.sizes
    rollout, weigh = Forward(_roll), [Once(_begin_weighing), Forward(_weigh)]
    calls: dict[str, Body] = {
        "find_feedback": [
            *LOWER_UNIT_MATRICES,
            Once(_begin_feedback),
            Forward(_release_rows),
            *FACTOR,
            Forward(_keep_feedback),
        ],
        "roll": [Once(_begin_rollout), rollout, Once(_begin_review), Forward(_review_rows)],
        "weigh": weigh,
        "respond": [Once(_begin_response), rollout, *weigh],
        "force_rows": [Forward(_force_rows)],
        "force_cost": [*LOWER_UNIT_MATRICES, Forward(_force_cost)],
        "force_signs": [Forward(_force_signs)],
        "pull_back": [Once(_begin_pull_back), Backward(_pull_back)],
        "price_rows": [Forward(_price_rows)],
    }
    templates = ("dense.c", "condensing.c", "held_rows.c", "dual_method.c")
    method = Routine("dual_method", templates, room.numbers, calls, (ActiveRows, _Work, _Kept))
    return [Once(_set_task), If(_Task.is_tried, [method, Once(_take_result)], otherwise=[Once(_forget_rows)])]


def _padded(length: int) -> int:
    return -(-length // 4) * 4


def _set_task(
    stage: Stage, form: Form, room: _Room, goal: Goal, budget: Budget, point: Iterate, task: Writes[_Task]
) -> None:
    problem, data, scaled, shape = stage.problem, stage.data, stage.scaled, form.shape
    least = _LEAST_CURVATURE * ca.fmin(scaled.linear_gain * data.least_linear, 1) if shape.has_l1 else 0
    task.curvature = ca.fmax(scaled.quadratic_gain * data.quadratic_unit, least)
    task.is_affine = form.data.is_affine
    task.applied = either(all_of(goal.warm, goal.applied <= problem.length), goal.applied, -1)
    task.deadline, task.inverse_unit = either(budget.timed, budget.deadline, ca.inf), 1
    if shape.rows:
        task.inverse_unit = 1 / form.data.row_unit
    phase = stage.given.phase if len(problem.modes) > 1 else ca.MX(0)
    task.place = either(phase < room.places, phase, 0)
    is_kept = any_of(len(problem.modes) == 1, task.place > 0)
    task.target, task.multiplier_unit, task.form_multiplier = ca.inf, 0, point.multiplier
    if shape.has_adc:
        factor, age = 2 * goal.adc_scale * scaled.level_gain, data.order - stage.demand.last_step
        task.target, task.tolerance = goal.target / factor, 0.3 * scaled.tightening
        task.multiplier_unit, task.weighted_inputs = task.curvature / factor, data.last_weighted * shape.p
        task.multiplier = ca.fmax(point.multiplier / task.multiplier_unit, 0)
        task.start = either(all_of(is_kept, age < data.order), age * room.places + task.place, -1)
    task.is_tried = all_of(
        goal.wants_cost,
        # What is worked out for modes that may never come again pays only for the rows.
        any_of(is_kept, all_of(shape.rows > 0, equal(point.multiplier, 0))),
        not_(any_of(form.data.is_long, is_extreme(form))),
        task.curvature > 0,
        data.quadratic_unit > 0,
        task.target > 1e-100,
        budget.max_iterations - budget.iterations >= _MOST_ROUNDS,
    )


def _forget_rows(active: Writes[ActiveRows]) -> None:
    active.is_guide = False


def _take_result(
    task: _Task, sweeps: _Sweeps, point: Writes[Iterate], solution: Writes[Solution], budget: Writes[Budget]
) -> None:
    solution.converged, budget.iterations = sweeps.is_solved, budget.iterations + sweeps.rounds
    point.multiplier = either(
        sweeps.is_solved, sweeps.multiplier * task.multiplier_unit, task.form_multiplier
    )


def _begin_feedback(point: Writes[Iterate], feedback: Writes[_Feedback]) -> None:
    point.multiplier, feedback.is_sound = 0, True


def _release_rows(point: Writes[Iterate]) -> None:
    point.barrier = 0


def _keep_feedback(
    problem: Problem,
    place: Place,
    form: Form,
    factors: Factors,
    feedback: Writes[_Feedback],
    dynamics: Writes[_Dynamics],
) -> None:
    has_input, softness = place.index < problem.length, factors.pivot_inverse / form.data.input_unit**2
    feedback.K, feedback.K_transposed = factors.K, factors.K_transposed
    feedback.root = (ca.repmat(ca.sqrt(factors.pivot_inverse), 1, form.shape.p) * factors.L_inverse).T
    is_convex = every(_LEAST_PIVOT * largest(softness) < ca.fmin(softness, 1))
    feedback.is_sound = all_of(
        feedback.is_sound, any_of(not_(has_input), is_convex), is_finite(feedback.root)
    )
    dynamics.G, dynamics.G_transposed = form.G, form.G_transposed


def _begin_rollout(form: Form, sweeps: Writes[_Sweeps]) -> None:
    sweeps.z, sweeps.is_whole = form.data.first_z, True


def _begin_response(sweeps: Writes[_Sweeps]) -> None:
    sweeps.z, sweeps.is_whole = 0, False


def _roll(
    form: Form, feedback: _Feedback, dynamics: _Dynamics, point: Writes[Iterate], sweeps: Writes[_Sweeps]
) -> None:
    nz = form.shape.nz
    u = feedback.K @ sweeps.z + feedback.root @ sweeps.y
    point.v = ca.vertcat(sweeps.z, u)
    # In two parts, so that the first need not wait for u.
    free = dynamics.G[:, :nz] @ sweeps.z + (sweeps.is_whole * form.data.drift if form.shape.can_drift else 0)
    sweeps.z = free + dynamics.G[:, nz:] @ u


def _begin_review(sweeps: Writes[_Sweeps]) -> None:
    sweeps.worst_of_all = 0


def _review_rows(
    form: Form, task: _Task, point: Iterate, active: ActiveRows, sweeps: Writes[_Sweeps]
) -> None:
    if not form.shape.rows:
        return
    data = form.data
    excess = sweeps.excess = form.excess(point.v)
    wrong = either(active.state, ca.fabs(excess), excess)
    if form.shape.soft:
        wrong = either(active.state > 1, -excess, wrong)
    beyond = (wrong - 0.01 * row_tolerance(data.limit, data.row_unit)) * task.inverse_unit
    sweeps.urgency = either(data.mask, beyond, -ca.inf)
    sweeps.worst = ca.mmax(sweeps.urgency)
    sweeps.worst_of_all = ca.fmax(sweeps.worst_of_all, sweeps.worst)


def _begin_weighing(sweeps: Writes[_Sweeps]) -> None:
    sweeps.average = 0


def _weigh(data: ProblemData, form: Form, point: Iterate, sweeps: Writes[_Sweeps]) -> None:
    if form.shape.has_adc:
        x = point.v[: form.shape.n]
        normal = form.data.weight * (data.P @ x)
        sweeps.average += ca.dot(x, normal) / 2
        sweeps.force = ca.vertcat(normal, ca.DM.zeros(form.shape.nv - form.shape.n))


def _force_rows(form: Form, sweeps: Writes[_Sweeps]) -> None:
    if form.shape.rows:
        sweeps.force = form.apply_transposed(sweeps.row_force)


def _force_cost(form: Form, task: _Task, point: Iterate, sweeps: Writes[_Sweeps]) -> None:
    """The gradient of the cost, with the duals of the l1 terms half way, where these exert no force."""
    sweeps.force = form.data.H @ point.v
    if form.shape.has_linear_term:
        sweeps.force += form.data.c * (1 / task.curvature)
    if form.shape.has_l1:
        sweeps.force += form.apply_transposed(either(_is_l1(form.shape), sweeps.cap / 2, 0))


def _force_signs(form: Form, active: Writes[ActiveRows], sweeps: Writes[_Sweeps]) -> None:
    """From there to the end of their range that suits the last rollout. Held ones count from 0."""
    if form.shape.has_l1:
        is_capped = all_of(_is_l1(form.shape), equal(active.state, 0), sweeps.excess > 0)
        active.state = either(is_capped, 2, active.state)
        sweeps.force = form.apply_transposed(either(_is_l1(form.shape), (is_capped - 0.5) * sweeps.cap, 0))


def _is_l1(shape: Shape) -> ca.MX:
    return ca.MX(ca.DM([0] * (shape.rows - shape.l1_rows) + [1] * shape.l1_rows))


def _begin_pull_back(sweeps: Writes[_Sweeps]) -> None:
    sweeps.z = 0


def _pull_back(form: Form, feedback: _Feedback, dynamics: _Dynamics, sweeps: Writes[_Sweeps]) -> None:
    q = sweeps.force + dynamics.G_transposed @ sweeps.z
    sweeps.gradient = feedback.root.T @ form.inputs_of(q)
    sweeps.z = q[: form.shape.nz] + feedback.K_transposed @ form.inputs_of(q)


def _price_rows(form: Form, task: _Task, sweeps: Writes[_Sweeps]) -> None:
    if form.shape.soft:
        sweeps.cap = ca.vertcat(
            ca.inf * ca.DM.ones(form.shape.hard), form.data.penalty * (1 / task.curvature)
        )
