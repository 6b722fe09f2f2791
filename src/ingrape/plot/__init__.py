"""Pictures on matplotlib. Each draws into the `ax` or `figure` given, or a new one, and returns it."""

from ._bloch import bloch
from ._curves import controls, convergence, populations, rates, spectrum
from ._errors import error_map
from ._filter_function import filter_function
from ._fit import fit
from ._gate import gate
from ._maps import sweep_distribution, sweep_map
from ._pulse import pulse
from ._robustness import robustness
from ._wigner import wigner

__all__ = [
    "bloch",
    "controls",
    "convergence",
    "error_map",
    "filter_function",
    "fit",
    "gate",
    "populations",
    "pulse",
    "rates",
    "robustness",
    "spectrum",
    "sweep_distribution",
    "sweep_map",
    "wigner",
]
