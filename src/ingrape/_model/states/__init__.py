"""Quantum states: how they are read, held as kets or matrices, and given real coordinates."""
