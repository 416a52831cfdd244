"""From the instance and the goal to the numbers of the LQ problem."""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.instance import Instance
from ...problem.stage import Stage
from ...program.algebra import stack
from ...program.flow import forward, procedure
from ...program.logic import all_of, any_of, either, largest
from ...program.state import Expression, Writes
from ..interface import Goal
from .lq_problem import Block, LqData, Shape

# Bounds further away than this many units are dropped; the check still sees them.
_FAR = 1e30
# A penalty this far above the cost already acts as a hard constraint.
_LARGEST_PENALTY = 1e9
# The solver's floors suit weights down to this share of the largest.
_ORDINARY_SPREAD = 1e-6
# An objective below this share of the cost's scale counts as zero. With a linear term it cancels.
_ZERO_OBJECTIVE, _ZERO_WITH_LINEAR_COST = 1e-9, 1e-1


@procedure
def set_up_vectors(stage: Stage, goal: Goal, shape: Shape, lq: Writes[LqData]) -> None:
    """All but G and H, which the dual method mostly does without."""
    scaled, n, extra = stage.scaled, shape.n, shape.nz - shape.n
    lq.first_z = ca.vertcat(scaled.start, scaled.start_input) if extra else scaled.start
    lq.is_affine = stage.given.is_affine
    lq.constrained = goal.wants_cost if shape.has_adc else False
    W = 2 * goal.adc_scale * scaled.V_gain * stage.data.P
    lq.W = ca.vertcat(ca.horzcat(W, ca.DM.zeros(n, extra)), ca.DM.zeros(extra, shape.nz)) if extra else W
    matrices = []
    for rows in shape.general:
        matrix = _identity(shape.p) if rows.matrix is None else stage.row_matrix(rows)
        if rows.signal == "xu":
            blocks = {"x": matrix[:, :n], "u": matrix[:, n:]}
        else:
            blocks = {"previous": -matrix, "u": matrix} if rows.signal == "du" else {rows.signal: matrix}
        matrices.append(_over_v(shape, rows.upper.size, **blocks))
    if matrices:
        lq.general = ca.vertcat(*matrices)
        lq.general_transposed = lq.general.T
    if soft_units := [stage.row_unit(rows) for rows in stage.problem.rows if rows.soft]:
        # One cap for all rows, since the optimum depends on the ratios of their weights.
        cap = _LARGEST_PENALTY * largest(1 / ca.vertcat(*soft_units))
        weight = stage.data.soft * scaled.linear_gain
        lq.soft_penalty, lq.is_penalty_capped = ca.fmin(weight, cap), weight > cap
    lq.fineness = either(goal.wants_cost, ca.fmin(stage.least_weight / _ORDINARY_SPREAD, 1), 1)
    has_linear_cost = stage.given.has_linear_cost if stage.problem.has_term("output") else False
    lq.zero_objective = either(has_linear_cost, _ZERO_WITH_LINEAR_COST, _ZERO_OBJECTIVE * lq.fineness)
    lq.linear_cost_size = 0
    lq.row_unit = stack([_unit(stage, block) for block in shape.blocks])
    further = stage.stability.further_steps if stage.problem.reach else 0
    lq.length = stage.problem.length + further
    lq.pair_count = (shape.rows + shape.soft) * (lq.length + 1) + 1
    lq.is_long, lq.input_unit = further > 0, stage.data.input_unit
    forward(_set_up_stage_vectors)


@procedure
def set_up_matrices(scaled: Instance, goal: Goal, lq: Writes[LqData]) -> None:
    lq.gain = either(goal.wants_cost, 2 * scaled.quadratic_gain, 0)
    _set_up_with_gain()


@procedure
def set_up_unit_matrices(data: ProblemData, lq: Writes[LqData]) -> None:
    """With a largest weight of 1, whatever the instance."""
    lq.gain = 2 / data.quadratic_unit
    _set_up_with_gain()


@procedure
def _set_up_with_gain(data: ProblemData, shape: Shape, lq: Writes[LqData]) -> None:
    if shape.shares_G:
        lq.shared_G = _dynamics(data, shape)
        lq.shared_G_transposed = lq.shared_G.T
    forward(_set_up_stage_matrices)


