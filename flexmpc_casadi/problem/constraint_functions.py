"""The user's path and terminal constraints, as rows that hold at some stages."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..model.constraint_set import path_parameters
from ..model.constraints import Constraints


@dataclass(frozen=True)
class FunctionRows:
    """function(x, u, all path parameters) <= 0 at the stages first..last, in one mode or in all."""

    name: str
    function: ca.Function
    first: int
    last: int
    mode: int | None


def function_rows(traced: list[Constraints], n: int, p: int, horizon: int, length: int) -> list[FunctionRows]:
    """Of the constraints of each mode, or of one for all."""
    x, u = ca.MX.sym("x", n), ca.MX.sym("u", p)
    sizes = [table.size for table in map(path_parameters, traced) if table]
    parameters = ca.MX.sym("parameters", sum(sizes))
    remaining = iter(ca.vertsplit(parameters, np.cumsum([0, *sizes]).tolist()) if sizes else ())
    found = []
    for index, each in enumerate(traced):
        parts = []
        if (path := if_traced(each.path)) is not None:
            values = path.call([x, u] if each.path_parameters is None else [x, u, next(remaining)])[0]
            direct = np.array(ca.which_depends(values, u, 1, True))
            parts.append(("path_xu", values[np.flatnonzero(direct).tolist(), 0], 0, length - 1))
            parts.append(("path_x", values[np.flatnonzero(~direct).tolist(), 0], 1, length))
        if (terminal_set := if_traced(each.terminal_set)) is not None:
            parts.append(("terminal_set", terminal_set.call([x])[0], horizon, horizon))
        mode, suffix = (index, f"_in_mode_{index}") if len(traced) > 1 else (None, "")
        found += [
            FunctionRows(name + suffix, ca.Function(name, [x, u, parameters], [values]), first, last, mode)
            for name, values, first, last in parts
            if values.numel()
        ]
    return found


def if_traced(part: object) -> ca.Function | None:
    """The part, if it is a function: those of a Problem are all traced."""
    return part if isinstance(part, ca.Function) else None
