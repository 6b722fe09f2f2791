"""Engines carry states through a pulse. They know nothing of objectives."""
