"""From the instance and the goal to the numbers of the Riccati solver's form."""

from __future__ import annotations

import casadi as ca

from ...problem.data import ProblemData
from ...problem.instance import Instance
from ...problem.stage import Stage
from ...program.algebra import stack
from ...program.logic import all_of, any_of, either, largest
from ...program.state import Expression, Writes
from ...program.statements import Body, Forward, Once
from ..interface import Goal
from .form import Block, Lowered, Shape

# Bounds further away than this many units are dropped; the check still sees them.
_FAR = 1e30
# A penalty this far above the cost already acts as a hard constraint.
_LARGEST_PENALTY = 1e9
# The solver's floors suit weights down to this share of the largest.
_ORDINARY_SPREAD = 1e-6
# An objective below this share of the cost's scale counts as zero. Under a pull it is a sum that cancels.
_ZERO_OBJECTIVE, _ZERO_WITH_LINEAR_COST = 1e-9, 1e-1


def _lower_shared(stage: Stage, goal: Goal, shape: Shape, form: Writes[Lowered]) -> None:
    scaled, n, extra = stage.scaled, shape.n, shape.nz - shape.n
    form.first_z = ca.vertcat(scaled.start, scaled.start_input) if extra else scaled.start
    form.is_affine = stage.given.is_affine
    form.constrained = goal.wants_cost if shape.has_adc else False
    W = 2 * goal.adc_scale * scaled.V_gain * stage.data.P
    form.W = ca.vertcat(ca.horzcat(W, ca.DM.zeros(n, extra)), ca.DM.zeros(extra, shape.nz)) if extra else W
    matrices = []
    for rows in shape.general:
        matrix = _identity(shape.p) if rows.matrix is None else stage.row_matrix(rows)
        if rows.signal == "xu":
            blocks = {"x": matrix[:, :n], "u": matrix[:, n:]}
        else:
            blocks = {"previous": -matrix, "u": matrix} if rows.signal == "du" else {rows.signal: matrix}
        matrices.append(_over_v(shape, rows.upper.size, **blocks))
    if matrices:
        form.general = ca.vertcat(*matrices)
        form.general_transposed = form.general.T
    if soft_units := [stage.row_unit(rows) for rows in stage.problem.rows if rows.soft]:
        # One cap for all rows, since the optimum depends on the ratios of their prices.
        cap = _LARGEST_PENALTY * largest(1 / ca.vertcat(*soft_units))
        price = stage.data.soft * scaled.linear_gain
        form.soft_price, form.is_price_capped = ca.fmin(price, cap), price > cap
    form.fineness = either(goal.wants_cost, ca.fmin(stage.least_weight / _ORDINARY_SPREAD, 1), 1)
    has_linear_cost = stage.given.has_linear_cost if stage.problem.has_term("output") else False
    form.zero_objective = either(has_linear_cost, _ZERO_WITH_LINEAR_COST, _ZERO_OBJECTIVE * form.fineness)
    form.linear_cost_size = 0
    form.row_unit = stack([_unit(stage, block) for block in shape.blocks])
    further = stage.stability.further_steps if stage.problem.reach else 0
    form.pair_count = (shape.rows + shape.soft) * (stage.problem.length + 1 + further) + 1
    form.is_long, form.input_unit = further > 0, stage.data.input_unit


def _take_gain(scaled: Instance, goal: Goal, form: Writes[Lowered]) -> None:
    form.gain = either(goal.wants_cost, 2 * scaled.quadratic_gain, 0)


def _take_unit_gain(data: ProblemData, form: Writes[Lowered]) -> None:
    form.gain = 2 / data.quadratic_unit


def _lower_shared_dynamics(data: ProblemData, shape: Shape, form: Writes[Lowered]) -> None:
    if shape.shares_G:
        form.shared_G = _dynamics(data, shape)
        form.shared_G_transposed = form.shared_G.T


