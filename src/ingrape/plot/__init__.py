"""Pictures on matplotlib. Each function draws into `ax`, or into a new figure, and returns the axes."""

from ._bloch import bloch
from ._curves import controls, convergence, populations, rates, spectrum
from ._maps import error_map, sweep_distribution, sweep_map

__all__ = [
    "bloch",
    "controls",
    "convergence",
    "error_map",
    "populations",
    "rates",
    "spectrum",
    "sweep_distribution",
    "sweep_map",
]
