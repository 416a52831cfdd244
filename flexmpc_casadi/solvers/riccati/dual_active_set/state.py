"""What the dual method works on and what it caches, and how much memory that gets."""

from __future__ import annotations

from ....problem.data import ProblemData
from ....problem.problem import Problem
from ....problem.sizes import INPUTS
from ....program.layout import VECTOR, Layout
from ....program.state import Size, State, flag, per_mode, per_stage, single
from ..lq_problem import Shape, V, Z

_OWNER = "solvers.riccati.dual_active_set"

# With a larger working set, the interior-point method is quicker.
MOST_WORKING = 192
# Doubles that may be spent on the feedbacks, the normals and the bases.
_FEEDBACK_CAPACITY, _NORMAL_CAPACITY, _BASIS_CAPACITY = 200_000, 500_000, 100_000
# A schedule's length is not part of the structure. At least this many of its phases get a place.
_LEAST_PHASES = 8


class Capacity:
    """How much the method caches. A *place* holds the feedback for one sequence of modes."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        shape, stages, p = layout.constant(Shape), problem.length + 1, problem.p
        freedom = problem.length * p
        self.stages, self.row_stride, self.width = stages, max(shape.rows, 1), _padded(freedom)
        self.most_working = most = min(freedom, MOST_WORKING)
        # One more, for the candidate.
        self.working = _padded(most + 1)
        self.feedback = stages * p * (2 * shape.nz + p) + 1 + VECTOR * len(Feedback.fields)
        phases = len(problem.modes) if problem.is_lean else max(len(problem.modes), _LEAST_PHASES)
        is_switched = len(problem.modes) > 1 and not problem.varying
        self.places = 1 + min(is_switched * phases, _FEEDBACK_CAPACITY // self.feedback)
        # SuccessorPairs of a place and a cycle's age, each with a basis of its own.
        self.starts = self.places * (1 if problem.is_lean else problem.length)
        tables = 0 if problem.is_lean else self.places * (1 + shape.has_adc)
        self.normals = max(1, min(tables * stages * shape.rows, _NORMAL_CAPACITY // self.width))
        basis = (most + 1) * _padded(most) + shape.nz * (_padded(most) + _padded(shape.nz))
        self.bases = min(self.starts * basis, _BASIS_CAPACITY) if shape.has_adc else 1
        before_bounds = ProblemData.fields[: ProblemData.fields.index(ProblemData.row_lower)]
        self.data = sum(layout.size(field) * layout.count(field) + VECTOR for field in before_bounds)
        self.numbers = {
            "STAGE_COUNT": stages,
            "INPUT_COUNT": p,
            "Z_COUNT": shape.nz,
            "MODE_COUNT": len(problem.modes),
            "ROW_COUNT": shape.rows,
            "ROW_STRIDE": self.row_stride,
            "SOFT_COUNT": shape.soft,
            "L1_COUNT": shape.l1_rows,
            "HAS_ADC": shape.has_adc,
            "MODES_ARE_GUESSED": problem.has_limited_preview,
            "FREEDOM": freedom,
            "WIDTH": self.width,
            "MOST_WORKING": most,
            "PLACE_COUNT": self.places,
            "NORMAL_COUNT": self.normals,
            "START_COUNT": self.starts,
            "BASIS_CAPACITY": self.bases,
        }


ROW_STRIDE = Size(Capacity, lambda capacity: capacity.row_stride)
_STAGES = Size(Capacity, lambda capacity: capacity.stages)
_WIDTH = Size(Capacity, lambda capacity: capacity.width)
_WORKING = Size(Capacity, lambda capacity: capacity.working)
_COLUMNS = Size(Capacity, lambda capacity: capacity.most_working + 1)
_PLACES = Size(Capacity, lambda capacity: capacity.places)
_NORMALS = Size(Capacity, lambda capacity: capacity.normals)


class ActiveRows(State, owner=_OWNER):
    """Of the last solution, if this method has found it."""

    state = per_stage("1 for a row at its limit, 2 for a soft one beyond it, else 0", ROW_STRIDE)
    is_guide = flag("any may be other than 0")
    are_known = flag("it has")


class Condensed(State, owner=_OWNER, private=True):
    """The instance, with the cost divided by `curvature` and the average as sum_j weight_j x_j' P x_j / 2."""

    age = single("that of the cycle, which its weights depend on; -1 if they are of no cycle")
    weighted_inputs = single("the entries of y that the ADC depends on")
    is_affine = flag("y = 0 is not the least cost, even without l1 terms")
    curvature = single("the factor from the unit gain to that of the instance")
    is_lifted = flag("that is more than the instance has, for the sake of l1 terms")
    target = single("the bound on the average; inf if there is none")
    tolerance = single("the share by which it may be missed")
    multiplier = single("that of the last solution, or 0")
    multiplier_unit = single("the factor from this method's multiplier to the LQ problem's")
    lq_multiplier = single("the LQ problem's, which factoring overwrites")
    applied = single("the steps since the last solution; -1 if that is no guide")
    deadline = single("the time at which to give up")
    inverse_unit = single("1 / the size of each row", ROW_STRIDE)


