"""Closed-loop optimisation of a measured loss."""
