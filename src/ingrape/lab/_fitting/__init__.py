"""Estimates of the parameters of a model, with their errors."""
