"""Controls: equinox modules that return a `Pulse`, and guesses to start them from."""

from .._model.pulses.control import Control
from .._model.pulses.pulse import Pulse
from ._carriers import Carriers
from ._filtered import Filtered
from ._free_duration import FreeDuration
from ._frozen import Frozen
from ._guesses import from_function, paper_guess, random_guess
from ._held import Held
from ._lines.line import Line
from ._mapped import Mapped
from ._neural import Neural
from ._parametric import Parametric
from ._piecewise import PiecewiseConstant
from ._polar import Polar
from ._slew import SlewLimited
from ._smooth import Fourier, Spline
from ._spectral import Spectral, Thermal

__all__ = [
    "Carriers",
    "Control",
    "Filtered",
    "Fourier",
    "FreeDuration",
    "Frozen",
    "Held",
    "Line",
    "Mapped",
    "Neural",
    "Parametric",
    "PiecewiseConstant",
    "Polar",
    "Pulse",
    "SlewLimited",
    "Spectral",
    "Spline",
    "Thermal",
    "from_function",
    "paper_guess",
    "random_guess",
]
