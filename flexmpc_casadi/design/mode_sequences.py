"""The mode sequences that a certificate covers."""

from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..model.validation import Array
from .certificate import Certificate
from .switching import MAX_DWELL


def covers_any_modes(certificate: Certificate) -> bool:
    """Whether every mode sequence is covered, so that no window needs a look."""
    plant = certificate._claim.plant
    return plant.graph.allows_everything(len(plant.A))


def continuation(certificate: Certificate, modes: Array, count: int) -> list[int]:
    """`count` further modes: each is the one before if the switching allows that, and else the lowest."""
    graph, further = certificate._claim.plant.graph, [int(modes[-1])]
    places = graph.everywhere
    for mode in modes[-2 * MAX_DWELL :].tolist():
        places = graph.after(places, [mode]) or graph.after(graph.everywhere, [mode]) or graph.everywhere
    for _ in range(count):
        allowed = {graph.modes[place] for place in places}
        further.append(further[-1] if further[-1] in allowed else min(allowed))
        places = graph.after(places, further[-1:])
    return further[1:]


def covers_modes(certificate: Certificate, modes: ArrayLike) -> bool:
    """Whether this window of announced modes can occur under the certificate's switching."""
    return certificate._claim.plant.graph.allows(modes)


def covers_each(certificate: Certificate, windows: Array) -> NDArray[np.bool_]:
    """`covers_modes` for each row."""
    if covers_any_modes(certificate):
        return np.ones(len(windows), dtype=bool)
    covers = cache(partial(covers_modes, certificate))
    return np.array([covers(tuple(window)) for window in windows.astype(int).tolist()], dtype=bool)
