"""Other solvers, each set up for the benchmark's cases. Their packages are imported only when used."""

from .base import Peer
from .conic import Clarabel, Ecos, Qoco
from .do_mpc_controller import DoMpc
from .opti import Opti
from .qocogen_solver import Qocogen

FLEXIBLE_STEP_PEERS: list[type[Peer]] = [Opti, Clarabel, Ecos, Qoco, Qocogen]
STANDARD_PEERS: list[type[Peer]] = [DoMpc]
