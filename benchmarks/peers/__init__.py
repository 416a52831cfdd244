"""Other solvers, each set up for the benchmark's cases. Their packages are imported only when used."""

from .base import Peer
from .conic import Clarabel, Ecos, Qoco
from .daqp_solver import Daqp, DaqpCore
from .do_mpc_controller import DoMpc
from .hpipm_solver import Hpipm
from .opti import Opti
from .piqp_solver import Piqp
from .qocogen_solver import Qocogen

FLEXIBLE_STEP_PEERS: list[type[Peer]] = [Hpipm, Clarabel, Ecos, Qoco, Qocogen, Opti]
STANDARD_PEERS: list[type[Peer]] = [Daqp, DaqpCore, Hpipm, Piqp, DoMpc]