class Feedback(State, owner=_OWNER):
    K = per_stage("the optimal feedback", INPUTS, Z)
    K_transposed = per_stage("stored too", Z, INPUTS)
    root = per_stage("root root' = F_uu^-1", INPUTS, INPUTS)
    is_sound = flag("the cost is clearly convex in the inputs")


class Dynamics(State, owner=_OWNER):
    """LqData has them too, but those change with the other methods."""

    G = per_mode("z+ = G v", Z, V)
    G_transposed = per_mode("stored too", V, Z)


class Sweeps(State, owner=_OWNER, private=True):
    """What the sweeps and the C code hand each other."""

    y = per_stage("the point to roll out", INPUTS)
    z = single("what a sweep carries", Z)
    excess = per_stage("C v - limit", ROW_STRIDE)
    urgency = per_stage("by how many units a row contradicts its state; -inf if it is absent", ROW_STRIDE)
    worst = per_stage("the largest of these")
    worst_of_all = single("and of all stages")
    average = single("the ADC's")
    row_force = per_stage("on each row", ROW_STRIDE)
    force = per_stage("on v", V)
    gradient = per_stage("of that force in y", INPUTS)
    cap = per_stage("the largest dual of each row", ROW_STRIDE)
    is_whole = flag("the rollout has z_0 and the affine term; else it is the response to y alone")
    rounds = single("rollouts so far")
    is_solved = flag("the last is the optimum")
    multiplier = single("the ADC's there")


class Work(State, owner=_OWNER, private=True):
    """Of one solve. `working_set.c` states the problem in these terms."""

    place = single("where the feedback for its modes is cached")
    y = single("the present point", _WIDTH)
    rolled = single("that of the last rollout", _WIDTH)
    linear = single("the cost's gradient at y = 0", _WIDTH)
    slope = single("the average's", _WIDTH)
    values = single("the diagonal of its Hessian", _WIDTH)
    stretch = single("(1 + mu values)^-1/2", _WIDTH)
    direction = single("a spare vector", _WIDTH)
    gradient = single("another", _WIDTH)
    normals = single("of the working set", _WIDTH, _COLUMNS)
    ortho = single("Q", _WIDTH, _COLUMNS)
    mix = single("S, by columns", _WORKING, _COLUMNS)
    duals = single("of the working set", _WORKING)
    rates = single("their change along a step", _WORKING)
    parts = single("of a vector along Q", _WORKING)
    mirror = single("the normal of a reflection of Q", _WORKING)
    spare = single("a spare vector", _WORKING)
    offsets = single("the excess at y = 0 of the rows that have been candidates", ROW_STRIDE, _STAGES)
    last_state = single("ActiveRows.state of the last solution", ROW_STRIDE, _STAGES)


class FactorCache(State, owner=_OWNER, private=True):
    """Between solves. A stamp names one feedback, and a tag what an entry was worked out for; 0 is none."""

    numbers = single(
        "those of ProblemData that the rest belongs to", Size(Capacity, lambda capacity: capacity.data)
    )
    last_stamp = single("the last one given out")
    stamp_in_use = single("that of Feedback")
    stamps = single("of each place", _PLACES)
    modes = single("of each place", _STAGES, _PLACES)
    normal_tags = single("from the stamp, the row and the basis", _NORMALS)
    basis_tags = single("the stamp", Size(Capacity, lambda capacity: capacity.starts))
    feedback = single(
        "of each place",
        Size(Capacity, lambda capacity: capacity.places * capacity.feedback if capacity.places > 1 else 1),
    )
    normals = single("the gradients of rows in y", _WIDTH, _NORMALS)
    bases = single(
        "the average in the eigenvectors of its Hessian", Size(Capacity, lambda capacity: capacity.bases)
    )


def _padded(length: int) -> int:
    return -(-length // 4) * 4
