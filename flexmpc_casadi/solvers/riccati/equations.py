"""What the sensitivities ask of the method that has found the solution."""

from __future__ import annotations

import casadi as ca

from ...problem.sizes import INPUTS
from ...program.state import State, per_stage, single
from .form import ROWS, Form, V, Z


class Base(State, owner="solvers.riccati"):
    """The solution."""

    v = per_stage("its states and inputs", V)
    slope = per_stage("the cost's gradient there", V)
    multiplier = single("the ADC's; 0 if it is not active")
    K = per_stage("the method's feedback", INPUTS, Z)

    def in_form(self, form: Form) -> ca.MX:
        """v in the form's variables. A local one has been made about it."""
        return ca.MX.zeros(form.shape.nv) if form.shape.is_local else self.v

    def curved(self, form: Form, v: ca.MX) -> ca.MX:
        """M v, where M is the Hessian of the Lagrangian."""
        product = form.data.H @ v
        if form.shape.has_adc:
            product += form.pad(self.multiplier * form.quadratic_term(v)[1])
        return product


class Equations(State, owner="solvers.riccati"):
    """Minimise  step' M step / 2 + force' step  from z_0 = 0, with  C step + miss = 0  in the held rows."""

    force = per_stage("given", V)
    miss = per_stage("given", ROWS)
    step = per_stage("the solution", V)
    duals = per_stage("its multipliers; 0 for rows that are not held", ROWS)