def _set_up_stage_matrices(stage: Stage, shape: Shape, lq: Writes[LqData]) -> None:
    data, n, p = stage.data, shape.n, shape.p
    running = either(stage.has_running_cost, lq.gain, 0)
    Q, R = running * data.Q, running * data.R
    if stage.problem.has_term("terminal"):
        Q += either(stage.has_terminal_cost, lq.gain, 0) * data.terminal
    H = [_over_v(shape, n, x=Q), _over_v(shape, p, u=R)]
    if stage.problem.has_rate:
        rate = running * data.input_rate
        H[1:] = [_over_v(shape, p, previous=rate, u=-rate), _over_v(shape, p, previous=-rate, u=R + rate)]
    # Built by columns, which is how it is stored.
    lq.H = ca.horzcat(*(block.T for block in H))
    if not shape.shares_G:
        lq.G = _dynamics(data, shape)
        lq.G_transposed = lq.G.T


def _dynamics(data: ProblemData, shape: Shape) -> ca.MX:
    G = _over_v(shape, shape.n, x=data.A, u=data.B)
    return ca.vertcat(G, _over_v(shape, shape.p, u=_identity(shape.p))) if shape.nz > shape.n else G


def affine_term_of(stage: Stage, shape: Shape) -> ca.MX:
    drop = stage.given.u_ref_drop * stage.scaled.inverse_scale
    return stack([stage.affine_term if stage.problem.has_affine_term else ca.MX.zeros(shape.n), drop])


def _set_up_stage_vectors(stage: Stage, goal: Goal, shape: Shape, lq: Writes[LqData]) -> None:
    lq.weight = stage.weight
    if shape.has_affine_term:
        lq.affine_term = affine_term_of(stage, shape)
        if stage.problem.has_rate:
            lq.is_affine = any_of(lq.is_affine, largest(ca.fabs(lq.affine_term[shape.n :])) > 0)
    # Soft rows and l1 terms belong to the cost, and go with it.
    l1 = {signal: goal.wants_cost * weight for signal, weight in stage.l1_weights().items()}
    masks, limits, penalties = [], [], []
    for block in shape.blocks:
        unit = _unit(stage, block)
        if block.function:
            mask = stage.within(block.function.first, block.function.last) * unit
            limit, penalty = 0 * unit, unit
        elif block.rows is None:
            mask, limit, penalty = l1[block.source] * unit > 1 / _FAR, ca.MX(0), 2 * l1[block.source]
        else:
            limit, present = stage.row_limits(block.rows)[block.side], stage.has_rows(block.rows)
            present = all_of(present, goal.wants_cost) if block.rows.soft else present
            mask = all_of(present, limit < _FAR * unit)
            penalty = lq.soft_penalty * ca.DM.ones(block.size)
        masks.append(mask)
        limits.append(either(mask, limit, unit))
        if block.is_soft:
            penalties.append(either(mask, penalty, 1 / unit))
    lq.mask, lq.limit, lq.penalty = stack(masks), stack(limits), stack(penalties)
    if shape.has_linear_term:
        x, u = (-l1.get(signal, ca.MX.zeros(shape.source_sizes[signal])) for signal in "xu")
        if stage.problem.has_term("output"):
            linear_cost = either(goal.wants_cost, stage.scaled.linear_gain, 0) * stage.given.linear_cost
            x += linear_cost
            lq.linear_cost_size += ca.dot(ca.fabs(linear_cost), stage.data.state_unit)
        lq.c = ca.vertcat(x, ca.DM.zeros(shape.nz - shape.n), u)


def _unit(stage: Stage, block: Block) -> ca.MX:
    if block.rows is not None:
        return stage.row_unit(block.rows)
    if block.function:
        return ca.MX.ones(block.size)
    return stage.data.state_unit if block.source == "x" else stage.data.input_unit


def _identity(size: int) -> ca.MX:
    return ca.MX(ca.densify(ca.DM.eye(size)))


def _over_v(shape: Shape, rows: int, **blocks: Expression) -> ca.MX:
    """A matrix with one column per entry of v, from its blocks `x`, `previous` and `u`."""
    widths = {"x": shape.n, **({"previous": shape.p} if shape.nz > shape.n else {}), "u": shape.p}
    return ca.horzcat(*(ca.MX(blocks.get(name, ca.DM.zeros(rows, width))) for name, width in widths.items()))
