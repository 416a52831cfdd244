"""The problem as the Riccati solver sees it: linear-quadratic, with rows and one quadratic constraint.

    minimise    sum_j  v_j' H_j v_j / 2 + c_j' v_j + penalty_j' max(0, soft rows - limit)
    subject to  z_{j+1} = G_j v_j + affine_term_j,    hard rows <= limit,
                sum_j weight_j z_j' W z_j / 2 <= target

v = (z, u). z is x, or (x, previous u) if the input's change matters. An l1 term is a soft row,
since w |y| = -w y + 2 w max(0, y). A row that is absent at a stage is masked: it reads 0 <= 1.

A *local* model is the SQP's subproblem about a point, and v is the step from there. Its average has a
constant and a linear term too. It is always feasible, since all but the bounds on u are elastic: the rows and
the ADC may be violated at a penalty.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

import casadi as ca

from ...model.rows import LinearRows
from ...problem.constraint_functions import FunctionRows
from ...problem.problem import Problem
from ...problem.sizes import INPUTS
from ...problem.stage import part, row_tolerance
from ...program.algebra import stack
from ...program.state import Bundle, Size, State, flag, per_stage, single
from ..interface import Goal


@dataclass(frozen=True)
class Block:
    """Consecutive rows: `side` times x, u, or some rows of `general` or `slopes`.

    They come from linear `rows`, from a `function`, or with neither from an l1 term.
    """

    source: str
    span: slice
    side: int
    rows: LinearRows | None
    function: FunctionRows | None = None
    is_elastic: bool = False

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)

    @property
    def is_soft(self) -> bool:
        return self.is_elastic or self.rows is None or self.rows.soft


class Shape:
    """The sizes of the LQ problem, and the order of its rows."""

    def __init__(self, problem: Problem, is_scalar_code: bool) -> None:
        self.is_scalar_code, self.is_local = is_scalar_code, not problem.is_convex
        # What a factorisation adds to the user's count of iterations. That of an SQP counts its own.
        self.iteration_count = int(not self.is_local)
        n, p = self.n, self.p = problem.n, problem.p
        self.nz = n + p * problem.has_rate
        self.nv = self.nz + p
        self.has_adc = problem.decrease is not None and not problem.has_limited_preview
        self.has_own_V = problem.V is not None
        self.has_affine_term = problem.has_affine_term or problem.has_rate or self.is_local
        self.shares_G = len(problem.modes) == 1 and not (is_scalar_code or self.is_local)
        self.general = [r for r in problem.rows if r.matrix is not None or r.signal == "du"]
        self.source_sizes = {"x": n, "u": p, "general": sum(r.upper.size for r in self.general)}

        blocks, used = [], 0
        for rows in problem.rows:
            is_general = rows.matrix is not None or rows.signal == "du"
            source, start = ("general", used) if is_general else (rows.signal, 0)
            used += rows.upper.size * is_general
            span = slice(start, start + rows.upper.size)
            is_elastic = self.is_local and not (rows.soft or rows is problem.input_box)
            for side in (1,) if rows.lower is None else (1, -1):
                blocks.append(Block(source, span, side, rows, is_elastic=is_elastic))
        end = 0
        for function in problem.function_rows:
            start, end = end, end + function.function.numel_out(0)
            blocks.append(Block("function", slice(start, end), 1, None, function, is_elastic=True))
        self.source_sizes["function"] = end
        terms = [signal for signal, term in (("x", "state_l1"), ("u", "input_l1")) if problem.has_term(term)]
        blocks += [Block(signal, slice(0, self.source_sizes[signal]), 1, None) for signal in terms]
        self.blocks = sorted(blocks, key=lambda block: block.is_soft)
        self.has_l1, self.l1_rows = bool(terms), sum(self.source_sizes[signal] for signal in terms)
        self.has_linear_term = self.has_l1 or problem.has_term("output") or self.is_local
        self.rows = sum(block.size for block in blocks)
        self.soft = sum(block.size for block in blocks if block.is_soft)
        self.hard = self.rows - self.soft


Z = Size(Shape, lambda shape: shape.nz)
V = Size(Shape, lambda shape: shape.nv)
# At one stage. The hard rows come first; each has one pair of a slack and a dual, and each soft row has two.
ROWS = Size(Shape, lambda shape: shape.rows)
PAIRS = Size(Shape, lambda shape: shape.rows + shape.soft)
_SOFT_ROWS = Size(Shape, lambda shape: shape.soft)
_GENERAL_ROWS = Size(Shape, lambda shape: shape.source_sizes["general"])
_FUNCTION_ROWS = Size(Shape, lambda shape: shape.source_sizes["function"])
_Z_IF_STAGED = Size(Shape, lambda shape: shape.nz * (not shape.shares_G))
_Z_IF_SHARED = Size(Shape, lambda shape: shape.nz * shape.shares_G)
_Z_IF_AFFINE = Size(Shape, lambda shape: shape.nz * shape.has_affine_term)
_Z_IF_LOCAL_ADC = Size(Shape, lambda shape: shape.nz * (shape.is_local and shape.has_adc))
_Z_IF_OWN_V = Size(Shape, lambda shape: shape.nz * shape.has_own_V)
_V_IF_LINEAR = Size(Shape, lambda shape: shape.nv * shape.has_linear_term)


class LqData(State, owner="solvers.riccati"):
    """The numbers, for one instance and one goal."""

    first_z = single("z_0", Z)
    G = per_stage("the dynamics, if they differ between stages", _Z_IF_STAGED, V)
    G_transposed = per_stage("stored too, since products by columns are faster", V, _Z_IF_STAGED)
    shared_G = single("the dynamics, if they do not", _Z_IF_SHARED, V)
    shared_G_transposed = single("stored too", V, _Z_IF_SHARED)
    affine_term = per_stage("added to the next z", _Z_IF_AFFINE)
    is_affine = flag("there is an affine term, or a linear term other than those of l1 terms")
    gain = single("the factor on the user's weights in H")
    H = per_stage("the cost's Hessian", V, V)
    c = per_stage("the cost's linear term", _V_IF_LINEAR)
    constrained = flag("the ADC is a constraint; if not, it is absent or the objective")
    W = single("the Hessian of V", Z, Z)
    weight = per_stage("the stage's weight in the ADC")
    general = single("the rows that bound more than one entry of v", _GENERAL_ROWS, V)
    general_transposed = single("stored too", V, _GENERAL_ROWS)
    mask = per_stage("1 for the rows that the stage has", ROWS)
    limit = per_stage("the rows' bounds", ROWS)
    fineness = single("1, or less where weights lie so far below the largest that they would pass for zero")
    zero_objective = single("an objective below this counts as zero")
    linear_cost_size = single("the cost of one unit of each state under the linear term, over all stages")
    soft_penalty = single("the penalty weight of soft constraints")
    is_penalty_capped = flag("it is less than the user's")
    penalty = per_stage("the penalty weights of the soft rows", _SOFT_ROWS)
    pair_count = single("the pairs of a slack and a dual at all stages, and the ADC's")
    length = single("of the horizon")
    is_long = flag("the horizon is one of those that lead into the terminal set")
    row_unit = single("a typical size of each row", ROWS)
    input_unit = single("a typical size of each input", INPUTS)


class LocalData(State, owner="solvers.riccati.sqp"):
    """What only a local model has."""

    slopes = per_stage("of the user's constraint functions", _FUNCTION_ROWS, V)
    share = per_stage("the stage's part of the average at the point")
    normal = per_stage("its gradient in z", _Z_IF_LOCAL_ADC)
    W = per_stage("a convex Hessian of the user's V", _Z_IF_OWN_V, _Z_IF_OWN_V)
    adc_penalty = single("the weight of the ADC's violation, which its multiplier cannot exceed")
    may_be_indefinite = flag("H holds curvature of either sign, so a negative pivot is no rounding")


@dataclass(frozen=True)
class LqProblem(Bundle):
    """The LQ problem as one stage sees it, with C for its rows."""

    shape: Shape
    goal: Goal
    data: LqData
    local: LocalData

    @property
    def G(self) -> ca.MX:
        return self.data.shared_G if self.shape.shares_G else self.data.G

    @property
    def G_transposed(self) -> ca.MX:
        return self.data.shared_G_transposed if self.shape.shares_G else self.data.G_transposed

    @property
    def W(self) -> ca.MX:
        return self.local.W if self.shape.has_own_V else self.data.W

    @property
    def is_elastic(self) -> ca.MX:
        """1 for the rows that are hard in the problem, and have a penalty only in the local model."""
        return stack([ca.MX(ca.DM.ones(block.size) * block.is_elastic) for block in self.shape.blocks])

    @property
    def tolerance(self) -> ca.MX:
        """Of each row in an active-set method: well within the check's."""
        return 0.01 * row_tolerance(self.data.limit, self.data.row_unit)

    def cost_gradient(self, v: ca.MX) -> ca.MX:
        return self.data.H @ v + (self.data.c if self.shape.has_linear_term else 0)

    def apply(self, v: ca.MX, functions: ca.MX | None = None) -> ca.MX:
        """C v, or that with these values in the rows of the user's functions."""
        shape = self.shape
        sources = {"x": v[: shape.n], "u": self.inputs_of(v), "general": self.data.general @ v}
        sources["function"] = self.local.slopes @ v if functions is None else functions
        return self.data.mask * stack(
            [block.side * sources[block.source][block.span] for block in shape.blocks]
        )

    def excess(self, v: ca.MX) -> ca.MX:
        """C v - limit."""
        return self.apply(v) - self.data.limit

    def apply_transposed(self, duals: ca.MX) -> ca.MX:
        """C' duals."""
        product, others = self._gather(self.data.mask * duals, signed=True)
        for values, _, transposed in others:
            product += transposed @ values
        return product

    def gram(self, weights: ca.MX) -> ca.MX:
        """C' diag(weights) C."""
        if not self.shape.rows:
            return ca.MX(0)
        direct, others = self._gather(self.data.mask * weights, signed=False)
        gram = ca.densify(ca.diag(direct))
        for values, matrix, transposed in others:
            gram += transposed @ (ca.repmat(values, 1, self.shape.nv) * matrix)
        return gram

    def average_term(self, v: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The stage's share of the ADC's average, and its gradient in z."""
        share, normal = self.quadratic_term(v)
        if self.shape.is_local:
            share += self.local.share + ca.dot(self.local.normal, v[: self.shape.nz])
            normal += self.local.normal
        return share, normal

    def quadratic_term(self, v: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The same of its quadratic part alone."""
        z = v[: self.shape.nz]
        normal = self.data.weight * (self.W @ z)
        return ca.dot(z, normal) / 2, normal

    def of_hard(self, per_row: ca.MX) -> ca.MX:
        """The entries of the hard rows."""
        return part(per_row, slice(0, self.shape.hard))

    def of_soft(self, per_row: ca.MX) -> ca.MX:
        """The entries of the soft rows."""
        return part(per_row, slice(self.shape.hard, self.shape.rows))

    def of_functions(self, per_row: ca.MX) -> ca.MX:
        """The part that belongs to the user's constraint functions."""
        ends = accumulate(block.size for block in self.shape.blocks)
        blocks = zip(self.shape.blocks, ends, strict=True)
        return stack([per_row[end - block.size : end] for block, end in blocks if block.function])

    def inputs_of(self, v: ca.MX) -> ca.MX:
        return v[self.shape.nz :]

    def pad(self, z_part: ca.MX) -> ca.MX:
        """A vector over z as one over v."""
        return ca.vertcat(z_part, ca.DM.zeros(self.shape.p))

    def _gather(self, values: ca.MX, signed: bool) -> tuple[ca.MX, list[tuple[ca.MX, ca.MX, ca.MX]]]:
        """Sum the rows' values by what they bound: the entries of v, and the rows of each matrix.

        The second come with that matrix and its transpose.
        """
        shape, start = self.shape, 0
        sums: dict[tuple[str, int], ca.MX] = {}
        for block in shape.blocks:
            key, own = (block.source, block.span.start), values[start : start + block.size]
            sums[key] = sums.get(key, 0) + (block.side * own if signed else own)
            start += block.size
        x, u = (sums.get((source, 0), ca.MX.zeros(shape.source_sizes[source])) for source in "xu")
        matrices = {
            "general": (self.data.general, self.data.general_transposed),
            "function": (self.local.slopes, self.local.slopes.T),
        }
        others = [
            (stack([sums[key] for key in sorted(sums) if key[0] == source]), *pair)
            for source, pair in matrices.items()
            if shape.source_sizes[source]
        ]
        return ca.vertcat(x, ca.DM.zeros(shape.nz - shape.n), u), others
