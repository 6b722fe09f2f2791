"""Sweeps over several processes, any of which may be late or may die."""
