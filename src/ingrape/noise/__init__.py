"""Classical noise with any spectrum: its sources, filter functions, and simulation by drawn histories.

A source adds β(t)·operator to the Hamiltonian. `penalties.Noise` makes a term of the loss from a list of
them.
"""

from ._filter_function import filter_function
from ._simulate import simulate
from ._sources import Spectrum, Static

__all__ = ["Spectrum", "Static", "filter_function", "simulate"]
