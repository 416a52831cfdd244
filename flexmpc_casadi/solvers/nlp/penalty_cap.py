"""The cap on the penalty weight of soft rows, on the scale of the instance."""

from __future__ import annotations

import casadi as ca

from ...problem.stage import Stage
from ...program.logic import all_of

# A penalty this far above the cost already acts as a hard constraint,
_LARGEST_PENALTY = 1e8
# unless the plan's other costs are above this, and above this share of its penalties.
_COSTLY_PLAN, _NEGLIGIBLE = 1e3, 1e-6


def inverse_penalty_cap(stage: Stage) -> ca.MX:
    """For Gains. All soft rows share one cap, since the optimum depends on the ratios of their weights."""
    units = [stage.row_unit(rows) for rows in stage.problem.rows if rows.soft]
    return ca.mmin(ca.vertcat(*units)) / _LARGEST_PENALTY if units else ca.MX(0)


def is_underpenalised(charged: ca.MX, penalties: ca.MX, unpaid: ca.MX) -> ca.MX:
    """Whether a plan may violate soft rows only because their penalty weight is capped."""
    return all_of(unpaid > 0, charged - penalties > ca.fmax(_COSTLY_PLAN, _NEGLIGIBLE * penalties))
