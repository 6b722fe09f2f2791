"""Pulses, the base class of the controls that produce them, and their limits."""
