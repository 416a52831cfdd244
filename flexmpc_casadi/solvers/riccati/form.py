"""The problem in the form that the Riccati solver works on.

    minimise    sum_j  v_j' H_j v_j / 2 + c_j' v_j + penalty_j' max(0, soft rows - limit)
    subject to  z_{j+1} = G_j v_j,    hard rows <= limit,    sum_j weight_j z_j' W z_j / 2 <= target

v = (z, u). z is x, or (x, previous u, 1) if the input's change matters. An l1 term is a soft row,
since w |y| = -w y + 2 w max(0, y). A row that is absent at a stage is masked: it reads 0 <= 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

from ...model.constraints import LinearRows
from ...program.language import Layout, Statement
from ..problem import Problem
from ..stage import l1_weights, row_limits, within

# Bounds further away than this many units are dropped; the check still sees them.
_FAR = 1e30
# A penalty this far above the cost already acts as a hard constraint.
_LARGEST_PENALTY = 1e9


@dataclass(frozen=True)
class _Block:
    """Consecutive rows: `side` times x, u, or some rows of the matrix `general`."""

    source: str
    part: slice
    side: int
    rows: LinearRows | None

    @property
    def size(self) -> int:
        return self.part.stop - self.part.start


class Form:
    """Sizes, the row operator C, and the statements that fill the registers."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        n, p = self.n, self.p = problem.n, problem.p
        nz = self.nz = n + (p + 1) * problem.has_rate
        nv = self.nv = nz + p
        self._general = [r for r in problem.rows if r.matrix is not None or r.signal == "du"]
        self._sizes = {"x": n, "u": p, "general": sum(r.upper.size for r in self._general)}

        blocks, used = [], 0
        for rows in problem.rows:
            source, start = (
                (rows.signal, 0) if rows.matrix is None and rows.signal != "du" else ("general", used)
            )
            used += rows.upper.size * (source == "general")
            for side in (1,) if rows.lower is None else (1, -1):
                blocks.append(_Block(source, slice(start, start + rows.upper.size), side, rows))
        self._hard = [block for block in blocks if block.rows and not block.rows.soft]
        self._soft = [block for block in blocks if block.rows and block.rows.soft]
        terms = [signal for signal, term in (("x", "state_l1"), ("u", "input_l1")) if problem.has_term(term)]
        self._soft += [_Block(signal, slice(0, self._sizes[signal]), 1, None) for signal in terms]
        self.has_l1 = bool(terms)
        self.hard, self.soft = (sum(block.size for block in part) for part in (self._hard, self._soft))
        self.rows = self.hard + self.soft

        general = self._sizes["general"]
        layout.declare("once", W=(nz, nz), general=(general, nv), general_transposed=(nv, general))
        layout.declare("once", row_unit=self.rows, first_z=nz)
        layout.declare("stage", G=(nz, nv), G_transposed=(nv, nz), H=(nv, nv), c=nv * self.has_l1)
        layout.declare("stage", mask=self.rows, row_limit=self.rows, penalty=self.soft, barrier=self.rows)

    def apply(self, s: Any, v: Any) -> Any:
        """C v."""
        sources = {"x": v[: self.n], "u": v[self.nz :], "general": s.general @ v}
        return s.mask * _stack([block.side * sources[block.source][block.part] for block in self._blocks])

    def apply_transposed(self, s: Any, duals: Any) -> Any:
        """C' duals."""
        if not self.rows:
            return 0
        direct, general = self._gather(s.mask * duals, signed=True)
        return direct + s.general_transposed @ general if general.numel() else direct

    def gram(self, s: Any, weights: Any) -> Any:
        """C' diag(weights) C."""
        if not self.rows:
            return 0
        direct, general = self._gather(s.mask * weights, signed=False)
        gram = ca.densify(ca.diag(direct))
        if general.numel():
            gram += s.general_transposed @ (ca.repmat(general, 1, self.nv) * s.general)
        return gram

    def of_hard(self, per_row: Any) -> Any:
        """The entries of the hard rows."""
        return per_row[: self.hard] if self.hard else ca.MX(0, 1)

    def of_soft(self, per_row: Any) -> Any:
        """The entries of the soft rows. An empty slice of a scalar would be a row, not a column."""
        return per_row[self.hard : self.rows] if self.soft else ca.MX(0, 1)

    def pad(self, z_part: Any) -> Any:
        """A vector over z as one over v."""
        return ca.vertcat(z_part, ca.DM.zeros(self.p))

    def lowering(self) -> list[Statement]:
        """Statements that fill this form from the problem's registers."""
        return [self.layout.once(self._lower_shared), self.layout.forward(self._lower_stage)]

    @property
    def _blocks(self) -> list[_Block]:
        return self._hard + self._soft

    def _gather(self, values: Any, signed: bool) -> tuple[Any, Any]:
        """Sum the rows' values by what they bound: the entries of v, and the rows of `general`."""
        sums: dict[tuple[str, int], Any] = {}
        start = 0
        for block in self._blocks:
            key, part = (block.source, block.part.start), values[start : start + block.size]
            sums[key] = sums.get(key, 0) + (block.side * part if signed else part)
            start += block.size
        x, u = (sums.get((source, 0), ca.DM.zeros(self._sizes[source])) for source in "xu")
        general = [sums[key] for key in sorted(sums) if key[0] == "general"]
        return ca.vertcat(x, ca.DM.zeros(self.nz - self.n), u), _stack(general)

    def _over_v(self, rows: int, x: Any = None, previous: Any = None, one: Any = None, u: Any = None) -> Any:
        """A matrix with one column per entry of v, from its blocks."""
        blocks = [
            (x, self.n),
            *([(previous, self.p), (one, 1)] if self.problem.has_rate else []),
            (u, self.p),
        ]
        return ca.horzcat(*(ca.DM.zeros(rows, width) if block is None else block for block, width in blocks))

    def _lower_shared(self, s: Any) -> None:
        n, identity = self.n, ca.densify(ca.DM.eye(self.p))
        extra = self.nz - n
        s.first_z = ca.vertcat(s.start, s.start_input, 1) if extra else s.start
        W = 2 * s.adc_scale * s.level_gain * s.P
        s.W = ca.vertcat(ca.horzcat(W, ca.DM.zeros(n, extra)), ca.DM.zeros(extra, self.nz)) if extra else W
        matrices = []
        for rows in self._general:
            matrix = identity if rows.matrix is None else s[f"{rows.name}_matrix"]
            if rows.signal == "xu":
                blocks = {"x": matrix[:, :n], "u": matrix[:, n:]}
            else:
                blocks = {"previous": -matrix, "u": matrix} if rows.signal == "du" else {rows.signal: matrix}
            matrices.append(self._over_v(rows.upper.size, **blocks))
        if matrices:
            s.general = ca.vertcat(*matrices)
            s.general_transposed = s.general.T
        own = {"x": s.state_unit, "u": s.input_unit}
        s.row_unit = _stack([s[f"{b.rows.name}_unit"] if b.rows else own[b.source] for b in self._blocks])

    def _lower_stage(self, s: Any) -> None:
        problem, n, p = self.problem, self.n, self.p
        gain = 2 * s.wants_cost * s.quadratic_gain
        running = gain * within(s, 0, problem.horizon - 1)
        Q, R = running * s.Q, running * s.R
        if problem.has_term("terminal"):
            Q += gain * within(s, problem.horizon, problem.horizon) * s.terminal
        G, H = [self._over_v(n, x=s.A, u=s.B)], [self._over_v(n, x=Q), self._over_v(p, u=R)]
        if problem.has_rate:
            rate = running * s.input_rate
            G.append(self._over_v(p, one=s.u_ref_drop * s.inverse_scale, u=ca.densify(ca.DM.eye(p))))
            G.append(self._over_v(1, one=1))
            H[1:] = [
                self._over_v(p, previous=rate, u=-rate),
                self._over_v(1),
                self._over_v(p, previous=-rate, u=R + rate),
            ]
        # Both are built by columns, which is how they are stored.
        s.G = G[0] if len(G) == 1 else ca.vertcat(*G)
        s.G_transposed, s.H = s.G.T, ca.horzcat(*(block.T for block in H))
        self._lower_rows(s)

    def _lower_rows(self, s: Any) -> None:
        l1 = {signal: s.wants_cost * weight for signal, weight in l1_weights(self.problem, s).items()}
        masks, limits, penalties = [], [], []
        for block in self._blocks:
            if block.rows is None:
                unit = s.state_unit if block.source == "x" else s.input_unit
                mask, limit, penalty = l1[block.source] * unit > 1 / _FAR, 0, 2 * l1[block.source]
            else:
                unit, limit = s[f"{block.rows.name}_unit"], row_limits(block.rows, s)[block.side]
                present = within(s, *self.problem.stages_of(block.rows)) * (
                    s.wants_cost if block.rows.soft else 1
                )
                mask, penalty = (
                    present * (limit < _FAR * unit),
                    ca.fmin(s.soft * s.linear_gain, _LARGEST_PENALTY / unit),
                )
            masks.append(mask)
            limits.append(ca.if_else(mask, limit, unit))
            if block.rows is None or block.rows.soft:
                penalties.append(ca.if_else(mask, penalty, 1 / unit))
        s.mask, s.row_limit, s.penalty, s.barrier = _stack(masks), _stack(limits), _stack(penalties), 0
        if self.has_l1:
            x, u = (-l1.get(signal, ca.DM.zeros(self._sizes[signal])) for signal in "xu")
            s.c = ca.vertcat(x, ca.DM.zeros(self.nz - self.n), u)


def _stack(vectors: list[Any]) -> Any:
    return ca.vertcat(*vectors) if vectors else ca.MX(0, 1)