def _lower_matrices(stage: Stage, shape: Shape, form: Writes[Lowered]) -> None:
    data, n, p = stage.data, shape.n, shape.p
    running = either(stage.has_running_cost, form.gain, 0)
    Q, R = running * data.Q, running * data.R
    if stage.problem.has_term("terminal"):
        Q += either(stage.has_terminal_cost, form.gain, 0) * data.terminal
    H = [_over_v(shape, n, x=Q), _over_v(shape, p, u=R)]
    if stage.problem.has_rate:
        rate = running * data.input_rate
        H[1:] = [_over_v(shape, p, previous=rate, u=-rate), _over_v(shape, p, previous=-rate, u=R + rate)]
    # Built by columns, which is how it is stored.
    form.H = ca.horzcat(*(block.T for block in H))
    if not shape.shares_G:
        form.G = _dynamics(data, shape)
        form.G_transposed = form.G.T


def _dynamics(data: ProblemData, shape: Shape) -> ca.MX:
    G = _over_v(shape, shape.n, x=data.A, u=data.B)
    return ca.vertcat(G, _over_v(shape, shape.p, u=_identity(shape.p))) if shape.nz > shape.n else G


def affine_term_of(stage: Stage, shape: Shape) -> ca.MX:
    drop = stage.given.u_ref_drop * stage.scaled.inverse_scale
    return stack([stage.affine_term if stage.problem.has_affine_term else ca.MX.zeros(shape.n), drop])


def _lower_vectors(stage: Stage, goal: Goal, shape: Shape, form: Writes[Lowered]) -> None:
    form.weight = stage.weight
    if shape.has_affine_term:
        form.affine_term = affine_term_of(stage, shape)
        if stage.problem.has_rate:
            form.is_affine = any_of(form.is_affine, largest(ca.fabs(form.affine_term[shape.n :])) > 0)
    _lower_rows(stage, goal, shape, form)


def _lower_rows(stage: Stage, goal: Goal, shape: Shape, form: Writes[Lowered]) -> None:
    """Soft rows and l1 terms belong to the cost, and go with it."""
    l1 = {signal: goal.wants_cost * weight for signal, weight in stage.l1_weights().items()}
    masks, limits, penalties = [], [], []
    for block in shape.blocks:
        unit = _unit(stage, block)
        if block.function:
            mask, limit, penalty = (
                stage.within(block.function.first, block.function.last) * unit,
                0 * unit,
                unit,
            )
        elif block.rows is None:
            mask, limit, penalty = l1[block.source] * unit > 1 / _FAR, ca.MX(0), 2 * l1[block.source]
        else:
            limit, present = stage.row_limits(block.rows)[block.side], stage.has_rows(block.rows)
            mask = all_of(
                all_of(present, goal.wants_cost) if block.rows.soft else present, limit < _FAR * unit
            )
            penalty = form.soft_price * ca.DM.ones(block.size)
        masks.append(mask)
        limits.append(either(mask, limit, unit))
        if block.is_soft:
            penalties.append(either(mask, penalty, 1 / unit))
    form.mask, form.limit, form.penalty = stack(masks), stack(limits), stack(penalties)
    if shape.has_linear_term:
        x, u = (-l1.get(signal, ca.MX.zeros(shape.source_sizes[signal])) for signal in "xu")
        if stage.problem.has_term("output"):
            pull = either(goal.wants_cost, stage.scaled.linear_gain, 0) * stage.given.linear_cost
            x, form.linear_cost_size = (
                x + pull,
                form.linear_cost_size + ca.dot(ca.fabs(pull), stage.data.state_unit),
            )
        form.c = ca.vertcat(x, ca.DM.zeros(shape.nz - shape.n), u)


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


# Statements that fill Lowered: first what changes with the instance, then G and H.
LOWER_VECTORS: Body = [Once(_lower_shared), Forward(_lower_vectors)]
_MATRICES = [Once(_lower_shared_dynamics), Forward(_lower_matrices)]
LOWER_MATRICES: Body = [Once(_take_gain), *_MATRICES]
# The same with a largest weight of 1, whatever the instance.
LOWER_UNIT_MATRICES: Body = [Once(_take_unit_gain), *_MATRICES]
