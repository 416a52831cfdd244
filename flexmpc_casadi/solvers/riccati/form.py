"""The problem in the form that the Riccati solver works on.

    minimise    sum_j  v_j' H_j v_j / 2 + c_j' v_j + penalty_j' max(0, soft rows - limit)
    subject to  z_{j+1} = G_j v_j + drift_j,    hard rows <= limit,
                sum_j weight_j z_j' W z_j / 2 <= target

v = (z, u). z is x, or (x, previous u) if the input's change matters. An l1 term is a soft row,
since w |y| = -w y + 2 w max(0, y). A row that is absent at a stage is masked: it reads 0 <= 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from ...model.rows import LinearRows
from ...program.algebra import stack
from ...program.state import Bundle, Size, State, flag, per_stage, single
from ..instance import INPUTS
from ..problem import Problem
from ..stage import part

Z = Size("entries of z")
V = Size("entries of v")
ROWS = Size("rows at a stage, the hard ones first")
PAIRS = Size("pairs of a slack and a dual at a stage: one per hard row, two per soft one")
_SOFT_ROWS = Size("soft rows at a stage")
_GENERAL_ROWS = Size("rows that bound more than one entry of v")
_Z_IF_STAGED, _Z_IF_SHARED = Size("entries of z, or 0 if G is shared"), Size("0, or those if it is")
_Z_IF_DRIFT = Size("entries of z if there can be a drift, else 0")
_V_IF_LINEAR = Size("entries of v if the cost can have a linear term, else 0")


class Lowered(State, owner="solvers.riccati.lowering"):
    """The numbers of the form, for one instance and one goal."""

    first_z = single("z_0", Z)
    G = per_stage("the dynamics, if they differ between stages", _Z_IF_STAGED, V)
    G_transposed = per_stage("stored too, since products by columns are faster", V, _Z_IF_STAGED)
    shared_G = single("the dynamics, if they do not", _Z_IF_SHARED, V)
    shared_G_transposed = single("stored too", V, _Z_IF_SHARED)
    drift = per_stage("added to the next z", _Z_IF_DRIFT)
    is_affine = flag("there is a drift, or a linear term other than those of l1 terms")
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
    total_pull = single("the cost of one unit of each state under the pull, over all stages")
    soft_price = single("the price of violating a soft constraint")
    is_price_capped = flag("it is less than the user's")
    penalty = per_stage("the prices of the soft rows", _SOFT_ROWS)
    pair_count = single("the pairs of a slack and a dual at all stages, and the ADC's")
    is_long = flag("the horizon is one of those that lead into the level")
    row_unit = single("a typical size of each row", ROWS)
    input_unit = single("a typical size of each input", INPUTS)


@dataclass(frozen=True)
class Block:
    """Consecutive rows: `side` times x, u, or some rows of the matrix `general`. An l1 term has no `rows`."""

    source: str
    span: slice
    side: int
    rows: LinearRows | None

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)

    @property
    def is_soft(self) -> bool:
        return self.rows is None or self.rows.soft


class Shape:
    """The sizes of the form, and the order of its rows."""

    def __init__(self, problem: Problem, is_scalar_code: bool) -> None:
        self.is_scalar_code = is_scalar_code
        n, p = self.n, self.p = problem.n, problem.p
        self.nz = n + p * problem.has_rate
        self.nv = self.nz + p
        self.has_adc, self.can_drift = problem.decrease is not None, problem.can_drift or problem.has_rate
        self.shares_G = len(problem.modes) == 1 and not is_scalar_code
        self.general = [r for r in problem.rows if r.matrix is not None or r.signal == "du"]
        self.source_sizes = {"x": n, "u": p, "general": sum(r.upper.size for r in self.general)}

        blocks, used = [], 0
        for rows in problem.rows:
            is_general = rows.matrix is not None or rows.signal == "du"
            source, start = ("general", used) if is_general else (rows.signal, 0)
            used += rows.upper.size * is_general
            for side in (1,) if rows.lower is None else (1, -1):
                blocks.append(Block(source, slice(start, start + rows.upper.size), side, rows))
        terms = [signal for signal, term in (("x", "state_l1"), ("u", "input_l1")) if problem.has_term(term)]
        blocks += [Block(signal, slice(0, self.source_sizes[signal]), 1, None) for signal in terms]
        self.blocks = sorted(blocks, key=lambda block: block.is_soft)
        self.has_l1, self.l1_rows = bool(terms), sum(self.source_sizes[signal] for signal in terms)
        self.has_linear_term = self.has_l1 or problem.has_term("output")
        self.rows = sum(block.size for block in blocks)
        self.soft = sum(block.size for block in blocks if block.is_soft)
        self.hard = self.rows - self.soft

    def sizes(self) -> dict[Size, int]:
        return {
            Z: self.nz,
            V: self.nv,
            ROWS: self.rows,
            PAIRS: self.rows + self.soft,
            _SOFT_ROWS: self.soft,
            _GENERAL_ROWS: self.source_sizes["general"],
            _Z_IF_STAGED: self.nz * (not self.shares_G),
            _Z_IF_SHARED: self.nz * self.shares_G,
            _Z_IF_DRIFT: self.nz * self.can_drift,
            _V_IF_LINEAR: self.nv * self.has_linear_term,
        }


@dataclass(frozen=True)
class Form(Bundle):
    """The form as one stage sees it, with C for its rows."""

    shape: Shape
    data: Lowered

    @property
    def G(self) -> ca.MX:
        return self.data.shared_G if self.shape.shares_G else self.data.G

    @property
    def G_transposed(self) -> ca.MX:
        return self.data.shared_G_transposed if self.shape.shares_G else self.data.G_transposed

    def apply(self, v: ca.MX) -> ca.MX:
        """C v."""
        shape = self.shape
        sources = {"x": v[: shape.n], "u": self.inputs_of(v), "general": self.data.general @ v}
        return self.data.mask * stack(
            [block.side * sources[block.source][block.span] for block in shape.blocks]
        )

    def excess(self, v: ca.MX) -> ca.MX:
        """C v - limit."""
        return self.apply(v) - self.data.limit

    def apply_transposed(self, duals: ca.MX) -> ca.MX:
        """C' duals."""
        direct, general = self._gather(self.data.mask * duals, signed=True)
        return direct + self.data.general_transposed @ general if general.numel() else direct

    def gram(self, weights: ca.MX) -> ca.MX:
        """C' diag(weights) C."""
        if not self.shape.rows:
            return ca.MX(0)
        direct, general = self._gather(self.data.mask * weights, signed=False)
        gram = ca.densify(ca.diag(direct))
        if general.numel():
            gram += self.data.general_transposed @ (ca.repmat(general, 1, self.shape.nv) * self.data.general)
        return gram

    def average_term(self, v: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The stage's share of the ADC's average, and its gradient in z."""
        z = v[: self.shape.nz]
        normal = self.data.weight * (self.data.W @ z)
        return ca.dot(z, normal) / 2, normal

    def of_hard(self, per_row: ca.MX) -> ca.MX:
        """The entries of the hard rows."""
        return part(per_row, slice(0, self.shape.hard))

    def of_soft(self, per_row: ca.MX) -> ca.MX:
        """The entries of the soft rows."""
        return part(per_row, slice(self.shape.hard, self.shape.rows))

    def inputs_of(self, v: ca.MX) -> ca.MX:
        return v[self.shape.nz :]

    def pad(self, z_part: ca.MX) -> ca.MX:
        """A vector over z as one over v."""
        return ca.vertcat(z_part, ca.DM.zeros(self.shape.p))

    def _gather(self, values: ca.MX, signed: bool) -> tuple[ca.MX, ca.MX]:
        """Sum the rows' values by what they bound: the entries of v, and the rows of `general`."""
        shape, start = self.shape, 0
        sums: dict[tuple[str, int], ca.MX] = {}
        for block in shape.blocks:
            key, own = (block.source, block.span.start), values[start : start + block.size]
            sums[key] = sums.get(key, 0) + (block.side * own if signed else own)
            start += block.size
        x, u = (sums.get((source, 0), ca.MX.zeros(shape.source_sizes[source])) for source in "xu")
        general = [sums[key] for key in sorted(sums) if key[0] == "general"]
        return ca.vertcat(x, ca.DM.zeros(shape.nz - shape.n), u), stack(general)
