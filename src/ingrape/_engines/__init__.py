"""Engines carry a stack of Hermitian matrices through a pulse. They know nothing of objectives."""
