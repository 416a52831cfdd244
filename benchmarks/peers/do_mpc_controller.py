"""do-mpc, for standard MPC on a linear system with a quadratic cost and bounds."""

from __future__ import annotations

import casadi as ca
import numpy as np
from harness.cases import Case, Instance

from .base import Answer, Peer
from .opti import IPOPT_SETTINGS, ipopt_options


class DoMpc(Peer):
    key, title, packages = "dompc", "do-mpc", ("do_mpc",)
    choices = (tuple(IPOPT_SETTINGS),)

    def __init__(self, case: Case, formulation: str) -> None:
        self.case = case

    def configure(self, setting: str, tolerance: float) -> None:
        import do_mpc

        case = self.case
        model = do_mpc.model.Model("discrete", "SX")
        x, u = model.set_variable("_x", "x", (case.n, 1)), model.set_variable("_u", "u", (case.p, 1))
        A, B, Q, R = (ca.sparsify(ca.DM(matrix)) for matrix in (*case.matrices(0), case.Q, case.R))
        model.set_rhs("x", A @ x + B @ u)
        model.setup()

        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = case.horizon, 1.0
        mpc.settings.store_lagr_multiplier, mpc.settings.store_solver_stats = False, []
        mpc.settings.nlpsol_opts = ipopt_options(setting, tolerance)
        mpc.settings.nlpsol_opts["ipopt"] |= {"hessian_constant": "yes", "jac_d_constant": "yes"}
        mpc.set_objective(mterm=ca.bilin(ca.DM(case.terminal), x), lterm=ca.bilin(Q, x) + ca.bilin(R, u))
        mpc.set_rterm(u=0)
        mpc.setup()
        # Where the path lies among do-mpc's variables; indexing its structures by name is slow.
        places = mpc.opt_x.f
        self.places = np.array(places["_x", 1:, 0, -1] + places["_u", :, 0])
        self.reset()

    def reset(self) -> None:
        self.mpc.x0, self.mpc.u0 = np.zeros(self.case.n), np.zeros(self.case.p)
        self.mpc.reset_history()
        self.mpc.set_initial_guess()
        self.mpc.flags["initial_run"] = False

    def solve(self, instance: Instance) -> Answer:
        mpc = self.mpc
        for bounds, values in ((mpc._lb_opt_x, instance.lower), (mpc._ub_opt_x, instance.upper)):
            bounds.master[self.places] = values
        mpc.make_step(instance.direction)
        path = mpc.opt_x_num.master.full().ravel()[self.places]
        return Answer(path, mpc.solver_stats["iter_count"], mpc.solver_stats["t_wall_total"])
